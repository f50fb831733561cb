//! Audio (ST 2110-30 and -31): checking that packets are in our format, and finding their place.
//!
//! Positions count samples of one channel on the media clock, as RTP timestamps do.

use super::lane::Arrival;
use super::ring::SampleRing;
use super::streak::Streak;
use super::timeline::{Expectation, Timeline};
use crate::media::{AudioFormat, TimeSpan};
use crate::wire::rtp::Header;

/// The largest payload that is taken.
const MAX_PAYLOAD: usize = 16_384;
/// The packets in a row that must show another format before that is believed.
const MISMATCH_PACKETS: u64 = 4;
/// What the ring holds besides the longest wait for another flow: a frame at the slowest rate, or
/// the burst with which some senders start.
const RING_SPARE: TimeSpan = TimeSpan::from_millis(1100);
/// The samples by which rounding may put a timestamp off.
const ROUNDING: i64 = 2;
/// The sample rates that a flow may turn out to have.
const SAMPLE_RATES: [u32; 7] = [16_000, 32_000, 44_100, 48_000, 88_200, 96_000, 192_000];
/// How near a measured rate must be to one of those, and in how many windows in a row.
const RATE_TOLERANCE: f64 = 0.015;
const RATE_WINDOWS: u64 = 2;

/// What is kept of a packet, to compare the next with.
#[derive(Clone, Copy)]
struct PacketSize {
    sequence: u16,
    timestamp: u32,
    bytes: usize,
}

/// The packet with the highest sequence number.
#[derive(Clone, Copy)]
struct Newest {
    sequence: i64,
    /// The position after its last sample.
    end: i64,
    length: i64,
}

/// Collects audio payloads in a ring.
pub struct AudioUnpacker {
    /// The format that we expect.
    pub format: AudioFormat,
    /// The samples that wait to be delivered.
    pub ring: SampleRing,
    /// The flow's media time.
    pub timeline: Timeline,
    /// The sample rate at which the flow really arrives, while that is not the format's.
    pub other_rate: Option<u32>,

    newest: Option<Newest>,
    max_delay: TimeSpan,
    measured_rate: Streak<u32>,
    last_inspected: Option<PacketSize>,
    /// The bytes of one sample of every channel, where packets show other than the format's.
    other_size: Streak<usize>,
}

impl AudioUnpacker {
    /// Makes an unpacker whose samples may wait `max_delay` for another flow.
    pub fn new(format: AudioFormat, max_delay: TimeSpan) -> Self {
        let clock = format.clock();
        Self {
            format,
            ring: SampleRing::new(format, clock.count_in(max_delay + RING_SPARE) as usize),
            timeline: Timeline::new(clock, max_delay),
            other_rate: None,
            newest: None,
            max_delay,
            measured_rate: Streak::new(),
            last_inspected: None,
            other_size: Streak::new(),
        }
    }

    /// Returns whether a payload holds whole samples of every channel, and not too many.
    pub fn fits(&self, payload: &[u8]) -> bool {
        !payload.is_empty()
            && payload.len().is_multiple_of(self.format.block_bytes())
            && payload.len() <= MAX_PAYLOAD
    }

    /// Learns from a packet with `bytes` of payload, and returns whether the format is ours.
    ///
    /// The step to the next packet's timestamp is the number of samples in a packet, and so shows
    /// the size of one sample of every channel.
    pub fn inspect(&mut self, header: &Header, bytes: usize) -> bool {
        let previous = self.last_inspected.replace(PacketSize {
            sequence: header.sequence,
            timestamp: header.timestamp,
            bytes,
        });

        if let Some(previous) = previous
            && previous.sequence.wrapping_add(1) == header.sequence
        {
            let samples = header.timestamp.wrapping_sub(previous.timestamp) as usize;
            let other_size = previous.bytes.checked_div(samples).filter(|&size| {
                size * samples == previous.bytes && size != self.format.block_bytes()
            });
            self.other_size.observe(other_size);
        }
        self.mismatch().is_none()
    }

    /// Returns the bytes of one sample of every channel, if several packets agree that it is not
    /// the format's.
    pub fn mismatch(&self) -> Option<usize> {
        self.other_size.repeated(MISMATCH_PACKETS)
    }

    /// Returns the samples of each channel in the newest packet.
    pub fn packet_length(&self) -> i64 {
        self.newest.map_or(0, |newest| newest.length)
    }

    /// Stores a payload that fits. Returns false if the time of any of it has been delivered.
    pub fn accept(&mut self, arrival: Arrival, payload: &[u8]) -> bool {
        let timestamp = arrival.ticks as u32;
        let start = match self.newest {
            None => self.timeline.begin(timestamp, arrival.time),
            Some(newest) if arrival.restart || arrival.sequence > newest.sequence => {
                self.place_after(newest, arrival)
            }
            Some(newest) => {
                let start = self.timeline.position_of(timestamp, newest.end);
                return self.accept_overtaken(start, newest, payload);
            }
        };

        let length = (payload.len() / self.format.block_bytes()) as i64;
        let end = start + length;
        self.newest = Some(Newest {
            sequence: arrival.sequence,
            end,
            length,
        });
        // A packet cannot leave before its last sample has been taken.
        self.timeline.measure(end, arrival.time);
        self.ring.write(start, payload)
    }

    /// Stores a packet that a later one has overtaken.
    fn accept_overtaken(&mut self, start: i64, newest: Newest, payload: &[u8]) -> bool {
        if start < newest.end - newest.length {
            return self.ring.write(start, payload);
        }

        // It is from before a step of the timestamps, so its place is no longer known.
        let length = (payload.len() / self.format.block_bytes()) as u64;
        self.ring.counters.arrived += length;
        self.ring.counters.late += length;
        false
    }

    /// Returns the position of a packet that was sent after `previous`.
    fn place_after(&mut self, previous: Newest, arrival: Arrival) -> i64 {
        let lost = if arrival.restart {
            0
        } else {
            arrival.sequence - previous.sequence - 1
        };
        let position = previous.end + lost * previous.length;
        let expected = Expectation {
            position,
            length: previous.length,
            after_step: position,
            tolerance: previous.length - 1,
            earliest: previous.end,
            jitter: self.max_delay,
        };
        let start = self.timeline.place(
            arrival.ticks as u32,
            expected,
            arrival.time,
            arrival.restart,
        );

        // With no packet lost, a gap or an overlap of less than a packet is the timestamp's fault.
        let error = start - previous.end;
        if lost > 0 || error.abs() > expected.tolerance {
            return start;
        }
        if error.abs() > ROUNDING {
            self.timeline.note_fault();
        }
        self.timeline.nudge(-error);
        previous.end
    }

    /// Compares the rate at which samples arrived, in the timeline's last window, with the format.
    pub fn check_rate(&mut self) {
        let Some(measured) = self.timeline.arrival_rate() else {
            return;
        };
        let is_near = |rate: &u32| (measured / f64::from(*rate) - 1.0).abs() < RATE_TOLERANCE;
        self.measured_rate
            .observe(SAMPLE_RATES.into_iter().find(is_near));

        if let Some(rate) = self.measured_rate.repeated(RATE_WINDOWS) {
            self.other_rate = (rate != self.format.rate).then_some(rate);
        }
    }
}
