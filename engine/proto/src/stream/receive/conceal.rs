//! Concealment: filling the parts of a picture that never arrived.
//!
//! A frame's buffer is reused, so a gap would show some picture from several frames ago. We fill it
//! from the previous picture instead, or with black if there has been none.

use super::coverage::Coverage;
use super::raster::{Location, Raster};
use crate::media::VideoFormat;
use crate::pixel::{Kernel, black_groups};

/// The working memory for concealment, which is made ahead so that none is allocated later.
pub struct Concealer {
    /// One line of black, as pixel groups.
    black: Vec<u8>,
    /// Room for one line of pixel groups.
    scratch: Vec<u8>,
}

impl Concealer {
    /// Makes a concealer for pictures of this format.
    pub fn new(format: &VideoFormat) -> Self {
        let black = black_groups(format, format.line_groups());
        Self {
            scratch: black.clone(),
            black,
        }
    }

    /// Returns so many bytes of black pixel groups, up to a line of them.
    pub fn black(&self, bytes: usize) -> &[u8] {
        &self.black[..bytes]
    }

    /// Makes so many lines of `frame` black.
    pub fn blacken(&self, kernel: &Kernel, lines: usize, frame: &mut [u8]) {
        for line in 0..lines {
            kernel.unpack(&self.black, frame, line, 0);
        }
    }

    /// Fills each gap in the `coverage` of `frame`, from `previous` or else with black.
    pub fn conceal(
        &mut self,
        kernel: &Kernel,
        raster: &Raster,
        coverage: &mut Coverage,
        previous: Option<&[u8]>,
        frame: &mut [u8],
    ) {
        let group_bytes = kernel.group_bytes();

        coverage.for_each_gap(|mut gap| {
            // A gap may span lines, and the kernel works within one.
            while !gap.is_empty() {
                let Location { line, group } = raster.locate(gap.start);
                let count = gap.len().min(kernel.line_groups() - group);
                let bytes = count * group_bytes;

                // Going by way of pixel groups makes this work for every memory layout.
                let groups = match previous {
                    Some(previous) => {
                        kernel.pack(previous, line, group, &mut self.scratch[..bytes]);
                        &self.scratch[..bytes]
                    }
                    None => &self.black[..bytes],
                };
                kernel.unpack(groups, frame, line, group);
                gap.start += count;
            }
        });
    }
}
