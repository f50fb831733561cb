//! Keeping what NMOS header extensions say of each frame, until that frame is delivered.

use crate::wire::extension::{Grain, Map};
use arrayvec::ArrayVec;

/// How many timestamps are remembered.
const CAPACITY: usize = 32;

struct Entry {
    timestamp: u32,
    grain: Grain,
}

/// The latest header extensions of one flow, by RTP timestamp.
pub struct GrainLog {
    /// Which extension each id stands for.
    ids: Map,
    /// Oldest first.
    entries: ArrayVec<Entry, CAPACITY>,
}

impl GrainLog {
    /// Makes an empty log, for extensions that have these ids.
    pub fn new(ids: Map) -> Self {
        Self {
            ids,
            entries: ArrayVec::new(),
        }
    }

    /// Reads a packet's header extension, unless its timestamp already has an entry.
    pub fn record(&mut self, timestamp: u32, extension: &[u8]) {
        if self.at(timestamp).is_some() {
            return;
        }
        let Some(grain) = Grain::read(extension, &self.ids) else {
            return;
        };

        if self.entries.is_full() {
            self.entries.remove(0);
        }
        self.entries.push(Entry { timestamp, grain });
    }

    /// Returns the entry that was made last.
    pub fn latest(&self) -> Option<Grain> {
        self.entries.last().map(|entry| entry.grain)
    }

    /// Returns the entry for a timestamp, as that was on the wire.
    pub fn at(&self, timestamp: u32) -> Option<Grain> {
        let entry = self
            .entries
            .iter()
            .find(|entry| entry.timestamp == timestamp)?;
        Some(entry.grain)
    }
}
