//! The synchroniser's sound: cut to the output's cadence, and cross-faded wherever frames were dropped or repeated.
//! Everywhere else it passes bit for bit.

use crate::media::{AudioBlock, AudioFormat, Pool, Rate, Shared, TimeSpan};
use std::collections::VecDeque;

const FADE: TimeSpan = TimeSpan::from_millis(4);
/// The most that the sound may lag before it is pulled back.
const TOLERANCE: TimeSpan = TimeSpan::from_micros(500);

/// How a block relates to the one before it.
#[derive(Clone, Copy)]
pub enum Join<'a> {
    Seamless,
    /// It does not follow on. This is what would have, if that is known.
    From(Option<&'a AudioBlock>),
}

pub struct Splicer {
    format: AudioFormat,
    frames: Rate,
    waiting: VecDeque<i32>,
    /// Samples of each channel that should be left waiting after a block: the delay, and a reserve for cadences
    /// that are out of phase.
    delay: usize,
    reserve: usize,
    /// The latest sample of each channel.
    last: Vec<i32>,
    silent: bool,
    pool: Pool<AudioBlock>,
}

impl Splicer {
    pub fn new(format: AudioFormat, frames: Rate, delay: TimeSpan) -> Self {
        let even =
            (0..5).all(|index| format.samples_in(frames, index) == format.samples_in(frames, 5));
        let (delay, reserve) = (
            format.clock().count_in(delay) as usize,
            if even { 0 } else { 2 },
        );
        let (waiting, last) = (
            vec![0; (delay + reserve) * format.channels].into(),
            vec![0; format.channels],
        );
        Self {
            format,
            frames,
            waiting,
            delay,
            reserve,
            last,
            silent: false,
            pool: Pool::new([]),
        }
    }

    /// The block for period `slot`. No sound means silence.
    pub fn next(
        &mut self,
        sound: Option<&AudioBlock>,
        join: Join,
        slot: i64,
    ) -> Shared<AudioBlock> {
        let (channels, needed) = (
            self.format.channels,
            self.format.samples_in(self.frames, slot),
        );
        let sound =
            sound.filter(|sound| sound.format.channels == channels && !sound.samples.is_empty());
        let (held, tolerance) = (
            self.waiting.len() / channels,
            self.format.clock().count_in(TOLERANCE) as usize,
        );
        let spare = (held + sound.map_or(0, AudioBlock::length)).checked_sub(needed + self.delay);
        let was_silent = std::mem::replace(&mut self.silent, sound.is_none());
        match (sound, join) {
            (Some(sound), Join::Seamless)
                if !was_silent && spare.is_some_and(|spare| spare <= self.reserve + tolerance) =>
            {
                self.waiting.extend(&sound.samples);
            }
            _ => {
                let from = match join {
                    Join::From(from) => from,
                    Join::Seamless => sound.filter(|_| !was_silent),
                };
                if sound.is_some() && matches!(join, Join::Seamless) && spare.is_none() {
                    // The input's blocks vary more than a cadence does.
                    self.reserve = tolerance / 2;
                }
                self.splice(
                    from,
                    sound,
                    (needed + self.delay + self.reserve).saturating_sub(held),
                );
            }
        }
        let newest = self.waiting.range(self.waiting.len() - channels..);
        self.last
            .iter_mut()
            .zip(newest)
            .for_each(|(last, newest)| *last = *newest);
        let mut block = self.pool.take_or(|| AudioBlock {
            format: self.format,
            samples: Vec::new(),
        });
        block.samples.clear();
        block
            .samples
            .extend(self.waiting.drain(..needed * channels));
        self.pool.share(block)
    }

    /// Adds `length` samples that start as `from`, or else at the last level, and end as `to` does.
    fn splice(&mut self, from: Option<&AudioBlock>, to: Option<&AudioBlock>, length: usize) {
        let channels = self.format.channels;
        let fade = (self.format.clock().count_in(FADE) as usize).min(length) as i64;
        for at in 0..length {
            let place = to.map_or(0, |to| (at + to.length()).saturating_sub(length));
            for channel in 0..channels {
                let old = from
                    .and_then(|from| from.samples.get(at * channels + channel))
                    .unwrap_or(&self.last[channel]);
                let (old, new) = (
                    i64::from(*old),
                    to.map_or(0, |to| i64::from(to.samples[place * channels + channel])),
                );
                self.waiting
                    .push_back((old + (new - old) * fade.min(at as i64) / fade) as i32);
            }
        }
    }
}
