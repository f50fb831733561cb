//! The forms that a picture takes in memory and in raw files.

use super::sampling::{SampleFormat, Sampling};
use super::video::VideoFormat;
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// How a picture's samples are arranged in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Layout {
    /// The wire's bytes, with the rows in picture order.
    Pgroup,
    /// 10-bit 4:2:2, three samples to a little-endian word, rows padded to 128 bytes.
    V210,
    /// 8-bit 4:2:2 as Cb Y Cr Y.
    Uyvy,
    /// 8-bit RGB as B G R A. Alpha is not carried, and arrives opaque.
    Bgra,
    /// 10-bit RGB, a pixel to a big-endian word, rows padded to 256 bytes.
    R210,
    /// [`Layout::R12l`] with the bytes of each 32-bit word reversed.
    R12b,
    /// 12-bit RGB, filled from the lowest bit up, eight pixels to 36 bytes.
    R12l,
    /// FFmpeg's planar forms: Y, Cb, Cr or G, B, R, with little-endian 16-bit samples above 8 bits.
    Planar(Sampling, u8),
}

/// Where one plane lies in a frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Plane {
    /// The bytes from the start of the frame to the plane's first row.
    pub offset: usize,
    /// The bytes from the start of one row to the start of the next.
    pub stride: usize,
    /// The number of rows, which is zero for a plane that the layout lacks.
    pub rows: usize,
}

impl Layout {
    /// Every layout that there is.
    pub fn all() -> impl Iterator<Item = Layout> {
        let planar = Sampling::ALL
            .into_iter()
            .flat_map(|s| VideoFormat::DEPTHS.map(|depth| Self::Planar(s, depth)));
        [
            Self::Pgroup,
            Self::V210,
            Self::Uyvy,
            Self::Bgra,
            Self::R210,
            Self::R12b,
            Self::R12l,
        ]
        .into_iter()
        .chain(planar)
    }

    /// The layout for pictures that no file or device has a claim on. It is v210, as a capture card
    /// would deliver, where that holds the format.
    pub fn natural(format: &VideoFormat) -> Self {
        if Self::V210.check(format).is_ok() {
            Self::V210
        } else {
            Self::Pgroup
        }
    }

    /// The only sampling and depth that this layout holds. [`Layout::Pgroup`] holds any.
    pub fn sample_format(self) -> Option<SampleFormat> {
        match self {
            Self::Pgroup => None,
            Self::V210 => Some(SampleFormat {
                sampling: Sampling::Yuv422,
                depth: 10,
            }),
            Self::Uyvy => Some(SampleFormat {
                sampling: Sampling::Yuv422,
                depth: 8,
            }),
            Self::Bgra => Some(SampleFormat {
                sampling: Sampling::Rgb,
                depth: 8,
            }),
            Self::R210 => Some(SampleFormat {
                sampling: Sampling::Rgb,
                depth: 10,
            }),
            Self::R12b | Self::R12l => Some(SampleFormat {
                sampling: Sampling::Rgb,
                depth: 12,
            }),
            Self::Planar(sampling, depth) => Some(SampleFormat { sampling, depth }),
        }
    }

    /// Refuses a format whose sampling or depth this layout does not hold.
    pub fn check(self, format: &VideoFormat) -> Result<()> {
        if let Some(held) = self.sample_format()
            && held != format.sample_format()
        {
            refuse!(
                "the layout {self} holds {} {}-bit, and the video is {} {}-bit; \
                 use the layout {} or pgroup",
                held.sampling,
                held.depth,
                format.sampling,
                format.depth,
                Self::Planar(format.sampling, format.depth)
            );
        }
        Ok(())
    }

    /// The planes of components 0, 1 and 2 (Y Cb Cr, or R G B). A packed layout has only the first.
    pub fn planes(self, format: &VideoFormat) -> [Plane; 3] {
        let width = format.width as usize;
        let stride = match self {
            Self::Pgroup | Self::Uyvy => format.line_groups() * format.group().bytes,
            Self::V210 => width.div_ceil(48) * 128,
            Self::Bgra => width * 4,
            Self::R210 => width.div_ceil(64) * 256,
            Self::R12b | Self::R12l => width.div_ceil(8) * 36,
            Self::Planar(sampling, depth) => return planar_planes(format, sampling, depth),
        };

        let packed = Plane {
            offset: 0,
            stride,
            rows: format.lines(),
        };
        [packed, Plane::default(), Plane::default()]
    }

    /// The size of one picture of this format, with the padding of its rows.
    pub fn frame_bytes(self, format: &VideoFormat) -> usize {
        self.planes(format)
            .iter()
            .map(|plane| plane.stride * plane.rows)
            .sum()
    }
}

/// The planes of [`Layout::Planar`], which lie one after another with no padding.
fn planar_planes(format: &VideoFormat, sampling: Sampling, depth: u8) -> [Plane; 3] {
    let width = format.width as usize;
    let height = format.height as usize;
    let sample_bytes = usize::from(depth).div_ceil(8);
    let block = sampling.block();

    let first = Plane {
        offset: 0,
        stride: width * sample_bytes,
        rows: height,
    };
    let second = Plane {
        offset: first.end(),
        stride: width.div_ceil(block.columns) * sample_bytes,
        rows: height / block.rows,
    };
    let third = Plane {
        offset: second.end(),
        ..second
    };

    if sampling == Sampling::Rgb {
        // Memory has G, B, R, and the components are numbered R, G, B.
        [third, first, second]
    } else {
        [first, second, third]
    }
}

impl Plane {
    fn end(&self) -> usize {
        self.offset + self.stride * self.rows
    }

    /// Where a row starts in the frame.
    #[inline]
    pub fn row(&self, row: usize) -> usize {
        self.offset + row * self.stride
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Pgroup => "pgroup",
            Self::V210 => "v210",
            Self::Uyvy => "uyvy422",
            Self::Bgra => "bgra",
            Self::R210 => "r210",
            Self::R12b => "r12b",
            Self::R12l => "r12l",
            Self::Planar(Sampling::Yuv420, _) => "yuv420p",
            Self::Planar(Sampling::Yuv422, _) => "yuv422p",
            Self::Planar(Sampling::Yuv444, _) => "yuv444p",
            Self::Planar(Sampling::Rgb, _) => "gbrp",
        })?;
        match self {
            Self::Planar(_, depth @ 9..) => write!(f, "{depth}le"),
            _ => Ok(()),
        }
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = text.trim().to_lowercase();
        let name = match name.as_str() {
            "uyvy" | "2vuy" => "uyvy422",
            other => other,
        };

        // The "le" that ends FFmpeg's names may be left out.
        let with_suffix = format!("{name}le");
        let named = |layout: &Layout| {
            let known = layout.to_string();
            known == name || known == with_suffix
        };
        Self::all().find(named).ok_or_else(|| {
            let known: Vec<_> = Self::all().map(|layout| layout.to_string()).collect();
            Error::input(format!(
                "{text:?} is not a layout; choose from {}",
                known.join(", ")
            ))
        })
    }
}
