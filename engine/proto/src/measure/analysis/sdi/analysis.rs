//! The measurements of one ST 2022-6 flow.

use super::contents::SdiContents;
use super::framer::{Framer, StrayStamps};
use crate::measure::analysis::header::Header;
use crate::measure::analysis::timeline::Timeline;
use crate::measure::analysis::video::VideoAnalysis;
use crate::measure::count::NewPacket;
use crate::pixel::RgbImage;
use crate::sdi::{FormatCodes, Raster};
use crate::stream::SdiSignal;
use crate::wire::sdp::Matrix;

/// Why an SDI signal's raster was not read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unread {
    /// We do not carry its format.
    NotCarried,
    /// The capture lacks the ends of its packets.
    CutShort,
    /// So many other signals were being read, which is the limit.
    TooMany(usize),
}

/// The measurements of an SDI signal.
pub struct SdiAnalysis {
    /// The format that most of its first packets name.
    pub codes: FormatCodes,
    /// Its pacing and its times by ST 2022-8, if we carry that format.
    pub video: Option<Box<VideoAnalysis>>,
    /// What its raster holds. It is set when the analyser finishes.
    pub contents: Result<SdiContents, Unread>,
    /// The matrix of its FEC flows, if that of the columns was seen. It is set at the same time.
    pub matrix: Option<Matrix>,
    /// Whether any flow of FEC was seen for it.
    pub has_repair: bool,
    /// Whether its headers say that FEC is sent.
    pub announces_repair: bool,
    /// The packets that do not have the header and the length of ST 2022-6.
    pub malformed: u64,
    /// The packets that name another format, and are left out of its timing.
    pub other_format_packets: u64,
    /// The format that the last of those named.
    pub other_format: Option<FormatCodes>,
    /// The packets that are left out of its timing because no frame had been seen to end.
    pub unplaced: u64,
    framer: Option<Framer>,
}

impl SdiAnalysis {
    /// Starts to measure a flow whose first packets are `headers`.
    pub(in crate::measure::analysis) fn new(
        codes: FormatCodes,
        video: Option<Box<VideoAnalysis>>,
        headers: &[Header],
    ) -> Self {
        Self {
            codes,
            video,
            contents: Err(Unread::NotCarried),
            matrix: None,
            has_repair: false,
            announces_repair: false,
            malformed: 0,
            other_format_packets: 0,
            other_format: None,
            unplaced: 0,
            framer: Raster::named_by(codes).map(|raster| Framer::new(&raster, headers)),
        }
    }

    /// Returns the ticks from one packet to the next, if we carry its format.
    pub(in crate::measure::analysis) fn packet_ticks(&self) -> Option<f64> {
        self.framer.as_ref().map(Framer::packet_ticks)
    }

    /// Checks a packet, and returns it [as video would have it](Framer::place) if it has a place.
    pub(in crate::measure::analysis) fn place(
        &mut self,
        header: &Header,
        packet: NewPacket,
        has_restarted: bool,
        timeline: &mut Timeline,
    ) -> Option<Header> {
        let other_format = header
            .sdi
            .map(|own| own.codes)
            .filter(|&codes| codes != self.codes);
        self.malformed += u64::from(header.sdi.is_none());
        self.announces_repair |= header.sdi.is_some_and(|own| own.repair_streams > 0);
        if other_format.is_some() {
            self.other_format = other_format;
            self.other_format_packets += 1;
        }

        let framer = self.framer.as_mut()?;
        if has_restarted || other_format.is_some() {
            framer.restart();
        }
        if other_format.is_some() {
            return None;
        }

        let placed = framer.place(header, packet, timeline);
        self.unplaced += u64::from(placed.is_none());
        placed
    }

    /// Takes in what was read of the raster, whose payload id may say more of the format.
    pub(in crate::measure::analysis) fn finish(&mut self, contents: Result<SdiContents, Unread>) {
        let Some(video) = &mut self.video else { return };
        if let Ok(contents) = &contents
            && let Some(SdiSignal::Carried { format, .. }) = contents.counters.signal
            && self.other_format.is_none()
        {
            video.found.format = format;
        }
        self.contents = contents;
    }

    /// Returns the timestamps that are out of place, if we carry its format.
    pub fn stray_stamps(&self) -> Option<StrayStamps> {
        self.framer.as_ref().map(|framer| framer.strays)
    }

    pub(in crate::measure::analysis) fn picture(&self) -> Option<RgbImage> {
        let format = &self.video.as_ref()?.found.format;
        self.contents.as_ref().ok()?.picture(format)
    }
}
