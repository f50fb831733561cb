//! The options that name sinks, and those of the frame synchroniser.

use super::parsers::{bounded, word};
use grainline_proto::media::Layout;
use grainline_session::spec::{
    Bounded, CodecName, DelaySpec, SINKS, SdiLevelName, SdiLinkName, Seconds, SinkSpec,
};
use std::path::PathBuf;

const RECORDINGS: &str = "Recordings and the bus";
const CARD: &str = "Playout to a card";

#[derive(clap::Args)]
#[command(next_help_heading = None)]
pub struct SinkOptions {
    #[arg(long, value_name = "SINK", required = true, num_args = 1.., help = SINKS)]
    #[arg(display_order = 1)]
    to: Vec<PathBuf>,
    /// The layout of the sinks, where it differs from --layout
    #[arg(long, value_name = "LAYOUT", display_order = 10)]
    to_layout: Option<Layout>,
    /// Cut a recording into files of this length: NAME-0001.mxf and so on
    #[arg(long, value_name = "SECONDS", help_heading = RECORDINGS)]
    segment: Option<Seconds>,
    /// Compress a recording through FFmpeg [default: none in .mxf, and prores in .mov]
    #[arg(long, ignore_case = true, help_heading = RECORDINGS)]
    #[arg(value_parser = word::<CodecName>(CodecName::WORDS))]
    codec: Option<CodecName>,
    /// Let this group's users read the bus channels that are written
    #[arg(long, value_name = "GROUP", help_heading = RECORDINGS)]
    bus_group: Option<String>,
    /// The SDI cables that carry the picture [default: single, and quad for 8K]
    #[arg(long, value_name = "LINK", ignore_case = true, help_heading = CARD)]
    #[arg(value_parser = word::<SdiLinkName>(SdiLinkName::WORDS))]
    sdi_link: Option<SdiLinkName>,
    /// The level of 3G-SDI [default: as the card is set]
    #[arg(long, value_name = "LEVEL", ignore_case = true, help_heading = CARD)]
    #[arg(value_parser = word::<SdiLevelName>(SdiLevelName::WORDS))]
    sdi_level: Option<SdiLevelName>,
    /// The frames that wait behind the one that is showing [default: 3, or more if the card asks]
    #[arg(long, value_name = "FRAMES", value_parser = bounded::<1, 16>(), help_heading = CARD)]
    preroll: Option<Bounded<1, 16>>,
}

impl SinkOptions {
    pub fn spec(self) -> SinkSpec {
        SinkSpec {
            to: self.to,
            to_layout: self.to_layout,
            segment: self.segment,
            codec: self.codec,
            bus_group: self.bus_group,
            sdi_link: self.sdi_link,
            sdi_level: self.sdi_level,
            preroll: self.preroll,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Frame synchroniser, at a card")]
pub struct DelayOptions {
    /// Delay everything, which also rides out as much jitter
    #[arg(long, value_name = "FRAMES", default_value = "0", value_parser = bounded::<0, 60>())]
    delay: Bounded<0, 60>,
    /// Delay the picture and its data further
    #[arg(long, value_name = "FRAMES", default_value = "0", value_parser = bounded::<0, 60>())]
    video_delay: Bounded<0, 60>,
    /// Delay the sound further
    #[arg(long, value_name = "MS", default_value = "0", value_parser = bounded::<0, 5000>())]
    audio_delay: Bounded<0, 5000>,
}

impl DelayOptions {
    pub fn spec(self) -> DelaySpec {
        DelaySpec {
            delay: self.delay,
            video_delay: self.video_delay,
            audio_delay: self.audio_delay,
        }
    }
}
