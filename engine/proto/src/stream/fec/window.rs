//! Keeping the recent media packets, and rebuilding those that are lost.

use super::heard::Heard;
use super::ring::{HISTORY_SLOTS, Held, Ring, SLOT_BYTES};
use super::sets::{Members, Set, SetId, Sets};
use super::xor::xor_into;
use crate::pixel::Level;
use crate::wire::st2022_5::{Header, Recovery};
use crate::wire::{Gather, rtp, sdp::Matrix};

/// The smallest window, which holds two of the largest matrices.
const MIN_SLOTS: usize = 16384;
/// The largest L × D that is taken. The standard's own limit is 6000.
const MAX_SPAN: usize = MIN_SLOTS / 2;
/// How far beyond the newest media packet a set may reach. Repair packets come by other sockets,
/// which may be read first.
const MAX_AHEAD: i64 = 16384;

/// Why a repair packet was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Malformed {
    /// It is not RTP with an ST 2022-5 header, or its matrix is too large.
    Header,
    /// Its payload is empty, or larger than any media packet that is kept.
    Length,
    /// It is well formed, but its set lies too far from the media packets that are here.
    OutOfReach,
}

/// The recent packets of a stream, with every loss repaired as soon as it can be.
///
/// A packet is rebuilt once it is the only one that a set lacks, and a later packet has arrived.
/// Until then it may simply be on its way. Each set is taken from its own header, so the matrix may
/// have any shape, and its columns may be staggered.
///
/// `M` is what the caller notes with each packet, such as its time of arrival.
pub struct PacketWindow<M> {
    ring: Ring<M>,
    sets: Sets,
    heard: Heard,
    newest: Option<i64>,
    /// The stream's SSRC, which FEC does not protect.
    ssrc: u32,
    level: Level,
}

impl<M: Copy> PacketWindow<M> {
    /// An empty window of `slots` packets.
    ///
    /// # Panics
    /// Unless `slots` is a power of two, and 16384 or more.
    pub fn new(slots: usize) -> Self {
        assert!(slots.is_power_of_two() && slots >= MIN_SLOTS);
        Self {
            ring: Ring::new(slots),
            sets: Sets::new(slots + MAX_AHEAD as usize),
            heard: Heard::default(),
            newest: None,
            ssrc: 0,
            level: Level::best(),
        }
    }

    /// Faults in the memory of a new window, which is otherwise taken as they arrive.
    pub fn touch(&mut self) {
        self.ring.touch();
        self.sets.touch();
    }

    /// Forgets every packet and the matrix, for a stream that starts again.
    pub fn clear(&mut self) {
        self.ring.clear();
        self.sets.clear();
        self.heard = Heard::default();
        self.newest = None;
    }

    /// The highest sequence number that has arrived, or that [`Self::repair_tail`] has rebuilt.
    #[inline]
    pub fn newest(&self) -> Option<i64> {
        self.newest
    }

    /// The packet with this unwrapped sequence number, if it is here.
    #[inline]
    pub fn get(&self, sequence: i64) -> Option<Held<'_, M>> {
        self.ring.get(sequence)
    }

    /// The sender's matrix, as far as it has been heard. Rows look like a matrix of one column
    /// until the first column comes, which is a whole matrix later.
    pub fn matrix(&self) -> Option<Matrix> {
        self.heard.matrix()
    }

    /// The packets of that matrix, or 0 if none has been heard.
    #[inline]
    pub fn span(&self) -> usize {
        self.heard.span()
    }

    /// Keeps a whole RTP packet, in place of any that was rebuilt for it. One that is too large for
    /// a slot, or too small to be RTP, is only [passed](Self::pass).
    #[inline]
    pub fn insert(&mut self, sequence: i64, packet: &[u8], note: M) {
        if !(rtp::HEADER..=SLOT_BYTES).contains(&packet.len()) {
            return self.pass(sequence);
        }
        let is_copy = self.get(sequence).is_some_and(|held| held.note.is_some());
        if is_copy || self.is_too_old(sequence) {
            return;
        }

        let was_missing = !self.ring.knows(sequence);
        let slot = self.ring.claim(sequence, packet.len(), Some(note));
        slot.copy_from_slice(packet);
        self.ssrc = u32::from_be_bytes([packet[8], packet[9], packet[10], packet[11]]);

        if was_missing {
            self.arrived(sequence);
        }
    }

    /// Keeps the newest packet, which has been used and has no gap before it, only for as long as a
    /// set of `span` packets could need it.
    #[inline]
    pub fn remember(&mut self, sequence: i64, packet: &[u8], note: M, span: usize) {
        let depth = span.next_power_of_two();
        let is_usual = (rtp::HEADER..=SLOT_BYTES).contains(&packet.len())
            && self.newest.is_some_and(|newest| sequence > newest);
        if depth > HISTORY_SLOTS || !is_usual {
            return self.insert(sequence, packet, note);
        }

        let slot = self.ring.claim_history(sequence, packet.len(), note, depth);
        slot.copy_from_slice(packet);
        self.arrived(sequence);
    }

    /// Notes that a packet arrived, without keeping it. The sets that it is in can repair nothing.
    #[inline]
    pub fn pass(&mut self, sequence: i64) {
        if !self.ring.knows(sequence) && !self.is_too_old(sequence) {
            self.ring.claim(sequence, 0, None);
            self.arrived(sequence);
        }
    }

    /// Takes the UDP payload of a repair packet, of either stream and from either path.
    pub fn repair_packet(&mut self, datagram: &[u8]) -> Result<(), Malformed> {
        let packet = rtp::Packet::parse(Gather::whole(datagram)).ok_or(Malformed::Header)?;
        let (header, payload) = Header::parse(packet.payload.head()).ok_or(Malformed::Header)?;
        if usize::from(header.offset) * usize::from(header.count) > MAX_SPAN {
            return Err(Malformed::Header);
        }
        if !(1..=SLOT_BYTES - rtp::HEADER).contains(&payload.len()) {
            return Err(Malformed::Length);
        }

        if self.newest.is_none() {
            // The first media packet will say where it belongs.
            self.heard.note(&header);
            self.sets.push(header, payload);
            return Ok(());
        }
        let members = self.members(&header).ok_or(Malformed::OutOfReach)?;
        self.heard.note(&header);

        // Without loss, most sets are whole by now, and their packets need not be kept.
        let missing = members.iter().find(|&member| !self.ring.knows(member));
        if missing.is_some_and(|missing| !self.sets.has_copy(&header, members, missing)) {
            let id = self.sets.push(header, payload);
            self.link(id, members);
        }
        Ok(())
    }

    /// Also rebuilds what lies beyond the newest packet, because the stream has ended or paused.
    pub fn repair_tail(&mut self) {
        let Some(newest) = self.newest else {
            return;
        };
        for sequence in newest + 1..=self.sets.furthest() {
            for id in self.sets.waiting_for(sequence).into_iter().flatten() {
                self.repair_from(id, i64::MAX);
            }
        }
    }

    /// Whether a packet's slot belongs to a later one by now.
    #[inline]
    fn is_too_old(&self, sequence: i64) -> bool {
        let slots = self.ring.slots();
        self.newest.is_some_and(|newest| sequence <= newest - slots)
    }

    /// The packets that a header names, if they are all within reach.
    fn members(&self, header: &Header) -> Option<Members> {
        let newest = self.newest?;
        let members = Members::near(header, newest);
        let is_near = !self.is_too_old(members.first) && members.last() <= newest + MAX_AHEAD;
        is_near.then_some(members)
    }

    /// Makes a set wait for the packets that it lacks, and uses it at once if it can.
    fn link(&mut self, id: SetId, members: Members) {
        let is_missing = |sequence| !self.ring.knows(sequence);
        self.sets.link(id, members, is_missing);
        if let Some(newest) = self.newest {
            self.repair_from(id, newest);
        }
    }

    /// Does all the repair that a new packet allows.
    #[inline]
    fn arrived(&mut self, sequence: i64) {
        let Some(before) = self.newest else {
            self.newest = Some(sequence);
            return self.link_early_sets();
        };
        let newest = before.max(sequence);
        self.newest = Some(newest);

        for id in self.sets.found(sequence).into_iter().flatten() {
            self.repair_from(id, newest);
        }

        // The packets that it has overtaken now count as lost.
        for overtaken in before + 1..sequence.min(self.sets.furthest() + 1) {
            for id in self.sets.waiting_for(overtaken).into_iter().flatten() {
                self.repair_from(id, newest);
            }
        }
    }

    /// Links the repair packets that came before the first media packet.
    #[cold]
    fn link_early_sets(&mut self) {
        // Those before one that is out of reach may be from another lap of the sequence numbers.
        for id in self.sets.ids().rev() {
            match self.members(&self.sets.set(id).header) {
                Some(members) => self.link(id, members),
                None => break,
            }
        }
    }

    /// Rebuilds the one packet that a set lacks, if that is below `limit`, and goes on with the set
    /// that crosses it there. A packet is in only two sets, so this is a chain and never a tree.
    #[inline]
    fn repair_from(&mut self, mut id: SetId, limit: i64) {
        while let Some(sequence) = self.sets.only_missing(id) {
            if sequence >= limit || !self.rebuild(id, sequence) {
                return;
            }
            self.newest = self.newest.max(Some(sequence));

            let mut waiting = self.sets.found(sequence).into_iter().flatten();
            match waiting.find(|&other| other != id) {
                Some(crossing) => id = crossing,
                None => return,
            }
        }
    }

    /// Spends a set on the packet that it lacks, and returns whether that gave the packet.
    fn rebuild(&mut self, id: SetId, sequence: i64) -> bool {
        let is_wanted = !self.ring.knows(sequence) && !self.is_too_old(sequence);
        let Set {
            header, members, ..
        } = *self.sets.set(id);
        let payload = self.sets.spend(id);
        if !is_wanted {
            return false;
        }

        let mut recovery = header.recovery;
        for member in members.iter().filter(|&member| member != sequence) {
            // It may have been passed, or overwritten since the set was linked.
            let held = self.ring.get(member);
            let Some((fixed, rest)) = held.and_then(|held| held.bytes.split_first_chunk()) else {
                return false;
            };
            if rest.len() > payload.len() {
                return false;
            }
            recovery ^= Recovery::of(fixed, rest.len());
            xor_into(self.level, payload, rest);
        }

        // If the repair packet was made from these packets, only zeros follow the one that is left.
        let Some((rest, padding)) = payload.split_at_checked(recovery.length.into()) else {
            return false;
        };
        if padding.iter().any(|&byte| byte != 0) {
            return false;
        }

        let slot = self.ring.claim(sequence, rtp::HEADER + rest.len(), None);
        slot[..rtp::HEADER].copy_from_slice(&recovery.fixed_header(sequence as u16, self.ssrc));
        slot[rtp::HEADER..].copy_from_slice(rest);
        true
    }
}
