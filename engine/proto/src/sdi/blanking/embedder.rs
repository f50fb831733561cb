//! Filling the blanking of a raster, line by line.
//!
//! A horizontal space holds the payload id, then audio control, then audio, then ancillary data.

use super::audio::AudioWriter;
use super::payload_id::PayloadId;
use super::placement::{Place, Placement};
use super::space::{Space, SpaceWriter};
use super::switching::FieldLines;
use crate::Result;
use crate::media::{Ancillary, AudioFormat, Frame, Shared};
use crate::sdi::counters::EmbedCounters;
use crate::sdi::raster::Raster;

/// Puts each frame's audio and ancillary data, and the payload id, into the blanking.
///
/// After [`Embedder::load`], every line is to be written once and in order. Each of the two spaces
/// must be given the same buffer every time, blank at first, as only what changes is written.
pub struct Embedder {
    payload_id: PayloadId,
    payload_id_lines: FieldLines,
    audio: Option<AudioWriter>,
    ancillary: Option<Shared<Ancillary>>,
    placement: Placement,
    horizontal: SpaceWriter,
    vertical: SpaceWriter,
    counters: EmbedCounters,
}

impl Embedder {
    /// Makes an embedder, or refuses audio that SDI cannot carry.
    ///
    /// `quad_link` is the raster's number, from 0 to 3, if it is a link of a two-sample interleaved
    /// quad.
    pub fn new(raster: Raster, audio: Option<AudioFormat>, quad_link: Option<u8>) -> Result<Self> {
        let audio = audio.map(|format| AudioWriter::new(raster, format));
        Ok(Self {
            payload_id: PayloadId::of(raster, quad_link),
            payload_id_lines: FieldLines::switching(raster).later(PayloadId::LINES_AFTER_SWITCH),
            audio: audio.transpose()?,
            ancillary: None,
            placement: Placement::new(raster),
            horizontal: SpaceWriter::new(raster, Space::Horizontal),
            vertical: SpaceWriter::new(raster, Space::Vertical),
            counters: EmbedCounters::default(),
        })
    }

    /// Whether the audio keeps only its top 20 bits, as it does in 525 lines beyond 12 channels.
    pub fn truncates_audio(&self) -> bool {
        self.audio.as_ref().is_some_and(AudioWriter::truncates)
    }

    /// Starts the frame that goes out in period `slot`.
    pub fn load(&mut self, frame: &Frame, slot: i64) {
        if let Some(audio) = &mut self.audio {
            audio.load(frame.audio.as_ref(), slot, &mut self.counters);
        }

        self.ancillary = frame.ancillary.clone();
        let Some(ancillary) = &self.ancillary else {
            return;
        };
        let taken = |place: Place| {
            if place.space == Space::Vertical {
                return 0;
            }
            let has_id = self.payload_id_lines.contains(place.index)
                && (!place.is_chroma || self.payload_id.is_in_both_streams());
            let audio = self.audio.as_ref();
            usize::from(has_id) * PayloadId::WORDS
                + audio.map_or(0, |audio| audio.words_on(place.index, place.is_chroma))
        };
        self.placement
            .plan(&ancillary.packets, taken, &mut self.counters);
    }

    /// Writes the horizontal blanking of the line at `index`.
    pub fn write_horizontal(&mut self, index: usize, out: &mut [u8]) {
        let space = &mut self.horizontal;
        if self.payload_id_lines.contains(index) {
            self.payload_id.append_to(&mut space.luma);
            if self.payload_id.is_in_both_streams() {
                self.payload_id.append_to(&mut space.chroma);
            }
        }
        if let Some(audio) = &mut self.audio {
            audio.write(index, space, &mut self.counters);
        }
        if let Some(ancillary) = &self.ancillary {
            self.placement
                .write(&ancillary.packets, index, Space::Horizontal, space);
        }
        space.flush(out);
    }

    /// Writes the active part of the line at `index`, which is a line of vertical blanking.
    pub fn write_vertical(&mut self, index: usize, out: &mut [u8]) {
        let space = &mut self.vertical;
        if let Some(ancillary) = &self.ancillary {
            self.placement
                .write(&ancillary.packets, index, Space::Vertical, space);
        }
        space.flush(out);
    }

    /// Lets go of the frame's audio and ancillary data, so that their pools can use them again.
    pub fn unload(&mut self) {
        self.ancillary = None;
        if let Some(audio) = &mut self.audio {
            audio.unload();
        }
    }

    /// What could not be embedded as it came, since the start.
    pub fn counters(&self) -> EmbedCounters {
        self.counters
    }
}
