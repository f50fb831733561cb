//! The life of a sender, from opening its source to its report.

use super::announce::Announcer;
use super::flows::Flows;
use super::run::{PreparedRun, Run, RunEnd, RunLayout};
use super::status::{SendReport, SendStatus, Transmission};
use crate::event::{Event, Journal};
use crate::files::check_distinct;
use crate::pool::{PortPool, SendPorts, Spread};
use crate::session::{RETRY_DELAY, Session};
use crate::source::{Opener, open_source};
use crate::spec::{OnFailure, PaceName, PacerName, SendSpec, TransportName, bus_channel};
use crate::wire;
use grainline_io::bus::BusReader;
use grainline_io::record::unused_name;
use grainline_io::stage::split;
use grainline_io::{Count, Source, Synchronised};
use grainline_net::alarm::Alarm;
use grainline_net::host::{Placement, Role, clock, unprivileged};
use grainline_net::port::{CaptureOut, IdealWire, Outgoing, WirePort};
use grainline_net::runtime::{self, Transmitter};
use grainline_proto::media::{Signal, SteadyTime, TimeSpan};
use grainline_proto::stream::Plan;
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result, refuse};
use std::path::Path;
use std::sync::Arc;

/// Sends one signal, as one stream or as four links, for as long as its source lasts.
///
/// The sending is a series of *runs*, each of one signal. A new run starts, with a new SDP, when
/// the source changes its signal or the caller changes any setting but the routes. The counts go on
/// from run to run.
///
/// ```text
///            source open, ports open          start
///  Waiting ───────────────────────► Prepared ───────► Running ───► Ended
///     ▲                                ▲                │ │
///     │                                └─ new signal ───┘ │
///     └──────── new settings, or a failure to retry ──────┘
/// ```
///
/// A bus channel is awaited on the way out of `Waiting`. With a limit of no frames, `Prepared` is
/// replaced by a state that only writes the SDP. A failure that is not to be retried ends it.
///
/// [`SendSession::open`] needs the privileges of AF_XDP, and [`SendSession::start`] and all that
/// follows need none unless the settings change or a failure is retried.
pub struct SendSession {
    spec: SendSpec,
    state: State,
    is_stopping: bool,
    pool: PortPool,
    /// Those of each link. They are kept from run to run, so that a change of signal opens nothing.
    ports: Vec<SendPorts>,
    announcer: Announcer,
    transmission: Option<Transmission>,
    earlier_runs: Totals,
    journal: Journal,
}

/// What a caller may supply in place of what the settings name.
#[derive(Default)]
pub struct SendParts {
    /// The source, to which nothing is then added.
    pub source: Option<Box<dyn Source>>,
    /// Ports that are open already.
    pub ports: Option<Outgoing>,
}

enum State {
    /// The source is to be opened at this time.
    Waiting(SteadyTime),
    /// The source is a bus channel that has had no frame yet.
    AwaitingBus(Box<BusReader>),
    Prepared(PreparedRun),
    /// No frame is wanted, so there is only an SDP to write.
    OnlyAnnouncing(Flows),
    Running(Box<Run>),
    Ended(Option<Error>),
}

#[derive(Default)]
struct Totals {
    status: runtime::SendStatus,
    source_dropped: u64,
    /// Those of the source that was opened last, which keeps its own totals from run to run.
    source_counts: Vec<Count>,
    /// Those of all the sources before it.
    earlier_source_counts: Vec<Count>,
}

impl Totals {
    /// Adds the last source's counts to those of the sources before it.
    fn close_source(&mut self) {
        for count in self.source_counts.drain(..) {
            let mut earlier = self.earlier_source_counts.iter_mut();
            match earlier.find(|own| own.name == count.name) {
                Some(own) => own.value += count.value,
                None => self.earlier_source_counts.push(count),
            }
        }
    }
}

impl SendSession {
    /// Opens the source and the ports, and checks that the one fits the other. Nothing is sent,
    /// and no SDP is written, until [`SendSession::start`].
    pub fn open(spec: SendSpec, pool: &PortPool, parts: SendParts) -> Result<Self> {
        check(&spec)?;
        let mut session = Self::new(spec, pool);

        if let Some(outgoing) = parts.ports {
            session.ports = vec![session.own_ports(outgoing)?];
        }
        let source = match parts.source {
            Some(source) => source,
            None => session.open_source(None)?,
        };
        session.state = session.prepare_source(source)?;
        Ok(session)
    }

    /// A session that opens and starts as it is polled. It never waits for a bus channel's writer,
    /// so it can be given other settings at any time.
    pub fn new(spec: SendSpec, pool: &PortPool) -> Self {
        Self {
            announcer: Announcer::new(&spec),
            spec,
            state: State::Waiting(SteadyTime::EPOCH),
            is_stopping: false,
            pool: pool.clone(),
            ports: Vec::new(),
            transmission: None,
            earlier_runs: Totals::default(),
            journal: Journal::default(),
        }
    }

    /// Writes the SDP and sends the first packets of a session that [`SendSession::open`] made.
    pub fn start(&mut self) -> Result<()> {
        let opened = self.take_state();
        if matches!(opened, State::Prepared(_)) {
            self.journal
                .record(Event::ClockFound(self.announcer.clock().clone()));
        }
        match self.begin(opened) {
            Ok(state) => self.state = state,
            Err(error) => self.state = State::Ended(Some(error)),
        }
        self.error().cloned().map_or(Ok(()), Err)
    }

    /// Goes on with other settings, unless the session has been told to stop.
    ///
    /// If only the routes differ, the flows that they move, start or stop change between two
    /// frames, and the others go on untouched. Otherwise the run ends at the end of its frame.
    pub fn reconfigure(&mut self, spec: SendSpec) {
        if let State::Running(run) = &mut self.state
            && spec.unrouted() == self.spec.unrouted()
            && !spec.is_off()
            && run.redirect(&spec)
        {
            let flows = run.layout.flows(&spec);
            self.spec = spec;
            if let Err(error) = self.announce(flows) {
                // The stream matters more than its file.
                log::warn!("{error}");
            }
            return;
        }

        if let State::Running(run) = self.take_state() {
            run.stop();
            self.end_run(*run);
        }
        self.spec = spec;
        self.ports.clear();
        self.journal.alarms.clear_if(|_| true);
        self.state = State::Waiting(SteadyTime::EPOCH);
    }

    /// The SDP of the latest run.
    pub fn sdp(&self) -> Option<&str> {
        self.announcer.sdp()
    }

    /// The counts so far, and the alarms.
    pub fn status(&mut self) -> SendStatus {
        let mut total = self.earlier_runs.status;
        let mut is_cut_off = false;
        if let State::Running(run) = &mut self.state {
            total = total.followed_by(run.status());
            is_cut_off = run.is_cut_off();
        }
        SendStatus {
            transmission: self.transmission.clone(),
            counters: total.counters,
            packets_dropped: total.port_dropped,
            is_cut_off,
            elapsed: total.elapsed,
            wire: total.wire,
            alarms: self.journal.alarms.active(),
        }
    }

    /// What ended the session, if it has ended and that was a failure.
    pub fn error(&self) -> Option<&Error> {
        match &self.state {
            State::Ended(error) => error.as_ref(),
            _ => None,
        }
    }

    /// Stops the session if it has not ended, and says what it did.
    pub fn finish(mut self) -> SendReport {
        self.stop();
        while !self.is_finished() {
            self.poll(TimeSpan::from_millis(1));
        }

        let status = self.status();
        self.earlier_runs.close_source();
        SendReport {
            error: self.error().cloned(),
            clock: self.announcer.clock().clone(),
            source_dropped: self.earlier_runs.source_dropped + status.counters.frames_dropped,
            source_counts: self.earlier_runs.earlier_source_counts,
            status,
        }
    }

    /// Takes the state out to be consumed. The caller puts the next one in its place.
    fn take_state(&mut self) -> State {
        std::mem::replace(&mut self.state, State::Ended(None))
    }

    /// The state that follows from what has happened since the last poll.
    fn advance(&mut self, state: State) -> Result<State> {
        match state {
            State::Running(mut run) if !run.is_finished() => {
                run.watch(&self.pool, &self.journal.alarms);
                Ok(State::Running(run))
            }
            State::Running(run) => match self.end_run(*run) {
                RunEnd::Changed(links) if !self.is_stopping => {
                    let prepared = self.prepare_links(links)?;
                    self.begin(prepared)
                }
                RunEnd::Done | RunEnd::Changed(_) => Ok(State::Ended(None)),
                RunEnd::SourceFailed(error) | RunEnd::PortFailed(error) => Err(error),
            },
            State::Ended(_) => Ok(state),
            _ if self.is_stopping => Ok(State::Ended(None)),

            State::Waiting(until) if self.spec.is_off() || clock::steady() < until => Ok(state),
            State::Waiting(_) => {
                check(&self.spec)?;
                match bus_channel(&self.spec.source.input.from) {
                    Some(channel) => {
                        let reader = BusReader::new(channel?, self.journal.alarms.clone());
                        self.advance(State::AwaitingBus(Box::new(reader)))
                    }
                    None => self.open_and_begin(None),
                }
            }
            State::AwaitingBus(mut reader) => {
                if reader.await_signal()? {
                    reader.idle = self.spec.source.limits.idle_timeout();
                    self.open_and_begin(Some(reader))
                } else {
                    Ok(State::AwaitingBus(reader))
                }
            }
            State::Prepared(_) | State::OnlyAnnouncing(_) => self.begin(state),
        }
    }

    /// The state after a failure.
    fn fail(&mut self, error: Error) -> State {
        if self.spec.on_failure == OnFailure::End || self.is_stopping {
            return State::Ended(Some(error));
        }
        // The source is opened afresh, and what it had raised goes with the old one.
        self.journal
            .alarms
            .clear_if(|alarm| !matches!(alarm, Alarm::StreamFailed { .. }));
        self.journal.alarms.raise(Alarm::StreamFailed {
            cause: error.to_string(),
        });
        State::Waiting(clock::steady() + RETRY_DELAY)
    }

    fn open_and_begin(&mut self, bus: Option<Box<BusReader>>) -> Result<State> {
        self.earlier_runs.close_source();
        let source = self.open_source(bus)?;
        let prepared = self.prepare_source(source)?;
        self.begin(prepared)
    }

    /// Opens the source, with `bus` as its input if that is open already. A live one is put on the
    /// frame grid.
    fn open_source(&self, bus: Option<Box<BusReader>>) -> Result<Box<dyn Source>> {
        let spec = &self.spec.source;
        let delays = self.spec.delays.delays(spec.is_live())?;

        let _node = self.pool.sending_core(&self.spec)?.prefer_memory();
        let mut opener = Opener::of(spec, &self.journal.alarms);
        // Delayed pictures keep the source's buffers. Delayed audio is copied, and needs none.
        opener.held = delays.frames + delays.video_frames;
        opener.is_for_sdi = self.spec.flows.transport == TransportName::St2022_6;
        if let Some(reader) = bus {
            opener.supply(&spec.input.from, reader);
        }
        // A card's driver and FFmpeg must not inherit the privileges that the ports still need.
        let source = unprivileged(|| open_source(spec, opener))?;

        Ok(if spec.is_live() {
            Box::new(Synchronised::new(source, delays, self.spec.pacing.depth()))
        } else {
            source
        })
    }

    fn prepare_source(&mut self, source: Box<dyn Source>) -> Result<State> {
        let _node = self.pool.sending_core(&self.spec)?.prefer_memory();
        let links = match self.spec.flows.split {
            Some(division) => split(source, division, self.spec.files.pcap.is_none())?,
            None => vec![source],
        };
        self.prepare_links(links)
    }

    /// Makes a run of each link's source ready.
    fn prepare_links(&mut self, sources: Vec<Box<dyn Source>>) -> Result<State> {
        let signals: Vec<Signal> = sources.iter().map(|source| source.signal()).collect();
        let mut signal = whole_signal(&signals);
        signal.audio = signal
            .audio
            .map(|audio| self.spec.flows.audio_format(audio));
        let layout = RunLayout::of(&self.spec, signals)?;
        let flows = &layout.whole;
        let first = &flows.links[0];

        let mut transmission = Transmission {
            signal,
            ports: Vec::new(),
            spread: Spread::default(),
            packing: None,
            wire: None,
            pace: first.video.as_ref().and_then(|flow| flow.essence.pace),
            has_two_paths: flows.has_two_paths(),
        };
        let wants_no_frame = self.spec.source.limits.frames == Some(0);
        if wants_no_frame && self.spec.files.pcap.is_none() {
            self.transmission = Some(transmission);
            let flows = layout.flows(&self.spec);
            return Ok(flows.map_or(State::Ended(None), State::OnlyAnnouncing));
        }

        match &layout.routes {
            Some(routes) => {
                self.open_ports(&routes.for_ports(first, &self.spec.network()), flows)?
            }
            None => self.open_ports(first, flows)?,
        }
        for ports in &self.ports {
            if let Some(booking) = &ports.booking {
                transmission
                    .spread
                    .add_link(booking, ports.transmitter.ports());
            }
        }

        let run = PreparedRun::new(sources, layout, &self.ports, &self.spec)?;
        transmission.wire = self.ports[0].transmitter.wire();
        transmission.ports = self.ports[0].transmitter.ports().to_vec();
        transmission.packing = run.packing();
        self.transmission = Some(transmission);
        Ok(State::Prepared(run))
    }

    /// Gives each link a packet thread whose ports reach the addresses of `way`, unless it has one.
    fn open_ports(&mut self, way: &Description, flows: &Flows) -> Result<()> {
        for link in flows.links.iter().skip(self.ports.len()) {
            let ports = match (self.ports.first(), &self.spec.files.pcap) {
                // Ports that are not the pool's take all the links.
                (Some(own), _) if own.booking.is_none() => own.clone(),
                (_, Some(path)) => self.capture_ports(path)?,
                (_, None) => self.pool.sending(way, link, &self.spec)?,
            };
            self.ports.push(ports);
        }

        for (ports, link) in self.ports.iter().zip(&flows.links) {
            if let Some(booking) = &ports.booking {
                booking.carry(link);
            }
        }
        Ok(())
    }

    /// A packet thread that writes a capture file.
    fn capture_ports(&self, path: &Path) -> Result<SendPorts> {
        let pacing = &self.spec.pacing;
        // A session that starts again by itself must not destroy what it has written.
        let path = match self.spec.on_failure {
            OnFailure::Retry => unused_name(path),
            OnFailure::End => path.to_owned(),
        };
        let create = || CaptureOut::create(&path, self.spec.marking.marking());
        if pacing.pacer == PacerName::Software {
            return self.own_ports(Outgoing::new(vec![Box::new(create()?)]));
        }

        let settings = pacing.wire_settings(wire::speed_of(pacing, &[])?);
        let port: Box<dyn WirePort> = Box::new(IdealWire::new(create()?, &settings));
        let placement = Placement::choose(Role::Send, self.spec.network.listed_cores())?;
        let transmitter =
            Transmitter::start_wire(Outgoing::new(vec![port]), settings, placement.clone())?;
        Ok(SendPorts {
            transmitter: Arc::new(transmitter),
            placement,
            booking: None,
        })
    }

    /// A packet thread for ports that are not shared.
    fn own_ports(&self, outgoing: Outgoing) -> Result<SendPorts> {
        let placement = Placement::choose(Role::Send, self.spec.network.listed_cores())?;
        let transmitter = Arc::new(Transmitter::start(outgoing, placement.clone())?);
        Ok(SendPorts {
            transmitter,
            placement,
            booking: None,
        })
    }

    /// Announces what has been prepared, and then sends it.
    fn begin(&mut self, prepared: State) -> Result<State> {
        match prepared {
            State::OnlyAnnouncing(flows) => {
                let origins = self.spec.network().origins(&flows.links[0])?;
                self.announcer.announce(&self.spec, flows, origins)?;
                Ok(State::Ended(None))
            }
            State::Prepared(run) => {
                self.announce(run.layout.flows(&self.spec))?;

                let done = self.earlier_runs.status.counters;
                let limit = self
                    .spec
                    .source
                    .limits
                    .frames_after(done.frames + done.frames_dropped);
                let running = run.start(limit, &self.journal.alarms)?;
                self.journal
                    .alarms
                    .clear_if(|alarm| matches!(alarm, Alarm::StreamFailed { .. }));
                Ok(State::Running(Box::new(running)))
            }
            other => Ok(other),
        }
    }

    /// Writes the SDP of the flows that are on, and tells of them. With none, the last SDP stays.
    fn announce(&mut self, flows: Option<Flows>) -> Result<()> {
        let (Some(flows), Some(transmission)) = (flows, &mut self.transmission) else {
            return Ok(());
        };
        transmission.has_two_paths = flows.has_two_paths();
        let origins = transmission.ports.iter().map(|port| port.source).collect();
        let event = Event::Sending {
            signal: transmission.signal,
            addresses: flows.addresses(),
        };

        self.announcer.announce(&self.spec, flows, origins)?;
        self.journal.record(event);
        Ok(())
    }

    /// Waits for a run's end, and adds its counts to the totals.
    fn end_run(&mut self, run: Run) -> RunEnd {
        let report = run.wait(&self.journal.alarms);
        let totals = &mut self.earlier_runs;
        totals.status = totals.status.followed_by(report.status);
        totals.source_dropped += report.source_dropped;
        totals.source_counts = report.source_counts;

        if let RunEnd::PortFailed(_) = report.end {
            for ports in self.ports.drain(..) {
                self.pool.forget(&ports);
            }
        }
        report.end
    }
}

impl Session for SendSession {
    fn poll(&mut self, wait: TimeSpan) -> Vec<Event> {
        let state = self.take_state();
        self.state = self.advance(state).unwrap_or_else(|error| self.fail(error));

        self.announcer.follow_clock(&self.spec, &mut self.journal);

        // A caller should hear of events at once.
        let events = self.journal.take();
        if !self.is_finished() && events.is_empty() {
            clock::sleep(wait);
        }
        events
    }

    fn stop(&mut self) {
        self.is_stopping = true;
        if let State::Running(run) = &self.state {
            run.stop();
        }
    }

    fn is_finished(&self) -> bool {
        matches!(self.state, State::Ended(_))
    }
}

/// Refuses settings that can never work, before any picture is allocated for them.
pub(super) fn check(spec: &SendSpec) -> Result<()> {
    let SendSpec {
        source,
        files,
        flows,
        network,
        ..
    } = spec;
    let outputs: Vec<_> = [&files.sdp, &files.pcap]
        .into_iter()
        .flatten()
        .map(AsRef::as_ref)
        .collect();
    check_distinct(&source.files(), &outputs)?;

    if let [first, second] = flows.to[..]
        && first == second
        && network.iface.len() < 2
    {
        refuse!(
            "both paths go to {first} on one interface; give the second another address or \
             another `iface`"
        );
    }
    // These are worked out again where they are used. Here only their refusals are wanted.
    spec.pacing.check(spec.packets.pace != PaceName::Off)?;
    super::sdi::check_transport(spec)?;
    spec.delays.delays(source.is_live())?;
    Placement::choose(Role::Send, network.listed_cores())?;

    if let Some(format) = source.video.format
        && !source.is_live()
    {
        Plan::check_rate(&spec.packets.video(source.video.applied_to(format, None)?))?;
    }
    Ok(())
}

/// The signal that one link, or four together, carry.
fn whole_signal(links: &[Signal]) -> Signal {
    let mut signal = links[0];
    if let Some(video) = &mut signal.video
        && links.len() == 4
    {
        video.format.width *= 2;
        video.format.height *= 2;
    }
    signal
}
