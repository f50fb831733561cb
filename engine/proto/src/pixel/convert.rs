//! Whole-picture helpers for code off the packet path: black, drawing a line, and changing layout.

use super::kernel::Kernel;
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
    // The low `held` bits of `bits` have yet to be written.
    let mut bits = 0u32;
    let mut held = 0;

    let columns = groups * format.group().width;
    for block_start in (0..columns).step_by(format.sampling.block().columns) {
        for place in format.sampling.order() {
            // A line that ends inside a group is filled with zeros (RFC 4175 §4.3).
            let column = block_start + place.column;
            let value = if column < format.width as usize {
                sample(place.component, column, place.row)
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

/// The wire's bytes for this many black pixel groups.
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

/// Makes a whole frame black. `kernel` is the one for its format and layout.
pub fn fill_black(format: &VideoFormat, kernel: &Kernel, frame: &mut [u8]) {
    let line = black_groups(format, format.line_groups());
    for row in 0..format.lines() {
        kernel.unpack(&line, frame, row, 0);
    }
    Kernel::settle();
}

/// Gives pictures in one layout, whatever layout they come in.
///
/// Each line is packed into pixel groups and unpacked again, so any two layouts that hold a format
/// can be converted.
pub struct Converter {
    target: Layout,
    /// Kept until a picture of another kind comes.
    latest: Option<Conversion>,
    /// One line as pixel groups.
    line: Vec<u8>,
    /// The copy that [`Converter::bytes`] lends.
    frame: Vec<u8>,
}

/// The kernels for pictures of one format and layout.
struct Conversion {
    format: VideoFormat,
    layout: Layout,
    from: Kernel,
    to: Kernel,
}

impl Converter {
    /// A converter to the layout `target`.
    pub fn new(target: Layout) -> Self {
        Self {
            target,
            latest: None,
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
        let Conversion { from, to, .. } = match &mut self.latest {
            Some(known) if known.format == format && known.layout == layout => known,
            slot => slot.insert(Conversion {
                format,
                layout,
                from: Kernel::new(&format, layout)?,
                to: Kernel::new(&format, self.target)?,
            }),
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
