//! Half the width and half the height, as from 2160p to 1080p, through a 12-tap filter each way.
//!
//! Lines pass through a ring that stays in cache, as 16-bit samples with four bits of fraction.

use super::{Kernel, Level, vector};
use crate::media::{Layout, Sampling, Scan, VideoFormat};
use crate::{Result, refuse};
use bytemuck::{cast_slice, cast_slice_mut};
use std::f64::consts::PI;

const TAPS: usize = 12;
const PLANAR: Layout = Layout::Planar(Sampling::Yuv422, 10);
/// Of the input's highest frequency. A little under a half trades the last of the sharpness for less aliasing.
const CUTOFF: f64 = 0.48;
/// Repeated samples at each end of a line.
const MARGIN: usize = TAPS / 4;

pub struct Halver {
    pub output: VideoFormat,
    /// From the frame to the wire's form, from that to a line of the ring, and back likewise at half the width.
    kernels: [Kernel; 4],
    level: Level,
    /// For a sample midway between two, and for chroma, which stays on the even luma samples.
    taps: [[i16; TAPS]; 2],
    wire: Vec<u8>,
    ring: Vec<Vec<i16>>,
    /// After the vertical pass; then its even and its odd samples; then the finished line.
    lines: [Vec<i16>; 4],
}

/// A sinc under a Lanczos window, for a sample that lies `phase` past the sixth tap. They add up to 2¹⁶.
fn taps(phase: f64) -> [i16; TAPS] {
    let sinc = |x: f64| (PI * x).sin() / (PI * x);
    let weights: [f64; TAPS] =
        std::array::from_fn(|tap| tap as f64 - 5.0 - phase).map(|x| sinc(x * CUTOFF) * sinc(x / 6.3));
    weights.map(|weight| (weight * 65_536.0 / weights.iter().sum::<f64>()).round() as i16)
}

#[inline(always)]
fn scaled(sample: i16, tap: i16) -> i16 {
    ((i32::from(sample) * i32::from(tap)) >> 16) as i16
}

/// Each product is rounded down, which the first term makes up for.
#[inline(always)]
fn filter<const SYMMETRIC: bool>(
    inputs: [&[i16]; TAPS],
    taps: [i16; TAPS],
    out: &mut [i16],
    before: u32,
    after: impl Fn(i16) -> i16,
) {
    let length = out.len();
    let [a, b, c, d, e, f, g, h, i, j, k, l] = inputs;
    let inputs = [
        &a[..length],
        &b[..length],
        &c[..length],
        &d[..length],
        &e[..length],
        &f[..length],
        &g[..length],
        &h[..length],
        &i[..length],
        &j[..length],
        &k[..length],
        &l[..length],
    ];
    for at in 0..length {
        let mut sum = if SYMMETRIC { 3i16 } else { 6 };
        for tap in 0..if SYMMETRIC { TAPS / 2 } else { TAPS } {
            let sample =
                if SYMMETRIC { inputs[tap][at].wrapping_add(inputs[TAPS - 1 - tap][at]) } else { inputs[tap][at] };
            sum = sum.wrapping_add(scaled(sample << before, taps[tap]));
        }
        out[at] = after(sum);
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
        let output = VideoFormat { width: format.width / 2, height: format.height / 2, ..*format };
        let (kernel, width) =
            (|format: &VideoFormat, layout| Kernel::at_level(format, layout, level), format.width as usize);
        let line =
            |format: &VideoFormat| kernel(&VideoFormat { height: 1, scan: Scan::Progressive, ..*format }, PLANAR);
        Ok(Self {
            kernels: [kernel(format, layout)?, line(format)?, line(&output)?, kernel(&output, layout)?],
            output,
            level,
            taps: [taps(0.5), taps(0.25)],
            wire: vec![0; width * 5 / 2],
            ring: vec![vec![0; 2 * width]; TAPS],
            lines: [2 * width, width / 2 + 2 * MARGIN, width / 2 + 2 * MARGIN, width].map(|length| vec![0; length]),
        })
    }

    /// Both frames are in the layout that was named.
    pub fn halve(&mut self, from: &[u8], to: &mut [u8]) {
        let (height, mut loaded) = (self.output.height as usize, 0);
        for row in 0..height {
            while loaded < (2 * row + TAPS / 2 + 1).min(2 * height) {
                self.kernels[0].pack(from, loaded, 0, &mut self.wire);
                self.kernels[1].unpack(&self.wire, cast_slice_mut(&mut self.ring[loaded % TAPS]), 0, 0);
                loaded += 1;
            }
            vector::widened(
                self.level,
                #[inline(always)]
                || self.filter_row(row),
            );
            let half = self.wire.len() / 2;
            self.kernels[2].pack(cast_slice(&self.lines[3]), 0, 0, &mut self.wire[..half]);
            self.kernels[3].unpack(&self.wire[..half], to, row, 0);
        }
        Kernel::settle();
    }

    #[inline(always)]
    fn filter_row(&mut self, row: usize) {
        let ([tall, even, odd, out], width, last) =
            (&mut self.lines, self.output.width as usize, 2 * self.output.height as usize - 1);
        let rows =
            std::array::from_fn(|tap| &self.ring[(2 * row + tap).saturating_sub(TAPS / 2 - 1).min(last) % TAPS][..]);
        // Overshoot is cut here, so that two samples still add up within 16 bits.
        filter::<true>(rows, self.taps[0], tall, 4, |sum| sum.clamp(-16_000, 16_380));
        for (start, length) in [(0, width), (width, width / 2), (width * 3 / 2, width / 2)] {
            let plane = &tall[2 * start..2 * (start + length)];
            for ((pair, even), odd) in plane.as_chunks::<2>().0.iter().zip(&mut even[MARGIN..]).zip(&mut odd[MARGIN..])
            {
                [*even, *odd] = *pair;
            }
            for half in [&mut *even, &mut *odd] {
                half[..MARGIN].fill(plane[0]);
                half[MARGIN + length..][..MARGIN].fill(plane[2 * length - 1]);
            }
            let columns = std::array::from_fn(|tap| if tap % 2 == 0 { &odd[tap / 2..] } else { &even[tap / 2 + 1..] });
            // SDI reserves the four codes at each end.
            let finish = |sum: i16| (sum.wrapping_add(8) >> 4).clamp(4, 1019);
            match start {
                0 => filter::<true>(columns, self.taps[0], &mut out[..length], 0, finish),
                _ => filter::<false>(columns, self.taps[1], &mut out[start..start + length], 0, finish),
            }
        }
    }
}
