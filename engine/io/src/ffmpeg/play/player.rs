//! A file's passes, one after another, as a source of frames.

use super::cdp::CdpWriter;
use super::changes::Changes;
use super::pass::{Pass, Period, Plan};
use crate::ffmpeg::arguments::planar;
use crate::{Next, Source};
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{
    Ancillary, AudioBlock, Buffer, Frame, Picture, Pool, Shared, Signal, VideoFormat,
};

/// A loop is played from memory if it is within both of these. Decoders could not be started as
/// often as a still or a short clip comes round.
const MAX_KEPT_FRAMES: usize = 120;
const MAX_KEPT_BYTES: usize = 512 << 20;
/// Nor may it take more than this part of the free memory.
const FREE_MEMORY_DIVISOR: usize = 4;

/// The frames of the longest loop that is played from memory.
pub fn most_kept_frames(format: &VideoFormat) -> usize {
    let budget = MAX_KEPT_BYTES.min(memory::available_memory() / FREE_MEMORY_DIVISOR);
    (budget / planar(format).frame_bytes(format)).clamp(2, MAX_KEPT_FRAMES)
}

/// What follows the end of a pass.
enum Repeat {
    /// Nothing: the file plays once.
    Never,
    /// The first pass is being kept, in case it has no more than `room` frames.
    Keeping { periods: Vec<Period>, room: usize },
    /// The kept pass plays over and over.
    FromMemory(Vec<Period>),
    /// The next pass, whose decoders have been started so that it follows with no pause.
    Decoding(Box<Pass>),
}

/// A source of a file's pictures, with its audio and captions.
pub struct Player {
    plan: Plan,
    pass: Pass,
    repeat: Repeat,
    captions: Option<CdpWriter>,
    pool: Pool<Buffer>,
    has_warned: bool,
    /// The next frame's number, which goes on rising when the file loops.
    number: u64,
}

impl Player {
    /// Starts playing. `captions` writes those that the plan reads, and `changes` watches the
    /// first pass.
    pub fn new(
        plan: Plan,
        captions: Option<CdpWriter>,
        changes: Changes,
        looped: bool,
    ) -> Result<Self> {
        let repeat = if looped {
            Repeat::Keeping {
                periods: Vec::new(),
                room: most_kept_frames(&plan.format),
            }
        } else {
            Repeat::Never
        };

        Ok(Self {
            pass: Pass::start(&plan, Some(changes))?,
            plan,
            repeat,
            captions,
            pool: Pool::new([]),
            has_warned: false,
            number: 0,
        })
    }

    fn next_period(&mut self, length: usize) -> Result<Option<Period>> {
        if let Repeat::FromMemory(periods) = &self.repeat {
            return Ok(Some(periods[self.number as usize % periods.len()].clone()));
        }
        if let Some(period) = self.pass.next(length, &mut self.pool)? {
            self.keep(&period)?;
            return Ok(Some(period));
        }

        if let Some(complaints) = &self.pass.complaints
            && !std::mem::replace(&mut self.has_warned, true)
        {
            log::warn!(
                "parts of {} could not be decoded: {complaints}",
                self.plan.input.name()
            );
        }
        match &mut self.repeat {
            Repeat::Never | Repeat::FromMemory(_) => return Ok(None),
            Repeat::Keeping { periods, .. } => {
                self.repeat = Repeat::FromMemory(std::mem::take(periods))
            }
            Repeat::Decoding(next) => {
                self.pass = std::mem::replace(next, Pass::start(&self.plan, None)?)
            }
        }
        // A pass has at least one frame, or it is an error.
        self.next_period(length)
    }

    /// Keeps a frame of the first pass, or finds that the pass is too long for that.
    fn keep(&mut self, period: &Period) -> Result<()> {
        let Repeat::Keeping { periods, room } = &mut self.repeat else {
            return Ok(());
        };
        if periods.len() < *room {
            periods.push(period.clone());
        } else {
            self.repeat = Repeat::Decoding(Box::new(Pass::start(&self.plan, None)?));
            // The new pool has only as many buffers as are in use at once.
            self.pool = Pool::new([]);
        }
        Ok(())
    }
}

impl Source for Player {
    fn signal(&self) -> Signal {
        Signal {
            audio: self.plan.audio.as_ref().map(|audio| audio.format),
            ancillary: self.captions.is_some(),
            ..Signal::of_video(self.plan.format, planar(&self.plan.format))
        }
    }

    fn next(&mut self) -> Result<Next> {
        let format = self.plan.format;
        let audio = self.signal().audio;
        let length = audio.map_or(0, |audio| audio.samples_in(format.rate, self.number as i64));
        let Some(period) = self.next_period(length)? else {
            return Ok(Next::End);
        };

        let mut frame = Frame {
            number: self.number,
            picture: Some(Picture {
                format,
                layout: planar(&format),
                buffer: period.picture,
            }),
            ..Frame::default()
        };
        if let Some(format) = audio {
            let mut samples = period.samples;
            // At 29.97 Hz a kept frame may come round where one more sample is due.
            if length > 1 && samples.len() == (length - 1) * format.channels {
                samples.extend_from_within(samples.len() - format.channels..);
            }
            samples.resize(length * format.channels, 0);
            frame.audio = Some(Shared::new(AudioBlock { format, samples }));
        }
        if let Some(writer) = &mut self.captions {
            for triplet in period.captions {
                writer.push(triplet);
            }
            let packets = vec![writer.packet()];
            frame.ancillary = Some(Shared::new(Ancillary { packets }));
        }

        self.number += 1;
        Ok(Next::Frame(frame))
    }
}
