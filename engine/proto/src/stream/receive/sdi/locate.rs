//! Finding the raster in a stream's packets.
//!
//! A sender cuts the signal into *runs* of one frame's length, fills up the last packet of each,
//! and marks it. A run should open with the frame's first EAV, but real equipment is some words
//! off, so we allow any offset. That takes two facts. The marker, or a step of the frame count,
//! shows where a run ends. A line number shows where the frame is in it, or in SD the change of
//! field does.

use crate::media::TaiTime;
use crate::sdi::Raster;
use crate::sdi::references::{self, END_BIT, FIELD_BIT, PREAMBLE};
use crate::sdi::words::WORD_BITS;
use crate::stream::fec::PacketWindow;
use crate::wire::st2022_6::{self, MEDIA_BYTES, Payload};
use crate::wire::{Gather, rtp};
use std::ops::Range;

const PACKET_BITS: i64 = MEDIA_BYTES as i64 * 8;
/// A search ends after so many EAVs that lead nowhere, so that noise costs little.
const MAX_TRIED_EAVS: usize = 16;
/// The most places in one packet that are looked at closely.
const MAX_PLACES: usize = 8;
/// An EAV is believed if another is in its place within this many lines.
const CONFIRMING_LINES: i64 = 4;

/// When a packet was sent, and when it came.
#[derive(Debug, Clone, Copy, Default)]
pub struct Timing {
    /// Its timestamp, unwrapped.
    pub ticks: i64,
    /// When it arrived.
    pub arrival: TaiTime,
}

/// A media packet, as it arrived or as it was rebuilt.
#[derive(Clone, Copy)]
pub struct MediaPacket<'a> {
    /// Its RTP marker bit.
    pub marker: bool,
    /// Its payload.
    pub payload: Payload<'a>,
    /// `None` if it was rebuilt.
    pub timing: Option<Timing>,
}

impl<'a> MediaPacket<'a> {
    /// Returns the packet with this sequence number, if the window has a well-formed one.
    #[inline]
    pub fn held_in(window: &'a PacketWindow<Timing>, sequence: i64) -> Option<Self> {
        let held = window.get(sequence)?;
        let packet = rtp::Packet::parse(Gather::whole(held.bytes))?;
        Some(Self {
            marker: packet.header.marker,
            payload: Payload::parse(packet.payload.head())?,
            timing: held.note,
        })
    }
}

/// Where the raster lies in a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lock {
    /// The packets of each run begin with a sequence number that leaves this remainder.
    pub origin: i64,
    /// The words from the start of a run to the start of a frame.
    pub word_offset: usize,
}

/// Searches some of a window's packets.
pub struct Search<'a> {
    /// The packets.
    pub window: &'a PacketWindow<Timing>,
    /// The sequence numbers of those to search.
    pub packets: Range<i64>,
    /// The raster that their headers name.
    pub raster: Raster,
}

impl Search<'_> {
    /// Returns where the raster lies, if the packets show that.
    pub fn find(&self) -> Option<Lock> {
        let origin = self.run_start()?;
        Some(self.lock(origin, self.frame_start(origin)?))
    }

    /// Does the same for packets in which no run ends, by taking the offset to be a small one.
    pub fn guess(&self) -> Option<Lock> {
        // Any fifth packet starts on a word, so one of the first five will serve as an origin.
        let mut origins = (0..5).map(|packets| self.packets.start - packets);
        let (trial, start) = origins.find_map(|trial| Some((trial, self.frame_start(trial)?)))?;

        let bits = start * WORD_BITS as i64;
        let origin = trial + (bits + PACKET_BITS / 2).div_euclid(PACKET_BITS);
        Some(self.lock(origin, self.frame_start(origin)?))
    }

    /// Returns the end of the packets at the start that hold no timing reference, if they are more
    /// than two lines. No raster is to be found in those.
    pub fn end_of_noise(&self) -> Option<i64> {
        let line_packets = self.raster.line_bytes().div_ceil(MEDIA_BYTES) as i64;
        let mut held = self
            .packets
            .clone()
            .filter(|&sequence| self.window.get(sequence).is_some());

        let mut count = 0;
        let first_reference = held.find(|&sequence| {
            count += 1;
            self.preamble_bits(sequence).next().is_some()
        });
        (count > 2 * line_packets + 1).then(|| first_reference.unwrap_or(self.packets.end))
    }

    fn lock(&self, origin: i64, frame_start: i64) -> Lock {
        Lock {
            origin: origin.rem_euclid(self.run_packets()),
            word_offset: frame_start.rem_euclid(self.frame_words()) as usize,
        }
    }

    fn run_packets(&self) -> i64 {
        st2022_6::packets_in(&self.raster) as i64
    }

    fn line_words(&self) -> i64 {
        2 * self.raster.samples() as i64
    }

    fn frame_words(&self) -> i64 {
        self.line_words() * self.raster.lines() as i64
    }

    /// Returns the sequence number with which the latest run starts.
    fn run_start(&self) -> Option<i64> {
        let mut later_count = None;
        for sequence in self.packets.clone().rev() {
            let packet = MediaPacket::held_in(self.window, sequence);
            let count = packet.map(|packet| packet.payload.header.frame_count);

            let steps = count
                .zip(later_count)
                .is_some_and(|(own, later)| own != later);
            if steps || packet.is_some_and(|packet| packet.marker) {
                return Some(sequence + 1);
            }
            later_count = count;
        }
        None
    }

    /// Returns the word at which a frame starts, counted from the run that starts with `origin`.
    fn frame_start(&self, origin: i64) -> Option<i64> {
        let eavs = self
            .packets
            .clone()
            .filter_map(|sequence| self.eav_in(origin, sequence));
        eavs.take(MAX_TRIED_EAVS)
            .find_map(|at| self.frame_of_eav(origin, at))
    }

    /// Returns the word at which a packet's first EAV starts.
    fn eav_in(&self, origin: i64, sequence: i64) -> Option<i64> {
        let run = (sequence - origin).div_euclid(self.run_packets());
        let packet_start = (sequence - origin).rem_euclid(self.run_packets()) * PACKET_BITS;
        let ones = if self.raster.is_sd() { 1 } else { 2 };

        self.preamble_bits(sequence).find_map(|bit| {
            let first_zero = (packet_start + bit) / WORD_BITS as i64;
            let at = run * self.frame_words() + first_zero - ones;
            self.eav_at(origin, at).map(|_| at)
        })
    }

    /// Returns each bit of a packet at which ones give way to zeros, as they do in a preamble.
    fn preamble_bits(&self, sequence: i64) -> impl Iterator<Item = i64> {
        let packet = MediaPacket::held_in(self.window, sequence);
        let media = packet.map_or(&[][..], |packet| packet.payload.media);

        let bits = media.windows(3).enumerate().filter_map(|(index, bytes)| {
            let [before, edge @ (0xc0 | 0xf0 | 0xfc | 0xff), 0] = *bytes else {
                return None;
            };
            let ones = before.trailing_ones() + edge.leading_ones();
            let bit = 8 * (index as i64 + 1) + i64::from(edge.leading_ones());
            (ones >= WORD_BITS as u32).then_some(bit)
        });
        bits.take(MAX_PLACES)
    }

    /// Returns the word at which the frame starts that has an EAV at the word `at`.
    fn frame_of_eav(&self, origin: i64, at: i64) -> Option<i64> {
        let eav_of = |lines: i64| at + lines * self.line_words();
        if self.raster.is_sd() {
            let field_of = |lines| Some(self.eav_at(origin, eav_of(lines))? & FIELD_BIT != 0);
            return (1..=self.raster.lines() as i64).find_map(|lines| {
                let (before, is_second) = (field_of(lines - 1)?, field_of(lines)?);
                let index = self.raster.field_start(is_second) as i64;
                (before != is_second).then(|| eav_of(lines - index))
            });
        }

        let start_by = |lines: i64| {
            let eav = eav_of(lines);
            self.eav_at(origin, eav)?;
            let number =
                references::line_number(self.word(origin, eav + 8)?, self.word(origin, eav + 10)?);
            Some(eav_of(lines - self.raster.index_of(number)? as i64))
        };
        let start = start_by(0)?;
        let mut others = (1..=CONFIRMING_LINES).filter_map(start_by);
        others.any(|other| other == start).then_some(start)
    }

    /// Returns the last word of the EAV that starts at the word `at`, if one does.
    fn eav_at(&self, origin: i64, at: i64) -> Option<u16> {
        let streams = if self.raster.is_sd() { 1 } else { 2 };
        let preamble_words = PREAMBLE.len() as i64 * streams;
        for index in 0..preamble_words {
            if self.word(origin, at + index)? != PREAMBLE[(index / streams) as usize] {
                return None;
            }
        }
        let xyz = self.word(origin, at + preamble_words)?;
        (xyz & END_BIT != 0).then_some(xyz)
    }

    /// Returns one word, if its packets are there.
    fn word(&self, origin: i64, at: i64) -> Option<u16> {
        let run_start = origin + at.div_euclid(self.frame_words()) * self.run_packets();
        let bit = at.rem_euclid(self.frame_words()) as usize * WORD_BITS;
        let byte = |index: usize| {
            let sequence = run_start + (index / MEDIA_BYTES) as i64;
            let held = self
                .window
                .get(sequence)
                .filter(|_| self.packets.contains(&sequence))?;
            let packet = rtp::Packet::parse(Gather::whole(held.bytes))?;
            Some(packet.payload.head().last_chunk::<MEDIA_BYTES>()?[index % MEDIA_BYTES])
        };

        // A word starts at an even bit, so it lies within two bytes.
        let both = u16::from_be_bytes([byte(bit / 8)?, byte(bit / 8 + 1)?]);
        Some((both << (bit % 8)) >> (16 - WORD_BITS))
    }
}
