//! Each vector layout as data: where the samples of one lane lie in memory and on the wire.
//!
//! A lane is the few samples that fit 16 bytes on both sides. Every sample lies within two bytes, and two samples
//! that share a byte are neighbours in wire order. So even and odd samples can each be moved in one pass and the
//! results merged, and one routine for each instruction set serves every layout in both directions.

use crate::media::{Layout, Sampling};

/// A sample is `(bytes[high] << 8 | bytes[low]) >> shift`, cut to its depth.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub low: usize,
    pub high: usize,
    pub shift: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    /// 12 samples: 16 bytes in the frame, 15 on the wire.
    Ten,
    /// 8 samples: 12 bytes on both sides.
    Twelve,
    /// 8 samples: four of luma, two of Cb and two of Cr in the frame, and 10 bytes on the wire.
    PlanarTen,
    /// The same, with 12 bytes on the wire.
    PlanarTwelve,
}

#[derive(Debug, Clone, Copy)]
pub struct Lane {
    pub family: Family,
    layout: Layout,
}

impl Lane {
    pub fn of(layout: Layout) -> Option<Self> {
        let family = match layout {
            Layout::V210 | Layout::R210 => Family::Ten,
            Layout::R12l | Layout::R12b => Family::Twelve,
            Layout::Planar(Sampling::Yuv422, 10) => Family::PlanarTen,
            Layout::Planar(Sampling::Yuv422, 12) => Family::PlanarTwelve,
            _ => return None,
        };
        Some(Self { family, layout })
    }

    pub fn samples(&self) -> usize {
        if self.family == Family::Ten { 12 } else { 8 }
    }

    pub fn depth(&self) -> usize {
        if matches!(self.family, Family::Ten | Family::PlanarTen) {
            10
        } else {
            12
        }
    }

    pub fn wire_bytes(&self) -> usize {
        self.samples() * self.depth() / 8
    }

    /// The fewest pixel groups that are whole lanes, and how many lanes they are.
    pub fn unit(&self) -> (usize, usize) {
        match self.layout {
            Layout::V210 => (3, 1),
            Layout::R210 => (1, 1),
            Layout::R12l | Layout::R12b => (4, 3),
            _ => (2, 1),
        }
    }

    pub fn on_wire(&self, sample: usize) -> Window {
        let bit = sample * self.depth();
        Window {
            high: bit / 8,
            low: bit / 8 + 1,
            shift: 16 - self.depth() - bit % 8,
        }
    }

    pub fn in_frame(&self, sample: usize) -> Window {
        let (bit, swap) = match self.layout {
            Layout::V210 => (sample / 3 * 32 + sample % 3 * 10, 0),
            Layout::R210 => (sample / 3 * 32 + 20 - sample % 3 * 10, 3),
            Layout::R12l => (sample * 12, 0),
            Layout::R12b => (sample * 12, 3),
            _ => ([4, 0, 6, 1, 5, 2, 7, 3][sample] * 16, 0),
        };
        Window {
            low: (bit / 8) ^ swap,
            high: (bit / 8 + 1) ^ swap,
            shift: bit % 8,
        }
    }

    /// Where byte `at` of lane `lane` lies when four lanes are read from the frame in plain order, plane by plane.
    pub fn frame_byte(&self, lane: usize, at: usize) -> usize {
        match (self.family, at) {
            (Family::Ten, _) => lane * 16 + at,
            (Family::Twelve, _) => lane * 12 + at,
            (_, 0..8) => lane * 8 + at,
            (_, 8..12) => 32 + lane * 4 + at - 8,
            _ => 48 + lane * 4 + at - 12,
        }
    }
}
