//! The receiving end's work on each packet of one flow.

use super::arrivals::Arrivals;
use super::journal::{Entry, Journal, Sighting};
use super::packet::TestPacket;
use super::payload::Payload;
use super::plan::{PARTS, TrialPlan};
use crate::measure::count::{Count, Counter};
use crate::media::{TaiTime, TimeSpan};
use crate::wire::Gather;

/// Checks, counts and times the packets of one flow in one trial. That allocates nothing.
pub struct FlowTally {
    plan: TrialPlan,
    payload: Payload,
    counter: Counter,
    /// The packets that are due.
    due: u64,
    /// The highest index so far. A packet carries only its low 32 bits.
    highest: u64,
    parts: Vec<Arrivals>,
    /// The part that the highest index is in.
    part: usize,
    corrupted: u64,
    journal: Option<Journal>,
}

impl FlowTally {
    /// Prepares for the flow with this number.
    pub fn new(plan: &TrialPlan, flow: usize, payload: Payload) -> Self {
        let has_journal = plan.interval.is_some() && plan.traffic.is_paced();
        let parts = if has_journal { PARTS } else { 1 };

        Self {
            plan: *plan,
            payload,
            counter: Arrivals::counter(),
            due: plan.packets_of(flow),
            highest: 0,
            parts: (0..parts).map(|_| Arrivals::default()).collect(),
            part: 0,
            corrupted: 0,
            journal: has_journal.then(|| Journal::new(plan, flow)),
        }
    }

    /// Returns the packets that have arrived so far, each counted once.
    pub fn arrived(&self) -> u64 {
        self.counter.count.packets
    }

    /// Takes a UDP payload that arrived at `time`. Returns whether it is a packet of the trial.
    ///
    /// One whose stamp is damaged cannot be placed, so it counts as corrupted and also as lost.
    #[inline]
    pub fn packet(&mut self, bytes: Gather, time: TaiTime, emit: &mut impl FnMut(Entry)) -> bool {
        let Some(packet) = TestPacket::read(bytes.head()) else {
            return false;
        };
        if packet.trial != self.plan.number {
            // It is a straggler or a stranger, unless its number is what was damaged.
            let mended = TestPacket {
                trial: self.plan.number,
                ..packet
            };
            self.corrupted += u64::from(Payload::is_sealed(&mended, &bytes) == Some(true));
            return false;
        }

        let ahead = packet.index.wrapping_sub(self.highest as u32) as i32;
        let index = self.highest.wrapping_add_signed(ahead.into());
        if self.plan.is_checked
            && (index >= self.due || Payload::is_sealed(&packet, &bytes) == Some(false))
        {
            self.corrupted += 1;
            return false;
        }
        let is_corrupted = self.plan.is_checked && !self.payload.is_intact(&packet, bytes);
        self.corrupted += u64::from(is_corrupted);

        self.advance_to(index);
        let part = &mut self.parts[self.part];
        if part.packet(&mut self.counter, &packet, self.plan.frame_span, time)
            && let Some(journal) = &mut self.journal
        {
            let latency = time.saturating_since(packet.due).max(TimeSpan::ZERO);
            let seen = Sighting {
                index,
                time,
                transit: (latency - packet.late).max(TimeSpan::ZERO),
                is_corrupted,
            };
            journal.packet(seen, emit);
        }
        true
    }

    #[inline]
    fn advance_to(&mut self, index: u64) {
        self.highest = self.highest.max(index);

        let parts = self.parts.len();
        while self.part + 1 < parts && index >= self.due * (self.part as u64 + 1) / parts as u64 {
            let (earlier, later) = self.parts.split_at_mut(self.part + 1);
            later[0].meter.follow(&earlier[self.part].meter);
            self.part += 1;
        }
    }

    /// Ends the journal, and returns what was measured.
    pub fn finish(mut self, emit: &mut impl FnMut(Entry)) -> Arrivals {
        if let Some(journal) = self.journal {
            journal.finish(emit);
        }

        let mut whole = Arrivals::default();
        for part in &mut self.parts {
            // Each part has the count as it stood at its own last packet.
            part.count = Count::default();
            whole.add(part);
        }
        whole.count = self.counter.count;
        whole.corrupted = self.corrupted;
        if self.parts.len() > 1 {
            whole.parts = self.parts;
        }
        whole
    }
}
