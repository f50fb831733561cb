//! The end of a trial that counts the traffic, and perhaps reflects it.

use super::sender::SendingCore;
use crate::host::{Placement, clock, missed_packets};
use crate::port::{Polled, Subscription, USUAL_NAP};
use crate::runtime::thread::join_scoped;
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, Counter, TestPacket};
use grainline_proto::media::TimeSpan;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How long after a trial what is still in the rings is read, so that a flood cannot keep us.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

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
    udp_port: u16,
    counter: Counter,
    arrivals: Arrivals,
}

impl TrialReceiver {
    /// Counts a trial's packets while `work` runs, and gives its result with the count of all flows.
    pub fn during<T>(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        work: impl FnOnce() -> T,
    ) -> Result<(T, Arrivals)> {
        let before = self.totals();
        let over = AtomicBool::new(false);
        let mut arrivals = Arrivals::default();

        let result = std::thread::scope(|scope| -> Result<T> {
            let mut threads = Vec::new();
            for core in &mut self.cores {
                // These are made here, so that no packet waits for them.
                let tallies = core.flows.iter().map(Tally::of).collect();
                threads.push(scope.spawn(|| core.listen(trial, frame_span, tallies, &over)));
            }

            let result = work();
            over.store(true, Relaxed);
            for thread in threads {
                for tally in join_scoped(thread)? {
                    arrivals.add(&tally.arrivals);
                }
            }
            Ok(result)
        })?;

        let after = self.totals();
        arrivals.dropped += after
            .dropped_arriving
            .saturating_sub(before.dropped_arriving);
        arrivals.dropped += after.dropped_reflecting - before.dropped_reflecting;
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

impl Tally {
    fn of(flow: &ArrivingFlow) -> Self {
        Self {
            udp_port: flow.udp_port,
            counter: Arrivals::counter(),
            arrivals: Arrivals::default(),
        }
    }
}

impl ReceivingCore {
    /// Reads packets on this core, until the trial is `over` and the rings are empty.
    fn listen(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        mut tallies: Vec<Tally>,
        over: &AtomicBool,
    ) -> Result<Vec<Tally>> {
        let reflector = &mut self.reflector;
        let mut deadline = None;
        self.placement.enter();

        loop {
            let mut is_idle = true;
            for (polled_flow, flow) in self.flows.iter_mut().enumerate() {
                let polled = flow.subscription.poll(&mut |_, datagram, time| {
                    let packet = TestPacket::read(datagram.payload.head());
                    let Some(packet) = packet.filter(|packet| packet.trial == trial) else {
                        return;
                    };

                    // An AF_XDP port brings the packets of all the core's flows.
                    let is_its = |tally: &Tally| tally.udp_port == datagram.destination.port();
                    let index = tallies.iter().position(is_its).unwrap_or(polled_flow);
                    let Tally {
                        counter, arrivals, ..
                    } = &mut tallies[index];

                    arrivals.packet(counter, &packet, frame_span, time);
                    if let Some(sender) = reflector
                        && !sender.reflect(index, &packet, datagram.payload.len())
                    {
                        arrivals.dropped += 1;
                    }
                })?;
                is_idle &= polled == Polled::Idle;
            }
            let drained = reflector
                .as_mut()
                .is_none_or(|sender| sender.outgoing.flush());

            if over.load(Relaxed) {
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
