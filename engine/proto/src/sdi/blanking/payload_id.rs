//! The payload id (ST 352): four bytes that say what a raster carries.
//!
//! ```text
//! | interface | progressive transport 1, picture 1, transfer 2, rate 4 |
//! | aspect and colorimetry 4, sampling 4 | link 2, zeros 4, depth 2 |
//! ```
//!
//! The places of the aspect and the colorimetry, and the depth code of full range, depend on the
//! interface.

use super::packet::{self, PAYLOAD_DID, PAYLOAD_SDID, Packet};
use crate::media::{Colorimetry, PixelAspect, Range, Rate, Scan, VideoFormat};
use crate::sdi::raster::Raster;

// The first byte.
const SD: u8 = 0x81;
const HD_720: u8 = 0x84;
const HD_1080: u8 = 0x85;
const LEVEL_A: u8 = 0x89;
const LEVEL_A_QUAD: u8 = 0x97;

// The second byte.
const PROGRESSIVE_TRANSPORT: u8 = 0x80;
const PROGRESSIVE_PICTURE: u8 = 0x40;
const TRANSFER: u8 = 0x30;
const HLG: u8 = 0x10;
const PQ: u8 = 0x20;

// The third byte, whose sampling code is zero for 4:2:2.
const SD_WIDESCREEN: u8 = 0x80;

// The fourth byte.
const LINK_SHIFT: u8 = 6;
const DEPTH: u8 = 0x03;
const TEN_BITS: u8 = 0x01;

/// A payload id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PayloadId([u8; 4]);

impl PayloadId {
    /// The words of its packet.
    pub const WORDS: usize = packet::OVERHEAD + 4;
    /// It lies this many lines after each switching line.
    pub const LINES_AFTER_SWITCH: usize = 3;

    /// The id of a raster, which may be one link (0 to 3) of a two-sample interleaved quad.
    pub fn of(raster: Raster, quad_link: Option<u8>) -> Self {
        let format = raster.format();
        let interface = match format.height {
            _ if raster.is_sd() => SD,
            720 => HD_720,
            _ if !raster.is_3g() => HD_1080,
            _ if quad_link.is_some() => LEVEL_A_QUAD,
            _ => LEVEL_A,
        };
        let scan = match format.scan {
            Scan::Progressive => PROGRESSIVE_TRANSPORT | PROGRESSIVE_PICTURE,
            Scan::Segmented => PROGRESSIVE_PICTURE,
            Scan::Interlaced => 0,
        };
        let mut bytes = [interface, scan | rate_code(format.rate), 0, TEN_BITS];

        if interface == SD {
            // Halfway between 4:3 and 16:9.
            if format.display_aspect() > 14.0 / 9.0 {
                bytes[2] |= SD_WIDESCREEN;
            }
            return Self(bytes);
        }

        bytes[1] |= match format.colorimetry {
            Colorimetry::Bt2100Hlg => HLG,
            Colorimetry::Bt2100Pq => PQ,
            _ => 0,
        };
        if !matches!(format.colorimetry, Colorimetry::Bt601 | Colorimetry::Bt709) {
            bytes[2] |= wide_gamut_bit(interface);
        }
        if format.range == Range::Full {
            bytes[3] = full_range_depth(interface);
        }
        if let (LEVEL_A_QUAD, Some(link)) = (interface, quad_link) {
            bytes[3] |= link << LINK_SHIFT;
        }
        Self(bytes)
    }

    /// The id in a packet, if that has four bytes.
    pub fn read(packet: Packet) -> Option<Self> {
        let words: [u16; 4] = packet.user().try_into().ok()?;
        Some(Self(words.map(|word| word as u8)))
    }

    /// Whether it goes in the chroma stream as well as in luma.
    pub fn is_in_both_streams(self) -> bool {
        matches!(self.0[0], LEVEL_A | LEVEL_A_QUAD)
    }

    /// Adds its packet to a stream.
    pub fn append_to(self, stream: &mut Vec<u16>) {
        let words = self.0.map(packet::with_parity);
        packet::append(stream, PAYLOAD_DID, PAYLOAD_SDID, &words);
    }

    /// Adds to a format what only the id can say. The id of another raster adds nothing.
    pub fn describe(self, format: VideoFormat) -> VideoFormat {
        let [interface, _, picture, _] = self.0;
        match (interface, format.height) {
            (SD, ..=576) if picture & SD_WIDESCREEN != 0 => {
                let width = 16 * u64::from(format.height);
                format.with_pixel_aspect(PixelAspect::new(width, 9 * u64::from(format.width)))
            }
            (HD_720, 720) | (HD_1080 | LEVEL_A | LEVEL_A_QUAD, 1080) => self.describe_hd(format),
            _ => format,
        }
    }

    fn describe_hd(self, mut format: VideoFormat) -> VideoFormat {
        let [interface, timing, picture, depth] = self.0;

        // Bit 4 is the other half of the colorimetry code. With it set, the code is "unknown".
        let wide_gamut = wide_gamut_bit(interface);
        format.colorimetry = match timing & TRANSFER {
            HLG => Colorimetry::Bt2100Hlg,
            PQ => Colorimetry::Bt2100Pq,
            _ if picture & (wide_gamut | 0x10) == wide_gamut => Colorimetry::Bt2020,
            _ => Colorimetry::Bt709,
        };
        format.range = if depth & DEPTH == full_range_depth(interface) {
            Range::Full
        } else {
            Range::Narrow
        };
        if format.scan == Scan::Interlaced && timing & PROGRESSIVE_PICTURE != 0 {
            format.scan = Scan::Segmented;
        }
        format
    }
}

/// The bit of the third byte that says BT.2020.
fn wide_gamut_bit(interface: u8) -> u8 {
    if interface == HD_1080 { 0x80 } else { 0x20 }
}

/// The depth code of ten bits at full range.
fn full_range_depth(interface: u8) -> u8 {
    if matches!(interface, HD_720 | HD_1080) {
        3
    } else {
        0
    }
}

fn rate_code(rate: Rate) -> u8 {
    let is_whole = rate.den() == 1;
    match (rate.nominal(), is_whole) {
        (24, false) => 0x2,
        (24, true) => 0x3,
        (48, false) => 0x4,
        (25, _) => 0x5,
        (30, false) => 0x6,
        (30, true) => 0x7,
        (48, true) => 0x8,
        (50, _) => 0x9,
        (60, false) => 0xa,
        (60, true) => 0xb,
        _ => 0,
    }
}

/// Returns the format that a receiver makes of a raster, since a payload id cannot state all colours.
pub fn signalled(raster: Raster) -> VideoFormat {
    let own = raster.format();
    PayloadId::of(raster, None)
        .describe(VideoFormat::new(own.width, own.height, own.scan, own.rate))
}
