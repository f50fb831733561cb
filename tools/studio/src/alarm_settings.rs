//! What a channel file says of alarms: its `[alarms]` table, and each channel's thresholds.

use grainline_proto::media::TimeSpan;
use grainline_session::spec::Seconds;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// The `[alarms]` table.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AlarmSettings {
    /// Whether the clock must be locked to PTP. Unset, only the loss of PTP is an alarm.
    pub ptp: Option<bool>,
    /// The disk is low with less recording time left than this. Zero is never.
    pub disk_minutes: u32,
    /// The disk is low with less room than this, in units of 10⁹ bytes. Zero is never.
    pub disk_gigabytes: u32,
}

impl Default for AlarmSettings {
    fn default() -> Self {
        Self {
            ptp: None,
            disk_minutes: 30,
            disk_gigabytes: 2,
        }
    }
}

/// When a channel's content is an alarm. Each field is a key of the channel.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ContentSettings {
    /// How long the picture may be black.
    pub black_after: AlarmDelay,
    /// How long it may stay the same.
    pub freeze_after: AlarmDelay,
    /// How long all the audio may be silent.
    pub silence_after: AlarmDelay,
    /// Audio whose peaks are below this is silent, in dBFS.
    pub silence_level: i64,
}

impl ContentSettings {
    /// The values that `silence_level` may have.
    pub const SILENCE_LEVELS: RangeInclusive<i64> = -120..=-10;
}

impl Default for ContentSettings {
    fn default() -> Self {
        let seconds = |count| AlarmDelay(Some(TimeSpan::from_secs(count)));
        Self {
            black_after: seconds(5),
            freeze_after: seconds(10),
            silence_after: seconds(10),
            silence_level: -60,
        }
    }
}

/// How long a condition must last to be an alarm, or `None` if it never is.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AlarmDelay(pub Option<TimeSpan>);

impl TryFrom<String> for AlarmDelay {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if ["off", "false"].contains(&text.to_lowercase().as_str()) {
            return Ok(Self(None));
        }
        match text.parse() {
            Ok(Seconds(delay)) => Ok(Self(Some(delay))),
            Err(_) => Err("it must be a number of seconds above zero, such as 10, or \"off\""),
        }
    }
}

impl From<AlarmDelay> for String {
    fn from(delay: AlarmDelay) -> Self {
        match delay.0 {
            Some(delay) => Seconds(delay).to_string(),
            None => "off".to_owned(),
        }
    }
}
