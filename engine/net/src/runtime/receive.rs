//! Receiving cores: each a packet thread with its ports, which hands every packet to all the streams that want it.

use super::task::{Control, Ending, Host, Inbox, MAX_STREAMS, Worker};
use super::{Fanout, Task};
use crate::host::{Placement, clock};
use crate::port::{Backend, OwnPort, Polled, PortDrops, PortInfo, ReceivePort, Subscription};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};
use grainline_proto::stream::{FrameStock, Probe, ReceiveCounters, Receiver};
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Error, Result, fail};
use std::net::SocketAddrV4;
use std::sync::{Arc, Mutex, PoisonError};

const REPORT_EVERY: TimeSpan = TimeSpan::from_millis(50);
/// Between two looks at a sink that has no room.
const NAP: TimeSpan = TimeSpan::from_micros(100);
/// After this long without a packet a thread sleeps between polls, dedicated core or not.
const QUIET: TimeSpan = TimeSpan::from_millis(200);

/// The time between two polls of held ports while there is no stream.
const HELD_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(10);

/// When to stop without being told to.
#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    pub frames: Option<u64>,
    /// This long without a packet of the stream.
    pub idle: Option<TimeSpan>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ReceiveStatus {
    pub counters: ReceiveCounters,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
    /// From the first packet to the last.
    pub elapsed: TimeSpan,
}

impl ReceiveStatus {
    /// The totals of two runs into the same sinks.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            counters: self.counters.followed_by(later.counters),
            elapsed: self.elapsed + later.elapsed,
            ..later
        }
    }
}

pub struct ReceiveReport {
    pub status: ReceiveStatus,
    pub drops: PortDrops,
    pub probe: Option<Box<Probe>>,
    pub stock: Option<FrameStock>,
    /// Both are still open, for a changed signal to go on through.
    pub subscription: Subscription,
    pub fanout: Fanout,
    pub error: Option<Error>,
}

pub type Receiving = Task<ReceiveStatus, ReceiveReport>;

/// Shared ports stay open, and their programs attached, for as long as this or any of its streams lives.
pub struct Listener {
    cores: Vec<Core>,
    /// What is left of the held subscriptions, whose ports are with the packet threads.
    held: Mutex<Vec<Subscription>>,
}

/// One of a listener's packet threads.
struct Core {
    worker: Arc<Worker<Stream>>,
    held_ports: HeldPorts,
}

/// Ports on their way to a packet thread, with no stream.
type HeldPorts = Arc<ArrayQueue<Box<dyn ReceivePort>>>;

impl Listener {
    /// A thread for each core. `None` leaves one unpinned, as suits a capture file.
    pub fn start(cores: impl IntoIterator<Item = Option<Placement>>) -> Result<Self> {
        let start = |placement: Option<Placement>| {
            let (streams, ports) = (
                Vec::with_capacity(MAX_STREAMS),
                Vec::with_capacity(MAX_STREAMS),
            );
            let table = Vec::with_capacity(6 * MAX_STREAMS);
            let held_ports = Arc::new(ArrayQueue::new(MAX_STREAMS));
            let arriving = Arc::clone(&held_ports);
            let worker = Worker::start("receive", move |inbox| {
                let spin = placement
                    .inspect(Placement::enter)
                    .is_some_and(|placement| placement.dedicated);
                crate::host::drop_privileges(false);
                PacketThread {
                    ports,
                    streams,
                    table,
                    spin,
                    arriving,
                    holds_ports: false,
                }
                .run(inbox);
            })?;
            Ok(Core { worker, held_ports })
        };
        Ok(Self {
            cores: cores.into_iter().map(start).collect::<Result<_>>()?,
            held: Mutex::default(),
        })
    }

    fn core_of(&self, subscription: &Subscription) -> Result<&Core> {
        let Some(core) = self.cores.get(subscription.core) else {
            fail!(
                "the stream arrives on core {} of a listener that has {}",
                subscription.core,
                self.cores.len()
            );
        };
        Ok(core)
    }

    /// Gives a subscription's shared ports to their packet thread, with no stream, for as long as
    /// the listener lives.
    ///
    /// Packets that arrive for a later subscription before its stream is added are discarded, as
    /// they are while another stream is on the core.
    pub fn hold(&self, mut subscription: Subscription) -> Result<()> {
        let core = self.core_of(&subscription)?;
        for port in subscription.shared.drain(..) {
            if core.held_ports.push(port).is_err() {
                fail!("a core takes at most {MAX_STREAMS} ports; give more cores");
            }
        }
        core.worker.wake();

        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        held.push(subscription);
        Ok(())
    }

    pub fn add(
        &self,
        subscription: Subscription,
        receiver: Receiver,
        fanout: Fanout,
        limits: Limits,
    ) -> Result<Receiving> {
        let worker = &self.core_of(&subscription)?.worker;
        let control = Control::new();
        let stream = Stream {
            live: subscription
                .infos
                .iter()
                .all(|info| info.backend != Backend::Capture),
            second_link: subscription.infos.get(1).and_then(link_of),
            subscription,
            receiver,
            fanout,
            control: control.clone(),
            left: limits.frames.unwrap_or(u64::MAX),
            idle: limits.idle,
            span: None,
            heard: (clock::steady(), 0),
            end: None,
        };
        worker.add(Box::new(stream), control)
    }
}

fn link_of(info: &PortInfo) -> Option<u32> {
    info.link.as_ref().map(|link| link.index)
}

enum End {
    /// The stream ended or fell silent.
    Ended,
    /// We stop while it goes on.
    CutOff,
    Failed(Error),
}

struct Stream {
    subscription: Subscription,
    receiver: Receiver,
    fanout: Fanout,
    control: Arc<Control<ReceiveStatus, ReceiveReport>>,
    /// The packets come from a network, which does not wait for us.
    live: bool,
    second_link: Option<u32>,
    /// Frames still to deliver.
    left: u64,
    idle: Option<TimeSpan>,
    /// When the first packet came and when the last did.
    span: Option<(TaiTime, TaiTime)>,
    /// When a packet was last seen, on the steady clock, and how many there were by then.
    heard: (SteadyTime, u64),
    end: Option<End>,
}

impl Stream {
    fn status(&self) -> ReceiveStatus {
        let elapsed = self
            .span
            .map_or(TimeSpan::ZERO, |(first, last)| last - first);
        ReceiveStatus {
            counters: self.receiver.counters(),
            sink_dropped: self.fanout.dropped(),
            elapsed,
        }
    }

    /// Returns whether there is a backlog, which must be read before any port is.
    fn catch_up(&mut self) -> bool {
        let behind = !self.subscription.backlog.is_empty();
        if behind && let Some((path, datagram, time)) = self.subscription.backlog.take() {
            self.receiver.packet_on(path, &datagram, time);
            self.span.get_or_insert((time, time)).1 = time;
        }
        behind
    }

    /// Returns whether any packet came. A capture is read only while there is room for its frames.
    fn poll_own(&mut self) -> bool {
        let Self {
            subscription,
            receiver,
            span,
            end,
            ..
        } = self;
        let mut busy = false;
        for OwnPort { path, port } in subscription
            .own
            .iter_mut()
            .filter(|_| self.live || self.fanout.all_ready())
        {
            if !self.live && !receiver.has_room() {
                break;
            }
            let polled = port.poll(&mut |datagram, time| {
                receiver.packet_on(*path, datagram, time);
                span.get_or_insert((time, time)).1 = time;
            });
            busy |= polled != Ok(Polled::Idle);
            match polled {
                Ok(Polled::Until(time)) => receiver.tick(SteadyTime::from_nanos(time.as_nanos())),
                Ok(Polled::End) => *end = Some(End::Ended),
                Ok(Polled::Idle | Polled::Packets) => {}
                Err(error) => *end = Some(End::Failed(error)),
            }
        }
        busy
    }

    /// A live stream's frames wait while every sink is behind, but only as long as the receiver has buffers.
    fn deliver(&mut self) {
        while self.left > 0
            && self.receiver.may_have_frame()
            && (if self.live {
                self.fanout.any_ready() || !self.receiver.has_room()
            } else {
                self.fanout.all_ready()
            })
            && let Some(frame) = self.receiver.pop()
        {
            self.fanout.offer(&frame);
            self.left -= 1;
        }
        if self.left == 0 {
            self.end.get_or_insert(End::CutOff);
        } else if self.control.should_stop() {
            let end = if self.control.is_concluded() {
                End::Ended
            } else {
                End::CutOff
            };
            self.end.get_or_insert(end);
        }
    }

    /// Whether frames are piling up behind every sink.
    fn is_crowded(&self) -> bool {
        self.live && self.receiver.may_have_frame() && !self.fanout.any_ready()
    }

    fn review(&mut self, now: SteadyTime) {
        let status = self.status();
        self.control.publish(status);
        let packets = status.counters.total(|flow| flow.packets + flow.malformed);
        self.heard = if packets == self.heard.1 {
            self.heard
        } else {
            (now, packets)
        };
        if self.receiver.is_wrong_format() || self.fanout.has_failed() {
            self.end.get_or_insert(End::CutOff);
        } else if self.live && self.idle.is_some_and(|idle| now - self.heard.0 >= idle) {
            self.end.get_or_insert(End::Ended);
        }
    }
}

impl Ending<ReceiveReport> for Stream {
    /// The sinks are waited for here, away from the packet thread.
    fn report(mut self: Box<Self>) -> ReceiveReport {
        self.receiver.finish(matches!(self.end, Some(End::CutOff)));
        while self.left > 0 && !self.fanout.has_failed() {
            match self.fanout.all_ready().then(|| self.receiver.pop()) {
                Some(Some(frame)) => {
                    self.fanout.offer(&frame);
                    self.left -= 1;
                }
                Some(None) if self.receiver.has_blocks() => break,
                _ => clock::sleep(NAP),
            }
        }
        let (status, drops) = (self.status(), self.subscription.drops());
        let error = if let Some(End::Failed(error)) = self.end {
            Some(error)
        } else {
            None
        };
        ReceiveReport {
            status,
            drops,
            probe: self.receiver.probe.take(),
            stock: self.receiver.into_stock(),
            subscription: self.subscription,
            fanout: self.fanout,
            error,
        }
    }
}

struct PacketThread {
    ports: Vec<Box<dyn ReceivePort>>,
    /// A stream comes and goes in its box, so that this thread frees nothing.
    #[allow(clippy::vec_box)]
    streams: Vec<Box<Stream>>,
    /// Each flow's address and its stream, in order.
    table: Vec<(u64, usize)>,
    spin: bool,
    arriving: HeldPorts,
    /// Some of the ports were given without a stream.
    holds_ports: bool,
}

fn key(address: SocketAddrV4) -> u64 {
    u64::from(address.ip().to_bits()) << 16 | u64::from(address.port())
}

impl PacketThread {
    fn run(&mut self, inbox: &Inbox<Stream>) {
        let (mut next_review, mut last_packet, mut next_yield) =
            (SteadyTime::EPOCH, SteadyTime::EPOCH, SteadyTime::EPOCH);
        loop {
            if let Some(stream) = inbox.take() {
                self.adopt(stream);
            }
            if self.streams.is_empty() {
                if inbox.is_closed() {
                    return;
                }
                self.idle();
                continue;
            }
            let now = clock::steady();
            let busy = self.streams.iter_mut().any(|stream| stream.catch_up())
                || self.poll_shared()
                    | self
                        .streams
                        .iter_mut()
                        .fold(false, |busy, stream| stream.poll_own() | busy);
            for stream in &mut self.streams {
                if stream.live && !busy {
                    stream.receiver.tick(now);
                }
                stream.deliver();
                if now >= next_review {
                    stream.review(now);
                }
            }
            next_review = if now >= next_review {
                self.adopt_held_ports();
                now + REPORT_EVERY
            } else {
                next_review
            };
            self.retire();
            // Back from a stall, the rings hold more frames than the sinks' queues do. On a shared core the sinks
            // cannot run until we let them.
            if busy
                && !self.spin
                && now >= next_yield
                && self.streams.iter().any(|stream| stream.is_crowded())
            {
                clock::sleep(TimeSpan::from_millis(1));
                next_yield = clock::steady() + TimeSpan::from_millis(1);
            }
            if busy {
                last_packet = now;
            } else if now - last_packet > QUIET {
                clock::sleep(TimeSpan::from_millis(1));
            } else if !self.spin {
                let own = self
                    .streams
                    .iter()
                    .flat_map(|stream| stream.subscription.own.iter().map(|own| &own.port));
                clock::sleep(
                    own.chain(&self.ports)
                        .map(|port| port.nap())
                        .min()
                        .unwrap_or(NAP),
                );
            }
        }
    }

    /// Sleeps while there is no stream, until woken or until the held ports are due to be emptied.
    fn idle(&mut self) {
        self.adopt_held_ports();
        if !self.holds_ports {
            std::thread::park();
        } else if !self.poll_shared() {
            // What a departed stream left in the rings must not reach the next one.
            std::thread::park_timeout(HELD_POLL_INTERVAL.to_duration());
        }
    }

    fn adopt_held_ports(&mut self) {
        while let Some(port) = self.arriving.pop() {
            self.ports.push(port);
            self.holds_ports = true;
        }
    }

    fn adopt(&mut self, mut stream: Box<Stream>) {
        self.adopt_held_ports();
        self.ports.append(&mut stream.subscription.shared);
        self.streams.push(stream);
        self.index();
    }

    fn retire(&mut self) {
        while let Some(index) = self.streams.iter().position(|stream| stream.end.is_some()) {
            let stream = self.streams.swap_remove(index);
            stream.control.clone().end(stream);
            self.index();
        }
    }

    fn index(&mut self) {
        self.table.clear();
        for (index, stream) in self.streams.iter().enumerate() {
            self.table.extend(
                stream
                    .receiver
                    .destinations()
                    .map(|address| (key(address), index)),
            );
        }
        self.table.sort_unstable();
        self.table.dedup();
    }

    /// Returns whether any packet came.
    fn poll_shared(&mut self) -> bool {
        let Self {
            ports,
            streams,
            table,
            ..
        } = self;
        let any_address = table.first().is_some_and(|entry| entry.0 >> 16 == 0);
        let mut busy = false;
        for port in ports {
            let (link, mut found) = (link_of(port.info()), (u64::MAX, &table[..0]));
            let mut hand_over = |wanted: u64, datagram: &Datagram, time| {
                // Packets come in runs of one flow.
                if found.0 != wanted {
                    let from = &table[table.partition_point(|entry| entry.0 < wanted)..];
                    found = (
                        wanted,
                        &from[..from.partition_point(|entry| entry.0 == wanted)],
                    );
                }
                for &(_, index) in found.1 {
                    let stream = &mut streams[index];
                    stream.receiver.packet_on(
                        usize::from(link.is_some() && link == stream.second_link),
                        datagram,
                        time,
                    );
                    stream.span.get_or_insert((time, time)).1 = time;
                }
            };
            let polled = port.poll(&mut |datagram, time| {
                hand_over(key(datagram.destination), datagram, time);
                if any_address {
                    hand_over(datagram.destination.port().into(), datagram, time);
                }
            });
            busy |= polled == Ok(Polled::Packets);
            let on_link = |stream: &&mut Box<Stream>| {
                stream
                    .subscription
                    .infos
                    .iter()
                    .all(|info| link_of(info) == link)
            };
            if let Err(error) = polled {
                streams
                    .iter_mut()
                    .filter(on_link)
                    .for_each(|stream| stream.end = Some(End::Failed(error.clone())));
            }
        }
        busy
    }
}
