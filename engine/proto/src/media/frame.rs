//! A frame: one period of a signal, with its picture, sound and data. Cloning one copies none of them.

use super::{
    Ancillary, AudioBlock, AudioFormat, Buffer, Layout, Rate, Shared, TaiTime, Timecode,
    VideoFormat,
};
use std::fmt;
use uuid::Uuid;

#[derive(Debug, Clone)]
pub struct Picture {
    pub format: VideoFormat,
    pub layout: Layout,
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
    pub flow: Option<Uuid>,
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

#[derive(Debug, Clone, Default)]
pub struct Frame {
    /// The frame's place in its source's count. A gap means that frames were dropped on the way.
    pub number: u64,
    /// When a live source began the frame, on the host's TAI clock.
    pub time: Option<TaiTime>,
    /// The period in which it is to go out, once a synchroniser has chosen that.
    pub slot: Option<i64>,
    pub picture: Option<Picture>,
    pub audio: Option<Shared<AudioBlock>>,
    pub ancillary: Option<Shared<Ancillary>>,
    pub timecode: Option<Timecode>,
    pub identity: Identity,
    /// Part of the picture never arrived, and was taken from the frame before.
    pub damaged: bool,
}

impl Frame {
    /// A picture that came without sound, as from a card with no signal, still takes its time.
    pub fn audio_or_silence(&self, format: AudioFormat) -> Shared<AudioBlock> {
        self.audio.clone().unwrap_or_else(|| {
            let length = self.picture.as_ref().map_or(0, |picture| {
                format.samples_in(picture.format.rate, self.number as i64)
            });
            Shared::new(AudioBlock {
                format,
                samples: vec![0; length * format.channels],
            })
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
    /// Frames a second. AudioBlock without a picture is cut into frames too.
    pub rate: Rate,
    pub video: Option<VideoSignal>,
    pub audio: Option<AudioFormat>,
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
        let parts = [
            self.video.map(|video| video.format.to_string()),
            self.audio.map(|audio| audio.to_string()),
            self.ancillary.then(|| "ancillary data".to_owned()),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}
