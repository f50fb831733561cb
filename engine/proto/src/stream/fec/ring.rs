//! The most recent media packets, whole, by their unwrapped sequence numbers.

use std::{hint::black_box, ops::Range};

/// The largest packet that is kept, with its RTP header.
pub const SLOT_BYTES: usize = 1536;
/// The smallest page of memory.
const PAGE_BYTES: usize = 4096;

/// Room for a number of packets, which takes no memory until it is written.
pub struct Store(Vec<u8>);

impl Store {
    /// Room for this many packets.
    pub fn new(slots: usize) -> Self {
        Self(vec![0; slots * SLOT_BYTES])
    }

    /// Writes to each page without changing it, so that no packet has to wait for a page fault.
    pub fn touch(&mut self) {
        for byte in self.0.iter_mut().step_by(PAGE_BYTES) {
            *byte = black_box(*byte);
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
    note: Option<M>,
}

/// A ring in which each packet replaces the one that is a whole ring before it.
pub struct Ring<M> {
    tags: Vec<Tag<M>>,
    store: Store,
    epoch: u64,
}

impl<M: Copy> Ring<M> {
    /// An empty ring. `slots` is a power of two.
    pub fn new(slots: usize) -> Self {
        let empty = Tag {
            sequence: 0,
            epoch: 0,
            len: 0,
            note: None,
        };
        Self {
            tags: vec![empty; slots],
            store: Store::new(slots),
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
        (self.knows(sequence) && tag.len != 0).then(|| Held {
            bytes: self.store.slot(index, tag.len.into()),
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
            note,
        };
        self.store.slot_mut(index, len)
    }

    #[inline]
    fn index(&self, sequence: i64) -> usize {
        sequence as usize & (self.tags.len() - 1)
    }
}
