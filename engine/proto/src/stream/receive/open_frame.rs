//! A frame of video whose packets are still coming.

use super::coverage::Coverage;
use super::lane::Arrival;
use crate::media::{Buffer, Scan, SteadyTime, TaiTime, Unique, VIDEO_CLOCK, VideoFormat};

/// With fewer packets than this, their mean size says too little about what is missing.
const FEW_PACKETS: usize = 8;

/// The part of the stream that a frame has been seen to take up.
#[derive(Clone, Copy)]
pub struct Extent {
    /// The timestamps of the first field and of the second, each once it has been seen.
    pub field_ticks: [Option<i64>; 2],
    /// The lowest sequence number seen.
    pub first_sequence: i64,
    /// The highest sequence number seen.
    pub last_sequence: i64,
    /// The sequence number of the marked packet that ends its picture, once that has been seen.
    pub final_sequence: Option<i64>,
}

impl Extent {
    /// Returns the frame's timestamp, which is worked out if all of its first field was lost.
    pub fn start_ticks(&self, format: &VideoFormat) -> i64 {
        match self.field_ticks {
            [Some(first), _] => first,
            // The two segments of a PsF frame are of one instant, and share its timestamp.
            [None, Some(second)] if format.scan == Scan::Segmented => second,
            [None, second] => second.unwrap_or(0) - format.rate.ticks_at(1, VIDEO_CLOCK) / 2,
        }
    }
}

/// How far an open frame is from being given up on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// As far as we know, the sender is still sending it.
    Arriving,
    /// Its last marker, or a packet of a later frame, has come. What it lacks is late or lost.
    Ended,
    /// It has ended and we have read all that had arrived, so its timeout is running.
    Waiting {
        /// When it is closed, whole or not.
        deadline: SteadyTime,
    },
}

/// A frame into which packets are being unpacked.
pub struct OpenFrame {
    /// `None` if no buffer was free, so that the frame can only be counted.
    pub buffer: Option<Unique<Buffer>>,
    /// The pixel groups that have arrived.
    pub coverage: Coverage,
    /// Its timestamps and sequence numbers.
    pub extent: Extent,
    /// When the first of its packets arrived.
    pub began: TaiTime,
    /// Whether it is the first of a sender that has taken over from another.
    pub restart: bool,
    /// The packets that have arrived.
    pub packets: usize,
    /// How far it is from being given up on.
    pub stage: Stage,
    /// It began with what may have been SDI's first line, or else the middle of a frame.
    pub start_is_doubtful: bool,
}

impl OpenFrame {
    /// Opens a frame for its `first` packet, which has yet to be recorded.
    pub fn new(buffer: Option<Unique<Buffer>>, mut coverage: Coverage, first: Arrival) -> Self {
        coverage.clear();
        Self {
            buffer,
            coverage,
            extent: Extent {
                field_ticks: [None; 2],
                first_sequence: first.sequence,
                last_sequence: first.sequence,
                final_sequence: None,
            },
            began: first.time,
            restart: first.restart,
            packets: 0,
            stage: Stage::Arriving,
            start_is_doubtful: false,
        }
    }

    /// Records a packet of field 0 or field 1.
    #[inline]
    pub fn record(&mut self, field: usize, arrival: Arrival) {
        self.packets += 1;
        self.extent.field_ticks[field] = Some(arrival.ticks);
        self.extent.first_sequence = self.extent.first_sequence.min(arrival.sequence);
        self.extent.last_sequence = self.extent.last_sequence.max(arrival.sequence);
    }

    /// Notes that the sender has sent all of the frame.
    #[inline]
    pub fn end(&mut self) {
        if self.stage == Stage::Arriving {
            self.stage = Stage::Ended;
        }
    }

    /// Returns whether the sender has sent all of the frame.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.stage != Stage::Arriving
    }

    /// Returns whether the frame is still arriving, and `sequence` is among or just after its own.
    pub fn is_arriving_at(&self, sequence: i64) -> bool {
        let own = self.extent.first_sequence..=self.extent.last_sequence + 1;
        !self.has_ended() && own.contains(&sequence)
    }

    /// Returns whether a stream's first frame was already under way when we began to listen.
    ///
    /// One that lacks only its first packet is taken to be damaged instead.
    pub fn was_joined_midway(&self) -> bool {
        let missing = self.coverage.missing_at_start();
        let packet_groups = self.coverage.groups_per_packet(self.packets);

        let lacks_several_packets = missing > packet_groups * 3 / 2;
        let is_only_a_tail = missing > 0 && self.packets < FEW_PACKETS;
        let start_was_false = self.start_is_doubtful && !self.coverage.is_complete();
        lacks_several_packets || is_only_a_tail || start_was_false
    }
}
