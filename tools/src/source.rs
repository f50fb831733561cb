//! From `--from`, and the options on sound and data, to an open source.

use crate::args::{FormatOptions, card_index};
use crate::sink::{has_extension, layout_of};
use crate::sound::SoundOptions;
use clap::Args;
use grainline_engine::io::decklink::{Capture, CaptureOptions, Card};
use grainline_engine::io::{AncTrack, Clip, ClipInput, Composition, Generator, Pattern, Source};
use grainline_engine::media::{Layout, Timecode, VideoFormat};
use grainline_engine::{Error, Result, refuse};
use std::path::{Path, PathBuf};

const SOURCES: &str =
    "bars, ramp, zoneplate, lipsync, tone, decklink:N, a raw, Y4M or WAV file, or - for standard input";

#[derive(Args)]
pub struct SourceOptions {
    #[arg(long, value_name = "SOURCE", help = SOURCES)]
    pub from: PathBuf,
    /// Stop after this many frames. Sound alone is cut into 50 a second
    #[arg(long, value_name = "N")]
    pub frames: Option<u64>,
    /// Start a file again at its end. One that fits in memory is read once
    #[arg(long = "loop")]
    looped: bool,
    #[command(flatten)]
    pub format: FormatOptions,
    #[command(flatten)]
    pub sound: SoundOptions,
    /// Add timecode that starts here: 10:00:00:00, or 10:00:00;00 for drop-frame
    #[arg(long, value_name = "START")]
    pub timecode: Option<String>,
}

impl SourceOptions {
    fn pattern(&self) -> Option<Pattern> {
        let named = |(name, _): &(&str, Pattern)| self.from.as_os_str().eq_ignore_ascii_case(name);
        Pattern::NAMES.into_iter().find(named).map(|entry| entry.1)
    }

    pub fn is_card(&self) -> bool {
        card_index(&self.from).is_some()
    }

    /// The files that may be read, which no sink may replace.
    pub fn files(&self) -> Vec<&Path> {
        let from = Some(self.from.as_path()).filter(|_| self.pattern().is_none());
        [from, self.sound.audio.as_deref(), self.sound.anc.as_deref()].into_iter().flatten().collect()
    }

    /// A generator draws in the `wanted` layout, if there is one. A card's frames will be `held` that many longer.
    pub fn open(&self, wanted: Option<Layout>, held: usize) -> Result<Box<dyn Source>> {
        let sound = &self.sound;
        let sound_only =
            has_extension(&self.from, "wav") || ["tone", "silence"].map(Path::new).contains(&self.from.as_path());
        let mut all = Composition::new((!sound_only).then(|| self.open_pictures(wanted, held)).transpose()?);
        let rate = all.signal().rate;
        let own = (sound_only || self.pattern() == Some(Pattern::LipSync)).then_some(&self.from);
        if sound_only && sound.audio.is_some() {
            refuse!("--from and --audio both name a source of sound; give --from the video, or leave --audio out");
        }
        if let Some(name) = sound.audio.as_ref().or(own).filter(|_| !sound.no_audio()) {
            all.track = sound.track(name, rate, self.looped)?;
        }
        match all.signal().audio {
            Some(format) => sound.check_against(format, "the source")?,
            None if sound.is_described() => {
                refuse!("the source has no sound to describe; add some, such as --audio tone")
            }
            None => {}
        }
        all.selection = sound.selection(&all.signal())?;
        all.data =
            sound.anc.as_ref().filter(|_| !sound.no_anc()).map(|path| AncTrack::open(path, self.looped)).transpose()?;
        all.timecode = self.timecode.as_ref().map(|text| Timecode::parse(text, rate)).transpose()?;
        Ok(Box::new(all))
    }

    fn open_pictures(&self, wanted: Option<Layout>, held: usize) -> Result<Box<dyn Source>> {
        let options = &self.format;
        if let Some(index) = card_index(&self.from) {
            return self.open_card(index?, held);
        }
        if let Some(pattern) = self.pattern() {
            let layout = options.layout.or(wanted);
            let format = options.applied_to(self.required_format()?, layout)?;
            return Ok(Box::new(Generator::new(pattern, format, layout.unwrap_or(Layout::natural(&format)))?));
        }
        let input = ClipInput::open(&self.from).map_err(|error| match self.from.extension() {
            None if !self.from.exists() => Error::input(format!("{error}; a source is {SOURCES}")),
            _ => error,
        })?;
        let (format, layout) = match input.stated_format() {
            Some(stated) => {
                let format = options.agreeing_with(stated, &self.from.display().to_string())?;
                (format, Layout::Planar(format.sampling, format.depth))
            }
            None => {
                let layout = layout_of(&self.from, options.layout);
                (options.applied_to(self.required_format()?, Some(layout))?, layout)
            }
        };
        Ok(Box::new(Clip::new(input, format, layout, self.looped, self.frames)?))
    }

    fn open_card(&self, index: usize, held: usize) -> Result<Box<dyn Source>> {
        let Self { format, sound, .. } = self;
        let options = CaptureOptions {
            format: format.format.map(|named| format.applied_to(named, None)).transpose()?,
            depth: format.depth,
            colorimetry: format.colorimetry,
            range: format.range,
            channels: if sound.audio.is_some() { Some(0) } else { sound.channels.map(usize::from) },
            audio_bits: sound.audio_bits,
            no_ancillary: sound.no_anc(),
            held,
        };
        Ok(Box::new(Capture::open(Card::open(index)?, options)?))
    }

    fn required_format(&self) -> Result<VideoFormat> {
        let message =
            || format!("{} has no format of its own; give one, such as --format 2160p60", self.from.display());
        self.format.format.ok_or_else(|| Error::input(message()))
    }
}
