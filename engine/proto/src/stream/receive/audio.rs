//! Audio (ST 2110-30): every sample goes to its timestamp's place in a ring.
//!
//! So packets may come in any order, a lost one leaves silence, and nothing after it moves. Blocks
//! of any length are then cut from the ring, whatever the sender's packet time.
//!
//! ```text
//!               held.start         cursor                   held.end
//! media clock ------|################|#########.....##########|------>
//!                     already taken             lost: silence
//! ```
//!
//! Positions count samples of one channel on the media clock, as RTP timestamps do.

use super::lane::Arrival;
use super::streak::Streak;
use crate::media::{AudioBlock, AudioFormat, Pool, Rate, Shared};
use crate::wire::rtp::Header;
use std::ops::Range;

/// A timestamp that leaps further ahead than this starts a new timeline.
const MAX_GAP_SECONDS: i64 = 10;
/// The largest payload that is taken.
const MAX_PAYLOAD: usize = 16_384;
/// The packets in a row that must show another format before that is believed.
const MISMATCH_PACKETS: u64 = 4;

/// Interleaved samples, in which a position on the media clock always has the same place.
struct Ring {
    samples: Vec<i32>,
    channels: usize,
    /// The positions that it holds, a power of two.
    length: i64,
}

impl Ring {
    fn new(length: usize, channels: usize) -> Self {
        Self {
            // Ones, so that every page is touched now. Nothing is read before it has been written.
            samples: vec![1; length * channels],
            channels,
            length: length as i64,
        }
    }

    /// Returns the two stretches of `samples` that hold these positions. The second is empty unless
    /// they wrap round, and both are if the range is.
    fn stretches(&self, positions: Range<i64>) -> [Range<usize>; 2] {
        let count = (positions.end - positions.start).clamp(0, self.length) as usize;
        let start = (positions.start & (self.length - 1)) as usize * self.channels;
        let end = start + count * self.channels;

        let capacity = self.samples.len();
        [start..end.min(capacity), 0..end.saturating_sub(capacity)]
    }

    fn silence(&mut self, positions: Range<i64>) {
        for stretch in self.stretches(positions) {
            self.samples[stretch].fill(0);
        }
    }

    fn write(&mut self, positions: Range<i64>, mut payload: &[u8], format: AudioFormat) {
        for stretch in self.stretches(positions) {
            let (bytes, rest) =
                payload.split_at(stretch.len() / self.channels * format.block_bytes());
            format.decode(bytes, &mut self.samples[stretch]);
            payload = rest;
        }
    }

    fn append_to(&self, positions: Range<i64>, out: &mut Vec<i32>) {
        for stretch in self.stretches(positions) {
            out.extend_from_slice(&self.samples[stretch]);
        }
    }
}

/// What is kept of a packet, to compare the next with.
#[derive(Clone, Copy)]
struct PacketSize {
    sequence: u16,
    timestamp: u32,
    bytes: usize,
}

/// Collects L16 or L24 payloads, and cuts them into blocks.
pub struct AudioUnpacker {
    /// The format that we expect.
    pub format: AudioFormat,
    /// The positions that the ring holds. `None` before the first packet.
    pub held: Option<Range<i64>>,
    /// The position at which the last block ended.
    pub cursor: i64,

    ring: Ring,
    pool: Pool<AudioBlock>,
    highest_sequence: i64,
    /// A block has been taken since the timeline began.
    has_delivered: bool,

    last_inspected: Option<PacketSize>,
    /// The bytes of one sample of every channel, where packets show other than the format's.
    other_size: Streak<usize>,
}

impl AudioUnpacker {
    /// Makes an unpacker with a pool of `blocks` blocks.
    ///
    /// `frame_rate` sets their size, so it must be no faster than the rate at which they are taken.
    pub fn new(format: AudioFormat, frame_rate: Rate, blocks: usize) -> Self {
        let half_a_second = format.rate as usize / 2;
        let three_frames = 3 * format.samples_in(frame_rate, 0);
        let length = half_a_second.max(three_frames).next_power_of_two();

        Self {
            format,
            held: None,
            cursor: 0,
            ring: Ring::new(length, format.channels),
            pool: format.pool(frame_rate, blocks),
            highest_sequence: 0,
            has_delivered: false,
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

    /// Returns whether [`AudioUnpacker::take`] would find a block.
    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    /// Stores a payload that fits. Returns false if its time has been delivered already.
    pub fn accept(&mut self, arrival: Arrival, payload: &[u8]) -> bool {
        let start = arrival.ticks;
        let end = start + (payload.len() / self.format.block_bytes()) as i64;
        let is_newest =
            arrival.restart || self.held.is_none() || arrival.sequence > self.highest_sequence;

        let mut held = match self.held.clone() {
            Some(held) if !arrival.restart && (!is_newest || self.continues(&held, start)) => held,
            _ => {
                // A new timeline starts with this packet.
                self.cursor = start;
                self.has_delivered = false;
                start..start
            }
        };

        let just_before_held = held.end - self.ring.length / 2..held.start;
        if is_newest {
            self.highest_sequence = arrival.sequence;
        } else if !self.has_delivered && just_before_held.contains(&start) {
            // The stream's first packets came out of order, so the timeline starts earlier.
            self.ring.silence(start..held.start);
            held.start = start;
            self.cursor = start;
        } else if start < held.start.max(self.cursor) || end > held.end {
            return false;
        }

        // Whatever this packet has jumped over is silent, unless it turns up later.
        self.ring.silence(held.end..start);
        self.ring.write(start..end, payload, self.format);

        held.end = held.end.max(end);
        held.start = held.start.max(held.end - self.ring.length);
        self.held = Some(held);
        true
    }

    /// Returns whether a newest packet that begins at `start` is on the timeline of what we hold.
    fn continues(&self, held: &Range<i64>, start: i64) -> bool {
        let max_overlap = self.ring.length / 4;
        let max_gap = MAX_GAP_SECONDS * i64::from(self.format.rate);
        (-max_overlap..max_gap).contains(&(start - held.end))
    }

    /// Returns a block of these positions, with silence for those that we lack, or `None` if no
    /// block is free.
    pub fn take(&mut self, positions: Range<i64>) -> Option<Shared<AudioBlock>> {
        self.cursor = positions.end;
        self.has_delivered = true;
        let mut block = self.pool.take()?;

        // The block must not grow, since that would allocate.
        let channels = self.format.channels;
        let wanted = (positions.end - positions.start).max(0) as usize;
        let length = wanted.min(block.samples.capacity() / channels);

        let held = self.held.clone().unwrap_or(0..0);
        let available =
            held.start.max(positions.start)..held.end.min(positions.start + length as i64);

        block.samples.clear();
        if !available.is_empty() {
            let leading_silence = (available.start - positions.start) as usize;
            block.samples.resize(leading_silence * channels, 0);
            self.ring.append_to(available, &mut block.samples);
        }
        block.samples.resize(length * channels, 0);
        Some(self.pool.share(block))
    }
}
