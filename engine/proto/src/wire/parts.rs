//! Cursors over a packet that may lie in several buffers, as AF_XDP keeps one that is larger than a page.
//! Headers are always in the first.

use std::mem::take;

/// The largest unit that may straddle two buffers.
const MAX_UNIT: usize = 256;

/// The unwritten rest of a packet.
pub struct Scatter<'a> {
    parts: [&'a mut [u8]; 3],
}

impl<'a> Scatter<'a> {
    #[inline]
    pub fn new(parts: [&'a mut [u8]; 3]) -> Self {
        Self { parts }
    }

    #[inline]
    pub fn whole(packet: &'a mut [u8]) -> Self {
        Self::new([packet, &mut [], &mut []])
    }

    /// The next `len` bytes, which must lie in one buffer.
    #[inline]
    pub fn take(&mut self, len: usize) -> &'a mut [u8] {
        let (taken, rest) = take(&mut self.parts[0]).split_at_mut(len);
        self.parts[0] = rest;
        taken
    }

    /// Has `write(offset, bytes)` fill the next `len` bytes, in pieces that start on multiples of `unit`.
    #[inline]
    pub fn fill(&mut self, len: usize, unit: usize, mut write: impl FnMut(usize, &mut [u8])) {
        let mut done = 0;
        while len - done > self.parts[0].len() {
            let (whole, stub) = (
                self.parts[0].len() / unit * unit,
                self.parts[0].len() % unit,
            );
            write(done, self.take(whole));
            done += whole;
            let straddling = &mut [0; MAX_UNIT][..unit.min(len - done)];
            write(done, straddling);
            done += straddling.len();
            self.take(stub).copy_from_slice(&straddling[..stub]);
            self.parts.rotate_left(1);
            self.take(straddling.len() - stub)
                .copy_from_slice(&straddling[stub..]);
        }
        write(done, self.take(len - done));
    }
}

/// The unread rest of a packet.
#[derive(Debug, Clone, Copy)]
pub struct Gather<'a> {
    head: &'a [u8],
    rest: &'a [&'a [u8]],
    len: usize,
}

impl<'a> Gather<'a> {
    #[inline]
    pub fn new(head: &'a [u8], rest: &'a [&'a [u8]]) -> Self {
        Self {
            head,
            rest,
            len: head.len() + rest.iter().map(|part| part.len()).sum::<usize>(),
        }
    }

    #[inline]
    pub fn whole(packet: &'a [u8]) -> Self {
        Self::new(packet, &[])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// What can be read in one piece.
    #[inline]
    pub fn head(&self) -> &'a [u8] {
        &self.head[..self.head.len().min(self.len)]
    }

    /// The next `len` bytes, if they lie in one buffer.
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.len = self
            .len
            .checked_sub(len)
            .filter(|_| len <= self.head.len())?;
        self.head.split_off(..len)
    }

    /// Leaves only the next `len` bytes, if there are that many.
    #[inline]
    pub fn limit(&mut self, len: usize) -> Option<()> {
        (len <= self.len).then(|| self.len = len)
    }

    pub fn last(mut self) -> Option<u8> {
        let mut last = None;
        self.read(self.len, 1, |_, bytes| {
            last = bytes.last().copied().or(last)
        });
        last
    }

    /// Shows `read(offset, bytes)` the next `len` bytes, or as many as there are, in pieces that start on
    /// multiples of `unit`.
    #[inline(always)]
    pub fn read(&mut self, len: usize, unit: usize, mut read: impl FnMut(usize, &[u8])) {
        let (len, mut done) = (len.min(self.len), 0);
        self.len -= len;
        while len - done > self.head.len() {
            let (whole, stub) = self.head.split_at(self.head.len() / unit * unit);
            read(done, whole);
            done += whole.len();
            self.head = stub;
            let straddling = &mut [0; MAX_UNIT][..unit.min(len - done)];
            self.copy_out(straddling);
            read(done, straddling);
            done += straddling.len();
        }
        let (last, head) = self.head.split_at(len - done);
        self.head = head;
        read(done, last);
    }

    fn copy_out(&mut self, mut out: &mut [u8]) {
        while out.len() > self.head.len() {
            let (now, later) = out.split_at_mut(self.head.len());
            now.copy_from_slice(self.head);
            (out, self.head, self.rest) = (later, self.rest[0], &self.rest[1..]);
        }
        let (last, head) = self.head.split_at(out.len());
        out.copy_from_slice(last);
        self.head = head;
    }
}
