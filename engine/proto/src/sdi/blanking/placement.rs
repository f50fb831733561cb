//! Choosing the line, the space and the stream of each ancillary packet of a frame.
//!
//! A packet keeps its line and its stream. Packets lie one after the other from the start of their
//! space, as ST 291 asks, so a horizontal offset only chooses the space. A packet whose line cannot
//! take it goes to the first usual line of its field that can.

use super::packet::{self, FLAG, Kind, Packet};
use super::space::{Space, SpaceWriter};
use super::switching::FieldLines;
use crate::media::{AncPacket, Field, MAX_ANC_PACKETS, Scan};
use crate::sdi::counters::EmbedCounters;
use crate::sdi::raster::Raster;
use arrayvec::ArrayVec;

// The places of RFC 8331 §2.1 that are not numbers.
const ANY_LINE: u16 = 0x7ff;
const ANY_VERTICAL_LINE: u16 = 0x7fe;
const ANY_HORIZONTAL_OFFSET: u16 = 0xffe;
const ANY_VERTICAL_OFFSET: u16 = 0xffd;

/// The usual lines for ancillary data start this many after the switching line.
const LINES_AFTER_SWITCH: usize = 2;

/// One stream of one space of one line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    /// The line's index in the raster.
    pub index: usize,
    /// The space on that line.
    pub space: Space,
    /// Whether the stream is the chroma one of HD.
    pub is_chroma: bool,
}

/// A packet and its place.
struct Placed {
    place: Place,
    /// The packet's position among those of its frame.
    packet: usize,
    words: usize,
}

/// The places of one frame's packets.
pub struct Placement {
    raster: Raster,
    usual_lines: FieldLines,
    /// In the order of their lines.
    placed: Vec<Placed>,
}

impl Placement {
    /// Makes a placement of no packets.
    pub fn new(raster: Raster) -> Self {
        Self {
            raster,
            usual_lines: FieldLines::switching(raster).later(LINES_AFTER_SWITCH),
            placed: Vec::with_capacity(MAX_ANC_PACKETS),
        }
    }

    /// Places a frame's packets. `taken` gives the words of a place that the raster's own fill.
    pub fn plan(
        &mut self,
        packets: &[AncPacket],
        taken: impl Fn(Place) -> usize,
        counters: &mut EmbedCounters,
    ) {
        self.placed.clear();
        counters.anc_dropped += packets.len().saturating_sub(MAX_ANC_PACKETS) as u64;

        // Those that must move wait, so that they push no other off its own line.
        let mut homeless = ArrayVec::<usize, MAX_ANC_PACKETS>::new();
        for (position, packet) in packets.iter().enumerate().take(MAX_ANC_PACKETS) {
            if !is_legal(packet) {
                counters.anc_dropped += 1;
            } else if Kind::of(packet.did(), packet.sdid()) != Kind::Data {
                counters.anc_replaced += 1;
            } else if !self
                .own_place(packet)
                .is_some_and(|place| self.put(place, position, packet, &taken))
            {
                homeless.push(position);
            }
        }

        for position in homeless {
            let packet = &packets[position];
            let mut places = self.usual_places(packet);
            if !places.any(|place| self.put(place, position, packet, &taken)) {
                counters.anc_dropped += 1;
            } else if !matches!(packet.line, ANY_LINE | ANY_VERTICAL_LINE) {
                counters.anc_moved += 1;
            }
        }
        counters.anc_packets += self.placed.len() as u64;
    }

    /// Adds the packets of one space to its streams. `packets` are those that were planned.
    pub fn write(&self, packets: &[AncPacket], index: usize, space: Space, out: &mut SpaceWriter) {
        for placed in self.on_line(index) {
            if placed.place.space == space {
                let stream = if placed.place.is_chroma {
                    &mut out.chroma
                } else {
                    &mut out.luma
                };
                stream.extend(FLAG);
                stream.extend_from_slice(&packets[placed.packet].words);
            }
        }
    }

    fn on_line(&self, index: usize) -> impl Iterator<Item = &Placed> {
        let start = self
            .placed
            .partition_point(|placed| placed.place.index < index);
        self.placed[start..]
            .iter()
            .take_while(move |placed| placed.place.index == index)
    }

    /// Puts a packet after the others in a place, or returns false if there is no room.
    fn put(
        &mut self,
        place: Place,
        position: usize,
        packet: &AncPacket,
        taken: impl Fn(Place) -> usize,
    ) -> bool {
        let words = FLAG.len() + packet.words.len();
        let neighbours = self
            .on_line(place.index)
            .filter(|placed| placed.place == place);
        let used = taken(place) + neighbours.map(|placed| placed.words).sum::<usize>();
        if used + words > place.space.words(self.raster) {
            return false;
        }

        let end = self
            .placed
            .partition_point(|placed| placed.place.index <= place.index);
        let placed = Placed {
            place,
            packet: position,
            words,
        };
        self.placed.insert(end, placed);
        true
    }

    /// The place that a packet asks for, if the raster has that line in that field.
    fn own_place(&self, packet: &AncPacket) -> Option<Place> {
        let index = self.raster.index_of(packet.line)?;
        let line = self.raster.line_at(index);
        let has_fields = self.raster.format().scan != Scan::Progressive;
        if has_fields && self.is_for_second_field(packet) != line.is_second_field {
            return None;
        }

        let asks_for_horizontal = match packet.offset {
            ANY_HORIZONTAL_OFFSET => true,
            ANY_VERTICAL_OFFSET => false,
            // ST 12-2 has timecode in HANC in HD, and in VANC in SD.
            AncPacket::ANY_OFFSET => packet.is_timecode() && !self.raster.is_sd(),
            offset => usize::from(offset) >= Space::Vertical.words(self.raster),
        };
        let space = if asks_for_horizontal || !line.is_blanking {
            Space::Horizontal
        } else {
            Space::Vertical
        };
        Some(Place {
            index,
            space,
            is_chroma: packet.chroma && !self.raster.is_sd(),
        })
    }

    /// The places to try for a packet that cannot have its own.
    fn usual_places(&self, packet: &AncPacket) -> impl Iterator<Item = Place> + use<> {
        let raster = self.raster;
        let is_chroma = packet.chroma && !raster.is_sd();
        let start = if self.is_for_second_field(packet) {
            self.usual_lines.second
        } else {
            self.usual_lines.first
        };

        (start..raster.lines())
            .take_while(move |&index| raster.line_at(index).is_blanking)
            .map(move |index| Place {
                index,
                space: Space::Vertical,
                is_chroma,
            })
    }

    fn is_for_second_field(&self, packet: &AncPacket) -> bool {
        match packet.field {
            Field::First => false,
            Field::Second => true,
            Field::None => self
                .raster
                .index_of(packet.line)
                .is_some_and(|index| self.raster.line_at(index).is_second_field),
        }
    }
}

/// Whether a packet is as long as it says, and has no word that could pass for a timing reference.
fn is_legal(packet: &AncPacket) -> bool {
    let words = &packet.words[..];
    Packet::at(words).is_some_and(|whole| whole.words().len() == words.len())
        && !words.iter().any(|&word| packet::is_reserved(word))
}
