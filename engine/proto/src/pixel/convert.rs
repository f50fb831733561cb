//! Whole-picture helpers for code off the packet path: black, drawing a line, and changing layout.

use super::Kernel;
use crate::Result;
use crate::media::{Layout, Picture, Range, Sampling, VideoFormat};

/// Appends `groups` pixel groups to `wire`. `sample(component, column, row)` gives each value, with
/// the row counted within the line.
pub fn encode_line(
    format: &VideoFormat,
    groups: usize,
    wire: &mut Vec<u8>,
    mut sample: impl FnMut(usize, usize, usize) -> u16,
) {
    let (mut bits, mut held) = (0u32, 0);
    for x in (0..groups * format.group().width).step_by(format.sampling.block().columns) {
        for &crate::media::WireSample {
            component,
            column: dx,
            row: dy,
        } in format.sampling.order()
        {
            let value = if x + dx < format.width as usize {
                sample(component, x + dx, dy)
            } else {
                0
            };
            bits = bits << format.depth | u32::from(value);
            held += format.depth;
            while held >= 8 {
                held -= 8;
                wire.push((bits >> held) as u8);
            }
        }
    }
}

/// `groups` black pixel groups.
pub fn black_groups(format: &VideoFormat, groups: usize) -> Vec<u8> {
    let floor = if format.range == Range::Full {
        0
    } else {
        16 << (format.depth - 8)
    };
    let chroma = if format.sampling == Sampling::Rgb {
        floor
    } else {
        128 << (format.depth - 8)
    };
    let mut wire = Vec::new();
    encode_line(format, groups, &mut wire, |component, _, _| {
        if component == 0 { floor } else { chroma }
    });
    wire
}

pub fn fill_black(format: &VideoFormat, kernel: &Kernel, frame: &mut [u8]) {
    let line = black_groups(format, format.line_groups());
    (0..format.lines()).for_each(|row| kernel.unpack(&line, frame, row, 0));
    Kernel::settle();
}

/// Gives pictures in one layout, whatever layout they come in.
pub struct Converter {
    target: Layout,
    kernels: Option<(VideoFormat, Layout, Kernel, Kernel)>,
    line: Vec<u8>,
    frame: Vec<u8>,
}

impl Converter {
    pub fn new(target: Layout) -> Self {
        Self {
            target,
            kernels: None,
            line: Vec::new(),
            frame: Vec::new(),
        }
    }

    /// The picture's own bytes if it is in the layout already, and otherwise a converted copy.
    pub fn bytes<'a>(&'a mut self, picture: &'a Picture) -> Result<&'a [u8]> {
        if picture.layout == self.target {
            return Ok(picture.bytes());
        }
        let mut frame = std::mem::take(&mut self.frame);
        frame.resize(self.target.frame_bytes(&picture.format), 0);
        self.convert(picture, &mut frame)?;
        self.frame = frame;
        Ok(&self.frame)
    }

    /// Converts into a buffer of the caller's.
    pub fn convert(&mut self, picture: &Picture, frame: &mut [u8]) -> Result<()> {
        let Picture { format, layout, .. } = *picture;
        let (.., from, to) = match &mut self.kernels {
            Some(kernels) if (kernels.0, kernels.1) == (format, layout) => kernels,
            slot => slot.insert((
                format,
                layout,
                Kernel::new(&format, layout)?,
                Kernel::new(&format, self.target)?,
            )),
        };
        self.line.resize(from.line_groups() * from.group_bytes(), 0);
        for line in 0..format.lines() {
            from.pack(&picture.buffer, line, 0, &mut self.line);
            to.unpack(&self.line, frame, line, 0);
        }
        Kernel::settle();
        Ok(())
    }
}
