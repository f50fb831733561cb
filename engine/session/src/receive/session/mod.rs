//! The life of a receiver, from subscribing to its report.

mod changes;
mod detecting;

use super::detect::Detection;
use super::diagnose::{Diagnosis, check_format};
use super::flow_watch::FlowWatch;
use super::health::{self, PathWatch};
use super::output::{Failure, Output};
use super::pipeline::{Pipeline, of_all_links};
use super::sdi::SdiFollower;
use super::sdp_files::SdpFiles;
use super::silence::Silence;
use super::status::{ReceiveReport, ReceiveStatus, Timing};
use super::streams::Streams;
use crate::event::{Event, Journal};
use crate::pool::PortPool;
use crate::session::{RETRY_DELAY, Session};
use crate::sink::NamedSinkReport;
use crate::spec::{NetworkSpec, OnFailure, ReceiveSpec, Seconds, StreamSpec};
use crate::watch::{Interfaces, SlowSinks};
use grainline_io::Sink;
use grainline_net::alarm::Alarm;
use grainline_net::host::clock;
use grainline_net::port::Subscription;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::{Probe, ReceiveCounters};
use grainline_proto::wire::sdp::PerFlow;
use grainline_proto::{Error, Result};

/// The alarm of a failure stays until the next attempt has had this long to fail in the same way.
const PROBATION: TimeSpan = TimeSpan::from_millis(500);
/// How old a packet thread's counts can be. Silence is never found earlier than it could be known.
const COUNTS_MAX_AGE: TimeSpan = TimeSpan::from_millis(50);

/// Receives one signal, as one stream or as four links, and delivers it to sinks.
///
/// The stream can be replaced at any time, by a change to its SDP file or by new settings. The
/// sinks stay open and the counts go on. Where it can, it switches just the flows that differ, and
/// stays in the state `Receiving` meanwhile.
///
/// ```text
///           subscribed              format known               stream or frames at an end
///  Waiting ───────────► Detecting ──────────────► Receiving ──────────────────────────► Ended
///     ▲                (if no SDP states it)       │ ▲  │
///     │                                            └─┘  │  another SDP, or new settings
///     └────────── no stream, or a failure to retry ─────┘
/// ```
///
/// [`ReceiveSession::open`] needs the privileges of AF_XDP. [`ReceiveSession::start`], which opens
/// the sinks, and all that follows need none, unless the stream moves to another interface.
pub struct ReceiveSession {
    spec: ReceiveSpec,
    state: State,
    is_stopping: bool,
    pool: PortPool,
    pipeline: Pipeline,
    /// What is being received or looked for, or last was.
    streams: Option<Streams>,
    sdi: SdiFollower,
    sdp_files: SdpFiles,
    /// The warnings about the SDPs as they were last read, which are not given again.
    sdp_warnings: Vec<String>,
    interfaces: Interfaces,
    diagnosis: Diagnosis,
    flow_watch: FlowWatch,
    path_watch: PathWatch,
    silence: Silence,
    slow_sinks: SlowSinks,
    /// What the sinks did, if they were closed early because one failed.
    failed_sinks: Vec<NamedSinkReport>,
    journal: Journal,
}

/// What a caller may supply besides what the settings name.
#[derive(Default)]
pub struct ReceiveParts {
    /// One more sink.
    pub sink: Option<Box<dyn Sink>>,
    /// A port that is open already.
    pub subscription: Option<Subscription>,
}

enum State {
    /// The stream is to be subscribed to at this time.
    Waiting(SteadyTime),
    /// Its packets wait in the port until [`ReceiveSession::start`].
    Subscribed(Streams),
    Detecting(Box<Detection>),
    Receiving(Box<Progress>),
    Ended(Option<Error>),
}

/// How the current stream has been getting on.
struct Progress {
    connected_at: SteadyTime,
    /// The packets so far, and when that number last rose.
    packets: u64,
    heard_at: SteadyTime,
    /// Why the session has cut the stream off, if that was a failure.
    failure: Option<Error>,
    /// The streams that are to be switched to, until that has begun.
    wanted: Option<Streams>,
    /// Whether [`Event::Listening`] has told of the latest streams.
    is_announced: bool,
}

impl Progress {
    fn starting_now() -> Self {
        let now = clock::steady();
        Self {
            connected_at: now,
            packets: 0,
            heard_at: now,
            failure: None,
            wanted: None,
            is_announced: false,
        }
    }
}

impl ReceiveSession {
    /// Checks the settings and subscribes to the stream. No sink is opened until
    /// [`ReceiveSession::start`].
    pub fn open(spec: ReceiveSpec, pool: &PortPool, parts: ReceiveParts) -> Result<Self> {
        let mut session = Self::with_sink(spec, pool, parts.sink)?;
        let subscribed = session.subscribe(parts.subscription);

        // A stream that is left out may be why this fails, or `start` does, before any poll.
        for warning in session.journal.take_sdp_warnings() {
            log::warn!("{warning}");
        }
        session.state = subscribed?;
        Ok(session)
    }

    /// A session that subscribes and starts as it is polled.
    pub fn new(spec: ReceiveSpec, pool: &PortPool) -> Result<Self> {
        Self::with_sink(spec, pool, None)
    }

    fn with_sink(spec: ReceiveSpec, pool: &PortPool, sink: Option<Box<dyn Sink>>) -> Result<Self> {
        let journal = Journal::default();
        Ok(Self {
            state: State::Waiting(SteadyTime::EPOCH),
            is_stopping: false,
            pool: pool.clone(),
            pipeline: Pipeline::new(&spec, pool, Output::new(&spec, sink, &journal.alarms)?)?,
            streams: None,
            sdi: SdiFollower::default(),
            sdp_files: SdpFiles::new(&spec),
            sdp_warnings: Vec::new(),
            interfaces: Interfaces::of(&[], &journal.alarms),
            diagnosis: Diagnosis::new(spec.reception.pcap.clone(), false),
            flow_watch: FlowWatch::default(),
            path_watch: PathWatch::default(),
            silence: Silence::default(),
            slow_sinks: SlowSinks::default(),
            failed_sinks: Vec::new(),
            journal,
            spec,
        })
    }

    /// Whether a NIC holds steering rules for the stream, which take a privilege to remove. Ask
    /// before [`ReceiveSession::start`].
    pub fn has_steering_rules(&self) -> bool {
        self.pipeline.has_rules()
    }

    /// Has `probe` time the video's packets. Call it before [`ReceiveSession::start`].
    pub fn set_probe(&mut self, probe: Probe) {
        self.pipeline.probe = Some(Box::new(probe));
    }

    /// Opens the sinks and starts receiving, unless the format has yet to be found.
    pub fn start(&mut self) -> Result<()> {
        self.state = match self.take_state() {
            State::Subscribed(streams) => self.begin(streams)?,
            other => other,
        };
        Ok(())
    }

    /// Receives another stream, on these interfaces, into the same sinks. The new stream is made
    /// ready before the old one is left, and any flow that is the same goes on undisturbed.
    pub fn switch(&mut self, stream: StreamSpec, network: NetworkSpec) {
        let has_moved = network != self.spec.network;
        if stream != self.spec.stream {
            self.sdi.forget_place();
        }
        self.spec.stream = stream;
        self.spec.network = network;
        self.sdp_files = SdpFiles::new(&self.spec);

        let wanted = if has_moved {
            None
        } else {
            self.wanted_streams().ok().flatten()
        };
        let is_known =
            wanted == self.streams || wanted.as_ref().is_none_or(|own| !self.needs_detection(own));
        match &mut self.state {
            State::Receiving(progress) if wanted.is_some() && is_known => progress.wanted = wanted,
            state => *state = State::Waiting(SteadyTime::EPOCH),
        }
    }

    /// The counts so far, and the alarms.
    pub fn status(&mut self) -> ReceiveStatus {
        let totals = self.pipeline.totals();
        let links = self.link_counters();
        let mut status = ReceiveStatus {
            ports: self.pipeline.ports.clone(),
            spread: self.pipeline.spread.clone(),
            counters: totals.counters,
            sink_dropped: self.pipeline.sink_dropped(),
            elapsed: totals.elapsed,
            alarms: self.journal.alarms.active(),
            ..ReceiveStatus::default()
        };
        let connection = self.pipeline.connection.as_ref();
        let Some(connection) = connection.filter(|own| !own.streams.has_unknown_sdi()) else {
            return status;
        };

        let mut signal = connection.shape.delivered;
        if let Some(stages) = self.pipeline.output.stage_status() {
            signal = self
                .spec
                .essences
                .selected(stages.signal)
                .unwrap_or(stages.signal);
            if connection.streams.division.is_some() {
                // A picture is damaged by any link's loss, and by a link's absence.
                status.counters.frames_damaged = stages.frames_damaged;
            }
        } else if let (Some(video), Some(rate)) = (&mut signal.video, totals.counters.rate) {
            video.format.rate = rate;
        }
        status.signal = Some(signal);
        status.unpacking = connection.unpacking;

        if !matches!(self.state, State::Waiting(_)) {
            let lead = links
                .iter()
                .flat_map(|link| link.flows.iter())
                .find(|flow| flow.packets > 0);
            status.timing = lead.map(|flow| Timing {
                latency: flow.latency,
                jitter: flow.jitter,
            });
            status.paths = self
                .path_watch
                .paths(&links, connection.streams.links[0].skew());
        }
        status
    }

    /// What ended the session, if it has ended and that was a failure.
    pub fn error(&self) -> Option<&Error> {
        match &self.state {
            State::Ended(error) => error.as_ref(),
            _ => None,
        }
    }

    /// Stops the session if it has not ended, waits for the sinks to write what they have, and says
    /// what it did.
    pub fn finish(mut self) -> ReceiveReport {
        self.stop();
        while !self.is_finished() {
            self.poll(TimeSpan::from_millis(1));
        }

        let status = self.status();
        let error = self.error().cloned();
        let drops = self.pipeline.drops();
        let direct_frames = self.pipeline.direct_frames();
        let mut output = self.pipeline.output.finish();
        if let Some(stages) = &mut output.stages {
            // A change of SDP can put stages in or take them out, and the count covers both.
            stages.frames += direct_frames;
        }
        let sinks = if output.sinks.is_empty() {
            self.failed_sinks
        } else {
            output.sinks
        };
        ReceiveReport {
            error: first_error(&sinks).or(error),
            stages: output.stages,
            probe: self.pipeline.probe,
            status,
            drops,
            sinks,
        }
    }

    fn take_state(&mut self) -> State {
        std::mem::replace(&mut self.state, State::Ended(None))
    }

    fn link_counters(&mut self) -> Vec<ReceiveCounters> {
        self.pipeline
            .link_statuses()
            .iter()
            .map(|link| link.counters)
            .collect()
    }

    /// The state that follows from what has happened since the last poll.
    fn advance(&mut self, state: State, wait: TimeSpan) -> Result<State> {
        match state {
            State::Receiving(progress) => self.follow_stream(progress),
            State::Ended(_) => Ok(state),
            _ if self.is_stopping => {
                self.pipeline.disconnect();
                Ok(State::Ended(None))
            }

            State::Waiting(until) if clock::steady() < until => Ok(state),
            State::Waiting(_) => match self.wanted_streams()? {
                Some(streams) if self.needs_detection(&streams) => {
                    self.pipeline.disconnect();
                    self.pipeline.subscribe(&self.spec, &streams)?;
                    self.begin(streams)
                }
                Some(streams) => self.connect(streams),
                None => {
                    self.pipeline.disconnect();
                    self.silence.forget();
                    self.journal.alarms.clear_if(|_| true);
                    Ok(State::Waiting(SteadyTime::NEVER))
                }
            },
            State::Subscribed(streams) => self.begin(streams),
            State::Detecting(detection) => self.detect(detection, wait),
        }
    }

    /// The state after a failure.
    fn fail(&mut self, error: Error) -> State {
        self.pipeline.disconnect();
        if self.spec.on_failure == OnFailure::End || self.is_stopping {
            return State::Ended(Some(error));
        }
        self.silence.forget();
        self.journal
            .alarms
            .clear_if(|alarm| !matches!(alarm, Alarm::StreamFailed { .. }));
        self.journal.alarms.raise(Alarm::StreamFailed {
            cause: error.to_string(),
        });
        State::Waiting(clock::steady() + RETRY_DELAY)
    }

    /// What the settings and their SDPs now ask for. It records each warning that is new.
    fn wanted_streams(&mut self) -> Result<Option<Streams>> {
        let expected = self.pipeline.output.expected(&self.spec);
        let mut warnings = Vec::new();
        let mut wanted = Streams::of(&self.spec, expected, &mut self.sdp_files, &mut warnings);
        if let Ok(Some(streams)) = &mut wanted {
            self.sdi.complete(streams, &self.spec)?;
        }

        for warning in &warnings {
            if !self.sdp_warnings.contains(warning) {
                self.journal.record(Event::SdpWarning(warning.clone()));
            }
        }
        // A file that is caught half written is no reason to say everything again.
        if wanted.is_ok() || !warnings.is_empty() {
            self.sdp_warnings = warnings;
        }
        wanted
    }

    /// All of starting that takes privileges.
    fn subscribe(&mut self, supplied: Option<Subscription>) -> Result<State> {
        let Some(streams) = self.wanted_streams()? else {
            return Ok(State::Waiting(SteadyTime::NEVER));
        };
        if !self.needs_detection(&streams) {
            // Before a program is attached, which may reset the link.
            self.pipeline.output.shape(&self.spec, &streams)?;
        }

        match supplied {
            Some(subscription) => self.pipeline.supply(&streams.links[0], subscription)?,
            None => self.pipeline.subscribe(&self.spec, &streams)?,
        }
        self.diagnosis = Diagnosis::new(self.spec.reception.pcap.clone(), !self.pool.is_shared());
        Ok(State::Subscribed(streams))
    }

    fn connect(&mut self, streams: Streams) -> Result<State> {
        let alarms = &self.journal.alarms;
        self.pipeline.connect(&self.spec, streams.clone(), alarms)?;
        self.interfaces = Interfaces::of(&self.pipeline.ports, alarms);
        alarms.clear_if(|alarm| matches!(alarm, Alarm::FlowNotJoined { .. }));
        self.clear_alarms_of_last_streams();
        self.streams = Some(streams);

        let mut progress = Box::new(Progress::starting_now());
        self.announce(&mut progress);
        Ok(State::Receiving(progress))
    }

    fn clear_alarms_of_last_streams(&mut self) {
        self.silence.expect_new_stream();
        let alarms = &self.journal.alarms;
        alarms.clear_if(|alarm| {
            matches!(
                alarm,
                Alarm::NoFrames { .. } | Alarm::SdpRefused { .. } | Alarm::SdiRefused { .. }
            )
        });
    }

    /// Says, once, that the latest streams are being listened to.
    fn announce(&mut self, progress: &mut Progress) {
        if !progress.is_announced
            && let Some(latest) = self.pipeline.latest_connection()
        {
            progress.is_announced = true;
            let addresses = latest.streams.addresses();
            self.journal.record(if latest.streams.has_unknown_sdi() {
                Event::Detecting { addresses }
            } else {
                Event::Listening {
                    signal: latest.shape.delivered,
                    addresses,
                }
            });
        }
    }

    /// Watches a stream that is being received, follows its SDP, and sees it to its end.
    fn follow_stream(&mut self, mut progress: Box<Progress>) -> Result<State> {
        if self.pipeline.is_receiving() && !self.is_stopping {
            // A capture stops by itself where its signal changes, so that the result is repeatable.
            if self.spec.reception.is_live() {
                self.follow_sdi(&mut progress)?;
            }
            if let Some(streams) = self.switch_flows(&mut progress)? {
                return self.reconnect(streams);
            }
        }
        self.watch(&mut progress);

        let Some(ended) = self.pipeline.advance(self.spec.reception.is_live()) else {
            return Ok(State::Receiving(progress));
        };
        self.watch(&mut progress);
        self.check_output()?;
        ended?;
        if let Some(error) = progress.failure {
            return Err(error);
        }

        // A sender that changes its format may be heard before its new SDP is seen.
        if !self.is_stopping && !self.has_all_frames() {
            self.follow_sdi(&mut progress)?;
        }
        if !self.is_stopping
            && let Some(streams) = self.next_streams(&mut progress)
        {
            return self.reconnect(streams);
        }
        self.judge()?;
        Ok(State::Ended(None))
    }

    fn has_all_frames(&mut self) -> bool {
        let delivered = self.pipeline.totals().counters.frames;
        self.spec
            .limits
            .frames
            .is_some_and(|limit| delivered >= limit)
    }

    /// Raises and clears the alarms of a running stream, and ends one that is idle or has no
    /// interface left.
    fn watch(&mut self, progress: &mut Progress) {
        let links = self.pipeline.link_statuses();
        let (Some(latest), Some(streams)) = (of_all_links(&links), &self.streams) else {
            return;
        };
        let is_guessed = match &self.spec.stream {
            StreamSpec::Routed(routes) => routes.ancillary.iter().any(|route| route.is_guessed),
            other => matches!(other, StreamSpec::Listen(_)),
        };
        let totals = self.pipeline.totals().counters;
        let counters: Vec<_> = links.iter().map(|link| link.counters).collect();
        let first = &streams.links[0];
        let now = clock::steady();

        // With `idle`, silence is how the stream is expected to end.
        let may_end = self
            .spec
            .limits
            .idle_timeout()
            .is_some_and(|idle| idle < Seconds::FOREVER.0);
        if self.spec.reception.is_live() && !may_end && !self.is_stopping {
            let expected = PerFlow::from_fn(|kind| first.transport(kind).is_some());
            let paths = self.path_watch.paths(&counters, first.skew());
            let path_packets = paths.map(|paths| paths.map(|path| path.packets));
            self.silence.look(expected, &totals, path_packets, now);
        }

        let flows = self.silence.stopped_flows();
        self.flow_watch
            .watch(first, is_guessed, flows, &totals, &mut self.journal);

        let alarms = &self.journal.alarms;
        let paths = self.silence.stopped_paths();
        self.path_watch
            .watch(&counters, first.skew(), paths, now, alarms);
        health::watch_format(&latest.counters, alarms);
        self.diagnosis.watch(streams, &latest.counters, alarms);
        self.slow_sinks.watch(self.pipeline.sink_dropped(), alarms);
        if latest.counters.frames > 0 || now - progress.connected_at > PROBATION {
            alarms.clear_if(|alarm| matches!(alarm, Alarm::StreamFailed { .. }));
        }

        if let Err(error) = self.interfaces.watch(&self.pool, alarms) {
            progress.failure = Some(error);
            self.pipeline.cut_off();
        }

        let packets = latest.counters.total(|flow| flow.packets + flow.malformed);
        if packets != progress.packets {
            progress.packets = packets;
            progress.heard_at = now;
        }
        if let Some(idle) = self.spec.limits.idle_timeout()
            && self.spec.reception.is_live()
            && now - progress.heard_at >= idle + COUNTS_MAX_AGE
        {
            self.pipeline.conclude();
        }
    }

    /// Fails if a stage has, or every sink.
    fn check_output(&mut self) -> Result<()> {
        match self.pipeline.output.take_failure() {
            None => Ok(()),
            Some(Failure::Stage(error)) => Err(error),
            Some(Failure::Sinks(reports)) => {
                self.failed_sinks = reports;
                Err(first_error(&self.failed_sinks).unwrap_or(Error::failed("a sink has stopped")))
            }
        }
    }

    /// Fails, or warns, if the stream that has ended was not what was asked for.
    fn judge(&mut self) -> Result<()> {
        let Some(streams) = &self.streams else {
            return Ok(());
        };
        if self.spec.limits.frames == Some(0) {
            return Ok(());
        }

        let counters = self.pipeline.totals().counters;
        check_format(streams, &counters)?;
        if counters.frames == 0 && !self.is_stopping {
            self.diagnosis
                .explain_silence(streams, &counters, &self.pipeline.drops())?;
        }
        Ok(())
    }
}

fn first_error(sinks: &[NamedSinkReport]) -> Option<Error> {
    sinks.iter().find_map(|sink| sink.report.error.clone())
}

impl Session for ReceiveSession {
    fn poll(&mut self, wait: TimeSpan) -> Vec<Event> {
        let state = self.take_state();
        let was_detecting = matches!(state, State::Detecting(_));
        self.state = self
            .advance(state, wait)
            .unwrap_or_else(|error| self.fail(error));

        // Detecting has spent the time on packets, and a caller should hear of events at once.
        let events = self.journal.take();
        if !was_detecting && !self.is_finished() && events.is_empty() {
            clock::sleep(wait);
        }
        events
    }

    fn stop(&mut self) {
        self.is_stopping = true;
        if matches!(self.state, State::Receiving(_)) {
            self.pipeline.cut_off();
        }
    }

    fn is_finished(&self) -> bool {
        matches!(self.state, State::Ended(_))
    }
}
