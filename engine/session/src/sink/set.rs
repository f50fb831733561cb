//! All the sinks of a session, which are checked and opened together.

use super::target::{Target, Timing};
use super::watched::Watched;
use crate::files::{check_distinct, check_unshared};
use crate::spec::SinkSpec;
use grainline_io::bus::BusWriter;
use grainline_io::decklink::PlayoutOptions;
use grainline_io::{Count, PictureForm, Sink};
use grainline_net::alarm::Alarms;
use grainline_net::memory::make_buffers_lendable;
use grainline_net::runtime::SinkReport;
use grainline_net::runtime::progress::{self, Activity};
use grainline_proto::media::{Frame, Layout, Signal};
use grainline_proto::wire::sdp::Kind;
use grainline_proto::{Context, Error, Result, refuse};
use std::fs::File;
use std::path::{Path, PathBuf};

/// What one sink did.
#[derive(Debug, Clone)]
pub struct NamedSinkReport {
    /// Its name in the settings, or nothing for a sink that the caller supplied.
    pub name: String,
    /// Its counts, and its error if it failed.
    pub report: SinkReport,
}

/// Refuses names that are no sinks and, if the signal is known, sinks that cannot take it.
/// No file is touched.
pub fn check_sinks(spec: &SinkSpec, signal: Option<&Signal>) -> Result<()> {
    let sinks = Sinks::named(spec, None)?;
    if let Some(signal) = signal {
        sinks.check(signal)?;
    }
    Ok(())
}

/// The files that the settings' sinks write.
pub fn sink_files(spec: &SinkSpec) -> Result<Vec<PathBuf>> {
    let sinks = Sinks::named(spec, None)?;
    Ok(sinks
        .targets()
        .flat_map(|target| target.files(None))
        .collect())
}

struct NamedTarget {
    name: String,
    target: Target,
}

impl NamedTarget {
    fn check(&self, signal: &Signal, spec: &SinkSpec) -> Result<Option<Layout>> {
        self.target
            .check(signal, spec)
            .map_err(|error| error.within(&self.name))
    }
}

/// The sinks that the settings name. No file is touched before [`Sinks::open`].
pub struct Sinks {
    all: Vec<NamedTarget>,
    spec: SinkSpec,
    /// The files that the session reads.
    inputs: Vec<PathBuf>,
    /// Where a sink tells of its failure.
    alarms: Alarms,
}

impl Sinks {
    /// Reads the names, and refuses any that would replace one of the `inputs`. `layout` is that of
    /// raw pictures unless the settings give the sinks their own.
    ///
    /// Call it before any frame is allocated, since a bus lends the frames of the source.
    pub fn new(
        spec: &SinkSpec,
        layout: Option<Layout>,
        inputs: &[&Path],
        alarms: &Alarms,
    ) -> Result<Self> {
        let sinks = Self {
            inputs: inputs.iter().map(|&input| input.to_owned()).collect(),
            alarms: alarms.clone(),
            ..Self::named(spec, layout)?
        };
        sinks.check_files(&[])?;
        sinks.refuse_unused_settings()?;

        if sinks.lent_frames() > 0 {
            make_buffers_lendable();
        }
        Ok(sinks)
    }

    fn named(spec: &SinkSpec, layout: Option<Layout>) -> Result<Self> {
        let mut all = Vec::new();
        for name in &spec.to {
            let target = Target::parse(name, spec.to_layout.or(layout), spec)?;
            all.push(NamedTarget {
                name: name.display().to_string(),
                target,
            });
        }
        Ok(Self {
            all,
            spec: spec.clone(),
            inputs: Vec::new(),
            alarms: Alarms::default(),
        })
    }

    /// Refuses sinks that would replace an input, a recording or each other. A recording's files
    /// depend on its signal, so `signals` has each sink's, once they are known.
    fn check_files(&self, signals: &[Signal]) -> Result<()> {
        let mut files = Vec::new();
        for (index, target) in self.targets().enumerate() {
            let is_recording = matches!(target, Target::Recording(..));
            if !is_recording {
                files.extend(target.files(None));
            } else if self.spec.segment.is_none() {
                files.extend(target.files(signals.get(index)));
            }
        }
        let inputs: Vec<_> = self.inputs.iter().map(PathBuf::as_path).collect();
        let outputs: Vec<_> = files.iter().map(PathBuf::as_path).collect();
        check_distinct(&inputs, &outputs)?;

        // Segments are numbered on from whatever is there, so they can clash only with each other.
        let recordings = self.targets().filter_map(|target| match target {
            Target::Recording(path, _) => Some(path.as_path()),
            _ => None,
        });
        check_unshared(&inputs, &recordings.collect::<Vec<_>>())
    }

    fn targets(&self) -> impl Iterator<Item = &Target> {
        self.all.iter().map(|sink| &sink.target)
    }

    fn refuse_unused_settings(&self) -> Result<()> {
        let has_recording = self
            .targets()
            .any(|target| matches!(target, Target::Recording(..)));
        if !has_recording && (self.spec.segment.is_some() || self.spec.codec.is_some()) {
            refuse!("`segment` and `codec` are for recordings, and no sink is a .mxf or .mov file");
        }
        if self.lent_frames() == 0 && self.spec.bus_group.is_some() {
            refuse!("`bus_group` is for the bus, and no sink is bus:NAME");
        }
        if !self.has_card() && self.spec.sets_up_card() {
            refuse!(
                "`sdi_link`, `sdi_level` and `preroll` are for a card, and no sink is decklink:N"
            );
        }
        Ok(())
    }

    /// The frames that a live source must set aside for the preroll of a card.
    pub fn preroll_frames(&self) -> usize {
        match self.spec.preroll {
            Some(frames) => frames.get().into(),
            None if self.has_card() => PlayoutOptions::USUAL_PREROLL,
            None => 0,
        }
    }

    /// The frames that a live source must set aside for the bus.
    pub fn lent_frames(&self) -> usize {
        let channels = self
            .targets()
            .filter(|target| matches!(target, Target::Bus(_)))
            .count();
        channels * BusWriter::LENT_FRAMES
    }

    /// The layout of the first sink of raw pictures.
    pub fn raw_layout(&self) -> Option<Layout> {
        self.targets().find_map(|target| match target {
            Target::Pictures(_, PictureForm::Raw(layout) | PictureForm::Checksums(layout)) => {
                Some(*layout)
            }
            _ => None,
        })
    }

    /// Whether any sink plays out to a card.
    pub fn has_card(&self) -> bool {
        self.targets()
            .any(|target| matches!(target, Target::Card(_)))
    }

    /// Whether any sink has a use for this essence.
    pub fn take(&self, kind: Kind) -> bool {
        self.targets().any(|target| target.takes(kind))
    }

    /// Checks that every sink can take the signal. Returns the layout that spares a card, or else
    /// the first sink, a conversion.
    pub fn check(&self, signal: &Signal) -> Result<Option<Layout>> {
        let cards = self
            .all
            .iter()
            .filter(|sink| matches!(sink.target, Target::Card(_)));

        let mut best = None;
        for sink in cards.chain(&self.all) {
            best = best.or(sink.check(signal, &self.spec)?);
        }
        Ok(best)
    }

    /// Opens every sink for one signal.
    pub fn open(&self, signal: &Signal, timing: Timing) -> Result<Vec<Box<dyn Sink>>> {
        self.open_each(&vec![*signal; self.all.len()], timing)
    }

    /// Opens each sink for a signal of its own.
    ///
    /// No file is emptied unless every other sink has opened, and all the files can be written.
    pub fn open_each(&self, signals: &[Signal], timing: Timing) -> Result<Vec<Box<dyn Sink>>> {
        let each = || self.all.iter().zip(signals);
        for (sink, signal) in each() {
            sink.check(signal, &self.spec)?;
        }
        self.check_files(signals)?;

        let mut harmless = Vec::new();
        for (NamedTarget { target, .. }, signal) in each() {
            harmless.push(match target.emptied_file() {
                Some(_) => None,
                None => Some(target.open(signal, timing, &self.spec, &self.alarms)?),
            });
        }
        self.targets()
            .filter_map(Target::emptied_file)
            .try_for_each(try_writing)?;

        let mut all = Vec::new();
        for ((sink, signal), opened) in each().zip(harmless) {
            // Opening a pipe blocks for as long as it has no reader.
            let open = || sink.target.open(signal, timing, &self.spec, &self.alarms);
            let opened = match opened {
                Some(opened) => opened,
                None => match progress::during(Activity::Working, open) {
                    Ok(opened) => opened,
                    // Its file could be created, so this is a failure to write, such as a full disk.
                    Err(error) if self.all.len() > 1 => Box::new(Unopened(Some(error))),
                    Err(error) => return Err(error),
                },
            };
            all.push(self.watched(opened, &sink.name));
        }
        Ok(all)
    }

    /// A lone sink's failure ends the session, which then reports it. Any other raises an alarm.
    fn watched(&self, sink: Box<dyn Sink>, name: &str) -> Box<dyn Sink> {
        if self.all.len() == 1 {
            return sink;
        }
        Box::new(Watched {
            sink,
            name: name.to_owned(),
            alarms: self.alarms.clone(),
        })
    }

    /// Gives each report, in the order of opening, its sink's name.
    pub fn name_reports(&self, reports: Vec<SinkReport>) -> Vec<NamedSinkReport> {
        let mut names = self.all.iter().map(|sink| sink.name.clone());
        let named = |report| NamedSinkReport {
            name: names.next().unwrap_or_default(),
            report,
        };
        reports.into_iter().map(named).collect()
    }
}

/// Stands for a sink that failed as it opened, and fails as any other does, so that the rest go on.
struct Unopened(Option<Error>);

impl Sink for Unopened {
    fn write(&mut self, _: &Frame) -> Result<()> {
        self.0.take().map_or(Ok(()), Err)
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.0.take().map_or(Ok(Vec::new()), Err)
    }
}

/// Fails if the file cannot be written, and leaves what it holds.
fn try_writing(path: &Path) -> Result<()> {
    // Opening a pipe twice would end it.
    let is_stream = path == "-"
        || path
            .metadata()
            .is_ok_and(|found| !found.is_file() && !found.is_dir());
    if !is_stream {
        let opened = File::options().append(true).create(true).open(path);
        opened.or_input(format_args!("cannot create {}", path.display()))?;
    }
    Ok(())
}
