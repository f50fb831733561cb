//! The JSON that says what a recording holds.
//!
//! Raw pictures in `NAME.raw` are described by `NAME.raw.json`, and their audio is in `NAME.wav`.
//! An MXF recording holds the same text in its header.

use crate::field_order::FieldOrder;
use crate::protect::description_path;
use crate::spec::SignalSpec;
use crate::text::{read_text, replace_file};
use grainline_proto::media::{Signal, Timecode};
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

/// The latest version. It adds MXF's track of ancillary data, which moves every frame, and the
/// shape of pixels and the order of channels.
const VERSION: u32 = 2;
/// The version of whatever needs nothing newer, so that Grainline 0.1.0 can still read that.
const FIRST_VERSION: u32 = 1;
const MAX_BYTES: u64 = 1 << 16;
const NOT_A_DESCRIPTION: &str = "it is not a description of a recording";

/// What a recording's description says, once it has been checked.
pub struct RecordedSignal {
    /// The formats of the recording's video and audio.
    pub signal: Signal,
    /// The first frame's timecode.
    pub timecode: Option<Timecode>,
    pub(crate) field_order: Option<FieldOrder>,
}

/// A recording's description, as it is stored.
#[derive(Serialize, Deserialize)]
pub struct RawDescription {
    version: u32,
    #[serde(flatten)]
    signal: SignalSpec,
    /// The first frame's timecode.
    timecode: Option<String>,
    /// It is stated only of 486-row pictures, and Grainline 0.1.0 did not state it.
    #[serde(skip_serializing_if = "Option::is_none")]
    field_order: Option<FieldOrder>,
    /// Whether it is a recording, which is never replaced, and not a plain output, which is.
    /// Grainline 0.1.0 did not state it.
    recording: Option<bool>,
}

/// The one key that a description of any version has.
#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl RawDescription {
    /// Describes a recording of `signal` whose first frame has `timecode`.
    pub fn of(signal: &Signal, timecode: Option<Timecode>) -> Self {
        let is_bottom_first = signal
            .format()
            .is_some_and(|format| format.is_bottom_field_first());
        let needs_latest = signal.ancillary
            || signal
                .format()
                .is_some_and(|format| format.pixel_aspect.is_some())
            || signal.audio.is_some_and(|audio| audio.order.is_some());

        Self {
            version: if needs_latest { VERSION } else { FIRST_VERSION },
            signal: SignalSpec::of(signal),
            timecode: timecode.map(|timecode| timecode.to_string()),
            field_order: is_bottom_first.then_some(FieldOrder::BottomFirst),
            recording: Some(true),
        }
    }

    /// Describes a plain output of raw pictures, which a later command may replace.
    pub fn of_plain_output(signal: &Signal) -> Self {
        Self {
            recording: Some(false),
            ..Self::of(signal, None)
        }
    }

    /// Where the description of the pictures in `raw` is kept.
    pub fn path_beside(raw: &Path) -> PathBuf {
        description_path(raw)
    }

    /// Saves this as the description of the pictures in `raw`.
    pub fn write_beside(&self, raw: &Path) -> Result<()> {
        replace_file(&Self::path_beside(raw), self.text())
    }

    /// Reads the description of the pictures in `raw`, if they have one.
    pub fn read_beside(raw: &Path) -> Result<Option<RecordedSignal>> {
        let path = Self::path_beside(raw);
        if !path.is_file() {
            return Ok(None);
        }

        let text = read_text(&path, MAX_BYTES)?;
        let recorded = Self::parse(&text).map_err(|error| error.within(path.display()))?;
        Ok(Some(recorded))
    }

    pub(super) fn text(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    pub(super) fn parse(text: &str) -> Result<RecordedSignal> {
        let json: serde_json::Value = serde_json::from_str(text).or_input(NOT_A_DESCRIPTION)?;

        // The version is read alone first, since a later one may have another shape.
        if let Ok(Versioned { version }) = Versioned::deserialize(&json)
            && version > VERSION.into()
        {
            refuse!(
                "it is of version {version}, and this Grainline reads up to {VERSION}; \
                 use a later one"
            );
        }

        let description = Self::deserialize(json).or_input(NOT_A_DESCRIPTION)?;
        let signal = description.signal.signal()?;

        // The pictures are still worth having without their timecode.
        let mut timecode = None;
        if let Some(text) = &description.timecode {
            match Timecode::parse(text, signal.rate) {
                Ok(first) => timecode = Some(first),
                Err(error) => log::warn!("its timecode is left out: {error}"),
            }
        }
        Ok(RecordedSignal {
            signal,
            timecode,
            field_order: description.field_order,
        })
    }
}
