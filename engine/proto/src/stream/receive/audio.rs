//! Audio: every sample goes to its timestamp's place in a ring, so a gap is silence and nothing after it moves.

use super::lane::Arrival;
use crate::media::{AudioBlock, AudioFormat, Pool, Rate, Shared};
use crate::wire::rtp::Header;
use std::ops::Range;

/// A timestamp that leaps further than this many seconds starts a new timeline.
const MAX_GAP: i64 = 10;

pub struct Unpacker {
    pub format: AudioFormat,
    /// The samples held, on the media clock. `None` before the first packet.
    pub span: Option<Range<i64>>,
    /// Where the last block ended.
    pub cursor: i64,
    ring: Vec<i32>,
    /// The ring's length in each channel, a power of two.
    length: i64,
    pool: Pool<AudioBlock>,
    highest: i64,
    /// A block has been taken since the timeline began.
    taken: bool,
    /// The last packet's sequence number, timestamp and bytes.
    before: Option<(u16, u32, usize)>,
    misfit: (Option<usize>, u64),
}

impl Unpacker {
    /// `frames` must be no faster than the rate at which blocks will be taken.
    pub fn new(format: AudioFormat, frames: Rate, blocks: usize) -> Self {
        let length = (format.rate as usize / 2)
            .max(3 * format.samples_in(frames, 0))
            .next_power_of_two();
        // Ones, so that every page is touched now. Nothing is read before it has been written.
        let ring = vec![1; length * format.channels];
        Self {
            format,
            span: None,
            cursor: 0,
            ring,
            length: length as i64,
            pool: format.pool(frames, blocks),
            highest: 0,
            taken: false,
            before: None,
            misfit: (None, 0),
        }
    }

    pub fn fits(&self, payload: &[u8]) -> bool {
        !payload.is_empty()
            && payload.len().is_multiple_of(self.format.block_bytes())
            && payload.len() <= 16_384
    }

    /// Learns the bytes of an instant from two packets in a row, and says whether this one fits the format.
    pub fn inspect(&mut self, header: &Header, bytes: usize) -> bool {
        let before = self
            .before
            .replace((header.sequence, header.timestamp, bytes));
        if let Some((_, timestamp, bytes)) =
            before.filter(|before| before.0.wrapping_add(1) == header.sequence)
        {
            let samples = header.timestamp.wrapping_sub(timestamp) as usize;
            let block = bytes
                .checked_div(samples)
                .filter(|&block| block * samples == bytes && block != self.format.block_bytes());
            self.misfit = (
                block,
                if block == self.misfit.0 {
                    self.misfit.1 + 1
                } else {
                    1
                },
            );
        }
        self.mismatch().is_none()
    }

    /// The bytes of an instant, if several packets agree that it is not the format's.
    pub fn mismatch(&self) -> Option<usize> {
        self.misfit.0.filter(|_| self.misfit.1 >= 4)
    }

    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    /// The one or two stretches of the ring that hold `samples`.
    fn stretches(&self, samples: Range<i64>) -> [Range<usize>; 2] {
        let start = (samples.start & (self.length - 1)) as usize * self.format.channels;
        let end = start
            + (samples.end - samples.start).clamp(0, self.length) as usize * self.format.channels;
        [
            start..end.min(self.ring.len()),
            0..end.saturating_sub(self.ring.len()),
        ]
    }

    /// Returns false if the packet's time has been delivered already.
    pub fn accept(&mut self, arrival: Arrival, mut payload: &[u8]) -> bool {
        let (start, end) = (
            arrival.ticks,
            arrival.ticks + (payload.len() / self.format.block_bytes()) as i64,
        );
        let newest = arrival.restart || self.span.is_none() || arrival.sequence > self.highest;
        let continues = |span: &Range<i64>| {
            (-self.length / 4..MAX_GAP * i64::from(self.format.rate)).contains(&(start - span.end))
        };
        let mut span = match self
            .span
            .clone()
            .filter(|span| !arrival.restart && (!newest || continues(span)))
        {
            Some(span) => span,
            None => {
                (self.cursor, self.taken) = (start, false);
                start..start
            }
        };
        if newest {
            self.highest = arrival.sequence;
        } else if !self.taken && (span.end - self.length / 2..span.start).contains(&start) {
            // The stream's first packets came out of order.
            self.stretches(start..span.start)
                .into_iter()
                .for_each(|gap| self.ring[gap].fill(0));
            (span.start, self.cursor) = (start, start);
        } else if start < span.start.max(self.cursor) || end > span.end {
            return false;
        }
        self.stretches(span.end..start)
            .into_iter()
            .for_each(|gap| self.ring[gap].fill(0));
        for stretch in self.stretches(start..end) {
            let (samples, from) = (&mut self.ring[stretch], payload);
            payload = &payload[samples.len() * usize::from(self.format.bits / 8)..];
            if self.format.bits == 16 {
                samples
                    .iter_mut()
                    .zip(from.chunks_exact(2))
                    .for_each(|(to, b)| *to = i32::from_be_bytes([b[0], b[1], 0, 0]));
            } else {
                samples
                    .iter_mut()
                    .zip(from.chunks_exact(3))
                    .for_each(|(to, b)| *to = i32::from_be_bytes([b[0], b[1], b[2], 0]));
            }
        }
        let end = end.max(span.end);
        self.span = Some(span.start.max(end - self.length)..end);
        true
    }

    /// A block of these samples, with silence for those that we lack. `None` if no block is free.
    pub fn take(&mut self, samples: Range<i64>) -> Option<Shared<AudioBlock>> {
        (self.cursor, self.taken) = (samples.end, true);
        let mut block = self.pool.take()?;
        let channels = self.format.channels;
        let length = ((samples.end - samples.start).max(0) as usize)
            .min(block.samples.capacity() / channels);
        let span = self.span.clone().unwrap_or(0..0);
        let held = samples.start.max(span.start)..span.end.min(samples.start + length as i64);
        block.samples.clear();
        if !held.is_empty() {
            block
                .samples
                .resize((held.start - samples.start) as usize * channels, 0);
            self.stretches(held)
                .into_iter()
                .for_each(|stretch| block.samples.extend_from_slice(&self.ring[stretch]));
        }
        block.samples.resize(length * channels, 0);
        Some(self.pool.share(block))
    }
}
