//! The description of a picture: raster, rate, sampling and colour.

use super::{Rate, squeeze};
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// The longest side that we take, twice that of UHDTV2.
const MAX_SIDE: u32 = 16_384;
/// The largest area that we take, twice that of 8192×4320.
const MAX_PIXELS: u64 = 2 * 8192 * 4320;
const MAX_FRAME_RATE: f64 = 1000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Scan {
    Progressive,
    /// Two fields from different instants. The first holds the top row.
    Interlaced,
    /// PsF: one instant, carried as two fields.
    Segmented,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Sampling {
    Yuv420,
    Yuv422,
    Yuv444,
    Rgb,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Colorimetry {
    Bt601,
    Bt709,
    Bt2020,
    Bt2100Pq,
    Bt2100Hlg,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Range {
    Narrow,
    Full,
}

/// The fewest pixels whose samples end on a byte boundary (RFC 4175 §4.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PixelGroup {
    pub bytes: usize,
    pub width: usize,
    /// 2 for 4:2:0, otherwise 1.
    pub rows: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VideoFormat {
    pub width: u32,
    pub height: u32,
    pub scan: Scan,
    /// Frames a second, also when interlaced.
    pub rate: Rate,
    pub sampling: Sampling,
    pub depth: u8,
    pub colorimetry: Colorimetry,
    pub range: Range,
}

/// Which samples a picture has, and how wide each is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SampleFormat {
    /// The components, and how many pixels share each chroma sample.
    pub sampling: Sampling,
    /// The bits in each sample.
    pub depth: u8,
}

/// The pixels that share one pair of chroma samples.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChromaBlock {
    /// The block's width in pixels.
    pub columns: usize,
    /// The block's height in pixels.
    pub rows: usize,
}

/// The weights of red and blue in luma. Green has the rest.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LumaWeights {
    /// The weight of red, Kr.
    pub red: f64,
    /// The weight of blue, Kb.
    pub blue: f64,
}

impl Sampling {
    pub const ALL: [Sampling; 4] = [Self::Yuv420, Self::Yuv422, Self::Yuv444, Self::Rgb];

    /// One repeat of the wire order, as (component, column, row) of each sample. Component 0 is Y or R.
    pub(crate) const fn order(self) -> &'static [(usize, usize, usize)] {
        match self {
            Self::Yuv420 => &[
                (0, 0, 0),
                (0, 1, 0),
                (0, 0, 1),
                (0, 1, 1),
                (1, 0, 0),
                (2, 0, 0),
            ],
            Self::Yuv422 => &[(1, 0, 0), (0, 0, 0), (2, 0, 0), (0, 1, 0)],
            Self::Yuv444 => &[(1, 0, 0), (0, 0, 0), (2, 0, 0)],
            Self::Rgb => &[(0, 0, 0), (1, 0, 0), (2, 0, 0)],
        }
    }

    /// The columns and rows that share one chroma sample.
    pub const fn block(self) -> ChromaBlock {
        match self {
            Self::Yuv420 => ChromaBlock {
                columns: 2,
                rows: 2,
            },
            Self::Yuv422 => ChromaBlock {
                columns: 2,
                rows: 1,
            },
            Self::Yuv444 | Self::Rgb => ChromaBlock {
                columns: 1,
                rows: 1,
            },
        }
    }

    pub const fn group(self, depth: u8) -> PixelGroup {
        let bits = self.order().len() * depth as usize;
        let mut repeats = 1;
        while !(bits * repeats).is_multiple_of(8) {
            repeats *= 2;
        }
        PixelGroup {
            bytes: bits * repeats / 8,
            width: self.block().columns * repeats,
            rows: self.block().rows,
        }
    }
}

impl Colorimetry {
    pub const ALL: [Colorimetry; 5] = [
        Self::Bt601,
        Self::Bt709,
        Self::Bt2020,
        Self::Bt2100Pq,
        Self::Bt2100Hlg,
    ];

    /// The weights of red and blue in luma.
    pub fn luma_weights(self) -> LumaWeights {
        match self {
            Self::Bt601 => LumaWeights {
                red: 0.299,
                blue: 0.114,
            },
            Self::Bt709 => LumaWeights {
                red: 0.2126,
                blue: 0.0722,
            },
            Self::Bt2020 | Self::Bt2100Pq | Self::Bt2100Hlg => LumaWeights {
                red: 0.2627,
                blue: 0.0593,
            },
        }
    }
}

impl VideoFormat {
    pub const DEPTHS: [u8; 4] = [8, 10, 12, 16];

    /// 4:2:2 at 10 bits, in BT.601 for SD and BT.709 above it.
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
        if !side.contains(&width)
            || !side.contains(&height)
            || u64::from(width) * u64::from(height) > MAX_PIXELS
        {
            refuse!(
                "the picture is {width}x{height}; each side must be 1 to {MAX_SIDE}, and the area at most {MAX_PIXELS} pixels"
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

    /// The sampling and the depth together.
    pub fn sample_format(&self) -> SampleFormat {
        SampleFormat {
            sampling: self.sampling,
            depth: self.depth,
        }
    }

    pub fn group(&self) -> PixelGroup {
        self.sampling.group(self.depth)
    }

    /// Pixel groups across the picture.
    pub fn line_groups(&self) -> usize {
        (self.width as usize).div_ceil(self.group().width)
    }

    /// Lines of pixel groups down the picture: its rows, or half as many for 4:2:0.
    pub fn lines(&self) -> usize {
        self.height as usize / self.sampling.block().rows
    }

    pub fn fields(&self) -> usize {
        if self.scan == Scan::Progressive { 1 } else { 2 }
    }

    /// The lines of one field. With an odd height the first field has the extra one.
    pub fn field_lines(&self, field: usize) -> usize {
        (self.lines() + self.fields() - 1 - field) / self.fields()
    }

    /// The size of a frame as pixel groups.
    pub fn wire_bytes(&self) -> usize {
        self.lines() * self.line_groups() * self.group().bytes
    }

    /// The rate of the picture alone, without any header.
    pub fn bits_per_second(&self) -> f64 {
        self.wire_bytes() as f64 * 8.0 * self.rate.as_f64()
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
            f.write_str(" full range")
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Sampling {
    /// The SDP spelling.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Yuv420 => "YCbCr-4:2:0",
            Self::Yuv422 => "YCbCr-4:2:2",
            Self::Yuv444 => "YCbCr-4:4:4",
            Self::Rgb => "RGB",
        })
    }
}

impl FromStr for Sampling {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(
            match squeeze(text)
                .trim_start_matches("ycbcr")
                .trim_start_matches("yuv")
            {
                "420" => Self::Yuv420,
                "422" => Self::Yuv422,
                "444" => Self::Yuv444,
                "rgb" => Self::Rgb,
                _ => {
                    refuse!(
                        "the sampling is {text:?}; it must be YCbCr 4:2:0, 4:2:2 or 4:4:4, or RGB (420, 422, 444, rgb)"
                    )
                }
            },
        )
    }
}

impl fmt::Display for Colorimetry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Bt601 => "BT.601",
            Self::Bt709 => "BT.709",
            Self::Bt2020 => "BT.2020",
            Self::Bt2100Pq => "BT.2100 PQ",
            Self::Bt2100Hlg => "BT.2100 HLG",
        })
    }
}

impl FromStr for Colorimetry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(
            match squeeze(text)
                .trim_start_matches("bt")
                .trim_start_matches("rec")
            {
                // RFC 4175 adds the edition: BT601-5 and BT709-2.
                "601" | "6015" => Self::Bt601,
                "709" | "7092" => Self::Bt709,
                "2020" => Self::Bt2020,
                "pq" | "2100pq" => Self::Bt2100Pq,
                "hlg" | "2100hlg" => Self::Bt2100Hlg,
                _ => refuse!(
                    "the colorimetry is {text:?}; it must be bt601, bt709, bt2020, bt2100-pq or bt2100-hlg"
                ),
            },
        )
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Narrow => "narrow",
            Self::Full => "full",
        })
    }
}

impl FromStr for Range {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match squeeze(text).as_str() {
            "narrow" | "limited" => Self::Narrow,
            "full" | "fullprotect" => Self::Full,
            _ => refuse!("the range is {text:?}; it must be narrow or full"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_read_back_from_its_name() {
        for range in [Range::Narrow, Range::Full] {
            assert_eq!(range.to_string().parse(), Ok(range));
        }
    }

    #[test]
    fn pixel_groups_match_rfc_4175() {
        let table = |sampling: Sampling| {
            VideoFormat::DEPTHS
                .map(|depth| sampling.group(depth))
                .map(|group| (group.bytes, group.width * group.rows))
        };
        assert_eq!(table(Sampling::Yuv422), [(4, 2), (5, 2), (6, 2), (8, 2)]);
        assert_eq!(table(Sampling::Yuv444), [(3, 1), (15, 4), (9, 2), (6, 1)]);
        assert_eq!(table(Sampling::Rgb), table(Sampling::Yuv444));
        assert_eq!(table(Sampling::Yuv420), [(6, 4), (15, 8), (9, 4), (12, 4)]);
    }
}
