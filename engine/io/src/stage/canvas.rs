//! The buffers that a stage draws its pictures in.

use grainline_net::memory;
use grainline_proto::media::{Buffer, Picture, Pool, Signal, Unique, VideoSignal};
use grainline_proto::{Result, refuse};

/// The video of a signal that is to be processed.
pub fn video_of(signal: &Signal) -> Result<VideoSignal> {
    let Some(video) = signal.video else {
        refuse!("processing takes video, and the signal has only {signal}");
    };
    Ok(video)
}

/// Buffers for one format, made as they are needed and used again once they are free.
pub struct Canvas {
    pub video: VideoSignal,
    pool: Pool<Buffer>,
}

impl Canvas {
    pub fn new(video: VideoSignal) -> Self {
        Self {
            video,
            pool: Pool::new([]),
        }
    }

    /// A buffer to draw in. It may still hold an earlier picture.
    pub fn take(&mut self) -> Result<Unique<Buffer>> {
        match self.pool.take() {
            Some(buffer) => Ok(buffer),
            None => {
                let bytes = self.video.layout.frame_bytes(&self.video.format);
                Ok(Unique::new(memory::allocate_one(bytes)?))
            }
        }
    }

    /// The picture that has been drawn in `buffer`.
    pub fn picture(&mut self, buffer: Unique<Buffer>) -> Picture {
        let VideoSignal { format, layout } = self.video;
        Picture {
            format,
            layout,
            buffer: self.pool.share(buffer),
        }
    }

    /// `signal` with this video in place of its own.
    pub fn signal(&self, signal: Signal) -> Signal {
        Signal {
            video: Some(self.video),
            ..signal
        }
    }
}
