//! From `--to` to open sinks, and their part of the summary.

use crate::args::card_index;
use crate::summary::{Summary, tally_object};
use grainline_engine::io::decklink::{Card, Playout};
use grainline_engine::io::{AncFile, Discard, PictureFile, PictureForm, Sink, WavOut};
use grainline_engine::media::{Layout, Signal};
use grainline_engine::runtime::SinkReport;
use grainline_engine::stream::Delays;
use grainline_engine::wire::sdp::Kind;
use grainline_engine::{Context, Result, refuse};
use serde_json::{Value, json};
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::{Path, PathBuf};

pub const HELP: &str = "null, crc:FILE, decklink:N, a raw, .y4m, .wav or .jsonl file, or - for standard output";

/// Names of containers that raw video would be mistaken for.
const CONTAINERS: [&str; 9] = ["mxf", "mov", "mp4", "mkv", "avi", "ts", "png", "jpg", "webm"];

enum Target {
    Null,
    Pictures(PathBuf, PictureForm),
    Sound(PathBuf),
    Data(PathBuf),
    Card(usize),
}

/// The sinks that the user named. No file is touched before [`Sinks::open`].
pub struct Sinks(Vec<(String, Target)>);

pub fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(wanted))
}

/// The layout of a raw file: its name's, or else the one that was asked for.
pub fn layout_of(path: &Path, asked: Option<Layout>) -> Layout {
    if has_extension(path, "v210") { Layout::V210 } else { asked.unwrap_or(Layout::Pgroup) }
}

/// Refuses to write a file that is also read, or to write one twice.
pub fn check_distinct(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let inode =
        |path: &Path| path.metadata().ok().filter(|found| found.is_file()).map(|found| (found.dev(), found.ino()));
    let absolute = |path: &Path| std::path::absolute(path).ok().filter(|_| !path.exists());
    let same = |a: &Path, b: &Path| match (inode(a), absolute(a)) {
        (None, None) => false,
        found => found == (inode(b), absolute(b)),
    };
    let input_file = |path: &Path| if path == Path::new("-") { "/dev/stdin".into() } else { path.to_owned() };
    for (index, output) in outputs.iter().enumerate().filter(|entry| *entry.1 != Path::new("-")) {
        if inputs.iter().any(|input| same(&input_file(input), output)) {
            refuse!("{} is both read and written, which would destroy it; write to another file", output.display());
        }
        if outputs[..index].iter().any(|earlier| same(earlier, output)) {
            refuse!("{} is written twice; give each output a file of its own", output.display());
        }
    }
    Ok(())
}

impl Target {
    fn parse(text: &Path, layout: Option<Layout>) -> Result<Self> {
        if let Some(file) = text.as_os_str().as_bytes().strip_prefix(b"crc:") {
            return Ok(Self::Pictures(
                OsStr::from_bytes(file).into(),
                PictureForm::Checksums(layout.unwrap_or(Layout::Pgroup)),
            ));
        }
        if let Some(index) = card_index(text) {
            return index.map(Self::Card);
        }
        if let Some(container) = CONTAINERS.iter().find(|name| has_extension(text, name)) {
            refuse!(
                "{} names a .{container} file, which is not written; use .y4m, or pipe `-` to FFmpeg",
                text.display()
            );
        }
        Ok(match text.to_str() {
            Some("null") => Self::Null,
            Some(name) if name.starts_with("bus:") => refuse!("{name:?} is not a sink; a sink is {HELP}"),
            _ if has_extension(text, "wav") => Self::Sound(text.into()),
            _ if has_extension(text, "jsonl") => Self::Data(text.into()),
            _ if has_extension(text, "y4m") => Self::Pictures(text.into(), PictureForm::Y4m),
            _ => Self::Pictures(text.into(), PictureForm::Raw(layout_of(text, layout))),
        })
    }

    fn is_card(&self) -> bool {
        matches!(self, Self::Card(_))
    }

    fn file(&self) -> Option<&Path> {
        match self {
            Self::Null | Self::Card(_) => None,
            Self::Pictures(path, _) | Self::Sound(path) | Self::Data(path) => Some(path),
        }
    }

    /// The layout in which it takes the signal's pictures, or why it cannot take the signal.
    fn check(&self, signal: &Signal) -> Result<Option<Layout>> {
        match (self, signal.video) {
            (Self::Pictures(_, form), Some((format, _))) => form.layout(&format).map(Some),
            (Self::Card(_), Some((format, _))) => Card::layout(&format).map(Some),
            (Self::Pictures(..) | Self::Card(_), None) => refuse!("it takes video, and the signal has only {signal}"),
            (Self::Sound(_), _) if signal.audio.is_none() => {
                refuse!("it takes sound, and the signal has only {signal}")
            }
            (Self::Data(_), _) if !signal.ancillary => {
                refuse!("it takes ancillary data, and the signal has only {signal}")
            }
            _ => Ok(None),
        }
    }

    fn open(&self, signal: &Signal, timing: Timing) -> Result<Box<dyn Sink>> {
        Ok(match (self, signal.video, signal.audio) {
            (Self::Pictures(path, form), Some((format, _)), _) => Box::new(PictureFile::create(path, *form, &format)?),
            (Self::Sound(path), _, Some(format)) => Box::new(WavOut::create(path, format)?),
            (Self::Data(path), ..) => Box::new(AncFile::create(path)?),
            (Self::Card(index), ..) => {
                Box::new(Playout::open(Card::open(*index)?, signal, timing.live, timing.delays)?)
            }
            _ => Box::new(Discard),
        })
    }
}

/// What a sink that runs in real time needs to know.
#[derive(Clone, Copy)]
pub struct Timing {
    /// The frames come on a clock of their own.
    pub live: bool,
    pub delays: Delays,
}

impl Sinks {
    pub fn parse(names: &[PathBuf], layout: Option<Layout>, inputs: &[&Path], summary: &mut Summary) -> Result<Self> {
        let targets = names.iter().map(|name| Ok((name.display().to_string(), Target::parse(name, layout)?)));
        let targets: Vec<_> = targets.collect::<Result<_>>()?;
        let files: Vec<_> = targets.iter().filter_map(|entry| entry.1.file()).collect();
        files.iter().filter(|file| **file == Path::new("-")).try_for_each(|_| summary.yield_output())?;
        check_distinct(inputs, &files)?;
        Ok(Self(targets))
    }

    /// The layout that the first sink of raw pictures names.
    pub fn named_layout(&self) -> Option<Layout> {
        self.0.iter().find_map(|entry| match entry.1 {
            Target::Pictures(_, PictureForm::Raw(layout) | PictureForm::Checksums(layout)) => Some(layout),
            _ => None,
        })
    }

    /// Checks that every sink can take the signal, and returns the layout that spares a card, or else the first sink, a conversion.
    pub fn check(&self, signal: &Signal) -> Result<Option<Layout>> {
        let cards_first = self.0.iter().filter(|entry| entry.1.is_card()).chain(&self.0);
        let layouts = cards_first.map(|(name, target)| target.check(signal).map_err(|error| error.within(name)));
        Ok(layouts.collect::<Result<Vec<_>>>()?.into_iter().flatten().next())
    }

    pub fn has_card(&self) -> bool {
        self.0.iter().any(|entry| entry.1.is_card())
    }

    /// Whether any sink has a use for this essence, and whether one cannot do without it.
    pub fn interest_in(&self, kind: Kind) -> (bool, bool) {
        let needs = |target: &Target| match target {
            Target::Null => false,
            Target::Pictures(..) | Target::Card(_) => kind == Kind::Video,
            Target::Sound(_) => kind == Kind::Audio,
            Target::Data(_) => kind == Kind::Ancillary,
        };
        let needed = self.0.iter().any(|entry| needs(&entry.1));
        (needed || self.has_card(), needed)
    }

    pub fn open(&self, signal: &Signal, timing: Timing) -> Result<Vec<Box<dyn Sink>>> {
        self.check(signal)?;
        let cards = self.0.iter().map(|entry| entry.1.is_card().then(|| entry.1.open(signal, timing)).transpose());
        let cards = cards.collect::<Result<Vec<_>>>()?;
        // No file is emptied unless all can be written. Opening a pipe twice would end it.
        for path in self.0.iter().filter_map(|entry| entry.1.file()).filter(|&path| path != "-") {
            if path.metadata().ok().is_none_or(|found| found.is_file() || found.is_dir()) {
                File::options()
                    .append(true)
                    .create(true)
                    .open(path)
                    .or_input(format_args!("cannot create {}", path.display()))?;
            }
        }
        self.0.iter().zip(cards).map(|(entry, card)| card.map_or_else(|| entry.1.open(signal, timing), Ok)).collect()
    }

    /// Returns the first error that a sink met.
    pub fn summarise(&self, reports: Vec<SinkReport>, summary: &mut Summary) -> Result<()> {
        let mut objects = Vec::new();
        for ((name, _), report) in self.0.iter().zip(&reports) {
            let lost = if report.dropped > 0 {
                format!(", {} lost because it was too slow", report.dropped)
            } else {
                String::new()
            };
            summary.row("sink", format!("{name}: {} frames{lost}", report.frames));
            summary.tally_row("", &report.tally);
            let mut object = tally_object(&[("frames", report.frames), ("frames_dropped", report.dropped)].into());
            object.extend(tally_object(&report.tally).into_iter().chain([("name".to_owned(), json!(name))]));
            objects.push(Value::Object(object));
        }
        summary.keys(json!({"sinks": objects}));
        reports.into_iter().find_map(|report| report.error).map_or(Ok(()), Err)
    }
}
