//! A frame: one period of a signal, with its picture, audio and ancillary data.

use super::ancillary::Ancillary;
use super::audio::{AudioBlock, AudioFormat};
use super::buffer::Buffer;
use super::layout::Layout;
use super::pool::Shared;
use super::rate::Rate;
use super::time::TaiTime;
use super::timecode::Timecode;
use super::video::VideoFormat;
use std::fmt;
use uuid::Uuid;

/// One picture in memory, with both fields if it is interlaced.
#[derive(Debug, Clone)]
pub struct Picture {
    /// Its raster, rate and sampling.
    pub format: VideoFormat,
    /// How its samples lie in the buffer.
    pub layout: Layout,
    /// Its memory, which may be longer than the picture.
    pub buffer: Shared<Buffer>,
}

impl Picture {
    /// The picture's bytes, without any room that the buffer has beyond them.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.layout.frame_bytes(&self.format)]
    }
}

/// What NMOS header extensions say of a frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Identity {
    /// The NMOS flow that the frame belongs to.
    pub flow: Option<Uuid>,
    /// The NMOS source that the flow comes from.
    pub source: Option<Uuid>,
    /// When the frame was captured.
    pub origin: Option<TaiTime>,
    /// Its place on the timeline that it shares with other flows.
    pub sync: Option<TaiTime>,
    /// How long the frame lasts.
    pub duration: Option<GrainDuration>,
}

/// A frame's length in seconds, as the fraction that its sender wrote. It is stored as a pair.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(from = "(u32, u32)", into = "(u32, u32)")]
pub struct GrainDuration {
    /// The number above the line.
    pub numerator: u32,
    /// The number below the line. A sender may have written zero.
    pub denominator: u32,
}

impl From<(u32, u32)> for GrainDuration {
    fn from((numerator, denominator): (u32, u32)) -> Self {
        Self {
            numerator,
            denominator,
        }
    }
}

impl From<GrainDuration> for (u32, u32) {
    fn from(duration: GrainDuration) -> Self {
        (duration.numerator, duration.denominator)
    }
}

impl fmt::Display for GrainDuration {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.numerator, self.denominator)
    }
}

/// One period of a signal. Cloning it copies no picture, audio or ancillary data.
#[derive(Debug, Clone, Default)]
pub struct Frame {
    /// The frame's place in its source's count. A gap means that frames were dropped on the way.
    pub number: u64,
    /// When a live source began the frame, on the host's TAI clock.
    pub time: Option<TaiTime>,
    /// The period in which it is to go out, once a synchroniser has chosen that.
    pub slot: Option<i64>,
    /// The picture, if the signal has video.
    pub picture: Option<Picture>,
    /// The audio of this period, if any came.
    pub audio: Option<Shared<AudioBlock>>,
    /// The ancillary data of this period, if any came.
    pub ancillary: Option<Shared<Ancillary>>,
    /// The frame's timecode, if its source gives one.
    pub timecode: Option<Timecode>,
    /// What NMOS header extensions said of it.
    pub identity: Identity,
    /// Whether part of the picture never arrived, and was taken from the frame before.
    pub damaged: bool,
}

impl Frame {
    /// The frame's audio, or silence as long as its picture.
    ///
    /// A picture that came without audio, as from a capture card with no signal, still takes its
    /// time.
    pub fn audio_or_silence(&self, format: AudioFormat) -> Shared<AudioBlock> {
        if let Some(audio) = &self.audio {
            return audio.clone();
        }

        let length = match &self.picture {
            Some(picture) => format.samples_in(picture.format.rate, self.number as i64),
            None => 0,
        };
        Shared::new(AudioBlock {
            format,
            samples: vec![0; length * format.channels],
        })
    }
}

/// The pictures of a signal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VideoSignal {
    /// Their raster, rate and sampling.
    pub format: VideoFormat,
    /// How their samples lie in memory.
    pub layout: Layout,
}

/// What every frame from a source holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signal {
    /// Frames a second. Audio without a picture is cut into frames too.
    pub rate: Rate,
    /// The format and layout of the pictures, if there are any.
    pub video: Option<VideoSignal>,
    /// The format of the audio, if there is any.
    pub audio: Option<AudioFormat>,
    /// Whether frames may carry ancillary data.
    pub ancillary: bool,
}

impl Signal {
    /// The frame rate of a signal that has no picture to give it one.
    pub const BLOCK_RATE: Rate = Rate::whole(50);

    /// The format of its pictures, if it has any.
    pub fn format(&self) -> Option<VideoFormat> {
        self.video.map(|video| video.format)
    }

    /// The layout of its pictures, or [`Layout::Pgroup`] if it has none.
    pub fn layout(&self) -> Layout {
        self.video.map_or(Layout::Pgroup, |video| video.layout)
    }

    /// A signal of pictures alone.
    pub fn of_video(format: VideoFormat, layout: Layout) -> Self {
        Self {
            rate: format.rate,
            video: Some(VideoSignal { format, layout }),
            audio: None,
            ancillary: false,
        }
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut parts = Vec::new();
        if let Some(video) = self.video {
            parts.push(video.format.to_string());
        }
        if let Some(audio) = self.audio {
            parts.push(audio.to_string());
        }
        if self.ancillary {
            parts.push("ancillary data".to_owned());
        }
        f.write_str(&parts.join(", "))
    }
}
