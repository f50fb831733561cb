//! The pacer's timetable: when we release each video packet.
//!
//! The [`ReadSchedule`] gives every packet a window. It must arrive by its read time, and not so
//! early that more than VRXFULL packets wait in the receiver's buffer. No more than CMAX packets
//! may come in a burst. Within those limits we make two choices.
//!
//! Packets leave in **batches**, because a batch is handed to the kernel at once and that costs far
//! less than handing over each packet. A batch is half of CMAX, so one that is held up until the
//! next is due still leaves room for that next one, at any link speed.
//!
//! Each batch leaves **as early as it may**. A host can delay a packet but never hasten one, so
//! all of the window is kept as room for delays.
//!
//! ```text
//! With CMAX = 4 and VRXFULL = 8:
//!
//! released   0-1     2-3     4-5     6-7     8-9     10-11
//!             |       |       |       |       |       |
//! read        .   .   .   .   .   .   0   1   2   3   4   5
//!             |<------- lead -------->|
//! ```
//!
//! A wide sender's buffer holds over 3 ms, but no packet may leave before its own timestamp, which
//! is only 0.6 to 0.8 ms before the first read by default. So a wide sender signals a later first
//! read as `TROFF`, and can then use all of the buffer.
//!
//! The wire pacer has no delays of the host to allow for, but knows the time of the wire only
//! roughly. It places packets one by one, near the middle of their windows.
//!
//! The timetable is the same for every frame, and counts from the frame's start. What happens
//! when the sender has fallen behind it is the business of `send/gate.rs`.

use super::plan::Plan;
use super::read_schedule::ReadSchedule;
use crate::media::TimeSpan;
use crate::wire::sdp::{Pace, Video};

/// The least time by which a batch precedes its first read, in reads.
const MIN_LEAD_READS: f64 = 0.5;
/// How much of the buffer's last place a batch may use. The rest is a margin for rounding.
const LAST_PLACE: f64 = 0.9;

/// Where in its window the wire pacer places a packet, as the part of it that lies ahead. It is
/// under half because the wire's clock errs on the early side.
const WIRE_LEAD: f64 = 0.45;
/// The most of a frame period that a wide sender's `TROFF` takes. For a small picture, the buffer
/// would hold several frames.
const MAX_WIDE_OFFSET: f64 = 0.9;

/// How a sender keeps its packets to their times.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pacing {
    /// By the processor's clock. After a stall it catches up only as fast as CMAX allows.
    #[default]
    Compliant,
    /// By the processor's clock, in batches of CMAX. After a stall it catches up faster, in bursts
    /// that only a software receiver can take.
    Burst,
    /// By each packet's byte position on a link that is kept full.
    Wire,
}

/// When one batch of packets leaves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Release {
    /// The time from the frame's start at which the batch is due.
    pub offset: TimeSpan,
    /// The place in the frame of the first packet of the next batch.
    pub batch_end: usize,
}

/// When we release the packets of a frame: in batches, each as early as it may go.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Schedule {
    /// The model receiver that this schedule satisfies.
    pub reads: ReadSchedule,
    /// How the packets are kept to it.
    pub pacing: Pacing,
    /// The packets in a batch. The last batch before a pause in the reads may have fewer.
    pub batch: usize,
    /// How long before its first read a batch leaves.
    lead_ns: f64,
    /// The same in a second field that follows a pause.
    second_field_lead_ns: f64,
}

impl Schedule {
    /// The schedule of a video flow that is cut by `plan`.
    pub fn of(video: &Video, plan: &Plan, pacing: Pacing) -> Self {
        // An unpaced flow still needs due times, to keep it in order with the other flows.
        let pace = video.pace.unwrap_or(Pace::Linear);
        let field_packets = [plan.field_packets(0), plan.field_packets(1)];
        let reads = match video.sdi {
            Some(_) => ReadSchedule::of_sdi(&video.format, plan.packets(), pace),
            None => ReadSchedule::new(&video.format, field_packets, pace, video.max_udp),
        };
        Self::new(reads.with_offset(video.read_offset), pacing)
    }

    /// Returns the `TROFF` with which a sender of this schedule can fill the whole buffer. It is in
    /// whole microseconds, as an SDP has it.
    pub fn offset_for_whole_buffer(&self) -> TimeSpan {
        let reads = &self.reads;
        let buffer_ns = reads.max_waiting as f64 * reads.spacing_ns;
        let offset_ns = buffer_ns.min(reads.frame_ns * MAX_WIDE_OFFSET);
        TimeSpan::from_micros((offset_ns / 1e3) as i64)
    }

    /// Returns how long before its first read a batch leaves: the delay that it can survive.
    pub fn lead(&self) -> TimeSpan {
        TimeSpan::from_nanos(self.lead_ns as i64)
    }

    /// Chooses the batch size and the lead for a model receiver.
    pub fn new(reads: ReadSchedule, pacing: Pacing) -> Self {
        // Analysers differ on whether a second field is read half a line later. We send it half a
        // line early so that it passes either way, and that takes up part of the buffer.
        let usable_places = reads.max_waiting as f64 - reads.half_line_ns / reads.spacing_ns;
        let wanted_batch = match pacing {
            Pacing::Compliant => reads.max_burst / 2,
            Pacing::Burst => reads.max_burst,
            Pacing::Wire => 1,
        };
        let batch = wanted_batch.min((usable_places - 1.0) as usize).max(1);

        // The places that the batch itself does not need can hold packets of earlier batches.
        let lead_reads = match pacing {
            Pacing::Compliant | Pacing::Burst => usable_places - batch as f64,
            Pacing::Wire => usable_places * WIRE_LEAD,
        };
        // No packet may leave before its own timestamp. The time of one batch is kept back for the
        // batch that holds the first packets of a second field.
        let batch_ns = batch as f64 * reads.spacing_ns;
        let earliest_lead_ns = (reads.offset_ns - batch_ns).max(reads.offset_ns / 2.0);
        let lead_ns = (lead_reads.max(MIN_LEAD_READS) * reads.spacing_ns).min(earliest_lead_ns);

        // Where the buffer is too small for both readings of the half line, the standard's wins.
        let longest_lead_ns = ((reads.max_waiting - batch) as f64 + LAST_PLACE) * reads.spacing_ns;
        let second_field_lead_ns = longest_lead_ns.min(lead_ns + reads.half_line_ns);

        Self {
            reads,
            pacing,
            batch,
            lead_ns,
            second_field_lead_ns,
        }
    }

    /// Returns the release of the batch that holds the packet with this place in the frame.
    pub fn release(&self, packet: usize) -> Release {
        // Batches are counted afresh in each series of reads, so none spans the pause.
        let series_start = self.reads.series_start(packet);
        let batch_start = packet - (packet - series_start) % self.batch;
        let batch_end = self.reads.series_end(packet).min(batch_start + self.batch);

        let lead_ns = if series_start == 0 {
            self.lead_ns
        } else {
            self.second_field_lead_ns
        };
        let offset_ns = self.reads.read_ns(batch_start) - lead_ns;

        Release {
            offset: TimeSpan::from_nanos(offset_ns as i64),
            batch_end,
        }
    }
}
