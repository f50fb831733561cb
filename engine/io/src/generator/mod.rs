//! Test pictures. Each is drawn once, and only its frame count is drawn again, so any rate costs almost nothing.

mod counter;
mod pattern;
mod tone;

pub use pattern::Pattern;
pub use tone::Tone;

use super::{Next, Source};
use counter::Counter;
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Frame, Layout, Picture, Pool, Rate, Signal, VideoFormat};
use grainline_proto::pixel::Kernel;

/// Pictures in rotation. The zone plate moves through as many phases, so a stale part of a frame never looks right.
const PHASES: usize = 6;

/// Whether the lip-sync signal flashes and beeps in this frame: the first of each second, as timecode counts them.
fn flashes(number: u64, rate: Rate) -> bool {
    number.is_multiple_of(rate.nominal().into())
}

pub struct Generator {
    pattern: Pattern,
    format: VideoFormat,
    layout: Layout,
    kernel: Kernel,
    counter: Counter,
    /// One picture of each phase.
    phases: Vec<Pool<Buffer>>,
    /// Which of them show the lip-sync flash.
    lit: [bool; PHASES],
    number: u64,
}

impl Generator {
    pub fn new(pattern: Pattern, format: VideoFormat, layout: Layout) -> Result<Self> {
        let kernel = Kernel::new(&format, layout)?;
        let mut pool = memory::frame_pool(kernel.frame_bytes(), PHASES)?;
        let phases = std::iter::from_fn(|| pool.take())
            .enumerate()
            .map(|(phase, mut buffer)| {
                pattern.draw(&format, &kernel, phase as f64 / PHASES as f64, &mut buffer);
                Pool::new([triomphe::UniqueArc::into_inner(buffer)])
            });
        let phases = phases.collect();
        Ok(Self {
            pattern,
            format,
            layout,
            kernel,
            counter: Counter::new(&format),
            phases,
            lit: [false; PHASES],
            number: 0,
        })
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Any frame's picture, or `None` while an earlier frame still uses its buffer.
    pub fn draw(&mut self, number: u64) -> Option<Picture> {
        let phase = (number % PHASES as u64) as usize;
        let (pool, lit) = (
            &mut self.phases[phase],
            self.pattern == Pattern::LipSync && flashes(number, self.format.rate),
        );
        let mut buffer = pool.take()?;
        if std::mem::replace(&mut self.lit[phase], lit) != lit {
            pattern::draw_flat(&self.format, &self.kernel, lit, &mut buffer);
        }
        self.counter.draw(number, &self.kernel, &mut buffer);
        Kernel::settle();
        Some(Picture {
            format: self.format,
            layout: self.layout,
            buffer: pool.share(buffer),
        })
    }
}

impl Source for Generator {
    fn signal(&self) -> Signal {
        Signal::of_video(self.format, self.layout)
    }

    fn next(&mut self) -> Result<Next> {
        let Some(picture) = self.draw(self.number) else {
            return Ok(Next::Wait);
        };
        self.number += 1;
        Ok(Next::Frame(Frame {
            number: self.number - 1,
            picture: Some(picture),
            ..Frame::default()
        }))
    }
}
