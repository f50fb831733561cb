//! The description of a picture: raster, rate, sampling and colour.

use super::aspect::PixelAspect;
use super::colour::{Colorimetry, Range};
use super::rate::Rate;
use super::sampling::{PixelGroup, SampleFormat, Sampling};
use crate::{Result, refuse};
use std::fmt;

/// The longest side that we take, twice that of UHDTV2.
const MAX_SIDE: u32 = 16_384;
/// The largest area that we take, twice that of 8192×4320.
const MAX_PIXELS: u64 = 2 * 8192 * 4320;
const MAX_FRAME_RATE: f64 = 1000.0;
/// The rows of a whole picture of the 525-line system.
const NTSC_ROWS: u32 = 486;

/// A picture's size in pixels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Raster {
    pub width: u32,
    pub height: u32,
}

impl Raster {
    /// The rasters that their height alone names.
    pub const NAMED_BY_HEIGHT: [Self; 7] = [
        Self::new(720, 480),
        Self::new(720, 486),
        Self::new(720, 576),
        Self::new(1280, 720),
        Self::new(1920, 1080),
        Self::new(3840, 2160),
        Self::new(7680, 4320),
    ];

    pub const fn new(width: u32, height: u32) -> Self {
        Self { width, height }
    }
}

/// How a frame's rows are captured and carried.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Scan {
    /// All rows from one instant, carried in order.
    Progressive,
    /// Two fields from different instants. The first holds the top row, except at 486 rows.
    Interlaced,
    /// PsF: one instant, carried as two fields.
    Segmented,
}

/// All that describes a video signal, apart from its layout in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VideoFormat {
    /// The pixels in a row.
    pub width: u32,
    /// The rows of a whole frame, with both fields.
    pub height: u32,
    /// Whether it is progressive, interlaced or segmented.
    pub scan: Scan,
    /// Frames a second, also when interlaced.
    pub rate: Rate,
    /// Its components, and how its chroma is subsampled.
    pub sampling: Sampling,
    /// The bits in a sample: one of [`VideoFormat::DEPTHS`].
    pub depth: u8,
    /// Its primaries, matrix and transfer function.
    pub colorimetry: Colorimetry,
    /// The codes that its samples use.
    pub range: Range,
    /// The shape of its pixels, if that is stated. Read it with [`VideoFormat::pixel_shape`], and
    /// set it with [`VideoFormat::with_pixel_aspect`].
    pub pixel_aspect: Option<PixelAspect>,
}

impl VideoFormat {
    /// The bits that a sample may have.
    pub const DEPTHS: [u8; 4] = [8, 10, 12, 16];

    /// A format of 4:2:2 at 10 bits, in BT.601 for SD and BT.709 above it.
    pub fn new(width: u32, height: u32, scan: Scan, rate: Rate) -> Self {
        let colorimetry = if height <= 576 {
            Colorimetry::Bt601
        } else {
            Colorimetry::Bt709
        };
        Self {
            width,
            height,
            scan,
            rate,
            sampling: Sampling::Yuv422,
            depth: 10,
            colorimetry,
            range: Range::Narrow,
            pixel_aspect: None,
        }
    }

    /// Refuses what cannot be carried. Nothing may be allocated for a format before this.
    pub fn validate(&self) -> Result<()> {
        let Self {
            width,
            height,
            depth,
            rate,
            sampling,
            ..
        } = *self;

        let side = 1..=MAX_SIDE;
        let area = u64::from(width) * u64::from(height);
        if !side.contains(&width) || !side.contains(&height) || area > MAX_PIXELS {
            refuse!(
                "the picture is {width}x{height}; each side must be 1 to {MAX_SIDE}, and the area \
                 at most {MAX_PIXELS} pixels"
            );
        }
        if !(1.0..=MAX_FRAME_RATE).contains(&rate.as_f64()) {
            refuse!("the frame rate is {rate}; it must be 1 to {MAX_FRAME_RATE} frames a second");
        }
        if !Self::DEPTHS.contains(&depth) {
            refuse!("the depth is {depth} bits; it must be 8, 10, 12 or 16");
        }

        if sampling == Sampling::Yuv420 && self.scan != Scan::Progressive {
            refuse!(
                "ST 2110-20 carries 4:2:0 only as progressive video; use 4:2:2 for {}",
                self.name()
            );
        }
        if sampling == Sampling::Yuv420 && height % 2 == 1 {
            refuse!("the picture has {height} rows, and 4:2:0 needs an even number");
        }
        if self.lines() < self.fields() {
            refuse!("the picture has one row, and two fields need at least two");
        }
        Ok(())
    }

    /// Whether it has one of the rasters of SD television, whose pixels are not square.
    pub fn is_sd_raster(&self) -> bool {
        matches!(self.width, 704 | 720) && matches!(self.height, 480 | NTSC_ROWS | 576)
    }

    /// The shape of its pixels. If none is stated they are square, except that SD is a 4:3 picture.
    pub fn pixel_shape(&self) -> PixelAspect {
        let mut usual = None;
        if self.is_sd_raster() {
            usual = PixelAspect::new(4 * u64::from(self.height), 3 * u64::from(self.width));
        }
        self.pixel_aspect.or(usual).unwrap_or(PixelAspect::SQUARE)
    }

    /// The same format with pixels of this shape. Square ones are stated only in SD, so that formats
    /// which mean the same are equal.
    #[must_use]
    pub fn with_pixel_aspect(self, aspect: Option<PixelAspect>) -> Self {
        let goes_without_saying = aspect == Some(PixelAspect::SQUARE) && !self.is_sd_raster();
        Self {
            pixel_aspect: if goes_without_saying { None } else { aspect },
            ..self
        }
    }

    /// The whole picture's width over its height, as it is shown.
    pub fn display_aspect(&self) -> f64 {
        f64::from(self.width) * self.pixel_shape().as_f64() / f64::from(self.height)
    }

    /// The sampling and the depth together.
    pub fn sample_format(&self) -> SampleFormat {
        SampleFormat {
            sampling: self.sampling,
            depth: self.depth,
        }
    }

    /// The size of its pixel groups.
    pub fn group(&self) -> PixelGroup {
        self.sampling.group(self.depth)
    }

    /// The pixel groups across the picture. The last may reach past its edge.
    pub fn line_groups(&self) -> usize {
        (self.width as usize).div_ceil(self.group().width)
    }

    /// Lines of pixel groups down the picture: its rows, or half as many for 4:2:0.
    pub fn lines(&self) -> usize {
        self.height as usize / self.sampling.block().rows
    }

    /// The fields or segments that a frame is carried as: 1 or 2.
    pub fn fields(&self) -> usize {
        if self.scan == Scan::Progressive { 1 } else { 2 }
    }

    /// The lines of one field. With an odd height the first field has the extra one.
    pub fn field_lines(&self, field: usize) -> usize {
        (self.lines() + self.fields() - 1 - field) / self.fields()
    }

    /// Whether the earlier field is the one without the top row, in memory and in files.
    ///
    /// That is so of 486-row NTSC, which capture cards and files hold as SDI's lines 283, 21, 284,
    /// 22 and so on, down to 525 and 263.
    #[inline]
    pub fn is_bottom_field_first(&self) -> bool {
        self.height == NTSC_ROWS && self.scan == Scan::Interlaced
    }

    /// The line in memory that is sent as this line of the first field (0) or the second (1).
    ///
    /// On the wire the first field always has the top row (ST 2110-20 §6.1.5), so 486 rows are
    /// lines 20, 283, 21 and so on, down to 262 and 525 (RP 2110-24 §4.3). That is one row above
    /// the picture in memory. Line 20 carries line 263, so that no row is lost on the way.
    #[inline]
    pub fn line_in_memory(&self, field: usize, field_line: usize) -> usize {
        let line = field_line * self.fields() + field;
        if self.is_bottom_field_first() {
            line.checked_sub(1).unwrap_or(NTSC_ROWS as usize - 1)
        } else {
            line
        }
    }

    /// The size of a frame as pixel groups.
    pub fn wire_bytes(&self) -> usize {
        self.lines() * self.line_groups() * self.group().bytes
    }

    /// The rate of the picture alone, without any header.
    pub fn bits_per_second(&self) -> f64 {
        self.wire_bytes() as f64 * 8.0 * self.rate.as_f64()
    }

    /// Its short name, such as `2160p59.94`, which can be parsed again. An interlaced name counts
    /// fields.
    pub fn name(&self) -> String {
        let Self {
            width,
            height,
            rate,
            ..
        } = *self;
        let raster = if Raster::NAMED_BY_HEIGHT.contains(&Raster::new(width, height)) {
            height.to_string()
        } else {
            format!("{width}x{height}")
        };

        match self.scan {
            Scan::Progressive => format!("{raster}p{rate}"),
            Scan::Interlaced => format!("{raster}i{}", rate.doubled()),
            Scan::Segmented => format!("{raster}psf{rate}"),
        }
    }
}

impl fmt::Display for VideoFormat {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{} {} {}-bit {}",
            self.name(),
            self.sampling,
            self.depth,
            self.colorimetry
        )?;
        if self.range == Range::Full {
            f.write_str(" full range")?;
        }
        Ok(())
    }
}
