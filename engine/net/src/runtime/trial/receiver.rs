//! The end of a trial that counts the traffic, and perhaps reflects it.

use super::sender::SendingCore;
use crate::host::{Placement, clock, missed_packets};
use crate::memory;
use crate::port::{Polled, Subscription, USUAL_NAP};
use crate::runtime::thread::join_scoped;
use crossbeam::queue::ArrayQueue;
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, Entry, FlowTally, Payload, TrialPlan};
use grainline_proto::media::TimeSpan;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// How long after a trial what is still in the rings is read, so that a flood cannot keep us.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);
/// The entries of the journal that can wait to be collected.
const JOURNAL_ENTRIES: usize = 1 << 15;

/// The end that test traffic arrives at.
pub struct TrialReceiver {
    /// Its cores, which between them have each flow once. There is at least one.
    pub cores: Vec<ReceivingCore>,
}

/// One core, and the flows that it reads.
pub struct ReceivingCore {
    /// Its flows. There is at least one.
    pub flows: Vec<ArrivingFlow>,
    /// What sends each packet back, if anything does. It has the same flows, in the same order.
    pub reflector: Option<SendingCore>,
    /// The core.
    pub placement: Placement,
}

/// One flow of test packets, as its receiver has it.
pub struct ArrivingFlow {
    /// Its place among the trial's flows, from zero.
    pub number: usize,
    /// The UDP port that it comes to.
    pub udp_port: u16,
    /// Its hold on the port that it is read from.
    pub subscription: Subscription,
}

/// What the NIC and the ports at this end have counted, over all trials.
#[derive(Default)]
struct Totals {
    dropped_arriving: u64,
    dropped_reflecting: u64,
    hardware_stamps: u64,
}

/// What has come of one flow in one trial.
struct Tally {
    number: usize,
    udp_port: u16,
    tally: FlowTally,
}

/// What can be seen of a trial while it runs.
pub struct Progress {
    arrived: AtomicU64,
    journal: ArrayQueue<Entry>,
    unrecorded: AtomicU64,
    /// The packets that a reflector had no room for.
    unreflected: AtomicU64,
    is_over: AtomicBool,
}

impl Progress {
    fn new(plan: &TrialPlan) -> Self {
        Self {
            arrived: AtomicU64::new(0),
            journal: ArrayQueue::new(plan.interval.map_or(1, |_| JOURNAL_ENTRIES)),
            unrecorded: AtomicU64::new(0),
            unreflected: AtomicU64::new(0),
            is_over: AtomicBool::new(false),
        }
    }

    /// The packets that have arrived so far.
    pub fn arrived(&self) -> u64 {
        self.arrived.load(Relaxed)
    }

    /// Takes the entries that have been made since it was last asked.
    pub fn collect(&self) -> Vec<Entry> {
        let entries = std::iter::from_fn(|| self.journal.pop());
        entries.take(JOURNAL_ENTRIES).collect()
    }

    /// Gaps get only half of the room, so that a flood of them does not cost the intervals.
    fn record(&self, entry: Entry) {
        let is_crowding =
            matches!(entry, Entry::Gap(_)) && self.journal.len() > JOURNAL_ENTRIES / 2;
        if is_crowding || self.journal.push(entry).is_err() {
            self.unrecorded.fetch_add(1, Relaxed);
        }
    }
}

impl TrialReceiver {
    /// Counts a trial's packets while `work` runs, and gives its result with the count of all flows.
    pub fn during<T>(
        &mut self,
        plan: &TrialPlan,
        work: impl FnOnce(&Progress) -> T,
    ) -> Result<(T, Arrivals)> {
        let before = self.totals();
        let progress = &Progress::new(plan);
        // These are made here, so that no packet waits for them.
        let tallies = self.cores.iter().map(|core| core.tallies(plan));
        let tallies = tallies.collect::<Result<Vec<_>>>()?;

        let mut finished = Vec::new();
        let result = std::thread::scope(|scope| -> Result<T> {
            let mut threads = Vec::new();
            for (core, tallies) in self.cores.iter_mut().zip(tallies) {
                threads.push(scope.spawn(move || core.listen(tallies, progress)));
            }

            let result = work(progress);
            progress.is_over.store(true, Relaxed);
            for thread in threads {
                finished.extend(join_scoped(thread)?);
            }
            Ok(result)
        })?;

        let mut arrivals = Arrivals {
            by_flow: vec![0; finished.len()],
            journal: progress.collect(),
            unrecorded: progress.unrecorded.load(Relaxed),
            ..Arrivals::default()
        };
        for Tally { number, tally, .. } in finished {
            let flow = tally.finish(&mut |entry| arrivals.journal.push(entry));
            arrivals.by_flow[number] = flow.count.packets;
            arrivals.add(&flow);
        }

        let after = self.totals();
        arrivals.dropped = after
            .dropped_arriving
            .saturating_sub(before.dropped_arriving);
        arrivals.dropped += after.dropped_reflecting - before.dropped_reflecting;
        arrivals.dropped += progress.unreflected.load(Relaxed);
        arrivals.hardware_stamps = after.hardware_stamps - before.hardware_stamps;
        Ok((result, arrivals))
    }

    fn totals(&self) -> Totals {
        let mut totals = Totals {
            dropped_arriving: self.missed_by_nic(),
            ..Totals::default()
        };
        for core in &self.cores {
            let drops = Subscription::drops_of(core.flows.iter().map(|flow| &flow.subscription));
            // A zero-copy port overflows in the NIC, whose count has those packets already.
            if !core.flows[0].subscription.infos[0].zero_copy {
                totals.dropped_arriving += drops.overflow;
            }
            totals.dropped_arriving += drops.wrong_queue;
            totals.dropped_reflecting += core.reflector.as_ref().map_or(0, SendingCore::dropped);
            totals.hardware_stamps += drops.hardware_stamps;
        }
        totals
    }

    /// The packets that a real NIC has had no room for.
    fn missed_by_nic(&self) -> u64 {
        match &self.cores[0].flows[0].subscription.infos[0].link {
            Some(link) if link.kind.is_none() => missed_packets(&link.name),
            _ => 0,
        }
    }
}

impl ReceivingCore {
    fn tallies(&self, plan: &TrialPlan) -> Result<Vec<Tally>> {
        let _node = self.placement.prefer_memory();
        let mut tallies = Vec::new();
        for flow in &self.flows {
            let payload = Payload::of(plan, flow.number, memory::allocate)?;
            tallies.push(Tally {
                number: flow.number,
                udp_port: flow.udp_port,
                tally: FlowTally::new(plan, flow.number, payload),
            });
        }
        Ok(tallies)
    }

    /// Reads packets on this core, until the trial is over and the rings are empty.
    fn listen(&mut self, mut tallies: Vec<Tally>, progress: &Progress) -> Result<Vec<Tally>> {
        let reflector = &mut self.reflector;
        let mut deadline = None;
        let mut published = 0;
        self.placement.enter();

        loop {
            let mut is_idle = true;
            for (polled_flow, flow) in self.flows.iter_mut().enumerate() {
                let polled = flow.subscription.poll(&mut |_, datagram, time| {
                    // An AF_XDP port brings the packets of all the core's flows.
                    let is_its = |tally: &Tally| tally.udp_port == datagram.destination.port();
                    let index = tallies.iter().position(is_its).unwrap_or(polled_flow);
                    let tally = &mut tallies[index].tally;

                    if tally.packet(datagram.payload, time, &mut |entry| progress.record(entry))
                        && let Some(sender) = reflector
                        && !sender.reflect(index, datagram.payload)
                    {
                        progress.unreflected.fetch_add(1, Relaxed);
                    }
                })?;
                is_idle &= polled == Polled::Idle;
            }
            if !is_idle {
                let arrived: u64 = tallies.iter().map(|flow| flow.tally.arrived()).sum();
                progress.arrived.fetch_add(arrived - published, Relaxed);
                published = arrived;
            }
            let drained = reflector
                .as_mut()
                .is_none_or(|sender| sender.outgoing.flush());

            if progress.is_over.load(Relaxed) {
                let now = clock::steady();
                if (is_idle && drained) || now > *deadline.get_or_insert(now + DRAIN_TIMEOUT) {
                    return Ok(tallies);
                }
            }
            // A reflector never sleeps, since that would be measured as the link's latency.
            if is_idle && !self.placement.dedicated && reflector.is_none() {
                clock::sleep(USUAL_NAP);
            }
        }
    }
}
