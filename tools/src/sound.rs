//! The options on sound, ancillary data and delay, and the tracks that they ask for.

use crate::args::{Numbers, numbers};
use crate::sink::has_extension;
use clap::Args;
use grainline_io::{Selection, Tone, Track, WavIn};
use grainline_proto::media::{AudioFormat, Rate, Signal, TimeSpan};
use grainline_proto::stream::Delays;
use grainline_proto::{Result, refuse};
use std::path::{Path, PathBuf};

#[derive(Args)]
#[command(next_help_heading = "Sound and data")]
pub struct SoundOptions {
    /// tone, silence, a WAV file, or none to leave the sound out
    #[arg(long, value_name = "SOURCE")]
    pub audio: Option<PathBuf>,
    /// Channels to generate, capture or listen for [default: 2, and up to 16 from a card]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub channels: Option<u8>,
    /// 48000 or 96000, for a generator or --listen [default: 48000]
    #[arg(long, value_name = "HZ")]
    pub audio_rate: Option<u32>,
    /// 16 or 24, for a generator, a card or --listen [default: 24]
    #[arg(long, value_name = "BITS")]
    pub audio_bits: Option<u8>,
    /// Keep these channels, in this order, such as 3,4 or 2,1,5-8
    #[arg(long, value_name = "LIST", value_parser = numbers)]
    select: Option<Numbers>,
    /// A .jsonl file of ancillary packets, or none to leave them out
    #[arg(long, value_name = "SOURCE")]
    pub anc: Option<PathBuf>,
}

impl SoundOptions {
    pub fn format(&self) -> Result<AudioFormat> {
        let channels = self.channels.unwrap_or(2).into();
        let format = AudioFormat {
            rate: self.audio_rate.unwrap_or(48_000),
            channels,
            bits: self.audio_bits.unwrap_or(24),
        };
        format.validate().map(|()| format)
    }

    /// Whether any option describes the sound.
    pub fn is_described(&self) -> bool {
        self.channels.is_some() || self.audio_rate.is_some() || self.audio_bits.is_some()
    }

    /// Refuses options that contradict what a file or a stream states.
    pub fn check_against(&self, stated: AudioFormat, by: &str) -> Result<()> {
        let channels = self.channels.map_or(stated.channels, usize::from);
        let asked = AudioFormat {
            rate: self.audio_rate.unwrap_or(stated.rate),
            channels,
            bits: self.audio_bits.unwrap_or(stated.bits),
        };
        if asked != stated {
            refuse!(
                "{by} has {stated}, and the options say {asked}; leave them out, and pick channels with --select"
            );
        }
        Ok(())
    }

    pub fn no_audio(&self) -> bool {
        self.audio.as_deref() == Some(Path::new("none"))
    }

    pub fn no_anc(&self) -> bool {
        self.anc.as_deref() == Some(Path::new("none"))
    }

    pub fn selection(&self, signal: &Signal) -> Result<Option<Selection>> {
        self.select
            .as_ref()
            .map(|list| Selection::new(&list.0, signal))
            .transpose()
    }

    /// The track that a source's name stands for, if it is one of sound. `rate` is that of the pictures.
    pub fn track(&self, name: &Path, rate: Rate, looped: bool) -> Result<Option<Box<dyn Track>>> {
        Ok(Some(match name.to_str() {
            Some("tone") => Box::new(Tone::steady(self.format()?)?),
            Some("lipsync") => Box::new(Tone::beeps(self.format()?, rate)?),
            Some("silence") => Box::new(Tone::silence(self.format()?)?),
            _ if has_extension(name, "wav") || self.audio.as_deref() == Some(name) => {
                let file = WavIn::open(name, looped)?;
                self.check_against(file.format(), &name.display().to_string())?;
                Box::new(file)
            }
            _ => return Ok(None),
        }))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Frame synchroniser, at a card")]
pub struct DelayOptions {
    /// Delay everything, which also rides out as much jitter
    #[arg(long, value_name = "FRAMES", default_value = "0", value_parser = clap::value_parser!(u8).range(..=60))]
    delay: u8,
    /// Delay the picture and its data further
    #[arg(long, value_name = "FRAMES", default_value = "0", value_parser = clap::value_parser!(u8).range(..=60))]
    video_delay: u8,
    /// Delay the sound further
    #[arg(long, value_name = "MS", default_value = "0", value_parser = clap::value_parser!(u16).range(..=5000))]
    audio_delay: u16,
}

impl DelayOptions {
    /// `card` is whether there is a synchroniser for them to act in.
    pub fn delays(&self, card: bool) -> Result<Delays> {
        let audio = TimeSpan::from_millis(self.audio_delay.into());
        let delays = Delays {
            frames: self.delay.into(),
            video_frames: self.video_delay.into(),
            audio,
        };
        if !card && delays != Delays::default() {
            refuse!(
                "the delays act between a card and the network, or on playout to a card, and there is none here"
            );
        }
        Ok(delays)
    }
}
