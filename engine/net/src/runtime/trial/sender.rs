//! The end of a trial that offers the traffic.

use crate::host::{Placement, clock};
use crate::port::{Outgoing, Routing};
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, STAMP_BYTES, TestPacket, Traffic};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::{Distribution, Outlet};
use grainline_proto::wire::Scatter;
use grainline_proto::wire::sdp::Kind;

/// The most packets between two flushes. They share one reading of the clock.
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

/// A port that test traffic is sent from.
pub struct TrialSender {
    /// The port, which has one path.
    pub outgoing: Outgoing,
    /// The headers that lead to the far end.
    pub routing: Routing,
    /// The most UDP payload that the port was opened for.
    pub largest: usize,
    /// The core that sends.
    pub placement: Placement,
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
    /// Sends `traffic` for `duration` from the sender's core, with the trial's number in each
    /// packet. `stop` is asked often whether to end early.
    pub fn offer(
        &mut self,
        trial: u16,
        traffic: &Traffic,
        duration: TimeSpan,
        stop: fn() -> bool,
    ) -> Result<Offered> {
        let dropped_before = self.dropped();
        let placement = self.placement.clone();
        let mut offered = Offered::default();
        placement.run(|| self.send(trial, traffic, duration, stop, &mut offered));

        offered.dropped = self.dropped() - dropped_before;
        self.outgoing.check()?;
        Ok(offered)
    }

    /// The packets that the port has dropped since it was opened.
    pub(super) fn dropped(&self) -> u64 {
        self.outgoing.dropped()[0]
    }

    fn send(
        &mut self,
        trial: u16,
        traffic: &Traffic,
        duration: TimeSpan,
        stop: fn() -> bool,
        offered: &mut Offered,
    ) {
        let paced = !matches!(traffic.cadence, Cadence::Unpaced);
        let total = traffic.packets_in(duration);

        let clock = TrialClock::new();
        let mut now = clock.now();
        let start = now + LEAD;
        let end = if paced {
            start + traffic.due(total - 1).after_start + GRACE.min(duration / GRACE_DIVISOR)
        } else {
            start + duration
        };

        let mut next = traffic.due(0);
        while offered.packets < total && now < end && !stop() {
            let batch_end = total.min(offered.packets + BATCH);
            let mut outlet = self.outgoing.outlet(&self.routing);
            while offered.packets < batch_end && start + next.after_start <= now {
                let due = if paced { start + next.after_start } else { now };
                let Some(room) = outlet.packet(Kind::Video, due, traffic.bytes) else {
                    break;
                };
                let packet = TestPacket {
                    trial,
                    index: offered.packets as u32,
                    due,
                    late: now - due,
                    ends_frame: next.ends_frame,
                };
                write_packet(&packet, traffic.bytes, room);

                offered.lateness.record(now - due);
                offered.packets += 1;
                next = traffic.due(offered.packets);
            }
            drop(outlet);

            self.outgoing.flush();
            now = clock.now();
        }

        while !self.outgoing.flush() && clock.now() < now + DRAIN_TIMEOUT {}
        offered.elapsed = clock.now() - start;
        if paced && !stop() {
            offered.unsent = total - offered.packets;
        }
    }

    /// Sends a packet that has arrived back at the same size. Returns false if it cannot.
    pub(super) fn reflect(&mut self, packet: &TestPacket, bytes: usize) -> bool {
        if bytes > self.largest {
            return false;
        }
        let mut outlet = self.outgoing.outlet(&self.routing);
        let Some(room) = outlet.packet(Kind::Video, TaiTime::EPOCH, bytes) else {
            return false;
        };
        write_packet(packet, bytes, room);
        true
    }
}

/// Writes every byte, as a real sender must.
#[inline]
fn write_packet(packet: &TestPacket, bytes: usize, mut room: Scatter) {
    packet.write(room.take(STAMP_BYTES));
    room.fill(bytes - STAMP_BYTES, 1, |_, part| part.fill(FILLER));
}
