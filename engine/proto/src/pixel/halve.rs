//! Half the width and half the height, as from 2160p to 1080p, through a 12-tap filter each way.
//!
//! Each line of v210 is dealt to four [strands](super::strand) of 16-bit samples, and kept in a
//! ring of lines that stays in cache. The vertical filter makes one line from twelve of the ring,
//! and the horizontal filter then halves its width. Both run along whole vectors with no shuffle,
//! as plain loops that the compiler widens. Other layouts are converted to v210 and back, a line at
//! a time.

use super::kernel::Kernel;
use super::level::Level;
use super::strand::{FRACTION, STEP_BYTES, STEP_PIXELS, strand_sample};
use super::vector;
use crate::media::{Layout, Range, Sampling, Scan, VideoFormat};
use crate::{Result, refuse};
use std::array::from_fn;

const TAPS: usize = 12;
/// The lines that two rows need. They are filtered together, since loading them is most of the
/// work.
const RING: usize = TAPS + 2;
/// sinc(0.48 x) × sinc(x / 6.3), scaled to add up to 2¹⁶: a cut-off a little under a half, which
/// trades the last of the sharpness for less aliasing. They are constants because only then does
/// the compiler multiply in 16 bits.
const MIDWAY: [i16; TAPS] = [
    487, 780, -2845, -3737, 9763, 28320, 28320, 9763, -3737, -2845, 780, 487,
];
/// The same a quarter past the sixth tap, since chroma stays on the even luma samples.
const CO_SITED: [i16; TAPS] = [
    759, 248, -3895, -1856, 14900, 30712, 24644, 5053, -4589, -1675, 1000, 235,
];
/// Overshoot is cut to these after the vertical filter, so that two samples still add up within 16
/// bits.
const LEAST: i16 = -16_000;
const MOST: i16 = 16_380;
/// The highest 10-bit code.
const PEAK: i16 = 1023;
/// The samples in a cache line. Each strand has as many spare at both ends, for its edge to be
/// repeated in.
const BLOCK: usize = 32;

/// Samples that start on a cache line, so that no load spans two.
struct Line {
    /// A cache line longer than is needed, to leave room for the alignment.
    storage: Vec<i16>,
}

impl Line {
    fn new(samples: usize) -> Self {
        Self {
            storage: vec![0; samples + BLOCK],
        }
    }

    #[inline(always)]
    fn samples(&mut self) -> &mut [i16] {
        let start = self.storage.as_ptr().addr().wrapping_neg() / size_of::<i16>() % BLOCK;
        let length = self.storage.len() - BLOCK;
        &mut self.storage[start..start + length]
    }
}

/// Halves the width and the height of progressive 4:2:2 10-bit pictures.
pub struct Halver {
    /// The format of the pictures that it makes.
    pub output: VideoFormat,
    /// `None` if the pictures are v210.
    adapters: Option<Adapters>,
    /// The bytes in an input line as v210.
    input_stride: usize,
    /// The bytes in an output line as v210.
    output_stride: usize,
    level: Level,
    /// The samples in a strand, with its margins.
    strand: usize,
    /// The latest input lines, each as four strands. Line `n` is at `n % RING`.
    ring: [Line; RING],
    /// An even and an odd output row after the vertical filter, each as four strands.
    tall: [Line; 2],
    /// The finished chroma of one output row: Cb and Cr in turn.
    chroma: Line,
    /// The finished luma of that row.
    luma: Line,
}

struct Adapters {
    input: Adapter,
    output: Adapter,
}

/// Between a line of a frame in another layout, and a line of v210.
struct Adapter {
    frame: Kernel,
    v210: Kernel,
    wire: Vec<u8>,
    line: Vec<u8>,
}

impl Adapter {
    fn new(format: &VideoFormat, layout: Layout, level: Level) -> Result<Self> {
        let one_line = VideoFormat {
            height: 1,
            scan: Scan::Progressive,
            ..*format
        };
        let v210 = Kernel::at_level(&one_line, Layout::V210, level)?;
        Ok(Self {
            frame: Kernel::at_level(format, layout, level)?,
            wire: vec![0; v210.line_groups() * v210.group_bytes()],
            line: vec![0; v210.frame_bytes()],
            v210,
        })
    }

    /// One row of the frame, as v210.
    fn read(&mut self, frame: &[u8], row: usize) -> &[u8] {
        self.frame.pack(frame, row, 0, &mut self.wire);
        self.v210.unpack(&self.wire, &mut self.line, 0, 0);
        &self.line
    }

    /// Writes `self.line` as one row of the frame.
    fn write(&mut self, frame: &mut [u8], row: usize) {
        self.v210.pack(&self.line, 0, 0, &mut self.wire);
        self.frame.unpack(&self.wire, frame, row, 0);
    }
}

/// Deals a line of v210 to its strands.
fn split(level: Level, line: &[u8], mut strands: [&mut [i16]; 4]) {
    if vector::split_strands(level, line, strands.each_mut().map(|strand| &mut **strand)) {
        return;
    }

    let (words, _) = line.as_chunks();
    let length = line.len() / STEP_BYTES * STEP_PIXELS / 2;
    for (index, strand) in strands.into_iter().enumerate() {
        for (at, value) in strand[..length].iter_mut().enumerate() {
            let sample = strand_sample(index, at);
            let code = u32::from_le_bytes(words[sample / 3]) >> (sample % 3 * 10) & 0x3ff;
            *value = (code << FRACTION) as i16;
        }
    }
}

/// Makes a line of v210 from 10-bit codes.
fn join(level: Level, chroma: &[i16], luma: &[i16], line: &mut [u8]) {
    if vector::join_strands(level, chroma, luma, line) {
        return;
    }

    // In the wire's order, chroma and luma take turns.
    let sample = |at: usize| [chroma, luma][at % 2][at / 2] as u32;
    let (words, _) = line.as_chunks_mut();
    for (index, word) in words.iter_mut().enumerate() {
        let bits = sample(3 * index) | sample(3 * index + 1) << 10 | sample(3 * index + 2) << 20;
        *word = bits.to_le_bytes();
    }
}

/// The upper half of the product, which is one vector instruction.
#[inline(always)]
fn scaled(sample: i16, tap: i16) -> i16 {
    ((i32::from(sample) * i32::from(tap)) >> 16) as i16
}

/// One output of a filter, from the sample under each tap.
///
/// The filter is [`MIDWAY`] if `SYMMETRIC`, and otherwise [`CO_SITED`]. A symmetric one adds the
/// two samples that share a weight, and so needs half the multiplications.
#[inline(always)]
fn weighted<const SYMMETRIC: bool>(sample: impl Fn(usize) -> i16) -> i16 {
    let weights = if SYMMETRIC {
        &MIDWAY[..TAPS / 2]
    } else {
        &CO_SITED[..]
    };

    // Each product is rounded down, by a half on average, which the first term makes up for.
    let mut sum = weights.len() as i16 / 2;
    for (tap, &weight) in weights.iter().enumerate() {
        let value = if SYMMETRIC {
            sample(tap).wrapping_add(sample(TAPS - 1 - tap))
        } else {
            sample(tap)
        };
        sum = sum.wrapping_add(scaled(value, weight));
    }
    sum
}

/// The same slices at one length, in a form that lets the compiler drop its checks.
macro_rules! cut {
    ($slices:expr, $length:expr, $($index:literal)*) => { [$(&$slices[$index][..$length]),*] };
}

/// The vertical filter, for two output rows at once. The lower starts two input lines further down.
#[inline(always)]
fn filter_down(lines: [&[i16]; RING], upper: &mut [i16], lower: &mut [i16]) {
    let lower = &mut lower[..upper.len()];
    let lines = cut!(lines, upper.len(), 0 1 2 3 4 5 6 7 8 9 10 11 12 13);

    for at in 0..upper.len() {
        let first = weighted::<true>(|tap| lines[tap][at]);
        let second = weighted::<true>(|tap| lines[tap + 2][at]);
        upper[at] = first.clamp(LEAST, MOST);
        lower[at] = second.clamp(LEAST, MOST);
    }
}

/// The horizontal filter. `columns` has what each tap reads, and `finish` turns a sum into a code.
#[inline(always)]
fn filter_along<const SYMMETRIC: bool>(
    columns: [&[i16]; TAPS],
    out: &mut [i16],
    finish: impl Fn(i16) -> i16,
) {
    let columns = cut!(columns, out.len(), 0 1 2 3 4 5 6 7 8 9 10 11);
    for at in 0..out.len() {
        out[at] = finish(weighted::<SYMMETRIC>(|tap| columns[tap][at]));
    }
}

impl Halver {
    /// The fastest downscaler that this processor runs, for pictures of this format and layout.
    pub fn new(format: &VideoFormat, layout: Layout) -> Result<Self> {
        Self::at_level(format, layout, Level::best())
    }

    /// A downscaler that uses no more than `level`. Every level gives the same picture.
    pub fn at_level(format: &VideoFormat, layout: Layout, level: Level) -> Result<Self> {
        if (format.sampling, format.depth) != (Sampling::Yuv422, 10)
            || format.scan == Scan::Interlaced
            || !format.width.is_multiple_of(4)
            || format.height % 2 == 1
        {
            refuse!(
                "`downscale` takes progressive 4:2:2 10-bit video of an even size, and this is \
                 {format}; `to_format` takes any"
            );
        }

        let output = VideoFormat {
            width: format.width / 2,
            height: format.height / 2,
            ..*format
        };
        let adapters = Adapters {
            input: Adapter::new(format, layout, level)?,
            output: Adapter::new(&output, layout, level)?,
        };
        let input_stride = adapters.input.line.len();
        let output_stride = adapters.output.line.len();

        // A strand has one sample for each output pixel.
        let padded_width = output_stride / STEP_BYTES * STEP_PIXELS;
        let strand = padded_width.next_multiple_of(BLOCK) + 2 * BLOCK;

        Ok(Self {
            output,
            adapters: (layout != Layout::V210).then_some(adapters),
            input_stride,
            output_stride,
            level,
            strand,
            ring: from_fn(|_| Line::new(4 * strand)),
            tall: from_fn(|_| Line::new(4 * strand)),
            chroma: Line::new(strand),
            luma: Line::new(strand),
        })
    }

    /// Fills the picture `to` from the picture `from`. Both are in the layout that was named.
    pub fn halve(&mut self, from: &[u8], to: &mut [u8]) {
        let height = self.output.height as usize;

        let mut loaded = 0;
        for row in 0..height {
            // Rows are filtered in pairs, so the ring must reach the last tap of the odd one.
            let needed = (2 * (row | 1) + TAPS / 2 + 1).min(2 * height);
            while loaded < needed {
                self.load_line(from, loaded);
                loaded += 1;
            }

            vector::widened(
                self.level,
                #[inline(always)]
                || self.filter_row(row),
            );
            self.store_row(to, row);
        }
        Kernel::settle();
    }

    /// Deals one input line into its place in the ring.
    fn load_line(&mut self, from: &[u8], number: usize) {
        let line = match &mut self.adapters {
            Some(adapters) => adapters.input.read(from, number),
            None => &from[number * self.input_stride..][..self.input_stride],
        };

        let mut strands = self.ring[number % RING].samples().chunks_mut(self.strand);
        let past_margins = from_fn(|_| {
            strands
                .next()
                .map_or(&mut [][..], |strand| &mut strand[BLOCK..])
        });
        split(self.level, line, past_margins);
    }

    /// Writes the finished chroma and luma as one output row.
    fn store_row(&mut self, to: &mut [u8], row: usize) {
        let chroma = self.chroma.samples();
        let luma = self.luma.samples();
        match &mut self.adapters {
            Some(adapters) => {
                join(self.level, chroma, luma, &mut adapters.output.line);
                adapters.output.write(to, row);
            }
            None => {
                let line = &mut to[row * self.output_stride..][..self.output_stride];
                join(self.level, chroma, luma, line);
            }
        }
    }

    /// Makes the chroma and the luma of one output row from the ring.
    #[inline(always)]
    fn filter_row(&mut self, row: usize) {
        if row.is_multiple_of(2) {
            // Above and below the picture, its first and last lines are repeated.
            let last = 2 * self.output.height as usize - 1;
            let ring = self.ring.each_mut().map(|line| &*line.samples());
            let lines =
                from_fn(|tap| ring[(2 * row + tap).saturating_sub(TAPS / 2 - 1).min(last) % RING]);
            let [upper, lower] = &mut self.tall;
            filter_down(lines, upper.samples(), lower.samples());
        }

        // In the narrow range, SDI reserves the four codes at each end.
        let reserved = if self.output.range == Range::Full {
            0
        } else {
            4
        };
        let finish = |sum: i16| {
            let rounded = sum.wrapping_add(1 << (FRACTION - 1)) >> FRACTION;
            rounded.max(reserved).min(PEAK - reserved)
        };

        // A pair of chroma samples moves as one, so chroma's unit is 2 and luma's is 1.
        let width = self.output.width as usize;
        let (chroma, luma) = self.tall[row % 2].samples().split_at_mut(2 * self.strand);
        filter_along::<false>(
            columns(chroma, width, 2),
            &mut self.chroma.samples()[..width],
            finish,
        );
        filter_along::<true>(
            columns(luma, width, 1),
            &mut self.luma.samples()[..width],
            finish,
        );
    }
}

/// What each tap of the horizontal filter reads, given an even strand followed by its odd one.
///
/// It first repeats the line's first and last `unit` samples into the margins, as far as taps
/// reach.
#[inline(always)]
fn columns(strands: &mut [i16], width: usize, unit: usize) -> [&[i16]; TAPS] {
    let (even, odd) = strands.split_at_mut(strands.len() / 2);
    let reach = TAPS / 4 * unit;

    for at in 0..reach {
        let first = even[BLOCK + at % unit];
        let last = odd[BLOCK + width - unit + at % unit];
        for strand in [&mut *even, &mut *odd] {
            strand[BLOCK - reach + at] = first;
            strand[BLOCK + width + at] = last;
        }
    }

    // Output `n` reads inputs `2n - 5` to `2n + 6`, so the first tap is on an odd one.
    let in_turn = [&*odd, &*even];
    from_fn(|tap| &in_turn[tap % 2][BLOCK - reach + tap.div_ceil(2) * unit..])
}
