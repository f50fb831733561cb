//! Test pictures as a source of frames.

use super::colour::reference_white;
use super::counter::Counter;
use super::lip_sync::flashes;
use super::pattern::{Pattern, draw_flat};
use grainline_net::memory;
use grainline_net::runtime::{Next, Source};
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Frame, Layout, Picture, Pool, Signal, VideoFormat};
use grainline_proto::pixel::Kernel;

/// The pictures in rotation.
///
/// The zone plate moves through as many phases, so a stale part of a frame never looks right.
const PHASES: usize = 6;

/// One of the pictures in rotation.
struct Phase {
    /// A pool of one buffer, which tells when every user of the last frame has let it go.
    pool: Pool<Buffer>,
    /// Whether the buffer now shows the lip-sync flash.
    is_lit: bool,
}

/// A source of test pictures, each with its frame number on it.
///
/// Each picture is drawn once, and only the number is drawn again, so any rate costs almost
/// nothing.
pub struct Generator {
    pattern: Pattern,
    format: VideoFormat,
    layout: Layout,
    kernel: Kernel,
    counter: Counter,
    phases: Vec<Phase>,
    /// The next frame's number.
    number: u64,
}

impl Generator {
    /// The number of pictures that it keeps in memory.
    pub const PICTURES: usize = PHASES;

    /// Draws `pattern` in this format and layout, ready to be given out.
    pub fn new(pattern: Pattern, format: VideoFormat, layout: Layout) -> Result<Self> {
        let kernel = Kernel::new(&format, layout)?;
        let mut buffers = memory::frame_pool(kernel.frame_bytes(), PHASES)?;

        let mut phases = Vec::new();
        while let Some(mut buffer) = buffers.take() {
            let phase = phases.len() as f64 / PHASES as f64;
            pattern.draw(&format, &kernel, phase, &mut buffer);
            phases.push(Phase {
                pool: Pool::new([triomphe::UniqueArc::into_inner(buffer)]),
                is_lit: false,
            });
        }

        Ok(Self {
            pattern,
            format,
            layout,
            kernel,
            counter: Counter::new(&format),
            phases,
            number: 0,
        })
    }

    /// The layout of its pictures.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The picture of any frame, or `None` while an earlier frame still uses its buffer.
    pub fn draw(&mut self, number: u64) -> Option<Picture> {
        let phase = &mut self.phases[(number % PHASES as u64) as usize];
        let mut buffer = phase.pool.take()?;

        let is_lit = self.pattern == Pattern::LipSync && flashes(number, self.format.rate);
        if is_lit != phase.is_lit {
            let level = if is_lit {
                reference_white(&self.format)
            } else {
                0.0
            };
            draw_flat(&self.format, &self.kernel, level, &mut buffer);
            phase.is_lit = is_lit;
        }

        self.counter.draw(number, &self.kernel, &mut buffer);
        Kernel::settle();

        Some(Picture {
            format: self.format,
            layout: self.layout,
            buffer: phase.pool.share(buffer),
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

        let frame = Frame {
            number: self.number,
            picture: Some(picture),
            ..Frame::default()
        };
        self.number += 1;
        Ok(Next::Frame(frame))
    }
}
