//! The settings on audio and ancillary data.

use super::value::{Bounded, Numbers, text};
use grainline_io::Selection;
use grainline_proto::media::{AudioFormat, Signal};
use grainline_proto::{Result, refuse};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

/// What goes with the video: audio and ancillary data.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EssenceSpec {
    /// `tone`, `silence` or a WAV file in place of the source's own audio, or `none`.
    pub audio: Option<PathBuf>,
    /// The audio channels to generate, capture or listen for.
    pub channels: Option<Bounded<1, 64>>,
    /// The samples a second of a generator, or of a stream with no SDP.
    pub audio_rate: Option<u32>,
    /// The bits in a sample of a generator, a capture card, or a stream with no SDP. For such a
    /// stream, 32 means AES3.
    pub audio_bits: Option<u8>,
    /// The channels to keep, counted from 1, in the order that they are to have.
    #[serde(with = "text")]
    pub select: Option<Numbers>,
    /// A `.jsonl` file in place of the source's own ancillary data, or `none`.
    pub anc: Option<PathBuf>,
}

impl EssenceSpec {
    const USUAL_AUDIO: AudioFormat = AudioFormat {
        rate: 48_000,
        channels: 2,
        bits: 24,
        order: None,
    };

    /// The `channels` setting, as a count.
    pub fn channel_count(&self) -> Option<usize> {
        self.channels.map(|channels| channels.get().into())
    }

    /// `base` with whatever the settings say of it.
    fn applied_to(&self, base: AudioFormat) -> AudioFormat {
        AudioFormat {
            rate: self.audio_rate.unwrap_or(base.rate),
            channels: self.channel_count().unwrap_or(base.channels),
            bits: self.audio_bits.unwrap_or(base.bits),
            ..base
        }
    }

    /// The format of audio that does not state its own.
    pub fn audio_format(&self) -> Result<AudioFormat> {
        let format = self.applied_to(Self::USUAL_AUDIO);
        format.validate()?;
        Ok(format)
    }

    /// Whether any setting describes the audio's format.
    pub fn describes_audio(&self) -> bool {
        self.channels.is_some() || self.audio_rate.is_some() || self.audio_bits.is_some()
    }

    /// Refuses settings that contradict what a file or a stream, named `by`, states.
    pub fn check_against(&self, stated: AudioFormat, by: &str) -> Result<()> {
        let asked = self.applied_to(stated);
        if asked != stated {
            refuse!(
                "{by} has {stated}, and the options say {asked}; leave them out, and pick \
                 channels with `select`"
            );
        }
        Ok(())
    }

    /// Whether the audio is to be left out.
    pub fn omits_audio(&self) -> bool {
        self.audio.as_deref() == Some(Path::new("none"))
    }

    /// Whether the ancillary data is to be left out.
    pub fn omits_ancillary(&self) -> bool {
        self.anc.as_deref() == Some(Path::new("none"))
    }

    /// What picks the selected channels out of `signal`, if any are selected.
    pub fn selection(&self, signal: &Signal) -> Result<Option<Selection>> {
        self.select
            .as_ref()
            .map(|channels| Selection::new(&channels.0, signal))
            .transpose()
    }

    /// `signal` with only the selected channels.
    pub fn selected(&self, signal: Signal) -> Result<Signal> {
        Ok(match self.selection(&signal)? {
            Some(selection) => selection.signal(signal),
            None => signal,
        })
    }
}
