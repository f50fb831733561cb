//! All that lies behind a receiver's links: the merge, the processing stages and the sinks.
//!
//! With nothing to do to the pictures, the packet thread delivers straight into the sinks' queues.
//! Otherwise each link delivers into an inlet, and a pump draws the frames through the stages:
//!
//! ```text
//! link ─────────────────────────────────────► sinks
//! links ─► inlets ─► [merge] ─► [stages] ─► pump ─► sinks
//! ```
//!
//! The sinks are opened once, and stay open through every change of stream.

use super::streams::{Expected, Streams};
use crate::inlet::{InletQueue, inlet};
use crate::pump::{Origin, Pump, PumpEnd, PumpReport, PumpStatus};
use crate::sink::{NamedSinkReport, Sinks, Timing};
use crate::source::{Opener, add_stages, signal_after_stages};
use crate::spec::{ReceiveSpec, StreamSpec};
use grainline_io::stage::{MergeRules, Merged};
use grainline_io::{Selecting, Sink, Source};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::Placement;
use grainline_net::runtime::Fanout;
use grainline_proto::media::{Layout, Signal, TimeSpan};
use grainline_proto::pixel::Quad;
use grainline_proto::wire::sdp::{Kind, USUAL_SKEW};
use grainline_proto::{Error, Result};
use std::path::Path;

/// The frames that a stage may keep of what a link delivers, besides those that wait to be merged.
const STAGE_HOLDS: usize = 4;
/// A link's frames wait for as long as FFmpeg may take to start.
const FFMPEG_START: TimeSpan = TimeSpan::from_millis(500);
/// The most memory that is spent on that.
const FFMPEG_START_BYTES: usize = 128 << 20;

/// The sinks, and whatever stands before them.
pub struct Output {
    sinks: Sinks,
    /// A sink of the caller's, until the sinks are opened.
    supplied: Option<Box<dyn Sink>>,
    /// The open sinks, while neither a link nor a pump has them.
    idle_sinks: Option<Fanout>,
    /// The most frames that the sinks hold at once, from the time that they are opened.
    sinks_hold: Option<usize>,
    stages: Option<Stages>,
    /// What stages that have ended delivered.
    earlier_stages: Option<PumpReport>,
    /// The frames that links which have stopped delivered straight to the sinks.
    pub direct_frames: u64,
}

struct Stages {
    pump: Pump,
    /// What they were built for.
    shape: Shape,
    /// Each link's way in, while no link has it.
    idle_inlets: Vec<Fanout>,
}

/// How one stream passes through the output.
#[derive(Clone, PartialEq)]
pub struct Shape {
    /// What each link delivers.
    pub links: Vec<Signal>,
    /// What the sinks are offered, before any channels are selected.
    pub delivered: Signal,
    /// Whether the links deliver into inlets.
    pub has_stages: bool,
    /// The frames that wait for each sink.
    depth: usize,
    /// The frames that wait at each inlet.
    inlet_depth: usize,
    inlet_queue: InletQueue,
    merge_rules: MergeRules,
}

/// The two ends of new inlets, one for each link.
pub struct Inlets {
    pub outputs: Vec<Fanout>,
    pub sources: Vec<Box<dyn Source>>,
}

impl Output {
    /// Reads the sinks' names. Nothing is opened yet.
    pub fn new(
        spec: &ReceiveSpec,
        supplied: Option<Box<dyn Sink>>,
        alarms: &Alarms,
    ) -> Result<Self> {
        let mut inputs: Vec<&Path> = spec.processing.with.iter().map(AsRef::as_ref).collect();
        inputs.extend(spec.processing.filter_file.as_deref());
        inputs.extend(spec.reception.pcap.as_deref());
        if let StreamSpec::SdpFiles(paths) = &spec.stream {
            inputs.extend(paths.iter().map(|path| path.as_path()));
        }

        let sinks = Sinks::new(&spec.sinks, spec.video.layout, &inputs, alarms)?;
        spec.delays.delays(sinks.has_card())?;
        Ok(Self {
            sinks,
            supplied,
            idle_sinks: None,
            sinks_hold: None,
            stages: None,
            earlier_stages: None,
            direct_frames: 0,
        })
    }

    /// What a stream with no SDP is listened to for.
    pub fn expected(&self, spec: &ReceiveSpec) -> Expected {
        let essences = &spec.essences;
        Expected {
            audio: !essences.omits_audio()
                && (self.sinks.take(Kind::Audio) || essences.describes_audio()),
            ancillary: !essences.omits_ancillary() && self.sinks.take(Kind::Ancillary),
            layout: spec.video.layout.or(self.sinks.raw_layout()),
        }
    }

    /// How `streams` would pass through, or why a stage or a sink cannot take them.
    pub fn shape(&self, spec: &ReceiveSpec, streams: &Streams) -> Result<Shape> {
        let layout = self.layout(spec, streams)?;
        let links: Vec<Signal> = streams
            .links
            .iter()
            .map(|link| link.signal(layout))
            .collect();
        let delivered = signal_after_stages(&spec.processing, streams.signal(layout))?;
        self.sinks.check(&spec.essences.selected(delivered)?)?;

        let is_live = spec.reception.is_live();
        let depth_for = |signal: &Signal| match spec.reception.queue {
            Some(frames) => frames.get().into(),
            None => Fanout::usual_depth(frame_bytes(signal)),
        };
        let depth = depth_for(&delivered);
        let first = &streams.links[0];
        let merge_rules = MergeRules {
            // The first link's pictures wait for its audio and its ancillary data.
            first_link_delay: if first.transports().count() > 1 {
                first.alignment.max_delay
            } else {
                TimeSpan::ZERO
            },
            skew: spec.reception.skew().unwrap_or(USUAL_SKEW),
            outlives_links: true,
        };

        let link = &links[0];
        let mut inlet_depth = depth_for(link);
        if is_live && spec.processing.uses_ffmpeg() {
            let affordable = FFMPEG_START_BYTES / frame_bytes(link).max(1);
            inlet_depth += (link.rate.count_in(FFMPEG_START) as usize).min(affordable);
        }
        let mut held = STAGE_HOLDS;
        if streams.division.is_some() {
            held += merge_rules.frames_held(link.rate);
        } else if !spec.processing.replaces_pictures() {
            // The link's own buffers go all the way to the sinks.
            held += 2 * depth + self.sinks.lent_frames() + STAGE_HOLDS;
        }

        Ok(Shape {
            has_stages: streams.division.is_some() || spec.processing.is_wanted(),
            inlet_queue: InletQueue {
                backlog: is_live.then_some(depth),
                held,
            },
            links,
            delivered,
            depth,
            inlet_depth,
            merge_rules,
        })
    }

    /// The layout to unpack into: the one that spares the sinks a conversion, unless a stage needs
    /// the natural one, for which this gives `None`.
    fn layout(&self, spec: &ReceiveSpec, streams: &Streams) -> Result<Option<Layout>> {
        if spec.processing.is_wanted() {
            return Ok(None);
        }
        let signal = streams.signal(None);
        let wanted = self.sinks.check(&signal)?.or(spec.video.layout);

        if let (Some(division), Some(format)) = (streams.division, signal.format()) {
            Quad::new(&format, wanted.unwrap_or(signal.layout()), division)?;
        }
        Ok(wanted)
    }

    /// The most frames that are held at once of what one link delivers. Where it delivers straight
    /// to the sinks, this opens them.
    pub fn frames_held(
        &mut self,
        spec: &ReceiveSpec,
        shape: &Shape,
        placement: &Placement,
    ) -> Result<usize> {
        if shape.has_stages {
            // An inlet's queue, the frame that is being passed on, and the one in the inlet.
            return Ok(shape.inlet_depth + 2 + shape.inlet_queue.held);
        }
        self.open_sinks(spec, shape, placement)
    }

    /// Opens the sinks unless they are open. Returns the most frames that they hold at once.
    fn open_sinks(
        &mut self,
        spec: &ReceiveSpec,
        shape: &Shape,
        placement: &Placement,
    ) -> Result<usize> {
        if let Some(held) = self.sinks_hold {
            return Ok(held);
        }
        let timing = Timing {
            live: spec.reception.is_live(),
            delays: spec.delays.delays(self.sinks.has_card())?,
        };
        let opened = self
            .sinks
            .open(&spec.essences.selected(shape.delivered)?, timing)?;

        let mut sinks = Vec::new();
        for sink in opened.into_iter().chain(self.supplied.take()) {
            sinks.push(match spec.essences.selection(&shape.delivered)? {
                Some(selection) => Box::new(Selecting::new(selection, sink)),
                None => sink,
            });
        }
        let fanout = self
            .idle_sinks
            .insert(Fanout::start(sinks, shape.depth, Some(placement))?);
        Ok(*self.sinks_hold.insert(fanout.held()))
    }

    /// Takes back what a link that has stopped delivered into.
    pub fn take_back(&mut self, output: Fanout) {
        match &mut self.stages {
            Some(stages) => stages.idle_inlets.push(output),
            None => self.idle_sinks = Some(output),
        }
    }

    /// What each link is to deliver into, if the output is ready for this shape as it stands.
    pub fn reuse(&mut self, shape: &Shape) -> Option<Vec<Fanout>> {
        if !shape.has_stages {
            self.close_stages();
            return self.idle_sinks.take().map(|sinks| vec![sinks]);
        }
        let stages = self.stages.as_mut()?;
        let fits = stages.shape == *shape && stages.idle_inlets.len() == shape.links.len();
        fits.then(|| std::mem::take(&mut stages.idle_inlets))
    }

    /// Makes an inlet for each link. Frames wait in them until [`Output::start_stages`].
    pub fn inlets(shape: &Shape, placement: &Placement) -> Result<Inlets> {
        let mut inlets = Inlets {
            outputs: Vec::new(),
            sources: Vec::new(),
        };
        for &signal in &shape.links {
            let (sink, source) = inlet(signal, shape.inlet_queue);
            inlets.outputs.push(Fanout::start(
                vec![sink],
                shape.inlet_depth,
                Some(placement),
            )?);
            inlets.sources.push(source);
        }
        Ok(inlets)
    }

    /// Lets any earlier stages deliver what they hold, and then starts new ones on `links`.
    pub fn start_stages(
        &mut self,
        spec: &ReceiveSpec,
        streams: &Streams,
        shape: &Shape,
        mut links: Vec<Box<dyn Source>>,
        placement: &Placement,
        alarms: &Alarms,
    ) -> Result<()> {
        self.close_stages();
        alarms.clear_if(|alarm| {
            matches!(
                alarm,
                Alarm::QuadLinkDown { .. } | Alarm::FilterRestarting { .. }
            )
        });

        let whole: Box<dyn Source> = match streams.division {
            Some(division) => Box::new(Merged::new(
                links,
                division,
                shape.merge_rules,
                alarms.clone(),
            )?),
            None => links.remove(0),
        };
        let mut opener = Opener::new(&spec.video, &spec.essences, alarms);
        opener.looped = true;
        opener.held = STAGE_HOLDS;
        let others = opener.open_all(&spec.processing.with)?;
        let source = add_stages(&spec.processing, whole, others, alarms)?;

        // Only now, so that a mistake in a filter replaces no file.
        self.open_sinks(spec, shape, placement)?;
        let sinks = self
            .idle_sinks
            .take()
            .ok_or_else(|| Error::failed("the sinks have been closed"))?;
        let staged_frames = self
            .earlier_stages
            .as_ref()
            .map_or(0, |earlier| earlier.frames);
        let limit = spec.limits.frames_after(staged_frames + self.direct_frames);
        let pump = Pump::start(source, Origin::Queue, sinks, limit, Some(placement.clone()))?;
        self.stages = Some(Stages {
            pump,
            shape: shape.clone(),
            idle_inlets: Vec::new(),
        });
        Ok(())
    }

    pub fn has_stages(&self) -> bool {
        self.stages.is_some()
    }

    /// Whether there are stages, and they have delivered their last frame.
    pub fn stages_have_ended(&self) -> bool {
        self.stages
            .as_ref()
            .is_some_and(|stages| stages.pump.is_finished())
    }

    /// Closes the idle inlets, and waits for the stages to deliver what they hold. No link may be
    /// delivering into them, unless they have ended.
    pub fn close_stages(&mut self) {
        let Some(Stages {
            pump, idle_inlets, ..
        }) = self.stages.take()
        else {
            return;
        };
        drop(idle_inlets);

        let PumpEnd { report, sinks } = pump.wait();
        self.idle_sinks = Some(sinks);
        self.earlier_stages = Some(match self.earlier_stages.take() {
            Some(earlier) => earlier.followed_by(report),
            None => report,
        });
    }

    /// How the running stages are doing, with the counts of earlier ones added.
    pub fn stage_status(&mut self) -> Option<PumpStatus> {
        let mut status = match (&mut self.stages, &self.earlier_stages) {
            (Some(stages), _) => stages.pump.status(),
            (None, Some(earlier)) => PumpStatus {
                signal: earlier.signal,
                frames: 0,
                frames_damaged: 0,
                sink_dropped: 0,
            },
            (None, None) => return None,
        };
        if let Some(earlier) = &self.earlier_stages {
            status.frames += earlier.frames;
            status.frames_damaged += earlier.frames_damaged;
        }
        Some(status)
    }

    /// The frames that slow sinks have lost, unless a link has the sinks.
    pub fn sink_dropped(&mut self) -> u64 {
        match &mut self.stages {
            Some(stages) => stages.pump.status().sink_dropped,
            None => self.idle_sinks.as_ref().map_or(0, Fanout::dropped),
        }
    }

    /// Why the stages or all the sinks have stopped, if they have. Failed sinks are closed, and are
    /// opened afresh for the next stream.
    pub fn take_failure(&mut self) -> Option<Failure> {
        if let Some(failed) = self.idle_sinks.take_if(|sinks| sinks.has_failed()) {
            self.sinks_hold = None;
            return Some(Failure::Sinks(self.sinks.name_reports(failed.finish())));
        }
        self.earlier_stages
            .as_mut()?
            .error
            .take()
            .map(Failure::Stage)
    }

    /// Waits for the sinks to write what they have.
    pub fn finish(mut self) -> OutputReport {
        self.close_stages();
        let reports = self.idle_sinks.map(Fanout::finish).unwrap_or_default();
        OutputReport {
            stages: self.earlier_stages,
            sinks: self.sinks.name_reports(reports),
        }
    }
}

/// What has failed behind the links.
pub enum Failure {
    Stage(Error),
    /// The reports of all the sinks, each of which has failed.
    Sinks(Vec<NamedSinkReport>),
}

pub struct OutputReport {
    pub stages: Option<PumpReport>,
    pub sinks: Vec<NamedSinkReport>,
}

fn frame_bytes(signal: &Signal) -> usize {
    signal
        .video
        .map_or(0, |video| video.layout.frame_bytes(&video.format))
}
