//! Reading the blanking of a raster, line by line.

use super::audio::AudioReader;
use super::packet::{self, FLAG, Kind, Packet};
use super::payload_id::PayloadId;
use super::space::{Space, SpaceReader, Stream};
use crate::media::{AncPacket, Ancillary, AudioBlock, Field, MAX_ANC_PACKETS, Scan, VideoFormat};
use crate::sdi::counters::DisembedCounters;
use crate::sdi::raster::Raster;

/// The largest horizontal offset that RFC 8331 can state as a number. The next means "larger".
const MAX_OFFSET: usize = 0xffb;

/// Takes each frame's audio and ancillary data, and the payload id, out of the blanking.
///
/// A frame is [`Disembedder::begin`], its lines in order, and [`Disembedder::finish`]. Bytes that
/// were lost must be zero, and their space marked as damaged. Lines may be left out.
pub struct Disembedder {
    /// It reads nothing until it has one.
    raster: Option<Raster>,
    spaces: SpaceReader,
    found: Found,
    payload_id: Option<PayloadId>,
    /// The index of the line that should come next.
    next_line: usize,
    /// Whether a frame has begun and has not finished.
    is_open: bool,
    /// Whether any of this frame's horizontal blanking was lost.
    has_loss: bool,
}

/// What the packets of a frame have given.
struct Found {
    audio: AudioReader,
    ancillary: Ancillary,
    payload_id: Option<PayloadId>,
    counters: DisembedCounters,
}

/// The space that is being read.
#[derive(Clone, Copy)]
struct Site {
    raster: Raster,
    index: usize,
    space: Space,
    is_damaged: bool,
}

impl Default for Disembedder {
    fn default() -> Self {
        Self::new()
    }
}

impl Disembedder {
    /// Makes a disembedder with room for any raster.
    pub fn new() -> Self {
        Self {
            raster: None,
            spaces: SpaceReader::new(),
            found: Found {
                audio: AudioReader::new(),
                ancillary: Ancillary {
                    packets: Vec::with_capacity(MAX_ANC_PACKETS),
                },
                payload_id: None,
                counters: DisembedCounters::default(),
            },
            payload_id: None,
            next_line: 0,
            is_open: false,
            has_loss: false,
        }
    }

    /// Sets the raster, and forgets all but the counters.
    pub fn tune(&mut self, raster: Raster) {
        self.raster = Some(raster);
        self.payload_id = None;
        self.is_open = false;
        self.found.audio.tune(raster);
        self.found.ancillary.packets.clear();
        self.found.payload_id = None;
    }

    /// Says that whole frames were lost or passed over, so the next one's audio does not follow on.
    pub fn interrupt(&mut self) {
        self.found.audio.interrupt();
    }

    /// Starts a frame, and discards what was not taken of the last.
    pub fn begin(&mut self) {
        if self.is_open {
            self.interrupt();
        }
        self.is_open = true;
        self.next_line = 0;
        self.has_loss = false;
        self.found.audio.begin();
        self.found.ancillary.packets.clear();
        self.found.payload_id = None;
    }

    /// Reads the horizontal blanking of the line at `index`.
    pub fn read_horizontal(&mut self, index: usize, bytes: &[u8], is_damaged: bool) {
        if is_damaged || index != self.next_line {
            self.note_loss();
        }
        self.next_line = index + 1;

        self.found.audio.start_line(index, is_damaged);
        self.read(index, Space::Horizontal, bytes, is_damaged);

        // The loss may lie before the packets that were read, or after them.
        if is_damaged {
            self.note_loss();
        }
    }

    /// Reads the active part of the line at `index`, which is a line of vertical blanking.
    pub fn read_vertical(&mut self, index: usize, bytes: &[u8], is_damaged: bool) {
        self.read(index, Space::Vertical, bytes, is_damaged);
    }

    /// Ends the frame. Its audio and ancillary data can be taken until the next one begins.
    pub fn finish(&mut self) {
        let Some(raster) = self.raster else {
            return;
        };
        if !std::mem::take(&mut self.is_open) {
            return;
        }

        if self.next_line != raster.lines() {
            self.note_loss();
        }
        self.found.audio.finish(&mut self.found.counters);

        // An id that may have been lost still holds.
        if self.found.payload_id.is_some() || !self.has_loss {
            self.payload_id = self.found.payload_id;
        }
    }

    /// Replaces a block's samples with the frame's, in the block's own channels and width.
    ///
    /// Channels that the raster lacks are silent. The block must have room for two frames.
    pub fn take_audio(&mut self, block: &mut AudioBlock) {
        self.found.audio.copy_to(block);
    }

    /// Replaces the packets of `ancillary` with the frame's.
    pub fn take_ancillary(&mut self, ancillary: &mut Ancillary) {
        ancillary.packets.clear();
        ancillary.packets.append(&mut self.found.ancillary.packets);
    }

    /// The highest audio channel that has been active since it was tuned, or 0.
    pub fn channels(&self) -> usize {
        self.found.audio.channels()
    }

    /// Adds what the last finished frame's payload id says: colorimetry, range, 16:9 SD and PsF.
    pub fn described(&self, format: VideoFormat) -> VideoFormat {
        self.payload_id.map_or(format, |id| id.describe(format))
    }

    /// What was wrong in the blanking, since the start.
    pub fn counters(&self) -> DisembedCounters {
        self.found.counters
    }

    fn note_loss(&mut self) {
        self.has_loss = true;
        self.found.audio.note_loss();
    }

    fn read(&mut self, index: usize, space: Space, bytes: &[u8], is_damaged: bool) {
        let Some(raster) = self.raster else {
            return;
        };
        let site = Site {
            raster,
            index,
            space,
            is_damaged,
        };

        if raster.is_sd() {
            self.found.scan(self.spaces.read_sd(bytes), &site);
        } else {
            for stream in self.spaces.read_hd(bytes) {
                self.found.scan(stream, &site);
            }
        }
    }
}

impl Found {
    /// Reads every packet of a stream, wherever it lies.
    fn scan(&mut self, stream: Stream, site: &Site) {
        let mut next = 0;
        while let Some(start) = packet::find(&stream.words[..stream.used], next) {
            next = start;

            match Packet::at(&stream.words[start..]) {
                Some(packet) if packet.is_intact() => {
                    self.take_intact(packet, start, stream, site);
                    next += packet.words().len();
                }
                // The loss that cut this packet is counted already.
                _ if site.is_damaged => {}
                // Its count may be wrong, so the search goes on from its start.
                _ => self.take_faulty(start, stream, site),
            }
        }
    }

    #[inline]
    fn take_intact(&mut self, packet: Packet, start: usize, stream: Stream, site: &Site) {
        match packet.kind() {
            Kind::Data => self.pass_on(packet, start, stream, site),
            Kind::PayloadId => self.payload_id = self.payload_id.or(PayloadId::read(packet)),
            Kind::Housekeeping => {}
            _ => self.audio.take(packet, &mut self.counters),
        }
    }

    #[cold]
    fn take_faulty(&mut self, start: usize, stream: Stream, site: &Site) {
        let words = &stream.words[start..];
        if site.space == Space::Horizontal && self.audio.salvage(words, &mut self.counters) {
            return;
        }

        self.counters.anc_faulty += 1;
        if let Some(packet) = Packet::at(words)
            && packet.kind() == Kind::Data
        {
            self.pass_on(packet, start, stream, site);
        }
    }

    #[inline(never)]
    fn pass_on(&mut self, packet: Packet, start: usize, stream: Stream, site: &Site) {
        let line = site.raster.line_at(site.index);
        let field = match site.raster.format().scan {
            Scan::Progressive => Field::None,
            _ if line.is_second_field => Field::Second,
            _ => Field::First,
        };
        let offset = site.space.offset(site.raster) + start - FLAG.len();

        let is_kept = self.ancillary.add(AncPacket {
            field,
            chroma: stream.is_chroma,
            line: line.number,
            offset: offset.min(MAX_OFFSET + 1) as u16,
            stream: None,
            words: packet.words().iter().copied().collect(),
        });
        self.counters.anc_packets += u64::from(is_kept);
        self.counters.anc_dropped += u64::from(!is_kept);
    }
}
