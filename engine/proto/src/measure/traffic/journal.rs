//! A flow's journal: what arrived in each interval, and which packets never did.
//!
//! Entries are handed on as they are made, so a trial of any length takes the same memory. Each is
//! first held for a moment, since a packet that seems lost may only have been overtaken.

use super::plan::TrialPlan;
use crate::media::{TaiTime, TimeSpan};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// How long an overtaken packet is waited for.
const HOLD: TimeSpan = TimeSpan::from_millis(100);
/// The most gaps that are held. A further one pushes the oldest out.
const HELD_GAPS: usize = 256;

/// One entry of a journal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// An interval is over.
    Tick(Tick),
    /// Packets were lost.
    Gap(Gap),
}

/// What arrived of one flow's packets of one interval. There is no tick if none did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tick {
    /// The number of the flow.
    pub flow: usize,
    /// The number of the interval, from zero.
    pub interval: u64,
    /// The packets that arrived.
    pub packets: u64,
    /// Those of them whose payload was wrong.
    pub corrupted: u64,
    /// The sum of their transit times.
    pub total_transit: TimeSpan,
    /// The longest of those.
    pub longest_transit: TimeSpan,
}

/// Packets of one flow that follow each other, and never arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    /// The number of the flow.
    pub flow: usize,
    /// The index of the first.
    pub first: u64,
    /// The index after the last.
    pub end: u64,
}

/// An entry that may yet change.
struct Held<T> {
    entry: T,
    since: TaiTime,
}

/// What the journal is told of a packet that had not arrived before.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub index: u64,
    pub time: TaiTime,
    pub transit: TimeSpan,
    pub is_corrupted: bool,
}

/// Makes the entries of one flow.
pub(super) struct Journal {
    plan: TrialPlan,
    current: Tick,
    /// The index of the first packet of the current interval, and of the next.
    current_start: u64,
    current_end: u64,
    previous: Option<Held<Tick>>,
    gaps: VecDeque<Held<Gap>>,
    /// The index after the highest so far.
    next: u64,
}

impl Journal {
    pub fn new(plan: &TrialPlan, flow: usize) -> Self {
        Self {
            plan: *plan,
            current: Tick {
                flow,
                ..Tick::default()
            },
            current_start: 0,
            current_end: plan.first_in(flow, 1),
            previous: None,
            gaps: VecDeque::with_capacity(HELD_GAPS + 1),
            next: 0,
        }
    }

    /// Notes a packet, whose index is among those that are due.
    #[inline]
    pub fn packet(&mut self, seen: Sighting, emit: &mut impl FnMut(Entry)) {
        if seen.index > self.next {
            self.gaps.push_back(Held {
                entry: self.gap_until(seen.index),
                since: seen.time,
            });
        } else if seen.index < self.next {
            self.fill(seen.index);
        }
        self.next = self.next.max(seen.index + 1);

        if seen.index >= self.current_end {
            self.begin_interval(seen, emit);
        }
        if let Some(tick) = self.tick_of(seen.index) {
            tick.packets += 1;
            tick.corrupted += u64::from(seen.is_corrupted);
            let total = tick.total_transit.as_nanos();
            tick.total_transit =
                TimeSpan::from_nanos(total.saturating_add(seen.transit.as_nanos()));
            tick.longest_transit = tick.longest_transit.max(seen.transit);
        }

        let is_old = |since: TaiTime| seen.time - since > HOLD;
        while let Some(gap) = self.gaps.front()
            && (is_old(gap.since) || self.gaps.len() > HELD_GAPS)
        {
            emit(Entry::Gap(gap.entry));
            self.gaps.pop_front();
        }
        if let Some(tick) = self.previous.take_if(|tick| is_old(tick.since)) {
            emit(Entry::Tick(tick.entry));
        }
    }

    /// Hands on all that is held. The last gap runs to the last packet that was due.
    pub fn finish(self, emit: &mut impl FnMut(Entry)) {
        for gap in &self.gaps {
            emit(Entry::Gap(gap.entry));
        }
        let due = self.plan.packets_of(self.current.flow);
        if self.next < due {
            emit(Entry::Gap(self.gap_until(due)));
        }

        if let Some(tick) = self.previous {
            emit(Entry::Tick(tick.entry));
        }
        if self.current.packets > 0 {
            emit(Entry::Tick(self.current));
        }
    }

    fn gap_until(&self, end: u64) -> Gap {
        Gap {
            flow: self.current.flow,
            first: self.next,
            end,
        }
    }

    /// Takes an overtaken packet out of its gap, which may leave one on either side.
    fn fill(&mut self, index: u64) {
        let holds_it = |gap: &Held<Gap>| (gap.entry.first..gap.entry.end).contains(&index);
        let Some(place) = self.gaps.iter().rposition(holds_it) else {
            return;
        };
        let Some(Held { entry, since }) = self.gaps.remove(place) else {
            return;
        };

        for (first, end) in [(index + 1, entry.end), (entry.first, index)] {
            if first < end {
                let entry = Gap {
                    first,
                    end,
                    ..entry
                };
                self.gaps.insert(place, Held { entry, since });
            }
        }
    }

    fn begin_interval(&mut self, seen: Sighting, emit: &mut impl FnMut(Entry)) {
        if let Some(tick) = self.previous.take() {
            emit(Entry::Tick(tick.entry));
        }
        if self.current.packets > 0 {
            self.previous = Some(Held {
                entry: self.current,
                since: seen.time,
            });
        }

        let Tick {
            flow, mut interval, ..
        } = self.current;
        while seen.index >= self.current_end {
            interval += 1;
            self.current_start = self.current_end;
            self.current_end = self.plan.first_in(flow, interval + 1);
        }
        self.current = Tick {
            flow,
            interval,
            ..Tick::default()
        };
    }

    /// Returns the tick that a packet counts in, unless that has been handed on.
    #[inline]
    fn tick_of(&mut self, index: u64) -> Option<&mut Tick> {
        if index >= self.current_start {
            return Some(&mut self.current);
        }
        let tick = &mut self.previous.as_mut()?.entry;
        let start = self.plan.first_in(tick.flow, tick.interval);
        let end = self.plan.first_in(tick.flow, tick.interval + 1);
        (start..end).contains(&index).then_some(tick)
    }
}
