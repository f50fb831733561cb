//! The samples of an audio flow, from their arrival until they are delivered or counted.
//!
//! Every sample goes to its position's place in a ring. So packets may come in any order, a lost
//! one leaves silence, and nothing after it moves.
//!
//! ```text
//!                          oldest                     newest
//! positions ...................|######.....##########|------>
//!           delivered or counted      lost: silence
//! ```

use super::counters::SampleCounters;
use crate::media::AudioFormat;
use std::ops::Range;

/// Interleaved samples, in which a position always has the same place.
pub struct SampleRing {
    /// What has become of the samples that were written.
    pub counters: SampleCounters,
    /// The end of the newest packet. `None` before the first.
    pub newest: Option<i64>,

    format: AudioFormat,
    samples: Vec<i32>,
    /// Whether each place holds a sample that has yet to be read.
    is_held: Vec<bool>,
    /// Nothing before this position is held or taken.
    oldest: i64,
    /// The end of the last read. What is held before it came too late.
    read_until: i64,
}

impl SampleRing {
    /// Makes a ring that holds at least `positions` samples of each channel.
    pub fn new(format: AudioFormat, positions: usize) -> Self {
        let length = positions.next_power_of_two();
        // Filled with ones, so that every page is touched now.
        let mut is_held = vec![true; length];
        is_held.fill(false);

        Self {
            counters: SampleCounters::default(),
            newest: None,
            format,
            samples: vec![1; length * format.channels],
            is_held,
            oldest: 0,
            read_until: i64::MIN,
        }
    }

    fn length(&self) -> i64 {
        self.is_held.len() as i64
    }

    fn place_of(&self, position: i64) -> usize {
        (position & (self.length() - 1)) as usize
    }

    /// Returns those of these positions that may be held.
    fn within(&self, positions: Range<i64>) -> Range<i64> {
        let newest = self.newest.unwrap_or(self.oldest);
        let start = positions.start.clamp(self.oldest, newest);
        start..positions.end.clamp(start, newest)
    }

    /// Returns the two stretches of places that hold these positions. The second is empty unless
    /// they wrap round.
    fn stretches(&self, positions: Range<i64>) -> [Range<usize>; 2] {
        let start = self.place_of(positions.start);
        let end = start + (positions.end - positions.start) as usize;
        let length = self.is_held.len();
        [start..end.min(length), 0..end.saturating_sub(length)]
    }

    /// Stores a payload of whole samples. Returns false if the time of any has been delivered.
    pub fn write(&mut self, start: i64, payload: &[u8]) -> bool {
        let block_bytes = self.format.block_bytes();
        let count = (payload.len() / block_bytes) as i64;
        let end = start + count;
        self.counters.arrived += count as u64;

        if self.newest.is_none() {
            // The first packets may come out of order.
            self.oldest = start - self.length() / 4;
            self.newest = Some(start);
        }
        if self.newest < Some(end) {
            let oldest = end - self.length();
            self.discard_before(oldest);
            self.oldest = self.oldest.max(oldest);
            self.newest = Some(end);
        }

        let stored = self.within(start..end);
        let too_late = count - (stored.end - stored.start);
        self.counters.late += too_late as u64;

        let mut payload = &payload[too_late as usize * block_bytes..];
        let channels = self.format.channels;
        for stretch in self.stretches(stored) {
            let (bytes, rest) = payload.split_at(stretch.len() * block_bytes);
            payload = rest;
            let samples = &mut self.samples[stretch.start * channels..stretch.end * channels];
            self.format.decode(bytes, samples);

            // Two packets that claim the same instant cannot both be delivered.
            self.counters.skipped += held_in(&self.is_held[stretch.clone()]);
            self.is_held[stretch].fill(true);
        }
        too_late == 0
    }

    /// Returns the first position from `start` on that is held.
    pub fn first_held(&self, start: i64) -> Option<i64> {
        self.within(start..i64::MAX)
            .find(|&position| self.is_held[self.place_of(position)])
    }

    /// Returns how many of these positions are held.
    pub fn held(&self, positions: Range<i64>) -> u64 {
        let stretches = self.stretches(self.within(positions));
        stretches
            .into_iter()
            .map(|stretch| held_in(&self.is_held[stretch]))
            .sum()
    }

    /// Fills `out` with the samples from `start` on, and with silence where there are none.
    pub fn peek(&self, start: i64, out: &mut [i32]) {
        let channels = self.format.channels;
        let positions = self.within(start..start + (out.len() / channels) as i64);
        out.fill(0);
        if positions.is_empty() {
            return;
        }

        let mut at = (positions.start - start) as usize;
        for stretch in self.stretches(positions) {
            let mut place = stretch.start;
            for run in self.is_held[stretch].chunk_by(|a, b| a == b) {
                if run[0] {
                    let samples = &self.samples[place * channels..][..run.len() * channels];
                    out[at * channels..][..samples.len()].copy_from_slice(samples);
                }
                place += run.len();
                at += run.len();
            }
        }
    }

    /// Takes what [`SampleRing::peek`] shows. All that is held before `start` is discarded.
    pub fn read(&mut self, start: i64, out: &mut [i32]) {
        let count = out.len() / self.format.channels;
        let end = start + count as i64;
        self.discard_before(start);
        self.peek(start, out);

        let delivered = self.release_before(end);
        self.counters.delivered += delivered;
        self.counters.silent += count as u64 - delivered;
        self.read_until = end;
    }

    /// Discards and counts all that is held before `end`.
    pub fn discard_before(&mut self, end: i64) {
        self.counters.late += self.release_before(end.min(self.read_until));
        self.counters.skipped += self.release_before(end);
    }

    /// Frees the places before `end`, and returns how many were held.
    ///
    /// It never passes the newest packet, so audio that comes late but in order is still stored.
    fn release_before(&mut self, end: i64) -> u64 {
        let positions = self.within(self.oldest..end);
        let held = self.held(positions.clone());
        self.oldest = positions.end;
        for stretch in self.stretches(positions) {
            self.is_held[stretch].fill(false);
        }
        held
    }
}

fn held_in(places: &[bool]) -> u64 {
    places.iter().map(|&is_held| u64::from(is_held)).sum()
}
