//! Cursors over a packet that may lie in several buffers.
//!
//! AF_XDP keeps a packet that is larger than a page in that way. Headers are always in the first
//! buffer. A unit of payload, such as a pixel group, may straddle two: it then goes through a small
//! copy on the stack, so that callers only ever see whole units.

use std::mem;

/// The largest unit that may straddle two buffers.
const MAX_UNIT: usize = 256;

/// The unwritten rest of a packet.
pub struct Scatter<'a> {
    /// What is left of the current buffer, and then the later buffers.
    parts: [&'a mut [u8]; 3],
}

impl<'a> Scatter<'a> {
    /// A packet in up to three buffers. Those that it does not need are empty.
    #[inline]
    pub fn new(parts: [&'a mut [u8]; 3]) -> Self {
        Self { parts }
    }

    /// A packet in one buffer.
    #[inline]
    pub fn whole(packet: &'a mut [u8]) -> Self {
        Self::new([packet, &mut [], &mut []])
    }

    /// The next `len` bytes, which must lie in one buffer.
    #[inline]
    pub fn take(&mut self, len: usize) -> &'a mut [u8] {
        let (taken, rest) = mem::take(&mut self.parts[0]).split_at_mut(len);
        self.parts[0] = rest;
        taken
    }

    /// Has `write(offset, bytes)` fill the next `len` bytes, in pieces that start on multiples of
    /// `unit`.
    #[inline]
    pub fn fill(&mut self, len: usize, unit: usize, mut write: impl FnMut(usize, &mut [u8])) {
        let mut done = 0;
        while len - done > self.parts[0].len() {
            // The whole units that fit in this buffer are written in place.
            let whole = self.parts[0].len() / unit * unit;
            let stub = self.parts[0].len() % unit;
            write(done, self.take(whole));
            done += whole;

            // The next unit is made aside, and shared between this buffer and the next.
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
    /// What is left of the current buffer.
    head: &'a [u8],
    /// The later buffers.
    rest: &'a [&'a [u8]],
    /// The unread bytes. After [`Gather::limit`], the buffers hold more than this.
    len: usize,
}

impl<'a> Gather<'a> {
    /// A packet that starts in `head` and goes on in each of `rest`.
    #[inline]
    pub fn new(head: &'a [u8], rest: &'a [&'a [u8]]) -> Self {
        Self {
            head,
            rest,
            len: head.len() + rest.iter().map(|part| part.len()).sum::<usize>(),
        }
    }

    /// A packet in one buffer.
    #[inline]
    pub fn whole(packet: &'a [u8]) -> Self {
        Self::new(packet, &[])
    }

    /// The number of unread bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether all of it has been read.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The unread bytes that lie in the current buffer, without consuming them.
    #[inline]
    pub fn head(&self) -> &'a [u8] {
        &self.head[..self.head.len().min(self.len)]
    }

    /// The next `len` bytes, if they lie in one buffer.
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        if len > self.len || len > self.head.len() {
            return None;
        }
        self.len -= len;
        self.head.split_off(..len)
    }

    /// Leaves only the next `len` bytes, if there are that many.
    #[inline]
    pub fn limit(&mut self, len: usize) -> Option<()> {
        if len > self.len {
            return None;
        }
        self.len = len;
        Some(())
    }

    /// The packet's last byte, unless it is empty.
    pub fn last(mut self) -> Option<u8> {
        let mut last = None;
        self.read(self.len, 1, |_, bytes| {
            last = bytes.last().copied().or(last)
        });
        last
    }

    /// Shows `read(offset, bytes)` the next `len` bytes, or as many as there are, in pieces that
    /// start on multiples of `unit`.
    #[inline(always)]
    pub fn read(&mut self, len: usize, unit: usize, mut read: impl FnMut(usize, &[u8])) {
        let len = len.min(self.len);
        self.len -= len;

        let mut done = 0;
        while len - done > self.head.len() {
            // The whole units in this buffer are read in place.
            let (whole, stub) = self.head.split_at(self.head.len() / unit * unit);
            read(done, whole);
            done += whole.len();
            self.head = stub;

            // The next unit is put together from the end of this buffer and the start of the next.
            let straddling = &mut [0; MAX_UNIT][..unit.min(len - done)];
            self.copy_out(straddling);
            read(done, straddling);
            done += straddling.len();
        }

        let (last, head) = self.head.split_at(len - done);
        self.head = head;
        read(done, last);
    }

    /// Fills `out` from the next bytes, across buffers. The caller has accounted for them in `len`.
    fn copy_out(&mut self, mut out: &mut [u8]) {
        while out.len() > self.head.len() {
            let (now, later) = out.split_at_mut(self.head.len());
            now.copy_from_slice(self.head);
            out = later;
            self.head = self.rest[0];
            self.rest = &self.rest[1..];
        }

        let (last, head) = self.head.split_at(out.len());
        out.copy_from_slice(last);
        self.head = head;
    }
}
