//! The end of a trial that offers the traffic.

use crate::host::{Placement, clock};
use crate::port::{Outgoing, Routing};
use crate::runtime::thread::join_scoped;
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Due, STAMP_BYTES, TestPacket, Traffic};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::{Distribution, Outlet};
use grainline_proto::wire::Scatter;
use grainline_proto::wire::sdp::Kind;
use std::sync::{Barrier, OnceLock};

/// The most packets of a flow between two flushes. They share one reading of the clock.
const BATCH: u64 = 16;
/// The time from the call until the first packet is due.
const LEAD: TimeSpan = TimeSpan::from_millis(1);
/// How long past a trial's end a sender may go on, so that one stall of the host does not fail it.
const GRACE: TimeSpan = TimeSpan::from_millis(20);
/// A search's short trials get no more grace than this part of their length, which is 4%.
const GRACE_DIVISOR: i64 = 25;
/// How long the last packets are waited for, which never leave if the link is down.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_millis(200);
/// What a packet holds after its stamp.
const FILLER: u8 = 0x55;

/// What the sender did in one trial.
#[derive(Debug, Clone, Default)]
pub struct Offered {
    /// The packets that were given to the port.
    pub packets: u64,
    /// Those of them that the port dropped.
    pub dropped: u64,
    /// Packets that were due, and that the sender was too slow for.
    pub unsent: u64,
    /// The time from the start until the last packet had left.
    pub elapsed: TimeSpan,
    /// The time from each packet's due time to when it went to the port.
    pub lateness: Distribution,
}

impl Offered {
    /// Takes in what another core did in the same trial.
    fn add(&mut self, other: &Self) {
        self.packets += other.packets;
        self.dropped += other.dropped;
        self.unsent += other.unsent;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.lateness.add(&other.lateness);
    }
}

/// The end that test traffic is sent from.
pub struct TrialSender {
    /// Its cores, which between them have each flow once. There is at least one.
    pub cores: Vec<SendingCore>,
}

/// One core's port, and the flows that it sends.
pub struct SendingCore {
    /// The port, which has one path.
    pub outgoing: Outgoing,
    /// Its flows.
    pub flows: Vec<LeavingFlow>,
    /// The most UDP payload that the port was opened for.
    pub largest: usize,
    /// The core.
    pub placement: Placement,
}

/// One flow of test packets, as its sender has it.
pub struct LeavingFlow {
    /// Its place among the trial's flows, from zero.
    pub number: usize,
    /// The headers that lead to its port at the far end.
    pub routing: Routing,
}

/// What all the cores of a trial go by.
struct Plan<'a> {
    trial: u16,
    traffic: &'a Traffic,
    flows: usize,
    duration: TimeSpan,
    stop: fn() -> bool,
    clock: TrialClock,
    /// The start is set only when every thread is on its core.
    ready: Barrier,
    start: OnceLock<TaiTime>,
}

/// How far one flow has got with its share of the traffic.
struct Progress<'a> {
    routing: &'a Routing,
    traffic: Traffic,
    start: TaiTime,
    sent: u64,
    total: u64,
    next: Due,
}

/// TAI as it was at a trial's start, moved on by the steady clock, so that a step of the time of
/// day cannot hold the trial up.
struct TrialClock {
    tai_less_steady: TimeSpan,
}

impl TrialClock {
    fn new() -> Self {
        Self {
            tai_less_steady: clock::tai().since_epoch() - clock::steady().since_epoch(),
        }
    }

    #[inline]
    fn now(&self) -> TaiTime {
        TaiTime::EPOCH + clock::steady().since_epoch() + self.tai_less_steady
    }
}

impl TrialSender {
    /// Sends `traffic` for `duration`, divided among the flows, with the trial's number in each
    /// packet. `stop` is asked often whether to end early.
    pub fn offer(
        &mut self,
        trial: u16,
        traffic: &Traffic,
        duration: TimeSpan,
        stop: fn() -> bool,
    ) -> Result<Offered> {
        let plan = Plan {
            trial,
            traffic,
            flows: self.cores.iter().map(|core| core.flows.len()).sum(),
            duration,
            stop,
            clock: TrialClock::new(),
            ready: Barrier::new(self.cores.len()),
            start: OnceLock::new(),
        };

        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for core in &mut self.cores {
                threads.push(scope.spawn(|| core.offer(&plan)));
            }

            let mut offered = Offered::default();
            for thread in threads {
                offered.add(&join_scoped(thread)?);
            }
            Ok(offered)
        })
    }
}

impl SendingCore {
    /// Makes the calling thread this core's, and sends its flows.
    fn offer(&mut self, plan: &Plan) -> Result<Offered> {
        let dropped_before = self.dropped();
        let mut offered = Offered::default();

        self.placement.enter();
        plan.ready.wait();
        let start = *plan.start.get_or_init(|| plan.clock.now() + LEAD);
        self.send(plan, start, &mut offered);

        offered.dropped = self.dropped() - dropped_before;
        self.outgoing.check()?;
        Ok(offered)
    }

    /// The packets that the port has dropped since it was opened.
    pub(super) fn dropped(&self) -> u64 {
        self.outgoing.dropped()[0]
    }

    fn send(&mut self, plan: &Plan, start: TaiTime, offered: &mut Offered) {
        let shares = self.flows.iter();
        let mut flows: Vec<_> = shares
            .filter_map(|flow| Progress::of(flow, plan, start))
            .collect();
        let Some(end) = flows.iter().map(|flow| flow.end(plan.duration)).max() else {
            return;
        };

        let mut now = plan.clock.now();
        while flows.iter().any(|flow| flow.sent < flow.total) && now < end && !(plan.stop)() {
            for flow in &mut flows {
                flow.send_batch(&mut self.outgoing, plan.trial, now, offered);
                self.outgoing.flush();
                now = plan.clock.now();
            }
        }

        while !self.outgoing.flush() && plan.clock.now() < now + DRAIN_TIMEOUT {}
        offered.elapsed = plan.clock.now() - start;
        if is_paced(plan.traffic) && !(plan.stop)() {
            offered.unsent = flows.iter().map(|flow| flow.total - flow.sent).sum();
        }
    }

    /// Sends a packet that has arrived back at the same size, on the core's flow with this index.
    /// Returns false if it cannot.
    pub(super) fn reflect(&mut self, flow: usize, packet: &TestPacket, bytes: usize) -> bool {
        if bytes > self.largest {
            return false;
        }
        let mut outlet = self.outgoing.outlet(&self.flows[flow].routing);
        let Some(room) = outlet.packet(Kind::Video, TaiTime::EPOCH, bytes) else {
            return false;
        };
        write_packet(packet, bytes, room);
        true
    }
}

impl<'a> Progress<'a> {
    /// `None` if the flow has no share of this trial.
    fn of(flow: &'a LeavingFlow, plan: &Plan, start: TaiTime) -> Option<Self> {
        let traffic = plan.traffic.share(flow.number, plan.flows)?;
        Some(Self {
            routing: &flow.routing,
            traffic,
            start: start + plan.traffic.delay_of(flow.number),
            sent: 0,
            total: traffic.packets_in(plan.duration),
            next: traffic.due(0),
        })
    }

    /// When it gives up on the packets that it has not sent.
    fn end(&self, duration: TimeSpan) -> TaiTime {
        if !is_paced(&self.traffic) {
            return self.start + duration;
        }
        let last = self.traffic.due(self.total - 1);
        self.start + last.after_start + GRACE.min(duration / GRACE_DIVISOR)
    }

    /// Builds the packets that are due, as far as a batch and the port's room go.
    #[inline]
    fn send_batch(
        &mut self,
        outgoing: &mut Outgoing,
        trial: u16,
        now: TaiTime,
        offered: &mut Offered,
    ) {
        let bytes = self.traffic.bytes;
        let batch_end = self.total.min(self.sent + BATCH);
        let mut outlet = outgoing.outlet(self.routing);

        while self.sent < batch_end && self.start + self.next.after_start <= now {
            let due = if is_paced(&self.traffic) {
                self.start + self.next.after_start
            } else {
                now
            };
            let Some(room) = outlet.packet(Kind::Video, due, bytes) else {
                break;
            };
            let packet = TestPacket {
                trial,
                index: self.sent as u32,
                due,
                late: now - due,
                ends_frame: self.next.ends_frame,
            };
            write_packet(&packet, bytes, room);

            offered.lateness.record(now - due);
            offered.packets += 1;
            self.sent += 1;
            self.next = self.traffic.due(self.sent);
        }
    }
}

fn is_paced(traffic: &Traffic) -> bool {
    !matches!(traffic.cadence, Cadence::Unpaced)
}

/// Writes every byte, as a real sender must.
#[inline]
fn write_packet(packet: &TestPacket, bytes: usize, mut room: Scatter) {
    packet.write(room.take(STAMP_BYTES));
    room.fill(bytes - STAMP_BYTES, 1, |_, part| part.fill(FILLER));
}
