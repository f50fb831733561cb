//! Test sound.

use super::flashes;
use crate::Track;
use grainline_proto::Result;
use grainline_proto::media::{AudioFormat, Rate};
use std::f64::consts::TAU;

/// The alignment level of EBU R 68.
const LEVEL_DB: f64 = -18.0;

/// 1 kHz on the first channel and 200 Hz more on each next one, so that the order can be heard.
pub struct Tone {
    format: AudioFormat,
    /// A hundredth of a second, which is whole cycles of every channel.
    cycle: Vec<i32>,
    at: usize,
    /// It sounds only while the lip-sync picture of this rate flashes.
    beeping: Option<Rate>,
}

impl Tone {
    pub fn steady(format: AudioFormat) -> Result<Self> {
        format.validate()?;
        let peak = 10f64.powf(LEVEL_DB / 20.0) * f64::from(1 << (format.bits - 1));
        let sample = |index: usize| {
            let (time, channel) = (
                (index / format.channels) as f64 / f64::from(format.rate),
                index % format.channels,
            );
            ((peak * (TAU * time * (1000 + 200 * channel) as f64).sin()).round() as i32)
                << (32 - format.bits)
        };
        Ok(Self {
            format,
            cycle: (0..format.rate as usize / 100 * format.channels)
                .map(sample)
                .collect(),
            at: 0,
            beeping: None,
        })
    }

    pub fn beeps(format: AudioFormat, frames: Rate) -> Result<Self> {
        Ok(Self {
            beeping: Some(frames),
            ..Self::steady(format)?
        })
    }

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
            self.at = 0;
        } else {
            samples.extend(self.cycle.iter().cycle().skip(self.at).take(count));
            self.at = (self.at + count) % self.cycle.len();
        }
        Ok(())
    }
}
