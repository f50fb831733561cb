//! From one source's name to the open source.

use crate::args::{FormatOptions, bus_channel, card_index};
use crate::processing::ProcessOptions;
use crate::sink::{has_extension, layout_of};
use crate::sound::SoundOptions;
use grainline_io::bus::{BusReader, Channel};
use grainline_io::decklink::{Capture, CaptureOptions, Card};
use grainline_io::ffmpeg::Probed;
use grainline_io::record::{MxfIn, RawDescription};
use grainline_io::{Clip, ClipInput, Composition, Generator, Next, Pattern, Source, WavIn};
use grainline_net::host::clock;
use grainline_proto::media::{Layout, Signal, TimeSpan, VideoFormat};
use grainline_proto::{Error, Result, refuse};
use std::path::Path;

pub const SOURCES: &str = "bars, ramp, zoneplate, lipsync, tone, decklink:N, bus:NAME, a raw file or any that FFmpeg reads, or - for standard input";
/// Names that are never raw video, whatever the options say.
pub const CONTAINERS: [&str; 22] = [
    "mxf", "mov", "mp4", "m4v", "mkv", "webm", "avi", "ts", "m2ts", "mpg", "nut", "flv", "gif",
    "png", "jpg", "jpeg", "tif", "mp3", "m4a", "flac", "ogg", "aac",
];
/// How long a bus channel may have no writer at the start.
const WRITER_PATIENCE: TimeSpan = TimeSpan::from_secs(10);

pub fn pattern(name: &Path) -> Option<Pattern> {
    Pattern::NAMES
        .into_iter()
        .find(|entry| name.as_os_str().eq_ignore_ascii_case(entry.0))
        .map(|entry| entry.1)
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

/// What opening any one source needs to know.
#[derive(Clone, Copy)]
pub struct Opener<'a> {
    pub format: &'a FormatOptions,
    pub sound: &'a SoundOptions,
    pub looped: bool,
    pub frames: Option<u64>,
    pub idle: Option<TimeSpan>,
    pub wanted: Option<Layout>,
    pub held: usize,
    /// Names that are not to be opened, and the signals that they are taken to have.
    pub stand_ins: &'a [(&'a Path, Signal)],
}

impl<'a> Opener<'a> {
    pub fn new(format: &'a FormatOptions, sound: &'a SoundOptions) -> Self {
        Self {
            format,
            sound,
            looped: false,
            frames: None,
            idle: None,
            wanted: None,
            held: 0,
            stand_ins: &[],
        }
    }

    pub fn open_others(&self, processing: &ProcessOptions) -> Result<Vec<Box<dyn Source>>> {
        processing
            .with
            .iter()
            .map(|name| Ok(Box::new(self.open(name)?) as Box<dyn Source>))
            .collect()
    }

    pub fn open(&self, name: &Path) -> Result<Composition> {
        if let Some(&(_, signal)) = self.stand_ins.iter().find(|entry| entry.0 == name) {
            return Ok(Composition::new(Some(Box::new(StandIn(signal)))));
        }
        let source: Box<dyn Source> = match (card_index(name), bus_channel(name), pattern(name)) {
            (Some(index), ..) => self.open_card(index?)?,
            (_, Some(channel), _) => self.agreed(Box::new(self.open_bus(channel?)?), name)?,
            (.., Some(pattern)) => {
                let layout = self.format.layout.or(self.wanted);
                let format = self
                    .format
                    .applied_to(self.required_format(name)?, layout)?;
                Box::new(Generator::new(
                    pattern,
                    format,
                    layout.unwrap_or(Layout::natural(&format)),
                )?)
            }
            _ => return self.open_file(name),
        };
        Ok(Composition::new(Some(source)))
    }

    /// Refuses options that contradict a source which states its own format.
    fn agreed(&self, source: Box<dyn Source>, name: &Path) -> Result<Box<dyn Source>> {
        if let Some(stated) = source.signal().format()
            && self
                .format
                .agreeing_with(stated, &name.display().to_string())?
                != stated
        {
            refuse!(
                "{} holds {stated}; leave out the options on format, or convert it with --to-format",
                name.display()
            );
        }
        Ok(source)
    }

    fn open_file(&self, named: &Path) -> Result<Composition> {
        // A recording that MXF could not hold is found under the name that was asked for.
        let raw = Some(named.with_extension("raw"))
            .filter(|raw| has_extension(named, "mxf") && !named.exists() && raw.exists());
        let name = raw.as_deref().unwrap_or(named);
        if let Some(recording) = MxfIn::open(name, self.looped)? {
            return Ok(Composition::new(Some(
                self.agreed(Box::new(recording), name)?,
            )));
        }
        if CONTAINERS.iter().any(|kind| has_extension(name, kind)) {
            return self.open_with_ffmpeg(Probed::open(name)?);
        }
        let input = ClipInput::open(name).map_err(|error| match name.extension() {
            None if !name.exists() => Error::input(format!("{error}; a source is {SOURCES}")),
            _ => error,
        })?;
        let described = if self.format.format.is_none() {
            RawDescription::read_beside(name)?
        } else {
            None
        };
        let (format, layout, frames) = match (
            input.stated_format(),
            described
                .as_ref()
                .and_then(|found| found.signal.video)
                .map(|video| (video.format, video.layout)),
        ) {
            (Some(stated), _) => (
                self.format
                    .agreeing_with(stated, &name.display().to_string())?,
                Layout::Planar(stated.sampling, stated.depth),
                self.frames,
            ),
            (_, Some((stated, layout))) => {
                // A recording that was cut off is good up to there.
                let whole = name.metadata().map_or(0, |found| found.len())
                    / layout.frame_bytes(&stated) as u64;
                (
                    self.format
                        .agreeing_with(stated, &name.display().to_string())?,
                    layout,
                    Some(whole.min(self.frames.unwrap_or(u64::MAX))),
                )
            }
            _ if self.format.format.is_none()
                && name.is_file()
                && !["v210", "raw", "yuv", "pgroup"]
                    .iter()
                    .any(|kind| has_extension(name, kind)) =>
            {
                return Probed::open(name)
                    .or_else(|error| self.required_format(name).and(Err(error)))
                    .and_then(|probed| self.open_with_ffmpeg(probed));
            }
            _ => {
                let layout = layout_of(name, self.format.layout);
                (
                    self.format
                        .applied_to(self.required_format(name)?, Some(layout))?,
                    layout,
                    self.frames,
                )
            }
        };
        let mut all = Composition::new(Some(Box::new(Clip::new(
            input,
            format,
            layout,
            self.looped,
            frames,
        )?)));
        if let Some(grainline_io::record::RecordedSignal { signal, timecode }) = described {
            all.timecode = timecode;
            if signal.audio.is_some() && self.sound.audio.is_none() {
                all.track = Some(Box::new(WavIn::open(
                    &name.with_extension("wav"),
                    self.looped,
                )?));
            }
        }
        Ok(all)
    }

    fn open_with_ffmpeg(&self, probed: Probed) -> Result<Composition> {
        let pictures = |own: VideoFormat| {
            let VideoFormat {
                width,
                height,
                scan,
                rate,
                ..
            } = self.format.format.unwrap_or(own);
            probed.pictures(
                self.format.applied_to(
                    VideoFormat {
                        width,
                        height,
                        scan,
                        rate,
                        ..own
                    },
                    self.format.layout.or(self.wanted),
                )?,
                self.looped,
            )
        };
        let mut all = Composition::new(probed.video.map(pictures).transpose()?);
        all.track = if self.sound.audio.is_none() {
            probed.sound(self.looped)?
        } else {
            None
        };
        all.timecode = probed
            .timecode
            .zip(probed.video)
            .map(|(timecode, own)| timecode.converted(own.rate, all.signal().rate));
        Ok(all)
    }

    fn open_bus(&self, channel: Channel) -> Result<BusReader> {
        let (start, name, mut told) = (clock::steady(), channel.to_string(), false);
        let mut reader = BusReader::open(channel, Default::default(), |has_writer| {
            let waited = clock::steady() - start;
            if waited > TimeSpan::from_secs(1) && !std::mem::replace(&mut told, true) {
                log::info!(
                    "waiting for {} {name}",
                    if has_writer {
                        "frames on"
                    } else {
                        "a writer of"
                    }
                );
            }
            waited
                < self.idle.unwrap_or(if has_writer {
                    TimeSpan::MAX
                } else {
                    WRITER_PATIENCE
                })
        })?;
        reader.idle = self.idle;
        Ok(reader)
    }

    fn open_card(&self, index: usize) -> Result<Box<dyn Source>> {
        let Self {
            format,
            sound,
            held,
            ..
        } = *self;
        let options = CaptureOptions {
            alarms: Default::default(),
            format: format
                .format
                .map(|named| format.applied_to(named, None))
                .transpose()?,
            depth: format.depth,
            colorimetry: format.colorimetry,
            range: format.range,
            channels: if sound.audio.is_some() {
                Some(0)
            } else {
                sound.channels.map(usize::from)
            },
            audio_bits: sound.audio_bits,
            no_ancillary: sound.no_anc(),
            held,
        };
        Ok(Box::new(Capture::open(Card::open(index)?, options)?))
    }

    fn required_format(&self, name: &Path) -> Result<VideoFormat> {
        let message = || {
            format!(
                "{} has no format of its own; give one, such as --format 2160p60",
                name.display()
            )
        };
        self.format.format.ok_or_else(|| Error::input(message()))
    }
}
