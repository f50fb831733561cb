//! The most recent media packets, whole, by their unwrapped sequence numbers.

use std::{hint::black_box, ops::Range};

/// The largest packet that is kept, with its RTP header.
pub const SLOT_BYTES: usize = 1536;
/// The most packets that can be kept as history.
pub const HISTORY_SLOTS: usize = 1024;
/// The smallest page of memory.
const PAGE_BYTES: usize = 4096;

/// Room for a number of packets, which takes no memory until it is written.
pub struct Store(Vec<u8>);

impl Store {
    /// Room for this many packets.
    pub fn new(slots: usize) -> Self {
        Self(vec![0; slots * SLOT_BYTES])
    }

    /// Writes to each page of a new store, so that no packet has to wait for a page fault. Reading
    /// a page first would make it fault twice.
    pub fn touch(&mut self) {
        for byte in self.0.iter_mut().step_by(PAGE_BYTES) {
            *byte = black_box(0);
        }
    }

    /// The first `len` bytes of a slot.
    #[inline]
    pub fn slot(&self, index: usize, len: usize) -> &[u8] {
        &self.0[Self::range(index, len)]
    }

    /// The first `len` bytes of a slot, to be written.
    #[inline]
    pub fn slot_mut(&mut self, index: usize, len: usize) -> &mut [u8] {
        &mut self.0[Self::range(index, len)]
    }

    #[inline]
    fn range(index: usize, len: usize) -> Range<usize> {
        index * SLOT_BYTES..index * SLOT_BYTES + len
    }
}

/// A packet in the window.
#[derive(Debug, Clone, Copy)]
pub struct Held<'a, M> {
    /// The whole RTP packet.
    pub bytes: &'a [u8],
    /// What the caller noted when it arrived, or `None` if it was rebuilt.
    pub note: Option<M>,
}

/// What is known of the packet that has a slot.
#[derive(Clone, Copy)]
struct Tag<M> {
    sequence: i64,
    /// The ring's epoch when this was written. In any other, the slot is empty.
    epoch: u64,
    /// It is zero if the packet arrived and was not kept.
    len: u16,
    /// Its slot in the history, if it is kept there.
    in_history: Option<u16>,
    note: Option<M>,
}

/// A ring in which each packet replaces the one that is a whole ring before it.
///
/// A packet that is kept only in case a later one is lost is soon of no use. It goes in a far
/// smaller ring, the *history*, which stays in cache.
pub struct Ring<M> {
    tags: Vec<Tag<M>>,
    store: Store,
    history: Store,
    /// The packet that each slot of the history holds.
    history_sequences: Vec<i64>,
    epoch: u64,
}

impl<M: Copy> Ring<M> {
    /// An empty ring. `slots` is a power of two.
    pub fn new(slots: usize) -> Self {
        let empty = Tag {
            sequence: 0,
            epoch: 0,
            len: 0,
            in_history: None,
            note: None,
        };
        Self {
            tags: vec![empty; slots],
            store: Store::new(slots),
            history: Store::new(HISTORY_SLOTS),
            history_sequences: vec![0; HISTORY_SLOTS],
            epoch: 1,
        }
    }

    /// How many packets it holds.
    #[inline]
    pub fn slots(&self) -> i64 {
        self.tags.len() as i64
    }

    /// Faults its pages in.
    pub fn touch(&mut self) {
        self.store.touch();
        self.history.touch();
    }

    /// Empties it, without visiting the slots.
    pub fn clear(&mut self) {
        self.epoch += 1;
    }

    /// Whether the packet arrived or was rebuilt, even if it was not kept.
    #[inline]
    pub fn knows(&self, sequence: i64) -> bool {
        let tag = &self.tags[self.index(sequence)];
        tag.sequence == sequence && tag.epoch == self.epoch
    }

    /// The packet, if it is kept.
    #[inline]
    pub fn get(&self, sequence: i64) -> Option<Held<'_, M>> {
        let index = self.index(sequence);
        let tag = &self.tags[index];
        if !self.knows(sequence) || tag.len == 0 {
            return None;
        }

        let bytes = match tag.in_history.map(usize::from) {
            None => self.store.slot(index, tag.len.into()),
            Some(slot) if self.history_sequences[slot] == sequence => {
                self.history.slot(slot, tag.len.into())
            }
            Some(_) => return None,
        };
        Some(Held {
            bytes,
            note: tag.note,
        })
    }

    /// Gives a packet its slot, and returns the `len` bytes for the caller to fill.
    #[inline]
    pub fn claim(&mut self, sequence: i64, len: usize, note: Option<M>) -> &mut [u8] {
        let index = self.index(sequence);
        self.tags[index] = Tag {
            sequence,
            epoch: self.epoch,
            len: len as u16,
            in_history: None,
            note,
        };
        self.store.slot_mut(index, len)
    }

    /// Does the same in a history of `depth` packets: a power of two, up to [`HISTORY_SLOTS`].
    #[inline]
    pub fn claim_history(&mut self, sequence: i64, len: usize, note: M, depth: usize) -> &mut [u8] {
        let index = self.index(sequence);
        let slot = sequence as usize & (depth - 1);
        self.claim(sequence, len, Some(note));
        self.tags[index].in_history = Some(slot as u16);
        self.history_sequences[slot] = sequence;
        self.history.slot_mut(slot, len)
    }

    #[inline]
    fn index(&self, sequence: i64) -> usize {
        sequence as usize & (self.tags.len() - 1)
    }
}
