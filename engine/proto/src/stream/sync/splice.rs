//! The synchroniser's audio: cut to the output's cadence, and cross-faded wherever frames were
//! dropped or repeated. Everywhere else it passes bit for bit. AES3, and any channel that carries
//! data, is cut and never faded, since a mix of two words is neither.
//!
//! At rates such as 59.94 a frame has no whole number of samples, so blocks vary in length by a
//! pattern, the *cadence*. The input's may be out of phase with the output's, so samples pass
//! through a short queue, which also holds any delay. A splice brings that queue back to its
//! proper length.

use crate::media::{AudioBlock, AudioFormat, DataDetector, Pool, Rate, Shared, TimeSpan};
use std::collections::VecDeque;

/// The length of a cross-fade.
const FADE: TimeSpan = TimeSpan::from_millis(4);
/// The most that the audio may lag before it is pulled back.
const TOLERANCE: TimeSpan = TimeSpan::from_micros(500);
/// The frames after which the cadences of the usual rates repeat.
const CADENCE_FRAMES: i64 = 5;
/// The samples by which two cadences that are out of phase may differ.
const CADENCE_RESERVE: usize = 2;

/// How a block relates to the one before it.
#[derive(Clone, Copy)]
pub enum Join<'a> {
    /// It follows on.
    Seamless,
    /// It does not follow on. This is the block that would have, if that is known.
    FadeFrom(Option<&'a AudioBlock>),
}

/// Turns the input's blocks of audio into the output's. Lengths count samples of one channel.
pub struct Splicer {
    format: AudioFormat,
    frame_rate: Rate,
    /// Interleaved samples that have come in and not yet gone out.
    queue: VecDeque<i32>,
    /// The length that stays in the queue to delay the audio.
    delay: usize,
    /// The further length that stays in it, for cadences that are out of phase.
    reserve: usize,
    /// The latest sample of each channel.
    last_samples: Vec<i32>,
    /// The last frame had no audio.
    was_silent: bool,
    detector: DataDetector,
    pool: Pool<AudioBlock>,
}

impl Splicer {
    /// Makes a splicer for frames at `frame_rate`, which delays the audio by `delay`.
    pub fn new(format: AudioFormat, frame_rate: Rate, delay: TimeSpan) -> Self {
        let length_of = |slot| format.samples_in(frame_rate, slot);
        let is_even = (0..CADENCE_FRAMES).all(|slot| length_of(slot) == length_of(CADENCE_FRAMES));
        let reserve = if is_even { 0 } else { CADENCE_RESERVE };
        let delay = format.clock().count_in(delay) as usize;

        Self {
            format,
            frame_rate,
            queue: vec![0; (delay + reserve) * format.channels].into(),
            delay,
            reserve,
            last_samples: vec![0; format.channels],
            was_silent: false,
            detector: DataDetector::default(),
            pool: Pool::new([]),
        }
    }

    /// Takes a frame's audio, and returns the block for period `slot`. No audio means silence.
    pub fn next(
        &mut self,
        input: Option<&AudioBlock>,
        join: Join,
        slot: i64,
    ) -> Shared<AudioBlock> {
        let channels = self.format.channels;
        let input =
            input.filter(|block| block.format.channels == channels && !block.samples.is_empty());
        let length = self.format.samples_in(self.frame_rate, slot);

        if let Some(block) = input {
            self.detector.watch(block);
        }
        self.enqueue(input, join, length);
        self.was_silent = input.is_none();
        let newest = self.queue.range(self.queue.len() - channels..);
        for (last, newest) in self.last_samples.iter_mut().zip(newest) {
            *last = *newest;
        }

        let mut block = self.pool.take_or(|| AudioBlock {
            format: self.format,
            samples: Vec::new(),
        });
        block.samples.clear();
        block.samples.extend(self.queue.drain(..length * channels));
        self.pool.share(block)
    }

    /// Adds the input to the queue, as it is or spliced, so that a block of `length` can be taken.
    fn enqueue(&mut self, input: Option<&AudioBlock>, join: Join, length: usize) {
        let queued = self.queue.len() / self.format.channels;
        let needed = length + self.delay;

        let fade_from = match (join, input) {
            (Join::FadeFrom(from), _) => from,
            (Join::Seamless, None) => None,
            (Join::Seamless, Some(block)) => {
                let tolerance = self.format.clock().count_in(TOLERANCE) as usize;
                let available = queued + block.length();
                if available < needed {
                    // The input's blocks vary more than a cadence does.
                    self.reserve = tolerance / 2;
                } else if !self.was_silent && available - needed <= self.reserve + tolerance {
                    self.queue.extend(&block.samples);
                    return;
                }
                // The block is stretched or shortened, by fading from itself to itself moved.
                if self.was_silent { None } else { Some(block) }
            }
        };
        self.splice(
            fade_from,
            input,
            (needed + self.reserve).saturating_sub(queued),
        );
    }

    /// Adds a stretch of `length` that starts as `from` does and ends as `to` does.
    ///
    /// Without `from` it starts at the last level, and without `to` it ends in silence.
    fn splice(&mut self, from: Option<&AudioBlock>, to: Option<&AudioBlock>, length: usize) {
        let channels = self.format.channels;
        let fade_length = (self.format.clock().count_in(FADE) as usize).min(length) as i64;

        for position in 0..length {
            let faded = fade_length.min(position as i64);
            for channel in 0..channels {
                if !self.format.is_pcm() || self.detector.is_data(channel) {
                    let word = to.and_then(|to| {
                        let aligned = (position + to.length()).checked_sub(length)?;
                        Some(to.samples[aligned * channels + channel])
                    });
                    self.queue.push_back(word.unwrap_or(0));
                    continue;
                }

                let old = from
                    .and_then(|from| from.samples.get(position * channels + channel))
                    .unwrap_or(&self.last_samples[channel]);
                let new = to.map_or(0, |to| {
                    // The ends are aligned, so that the block after `to` follows on.
                    let aligned = (position + to.length()).saturating_sub(length);
                    to.samples[aligned * channels + channel]
                });

                let old = i64::from(*old);
                let mixed = old + (i64::from(new) - old) * faded / fade_length;
                self.queue.push_back(mixed as i32);
            }
        }
    }
}
