//! The settings that name a source, and say when to stop.

use super::essence::EssenceSpec;
use super::names::{bus_channel, card_index, pattern};
use super::processing::ProcessingSpec;
use super::value::{Seconds, text};
use super::video::VideoSpec;
use grainline_proto::media::TimeSpan;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

/// A source, with what is added to it and done to it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SourceSpec {
    /// Where the frames come from.
    pub input: InputSpec,
    /// When to stop.
    pub limits: LimitSpec,
    /// The video's format.
    pub video: VideoSpec,
    /// The audio and the ancillary data.
    pub essences: EssenceSpec,
    /// What is done to the pictures.
    pub processing: ProcessingSpec,
}

/// Where frames come from.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InputSpec {
    /// One of [`SOURCES`](super::SOURCES).
    pub from: PathBuf,
    /// Starts a file again at its end.
    #[serde(rename = "loop")]
    pub looped: bool,
    /// Adds timecode that starts here: `10:00:00:00`, or `10:00:00;00` for drop-frame.
    pub timecode: Option<String>,
}

/// When a session stops without being told to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitSpec {
    /// After this many frames.
    pub frames: Option<u64>,
    /// After this long without a frame from the bus, or a packet from the network.
    #[serde(with = "text")]
    pub idle: Option<Seconds>,
}

impl LimitSpec {
    /// The `idle` setting, as a length of time.
    pub fn idle_timeout(&self) -> Option<TimeSpan> {
        self.idle.map(|Seconds(timeout)| timeout)
    }

    /// The frames that are still wanted once there have been `done`.
    pub fn frames_after(&self, done: u64) -> Option<u64> {
        self.frames.map(|limit| limit.saturating_sub(done))
    }
}

impl SourceSpec {
    /// Whether its frames come on a clock of their own.
    pub fn is_live(&self) -> bool {
        card_index(&self.input.from).is_some() || self.is_bus()
    }

    /// Whether the frames come from a channel of the bus.
    pub(crate) fn is_bus(&self) -> bool {
        bus_channel(&self.input.from).is_some()
    }

    /// The files that may be read, which no output may replace.
    pub fn files(&self) -> Vec<&Path> {
        std::iter::once(&self.input.from)
            .chain(&self.processing.with)
            .filter(|name| pattern(name).is_none())
            .chain(&self.essences.audio)
            .chain(&self.essences.anc)
            .chain(&self.processing.filter_file)
            .map(PathBuf::as_path)
            .collect()
    }
}
