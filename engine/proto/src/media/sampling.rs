//! Which samples a picture has, and how they make up pixel groups on the wire.

use super::spelling::squeeze;
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// A picture's components, and how many pixels share each pair of chroma samples.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Sampling {
    /// YCbCr with one pair of chroma samples for two columns of two rows.
    Yuv420,
    /// YCbCr with one pair of chroma samples for two columns.
    Yuv422,
    /// YCbCr with chroma for every pixel.
    Yuv444,
    /// Red, green and blue for every pixel.
    Rgb,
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

/// The fewest pixels whose samples end on a byte boundary (RFC 4175 §4.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PixelGroup {
    /// The group's size on the wire.
    pub bytes: usize,
    /// The columns that it covers.
    pub width: usize,
    /// The rows that it covers: 2 for 4:2:0, otherwise 1.
    pub rows: usize,
}

/// Which sample of a [`ChromaBlock`] has some place on the wire.
#[derive(Debug, Clone, Copy)]
pub(crate) struct WireSample {
    /// 0, 1 or 2: Y, Cb, Cr or R, G, B.
    pub component: usize,
    /// The column of its pixel within the block.
    pub column: usize,
    /// The row of its pixel within the block.
    pub row: usize,
}

impl Sampling {
    /// Every sampling, in the order of their declaration.
    pub const ALL: [Sampling; 4] = [Self::Yuv420, Self::Yuv422, Self::Yuv444, Self::Rgb];

    /// The samples of one [`ChromaBlock`], in their order on the wire (RFC 4175 §4.3).
    pub(crate) const fn order(self) -> &'static [WireSample] {
        const fn at(component: usize, column: usize, row: usize) -> WireSample {
            WireSample {
                component,
                column,
                row,
            }
        }

        match self {
            // Y00 Y01 Y10 Y11 Cb Cr
            Self::Yuv420 => {
                const {
                    &[
                        at(0, 0, 0),
                        at(0, 1, 0),
                        at(0, 0, 1),
                        at(0, 1, 1),
                        at(1, 0, 0),
                        at(2, 0, 0),
                    ]
                }
            }
            // Cb Y0 Cr Y1
            Self::Yuv422 => const { &[at(1, 0, 0), at(0, 0, 0), at(2, 0, 0), at(0, 1, 0)] },
            // Cb Y Cr
            Self::Yuv444 => const { &[at(1, 0, 0), at(0, 0, 0), at(2, 0, 0)] },
            // R G B
            Self::Rgb => const { &[at(0, 0, 0), at(1, 0, 0), at(2, 0, 0)] },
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

    /// The pixel group at this depth: chroma blocks, repeated until they end on a byte.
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
        let word = squeeze(text);
        Ok(
            match word.trim_start_matches("ycbcr").trim_start_matches("yuv") {
                "420" => Self::Yuv420,
                "422" => Self::Yuv422,
                "444" => Self::Yuv444,
                "rgb" => Self::Rgb,
                _ => {
                    refuse!(
                        "the sampling is {text:?}; it must be YCbCr 4:2:0, 4:2:2 or 4:4:4, or RGB \
                         (420, 422, 444, rgb)"
                    )
                }
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pixel_groups_match_rfc_4175() {
        let table = |sampling: Sampling| {
            [8, 10, 12, 16]
                .map(|depth| sampling.group(depth))
                .map(|group| (group.bytes, group.width * group.rows))
        };
        assert_eq!(table(Sampling::Yuv422), [(4, 2), (5, 2), (6, 2), (8, 2)]);
        assert_eq!(table(Sampling::Yuv444), [(3, 1), (15, 4), (9, 2), (6, 1)]);
        assert_eq!(table(Sampling::Rgb), table(Sampling::Yuv444));
        assert_eq!(table(Sampling::Yuv420), [(6, 4), (15, 8), (9, 4), (12, 4)]);
    }
}
