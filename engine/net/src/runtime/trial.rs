//! One trial of a link: test traffic offered at one end, and counted or reflected at the other.

use crate::host::{Link, Placement, clock};
use crate::port::{Outgoing, Polled, Routing, Subscription};
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, Cadence, STAMP_BYTES, TestPacket, Traffic};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::{Distribution, Outlet};
use grainline_proto::wire::sdp::Kind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The most packets between two flushes. They share one reading of the clock.
const BATCH: u64 = 16;
/// How long past a trial's end a sender may go on, so that one stall of the host does not fail it. A search's short
/// trials get no more than 4% of their length.
const GRACE: TimeSpan = TimeSpan::from_millis(20);

#[derive(Debug, Clone, Default)]
pub struct Offered {
    /// Packets given to the port, and those of them that it dropped.
    pub packets: u64,
    pub dropped: u64,
    /// Packets that were due, and that the sender was too slow for.
    pub unsent: u64,
    /// From the start until the last packet had left.
    pub elapsed: TimeSpan,
    /// From each packet's due time to when it went to the port.
    pub lateness: Distribution,
}

pub struct TrialSender {
    pub outgoing: Outgoing,
    pub routing: Routing,
    /// The most UDP payload that the port was opened for.
    pub largest: usize,
    pub placement: Placement,
}

impl TrialSender {
    /// `stop` is asked often whether to end early.
    pub fn offer(
        &mut self,
        trial: u16,
        traffic: &Traffic,
        duration: TimeSpan,
        stop: fn() -> bool,
    ) -> Result<Offered> {
        let (mut offered, dropped) = (Offered::default(), self.outgoing.dropped()[0]);
        self.placement
            .clone()
            .run(|| self.send(trial, traffic, duration, stop, &mut offered));
        offered.dropped = self.outgoing.dropped()[0] - dropped;
        self.outgoing.check().map(|()| offered)
    }

    fn send(
        &mut self,
        trial: u16,
        traffic: &Traffic,
        duration: TimeSpan,
        stop: fn() -> bool,
        offered: &mut Offered,
    ) {
        let (paced, total) = (
            !matches!(traffic.cadence, Cadence::Unpaced),
            traffic.packets_in(duration),
        );
        // The steady clock, shifted, so that a step of the time of day cannot hold a trial up.
        let shift = clock::tai().since_epoch() - clock::steady().since_epoch();
        let read_clock = || TaiTime::EPOCH + clock::steady().since_epoch() + shift;
        let start = read_clock() + TimeSpan::from_millis(1);
        let end = start
            + if paced {
                traffic.due(total - 1).after_start + GRACE.min(duration / 25)
            } else {
                duration
            };
        let (mut now, mut next) = (start - TimeSpan::from_millis(1), traffic.due(0));
        while offered.packets < total && now < end && !stop() {
            let (mut outlet, last) = (
                self.outgoing.outlet(&self.routing),
                total.min(offered.packets + BATCH),
            );
            while offered.packets < last && start + next.after_start <= now {
                let due = if paced { start + next.after_start } else { now };
                let Some(mut room) = outlet.packet(Kind::Video, due, traffic.bytes) else {
                    break;
                };
                TestPacket {
                    trial,
                    index: offered.packets as u32,
                    due,
                    late: now - due,
                    ends_frame: next.ends_frame,
                }
                .write(room.take(STAMP_BYTES));
                room.fill(traffic.bytes - STAMP_BYTES, 1, |_, bytes| bytes.fill(0x55));
                offered.lateness.record(now - due);
                offered.packets += 1;
                next = traffic.due(offered.packets);
            }
            drop(outlet);
            self.outgoing.flush();
            now = read_clock();
        }
        while !self.outgoing.flush() && read_clock() < now + GRACE * 10 {}
        offered.elapsed = read_clock() - start;
        offered.unsent = if paced && !stop() {
            total - offered.packets
        } else {
            0
        };
    }
}

pub struct TrialReceiver {
    pub subscription: Subscription,
    pub placement: Placement,
}

impl TrialReceiver {
    /// Counts a trial's packets while `work` runs, and sends each back through `reflector` if there is one.
    pub fn during<T>(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        mut reflector: Option<&mut TrialSender>,
        work: impl FnOnce() -> T,
    ) -> Result<(T, Arrivals)> {
        let (over, before) = (AtomicBool::new(false), self.drops());
        let reflected = |reflector: &Option<&mut TrialSender>| {
            reflector
                .as_ref()
                .map_or(0, |sender| sender.outgoing.dropped()[0])
        };
        let (not_reflected, mut arrivals) = (reflected(&reflector), Arrivals::default());
        let (result, listened) = std::thread::scope(|scope| {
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
            (
                result,
                listener
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        });
        let after = self.drops();
        arrivals.dropped +=
            after.0.saturating_sub(before.0) + reflected(&reflector) - not_reflected;
        arrivals.hardware_stamps = after.1 - before.1;
        listened.map(|()| (result, arrivals))
    }

    /// Packets dropped by the card and the port, and packets stamped by the card.
    fn drops(&self) -> (u64, u64) {
        let (drops, card) = (
            self.subscription.drops(),
            self.subscription.infos[0]
                .link
                .as_ref()
                .filter(|link| link.kind.is_none()),
        );
        (
            drops.overflow
                + drops.wrong_queue
                + card
                    .and_then(|link| Link::named(&link.name).ok())
                    .map_or(0, |link| link.missed),
            drops.hardware_stamps,
        )
    }

    fn listen(
        &mut self,
        trial: u16,
        frame_span: TimeSpan,
        mut reflector: Option<&mut TrialSender>,
        over: &AtomicBool,
        arrivals: &mut Arrivals,
    ) -> Result<()> {
        let (mut counter, mut deadline) = (Arrivals::counter(), None);
        self.placement.enter();
        loop {
            let polled = self.subscription.poll(&mut |_, datagram, time| {
                let Some(packet) = TestPacket::read(datagram.payload.head())
                    .filter(|packet| packet.trial == trial)
                else {
                    return;
                };
                arrivals.packet(&mut counter, &packet, frame_span, time);
                if let Some(sender) = &mut reflector {
                    arrivals.dropped += u64::from(!sender.reflect(&packet, datagram.payload.len()));
                }
            })?;
            let drained = reflector
                .as_mut()
                .is_none_or(|sender| sender.outgoing.flush());
            // What is still in the rings is read, but a flood cannot keep us.
            if over.load(Relaxed)
                && ((polled == Polled::Idle && drained)
                    || clock::steady() > *deadline.get_or_insert(clock::steady() + GRACE * 50))
            {
                return Ok(());
            }
            if polled == Polled::Idle && !self.placement.dedicated && reflector.is_none() {
                clock::sleep(TimeSpan::from_micros(100));
            }
        }
    }
}

impl TrialSender {
    fn reflect(&mut self, packet: &TestPacket, bytes: usize) -> bool {
        let mut outlet = self.outgoing.outlet(&self.routing);
        let Some(mut room) = (bytes <= self.largest)
            .then(|| outlet.packet(Kind::Video, TaiTime::EPOCH, bytes))
            .flatten()
        else {
            return false;
        };
        packet.write(room.take(STAMP_BYTES));
        room.fill(bytes - STAMP_BYTES, 1, |_, bytes| bytes.fill(0x55));
        true
    }
}
