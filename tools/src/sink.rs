//! From `--to` to open sinks, and their part of the summary.

use crate::summary::{Summary, count, tally_object};
use crate::target::{SinkOptions, Target};
use grainline_io::bus::BusWriter;
use grainline_io::{PictureForm, Sink};
use grainline_net::host::clock;
use grainline_net::memory::make_buffers_lendable;
use grainline_net::runtime::SinkReport;
use grainline_proto::media::{Layout, Signal, TimeSpan};
use grainline_proto::stream::Delays;
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Context, Result, refuse};
use serde_json::{Value, json};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub const HELP: &str = "null, crc:FILE, decklink:N, bus:NAME, monitor, a raw, .y4m, .wav, .jsonl, .mxf, .mov, .png or .mpd file, or - for standard output";

/// The sinks that the user named. No file is touched before [`Sinks::open`].
pub struct Sinks(Vec<(String, Target)>, SinkOptions);

pub fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension()
        .is_some_and(|found| found.eq_ignore_ascii_case(wanted))
}

/// The layout of a raw file: its name's, or else the one that was asked for.
pub fn layout_of(path: &Path, asked: Option<Layout>) -> Layout {
    if has_extension(path, "v210") {
        Layout::V210
    } else {
        asked.unwrap_or(Layout::Pgroup)
    }
}

pub fn check_writable(files: &[&Path]) -> Result<()> {
    let has_folder = |path: &Path| {
        path.parent()
            .is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir())
    };
    if let Some(path) = files.iter().find(|path| path.is_dir() || !has_folder(path)) {
        refuse!(
            "cannot write {}; it must name a file in a folder that exists",
            path.display()
        );
    }
    Ok(())
}

/// Refuses to write a file that is also read, or to write one twice.
pub fn check_distinct(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let inode = |path: &Path| {
        path.metadata()
            .ok()
            .filter(|found| found.is_file())
            .map(|found| (found.dev(), found.ino()))
    };
    let absolute = |path: &Path| std::path::absolute(path).ok().filter(|_| !path.exists());
    let same = |a: &Path, b: &Path| match (inode(a), absolute(a)) {
        (None, None) => false,
        found => found == (inode(b), absolute(b)),
    };
    let input_file = |path: &Path| {
        if path == Path::new("-") {
            "/dev/stdin".into()
        } else {
            path.to_owned()
        }
    };
    for (index, output) in outputs
        .iter()
        .enumerate()
        .filter(|entry| *entry.1 != Path::new("-"))
    {
        if inputs.iter().any(|input| same(&input_file(input), output)) {
            refuse!(
                "{} is both read and written, which would destroy it; write to another file",
                output.display()
            );
        }
        if outputs[..index].iter().any(|earlier| same(earlier, output)) {
            refuse!(
                "{} is written twice; give each output a file of its own",
                output.display()
            );
        }
    }
    Ok(())
}

/// Says at once that a sink is losing frames, and then now and again.
#[derive(Default)]
pub struct SlowSinks {
    told: u64,
    quiet_until: grainline_proto::media::SteadyTime,
}

impl SlowSinks {
    pub fn watch(&mut self, dropped: u64) {
        if dropped > self.told && clock::steady() >= self.quiet_until {
            (self.told, self.quiet_until) = (dropped, clock::steady() + TimeSpan::from_secs(5));
            log::warn!(
                "ALARM: a sink is too slow, and has lost {} frames; for a disk, use a faster one or --codec",
                count(dropped)
            );
        }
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
    /// Call it before any frame is allocated, since a bus lends those of the source.
    pub fn parse(
        names: &[PathBuf],
        layout: Option<Layout>,
        options: &SinkOptions,
        inputs: &[&Path],
        summary: &mut Summary,
    ) -> Result<Self> {
        let targets = names.iter().map(|name| {
            Ok((
                name.display().to_string(),
                Target::parse(name, layout, options)?,
            ))
        });
        let sinks = Self(targets.collect::<Result<_>>()?, options.clone());
        let files: Vec<_> = sinks
            .0
            .iter()
            .filter_map(|entry| Some(entry.1.file()?.0))
            .collect();
        files
            .iter()
            .filter(|file| **file == Path::new("-"))
            .try_for_each(|_| summary.yield_output())?;
        check_distinct(inputs, &files)?;
        options.check(sinks.0.iter().map(|entry| &entry.1))?;
        if sinks.lent_frames() > 0 {
            make_buffers_lendable();
        }
        Ok(sinks)
    }

    /// The frames that a live source must set aside for the bus.
    pub fn lent_frames(&self) -> usize {
        self.0
            .iter()
            .filter(|entry| matches!(entry.1, Target::Bus(_)))
            .count()
            * BusWriter::LENT_FRAMES
    }

    /// The layout that the first sink of raw pictures names.
    pub fn named_layout(&self) -> Option<Layout> {
        self.0.iter().find_map(|entry| match entry.1 {
            Target::Pictures(_, PictureForm::Raw(layout) | PictureForm::Checksums(layout)) => {
                Some(layout)
            }
            _ => None,
        })
    }

    /// Checks that every sink can take the signal, and returns the layout that spares a card, or else the first sink, a conversion.
    pub fn check(&self, signal: &Signal) -> Result<Option<Layout>> {
        let cards_first = self
            .0
            .iter()
            .filter(|entry| matches!(entry.1, Target::Card(_)))
            .chain(&self.0);
        let layouts = cards_first
            .map(|(name, target)| target.check(signal).map_err(|error| error.within(name)));
        Ok(layouts
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .next())
    }

    pub fn has_card(&self) -> bool {
        self.0
            .iter()
            .any(|entry| matches!(entry.1, Target::Card(_)))
    }

    /// Whether any sink has a use for this essence, and whether one cannot do without it.
    pub fn interest_in(&self, kind: Kind) -> (bool, bool) {
        self.0
            .iter()
            .map(|entry| entry.1.interest_in(kind))
            .fold((false, false), |all, own| (all.0 || own.0, all.1 || own.1))
    }

    pub fn open(&self, signal: &Signal, timing: Timing) -> Result<Vec<Box<dyn Sink>>> {
        self.open_each(|_| *signal, timing)
    }

    /// `signal` gives that of each sink, by its place.
    pub fn open_each(
        &self,
        signal: impl Fn(usize) -> Signal,
        timing: Timing,
    ) -> Result<Vec<Box<dyn Sink>>> {
        let (all, open) = (
            || self.0.iter().enumerate(),
            |index, target: &Target| target.open(&signal(index), timing, &self.1),
        );
        all().try_for_each(|(index, (name, target))| {
            target
                .check(&signal(index))
                .map(drop)
                .map_err(|error| error.within(name))
        })?;
        // No file is emptied unless every other sink has opened, and all files can be written.
        let emptied = |target: &Target| target.file().is_some_and(|file| file.1);
        let others = all()
            .map(|(index, (_, target))| (!emptied(target)).then(|| open(index, target)).transpose())
            .collect::<Result<Vec<_>>>()?;
        for (path, _) in self
            .0
            .iter()
            .filter_map(|entry| entry.1.file())
            .filter(|&(path, emptied)| emptied && path != "-")
        {
            // Opening a pipe twice would end it.
            if path
                .metadata()
                .ok()
                .is_none_or(|found| found.is_file() || found.is_dir())
            {
                File::options()
                    .append(true)
                    .create(true)
                    .open(path)
                    .or_input(format_args!("cannot create {}", path.display()))?;
            }
        }
        all()
            .zip(others)
            .map(|((index, (_, target)), other)| other.map_or_else(|| open(index, target), Ok))
            .collect()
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
            summary.tally_row("", &crate::summary::pairs(&report.tally));
            let mut object = tally_object(&[
                grainline_io::Count::new("frames", report.frames),
                grainline_io::Count::new("frames_dropped", report.dropped),
            ]);
            object.extend(
                tally_object(&report.tally)
                    .into_iter()
                    .chain([("name".to_owned(), json!(name))]),
            );
            objects.push(Value::Object(object));
        }
        summary.keys(json!({"sinks": objects}));
        reports
            .into_iter()
            .find_map(|report| report.error)
            .map_or(Ok(()), Err)
    }
}
