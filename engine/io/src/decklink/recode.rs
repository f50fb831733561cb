//! Copying pictures into another layout, depth or range, where a card's differ from the signal's.

use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Layout, Picture, Pool, Range, Sampling, Unique, VideoFormat};
use grainline_proto::pixel::{Converter, Kernel};

/// Samples are changed four at a time, which fill whole bytes at every depth. In 4:2:2 they are
/// Cb, Y, Cr and Y. The width of every mode that a card has is a multiple of four.
const RUN: usize = 4;
/// The codes of the greatest depth that a card has.
const MAX_CODES: usize = 1 << 12;

/// The new code for each old one, at each place in a run.
type Tables = [[u16; MAX_CODES]; RUN];

/// Makes copies of pictures in one layout, depth and range. Their raster and sampling are kept.
pub struct Recoder {
    format: VideoFormat,
    layout: Layout,
    /// It copies the pictures whose samples stay as they are.
    converter: Converter,
    to: Kernel,
    /// Kept until a picture of another kind comes.
    latest: Option<Origin>,
    /// One line as pixel groups, before and after its samples are changed.
    line: Vec<u8>,
    changed_line: Vec<u8>,
    copies: Pool<Buffer>,
}

/// How pictures of one format and layout are read.
struct Origin {
    format: VideoFormat,
    layout: Layout,
    from: Kernel,
    tables: Box<Tables>,
}

impl Recoder {
    /// A recoder to this format in this layout.
    pub fn new(format: VideoFormat, layout: Layout) -> Result<Self> {
        Ok(Self {
            format,
            layout,
            converter: Converter::new(layout),
            to: Kernel::new(&format, layout)?,
            latest: None,
            line: Vec::new(),
            changed_line: Vec::new(),
            copies: Pool::new([]),
        })
    }

    /// Whether a picture is as a copy of it would be.
    pub fn would_keep(&self, picture: &Picture) -> bool {
        picture.layout == self.layout && have_same_codes(&picture.format, &self.format)
    }

    /// Copies a picture into a buffer of the recoder's own.
    pub fn copy(&mut self, picture: &Picture) -> Result<Picture> {
        let mut buffer = match self.copies.take() {
            Some(buffer) => buffer,
            None => Unique::new(memory::allocate_one(self.to.frame_bytes())?),
        };
        if have_same_codes(&picture.format, &self.format) {
            self.converter.convert(picture, &mut buffer)?;
        } else {
            self.change_samples(picture, &mut buffer)?;
        }

        Ok(Picture {
            format: VideoFormat {
                depth: self.format.depth,
                range: self.format.range,
                ..picture.format
            },
            layout: self.layout,
            buffer: self.copies.share(buffer),
        })
    }

    fn change_samples(&mut self, picture: &Picture, frame: &mut [u8]) -> Result<()> {
        let Picture { format, layout, .. } = *picture;
        let Origin { from, tables, .. } = match &mut self.latest {
            Some(known) if known.format == format && known.layout == layout => known,
            slot => slot.insert(Origin {
                format,
                layout,
                from: Kernel::new(&format, layout)?,
                tables: tables(&format, &self.format),
            }),
        };

        self.line.resize(from.line_groups() * from.group_bytes(), 0);
        self.changed_line
            .resize(self.to.line_groups() * self.to.group_bytes(), 0);
        let change = line_changer(format.depth, self.format.depth);
        for row in 0..format.lines() {
            from.pack(&picture.buffer, row, 0, &mut self.line);
            change(tables, &self.line, &mut self.changed_line);
            self.to.unpack(&self.changed_line, frame, row, 0);
        }
        Kernel::settle();
        Ok(())
    }
}

fn have_same_codes(one: &VideoFormat, other: &VideoFormat) -> bool {
    one.depth == other.depth && one.range == other.range
}

/// How a component's values become codes (BT.2100, table 9).
struct Scale {
    zero: f64,
    span: f64,
}

impl Scale {
    fn of(format: &VideoFormat, is_chroma: bool) -> Self {
        let step = f64::from(1u16 << (format.depth - 8));
        let (zero, span) = match (format.range, is_chroma) {
            (Range::Narrow, false) => (16.0 * step, 219.0 * step),
            (Range::Narrow, true) => (128.0 * step, 224.0 * step),
            (Range::Full, false) => (0.0, 256.0 * step - 1.0),
            (Range::Full, true) => (128.0 * step, 256.0 * step - 1.0),
        };
        Self { zero, span }
    }
}

fn tables(from: &VideoFormat, to: &VideoFormat) -> Box<Tables> {
    let highest = f64::from((1u16 << to.depth) - 1);
    let mut tables = Box::new([[0; MAX_CODES]; RUN]);
    for (place, table) in tables.iter_mut().enumerate() {
        let is_chroma = from.sampling != Sampling::Rgb && place % 2 == 0;
        let old = Scale::of(from, is_chroma);
        let new = Scale::of(to, is_chroma);
        for (code, entry) in table.iter_mut().enumerate() {
            let value = (code as f64 - old.zero) / old.span;
            *entry = (new.zero + value * new.span).round().clamp(0.0, highest) as u16;
        }
    }
    tables
}

/// The function that changes a line between two depths, each of 8, 10 or 12 bits.
fn line_changer(from: u8, to: u8) -> fn(&Tables, &[u8], &mut [u8]) {
    fn with_source<const FROM: usize>(to: u8) -> fn(&Tables, &[u8], &mut [u8]) {
        match to {
            8 => change_line::<FROM, 8>,
            10 => change_line::<FROM, 10>,
            _ => change_line::<FROM, 12>,
        }
    }
    match from {
        8 => with_source::<8>(to),
        10 => with_source::<10>(to),
        _ => with_source::<12>(to),
    }
}

fn change_line<const FROM: usize, const TO: usize>(tables: &Tables, old: &[u8], new: &mut [u8]) {
    let old_bytes = FROM * RUN / 8;
    let new_bytes = TO * RUN / 8;
    for (old, new) in old
        .chunks_exact(old_bytes)
        .zip(new.chunks_exact_mut(new_bytes))
    {
        let codes = old
            .iter()
            .fold(0, |bits, &byte| bits << 8 | usize::from(byte));

        let mut changed = 0u64;
        for (place, table) in tables.iter().enumerate() {
            let code = codes >> (FROM * (RUN - 1 - place)) & ((1 << FROM) - 1);
            changed = changed << TO | u64::from(table[code]);
        }
        new.copy_from_slice(&changed.to_be_bytes()[8 - new_bytes..]);
    }
}
