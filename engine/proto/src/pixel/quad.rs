//! One picture as four of half its width and height, and back.

use super::kernel::Kernel;
use crate::media::{Layout, Sampling, Scan, VideoFormat, squeeze};
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// How a picture is divided among four links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Division {
    /// Two-sample interleave (ST 425-5): even rows go to links 1 and 2, a pair of pixels to each in
    /// turn.
    Interleave,
    /// A quarter of the picture to each link: top left, top right, bottom left, bottom right.
    Square,
}

impl fmt::Display for Division {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Interleave => "2si",
            Self::Square => "square",
        })
    }
}

impl FromStr for Division {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match squeeze(text).as_str() {
            "2si" | "interleave" => Self::Interleave,
            "sqd" | "sd" | "square" => Self::Square,
            _ => refuse!("the division is {text:?}; it must be 2si or square"),
        })
    }
}

/// Divides pictures among four links, and puts them together again.
///
/// Each row of the whole picture becomes one row of two neighbouring links. It goes through pixel
/// groups, in which a pair of pixels is a whole number of bytes whatever the layout.
pub struct Quad {
    /// The format of the whole picture.
    pub whole: VideoFormat,
    /// The format of each link.
    pub link: VideoFormat,
    division: Division,
    whole_kernel: Kernel,
    link_kernel: Kernel,
    /// The size of two pixels on the wire.
    pair_bytes: usize,
    /// A row of the whole picture, as pixel groups.
    line: Vec<u8>,
    /// The same pixels as the rows of two links, one after the other.
    halves: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Direction {
    Split,
    Merge,
}

/// Where a row of the whole picture lies in the links.
struct Place {
    /// The first of the two links that hold it, counted from 0.
    first_link: usize,
    /// Its row in both.
    row: usize,
}

/// Moves pairs of pixels, of `PAIR` bytes each, between a line and each of its halves in turn.
fn deal<const PAIR: usize>(line: &mut [u8], halves: &mut [u8], direction: Direction) {
    let (first, second) = halves.split_at_mut(line.len() / 2);
    let (first, _) = first.as_chunks_mut::<PAIR>();
    let (second, _) = second.as_chunks_mut::<PAIR>();
    let (pairs, _) = line.as_chunks_mut::<PAIR>();
    let (fours, _) = pairs.as_chunks_mut::<2>();

    let all = fours.iter_mut().zip(first).zip(second);
    match direction {
        Direction::Split => {
            for ((both, first), second) in all {
                [*first, *second] = *both;
            }
        }
        Direction::Merge => {
            for ((both, first), second) in all {
                *both = [*first, *second];
            }
        }
    }
}

impl Quad {
    /// Prepares for pictures of the format `whole`. The links have the same layout as they do.
    pub fn new(whole: &VideoFormat, layout: Layout, division: Division) -> Result<Self> {
        let group = whole.group();
        let splits_groups = division == Division::Interleave && group.width > 2;
        if whole.scan == Scan::Interlaced
            || whole.sampling == Sampling::Yuv420
            || splits_groups
            || !(whole.width as usize).is_multiple_of(2 * group.width.max(2))
            || whole.height % 2 == 1
        {
            refuse!(
                "{whole} cannot be divided so: it must be progressive, of an even size, not \
                 4:2:0, and for 2si not 4:4:4 or RGB at 10 bits"
            );
        }

        let link = VideoFormat {
            width: whole.width / 2,
            height: whole.height / 2,
            ..*whole
        };
        let whole_kernel = Kernel::new(whole, layout)?;
        let link_kernel = Kernel::new(&link, layout)?;
        let line_bytes = whole.line_groups() * group.bytes;
        Ok(Self {
            whole: *whole,
            link,
            division,
            whole_kernel,
            link_kernel,
            pair_bytes: 2 * group.bytes / group.width,
            line: vec![0; line_bytes],
            halves: vec![0; line_bytes],
        })
    }

    /// Fills the four links' pictures from the whole one.
    pub fn split(&mut self, whole: &[u8], links: [&mut [u8]; 4]) {
        let half_bytes = self.line.len() / 2;
        for whole_row in 0..self.whole.height as usize {
            self.whole_kernel.pack(whole, whole_row, 0, &mut self.line);
            self.deal(Direction::Split);

            let Place { first_link, row } = self.place(whole_row);
            for (side, half) in self.halves.chunks(half_bytes).enumerate() {
                self.link_kernel
                    .unpack(half, links[first_link + side], row, 0);
            }
        }
        Kernel::settle();
    }

    /// Fills the whole picture from those of the four links.
    pub fn merge(&mut self, links: [&[u8]; 4], whole: &mut [u8]) {
        let half_bytes = self.line.len() / 2;
        for whole_row in 0..self.whole.height as usize {
            let Place { first_link, row } = self.place(whole_row);
            for (side, half) in self.halves.chunks_mut(half_bytes).enumerate() {
                self.link_kernel
                    .pack(links[first_link + side], row, 0, half);
            }

            self.deal(Direction::Merge);
            self.whole_kernel.unpack(&self.line, whole, whole_row, 0);
        }
        Kernel::settle();
    }

    fn place(&self, whole_row: usize) -> Place {
        let height = self.link.height as usize;
        match self.division {
            Division::Square => Place {
                first_link: whole_row / height * 2,
                row: whole_row % height,
            },
            Division::Interleave => Place {
                first_link: whole_row % 2 * 2,
                row: whole_row / 2,
            },
        }
    }

    /// Makes `halves` from `line`, or `line` from `halves`.
    fn deal(&mut self, direction: Direction) {
        let Self { line, halves, .. } = self;
        match (self.division, self.pair_bytes) {
            // A row is already its left half followed by its right.
            (Division::Square, _) => std::mem::swap(line, halves),
            // With its size as a constant, a pair is moved without a call to copy it.
            (_, 4) => deal::<4>(line, halves, direction),
            (_, 5) => deal::<5>(line, halves, direction),
            (_, 6) => deal::<6>(line, halves, direction),
            (_, 8) => deal::<8>(line, halves, direction),
            (_, 9) => deal::<9>(line, halves, direction),
            _ => deal::<12>(line, halves, direction),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_division_is_read_back_from_its_name() {
        for division in [Division::Interleave, Division::Square] {
            assert_eq!(division.to_string().parse(), Ok(division));
        }
    }
}
