//! The end of a trial that offers the traffic.

use crate::host::{Placement, clock};
use crate::memory;
use crate::port::{Outgoing, Routing};
use crate::runtime::thread::join_scoped;
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Due, PARTS, Payload, TestPacket, Traffic, TrialPlan};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::{Distribution, Gate, Outlet};
use grainline_proto::wire::Gather;
use grainline_proto::wire::sdp::Kind;
use serde::{Deserialize, Serialize};
use std::sync::{Barrier, OnceLock};

/// The most packets of a flow between two flushes. They share one reading of the clock.
const BATCH: u64 = 16;
/// The time from the call until the first packet is due.
const LEAD: TimeSpan = TimeSpan::from_millis(1);
/// How long the last packets are waited for, which never leave if the link is down.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_millis(200);

/// What the sender did in one trial.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Offered {
    /// The packets that were given to the port.
    pub packets: u64,
    /// Those of them that the port dropped.
    pub dropped: u64,
    /// Packets that were due, and that the sender was too slow for.
    pub unsent: u64,
    /// The time from the start until the last packet had left.
    pub elapsed: TimeSpan,
    /// The time from each packet's due time to when it went to the port, in each part of the
    /// trial.
    pub lateness: [Distribution; PARTS],
    /// The packets of each flow that were given to the port, by its number.
    pub by_flow: Vec<u64>,
    /// When the first packet was due.
    pub start: Option<TaiTime>,
}

impl Offered {
    /// Takes in what another core did in the same trial.
    fn add(&mut self, other: &Self) {
        self.packets += other.packets;
        self.dropped += other.dropped;
        self.unsent += other.unsent;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.start = self.start.or(other.start);

        for (part, others) in self.lateness.iter_mut().zip(&other.lateness) {
            part.add(others);
        }
        self.by_flow.resize(other.by_flow.len(), 0);
        for (packets, others) in self.by_flow.iter_mut().zip(&other.by_flow) {
            *packets += others;
        }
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
struct Shared<'a> {
    plan: &'a TrialPlan,
    stop: &'a (dyn Fn() -> bool + Sync),
    clock: TrialClock,
    /// The start is set only when every thread is on its core.
    ready: Barrier,
    start: OnceLock<TaiTime>,
}

/// One flow's share of the traffic, and how far it has got.
struct Share {
    /// Its place among its core's flows.
    place: usize,
    number: usize,
    traffic: Traffic,
    payload: Payload,
    /// How long after the trial it starts.
    delay: TimeSpan,
    sent: u64,
    total: u64,
    /// The part of the trial that it is in.
    part: usize,
    next: Due,
}

/// The moment at which a batch is built.
#[derive(Clone, Copy)]
struct Turn {
    trial: u16,
    start: TaiTime,
    now: TaiTime,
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
    /// Sends a trial's traffic. `stop` is asked often whether to end early.
    pub fn offer(&mut self, plan: &TrialPlan, stop: &(dyn Fn() -> bool + Sync)) -> Result<Offered> {
        let shares = self.cores.iter().map(|core| core.shares(plan));
        let shares = shares.collect::<Result<Vec<_>>>()?;
        let shared = &Shared {
            plan,
            stop,
            clock: TrialClock::new(),
            ready: Barrier::new(self.cores.len()),
            start: OnceLock::new(),
        };

        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for (core, shares) in self.cores.iter_mut().zip(shares) {
                threads.push(scope.spawn(move || core.offer(shared, shares)));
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
    /// Prepares those of its flows that have a share of a trial.
    fn shares(&self, plan: &TrialPlan) -> Result<Vec<Share>> {
        let _node = self.placement.prefer_memory();
        let mut shares = Vec::new();
        for (place, &LeavingFlow { number, .. }) in self.flows.iter().enumerate() {
            if let Some(traffic) = plan.share(number) {
                shares.push(Share {
                    place,
                    number,
                    traffic,
                    payload: Payload::of(plan, number, memory::allocate)?,
                    delay: plan.traffic.delay_of(number),
                    sent: 0,
                    total: plan.packets_of(number),
                    part: 0,
                    next: traffic.due(0),
                });
            }
        }
        Ok(shares)
    }

    /// Makes the calling thread this core's, and sends its flows.
    fn offer(&mut self, shared: &Shared, mut shares: Vec<Share>) -> Result<Offered> {
        let plan = shared.plan;
        let dropped_before = self.dropped();
        let traffic: Vec<_> = shares.iter().map(|share| share.traffic).collect();
        let gate = Traffic::gate(&traffic, plan.catch_up);
        let mut offered = Offered {
            by_flow: vec![0; plan.flows],
            ..Offered::default()
        };

        self.placement.enter();
        shared.ready.wait();
        let start = *shared.start.get_or_init(|| shared.clock.now() + LEAD);
        self.send(shared, start, &mut shares, gate, &mut offered);

        offered.start = Some(start);
        offered.elapsed = shared.clock.now() - start;
        offered.dropped = self.dropped() - dropped_before;
        let has_count = !matches!(plan.traffic.cadence, Cadence::Unpaced);
        for share in &shares {
            offered.packets += share.sent;
            offered.by_flow[share.number] = share.sent;
            if has_count && !(shared.stop)() {
                offered.unsent += share.total - share.sent;
            }
        }
        self.outgoing.check()?;
        Ok(offered)
    }

    /// The packets that the port has dropped since it was opened.
    pub(super) fn dropped(&self) -> u64 {
        self.outgoing.dropped()[0]
    }

    fn send(
        &mut self,
        shared: &Shared,
        start: TaiTime,
        shares: &mut [Share],
        mut gate: Option<Gate>,
        offered: &mut Offered,
    ) {
        let plan = shared.plan;
        let Some(length) = shares.iter().map(|share| share.length(plan)).max() else {
            return;
        };
        let mut turn = Turn {
            trial: plan.number,
            start,
            now: shared.clock.now(),
        };

        while turn.now < start + length && !(shared.stop)() {
            // The flow that is furthest behind goes next, so that none is starved at the gate.
            let unfinished = shares.iter_mut().filter(|share| share.sent < share.total);
            let Some(share) = unfinished.min_by_key(|share| (share.next_due(), share.sent)) else {
                break;
            };
            let mut outlet = self.outgoing.outlet(&self.flows[share.place].routing);
            share.send_batch(&mut outlet, turn, &mut gate, offered);
            drop(outlet);

            self.outgoing.flush();
            turn.now = shared.clock.now();
            if let Some(gate) = &mut gate {
                gate.packets_left(turn.now);
            }
        }
        while !self.outgoing.flush() && shared.clock.now() < turn.now + DRAIN_TIMEOUT {}
    }

    /// Sends a packet back as it came, on the core's flow with this index. Returns false if it
    /// cannot.
    pub(super) fn reflect(&mut self, flow: usize, mut packet: Gather) -> bool {
        let bytes = packet.len();
        if bytes > self.largest {
            return false;
        }
        let mut outlet = self.outgoing.outlet(&self.flows[flow].routing);
        let Some(mut room) = outlet.packet(Kind::Video, TaiTime::EPOCH, bytes) else {
            return false;
        };

        room.fill(bytes, 1, |_, part| {
            packet.read(part.len(), 1, |at, read| {
                part[at..at + read.len()].copy_from_slice(read);
            });
        });
        true
    }
}

impl Share {
    /// How long after the trial's start it gives up on the packets that it has not sent.
    fn length(&self, plan: &TrialPlan) -> TimeSpan {
        match self.traffic.cadence {
            Cadence::Unpaced => plan.duration,
            Cadence::Burst(_) => plan.duration + plan.grace,
            Cadence::Even(_) | Cadence::Video { .. } => {
                let last = self.traffic.due(self.total.saturating_sub(1));
                self.delay + last.after_start + plan.grace
            }
        }
    }

    #[inline]
    fn next_due(&self) -> TimeSpan {
        self.delay + self.next.after_start
    }

    /// Builds the packets that are due, as far as a batch, the gate and the port's room go.
    #[inline]
    fn send_batch(
        &mut self,
        outlet: &mut impl Outlet,
        Turn { trial, start, now }: Turn,
        gate: &mut Option<Gate>,
        offered: &mut Offered,
    ) {
        let bytes = self.traffic.bytes;
        let batch_end = self.total.min(self.sent + BATCH);

        while self.sent < batch_end && start + self.next_due() <= now {
            let due = match gate {
                Some(gate) if gate.opens_at().is_none_or(|time| time > now) => break,
                Some(_) => start + self.next_due(),
                None => now,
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
            self.payload.write(&packet.representable(), bytes, room);

            if let Some(gate) = gate {
                gate.packet_built();
                while self.sent >= self.total * (self.part as u64 + 1) / PARTS as u64 {
                    self.part += 1;
                }
            }
            offered.lateness[self.part].record(now - due);
            self.sent += 1;
            self.next = self.traffic.due(self.sent);
        }
    }
}
