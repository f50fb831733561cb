//! Giving each packet of an SDI signal its place in a frame, from the headers alone.
//!
//! Three things say where a frame ends: the marker, a step of FRCount, and the number of packets
//! that the raster takes. The packets are counted, and it takes both of the others to overrule that.

use crate::measure::analysis::header::Header;
use crate::measure::analysis::timeline::{Fault, Timeline};
use crate::measure::count::NewPacket;
use crate::sdi::{Raster, SDI_CLOCK};
use crate::wire::st2022_6::{self, MEDIA_BYTES};

/// How low a timestamp is whose lower half has wrapped, and whose upper half has yet to follow.
const CARRY: i32 = 1 << 16;

/// The timestamps that are over half a packet's time from their packet's place in its frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StrayStamps {
    /// Those that are 65536 ticks too low, as when the upper half carries a packet late.
    pub late_carries: u64,
    /// The others that are on the last packet of a frame.
    pub on_last_packet: u64,
    /// The rest.
    pub elsewhere: u64,
}

/// The frame of the newest packet.
#[derive(Clone, Copy)]
struct Frame {
    first_sequence: i64,
    /// The timestamp that its first packet has, or would have.
    timestamp: u32,
}

/// Follows a flow through its frames.
pub(super) struct Framer {
    pub strays: StrayStamps,
    /// The packets in a frame.
    packets: i64,
    /// The ticks that a frame takes, and that a full packet does.
    frame_ticks: i64,
    packet_ticks: f64,

    /// The RTP sequence number with which the flow's first packets show some frame to start.
    foreseen_start: Option<u16>,
    frame: Option<Frame>,
    /// The newest packet, and its unwrapped number.
    newest: Option<(Header, i64)>,
    /// How far that packet's timestamp was from its place.
    last_error: i32,
}

impl Framer {
    /// Starts on a flow of this raster, whose first packets are `headers`.
    pub fn new(raster: &Raster, headers: &[Header]) -> Self {
        let frame_ticks = raster.format().rate.ticks_at(1, SDI_CLOCK);
        Self {
            strays: StrayStamps::default(),
            packets: st2022_6::packets_in(raster) as i64,
            frame_ticks,
            packet_ticks: frame_ticks as f64 * MEDIA_BYTES as f64 / raster.frame_bytes() as f64,
            foreseen_start: first_frame_start(headers),
            frame: None,
            newest: None,
            last_error: 0,
        }
    }

    /// Returns the ticks from one packet to the next.
    pub fn packet_ticks(&self) -> f64 {
        self.packet_ticks
    }

    /// Forgets where frames start, since the sender has started again.
    pub fn restart(&mut self) {
        self.frame = None;
        self.newest = None;
    }

    /// Returns a packet as video would have it: with its frame's timestamp, and its place in that
    /// frame as its row. It is `None` until some frame has been seen to end.
    pub fn place(
        &mut self,
        header: &Header,
        packet: NewPacket,
        timeline: &mut Timeline,
    ) -> Option<Header> {
        if packet.is_highest {
            self.advance(header, packet.sequence, timeline);
        }

        let frame = self.frame?;
        let distance = packet.sequence - frame.first_sequence;
        let index = distance.rem_euclid(self.packets);
        let frames = distance.div_euclid(self.packets);
        if packet.is_highest {
            self.check_stamp(header, frame, index, timeline);
        }

        let mut placed = *header;
        placed.stamp.timestamp = self.timestamp_after(frame, frames);
        placed.row = index as u16;
        placed.starts_row = true;
        placed.second_field = false;
        Some(placed)
    }

    /// Moves on to the frame of the newest packet, and checks how the one before it ended.
    fn advance(&mut self, header: &Header, sequence: i64, timeline: &mut Timeline) {
        let before = self.newest.replace((*header, sequence));
        let before = before.filter(|&(_, number)| number + 1 == sequence);
        let was_marked = before.is_some_and(|(last, _)| last.marker);
        let has_stepped = before.is_some_and(|(last, _)| steps_frame_count(&last, header));

        let Some(frame) = self.frame else {
            if let Some(start) = self.foreseen_start.take() {
                let distance = header.stamp.low.wrapping_sub(start) as i16;
                let index = i64::from(distance).rem_euclid(self.packets);
                self.open(header, sequence, index);
            } else if was_marked || has_stepped {
                self.open(header, sequence, 0);
            }
            return;
        };

        let distance = sequence - frame.first_sequence;
        let is_due = distance >= self.packets;
        if was_marked && has_stepped && !is_due {
            timeline.record(Fault::Incomplete, header.time, 1);
            return self.open(header, sequence, 0);
        }
        if before.is_some() && was_marked != is_due {
            timeline.record(Fault::Marker, header.time, 1);
        }
        if is_due {
            self.open(header, sequence, distance % self.packets);
        }
    }

    /// Begins the frame in which this packet has the place `index`.
    fn open(&mut self, header: &Header, sequence: i64, index: i64) {
        let first_sequence = sequence - index;
        let mut timestamp = header.stamp.timestamp.wrapping_sub(self.ticks_to(index));

        // A late carry is the fault of one packet, and must not move its whole frame.
        if let Some(last) = self.frame {
            let frames = (first_sequence - last.first_sequence) / self.packets;
            let error = timestamp.wrapping_sub(self.timestamp_after(last, frames)) as i32;
            if self.is_near(error, -CARRY) {
                timestamp = timestamp.wrapping_add_signed(CARRY);
            }
        }

        self.frame = Some(Frame {
            first_sequence,
            timestamp,
        });
        self.last_error = 0;
    }

    /// Counts a timestamp that is out of place. A step that later packets keep to counts once.
    fn check_stamp(&mut self, header: &Header, frame: Frame, index: i64, timeline: &mut Timeline) {
        let error = header.ticks_since(frame.timestamp.wrapping_add(self.ticks_to(index)));
        let last_error = std::mem::replace(&mut self.last_error, error);
        if self.is_near(error, 0) || self.is_near(error, last_error) {
            return;
        }

        if self.is_near(error, -CARRY) {
            self.strays.late_carries += 1;
        } else if index + 1 == self.packets {
            self.strays.on_last_packet += 1;
        } else {
            self.strays.elsewhere += 1;
        }
        timeline.record(Fault::StrayStamp, header.time, 1);
    }

    fn timestamp_after(&self, frame: Frame, frames: i64) -> u32 {
        let ticks = frames * self.frame_ticks;
        frame.timestamp.wrapping_add(ticks as u32)
    }

    fn ticks_to(&self, index: i64) -> u32 {
        (index as f64 * self.packet_ticks) as u32
    }

    fn is_near(&self, ticks: i32, other: i32) -> bool {
        f64::from(ticks.abs_diff(other)) <= self.packet_ticks / 2.0
    }
}

fn steps_frame_count(last: &Header, next: &Header) -> bool {
    let both = last.sdi.zip(next.sdi);
    both.is_some_and(|(last, next)| last.frame_count != next.frame_count)
}

/// Finds the sequence number with which one of the first sender's frames starts.
fn first_frame_start(headers: &[Header]) -> Option<u16> {
    let ssrc = headers.first()?.ssrc;
    let own = || headers.iter().take_while(|header| header.ssrc == ssrc);
    let after = |header: &Header| header.stamp.low.wrapping_add(1);

    let by_count = own()
        .zip(own().skip(1))
        .find(|(last, next)| after(last) == next.stamp.low && steps_frame_count(last, next));
    let end = by_count.map(|(last, _)| last);
    end.or_else(|| own().find(|header| header.marker))
        .map(after)
}
