//! A session with no network: from a source to sinks.

use crate::event::{Event, Journal};
use crate::pump::{Origin, Pump, PumpEnd, PumpReport};
use crate::session::Session;
use crate::sink::{NamedSinkReport, Sinks, Timing};
use crate::source::{Opener, open_source};
use crate::spec::CopySpec;
use crate::watch::SlowSinks;
use grainline_io::stage::split;
use grainline_io::{Sink, Source};
use grainline_net::alarm::Alarm;
use grainline_net::host::clock;
use grainline_net::runtime::Fanout;
use grainline_proto::media::{Rate, Signal, TimeSpan};
use grainline_proto::{Error, Result, refuse};
use std::collections::BTreeMap;

/// The frames that wait for each sink. A source has few buffers, and the sinks must not hold all.
const DEPTH: usize = 2;
/// The same behind a live source, which cannot wait for a sink.
pub(crate) const LIVE_DEPTH: usize = 8;

/// Copies a source to sinks until it ends. With `split`, each of four sinks gets one link.
pub struct CopySession {
    sinks: Sinks,
    origin: Origin,
    limit: Option<u64>,
    /// Opened and not yet started: one for all the sinks, or one for each link.
    ready: Vec<Branch>,
    /// Each branch's, until it has ended.
    pumps: Vec<Option<Pump>>,
    ends: BTreeMap<usize, PumpEnd>,
    slow_sinks: SlowSinks,
    journal: Journal,
}

/// What a caller may supply besides what the settings name.
#[derive(Default)]
pub struct CopyParts {
    /// The source, in place of the one that is named. Nothing is then added to it.
    pub source: Option<Box<dyn Source>>,
    /// One more sink, for a signal that is not split.
    pub sink: Option<Box<dyn Sink>>,
}

struct Branch {
    source: Box<dyn Source>,
    sinks: Fanout,
}

/// How a [`CopySession`] is doing.
#[derive(Debug, Clone, Default)]
pub struct CopyStatus {
    /// The frames that have been offered to the sinks.
    pub frames: u64,
    /// The frames that slow sinks have lost, summed over them.
    pub sink_dropped: u64,
    /// The rate of the frames, while they flow.
    pub rate: Option<Rate>,
    /// The alarms that are raised now.
    pub alarms: Vec<Alarm>,
}

/// What a [`CopySession`] did.
#[derive(Debug, Clone)]
pub struct CopyReport {
    /// What the source delivered. Of four links, it is the first's.
    pub source: PumpReport,
    /// What each sink did.
    pub sinks: Vec<NamedSinkReport>,
    /// The alarms that were raised at the end.
    pub alarms: Vec<Alarm>,
    /// The first failure of a sink, or else of the source.
    pub error: Option<Error>,
}

impl CopySession {
    /// Opens the source, which for a bus channel waits for its first frame, and then the sinks.
    pub fn open(spec: &CopySpec) -> Result<Self> {
        Self::open_with(spec, CopyParts::default())
    }

    /// Opens a session with some parts of the caller's own.
    pub fn open_with(spec: &CopySpec, parts: CopyParts) -> Result<Self> {
        let journal = Journal::default();
        let sinks = Sinks::new(
            &spec.sinks,
            spec.source.video.layout,
            &spec.source.files(),
            &journal.alarms,
        )?;
        let timing = Timing {
            live: spec.source.is_live(),
            delays: spec.delays.delays(sinks.has_card())?,
        };
        let sink_count = spec.sinks.to.len();
        if spec.split.is_some() && sink_count != 4 {
            refuse!(
                "`split` makes four links, and there are {sink_count} sinks; give `to` one for each"
            );
        }

        let depth = if timing.live { LIVE_DEPTH } else { DEPTH };
        let opener = Opener {
            wanted_layout: sinks.raw_layout(),
            held: depth
                + timing.delays.frames
                + timing.delays.video_frames
                + sinks.lent_frames()
                + sinks.preroll_frames(),
            ..Opener::of(&spec.source, &journal.alarms)
        };
        let source = match parts.source {
            Some(source) => source,
            None => open_source(&spec.source, opener)?,
        };

        let mut ready = Vec::new();
        if let Some(division) = spec.split {
            let links = split(source, division, true)?;
            let signals: Vec<Signal> = links.iter().map(|link| link.signal()).collect();
            let fanouts = Fanout::start_each(sinks.open_each(&signals, timing)?, depth)?;
            for (source, sinks) in links.into_iter().zip(fanouts) {
                ready.push(Branch { source, sinks });
            }
        } else {
            let mut opened = sinks.open(&source.signal(), timing)?;
            opened.extend(parts.sink);
            ready.push(Branch {
                source,
                sinks: Fanout::start(opened, depth, None)?,
            });
        }

        Ok(Self {
            sinks,
            origin: if spec.source.is_bus() {
                Origin::Queue
            } else {
                Origin::Source
            },
            limit: spec.source.limits.frames,
            ready,
            pumps: Vec::new(),
            ends: BTreeMap::new(),
            slow_sinks: SlowSinks::default(),
            journal,
        })
    }

    /// Lets the frames flow.
    pub fn start(&mut self) -> Result<()> {
        for Branch { source, sinks } in self.ready.drain(..) {
            self.pumps.push(Some(Pump::start(
                source,
                self.origin,
                sinks,
                self.limit,
                None,
            )?));
        }
        Ok(())
    }

    /// The counts so far.
    pub fn status(&mut self) -> CopyStatus {
        let all: Vec<_> = self.pumps.iter_mut().flatten().map(Pump::status).collect();
        CopyStatus {
            frames: all.first().map_or(0, |first| first.frames),
            rate: all.first().map(|first| first.signal.rate),
            sink_dropped: all.iter().map(|pump| pump.sink_dropped).sum(),
            alarms: self.journal.alarms.active(),
        }
    }

    /// Waits for the sinks to write what they have. Call it once the session has finished.
    ///
    /// # Panics
    /// If it has not.
    pub fn finish(self) -> CopyReport {
        let mut sources = Vec::new();
        let mut sinks = Vec::new();
        for PumpEnd {
            report,
            sinks: fanout,
        } in self.ends.into_values()
        {
            sources.push(report);
            sinks.extend(fanout.finish());
        }

        let sink_error = sinks.iter().find_map(|sink| sink.error.clone());
        let source_error = sources.iter().find_map(|source| source.error.clone());
        CopyReport {
            source: sources.swap_remove(0),
            sinks: self.sinks.name_reports(sinks),
            alarms: self.journal.alarms.active(),
            error: sink_error.or(source_error),
        }
    }
}

impl Session for CopySession {
    fn poll(&mut self, wait: TimeSpan) -> Vec<Event> {
        clock::sleep(wait);
        let sink_dropped = self.status().sink_dropped;
        self.slow_sinks.watch(sink_dropped, &self.journal.alarms);

        // Collecting a link that has ended ends the others too.
        for (index, slot) in self.pumps.iter_mut().enumerate() {
            if let Some(pump) = slot.take_if(|pump| pump.is_finished()) {
                self.ends.insert(index, pump.wait());
            }
        }
        self.journal.take()
    }

    fn stop(&mut self) {
        self.pumps.iter().flatten().for_each(Pump::stop);
    }

    fn is_finished(&self) -> bool {
        self.pumps.iter().all(Option::is_none)
    }
}
