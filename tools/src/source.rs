//! The options that name a source, and its sound, data and processing.

use crate::args::{self, FormatOptions, bus_channel, card_index};
use crate::opener::{Opener, SOURCES, pattern};
use crate::processing::ProcessOptions;
use crate::sink::has_extension;
use crate::sound::SoundOptions;
use clap::Args;
use grainline_io::decklink::Card;
use grainline_io::{AncTrack, Composition, Pattern, Source};
use grainline_proto::media::{AudioFormat, Layout, Signal, TimeSpan, Timecode, VideoFormat};
use grainline_proto::{Result, refuse};
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct SourceOptions {
    #[arg(long, value_name = "SOURCE", help = SOURCES)]
    pub from: PathBuf,
    /// Stop after this many frames. Sound alone is cut into 50 a second
    #[arg(long, value_name = "N")]
    pub frames: Option<u64>,
    /// Start a file again at its end. Raw video that fits in memory is read once
    #[arg(long = "loop")]
    looped: bool,
    /// Stop after this long without a frame from the bus
    #[arg(long, value_name = "SECONDS", value_parser = args::seconds)]
    idle: Option<TimeSpan>,
    #[command(flatten)]
    pub format: FormatOptions,
    #[command(flatten)]
    pub sound: SoundOptions,
    /// Add timecode that starts here: 10:00:00:00, or 10:00:00;00 for drop-frame
    #[arg(long, value_name = "START")]
    pub timecode: Option<String>,
    #[command(flatten)]
    pub processing: ProcessOptions,
}

impl SourceOptions {
    /// Whether its frames come on a clock of their own.
    pub fn is_live(&self) -> bool {
        card_index(&self.from).is_some() || bus_channel(&self.from).is_some()
    }

    /// The files that may be read, which no sink may replace.
    pub fn files(&self) -> Vec<&Path> {
        let sources = [&self.from]
            .into_iter()
            .chain(&self.processing.with)
            .filter(|name| pattern(name).is_none());
        sources
            .chain(&self.sound.audio)
            .chain(&self.sound.anc)
            .chain(&self.processing.filter_file)
            .map(PathBuf::as_path)
            .collect()
    }

    /// A generator draws in the `wanted` layout, if there is one. A card's frames will be `held` that many longer.
    pub fn open(&self, wanted: Option<Layout>, held: usize) -> Result<Box<dyn Source>> {
        let opener = Opener {
            wanted: wanted.filter(|_| !self.processing.is_wanted()),
            held,
            ..self.opener()
        };
        self.processing.apply(
            Box::new(self.compose(&opener)?),
            opener.open_others(&self.processing)?,
        )
    }

    /// The signal before and after its processing, with no card, bus or pipe opened. `None` if that takes one.
    pub fn rehearse(
        &self,
        on_bus: &dyn Fn(&Path) -> Result<Option<Signal>>,
    ) -> Result<Option<[Signal; 2]>> {
        let mut stand_ins = Vec::new();
        for name in [&self.from].into_iter().chain(&self.processing.with) {
            let signal = match (card_index(name), bus_channel(name)) {
                (Some(_), _) => self
                    .format
                    .format
                    .map(|named| self.card_signal(named))
                    .transpose()?,
                (_, Some(_)) => on_bus(name)?,
                _ if name.exists() && !name.is_file() => None,
                _ => continue,
            };
            let Some(signal) = signal else {
                return Ok(None);
            };
            stand_ins.push((name.as_path(), signal));
        }
        let opener = Opener {
            looped: false,
            stand_ins: &stand_ins,
            ..self.opener()
        };
        let source = self.compose(&opener)?;
        let input = source.signal();
        Ok(Some([
            input,
            self.processing
                .apply(Box::new(source), opener.open_others(&self.processing)?)?
                .signal(),
        ]))
    }

    /// What a card with the most channels would deliver.
    fn card_signal(&self, named: VideoFormat) -> Result<Signal> {
        let (format, channels) = (
            self.format.applied_to(named, None)?,
            self.sound.channels.map_or(16, usize::from),
        );
        let audio = AudioFormat {
            rate: 48_000,
            channels,
            bits: self.sound.audio_bits.unwrap_or(24),
        };
        let audio = Some(audio).filter(|_| channels > 0);
        Ok(Signal {
            audio,
            ancillary: true,
            ..Signal::of_video(format, Card::layout(&format)?)
        })
    }

    fn opener(&self) -> Opener<'_> {
        let Self {
            format,
            sound,
            looped,
            frames,
            idle,
            ..
        } = self;
        Opener {
            looped: *looped,
            frames: *frames,
            idle: *idle,
            ..Opener::new(format, sound)
        }
    }

    /// The source with its sound, data and timecode.
    fn compose(&self, opener: &Opener) -> Result<Composition> {
        let sound = &self.sound;
        let sound_only = has_extension(&self.from, "wav")
            || ["tone", "silence"]
                .map(Path::new)
                .contains(&self.from.as_path());
        let mut all = if sound_only {
            Composition::new(None)
        } else {
            opener.open(&self.from)?
        };
        let rate = all.signal().rate;
        let own =
            (sound_only || pattern(&self.from) == Some(Pattern::LipSync)).then_some(&self.from);
        if sound_only && sound.audio.is_some() {
            refuse!(
                "--from and --audio both name a source of sound; give --from the video, or leave --audio out"
            );
        }
        if let Some(name) = sound.audio.as_ref().or(own).filter(|_| !sound.no_audio()) {
            all.track = sound.track(name, rate, self.looped)?;
        }
        (all.no_audio, all.no_ancillary) = (sound.no_audio(), sound.no_anc());
        match all.signal().audio {
            Some(format) => sound.check_against(format, "the source")?,
            None if sound.is_described() => {
                refuse!("the source has no sound to describe; add some, such as --audio tone")
            }
            None => {}
        }
        all.selection = sound.selection(&all.signal())?;
        all.data = sound
            .anc
            .as_ref()
            .filter(|_| !sound.no_anc())
            .map(|path| AncTrack::open(path, self.looped))
            .transpose()?;
        all.timecode = self
            .timecode
            .as_ref()
            .map(|text| Timecode::parse(text, rate))
            .transpose()?
            .or(all.timecode);
        Ok(all)
    }
}
