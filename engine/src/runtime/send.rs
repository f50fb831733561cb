//! The sender's packet thread.

use super::task::Control;
use super::{Feed, SourceReport, Task};
use crate::host::{Placement, clock};
use crate::io::Next;
use crate::media::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::port::{Backend, SendPort};
use crate::stream::{SendCounters, Sender};
use crate::wire::udp::IP_HEADER;
use crate::{Error, Result, refuse};

const REPORT_EVERY: Nanos = 50 * MILLISECOND;
/// A thread that sleeps is woken late, so the last of every wait is spent spinning.
const SPIN: Nanos = MILLISECOND;
/// How long a stop waits for the frames in hand, which never leave if the link is down.
const STOP_PATIENCE: Nanos = SECOND;

#[derive(Debug, Clone, Copy, Default)]
pub struct SendStatus {
    pub counters: SendCounters,
    /// Packets that the kernel refused or dropped on the way out.
    pub port_dropped: u64,
    /// From the first packet to the last.
    pub elapsed: Nanos,
}

impl SendStatus {
    /// The totals of two runs through one port.
    pub fn followed_by(self, later: Self) -> Self {
        let (a, b) = (self.counters, later.counters);
        let counters = SendCounters {
            frames: a.frames + b.frames,
            packets: a.packets + b.packets,
            bytes: a.bytes + b.bytes,
            periods_skipped: a.periods_skipped + b.periods_skipped,
            frames_dropped: a.frames_dropped + b.frames_dropped,
            worst_lateness: a.worst_lateness.max(b.worst_lateness),
        };
        Self { counters, elapsed: self.elapsed + later.elapsed, ..later }
    }
}

pub struct SendReport {
    pub status: SendStatus,
    pub source: SourceReport,
    /// Still open, for a changed signal to go on through.
    pub port: Box<dyn SendPort>,
    pub error: Option<Error>,
}

pub type Sending = Task<SendStatus, SendReport>;

impl Sending {
    /// Refuses a stream whose packets are too large for the port.
    pub fn check(sender: &Sender, port: &dyn SendPort) -> Result<()> {
        let (needed, info) = (sender.largest_udp() + IP_HEADER, port.info());
        if needed > info.mtu {
            let (name, mtu) = (info.interface.as_deref().unwrap_or_default(), info.mtu);
            refuse!(
                "packets of {needed} bytes are above the MTU of {name}, which is {mtu}; use --max-udp {}, \
                 or `ip link set {name} mtu 9000` here and at every hop",
                mtu.saturating_sub(IP_HEADER)
            );
        }
        Ok(())
    }

    pub fn through(feed: Feed, sender: Sender, port: Box<dyn SendPort>, placement: Placement) -> Result<Self> {
        Self::start("send", move |control| {
            let mut thread = PacketThread { feed, sender, port, span: None, open: true };
            let error = if thread.port.info().backend == Backend::Capture {
                thread.run_in_virtual_time(control)
            } else {
                placement.enter();
                thread.run(control)
            };
            let (status, error) = (thread.status(), error.and_then(|()| thread.port.check()).err());
            SendReport { status, source: thread.feed.finish(), port: thread.port, error }
        })
    }
}

struct PacketThread {
    feed: Feed,
    sender: Sender,
    port: Box<dyn SendPort>,
    /// When the first packet left and when the last did, on the steady clock.
    span: Option<(Nanos, Nanos)>,
    /// More frames may come.
    open: bool,
}

impl PacketThread {
    fn status(&self) -> SendStatus {
        let elapsed = self.span.map_or(0, |(first, last)| last - first);
        SendStatus { counters: self.sender.counters(), port_dropped: self.port.dropped(), elapsed }
    }

    /// When the sender wants its next frame, if one may come.
    fn wanted_at(&self) -> Option<Nanos> {
        self.sender.wants_frame_at().filter(|_| self.open)
    }

    /// Returns false if the source had none ready.
    fn take_frame(&mut self, now: Nanos, stopping: bool) -> bool {
        match if stopping { Next::End } else { self.feed.next() } {
            Next::Frame(frame) => self.sender.admit(frame, now),
            Next::Wait => return false,
            Next::Changed | Next::End => {
                self.open = false;
                self.sender.finish();
            }
        }
        true
    }

    fn send(&mut self, now: Nanos) -> bool {
        let sent = self.sender.poll(now, self.port.as_mut()) > 0;
        let drained = self.port.flush();
        if sent {
            let steady = clock::steady();
            self.span.get_or_insert((steady, steady)).1 = steady;
        }
        drained
    }

    fn run(&mut self, control: &Control<SendStatus>) -> Result<()> {
        let (mut timeline, mut next_report, mut stopped_at) = (clock::Timeline::default(), 0, None);
        loop {
            let (now, step) = timeline.now();
            if step != 0 {
                self.sender.clock_stepped(step);
                next_report = 0;
            }
            if self.wanted_at().is_some_and(|time| time <= now) && !self.take_frame(now, control.should_stop()) {
                self.sender.starve();
            }
            let drained = self.send(now);
            if now >= next_report {
                next_report = now + REPORT_EVERY;
                control.publish(self.status());
                self.port.check()?;
                if control.should_stop() && clock::steady() > *stopped_at.get_or_insert(clock::steady()) + STOP_PATIENCE
                {
                    return Ok(());
                }
            }
            // While the source is awaited, look for its frame every so often.
            let frame = self.wanted_at().map(|time| if time <= now { now + SPIN + 100 * MICROSECOND } else { time });
            match [self.sender.next_due(), frame].into_iter().flatten().min() {
                None if drained => return Ok(()),
                Some(next) if drained && next > now + SPIN => clock::sleep((next - now - SPIN).min(REPORT_EVERY)),
                _ => std::hint::spin_loop(),
            }
        }
    }

    /// Nothing waits for the clock, which jumps to whatever is due next.
    fn run_in_virtual_time(&mut self, control: &Control<SendStatus>) -> Result<()> {
        let mut now = clock::tai();
        loop {
            match (self.wanted_at(), self.sender.next_due()) {
                (None, None) => return Ok(()),
                (Some(wanted), due) if due.is_none_or(|due| wanted <= due) => {
                    now = now.max(wanted).max(if self.feed.is_live() { clock::tai() } else { 0 });
                    self.feed.hurry();
                    if !self.take_frame(now, control.should_stop()) {
                        clock::sleep(100 * MICROSECOND);
                    }
                    control.publish(self.status());
                    self.port.check()?;
                }
                (_, due) => {
                    now = now.max(due.unwrap_or(now));
                    self.send(now);
                }
            }
        }
    }
}
