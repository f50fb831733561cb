//! Raw pictures in `NAME.raw`, described by `NAME.raw.json`. A recording's sound is in `NAME.wav`.

use crate::{SignalSpec, read_text, replace_file};
use grainline_proto::media::{Signal, Timecode};
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;

/// What a recording's description says.
pub struct RecordedSignal {
    /// The formats of the recording's video and audio.
    pub signal: Signal,
    /// The first frame's timecode.
    pub timecode: Option<Timecode>,
}

/// MXF recordings hold one too.
#[derive(Serialize, Deserialize)]
pub struct RawDescription {
    version: u32,
    #[serde(flatten)]
    signal: SignalSpec,
    /// The first frame's.
    timecode: Option<String>,
}

impl RawDescription {
    pub fn of(signal: &Signal, timecode: Option<Timecode>) -> Self {
        Self {
            version: VERSION,
            signal: SignalSpec::of(signal),
            timecode: timecode.map(|timecode| timecode.to_string()),
        }
    }

    pub fn path_beside(raw: &Path) -> PathBuf {
        let mut name = raw.as_os_str().to_owned();
        name.push(".json");
        name.into()
    }

    pub(super) fn text(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    pub fn write_beside(&self, raw: &Path) -> Result<()> {
        replace_file(&Self::path_beside(raw), self.text())
    }

    pub(super) fn parse(text: &str) -> Result<RecordedSignal> {
        let value: serde_json::Value =
            serde_json::from_str(text).or_input("it is not a description of a recording")?;
        if value["version"]
            .as_u64()
            .is_some_and(|version| version > VERSION.into())
        {
            refuse!(
                "it is of version {}, and this Grainline reads up to {VERSION}; use a later one",
                value["version"]
            );
        }
        let read: Self =
            serde_json::from_value(value).or_input("it is not a description of a recording")?;
        let signal = read.signal.signal()?;
        Ok(RecordedSignal {
            signal,
            timecode: read.timecode.and_then(|text| {
                Timecode::parse(&text, signal.rate)
                    .inspect_err(|error| log::warn!("its timecode is left out: {error}"))
                    .ok()
            }),
        })
    }

    /// `None` if there is none.
    pub fn read_beside(raw: &Path) -> Result<Option<RecordedSignal>> {
        let path = Self::path_beside(raw);
        path.is_file()
            .then(|| {
                Self::parse(&read_text(&path, 1 << 16)?)
                    .map_err(|error| error.within(path.display()))
            })
            .transpose()
    }
}
