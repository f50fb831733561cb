//! The settings that name sinks, and delay what goes to a card or comes from one.

use super::value::{Bounded, Seconds, text, words};
use grainline_io::decklink::{SdiLevel, SdiLink};
use grainline_io::ffmpeg::Codec;
use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::stream::Delays;
use grainline_proto::{Result, refuse};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

words! {
    /// How a recording is compressed.
    CodecName {
        /// Avid DNxHR.
        Dnxhr = "dnxhr",
        /// Apple ProRes.
        Prores = "prores",
    }
}

impl From<CodecName> for Codec {
    fn from(name: CodecName) -> Self {
        match name {
            CodecName::Dnxhr => Self::Dnxhr,
            CodecName::Prores => Self::Prores,
        }
    }
}

words! {
    /// How many SDI cables carry a card's picture.
    SdiLinkName {
        /// One.
        Single = "single",
        /// Two.
        Dual = "dual",
        /// Four.
        Quad = "quad",
    }
}

impl From<SdiLinkName> for SdiLink {
    fn from(name: SdiLinkName) -> Self {
        match name {
            SdiLinkName::Single => Self::Single,
            SdiLinkName::Dual => Self::Dual,
            SdiLinkName::Quad => Self::Quad,
        }
    }
}

words! {
    /// The level of 3G-SDI that a card plays.
    SdiLevelName {
        /// Level A.
        A = "a",
        /// Level B.
        B = "b",
    }
}

impl From<SdiLevelName> for SdiLevel {
    fn from(name: SdiLevelName) -> Self {
        match name {
            SdiLevelName::A => Self::A,
            SdiLevelName::B => Self::B,
        }
    }
}

/// Where frames go.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SinkSpec {
    /// Each is one of [`SINKS`](super::SINKS).
    pub to: Vec<PathBuf>,
    /// The layout of raw pictures in the sinks, where it differs from the `layout` setting.
    #[serde(with = "text")]
    pub to_layout: Option<Layout>,
    /// Cuts a recording into files of this length.
    #[serde(with = "text")]
    pub segment: Option<Seconds>,
    /// Compresses a recording through FFmpeg.
    pub codec: Option<CodecName>,
    /// Lets this group's users read the bus channels that are written.
    pub bus_group: Option<String>,
    /// The cables that a card plays on. The default is one, or four for 8K.
    pub sdi_link: Option<SdiLinkName>,
    /// The level of 3G-SDI that a card plays. The default is the card's own setting.
    pub sdi_level: Option<SdiLevelName>,
    /// The frames that wait in a card behind the one that it is showing. The default is three, or
    /// the card's least preroll if that is more.
    pub preroll: Option<Bounded<1, 16>>,
}

impl SinkSpec {
    /// Whether any setting is given that only playout to a card uses.
    pub fn sets_up_card(&self) -> bool {
        self.sdi_link.is_some() || self.sdi_level.is_some() || self.preroll.is_some()
    }

    /// How many of the sinks write to standard output.
    pub fn standard_outputs(&self) -> usize {
        self.to
            .iter()
            .filter(|name| *name == "-" || *name == "crc:-")
            .count()
    }
}

/// The delays of a frame synchroniser, which stands between a live source and the network, and
/// before playout to a card.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DelaySpec {
    /// Delays everything by this many frames, which also rides out as much jitter.
    pub delay: Bounded<0, 60>,
    /// Delays the picture and its ancillary data by this many frames more.
    pub video_delay: Bounded<0, 60>,
    /// Delays the audio by this many milliseconds more.
    pub audio_delay: Bounded<0, 5000>,
}

impl DelaySpec {
    /// The delays. They are refused where there is no synchroniser for them to act in.
    pub fn delays(&self, has_synchroniser: bool) -> Result<Delays> {
        if !has_synchroniser && *self != Self::default() {
            refuse!(
                "the delays act between a card and the network, or on playout to a card, and \
                 there is none here"
            );
        }
        Ok(Delays {
            frames: self.delay.get().into(),
            video_frames: self.video_delay.get().into(),
            audio: TimeSpan::from_millis(self.audio_delay.get().into()),
        })
    }
}
