//! The bus's own buffers, for what cannot be lent from where it lies.

use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Pool, Shared, Unique};

/// Buffers that were added are freed once this many frames in a row have needed none of them.
const UNNEEDED_FRAMES: u32 = 100;

/// Buffers of one size that can be lent.
///
/// The reserve is made at once, so that late readers cost no more memory than prompt ones. Further
/// buffers are added singly while it is all out, each in a file of its own, and are freed later.
pub struct CopyPool {
    buffer_bytes: usize,
    reserved: usize,
    reserve: Pool<Buffer>,
    added: Pool<Buffer>,
    /// The frames since an added buffer was last needed.
    unneeded_for: u32,
}

impl CopyPool {
    /// A pool that has no memory yet.
    pub fn empty() -> Self {
        Self {
            buffer_bytes: 0,
            reserved: 0,
            reserve: Pool::new([]),
            added: Pool::new([]),
            unneeded_for: 0,
        }
    }

    /// Starts afresh, unless its buffers hold `buffer_bytes` and it has `reserved` in its reserve.
    pub fn provide(&mut self, buffer_bytes: usize, reserved: usize) -> Result<()> {
        if buffer_bytes <= self.buffer_bytes && reserved <= self.reserved {
            return Ok(());
        }

        // The old memory goes first.
        *self = Self::empty();
        if reserved > 0 {
            self.reserve = memory::lendable_pool(buffer_bytes, reserved)?;
        }
        self.buffer_bytes = buffer_bytes;
        self.reserved = reserved;
        Ok(())
    }

    /// A buffer that holds `parts` one after another. Room for them must have been provided.
    pub fn copy(&mut self, parts: &[&[u8]]) -> Result<Shared<Buffer>> {
        if let Some(buffer) = self.reserve.take() {
            return Ok(self.reserve.share(filled(buffer, parts)));
        }

        self.unneeded_for = 0;
        let buffer = match self.added.take() {
            Some(buffer) => buffer,
            None => Unique::new(memory::allocate_lendable(self.buffer_bytes)?),
        };
        Ok(self.added.share(filled(buffer, parts)))
    }

    /// Call it for each frame, copied or not. A buffer that a reader has lasts until it is back.
    pub fn free_unneeded(&mut self) {
        self.unneeded_for = self.unneeded_for.saturating_add(1);
        if self.unneeded_for == UNNEEDED_FRAMES {
            self.added = Pool::new([]);
        }
    }
}

fn filled(mut buffer: Unique<Buffer>, parts: &[&[u8]]) -> Unique<Buffer> {
    let mut at = 0;
    for part in parts {
        buffer[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
    buffer
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    #[test]
    fn it_grows_only_past_its_reserve_and_shrinks_again() {
        let mut pool = CopyPool::empty();
        pool.provide(3, 2).unwrap();
        let held = [(); 3].map(|()| pool.copy(&[b"a", b"bc"]).unwrap());
        assert!(held.iter().all(|buffer| buffer[..] == *b"abc"));

        let file_of = |index: usize| Arc::downgrade(&held[index].lendable().unwrap().file);
        let [first, second, added] = [0, 1, 2].map(file_of);
        assert!(first.ptr_eq(&second) && !first.ptr_eq(&added));
        drop(held);

        for _ in 0..UNNEEDED_FRAMES {
            assert!(added.upgrade().is_some());
            pool.copy(&[b"abc"]).unwrap();
            pool.free_unneeded();
        }
        assert!(added.upgrade().is_none() && first.upgrade().is_some());
    }
}
