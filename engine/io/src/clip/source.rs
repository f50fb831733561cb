//! A clip as a source of frames.

use super::input::ClipInput;
use grainline_net::memory;
use grainline_net::runtime::{Next, Source};
use grainline_proto::media::{
    Buffer, Frame, Layout, Picture, Pool, Shared, Signal, VideoFormat, VideoSignal,
};
use grainline_proto::{Result, refuse};

/// A streamed clip's buffers. Two frames are with the sender, and the rest are read ahead.
const BUFFERS: usize = 7;

/// Where a clip's pictures are kept.
enum Store {
    /// A looped clip that fits in memory is read once.
    Memory(Vec<Shared<Buffer>>),
    /// Any other is read as it plays.
    Streamed { pool: Pool<Buffer>, looped: bool },
}

/// A source that gives the pictures of a raw or Y4M input, as fast as they are asked for.
pub struct Clip {
    input: ClipInput,
    format: VideoFormat,
    layout: Layout,
    store: Store,
    /// The most frames that will be asked for.
    wanted: u64,
    /// The next frame's number, which goes on rising when the clip loops.
    number: u64,
}

impl Clip {
    /// The pictures that it has unless it holds the whole of a looped input.
    pub const PICTURES: usize = BUFFERS;

    /// Plays `input` as pictures of this format and layout, over and over if it is `looped`.
    ///
    /// `wanted` is the most frames that will be asked for. A looped clip is read into memory at
    /// once, if it is a pipe or takes no more than half of what is free.
    pub fn new(
        mut input: ClipInput,
        format: VideoFormat,
        layout: Layout,
        looped: bool,
        wanted: Option<u64>,
    ) -> Result<Self> {
        format.validate()?;
        layout
            .check(&format)
            .map_err(|error| error.within(&input.name))?;
        input.check_size(&format, layout, wanted)?;
        input.order_fields(VideoSignal { format, layout })?;

        let wanted = wanted.unwrap_or(u64::MAX);
        let frame_bytes = layout.frame_bytes(&format);
        let budget = memory::available_memory() / 2;
        let store = if looped && input.size.is_none_or(|size| size <= budget as u64) {
            Store::Memory(input.read_all(frame_bytes, budget, wanted)?)
        } else {
            let pool = memory::frame_pool(frame_bytes, BUFFERS)?;
            Store::Streamed { pool, looped }
        };

        Ok(Self {
            input,
            format,
            layout,
            store,
            wanted,
            number: 0,
        })
    }

    /// Whether a raw file's whole frames are just the wanted ones, and all have been read.
    ///
    /// What follows them may be part of a frame, and must not be read.
    fn is_past_whole_frames(&self) -> bool {
        let frame_bytes = self.layout.frame_bytes(&self.format) as u64;
        let whole_frames = self.input.raw_size().map(|size| size / frame_bytes);

        whole_frames == Some(self.wanted)
            && self.number > 0
            && self.number.is_multiple_of(self.wanted)
    }

    /// Ends the clip, which is an error if it had no frame at all.
    fn end(&self) -> Result<Next> {
        if self.number == 0 {
            refuse!(
                "{} is empty; it needs at least one frame of {} bytes",
                self.input.name,
                self.layout.frame_bytes(&self.format)
            );
        }
        Ok(Next::End)
    }
}

impl Source for Clip {
    fn signal(&self) -> Signal {
        Signal::of_video(self.format, self.layout)
    }

    fn next(&mut self) -> Result<Next> {
        let at_end = self.is_past_whole_frames();
        let buffer = match &mut self.store {
            Store::Memory(frames) if frames.is_empty() => return self.end(),
            Store::Memory(frames) => frames[self.number as usize % frames.len()].clone(),
            Store::Streamed { pool, looped } => {
                let Some(mut buffer) = pool.take() else {
                    return Ok(Next::Wait);
                };

                let mut filled = !at_end && self.input.read_frame(self.number, &mut buffer)?;
                if !filled && *looped {
                    self.input.rewind()?;
                    filled = self.input.read_frame(self.number, &mut buffer)?;
                }

                // Sharing is what returns a buffer to the pool, so an unfilled one is shared too.
                let buffer = pool.share(buffer);
                if !filled {
                    return self.end();
                }
                buffer
            }
        };

        let frame = Frame {
            number: self.number,
            picture: Some(Picture {
                format: self.format,
                layout: self.layout,
                buffer,
            }),
            ..Frame::default()
        };
        self.number += 1;
        Ok(Next::Frame(frame))
    }
}
