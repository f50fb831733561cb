//! Cutting a flow's samples into the blocks that go with the frames.
//!
//! Each block starts where the last one ended, so audio passes bit for bit. There are two
//! exceptions, and neither applies to AES3. Audio whose clock drifts is resampled, unless it turns
//! out to carry data. And where the flow is moved or replaced, the old audio is cross-faded into
//! the new.

use super::resample::Resampler;
use crate::Result;
use crate::media::{AudioBlock, AudioFormat, DataDetector, Pool, Rate, Shared, TimeSpan};
use crate::stream::receive::ring::SampleRing;

/// The length of a cross-fade.
const FADE: TimeSpan = TimeSpan::from_millis(5);
/// Audio is resampled only after this long without data. That is five frames of Dolby E.
const DATA_WATCH: TimeSpan = TimeSpan::from_millis(200);

/// A block, and the positions by which it moved the flow on.
pub struct Cut {
    /// The samples.
    pub block: Shared<AudioBlock>,
    /// It differs from the block's length only if that was resampled.
    pub positions: i64,
}

/// Makes one flow's blocks.
pub struct BlockCutter {
    format: AudioFormat,
    pool: Pool<AudioBlock>,
    /// The most samples of each channel that a block has room for.
    room: usize,
    /// The position at which the last block ended.
    cursor: Option<i64>,
    /// `None` for a flow that may not be altered.
    resampler: Option<Resampler>,
    /// The speed at which the last block was read, if it was resampled.
    speed: Option<f64>,
    detector: DataDetector,
    /// The samples in a row that were watched for data, and had none.
    without_data: i64,
    /// What the next block fades from. It is empty unless there is to be a fade.
    fade_from: Vec<i32>,
}

impl BlockCutter {
    /// Makes a cutter with `blocks` blocks, for frames that come no slower than `frame_rate`.
    pub fn new(format: AudioFormat, frame_rate: Rate, blocks: usize) -> Result<Self> {
        let resampler = format.is_pcm().then(|| Resampler::new(format));
        let fade_samples = format.clock().count_in(FADE) as usize * format.channels;
        Ok(Self {
            format,
            pool: format.pool(frame_rate, blocks),
            room: 2 * format.samples_in(frame_rate, 0),
            cursor: None,
            resampler: resampler.transpose()?,
            speed: None,
            detector: DataDetector::default(),
            without_data: 0,
            fade_from: Vec::with_capacity(fade_samples),
        })
    }

    /// Returns whether [`BlockCutter::cut`] would find a block.
    pub fn has_free_block(&self) -> bool {
        self.pool.has_free()
    }

    /// Returns the samples of each channel in a cross-fade.
    pub fn fade_length(&self) -> i64 {
        self.format.clock().count_in(FADE)
    }

    /// Returns the positions that must have arrived for a block of `length` at this speed.
    pub fn positions_for(&self, length: i64, speed: Option<f64>) -> i64 {
        match speed {
            Some(speed) if self.may_resample() => {
                (length as f64 * speed) as i64 + Resampler::LOOK_AHEAD
            }
            _ => length,
        }
    }

    /// Returns how far past the start of the next block it has read already.
    pub fn read_ahead(&self) -> i64 {
        match (&self.resampler, self.speed, self.cursor) {
            (Some(resampler), Some(_), Some(cursor)) => resampler.position() - cursor,
            _ => 0,
        }
    }

    fn may_resample(&self) -> bool {
        self.resampler.is_some() && self.without_data >= self.format.clock().count_in(DATA_WATCH)
    }

    fn watch_for_data(&mut self, block: &AudioBlock) {
        self.detector.watch(block);
        let has_data = (0..self.format.channels).any(|channel| self.detector.is_data(channel));
        self.without_data = if has_data {
            0
        } else {
            self.without_data + block.length() as i64
        };
    }

    /// Returns a block of `length` from the position `start`, or `None` if no block is free.
    ///
    /// With a `speed` it is resampled, where the flow allows that.
    pub fn cut(
        &mut self,
        ring: &mut SampleRing,
        start: i64,
        length: i64,
        speed: Option<f64>,
    ) -> Option<Cut> {
        let mut block = self.pool.take()?;
        let is_watching = speed.is_some() && self.resampler.is_some() && !self.may_resample();
        let speed = if self.may_resample() { speed } else { None };

        let runs_on = self.cursor == Some(start) && self.speed.is_some() == speed.is_some();
        if !runs_on && self.cuts_into_audio(ring, start) {
            let mut fade_from = std::mem::take(&mut self.fade_from);
            self.continue_into(ring, &mut fade_from);
            self.fade_from = fade_from;
        }

        // The block must not grow, since that would allocate.
        let length = (length.max(0) as usize).min(self.room);
        block.samples.clear();
        block.samples.resize(length * self.format.channels, 0);
        let positions = match (&mut self.resampler, speed) {
            (Some(resampler), Some(speed)) => {
                if !runs_on {
                    resampler.start(ring, start);
                }
                resampler.fill(ring, speed, &mut block.samples)
            }
            _ => {
                ring.read(start, &mut block.samples);
                length as i64
            }
        };
        self.cursor = Some(start + positions);
        self.speed = speed;
        if is_watching {
            self.watch_for_data(&block);
        }

        self.fade(&mut block.samples);
        Some(Cut {
            block: self.pool.share(block),
            positions,
        })
    }

    /// Returns whether a block from `start` would join two stretches of audio that do not fit.
    ///
    /// Going back reads nothing twice. It leaves a gap, and the audio on both sides stays exact.
    fn cuts_into_audio(&self, ring: &SampleRing, start: i64) -> bool {
        let Some(cursor) = self.cursor.filter(|&cursor| cursor <= start) else {
            return false;
        };
        let fade = self.fade_length();
        let goes_on = self.speed.is_some() || ring.held(cursor..cursor + fade) == fade as u64;
        self.format.is_pcm() && goes_on
    }

    /// Replaces `out` with what would follow the last block, for the length of a fade.
    fn continue_into(&mut self, ring: &mut SampleRing, out: &mut Vec<i32>) {
        out.clear();
        out.resize(self.fade_length() as usize * self.format.channels, 0);
        match (&mut self.resampler, self.speed, self.cursor) {
            (Some(resampler), Some(speed), _) => _ = resampler.fill(ring, speed, out),
            (_, _, Some(cursor)) => ring.peek(cursor, out),
            _ => {}
        }
    }

    /// Has the next block fade in from the flow that this one replaces.
    pub fn take_over_from(&mut self, old: &mut Self, old_ring: &mut SampleRing) {
        if !self.format.is_pcm() || old.cursor.is_none() {
            return;
        }
        self.fade_from.clear();
        self.fade_from
            .resize(self.fade_length() as usize * self.format.channels, 0);

        // Audio of another rate, or data, cannot be mixed in, so ours fades in from silence.
        if old.format.is_pcm() && old.format.rate == self.format.rate {
            let mut continued = std::mem::take(&mut old.fade_from);
            old.continue_into(old_ring, &mut continued);
            let theirs = continued.chunks_exact(old.format.channels);
            let ours = self.fade_from.chunks_exact_mut(self.format.channels);
            for (ours, theirs) in ours.zip(theirs) {
                let common = ours.len().min(theirs.len());
                ours[..common].copy_from_slice(&theirs[..common]);
            }
            old.fade_from = continued;
        }
    }

    /// Fades the start of `samples` in from `fade_from`, and empties that.
    fn fade(&mut self, samples: &mut [i32]) {
        let channels = self.format.channels;
        let length = (self.fade_from.len().min(samples.len()) / channels) as f64;
        for (index, (new, old)) in samples.iter_mut().zip(&self.fade_from).enumerate() {
            // The curve starts flat, which also hides a resampler's first few samples.
            let part = (index / channels) as f64 / length;
            let weight = part * part * (3.0 - 2.0 * part);
            let old = f64::from(*old);
            let mixed = old + (f64::from(*new) - old) * weight;
            *new = mixed as i32 & (-1 << (32 - self.format.bits));
        }
        self.fade_from.clear();
    }
}
