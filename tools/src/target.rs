//! One sink: what its name means, what it can take, and opening it.

use crate::args::{self, bus_channel, card_index};
use crate::opener::CONTAINERS;
use crate::sink::{HELP, Timing, has_extension, layout_of};
use grainline_io::bus::{BusWriter, Channel};
use grainline_io::decklink::{Card, Playout};
use grainline_io::ffmpeg::{Codec, CodecRecorder, Viewer};
use grainline_io::record::{RawDescription, Recorder};
use grainline_io::{AncFile, Discard, Paced, PictureFile, PictureForm, Sink, Snapshot, WavOut};
use grainline_proto::media::{Layout, Signal, TimeSpan};
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Result, refuse};
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

#[derive(Clone, Copy, clap::ValueEnum)]
enum CodecName {
    Dnxhr,
    Prores,
}

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Recordings and the bus")]
pub struct SinkOptions {
    /// Cut a recording into files of this length: NAME-0001.mxf and so on
    #[arg(long, value_name = "SECONDS", value_parser = args::seconds)]
    segment: Option<TimeSpan>,
    /// Compress a recording through FFmpeg [default: none in .mxf, and prores in .mov]
    #[arg(long, value_enum, ignore_case = true)]
    codec: Option<CodecName>,
    /// Let this group's users read the bus channels that are written
    #[arg(long, value_name = "GROUP")]
    bus_group: Option<String>,
}

impl SinkOptions {
    /// Refuses an option that no sink has a use for.
    pub fn check<'a>(&self, mut targets: impl Iterator<Item = &'a Target> + Clone) -> Result<()> {
        if (self.segment.is_some() || self.codec.is_some())
            && !targets
                .clone()
                .any(|target| matches!(target, Target::Recording(..)))
        {
            refuse!("--segment and --codec are for recordings, and no sink is a .mxf or .mov file");
        }
        if self.bus_group.is_some() && !targets.any(|target| matches!(target, Target::Bus(_))) {
            refuse!("--bus-group is for the bus, and no sink is bus:NAME");
        }
        Ok(())
    }
}

pub fn is_recording(name: &Path) -> bool {
    ["mxf", "mov"].iter().any(|kind| has_extension(name, kind))
}

pub enum Target {
    Null,
    Pictures(PathBuf, PictureForm),
    Sound(PathBuf),
    Data(PathBuf),
    Card(usize),
    Bus(Channel),
    Recording(PathBuf, Option<Codec>),
    Snapshot(PathBuf),
    /// A DASH manifest, or else a window.
    View(Option<PathBuf>),
}

impl Target {
    pub fn parse(text: &Path, layout: Option<Layout>, options: &SinkOptions) -> Result<Self> {
        if let Some(file) = text.as_os_str().as_bytes().strip_prefix(b"crc:") {
            return Ok(Self::Pictures(
                OsStr::from_bytes(file).into(),
                PictureForm::Checksums(layout.unwrap_or(Layout::Pgroup)),
            ));
        }
        if let Some(named) = card_index(text)
            .map(|index| index.map(Self::Card))
            .or(bus_channel(text).map(|channel| channel.map(Self::Bus)))
        {
            return named;
        }
        let codec = options
            .codec
            .map(|name| [Codec::Dnxhr, Codec::Prores][name as usize]);
        let kind = text
            .extension()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        Ok(match (text.to_str(), kind.as_str()) {
            (Some("null"), _) => Self::Null,
            (Some("monitor"), _) => Self::View(None),
            (_, "mxf" | "mov") if options.segment.is_none() && text.symlink_metadata().is_ok() => {
                refuse!(
                    "{} exists, and a recording is never replaced; choose another name, or remove it",
                    text.display()
                )
            }
            (_, "mxf") => Self::Recording(text.into(), codec),
            (_, "mov") => Self::Recording(text.into(), codec.or(Some(Codec::Prores))),
            (_, "mpd") => Self::View(Some(text.into())),
            (_, "png") => Self::Snapshot(text.into()),
            (_, "wav") => Self::Sound(text.into()),
            (_, "jsonl") => Self::Data(text.into()),
            (_, "y4m") => Self::Pictures(text.into(), PictureForm::Y4m),
            _ if CONTAINERS.contains(&kind.as_str()) => {
                refuse!(
                    "{} names a .{kind} file, which is not written; a sink is {HELP}",
                    text.display()
                )
            }
            _ => Self::Pictures(text.into(), PictureForm::Raw(layout_of(text, layout))),
        })
    }

    /// The file that it writes, and whether that is emptied when it is opened.
    pub fn file(&self) -> Option<(&Path, bool)> {
        match self {
            Self::Null | Self::Card(_) | Self::Bus(_) | Self::View(None) => None,
            Self::Pictures(path, _)
            | Self::Sound(path)
            | Self::Data(path)
            | Self::Snapshot(path) => Some((path, true)),
            Self::Recording(path, _) | Self::View(Some(path)) => Some((path, false)),
        }
    }

    /// Whether it has a use for this essence, and whether it cannot do without it.
    pub fn interest_in(&self, kind: Kind) -> (bool, bool) {
        let needs = match self {
            Self::Null | Self::Bus(_) => None,
            Self::Sound(_) => Some(Kind::Audio),
            Self::Data(_) => Some(Kind::Ancillary),
            _ => Some(Kind::Video),
        };
        let takes_all = matches!(
            self,
            Self::Card(_) | Self::Bus(_) | Self::Recording(..) | Self::View(Some(_))
        );
        (takes_all || needs == Some(kind), needs == Some(kind))
    }

    /// The layout in which it takes the signal's pictures, or why it cannot take the signal.
    pub fn check(&self, signal: &Signal) -> Result<Option<Layout>> {
        let lacks = [
            (Kind::Video, signal.video.is_none(), "video"),
            (Kind::Audio, signal.audio.is_none(), "sound"),
            (Kind::Ancillary, !signal.ancillary, "ancillary data"),
        ];
        if let Some((.., name)) = lacks
            .into_iter()
            .find(|&(kind, lacking, _)| lacking && self.interest_in(kind).1)
        {
            refuse!("it takes {name}, and the signal has only {signal}");
        }
        match (self, signal.format()) {
            (Self::Pictures(_, form), Some(format)) => form.layout(&format).map(Some),
            (Self::Card(_), Some(format)) => Card::layout(&format).map(Some),
            (Self::Recording(path, None), _) => Recorder::check(path, signal, true),
            (Self::Recording(path, Some(_)), _) => {
                CodecRecorder::check(path, signal, true).map(Some)
            }
            (Self::View(manifest), _) => Viewer::check(manifest.as_deref(), signal).map(|()| None),
            _ => Ok(None),
        }
    }

    pub fn open(
        &self,
        signal: &Signal,
        timing: Timing,
        options: &SinkOptions,
    ) -> Result<Box<dyn Sink>> {
        let in_real_time = |sink: Box<dyn Sink>| {
            if timing.live {
                sink
            } else {
                Box::new(Paced::new(sink, signal.rate))
            }
        };
        Ok(match (self, signal.format(), signal.audio) {
            (Self::Pictures(path, form), Some(format), _) => {
                let file = PictureFile::create(path, *form, &format)?;
                if let (&PictureForm::Raw(layout), true) =
                    (form, has_extension(path, "raw") && path.is_file())
                {
                    RawDescription::of(&Signal::of_video(format, layout), None)
                        .write_beside(path)?;
                }
                Box::new(file)
            }
            (Self::Sound(path), _, Some(format)) => Box::new(WavOut::create(path, format)?),
            (Self::Data(path), ..) => Box::new(AncFile::create(path)?),
            (Self::Card(index), ..) => Box::new(Playout::open(
                Card::open(*index)?,
                signal,
                timing.live,
                timing.delays,
            )?),
            (Self::Bus(channel), ..) => {
                let lent = if timing.live {
                    BusWriter::LENT_FRAMES
                } else {
                    0
                };
                in_real_time(Box::new(BusWriter::open(
                    channel.clone(),
                    signal,
                    lent,
                    options.bus_group.as_deref(),
                )?))
            }
            (Self::Recording(path, None), ..) => {
                Box::new(Recorder::new(path, signal, options.segment)?)
            }
            (Self::Recording(path, Some(codec)), ..) => {
                Box::new(CodecRecorder::new(path, *codec, signal, options.segment)?)
            }
            (Self::Snapshot(path), ..) => Box::new(Snapshot::new(path.clone())),
            (Self::View(manifest), ..) => {
                in_real_time(Box::new(Viewer::new(manifest.as_deref(), signal)?))
            }
            _ => Box::new(Discard),
        })
    }
}
