//! When a flow's faults happened, in a fixed amount of memory.

use crate::media::{TaiTime, TimeSpan};
use std::collections::BTreeMap;

/// The most events of one kind that are listed for a flow. The rest are only counted.
const MAX_EVENTS: usize = 32;
/// Faults of one kind that follow each other this closely are one event.
const SAME_EVENT: TimeSpan = TimeSpan::from_millis(50);

/// A kind of fault, with what its amount is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The flow began after the capture did, by so many nanoseconds.
    LateStart,
    /// Nothing came for so many nanoseconds.
    Pause,
    /// The flow ended before the capture did, by so many nanoseconds.
    Stop,
    /// So many packets never came.
    Loss,
    /// The sender's SSRC or sequence numbers began again, so many times.
    Restart,
    /// The timestamps left out so many frames, fields or samples, which no loss explains.
    Skip,
    /// A timestamp was used again or went back, so many times.
    Repeat,
    /// So many timestamps were no whole number of frames after the one before.
    UnevenStep,
    /// So many frames kept to no sender type, or not to the one that the SDP claims.
    Pacing,
    /// A second of audio had a delay factor of so many nanoseconds, which is over the limit.
    DelayFactor,
    /// A packet came so many nanoseconds before its own timestamp.
    Future,
    /// A packet came so many nanoseconds after its timestamp, which is over the limit.
    Latency,
    /// Ancillary data had so many errors.
    AncillaryError,
    /// So many frames or fields lack pixels, though none of their packets was lost.
    Incomplete,
    /// So many frames or fields have no marker on their last packet, or one on another.
    Marker,
    /// So many packets of an SDI signal have a timestamp that does not go with their place.
    StrayStamp,
    /// So many lines of an SDI signal came whole, and have a wrong CRC.
    Crc,
    /// So many of its lines have a wrong timing reference or line number.
    TimingReference,
    /// Its raster moved within its packets, so many times.
    Relock,
    /// So many of its audio packets have an error, or do not follow on from the last.
    EmbeddedAudio,
}

impl Fault {
    /// Returns whether its amount is a time, of which the worst is kept. Counts are added up.
    pub fn is_time(self) -> bool {
        use Fault::*;
        matches!(
            self,
            LateStart | Pause | Stop | DelayFactor | Future | Latency
        )
    }
}

/// One fault, or several of one kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Event {
    /// What went wrong.
    pub fault: Fault,
    /// When the first happened, on the capture's clock.
    pub time: TaiTime,
    /// When the last happened. For a pause or a stop, that is when the silence ended.
    pub until: TaiTime,
    /// Their sum or their worst, in the unit that [`Fault`] gives.
    pub amount: i64,
}

impl Event {
    fn new(fault: Fault, time: TaiTime, amount: i64) -> Self {
        let until = match fault {
            Fault::Pause | Fault::Stop => time + TimeSpan::from_nanos(amount),
            _ => time,
        };
        Self {
            fault,
            time,
            until,
            amount,
        }
    }

    /// Returns whether it happened at one time, and not at several.
    pub fn is_single(&self) -> bool {
        *self == Self::new(self.fault, self.time, self.amount)
    }

    fn absorb(&mut self, later: &Self) {
        self.until = self.until.max(later.until);
        self.amount = if self.fault.is_time() {
            self.amount.max(later.amount)
        } else {
            self.amount.saturating_add(later.amount)
        };
    }
}

/// All the faults of one kind in one flow.
#[derive(Debug, Clone)]
pub struct History {
    /// All of them as one event.
    pub total: Event,
    /// The first few events.
    pub events: Vec<Event>,
    /// The faults that came after those, and are only in the total.
    pub unlisted: u64,
}

/// The faults of one flow, by kind.
#[derive(Debug, Clone, Default)]
pub struct Timeline {
    kinds: BTreeMap<Fault, History>,
}

impl Timeline {
    /// Returns the history of each kind of fault that happened.
    pub fn histories(&self) -> impl Iterator<Item = &History> {
        self.kinds.values()
    }

    /// Returns all the faults of one kind as one event, if there was any.
    pub fn total(&self, fault: Fault) -> Option<Event> {
        Some(self.kinds.get(&fault)?.total)
    }

    #[cold]
    pub(super) fn record(&mut self, fault: Fault, time: TaiTime, amount: i64) {
        let event = Event::new(fault, time, amount);
        let history = self.kinds.entry(fault).or_insert_with(|| History {
            total: Event { amount: 0, ..event },
            events: Vec::new(),
            unlisted: 0,
        });
        history.total.absorb(&event);

        if let Some(last) = history.events.last_mut()
            && time - last.until <= SAME_EVENT
        {
            last.absorb(&event);
        } else if history.events.len() < MAX_EVENTS {
            history.events.push(event);
        } else {
            history.unlisted += 1;
        }
    }

    /// Takes back the latest loss of one packet, which has come after all.
    #[cold]
    pub(super) fn found_packet(&mut self) {
        let Some(history) = self.kinds.get_mut(&Fault::Loss) else {
            return;
        };
        history.total.amount -= 1;

        let listed: i64 = history.events.iter().map(|event| event.amount).sum();
        if listed >= history.total.amount {
            history.unlisted = 0;
        }
        if listed > history.total.amount
            && let Some(last) = history.events.last_mut()
        {
            last.amount -= 1;
            history.events.retain(|event| event.amount > 0);
        }
        if history.total.amount == 0 {
            self.forget(Fault::Loss);
        }
    }

    /// Drops a kind of fault that the capture turns out not to prove.
    pub(super) fn forget(&mut self, fault: Fault) {
        self.kinds.remove(&fault);
    }

    /// Takes over the faults of another timeline.
    pub(super) fn append(&mut self, other: &mut Self) {
        for (fault, theirs) in std::mem::take(&mut other.kinds) {
            let Some(ours) = self.kinds.get_mut(&fault) else {
                self.kinds.insert(fault, theirs);
                continue;
            };
            ours.total.absorb(&theirs.total);
            ours.total.time = ours.total.time.min(theirs.total.time);
            ours.events.extend(theirs.events);
            ours.unlisted += theirs.unlisted;
        }
    }
}
