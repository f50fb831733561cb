//! A sending core: one packet thread, one queue of each port, and any number of streams.

use super::router::Router;
use super::task::{Control, Ending, Inbox, MAX_STREAMS, Worker};
use super::{Feed, SourceReport, Task};
use crate::host::{Load, Placement, clock};
use crate::port::{Account, Accounts, Backend, Outgoing, PortInfo, Routing, SentNames};
use crate::runtime::Next;
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};
use grainline_proto::stream::{Fit, SendCounters, Sender, traffic};
use grainline_proto::wire::sdp::Description;
use grainline_proto::wire::udp::{IP_HEADER, Marking};
use grainline_proto::{Error, Result, refuse};
use std::sync::Arc;

const REPORT_EVERY: TimeSpan = TimeSpan::from_millis(50);
/// A thread that sleeps is woken late, so the last of every wait is spent spinning.
const SPIN: TimeSpan = TimeSpan::from_millis(1);
/// Between two looks for a frame that the source did not have.
const RETRY: TimeSpan = TimeSpan::from_micros(100);
/// How long an ending stream waits for its last packets, which never leave if the link is down.
const END_PATIENCE: TimeSpan = TimeSpan::from_secs(1);

#[derive(Debug, Clone, Copy, Default)]
pub struct SendStatus {
    pub counters: SendCounters,
    /// This stream's packets that did not leave on each path: those that the path had no room
    /// for, and those that the kernel or the device refused.
    pub port_dropped: [u64; 2],
    /// From the first packet to the last.
    pub elapsed: TimeSpan,
}

impl SendStatus {
    /// The totals of two runs through one port.
    pub fn followed_by(self, later: Self) -> Self {
        let counters = self.counters.followed_by(later.counters);
        Self {
            counters,
            elapsed: self.elapsed + later.elapsed,
            port_dropped: [0, 1].map(|path| self.port_dropped[path] + later.port_dropped[path]),
        }
    }
}

pub struct SendReport {
    pub status: SendStatus,
    pub source: SourceReport,
    pub error: Option<Error>,
}

pub type Sending = Task<SendStatus, SendReport>;

pub struct Transmitter {
    worker: Arc<Worker<Stream>>,
    ports: Vec<PortInfo>,
}

impl Transmitter {
    /// A capture file is written in virtual time.
    pub fn start(outgoing: Outgoing, placement: Placement) -> Result<Self> {
        let real_time = outgoing.ports[0].info().backend != Backend::Capture;
        Self::start_on(outgoing, real_time.then_some(placement))
    }

    /// Without a placement nothing waits for the clock, which jumps to whatever is due next.
    pub fn start_on(outgoing: Outgoing, placement: Option<Placement>) -> Result<Self> {
        let (ports, streams) = (outgoing.infos(), Vec::with_capacity(MAX_STREAMS));
        let worker = Worker::start("send", move |inbox| {
            let real_time = placement.inspect(Placement::enter).is_some();
            crate::host::drop_privileges(false);
            PacketThread {
                outgoing,
                streams,
                accounts: Accounts::default(),
                real_time,
                now: TaiTime::EPOCH,
                next_report: SteadyTime::EPOCH,
            }
            .run(inbox);
        })?;
        Ok(Self { worker, ports })
    }

    pub fn ports(&self) -> &[PortInfo] {
        &self.ports
    }

    /// The packet sizes that suit every port.
    pub fn fit(&self) -> Fit {
        let fits = self.ports.iter().map(|port| port.fit);
        Fit {
            equal_sizes: fits.clone().any(|fit| fit.equal_sizes),
            best_udp: fits.filter_map(|fit| fit.best_udp).min(),
        }
    }

    /// The headers for a sender's packets. It refuses what is too large or too fast for a port, and may wait for ARP.
    pub fn route(
        &self,
        sender: &Sender,
        description: &Description,
        marking: Marking,
    ) -> Result<Router> {
        let (Load { packets, bytes }, copies) = (
            traffic(description, self.fit()),
            description.first_paths()?.len().div_ceil(self.ports.len()) as f64,
        );
        let load = Load {
            packets: packets * copies,
            bytes: bytes * copies,
        };
        self.ports
            .iter()
            .filter_map(|port| port.link.as_ref())
            .try_for_each(|link| link.carry(load))?;
        let needed = sender.largest_udp() + IP_HEADER;
        if let Some(link) = self
            .ports
            .iter()
            .filter_map(|port| port.link.as_ref())
            .find(|link| needed > link.mtu)
        {
            let (name, mtu) = (&link.name, link.mtu);
            refuse!(
                "packets of {needed} bytes are above the MTU of {name}, which is {mtu}; use --max-udp {}, \
                 or `ip link set {name} mtu 9000` here and at every hop",
                mtu.saturating_sub(IP_HEADER)
            );
        }
        Router::new(description, &self.ports, marking)
    }

    pub fn add(&self, feed: Feed, sender: Sender, router: &Router) -> Result<Sending> {
        let control = Control::new();
        let stream = Stream {
            feed,
            sender,
            routing: router.routing.clone(),
            account: Account::default(),
            changes: router.changes.clone(),
            _names: router.names.clone(),
            control: control.clone(),
            status: SendStatus::default(),
            started: None,
            open: true,
            wake: TaiTime::EPOCH,
            give_up: None,
            error: None,
        };
        self.worker.add(Box::new(stream), control)
    }
}

struct Stream {
    feed: Feed,
    sender: Sender,
    routing: Routing,
    account: Account,
    changes: Arc<ArrayQueue<Routing>>,
    /// They last as long as the stream does, even if its router is dropped.
    _names: SentNames,
    control: Arc<Control<SendStatus, SendReport>>,
    status: SendStatus,
    /// When the first packet left, on the steady clock.
    started: Option<SteadyTime>,
    /// More frames may come.
    open: bool,
    /// When it next has something to do.
    wake: TaiTime,
    /// On the steady clock, once it is ending.
    give_up: Option<SteadyTime>,
    error: Option<Error>,
}

impl Ending<SendReport> for Stream {
    fn report(self: Box<Self>) -> SendReport {
        SendReport {
            status: self.status,
            source: self.feed.finish(),
            error: self.error,
        }
    }
}

impl Stream {
    /// When the sender wants its next frame, if one may come.
    fn wanted_at(&self) -> Option<TaiTime> {
        self.sender.wants_frame_at().filter(|_| self.open)
    }

    /// Returns false if the source had none ready.
    fn take_frame(&mut self, now: TaiTime) -> bool {
        match if self.control.should_stop() {
            Next::End
        } else {
            self.feed.next()
        } {
            Next::Frame(frame) => self.sender.admit(frame, now),
            Next::Wait => return false,
            Next::Changed | Next::End => {
                self.open = false;
                self.sender.finish();
            }
        }
        true
    }

    /// Does what is due, and returns whether that was to build packets.
    #[inline]
    fn turn(&mut self, now: TaiTime, real_time: bool, outgoing: &mut Outgoing) -> bool {
        while self.wanted_at().is_some_and(|time| time <= now) {
            let now = if !real_time && self.feed.is_live() {
                now.max(clock::tai())
            } else {
                now
            };
            match (self.take_frame(now), real_time) {
                (true, true) => {}
                (true, false) => self.feed.hurry(),
                (false, true) => {
                    self.sender.starve();
                    break;
                }
                (false, false) => {
                    // Virtual time stands still meanwhile, and the other streams have their turns.
                    clock::sleep(RETRY);
                    self.wake = self.wake.min(now);
                    return false;
                }
            }
        }
        let sent = self.sender.poll(now, &mut outgoing.outlet(&self.routing)) > 0;
        let frame = self
            .wanted_at()
            .map(|time| if time <= now { now + RETRY } else { time });
        self.wake = self
            .sender
            .next_due()
            .unwrap_or(TaiTime::NEVER)
            .min(frame.unwrap_or(TaiTime::NEVER));
        sent
    }

    fn is_over(&mut self, drained: bool, steady: SteadyTime) -> bool {
        let spent = self.wake == TaiTime::NEVER;
        if spent || self.control.should_stop() {
            self.give_up.get_or_insert(steady + END_PATIENCE);
        }
        (spent && drained) || self.error.is_some() || self.give_up.is_some_and(|time| steady > time)
    }
}

struct PacketThread {
    outgoing: Outgoing,
    /// A stream comes and goes in its box, so that this thread frees nothing.
    #[allow(clippy::vec_box)]
    streams: Vec<Box<Stream>>,
    accounts: Accounts,
    real_time: bool,
    now: TaiTime,
    /// On the steady clock.
    next_report: SteadyTime,
}

impl PacketThread {
    fn run(&mut self, inbox: &Inbox<Stream>) {
        while let Some(first) = inbox.wait() {
            self.adopt(first);
            let mut timeline = clock::Timeline::default();
            self.now = self.now.max(timeline.now().time);
            while !self.streams.is_empty() {
                if let Some(stream) = inbox.take() {
                    self.adopt(stream);
                }
                if self.real_time {
                    self.read_clock(&mut timeline);
                }
                self.turn();
            }
        }
    }

    fn adopt(&mut self, mut stream: Box<Stream>) {
        // A worker takes no more streams than there are accounts.
        stream.account = self.accounts.open().unwrap_or_default();
        stream.routing.charge_to(stream.account);
        self.streams.push(stream);
    }

    fn read_clock(&mut self, timeline: &mut clock::Timeline) {
        let clock::Reading { time, step } = timeline.now();
        self.now = time;
        for stream in self.streams.iter_mut().filter(|_| step != TimeSpan::ZERO) {
            stream.sender.clock_stepped(step);
            stream.wake = TaiTime::EPOCH;
        }
    }

    fn turn(&mut self) {
        let (now, steady) = (self.now, clock::steady());
        let (mut next, mut any_spent, mut any_sent) = (TaiTime::NEVER, false, false);
        for stream in &mut self.streams {
            if stream.wake <= now && stream.turn(now, self.real_time, &mut self.outgoing) {
                stream.status.elapsed = steady - *stream.started.get_or_insert(steady);
                any_sent = true;
            }
            (next, any_spent) = (
                next.min(stream.wake),
                any_spent || stream.wake == TaiTime::NEVER,
            );
        }
        let drained = self.outgoing.flush();
        if steady >= self.next_report || any_spent {
            self.next_report = steady + REPORT_EVERY;
            self.report(drained, steady);
        }
        // A stream that only looks for its source's frame need not be woken on time.
        let precise = || {
            self.streams.iter().any(|stream| {
                stream
                    .sender
                    .next_due()
                    .is_some_and(|due| due <= now + SPIN + RETRY)
            })
        };
        match next.saturating_since(now) {
            _ if !self.real_time => {
                self.now = if next == TaiTime::NEVER {
                    now
                } else {
                    now.max(next)
                }
            }
            _ if self.streams.is_empty() => {}
            wait if wait > SPIN => pause(if drained {
                (wait - SPIN).min(REPORT_EVERY)
            } else {
                RETRY
            }),
            // The port is full, and whoever empties it may share this core.
            wait if wait <= TimeSpan::ZERO && !drained && !any_sent => std::thread::yield_now(),
            RETRY if drained && !precise() => pause(RETRY),
            _ => std::hint::spin_loop(),
        }
    }

    /// Publishes each stream's status, and hands back those that are over.
    fn report(&mut self, drained: bool, steady: SteadyTime) {
        let failure = self.outgoing.check().err();
        for index in (0..self.streams.len()).rev() {
            let stream = &mut self.streams[index];
            stream.status = SendStatus {
                counters: stream.sender.counters(),
                port_dropped: self.outgoing.dropped_of(stream.account),
                ..stream.status
            };
            stream.control.publish(stream.status);
            stream.error.clone_from(&failure);
            if let Some(routing) = stream.changes.pop() {
                stream.routing = routing;
                stream.routing.charge_to(stream.account);
            }
            if stream.is_over(drained, steady) {
                let stream = self.streams.swap_remove(index);
                self.accounts.close(stream.account);
                stream.control.clone().end(stream);
            }
        }
    }
}

/// A new stream or a stop cuts it short.
fn pause(time: TimeSpan) {
    std::thread::park_timeout(time.to_duration());
}
