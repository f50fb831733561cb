//! Each vector layout as data: where the samples of one lane lie in memory and on the wire.
//!
//! A lane is the few samples that fit 16 bytes on both sides. Every sample lies within two bytes,
//! and two samples that share a byte are neighbours in wire order. So even and odd samples can each
//! be moved in one pass and the results merged, and one routine for each instruction set serves
//! every layout in both directions.

use crate::media::{Layout, Sampling};

/// Where a sample lies: it is `(bytes[high] << 8 | bytes[low]) >> shift`, cut to its depth.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub low: usize,
    pub high: usize,
    pub shift: usize,
}

/// Where a sample is read, and where it is written.
pub struct Move {
    pub from: Window,
    pub to: Window,
}

/// Which way samples go.
#[derive(Debug, Clone, Copy)]
pub enum Direction {
    /// From the frame to the wire.
    Pack,
    /// From the wire to the frame.
    Unpack,
}

impl Direction {
    /// The move of a sample that has these two places.
    pub fn between(self, frame: Window, wire: Window) -> Move {
        match self {
            Self::Pack => Move {
                from: frame,
                to: wire,
            },
            Self::Unpack => Move {
                from: wire,
                to: frame,
            },
        }
    }
}

/// The fewest pixel groups that are whole lanes.
pub struct Unit {
    pub groups: usize,
    pub lanes: usize,
}

/// Which of a planar lane's 16-bit words has each sample. The wire has Cb0 Y0 Cr0 Y1 Cb1 Y2 Cr1 Y3,
/// and the lane has Y0 Y1 Y2 Y3 Cb0 Cb1 Cr0 Cr1.
const PLANAR_WORDS: [usize; 8] = [4, 0, 6, 1, 5, 2, 7, 3];

/// Layouts whose lanes have the same sizes, and so share their code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    /// v210 and r210, with 12 samples: 16 bytes in the frame, 15 on the wire.
    Ten,
    /// R12L and R12B, with 8 samples: 12 bytes on both sides.
    Twelve,
    /// 8 samples: four of luma, two of Cb and two of Cr in the frame, and 10 bytes on the wire.
    PlanarTen,
    /// The same, with 12 bytes on the wire.
    PlanarTwelve,
}

/// The lane of one layout. Its samples are numbered in the wire's order.
#[derive(Debug, Clone, Copy)]
pub struct Lane {
    pub family: Family,
    layout: Layout,
}

impl Lane {
    /// `None` for a layout that is not made of lanes.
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

    /// The samples in one lane.
    pub fn samples(&self) -> usize {
        if self.family == Family::Ten { 12 } else { 8 }
    }

    /// The bits in each sample.
    pub fn depth(&self) -> usize {
        match self.family {
            Family::Ten | Family::PlanarTen => 10,
            Family::Twelve | Family::PlanarTwelve => 12,
        }
    }

    /// The size of one lane on the wire.
    pub fn wire_bytes(&self) -> usize {
        self.samples() * self.depth() / 8
    }

    /// The steps in which a run of lanes can start and end.
    pub fn unit(&self) -> Unit {
        match self.layout {
            Layout::V210 => Unit {
                groups: 3,
                lanes: 1,
            },
            Layout::R210 => Unit {
                groups: 1,
                lanes: 1,
            },
            Layout::R12l | Layout::R12b => Unit {
                groups: 4,
                lanes: 3,
            },
            _ => Unit {
                groups: 2,
                lanes: 1,
            },
        }
    }

    /// Where a sample lies in the lane's bytes on the wire, which has the highest bit first.
    pub fn on_wire(&self, sample: usize) -> Window {
        let bit = sample * self.depth();
        Window {
            high: bit / 8,
            low: bit / 8 + 1,
            shift: 16 - self.depth() - bit % 8,
        }
    }

    /// Where a sample lies in the lane's bytes in the frame.
    pub fn in_frame(&self, sample: usize) -> Window {
        let bit = match self.layout {
            Layout::V210 => sample / 3 * 32 + sample % 3 * 10,
            Layout::R210 => sample / 3 * 32 + 20 - sample % 3 * 10,
            Layout::R12l | Layout::R12b => sample * 12,
            _ => PLANAR_WORDS[sample] * 16,
        };

        // `bit` counts as in little-endian words. XOR with 3 reverses the bytes of each word.
        let swap = match self.layout {
            Layout::R210 | Layout::R12b => 3,
            _ => 0,
        };
        Window {
            low: (bit / 8) ^ swap,
            high: (bit / 8 + 1) ^ swap,
            shift: bit % 8,
        }
    }

    /// Where byte `at` of lane `lane` lies when four lanes are read from the frame in plain order,
    /// plane by plane.
    pub fn frame_byte(&self, lane: usize, at: usize) -> usize {
        match (self.family, at) {
            (Family::Ten, _) => lane * 16 + at,
            (Family::Twelve, _) => lane * 12 + at,
            // 32 bytes of luma, then 16 of Cb, then 16 of Cr.
            (_, 0..8) => lane * 8 + at,
            (_, 8..12) => 32 + lane * 4 + at - 8,
            _ => 48 + lane * 4 + at - 12,
        }
    }
}
