//! Test pictures. Each is drawn once, and only its frame count is drawn again, so any rate costs almost nothing.

mod counter;
mod pattern;

pub use pattern::Pattern;

use super::{Next, Source};
use crate::Result;
use crate::media::{Buffer, Frame, Layout, Picture, Pool, Signal, VideoFormat};
use crate::pixel::Kernel;
use counter::Counter;

/// Pictures in rotation. The zone plate moves through as many phases, so a stale part of a frame never looks right.
const PHASES: usize = 6;

pub struct Generator {
    format: VideoFormat,
    layout: Layout,
    kernel: Kernel,
    counter: Counter,
    /// One picture of each phase.
    phases: Vec<Pool<Buffer>>,
    number: u64,
}

impl Generator {
    pub fn new(pattern: Pattern, format: VideoFormat, layout: Layout) -> Result<Self> {
        let kernel = Kernel::new(&format, layout)?;
        let (mut pool, _) = Pool::of_frames(kernel.frame_bytes(), PHASES)?;
        let phases = std::iter::from_fn(|| pool.take()).enumerate().map(|(phase, mut buffer)| {
            pattern.draw(&format, &kernel, phase as f64 / PHASES as f64, &mut buffer);
            Pool::new([triomphe::UniqueArc::into_inner(buffer)])
        });
        let phases = phases.collect();
        Ok(Self { format, layout, kernel, counter: Counter::new(&format), phases, number: 0 })
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Any frame's picture, or `None` while an earlier frame still uses its buffer.
    pub fn draw(&mut self, number: u64) -> Option<Picture> {
        let pool = &mut self.phases[(number % PHASES as u64) as usize];
        let mut buffer = pool.take()?;
        self.counter.draw(number, &self.kernel, &mut buffer);
        Kernel::settle();
        Some(Picture { format: self.format, layout: self.layout, buffer: pool.share(buffer) })
    }
}

impl Source for Generator {
    fn signal(&self) -> Signal {
        Signal::of_video(self.format, self.layout)
    }

    fn next(&mut self) -> Result<Next> {
        let Some(picture) = self.draw(self.number) else { return Ok(Next::Wait) };
        self.number += 1;
        Ok(Next::Frame(Frame { number: self.number - 1, picture: Some(picture), ..Frame::default() }))
    }
}
