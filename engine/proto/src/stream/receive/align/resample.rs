//! Reading audio a little faster or slower than it was sampled, with rubato's sinc interpolator.

use crate::media::AudioFormat;
use crate::stream::receive::ring::SampleRing;
use crate::{Context, Result};
use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{
    Adjustable, Async, FixedAsync, Resampler as _, Resizable, SincInterpolationParameters,
    SincInterpolationType, WindowFunction,
};

/// The most by which the speed may differ either way, which covers 96 kHz taken for 44.1.
const MAX_SPEED: f64 = 2.3;
/// The most samples of each channel that are made in one step.
const CHUNK: usize = 128;
const FILTER: SincInterpolationParameters = SincInterpolationParameters {
    sinc_len: 128,
    f_cutoff: None,
    oversampling_factor: 64,
    interpolation: SincInterpolationType::Quadratic,
    window: WindowFunction::Blackman2,
};
/// The value of a sample at full scale.
const FULL_SCALE: f32 = (1u32 << 31) as f32;

/// Resamples what it reads from a ring. All its memory is made ahead.
pub struct Resampler {
    sinc: Async<f32>,
    format: AudioFormat,
    /// The next position that it reads, which is ahead of what it makes by half its filter.
    position: i64,
    read: Vec<i32>,
    input: Vec<f32>,
    output: Vec<f32>,
}

impl Resampler {
    /// The most positions that it reads beyond those that it has made samples for.
    pub const LOOK_AHEAD: i64 = FILTER.sinc_len as i64;

    /// Makes a resampler for PCM of this format.
    pub fn new(format: AudioFormat) -> Result<Self> {
        let channels = format.channels;
        let sinc = Async::new_sinc(1.0, MAX_SPEED, &FILTER, CHUNK, channels, FixedAsync::Output)
            .or_failed("cannot make a resampler")?;
        let most_read = sinc.input_frames_max() * channels;
        Ok(Self {
            sinc,
            format,
            position: 0,
            read: vec![0; most_read],
            input: vec![0.0; most_read],
            output: vec![0.0; CHUNK * channels],
        })
    }

    /// Starts afresh, so that the next sample that it makes is the one at `position`.
    pub fn start(&mut self, ring: &mut SampleRing, position: i64) {
        self.sinc.reset();
        self.position = position;
        let filter_delay = self.sinc.output_delay();
        self.step(ring, filter_delay);
    }

    /// Returns the next position that it will read.
    pub fn position(&self) -> i64 {
        self.position
    }

    /// Fills `out`, going through `speed` positions for each sample. Returns the positions read.
    pub fn fill(&mut self, ring: &mut SampleRing, speed: f64, out: &mut [i32]) -> i64 {
        let ratio = (1.0 / speed.max(f64::EPSILON)).clamp(1.0 / MAX_SPEED, MAX_SPEED);
        // It fails only for a ratio outside those bounds, and the last one then stays.
        _ = self.sinc.set_resample_ratio(ratio, false);

        let start = self.position;
        let channels = self.format.channels;
        let step = (1i64 << (32 - self.format.bits)) as f32;
        let mask = -1i32 << (32 - self.format.bits);
        for chunk in out.chunks_mut(CHUNK * channels) {
            self.step(ring, chunk.len() / channels);
            for (sample, value) in chunk.iter_mut().zip(&self.output) {
                // The cast clips, and the half step makes the mask round to the nearest.
                *sample = (value * FULL_SCALE + step / 2.0) as i32 & mask;
            }
        }
        self.position - start
    }

    /// Makes `length` samples of each channel, at most a chunk, in `output`.
    fn step(&mut self, ring: &mut SampleRing, length: usize) {
        let channels = self.format.channels;
        _ = self.sinc.set_chunk_size(length);
        let needed = self
            .sinc
            .input_frames_next()
            .min(self.read.len() / channels);

        let read = &mut self.read[..needed * channels];
        ring.read(self.position, read);
        self.position += needed as i64;
        for (value, sample) in self.input.iter_mut().zip(read) {
            *value = *sample as f32 / FULL_SCALE;
        }

        let input = InterleavedSlice::new(&self.input, channels, needed);
        let output = InterleavedSlice::new_mut(&mut self.output, channels, length);
        let is_made = match (input, output) {
            (Ok(input), Ok(mut output)) => self
                .sinc
                .process_into_buffer(&input, &mut output, None)
                .is_ok(),
            _ => false,
        };
        debug_assert!(is_made, "the buffers have the sizes that rubato asks for");
    }
}
