//! One sink: what its name means, what it can take, and opening it.

use crate::files::raw_layout;
use crate::spec::{
    SINKS, Seconds, SinkSpec, bus_channel, card_index, check_file_name, check_sink_name,
    has_extension, is_container,
};
use grainline_io::bus::{BusWriter, Channel};
use grainline_io::decklink::{Card, Playout, PlayoutOptions};
use grainline_io::ffmpeg::{Codec, CodecRecorder, Viewer, proxy_leftovers};
use grainline_io::record::{AncillaryBeside, RawDescription, Recorder};
use grainline_io::{AncFile, Discard, Paced, PictureFile, PictureForm, Sink, Snapshot, WavOut};
use grainline_net::alarm::Alarms;
use grainline_proto::media::{Layout, Signal, VideoFormat};
use grainline_proto::stream::Delays;
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Result, refuse};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What a sink that runs in real time needs to know.
#[derive(Clone, Copy)]
pub struct Timing {
    /// The frames come on a clock of their own.
    pub live: bool,
    /// How playout to a card is delayed.
    pub delays: Delays,
}

/// What a sink's name stands for.
pub enum Target {
    Null,
    Pictures(PathBuf, PictureForm),
    Audio(PathBuf),
    Ancillary(PathBuf),
    Card(usize),
    Bus(Channel),
    Recording(PathBuf, Option<Codec>),
    Snapshot(PathBuf),
    /// A DASH proxy, by its manifest.
    Proxy(PathBuf),
    /// A window on the desktop.
    Monitor,
}

impl Target {
    /// Reads a name. `layout` is that of raw pictures, where the name does not say.
    pub fn parse(name: &Path, layout: Option<Layout>, spec: &SinkSpec) -> Result<Self> {
        if let Some(file) = name.as_os_str().as_bytes().strip_prefix(b"crc:") {
            let form = PictureForm::Checksums(layout.unwrap_or(Layout::Pgroup));
            return Ok(Self::Pictures(OsStr::from_bytes(file).into(), form));
        }
        if let Some(index) = card_index(name) {
            return Ok(Self::Card(index?));
        }
        if let Some(channel) = bus_channel(name) {
            return Ok(Self::Bus(channel?));
        }

        if name.as_os_str() == "null" {
            return Ok(Self::Null);
        }
        if name.as_os_str() == "monitor" {
            return Ok(Self::Monitor);
        }
        check_file_name(name)?;

        let path = name.to_owned();
        let codec = spec.codec.map(Codec::from);
        let ending = name
            .extension()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        Ok(match ending.as_str() {
            "mxf" | "mov" if spec.segment.is_none() && name.symlink_metadata().is_ok() => refuse!(
                "{} exists, and a recording is never replaced; choose another name, or remove it",
                name.display()
            ),
            "mxf" => Self::Recording(path, codec),
            "mov" => Self::Recording(path, codec.or(Some(Codec::Prores))),
            "mpd" => Self::Proxy(path),
            "png" => Self::Snapshot(path),
            "wav" => Self::Audio(path),
            "jsonl" => Self::Ancillary(path),
            "y4m" => Self::Pictures(path, PictureForm::Y4m),
            _ if is_container(name) => refuse!(
                "{} names a .{ending} file, which is not written; a sink is {SINKS}",
                name.display()
            ),
            _ => Self::Pictures(path, PictureForm::Raw(raw_layout(name, layout))),
        })
    }

    /// The files that it writes. Those beside a recording are known only with its `signal`.
    pub fn files(&self, signal: Option<&Signal>) -> Vec<PathBuf> {
        match (self, signal) {
            (Self::Recording(path, None), Some(signal)) => Recorder::file_names(path, signal),
            (Self::Recording(path, Some(_)), Some(_)) => {
                vec![path.clone(), AncillaryBeside::path(path)]
            }
            (Self::Recording(path, _), _) => vec![path.clone()],
            (Self::Proxy(path), _) => [vec![path.clone()], proxy_leftovers(path)].concat(),
            (Self::Pictures(path, PictureForm::Raw(_)), _) if has_extension(path, "raw") => {
                vec![path.clone(), RawDescription::path_beside(path)]
            }
            _ => self
                .emptied_file()
                .into_iter()
                .map(Path::to_owned)
                .collect(),
        }
    }

    /// The file that is emptied when it is opened.
    pub fn emptied_file(&self) -> Option<&Path> {
        match self {
            Self::Pictures(path, _)
            | Self::Audio(path)
            | Self::Ancillary(path)
            | Self::Snapshot(path) => Some(path),
            Self::Null
            | Self::Card(_)
            | Self::Bus(_)
            | Self::Recording(..)
            | Self::Proxy(_)
            | Self::Monitor => None,
        }
    }

    /// The essence that it cannot do without.
    fn needs(&self) -> Option<Kind> {
        match self {
            Self::Null | Self::Bus(_) => None,
            Self::Audio(_) => Some(Kind::Audio),
            Self::Ancillary(_) => Some(Kind::Ancillary),
            Self::Pictures(..)
            | Self::Card(_)
            | Self::Recording(..)
            | Self::Snapshot(_)
            | Self::Proxy(_)
            | Self::Monitor => Some(Kind::Video),
        }
    }

    /// Whether it has a use for this essence.
    pub fn takes(&self, kind: Kind) -> bool {
        let takes_all = matches!(
            self,
            Self::Card(_) | Self::Bus(_) | Self::Recording(..) | Self::Proxy(_)
        );
        takes_all || self.needs() == Some(kind)
    }

    /// The layout in which it takes the signal's pictures, or why it cannot take the signal.
    pub fn check(&self, signal: &Signal, spec: &SinkSpec) -> Result<Option<Layout>> {
        // Without segments, a recording is expected under the very name that was given.
        let takes_audio_alone = match self {
            Self::Recording(..) => spec.segment.is_some(),
            _ => matches!(self, Self::Proxy(_)),
        };
        let lacking = match self.needs() {
            Some(Kind::Video) if takes_audio_alone && signal.audio.is_some() => None,
            Some(Kind::Video) if signal.video.is_none() => Some("video"),
            Some(Kind::Audio) if signal.audio.is_none() => Some("sound"),
            Some(Kind::Ancillary) if !signal.ancillary => Some("ancillary data"),
            _ => None,
        };
        if let Some(essence) = lacking {
            refuse!("it takes {essence}, and the signal has only {signal}");
        }

        match (self, signal.format()) {
            (Self::Pictures(_, form), Some(format)) => form.layout(&format).map(Some),
            (Self::Card(_), Some(format)) => Card::layout(&format).map(Some),
            (Self::Recording(path, None), _) | (Self::Recording(path, _), None) => {
                Recorder::check(path, signal, true)
            }
            (Self::Recording(path, Some(_)), _) => {
                CodecRecorder::check(path, signal, true).map(Some)
            }
            (Self::Proxy(manifest), _) => Viewer::check(Some(manifest), signal).and(Ok(None)),
            (Self::Monitor, _) => Viewer::check(None, signal).and(Ok(None)),
            _ => Ok(None),
        }
    }

    /// Says so if it takes AES3 as PCM.
    fn warn_of_lost_flags(&self, signal: &Signal) {
        let name = match self {
            Self::Audio(path) | Self::Recording(path, _) => path.display().to_string(),
            Self::Card(index) => format!("decklink:{index}"),
            _ => return,
        };
        if signal.audio.is_some_and(|audio| !audio.is_pcm()) {
            log::warn!(
                "{name} takes the 24 bits of audio or data of AES3 unchanged, but not its channel \
                 status, user and validity bits"
            );
        }
    }

    /// Opens it for a signal that [`Target::check`] has passed.
    pub fn open(
        &self,
        signal: &Signal,
        timing: Timing,
        spec: &SinkSpec,
        alarms: &Alarms,
    ) -> Result<Box<dyn Sink>> {
        self.warn_of_lost_flags(signal);

        let segment = spec.segment.map(|Seconds(length)| length);
        let in_real_time = |sink: Box<dyn Sink>| -> Box<dyn Sink> {
            if timing.live {
                sink
            } else {
                Box::new(Paced::new(sink, signal.rate, alarms.clone()))
            }
        };

        Ok(match self {
            Self::Null => Box::new(Discard),
            Self::Pictures(path, form) => match signal.format() {
                Some(format) => Box::new(open_pictures(path, *form, format)?),
                None => Box::new(Discard),
            },
            Self::Audio(path) => match signal.audio {
                Some(format) => Box::new(WavOut::create(path, format)?),
                None => Box::new(Discard),
            },
            Self::Ancillary(path) => Box::new(AncFile::create(path)?),
            Self::Card(index) => {
                let options = PlayoutOptions {
                    live: timing.live,
                    delays: timing.delays,
                    link: spec.sdi_link.map(Into::into),
                    level: spec.sdi_level.map(Into::into),
                    preroll: spec.preroll.map(|frames| frames.get().into()),
                };
                Box::new(Playout::open(Card::open(*index)?, signal, options)?)
            }
            Self::Bus(channel) => {
                let lent = if timing.live {
                    BusWriter::LENT_FRAMES
                } else {
                    0
                };
                let group = spec.bus_group.as_deref();
                in_real_time(Box::new(BusWriter::open(
                    channel.clone(),
                    signal,
                    lent,
                    group,
                )?))
            }
            Self::Recording(path, None) => Box::new(Recorder::new(path, signal, segment)?),
            Self::Recording(path, Some(codec)) => {
                Box::new(CodecRecorder::new(path, *codec, signal, segment)?)
            }
            Self::Snapshot(path) => Box::new(Snapshot::new(path.clone())),
            Self::Proxy(manifest) => in_real_time(Box::new(Viewer::new(Some(manifest), signal)?)),
            Self::Monitor => in_real_time(Box::new(Viewer::new(None, signal)?)),
        })
    }
}

/// A `.raw` file gets a description beside it, so that it plays with no settings.
fn open_pictures(path: &Path, form: PictureForm, format: VideoFormat) -> Result<PictureFile> {
    // Scripts and channel files that have such a name must go on working.
    if let (PictureForm::Raw(_), Err(doubt)) = (form, check_sink_name(path)) {
        log::warn!("{doubt}");
    }

    let file = PictureFile::create(path, form, &format)?;
    if let PictureForm::Raw(layout) = form
        && has_extension(path, "raw")
        && path.is_file()
    {
        RawDescription::of_plain_output(&Signal::of_video(format, layout)).write_beside(path)?;
    }
    Ok(file)
}
