//! Test audio.

use super::lip_sync::flashes;
use crate::track::Track;
use grainline_proto::Result;
use grainline_proto::media::{AudioFormat, Rate};
use std::f64::consts::TAU;

/// The alignment level of EBU R 68.
const LEVEL_DB: f64 = -18.0;
const FIRST_CHANNEL_HZ: usize = 1000;
const CHANNEL_STEP_HZ: usize = 200;
/// Every channel's frequency is a multiple of this, so together they repeat this often.
const CYCLE_HZ: usize = 100;

/// An audio track of sine waves that never ends.
///
/// The first channel has 1 kHz and each next one 200 Hz more, so that their order can be heard.
pub struct Tone {
    format: AudioFormat,
    /// A hundredth of a second, interleaved, which is whole cycles of every channel.
    cycle: Vec<i32>,
    /// The next sample's place in `cycle`.
    position: usize,
    /// If this is set, it sounds only while a lip-sync picture of this rate flashes.
    beeping: Option<Rate>,
}

impl Tone {
    /// A tone that sounds all the time.
    pub fn steady(format: AudioFormat) -> Result<Self> {
        format.require_pcm()?;
        format.validate()?;
        let peak = 10f64.powf(LEVEL_DB / 20.0) * f64::from(1 << (format.bits - 1));

        let mut cycle = Vec::new();
        for instant in 0..format.rate as usize / CYCLE_HZ {
            let seconds = instant as f64 / f64::from(format.rate);
            for channel in 0..format.channels {
                let hertz = (FIRST_CHANNEL_HZ + CHANNEL_STEP_HZ * channel) as f64;
                let sample = (peak * (TAU * seconds * hertz).sin()).round() as i32;
                // Samples are kept at the top of 32 bits.
                cycle.push(sample << (32 - format.bits));
            }
        }

        Ok(Self {
            format,
            cycle,
            position: 0,
            beeping: None,
        })
    }

    /// A tone that sounds only in the frames in which the lip-sync pattern flashes at this rate.
    pub fn beeps(format: AudioFormat, frames: Rate) -> Result<Self> {
        Ok(Self {
            beeping: Some(frames),
            ..Self::steady(format)?
        })
    }

    /// A track in which every sample is zero.
    pub fn silence(format: AudioFormat) -> Result<Self> {
        Ok(Self {
            cycle: vec![0],
            ..Self::steady(format)?
        })
    }
}

impl Track for Tone {
    fn format(&self) -> AudioFormat {
        self.format
    }

    fn read(&mut self, number: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        let count = length * self.format.channels;

        if self.beeping.is_some_and(|rate| !flashes(number, rate)) {
            samples.resize(count, 0);
            // Each beep starts at a zero crossing.
            self.position = 0;
        } else {
            samples.extend(self.cycle.iter().cycle().skip(self.position).take(count));
            self.position = (self.position + count) % self.cycle.len();
        }
        Ok(())
    }
}
