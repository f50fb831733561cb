//! One picture as four of half its width and height, and back.

use super::Kernel;
use crate::media::{Layout, Sampling, Scan, VideoFormat, squeeze};
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Division {
    /// Two-sample interleave (ST 425-5): even rows go to links 1 and 2, a pair of pixels to each in turn.
    Interleave,
    /// Top left, top right, bottom left, bottom right.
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

pub struct Quad {
    pub whole: VideoFormat,
    pub link: VideoFormat,
    division: Division,
    /// For the whole picture and for a link.
    kernels: [Kernel; 2],
    pair_bytes: usize,
    /// A line of the whole picture, and the same as the lines of two links.
    lines: [Vec<u8>; 2],
}

/// Moves pairs of pixels between a line and its two halves.
fn deal<const PAIR: usize>([line, halves]: &mut [Vec<u8>; 2], splitting: bool) {
    let (first, second) = halves.split_at_mut(line.len() / 2);
    let all = line
        .as_chunks_mut::<PAIR>()
        .0
        .as_chunks_mut::<2>()
        .0
        .iter_mut()
        .zip(first.as_chunks_mut().0)
        .zip(second.as_chunks_mut().0);
    if splitting {
        all.for_each(|((both, first), second)| [*first, *second] = *both);
    } else {
        all.for_each(|((both, first), second)| *both = [*first, *second]);
    }
}

impl Quad {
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
                "{whole} cannot be divided so: it must be progressive, of an even size, not 4:2:0, and for 2si not 4:4:4 or RGB at 10 bits"
            );
        }
        let link = VideoFormat {
            width: whole.width / 2,
            height: whole.height / 2,
            ..*whole
        };
        let (kernels, line) = (
            [Kernel::new(whole, layout)?, Kernel::new(&link, layout)?],
            vec![0; whole.line_groups() * group.bytes],
        );
        Ok(Self {
            whole: *whole,
            link,
            division,
            kernels,
            pair_bytes: 2 * group.bytes / group.width,
            lines: [line.clone(), line],
        })
    }

    /// The first of the two links that hold a row, and its row in them.
    fn place(&self, row: usize) -> (usize, usize) {
        let height = self.link.height as usize;
        if self.division == Division::Square {
            (row / height * 2, row % height)
        } else {
            (row % 2 * 2, row / 2)
        }
    }

    fn deal(&mut self, splitting: bool) {
        match (self.division, self.pair_bytes) {
            (Division::Square, _) => self.lines.swap(0, 1),
            (_, 4) => deal::<4>(&mut self.lines, splitting),
            (_, 5) => deal::<5>(&mut self.lines, splitting),
            (_, 6) => deal::<6>(&mut self.lines, splitting),
            (_, 8) => deal::<8>(&mut self.lines, splitting),
            (_, 9) => deal::<9>(&mut self.lines, splitting),
            _ => deal::<12>(&mut self.lines, splitting),
        }
    }

    pub fn split(&mut self, whole: &[u8], links: [&mut [u8]; 4]) {
        for row in 0..self.whole.height as usize {
            self.kernels[0].pack(whole, row, 0, &mut self.lines[0]);
            self.deal(true);
            let (first, line) = self.place(row);
            for (side, half) in self.lines[1].chunks(self.lines[1].len() / 2).enumerate() {
                self.kernels[1].unpack(half, links[first + side], line, 0);
            }
        }
        Kernel::settle();
    }

    pub fn merge(&mut self, links: [&[u8]; 4], whole: &mut [u8]) {
        for row in 0..self.whole.height as usize {
            let ((first, line), bytes) = (self.place(row), self.lines[1].len() / 2);
            for (side, half) in self.lines[1].chunks_mut(bytes).enumerate() {
                self.kernels[1].pack(links[first + side], line, 0, half);
            }
            self.deal(false);
            self.kernels[0].unpack(&self.lines[0], whole, row, 0);
        }
        Kernel::settle();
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
