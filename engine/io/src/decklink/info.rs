//! What a card can do and what it is doing, as `grainline devices` shows it.

use super::constants::{duplex, profile};
use grainline_proto::media::VideoFormat;

/// What a card can do and what it is doing.
#[derive(Debug, Clone)]
pub struct CardInfo {
    /// The name that the driver gives the card.
    pub name: String,
    /// The version of Desktop Video, such as `14.2.1`, if the driver tells it.
    pub driver_version: Option<String>,
    /// The generation of the driver's interfaces that is in use, named by the SDK that brought it.
    pub interfaces: &'static str,
    /// How the connectors of its board are divided among sub-devices, if the driver tells it.
    pub profile: Option<&'static str>,
    /// Which of its board's sub-devices it is, counted from 0.
    pub sub_device: Option<usize>,
    /// What its profile lets it do, if the driver tells it.
    pub duplex: Option<Duplex>,
    /// The rasters and rates that it can capture.
    pub input_modes: Vec<VideoFormat>,
    /// The rasters and rates that it can play.
    pub output_modes: Vec<VideoFormat>,
    /// The most audio channels that it carries.
    pub audio_channels: usize,
    /// Whether its input is locked to a signal.
    pub locked: bool,
    /// The raster and rate at its input, if it knows them.
    pub signal: Option<VideoFormat>,
    /// Whether its output is locked to a reference, or `None` if it has no reference input.
    pub genlocked: Option<bool>,
    /// Whether some program is using its input.
    pub capturing: bool,
    /// Whether some program is using its output.
    pub playing: bool,
}

/// Whether a sub-device can capture and play.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duplex {
    /// It does both at once.
    Full,
    /// It does either, one at a time.
    Half,
    /// It only captures, or only plays.
    Simplex,
    /// It does neither, because the profile gives its connectors to another sub-device.
    Inactive,
}

impl Duplex {
    pub(super) fn from_code(code: i64) -> Option<Self> {
        match code as u32 {
            duplex::FULL => Some(Self::Full),
            duplex::HALF => Some(Self::Half),
            duplex::SIMPLEX => Some(Self::Simplex),
            duplex::INACTIVE => Some(Self::Inactive),
            _ => None,
        }
    }

    /// Its name in a listing.
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full duplex",
            Self::Half => "half duplex",
            Self::Simplex => "simplex",
            Self::Inactive => "inactive",
        }
    }
}

/// The name of a profile that we know.
pub(super) fn profile_name(code: i64) -> Option<&'static str> {
    match code as u32 {
        profile::ONE_FULL => Some("one sub-device, full duplex"),
        profile::ONE_HALF => Some("one sub-device, half duplex"),
        profile::TWO_FULL => Some("two sub-devices, full duplex"),
        profile::TWO_HALF => Some("two sub-devices, half duplex"),
        profile::FOUR_HALF => Some("four sub-devices, half duplex"),
        _ => None,
    }
}
