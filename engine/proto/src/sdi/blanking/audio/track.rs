//! One group's samples as they are received, kept in their places across loss.
//!
//! An HD packet holds one sample, so block numbers say exactly how many were lost. SD packets vary
//! in length, so there a gap is first estimated from the line, and is put right when the frame's
//! length is known.

use super::group::{BLOCK_NUMBERS, GROUP_CHANNELS, SLACK, Sample, next_block_number};
use crate::sdi::counters::DisembedCounters;
use std::ops::Range;

/// The samples of two frames at the lowest rate, 23.98 Hz.
const MAX_SAMPLES: usize = 2 * 2002;
/// The estimated gaps that are remembered in a frame. Only the latest are ever needed.
const MAX_GAPS: usize = 64;
/// A group that starts or ends within this many samples of a frame's edge ran through that edge.
const EDGE_SAMPLES: usize = 2 * SLACK;

const SILENCE: Sample = [0; GROUP_CHANNELS];

/// How a packet came.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// Its data block number.
    pub block_number: u8,
    /// Whether each packet of its kind holds exactly one sample.
    pub is_one_sample: bool,
    /// The samples that an even spread puts on the lines before its own.
    pub expected: usize,
}

/// The samples of one group in the current frame.
pub struct Track {
    samples: Vec<Sample>,
    /// The whole samples in a frame's period. A frame may have up to twice as many.
    share: usize,
    /// The block number of the last packet, if the next one follows on from it.
    last_number: Option<u8>,
    /// Whether packets may have been lost since the last.
    has_loss: bool,
    /// The silence that was put at the end of the last frame, after the last packet.
    padding: usize,
    /// The runs of silence in this frame whose lengths are estimates.
    gaps: Vec<Range<usize>>,
    /// The samples of this frame that are silence in place of lost ones.
    silent: usize,
    /// Whether each packet holds one sample and has a number, so that loss can be counted.
    is_countable: bool,
    /// Whether this frame has had a packet.
    is_heard: bool,
}

impl Track {
    /// Makes a track with room for any raster.
    pub fn new() -> Self {
        Self {
            samples: Vec::with_capacity(MAX_SAMPLES),
            share: 0,
            last_number: None,
            has_loss: false,
            padding: 0,
            gaps: Vec::with_capacity(MAX_GAPS),
            silent: 0,
            is_countable: false,
            is_heard: false,
        }
    }

    /// Starts afresh, with frames of about `share` samples.
    pub fn reset(&mut self, share: usize) {
        self.share = share;
        self.interrupt(0);
    }

    /// Says that the next packet does not follow on, and keeps only the last frame's `length`.
    pub fn interrupt(&mut self, length: usize) {
        self.samples.truncate(length);
        self.last_number = None;
        self.has_loss = false;
        self.padding = 0;
    }

    /// Starts a frame. Samples beyond the last frame's `length` open it.
    pub fn begin(&mut self, length: usize) {
        self.samples.drain(..length.min(self.samples.len()));
        self.gaps.clear();
        self.silent = 0;
        self.is_heard = false;
    }

    /// Notes that packets may have been lost here.
    pub fn note_loss(&mut self) {
        self.has_loss = true;
    }

    /// Adds a packet's samples, after silence for any that were lost before it.
    #[inline]
    pub fn add(&mut self, samples: &[Sample], arrival: Arrival, counters: &mut DisembedCounters) {
        let follows_on = self.last_number.map(next_block_number) == Some(arrival.block_number);
        if self.has_loss || !follows_on {
            self.bridge(arrival, counters);
        }
        self.last_number = Some(arrival.block_number);
        self.has_loss = false;
        self.padding = 0;
        self.is_countable = arrival.is_one_sample && arrival.block_number != 0;
        self.is_heard = true;

        for &sample in samples {
            if self.samples.len() < 2 * self.share {
                self.samples.push(sample);
            } else {
                counters.samples_dropped += 1;
            }
        }
    }

    /// Puts silence for the samples between the last packet and this one.
    #[cold]
    fn bridge(&mut self, arrival: Arrival, counters: &mut DisembedCounters) {
        let Some(last) = self.last_number else {
            if self.has_loss || arrival.expected > EDGE_SAMPLES {
                self.estimate_gap(arrival.expected);
            }
            return;
        };

        let is_numbered = last != 0 && arrival.block_number != 0;
        let cycle = i64::from(BLOCK_NUMBERS);
        let skipped = (i64::from(arrival.block_number) - i64::from(last) - 1).rem_euclid(cycle);
        if !self.has_loss {
            counters.audio_discontinuities += u64::from(is_numbered);

            // A wrong bit in its flag hides one packet. A longer jump is a switch, and loses none.
            if is_numbered && arrival.is_one_sample && skipped == 1 {
                self.pad_to(self.samples.len() + 1);
            }
            return;
        }

        let by_line = arrival.expected as i64 - self.samples.len() as i64;
        if is_numbered && arrival.is_one_sample {
            // The numbers go round, and the line says how many times.
            let by_number = skipped - self.padding as i64;
            let turns = (by_line - by_number + cycle / 2).div_euclid(cycle).max(0);
            let missing = (by_number + turns * cycle).max(0) as usize;
            self.pad_to(self.samples.len() + missing);
        } else if !is_numbered || skipped > 0 || by_line >= cycle {
            self.estimate_gap(arrival.expected);
        }
    }

    fn estimate_gap(&mut self, expected: usize) {
        if self.gaps.len() == MAX_GAPS {
            self.gaps.remove(0);
        }
        let start = self.samples.len();
        self.pad_to(expected);
        self.gaps.push(start..self.samples.len());
    }

    /// Adds silence up to `length`, and returns how much.
    fn pad_to(&mut self, length: usize) -> usize {
        let missing = length
            .min(2 * self.share)
            .saturating_sub(self.samples.len());
        self.samples.resize(self.samples.len() + missing, SILENCE);
        self.silent += missing;
        missing
    }

    /// The frame's length, if this group ran through it and no loss leaves that in doubt.
    pub fn whole_length(&self) -> Option<usize> {
        let length = self.samples.len();
        let is_certain = self.is_heard && !self.has_loss && self.gaps.is_empty();
        (is_certain && length + EDGE_SAMPLES >= self.share).then_some(length)
    }

    /// The samples that the frame has without its estimated gaps.
    pub fn certain_length(&self) -> usize {
        self.samples.len() - self.gaps.iter().map(Range::len).sum::<usize>()
    }

    /// Whether the frame's end may be lost, and the next packet's number will say how much.
    pub fn will_count_its_loss(&self) -> bool {
        self.is_heard && self.has_loss && self.is_countable
    }

    /// Brings the frame to `length`, and returns how many of its samples stand for lost ones.
    pub fn finish(&mut self, length: usize, counters: &mut DisembedCounters) -> usize {
        if !self.is_heard {
            let was_running = self.last_number.is_some();
            self.interrupt(length);
            return if was_running { length } else { 0 };
        }

        self.shorten_gaps(length);
        if self.will_count_its_loss() {
            self.padding = self.pad_to(length);
        } else if self.has_loss || (self.gaps.is_empty() && self.samples.len() < length) {
            self.pad_to(length);
            self.interrupt(self.samples.len());
        } else if let Some(end) = self.gaps.last().map(|gap| gap.end)
            && self.samples.len() < length
        {
            let missing = self.pad_to(length);
            self.samples[end..].rotate_right(missing);
        }

        if self.samples.len() > length + SLACK {
            counters.samples_dropped += (self.samples.len() - length) as u64;
            self.samples.truncate(length);
        }
        self.silent
    }

    /// Takes back estimated silence, the latest first, while the frame is longer than `length`.
    fn shorten_gaps(&mut self, length: usize) {
        for gap in self.gaps.iter_mut().rev() {
            let excess = self.samples.len().saturating_sub(length).min(gap.len());
            self.samples.drain(gap.end - excess..gap.end);
            gap.end -= excess;
            self.silent -= excess;
        }
    }

    /// Whether this frame has had a packet.
    pub fn is_heard(&self) -> bool {
        self.is_heard
    }

    /// The frame's samples. There may be a few beyond its length, or none if it was not heard.
    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    /// The last `count` samples.
    pub fn latest(&mut self, count: usize) -> &mut [Sample] {
        let start = self.samples.len().saturating_sub(count);
        &mut self.samples[start..]
    }
}
