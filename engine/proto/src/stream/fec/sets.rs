//! The repair packets that may yet be needed, and which media packets each one still lacks.

use super::ring::Store;
use crate::wire::st2022_5::Header;
use std::ops::Range;

/// The repair packets that are kept. Each new one replaces the oldest.
const CAPACITY: u64 = 4096;

/// Names a repair packet. They count up from 1 and are never used again, so an old one is harmless.
pub type SetId = u64;

/// The media packets that one repair packet protects.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Members {
    /// The unwrapped sequence number of the first.
    pub first: i64,
    offset: i64,
    count: i64,
}

impl Members {
    /// The set that a header gives, in the lap of sequence numbers that is nearest to `near`.
    pub fn near(header: &Header, near: i64) -> Self {
        let distance = header.base.wrapping_sub(near as u16) as i16;
        Self {
            first: near + i64::from(distance),
            offset: header.offset.into(),
            count: header.count.into(),
        }
    }

    /// The unwrapped sequence number of the last.
    pub fn last(self) -> i64 {
        self.first + (self.count - 1) * self.offset
    }

    /// Each one's unwrapped sequence number.
    pub fn iter(self) -> impl Iterator<Item = i64> {
        (0..self.count).map(move |place| self.first + place * self.offset)
    }

    /// Which of a packet's two links is for a set like this: 0 for a row, 1 for a column.
    fn link(self) -> usize {
        usize::from(self.offset != 1)
    }
}

/// A repair packet, apart from its payload.
#[derive(Debug, Clone, Copy, Default)]
pub struct Set {
    /// The header as it came.
    pub header: Header,
    /// The packets that it protects, once it is linked to them.
    pub members: Members,
    payload_bytes: usize,
    /// How many members are missing.
    missing: u32,
    /// The XOR of their sequence numbers, which names the last one without a search.
    missing_sequences: i64,
}

/// The row and the column that wait for a missing packet.
#[derive(Clone, Copy, Default)]
struct Links {
    sequence: i64,
    sets: [SetId; 2],
}

/// A queue of repair packets, with a link to each from the media packets that it lacks.
pub struct Sets {
    sets: Vec<Set>,
    payloads: Store,
    /// The packets in the queue.
    ids: Range<SetId>,
    /// A ring by sequence number.
    links: Vec<Links>,
    /// No packet beyond this one has a link.
    furthest: i64,
}

impl Sets {
    /// An empty queue, whose members will lie within `reach` sequence numbers of each other.
    pub fn new(reach: usize) -> Self {
        Self {
            sets: vec![Set::default(); CAPACITY as usize],
            payloads: Store::new(CAPACITY as usize),
            ids: 1..1,
            links: vec![Links::default(); reach.next_power_of_two()],
            furthest: i64::MIN,
        }
    }

    /// Faults its pages in.
    pub fn touch(&mut self) {
        self.payloads.touch();
    }

    /// Forgets every repair packet.
    pub fn clear(&mut self) {
        self.ids.start = self.ids.end;
        self.furthest = i64::MIN;
    }

    /// The repair packets that are kept, from the oldest on.
    pub fn ids(&self) -> Range<SetId> {
        self.ids.clone()
    }

    /// A sequence number beyond which no set waits for a packet.
    #[inline]
    pub fn furthest(&self) -> i64 {
        self.furthest
    }

    /// A repair packet that is kept.
    pub fn set(&self, id: SetId) -> &Set {
        &self.sets[index(id)]
    }

    /// Keeps a repair packet, which waits for nothing until it is linked.
    pub fn push(&mut self, header: Header, payload: &[u8]) -> SetId {
        let id = self.ids.end;
        self.ids.end += 1;
        self.ids.start = self.ids.start.max(self.ids.end.saturating_sub(CAPACITY));

        self.sets[index(id)] = Set {
            header,
            payload_bytes: payload.len(),
            ..Set::default()
        };
        let slot = self.payloads.slot_mut(index(id), payload.len());
        slot.copy_from_slice(payload);
        id
    }

    /// Makes a set wait for each of its members that `is_missing`.
    pub fn link(&mut self, id: SetId, members: Members, is_missing: impl Fn(i64) -> bool) {
        let mask = self.links.len() - 1;
        let set = &mut self.sets[index(id)];
        set.members = members;

        for sequence in members.iter().filter(|&sequence| is_missing(sequence)) {
            set.missing += 1;
            set.missing_sequences ^= sequence;
            self.furthest = self.furthest.max(sequence);

            let links = &mut self.links[sequence as usize & mask];
            if links.sequence != sequence {
                links.sequence = sequence;
                links.sets = [0; 2];
            }
            links.sets[members.link()] = id;
        }
    }

    /// The row and the column that wait, or waited, for a packet.
    #[inline]
    pub fn waiting_for(&self, sequence: i64) -> [Option<SetId>; 2] {
        if sequence > self.furthest {
            return [None; 2];
        }
        let links = &self.links[sequence as usize & (self.links.len() - 1)];
        let is_current = |id| links.sequence == sequence && self.ids.contains(&id);
        links.sets.map(|id| is_current(id).then_some(id))
    }

    /// Whether this same repair packet already waits for the `missing` one of its members.
    pub fn has_copy(&self, header: &Header, members: Members, missing: i64) -> bool {
        let waiting = self.waiting_for(missing)[members.link()];
        waiting.is_some_and(|id| self.set(id).header == *header)
    }

    /// Notes that a packet is no longer missing, and returns the sets that waited for it.
    #[inline]
    pub fn found(&mut self, sequence: i64) -> [Option<SetId>; 2] {
        let waiting = self.waiting_for(sequence);
        for id in waiting.into_iter().flatten() {
            let set = &mut self.sets[index(id)];
            set.missing = set.missing.saturating_sub(1);
            set.missing_sequences ^= sequence;
        }
        waiting
    }

    /// The packet that a set lacks, if it lacks just one.
    #[inline]
    pub fn only_missing(&self, id: SetId) -> Option<i64> {
        let set = self.set(id);
        (set.missing == 1).then_some(set.missing_sequences)
    }

    /// Gives a set's payload up to be worked on. The set then waits for nothing.
    pub fn spend(&mut self, id: SetId) -> &mut [u8] {
        let set = &mut self.sets[index(id)];
        set.missing = 0;
        self.payloads.slot_mut(index(id), set.payload_bytes)
    }
}

#[inline]
fn index(id: SetId) -> usize {
    (id % CAPACITY) as usize
}
