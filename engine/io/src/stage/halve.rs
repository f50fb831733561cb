//! The downscale to half the width and half the height.

use super::canvas::{Canvas, video_of};
use crate::{Count, Next, Source};
use grainline_proto::Result;
use grainline_proto::media::{Signal, TimeSpan, VideoSignal};
use grainline_proto::pixel::Halver;

/// A source's pictures at half their size. It follows a change of signal.
pub struct Halved {
    source: Box<dyn Source>,
    scaler: Scaler,
}

struct Scaler {
    halver: Halver,
    canvas: Canvas,
}

impl Scaler {
    fn for_signal(signal: &Signal) -> Result<Self> {
        let VideoSignal { format, layout } = video_of(signal)?;
        let halver = Halver::new(&format, layout)?;
        let canvas = Canvas::new(VideoSignal {
            format: halver.output,
            layout,
        });
        Ok(Self { halver, canvas })
    }
}

impl Halved {
    /// Refuses a source whose format cannot be halved.
    pub fn new(source: Box<dyn Source>) -> Result<Self> {
        Ok(Self {
            scaler: Scaler::for_signal(&source.signal())?,
            source,
        })
    }

    /// What it would make of `signal`, or why it cannot take it.
    pub fn signal_of(signal: Signal) -> Result<Signal> {
        Ok(Scaler::for_signal(&signal)?.canvas.signal(signal))
    }
}

impl Source for Halved {
    fn signal(&self) -> Signal {
        self.scaler.canvas.signal(self.source.signal())
    }

    fn backlog(&self) -> Option<usize> {
        self.source.backlog()
    }

    fn allow_blocking(&mut self, timeout: TimeSpan) {
        self.source.allow_blocking(timeout);
    }

    fn next(&mut self) -> Result<Next> {
        let mut next = self.source.next()?;
        match &mut next {
            Next::Frame(frame) => {
                if let Some(picture) = &mut frame.picture {
                    let Scaler { halver, canvas } = &mut self.scaler;
                    let mut half = canvas.take()?;
                    halver.halve(&picture.buffer, &mut half);
                    *picture = canvas.picture(half);
                }
            }
            Next::Changed => self.scaler = Scaler::for_signal(&self.source.signal())?,
            Next::Wait | Next::End => {}
        }
        Ok(next)
    }

    fn tally(&self) -> Vec<Count> {
        self.source.tally()
    }
}
