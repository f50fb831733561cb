//! Running one trial, from the near end: sending, and then waiting for the last packet.

use super::far::{FarEnd, FarOutcome};
use super::order::Order;
use super::outcome::{Leg, Trial};
use super::protocol::FarProgress;
use super::spread::Direction;
use crate::console;
use grainline_net::host::{Placement, clock};
use grainline_net::runtime::{Offered, Progress, TrialReceiver, TrialSender};
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, Entry, TrialPlan};
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{Scope, ScopedJoinHandle};

/// How often the end of the sending is looked for, and then the last packet.
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(20);
/// How often a listener is given the journal's entries.
const LISTENING_INTERVAL: TimeSpan = TimeSpan::from_millis(200);
/// Packets are lost when none has arrived for this long, and for the round trip's time as well.
const QUIET_TIME: TimeSpan = TimeSpan::from_millis(250);
/// If none at all has arrived, the link may only be a very long one.
pub const FIRST_PACKET_WAIT: TimeSpan = TimeSpan::from_secs(2);
/// A queue is waited for no longer than this, however steadily it drains.
const LONGEST_DRAIN: TimeSpan = TimeSpan::from_secs(120);

/// What is given the journal's entries of each direction, as they are made.
pub type Listener<'a> = &'a mut dyn FnMut(Direction, &[Entry]);

/// A sender at work on a thread of its own, if there is a sender. Dropping this stops it.
pub struct Sending<'scope> {
    thread: Option<ScopedJoinHandle<'scope, Result<Offered>>>,
    offered: Option<Offered>,
    stop: Arc<AtomicBool>,
}

impl<'scope> Sending<'scope> {
    /// Starts to send.
    pub fn start(
        scope: &'scope Scope<'scope, '_>,
        sender: Option<&'scope mut TrialSender>,
        plan: &'scope TrialPlan,
    ) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let its_stop = stop.clone();
        let is_stopped = move || its_stop.load(Relaxed) || console::interrupted();

        Self {
            thread: sender.map(|sender| scope.spawn(move || sender.offer(plan, &is_stopped))),
            offered: None,
            stop,
        }
    }

    /// Returns whether it is still sending, or the error with which it ended.
    pub fn is_running(&mut self) -> Result<bool> {
        if self
            .thread
            .as_ref()
            .is_some_and(ScopedJoinHandle::is_finished)
        {
            self.join()?;
        }
        Ok(self.thread.is_some())
    }

    /// Returns the packets that left its port, once it has ended.
    pub fn packets(&self) -> u64 {
        let left = |offered: &Offered| offered.packets.saturating_sub(offered.dropped);
        self.offered.as_ref().map_or(0, left)
    }

    /// Stops it, and returns what it did.
    pub fn finish(mut self) -> Result<Option<Offered>> {
        self.stop.store(true, Relaxed);
        self.join()?;
        Ok(self.offered.take())
    }

    fn join(&mut self) -> Result<()> {
        if let Some(thread) = self.thread.take() {
            let outcome = thread.join();
            self.offered = Some(outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(())
    }
}

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

/// The ports of this machine, and the far end if that is another's.
pub struct Ports {
    /// The sender of the outward traffic.
    pub sender: TrialSender,
    /// Its receiver, unless that is at a far end.
    pub receiver: Option<TrialReceiver>,
    /// The sender of the return traffic, unless there is none or that is at a far end.
    pub return_sender: Option<TrialSender>,
    /// The receiver of the return traffic, or of reflected packets.
    pub return_receiver: Option<TrialReceiver>,
    /// The other machine.
    pub far_end: Option<FarEnd>,
    /// Whether the far end sends each packet back.
    pub is_reflected: bool,
    /// How long a trial waits if no packet at all has arrived.
    pub first_packet_wait: TimeSpan,
}

/// Runs `work` while a receiver counts, if there is one.
fn counting<T>(
    receiver: Option<&mut TrialReceiver>,
    plan: &TrialPlan,
    work: impl FnOnce(Option<&Progress>) -> Result<T>,
) -> Result<(T, Option<Arrivals>)> {
    let Some(receiver) = receiver else {
        return Ok((work(None)?, None));
    };
    let (result, arrivals) = receiver.during(plan, |progress| work(Some(progress)))?;
    Ok((result?, Some(arrivals)))
}

impl Ports {
    /// Starts with only the sender.
    pub fn of(sender: TrialSender) -> Self {
        Self {
            sender,
            receiver: None,
            return_sender: None,
            return_receiver: None,
            far_end: None,
            is_reflected: false,
            first_packet_wait: FIRST_PACKET_WAIT,
        }
    }

    /// Returns the place of each packet thread on this machine, with no core twice.
    pub fn placements(&self) -> Vec<&Placement> {
        let senders = std::iter::once(&self.sender).chain(&self.return_sender);
        let receivers = self.receiver.iter().chain(&self.return_receiver);
        let sending = senders
            .flat_map(|end| &end.cores)
            .map(|core| &core.placement);
        let receiving = receivers
            .flat_map(|end| &end.cores)
            .map(|core| &core.placement);

        let mut placements: Vec<&Placement> = Vec::new();
        for placement in sending.chain(receiving) {
            if placements.iter().all(|other| other.core != placement.core) {
                placements.push(placement);
            }
        }
        placements
    }

    /// Runs one trial.
    pub fn run(
        &mut self,
        order: &Order,
        plan: &TrialPlan,
        listener: Option<Listener>,
    ) -> Result<Trial> {
        let ((ends, back), outward) = counting(self.receiver.as_mut(), plan, |outward| {
            counting(self.return_receiver.as_mut(), plan, |back| {
                let watch = Watch {
                    order,
                    plan,
                    outward,
                    back,
                    far_end: self.far_end.as_mut(),
                    is_reflected: self.is_reflected,
                    first_packet_wait: self.first_packet_wait,
                };
                watch.run(&mut self.sender, self.return_sender.as_mut(), listener)
            })
        })?;

        let mut returned = ends.returned;
        let mut outward = outward.unwrap_or_default();
        if let Some(far) = ends.far {
            returned = far.offered;
            outward = far.arrivals;
        }
        Ok(match back {
            Some(back) if self.is_reflected => Trial {
                outward: Leg::reflected(ends.offered, &outward, back),
                back: None,
            },
            back => Trial {
                outward: Leg::new(Direction::Outward, ends.offered, outward),
                back: (returned.zip(back))
                    .map(|(offered, arrivals)| Leg::new(Direction::Return, offered, arrivals)),
            },
        })
    }
}

/// What the senders and the far end did.
struct Ends {
    offered: Offered,
    returned: Option<Offered>,
    far: Option<FarOutcome>,
}

/// All that the near end can see of a trial while it runs.
struct Watch<'a> {
    order: &'a Order,
    plan: &'a TrialPlan,
    outward: Option<&'a Progress>,
    back: Option<&'a Progress>,
    far_end: Option<&'a mut FarEnd>,
    is_reflected: bool,
    first_packet_wait: TimeSpan,
}

impl Watch<'_> {
    fn run(
        mut self,
        sender: &mut TrialSender,
        return_sender: Option<&mut TrialSender>,
        listener: Option<Listener>,
    ) -> Result<Ends> {
        if let Some(far_end) = &mut self.far_end {
            far_end.begin(self.order, self.plan)?;
        }

        let plan = self.plan;
        let mut kept = Vec::new();
        let (offered, returned) = std::thread::scope(|scope| -> Result<_> {
            let mut senders =
                [Some(sender), return_sender].map(|end| Sending::start(scope, end, plan));
            self.await_senders(&mut senders, listener)?;
            kept = self.await_last_packet(senders.iter().map(Sending::packets).sum())?;

            let [outward, back] = senders;
            Ok((outward.finish()?.unwrap_or_default(), back.finish()?))
        })?;

        let mut far = self.far_end.as_mut().map(|end| end.end()).transpose()?;
        if let Some(far) = &mut far {
            far.arrivals.journal.splice(..0, kept);
            self.collect_stragglers(&mut far.arrivals, &offered)?;
        }
        Ok(Ends {
            offered,
            returned,
            far,
        })
    }

    /// Unless there is a listener, the control connection is silent meanwhile.
    fn await_senders(
        &mut self,
        senders: &mut [Sending; 2],
        mut listener: Option<Listener>,
    ) -> Result<()> {
        let end = clock::steady() + self.plan.duration;
        let mut heard = clock::steady();

        while senders[0].is_running()? | senders[1].is_running()? {
            clock::sleep(POLL_INTERVAL);
            let now = clock::steady();
            let Some(listener) = &mut listener else {
                continue;
            };
            if now - heard < LISTENING_INTERVAL {
                continue;
            }
            heard = now;

            let far = self.poll_far_end((end - now).max(TimeSpan::ZERO))?;
            let entries =
                |progress: Option<&Progress>| progress.map(Progress::collect).unwrap_or_default();
            if self.is_reflected {
                listener(Direction::Outward, &entries(self.back));
            } else {
                listener(Direction::Outward, &far.journal);
                listener(Direction::Outward, &entries(self.outward));
                listener(Direction::Return, &entries(self.back));
            }
        }
        Ok(())
    }

    fn poll_far_end(&mut self, left: TimeSpan) -> Result<FarProgress> {
        match &mut self.far_end {
            Some(far_end) if far_end.takes_orders => far_end.poll(left),
            _ => Ok(FarProgress::default()),
        }
    }

    fn quiet_time(&self) -> TimeSpan {
        let round_trip = self.far_end.as_ref().map(|end| end.round_trip_time);
        let spacing = TimeSpan::from_secs_f64(1.0 / self.plan.traffic.packets_per_second());
        QUIET_TIME + round_trip.unwrap_or_default() + spacing.min(FIRST_PACKET_WAIT)
    }

    /// Waits until all that was `sent` from here has arrived, or until nothing more does. Returns
    /// the far end's entries that it collected meanwhile.
    fn await_last_packet(&mut self, sent: u64) -> Result<Vec<Entry>> {
        let mut journal = Vec::new();
        if self.far_end.as_ref().is_some_and(|end| !end.takes_orders) && !self.is_reflected {
            clock::sleep(POLL_INTERVAL);
            return Ok(journal);
        }

        let start = clock::steady();
        let mut silence = Silence::new(start, self.quiet_time(), self.first_packet_wait);
        loop {
            // This comes first, so that a duplicate of the last packet is still seen.
            clock::sleep(POLL_INTERVAL);
            let asked = clock::steady();
            let far = self.poll_far_end(TimeSpan::ZERO)?;
            journal.extend(far.journal);

            let mut arrived = self
                .outward
                .iter()
                .chain(&self.back)
                .map(|end| end.arrived())
                .sum();
            if !self.is_reflected {
                arrived += far.arrived;
            }
            let is_quiet = silence.is_long(arrived, asked, clock::steady());
            let is_over = !far.is_sending && (arrived >= sent + far.sent || is_quiet);
            if is_over || console::interrupted() || asked - start > LONGEST_DRAIN {
                return Ok(journal);
            }
        }
    }

    /// A far end of the first release cannot be polled. But it keeps what arrives between trials,
    /// so it is asked to count the same trial again until it finds no more.
    fn collect_stragglers(&mut self, arrivals: &mut Arrivals, offered: &Offered) -> Result<()> {
        let quiet_time = self.quiet_time();
        let Some(far_end) = &mut self.far_end else {
            return Ok(());
        };
        if far_end.takes_orders || self.is_reflected {
            return Ok(());
        }

        let deadline = clock::steady() + LONGEST_DRAIN;
        while arrivals.count.packets + offered.dropped < offered.packets
            && !console::interrupted()
            && clock::steady() < deadline
        {
            far_end.begin(self.order, self.plan)?;
            clock::sleep(quiet_time);
            let more = far_end.end()?.arrivals;
            arrivals.add(&more);
            if more.count.packets == 0 {
                break;
            }
        }
        Ok(())
    }
}

/// Tells when packets have stopped arriving.
struct Silence {
    arrived: u64,
    since: SteadyTime,
    quiet_time: TimeSpan,
    first_packet_wait: TimeSpan,
}

impl Silence {
    fn new(since: SteadyTime, quiet_time: TimeSpan, first_packet_wait: TimeSpan) -> Self {
        Self {
            arrived: 0,
            since,
            quiet_time,
            first_packet_wait,
        }
    }

    /// Takes a count that was read at some time between `asked` and `answered`.
    fn is_long(&mut self, arrived: u64, asked: SteadyTime, answered: SteadyTime) -> bool {
        if arrived != self.arrived {
            self.arrived = arrived;
            self.since = answered;
        }
        let needed = match arrived {
            0 => self.quiet_time.max(self.first_packet_wait),
            _ => self.quiet_time,
        };
        asked - self.since > needed
    }
}
