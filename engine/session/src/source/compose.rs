//! A source joined with the audio, ancillary data, timecode and processing that its settings add.

use super::decoded::open_audio_file;
use super::opener::Opener;
use super::stages::{add_stages, check_stages};
use crate::spec::{EssenceSpec, SourceSpec, bus_channel, card_index, has_extension, pattern};
use grainline_io::bus::Channel;
use grainline_io::decklink::Card;
use grainline_io::{AncTrack, Composition, Next, Pattern, Source, Tone, Track};
use grainline_net::alarm::Alarms;
use grainline_proto::media::{AudioFormat, Rate, Signal, Timecode, VideoFormat};
use grainline_proto::{Result, refuse};
use std::path::Path;

/// Opens all that `spec` names, through `opener`, and joins it into one source.
pub fn open_source(spec: &SourceSpec, mut opener: Opener) -> Result<Box<dyn Source>> {
    if spec.processing.is_wanted() {
        // The sinks get what the stages make, not what the source draws.
        opener.wanted_layout = None;
    }
    let source = compose(spec, &mut opener)?;
    process(spec, source, &mut opener)
}

fn process(spec: &SourceSpec, source: Composition, opener: &mut Opener) -> Result<Box<dyn Source>> {
    let others = opener.open_all(&spec.processing.with)?;
    add_stages(&spec.processing, Box::new(source), others, opener.alarms)
}

/// The source with its audio, ancillary data and timecode.
fn compose(spec: &SourceSpec, opener: &mut Opener) -> Result<Composition> {
    let SourceSpec {
        input, essences, ..
    } = spec;
    let from = input.from.as_path();

    let is_audio_only = has_extension(from, "wav") || from == "tone" || from == "silence";
    if is_audio_only && essences.audio.is_some() {
        refuse!(
            "`from` and `audio` both name a source of sound; give `from` the video, or leave \
             `audio` out"
        );
    }
    let mut whole = if is_audio_only {
        Composition::new(None)
    } else {
        opener.open(from)?
    };
    let rate = whole.signal().rate;

    let names_own_audio = is_audio_only || pattern(from) == Some(Pattern::LipSync);
    let audio = essences
        .audio
        .as_deref()
        .or(names_own_audio.then_some(from));
    if let Some(name) = audio
        && !essences.omits_audio()
    {
        whole.track = Some(open_track(essences, name, rate, input.looped)?);
    }
    whole.no_audio = essences.omits_audio();
    match whole.signal().audio {
        Some(format) => essences.check_against(format, "the source")?,
        None if essences.describes_audio() => {
            refuse!("the source has no sound to describe; add some, such as `audio = tone`")
        }
        None => {}
    }
    whole.selection = essences.selection(&whole.signal())?;

    whole.no_ancillary = essences.omits_ancillary();
    if let Some(path) = &essences.anc
        && !essences.omits_ancillary()
    {
        whole.data = Some(AncTrack::open(path, input.looped)?);
    }
    if let Some(start) = &input.timecode {
        whole.timecode = Some(Timecode::parse(start, rate)?);
    }
    Ok(whole)
}

/// Opens a generator of audio, or a file. `rate` is that of the pictures.
fn open_track(spec: &EssenceSpec, name: &Path, rate: Rate, looped: bool) -> Result<Box<dyn Track>> {
    Ok(if name == "tone" {
        Box::new(Tone::steady(spec.audio_format()?)?)
    } else if name == "silence" {
        Box::new(Tone::silence(spec.audio_format()?)?)
    } else if pattern(name) == Some(Pattern::LipSync) {
        Box::new(Tone::beeps(spec.audio_format()?, rate)?)
    } else {
        let file = open_audio_file(name, looped)?;
        spec.check_against(file.format(), &name.display().to_string())?;
        file
    })
}

/// What a source would deliver.
#[derive(Debug, Clone, Copy)]
pub struct Rehearsal {
    /// The signal before its processing.
    pub input: Signal,
    /// The signal after it.
    pub output: Signal,
}

/// A signal with no frames.
struct StandIn(Signal);

impl Source for StandIn {
    fn signal(&self) -> Signal {
        self.0
    }

    fn next(&mut self) -> Result<Next> {
        Ok(Next::End)
    }
}

/// Tries a source's files and filters without opening any capture card, bus channel or pipe.
///
/// `on_bus` tells a channel's signal, if it can, and `captured` is what the card in `from` is known
/// to give. The result is `None` where only opening one of those would tell.
pub fn rehearse_source(
    spec: &SourceSpec,
    on_bus: &dyn Fn(&Channel) -> Result<Option<Signal>>,
    captured: Option<Signal>,
) -> Result<Option<Rehearsal>> {
    let alarms = Alarms::default();
    let mut opener = Opener {
        looped: false,
        ..Opener::of(spec, &alarms)
    };

    let beside = [
        &spec.essences.audio,
        &spec.essences.anc,
        &spec.processing.filter_file,
    ];
    if beside.into_iter().flatten().any(|name| is_stream(name)) {
        return Ok(None);
    }

    for name in std::iter::once(&spec.input.from).chain(&spec.processing.with) {
        let signal = if captured.is_some() && *name == spec.input.from {
            captured
        } else if card_index(name).is_some() {
            spec.video
                .format
                .map(|named| card_signal(spec, named))
                .transpose()?
        } else if let Some(channel) = bus_channel(name) {
            on_bus(&channel?)?
        } else if is_stream(name) {
            None
        } else {
            continue;
        };
        let Some(signal) = signal else {
            check_stages(&spec.processing)?;
            return Ok(None);
        };
        opener.supply(name, Box::new(StandIn(signal)));
    }

    let source = compose(spec, &mut opener)?;
    let input = source.signal();
    let output = process(spec, source, &mut opener)?.signal();
    Ok(Some(Rehearsal { input, output }))
}

/// Whether it is a pipe or a device, from which a rehearsal would take what is another's to read.
fn is_stream(name: &Path) -> bool {
    name.metadata()
        .is_ok_and(|found| !found.is_file() && !found.is_dir())
}

/// What a capture card with the most channels would deliver.
fn card_signal(spec: &SourceSpec, named: VideoFormat) -> Result<Signal> {
    let format = spec.video.applied_to(named, None)?;
    let audio = AudioFormat {
        rate: 48_000,
        channels: spec.essences.channel_count().unwrap_or(16),
        bits: spec.essences.audio_bits.unwrap_or(24),
        order: None,
    };
    Ok(Signal {
        audio: Some(audio),
        ancillary: true,
        ..Signal::of_video(format, Card::layout(&format)?)
    })
}
