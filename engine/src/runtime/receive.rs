//! The receiver's packet thread.

use super::task::Control;
use super::{Fanout, Task};
use crate::host::{Placement, clock};
use crate::media::{MICROSECOND, MILLISECOND, Nanos};
use crate::port::{Backend, Polled, PortDrops, ReceivePort};
use crate::stream::{Probe, ReceiveCounters, Receiver};
use crate::{Error, Result};

const REPORT_EVERY: Nanos = 50 * MILLISECOND;
/// Between two looks at a sink that has no room.
const NAP: Nanos = 100 * MICROSECOND;
/// After this long without a packet it sleeps between polls, dedicated core or not.
const QUIET: Nanos = 200 * MILLISECOND;

/// When to stop without being told to.
#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    pub frames: Option<u64>,
    /// This long without a packet of the stream.
    pub idle: Option<Nanos>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ReceiveStatus {
    pub counters: ReceiveCounters,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
    /// From the first packet to the last.
    pub elapsed: Nanos,
}

impl ReceiveStatus {
    /// The totals of two runs into the same sinks.
    pub fn followed_by(self, later: Self) -> Self {
        Self { counters: self.counters.followed_by(later.counters), elapsed: self.elapsed + later.elapsed, ..later }
    }
}

pub struct ReceiveReport {
    pub status: ReceiveStatus,
    pub drops: PortDrops,
    pub probe: Option<Probe>,
    /// Both are still open, for a changed signal to go on through.
    pub port: Box<dyn ReceivePort>,
    pub fanout: Fanout,
    pub error: Option<Error>,
}

pub type Receiving = Task<ReceiveStatus, ReceiveReport>;

impl Receiving {
    pub fn from(
        port: Box<dyn ReceivePort>,
        receiver: Receiver,
        fanout: Fanout,
        limits: Limits,
        placement: Placement,
    ) -> Result<Self> {
        Self::start("receive", move |control| {
            let live = port.info().backend != Backend::Capture;
            if live {
                placement.enter();
            }
            let left = limits.frames.unwrap_or(u64::MAX);
            let mut thread = PacketThread { port, receiver, fanout, live, left, span: None };
            let error =
                thread.run(control, limits.idle, placement.dedicated).map(|cut_off| thread.finish(cut_off)).err();
            let (status, drops) = (thread.status(), thread.port.drops());
            ReceiveReport {
                status,
                drops,
                probe: thread.receiver.probe,
                port: thread.port,
                fanout: thread.fanout,
                error,
            }
        })
    }
}

struct PacketThread {
    port: Box<dyn ReceivePort>,
    receiver: Receiver,
    fanout: Fanout,
    /// The packets come from a network, which does not wait for us.
    live: bool,
    /// Frames still to deliver.
    left: u64,
    /// When the first packet came and when the last did.
    span: Option<(Nanos, Nanos)>,
}

impl PacketThread {
    fn status(&self) -> ReceiveStatus {
        let elapsed = self.span.map_or(0, |(first, last)| last - first);
        ReceiveStatus { counters: self.receiver.counters(), sink_dropped: self.fanout.dropped(), elapsed }
    }

    /// Returns whether we stopped while the stream went on.
    fn run(&mut self, control: &Control<ReceiveStatus>, idle: Option<Nanos>, spin: bool) -> Result<bool> {
        // When a packet of the stream was last seen, and how many there were by then.
        let (mut heard, mut next_report) = ((clock::steady(), 0), 0);
        while self.left > 0 && !control.should_stop() {
            let now = clock::steady();
            let polled = if self.live || (self.fanout.all_ready() && self.receiver.has_room()) {
                self.poll()?
            } else {
                Polled::Idle
            };
            match polled {
                Polled::Idle if self.live => self.receiver.tick(now),
                Polled::Until(time) => self.receiver.tick(time),
                Polled::End => return Ok(false),
                Polled::Idle | Polled::Packets => {}
            }
            self.deliver();
            if now >= next_report {
                next_report = now + REPORT_EVERY;
                let status = self.status();
                control.publish(status);
                let packets = status.counters.total(|flow| flow.packets + flow.malformed);
                heard = if packets == heard.1 { heard } else { (now, packets) };
                if self.receiver.is_wrong_format() || self.fanout.has_failed() {
                    return Ok(true);
                }
                if self.live && idle.is_some_and(|idle| now - heard.0 >= idle) {
                    return Ok(false);
                }
            }
            match polled {
                Polled::Idle if now - heard.0 > QUIET => clock::sleep(MILLISECOND),
                Polled::Idle if !(spin && self.live) => clock::sleep(self.port.nap()),
                _ => {}
            }
        }
        Ok(true)
    }

    #[inline]
    fn poll(&mut self) -> Result<Polled> {
        self.port.poll(&mut |datagram, time| {
            self.receiver.packet(datagram, time);
            self.span.get_or_insert((time, time)).1 = time;
        })
    }

    /// A live stream's frames wait while every sink is behind, but only as long as the receiver has buffers.
    fn deliver(&mut self) {
        while self.left > 0
            && (if self.live { self.fanout.any_ready() || !self.receiver.has_room() } else { self.fanout.all_ready() })
            && let Some(frame) = self.receiver.pop()
        {
            self.fanout.offer(&frame);
            self.left -= 1;
        }
    }

    fn finish(&mut self, cut_off: bool) {
        self.receiver.finish(cut_off);
        while self.left > 0 && !self.fanout.has_failed() {
            if !(self.fanout.all_ready() && self.receiver.has_room()) {
                clock::sleep(NAP);
            } else if let Some(frame) = self.receiver.pop() {
                self.fanout.offer(&frame);
                self.left -= 1;
            } else {
                return;
            }
        }
    }
}
