//! The end of a trial that counts the traffic, and perhaps reflects it.

use super::sender::TrialSender;
use crate::host::{Link, Placement, clock};
use crate::port::{Polled, Subscription, USUAL_NAP};
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, TestPacket};
use grainline_proto::media::TimeSpan;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How long after a trial what is still in the rings is read, so that a flood cannot keep us.
const DRAIN_TIMEOUT: TimeSpan = TimeSpan::from_secs(1);

/// A port that test traffic arrives on.
pub struct TrialReceiver {
    /// The flow of test packets.
    pub subscription: Subscription,
    /// The core that receives.
    pub placement: Placement,
}

/// What the NIC and the ports at this end have counted, over all trials.
struct Totals {
    dropped_arriving: u64,
    dropped_reflecting: u64,
    hardware_stamps: u64,
}

impl TrialReceiver {
    /// Counts a trial's packets while `work` runs, and gives its result with the count.
    ///
    /// Each packet is sent back through `reflector`, if there is one.
    pub fn during<T>(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        mut reflector: Option<&mut TrialSender>,
        work: impl FnOnce() -> T,
    ) -> Result<(T, Arrivals)> {
        let before = self.totals(reflector.as_deref());
        let over = AtomicBool::new(false);
        let mut arrivals = Arrivals::default();

        let result = std::thread::scope(|scope| -> Result<T> {
            let listener = scope.spawn(|| {
                self.listen(
                    trial,
                    frame_span,
                    reflector.as_deref_mut(),
                    &over,
                    &mut arrivals,
                )
            });
            let result = work();
            over.store(true, Relaxed);
            listener
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok(result)
        })?;

        let after = self.totals(reflector.as_deref());
        arrivals.dropped += after
            .dropped_arriving
            .saturating_sub(before.dropped_arriving);
        arrivals.dropped += after.dropped_reflecting - before.dropped_reflecting;
        arrivals.hardware_stamps = after.hardware_stamps - before.hardware_stamps;
        Ok((result, arrivals))
    }

    fn totals(&self, reflector: Option<&TrialSender>) -> Totals {
        let drops = self.subscription.drops();
        Totals {
            dropped_arriving: drops.overflow + drops.wrong_queue + self.missed_by_nic(),
            dropped_reflecting: reflector.map_or(0, TrialSender::dropped),
            hardware_stamps: drops.hardware_stamps,
        }
    }

    /// The packets that a real NIC has had no room for.
    fn missed_by_nic(&self) -> u64 {
        match &self.subscription.infos[0].link {
            Some(link) if link.kind.is_none() => {
                Link::named(&link.name).map_or(0, |now| now.missed)
            }
            _ => 0,
        }
    }

    /// Reads packets on the receiver's core, until the trial is `over` and the rings are empty.
    fn listen(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        mut reflector: Option<&mut TrialSender>,
        over: &AtomicBool,
        arrivals: &mut Arrivals,
    ) -> Result<()> {
        let mut counter = Arrivals::counter();
        let mut deadline = None;
        self.placement.enter();

        loop {
            let polled = self.subscription.poll(&mut |_, datagram, time| {
                if let Some(packet) = TestPacket::read(datagram.payload.head())
                    && packet.trial == trial
                {
                    arrivals.packet(&mut counter, &packet, frame_span, time);
                    if let Some(sender) = &mut reflector
                        && !sender.reflect(&packet, datagram.payload.len())
                    {
                        arrivals.dropped += 1;
                    }
                }
            })?;
            let is_idle = polled == Polled::Idle;
            let drained = reflector
                .as_mut()
                .is_none_or(|sender| sender.outgoing.flush());

            if over.load(Relaxed) {
                let now = clock::steady();
                if (is_idle && drained) || now > *deadline.get_or_insert(now + DRAIN_TIMEOUT) {
                    return Ok(());
                }
            }
            // A reflector never sleeps, since that would be measured as the link's latency.
            if is_idle && !self.placement.dedicated && reflector.is_none() {
                clock::sleep(USUAL_NAP);
            }
        }
    }
}
