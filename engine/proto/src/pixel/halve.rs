//! Half the width and half the height, as from 2160p to 1080p, through a 12-tap filter each way.
//!
//! Each line of v210 is dealt to four strands of 16-bit samples: the even and the odd pairs of chroma, and the even and
//! the odd luma. Both filters then run along whole vectors with no shuffle, in a ring of lines that stays in cache.

use super::{Kernel, Level, vector};
use crate::media::{Layout, Range, Sampling, Scan, VideoFormat};
use crate::{Result, refuse};
use std::array::from_fn;

const TAPS: usize = 12;
/// The lines that two rows need. They are filtered together, since loading them is most of the work.
const RING: usize = TAPS + 2;
/// sinc(0.48 x) × sinc(x / 6.3), scaled to add up to 2¹⁶: a cut-off a little under a half, which trades the last of the
/// sharpness for less aliasing. They are constants because only then does the compiler multiply in 16 bits.
const MIDWAY: [i16; TAPS] = [
    487, 780, -2845, -3737, 9763, 28320, 28320, 9763, -3737, -2845, 780, 487,
];
/// The same a quarter past the sixth tap, since chroma stays on the even luma samples.
const CO_SITED: [i16; TAPS] = [
    759, 248, -3895, -1856, 14900, 30712, 24644, 5053, -4589, -1675, 1000, 235,
];
/// The bits of fraction in a strand's samples.
pub(super) const FRACTION: u32 = 4;
/// The pixels in 64 bytes of v210.
pub(super) const STEP: usize = 24;
/// The samples in a cache line. Each strand has as many spare at both ends, for its edge to be repeated in.
const BLOCK: usize = 32;

/// Samples that start on a cache line, so that no load spans two.
struct Line(Vec<i16>);

impl Line {
    fn new(samples: usize) -> Self {
        Self(vec![0; samples + BLOCK])
    }

    #[inline(always)]
    fn samples(&mut self) -> &mut [i16] {
        let (start, length) = (
            self.0.as_ptr().addr().wrapping_neg() / 2 % BLOCK,
            self.0.len() - BLOCK,
        );
        &mut self.0[start..start + length]
    }
}

pub struct Halver {
    pub output: VideoFormat,
    /// For the input and the output, unless they are v210.
    adapters: Option<[Adapter; 2]>,
    /// The bytes in a line of v210, likewise.
    strides: [usize; 2],
    level: Level,
    /// The samples in a strand, with its margins.
    strand: usize,
    ring: [Line; RING],
    /// After the vertical pass.
    tall: [Line; 2],
    /// The finished chroma and luma.
    done: [Line; 2],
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
        let v210 = Kernel::at_level(
            &VideoFormat {
                height: 1,
                scan: Scan::Progressive,
                ..*format
            },
            Layout::V210,
            level,
        )?;
        let (wire, line) = (
            vec![0; v210.line_groups() * v210.group_bytes()],
            vec![0; v210.frame_bytes()],
        );
        Ok(Self {
            frame: Kernel::at_level(format, layout, level)?,
            v210,
            wire,
            line,
        })
    }

    fn read(&mut self, frame: &[u8], row: usize) -> &[u8] {
        self.frame.pack(frame, row, 0, &mut self.wire);
        self.v210.unpack(&self.wire, &mut self.line, 0, 0);
        &self.line
    }

    fn write(&mut self, frame: &mut [u8], row: usize) {
        self.v210.pack(&self.line, 0, 0, &mut self.wire);
        self.frame.unpack(&self.wire, frame, row, 0);
    }
}

/// Which sample of a line, in the order of the wire, has this place in a strand.
pub(super) const fn strand_sample(strand: usize, at: usize) -> usize {
    if strand < 2 {
        at / 2 * 8 + strand * 4 + at % 2 * 2
    } else {
        at * 4 + strand * 2 - 3
    }
}

fn split(level: Level, line: &[u8], mut strands: [&mut [i16]; 4]) {
    if vector::split_strands(level, line, strands.each_mut().map(|strand| &mut **strand)) {
        return;
    }
    let words = line.as_chunks().0;
    for (index, strand) in strands.into_iter().enumerate() {
        for (at, value) in strand[..line.len() / 64 * STEP / 2].iter_mut().enumerate() {
            let sample = strand_sample(index, at);
            *value = ((u32::from_le_bytes(words[sample / 3]) >> (sample % 3 * 10) & 0x3ff)
                << FRACTION) as i16;
        }
    }
}

fn join(level: Level, chroma: &[i16], luma: &[i16], line: &mut [u8]) {
    if vector::join_strands(level, chroma, luma, line) {
        return;
    }
    let sample = |at: usize| [chroma, luma][at % 2][at / 2] as u32;
    for (index, word) in line.as_chunks_mut().0.iter_mut().enumerate() {
        *word = (sample(3 * index) | sample(3 * index + 1) << 10 | sample(3 * index + 2) << 20)
            .to_le_bytes();
    }
}

#[inline(always)]
fn scaled(sample: i16, tap: i16) -> i16 {
    ((i32::from(sample) * i32::from(tap)) >> 16) as i16
}

/// Each product is rounded down, which the first term makes up for.
#[inline(always)]
fn weighted<const SYMMETRIC: bool>(sample: impl Fn(usize) -> i16) -> i16 {
    let (mut sum, taps) = if SYMMETRIC {
        (3i16, &MIDWAY[..TAPS / 2])
    } else {
        (6, &CO_SITED[..])
    };
    for (tap, &weight) in taps.iter().enumerate() {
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

#[inline(always)]
fn filter_down(lines: [&[i16]; RING], upper: &mut [i16], lower: &mut [i16]) {
    let (lower, lines) = (
        &mut lower[..upper.len()],
        cut!(lines, upper.len(), 0 1 2 3 4 5 6 7 8 9 10 11 12 13),
    );
    for at in 0..upper.len() {
        let [first, second] = [
            weighted::<true>(|tap| lines[tap][at]),
            weighted::<true>(|tap| lines[tap + 2][at]),
        ];
        // Overshoot is cut here, so that two samples still add up within 16 bits.
        (upper[at], lower[at]) = (first.clamp(-16_000, 16_380), second.clamp(-16_000, 16_380));
    }
}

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
    pub fn new(format: &VideoFormat, layout: Layout) -> Result<Self> {
        Self::at_level(format, layout, Level::best())
    }

    pub fn at_level(format: &VideoFormat, layout: Layout, level: Level) -> Result<Self> {
        if (format.sampling, format.depth) != (Sampling::Yuv422, 10)
            || format.scan == Scan::Interlaced
            || !format.width.is_multiple_of(4)
            || format.height % 2 == 1
        {
            refuse!(
                "--downscale takes progressive 4:2:2 10-bit video of an even size, and this is {format}; --to-format takes any"
            );
        }
        let output = VideoFormat {
            width: format.width / 2,
            height: format.height / 2,
            ..*format
        };
        let adapters = [
            Adapter::new(format, layout, level)?,
            Adapter::new(&output, layout, level)?,
        ];
        let strides = adapters.each_ref().map(|adapter| adapter.line.len());
        let strand = (strides[1] / 64 * STEP).next_multiple_of(BLOCK) + 2 * BLOCK;
        Ok(Self {
            output,
            adapters: (layout != Layout::V210).then_some(adapters),
            strides,
            level,

            strand,
            ring: from_fn(|_| Line::new(4 * strand)),
            tall: from_fn(|_| Line::new(4 * strand)),
            done: from_fn(|_| Line::new(strand)),
        })
    }

    /// Both frames are in the layout that was named.
    pub fn halve(&mut self, from: &[u8], to: &mut [u8]) {
        let (height, mut loaded, [wide, narrow]) = (self.output.height as usize, 0, self.strides);
        for row in 0..height {
            while loaded < (2 * (row | 1) + TAPS / 2 + 1).min(2 * height) {
                let line = match &mut self.adapters {
                    Some([input, _]) => input.read(from, loaded),
                    None => &from[loaded * wide..][..wide],
                };
                let mut strands = self.ring[loaded % RING].samples().chunks_mut(self.strand);
                split(
                    self.level,
                    line,
                    from_fn(|_| {
                        strands
                            .next()
                            .map_or(&mut [][..], |strand| &mut strand[BLOCK..])
                    }),
                );
                loaded += 1;
            }
            vector::widened(
                self.level,
                #[inline(always)]
                || self.filter_row(row),
            );
            let [chroma, luma] = self.done.each_mut().map(|line| &*line.samples());
            match &mut self.adapters {
                Some([_, output]) => {
                    join(self.level, chroma, luma, &mut output.line);
                    output.write(to, row);
                }
                None => join(self.level, chroma, luma, &mut to[row * narrow..][..narrow]),
            }
        }
        Kernel::settle();
    }

    #[inline(always)]
    fn filter_row(&mut self, row: usize) {
        if row.is_multiple_of(2) {
            let (ring, last) = (
                self.ring.each_mut().map(|line| &*line.samples()),
                2 * self.output.height as usize - 1,
            );
            let lines =
                from_fn(|tap| ring[(2 * row + tap).saturating_sub(TAPS / 2 - 1).min(last) % RING]);
            let [upper, lower] = &mut self.tall;
            filter_down(lines, upper.samples(), lower.samples());
        }
        let (width, tall) = (self.output.width as usize, self.tall[row % 2].samples());
        // In the narrow range, SDI reserves the four codes at each end.
        let reserved = if self.output.range == Range::Full {
            0
        } else {
            4
        };
        // A pair of chroma samples moves as one.
        for ((strands, out), unit) in tall
            .chunks_mut(2 * self.strand)
            .zip(&mut self.done)
            .zip([2, 1])
        {
            let (even, odd) = strands.split_at_mut(self.strand);
            for at in 0..TAPS / 4 * unit {
                let (first, last) = (
                    even[BLOCK + at % unit],
                    odd[BLOCK + width - unit + at % unit],
                );
                for strand in [&mut *even, &mut *odd] {
                    (
                        strand[BLOCK - TAPS / 4 * unit + at],
                        strand[BLOCK + width + at],
                    ) = (first, last);
                }
            }
            let columns = from_fn(|tap| {
                &[&*odd, &*even][tap % 2][BLOCK + tap.div_ceil(2) * unit - TAPS / 4 * unit..]
            });
            let finish = |sum: i16| {
                (sum.wrapping_add(1 << (FRACTION - 1)) >> FRACTION)
                    .max(reserved)
                    .min(1023 - reserved)
            };
            match unit {
                1 => filter_along::<true>(columns, &mut out.samples()[..width], finish),
                _ => filter_along::<false>(columns, &mut out.samples()[..width], finish),
            }
        }
    }
}
