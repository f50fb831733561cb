//! Numbered pictures of noise, and the sink that checks them.
//!
//! Noise changes every bit of every component, which the usual test patterns do not. Each picture
//! carries its number, so a stream can be checked from any frame on, however long a link takes to
//! come up.

use grainline_io::{Next, Sink, Source};
use grainline_net::memory;
use grainline_proto::Result;
use grainline_proto::media::{Buffer, Frame, Layout, Picture, Pool, Signal, VideoFormat};
use grainline_proto::pixel::Kernel;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, PoisonError};

/// The pictures are held as a capture card holds them.
pub const LAYOUT: Layout = Layout::V210;
/// The number fills the first block of v210, which is this many pixels.
pub const NUMBER_PIXELS: u32 = 6;
const NUMBER_BYTES: usize = 16;

/// The code values of ordinary video, which no equipment has a reason to clip.
const LEGAL_SAMPLES: RangeInclusive<u64> = 64..=940;
/// A word of v210 whose three samples are legal, whatever byte is put in its lowest eight bits.
const NUMBER_WORD: u32 = 512 << 20 | 512 << 10 | 256;

/// Draws `count` pictures. No line of one is the same as any line of another.
fn draw_noise(format: &VideoFormat, count: usize) -> Result<Vec<Buffer>> {
    let kernel = Kernel::new(format, LAYOUT)?;
    let group_bytes = kernel.group_bytes();
    let line_bytes = kernel.line_groups() * group_bytes;

    // Each line is a window on one strip of noise, a pixel group further along than the last.
    let mut random = fastrand::Rng::with_seed(2110);
    let mut strip = Vec::new();
    for _ in 0..kernel.line_groups() + count * format.lines() {
        let group = (0..4).fold(0, |bits, _| bits << 10 | random.u64(LEGAL_SAMPLES));
        strip.extend_from_slice(&group.to_be_bytes()[size_of::<u64>() - group_bytes..]);
    }

    let mut pictures = memory::allocate_frames(kernel.frame_bytes(), count)?;
    let mut start = 0;
    for picture in &mut pictures {
        for line in 0..format.lines() {
            kernel.unpack(&strip[start..start + line_bytes], picture, line, 0);
            start += group_bytes;
        }
    }
    Kernel::settle();
    Ok(pictures)
}

/// The first bytes of the picture with this number.
fn stamp(number: u32) -> [u8; NUMBER_BYTES] {
    let words = number
        .to_le_bytes()
        .map(|byte| (NUMBER_WORD | u32::from(byte)).to_le_bytes());
    std::array::from_fn(|index| words[index / 4][index % 4])
}

fn number_of(picture: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| picture[4 * index]))
}

/// An endless source of numbered noise.
pub struct Noise {
    format: VideoFormat,
    /// A pool for each picture, which tells when every user of it has let it go.
    pictures: Vec<Pool<Buffer>>,
    number: u32,
}

/// What a [`Checker`] has seen.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    /// The frames that were the same as those sent, byte for byte.
    pub exact: u64,
    /// The frames that were known to be incomplete.
    pub damaged: u64,
    /// The frames that arrived whole, and were not what was sent.
    pub altered: u64,
    /// The numbers of the first and the last exact frame.
    pub span: Option<(u32, u32)>,
    /// The frames of any kind that came before the first exact one.
    pub before_span: u64,
}

impl Tally {
    /// The frames of every kind.
    pub fn frames(&self) -> u64 {
        self.exact + self.damaged + self.altered
    }

    /// The frames of which nothing came, from the first exact one on, if `sent` were sent in all.
    pub fn missing_of(&self, sent: u64) -> u64 {
        let Some((first, _)) = self.span else {
            return 0;
        };
        let seen = self.frames() - self.before_span;
        sent.saturating_sub(u64::from(first) + seen)
    }
}

/// A [`Tally`] that can be read while a [`Checker`] adds to it.
#[derive(Clone, Default)]
pub struct SharedTally(Arc<Mutex<Tally>>);

impl SharedTally {
    /// The counts so far.
    pub fn read(&self) -> Tally {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A sink that compares each picture with the noise of its number.
pub struct Checker {
    format: VideoFormat,
    expected: Vec<Buffer>,
    tally: SharedTally,
}

/// The two ends of one test, and what the second has seen.
pub struct TestPictures {
    pub source: Noise,
    pub checker: Checker,
    pub tally: SharedTally,
}

impl Noise {
    /// `count` pictures are used in turn, so no more than that can be on their way at once.
    pub fn new(format: VideoFormat, count: usize) -> Result<Self> {
        let pictures = draw_noise(&format, count)?.into_iter();
        Ok(Self {
            format,
            pictures: pictures.map(|picture| Pool::new([picture])).collect(),
            number: 0,
        })
    }
}

impl TestPictures {
    /// Makes both ends, with `count` pictures in rotation.
    pub fn new(format: VideoFormat, count: usize) -> Result<Self> {
        let tally = SharedTally::default();
        Ok(Self {
            source: Noise::new(format, count)?,
            checker: Checker {
                format,
                expected: draw_noise(&format, count)?,
                tally: tally.clone(),
            },
            tally,
        })
    }
}

impl Source for Noise {
    fn signal(&self) -> Signal {
        Signal::of_video(self.format, LAYOUT)
    }

    fn next(&mut self) -> Result<Next> {
        let turn = self.number as usize % self.pictures.len();
        let pool = &mut self.pictures[turn];
        let Some(mut buffer) = pool.take() else {
            return Ok(Next::Wait);
        };
        buffer[..NUMBER_BYTES].copy_from_slice(&stamp(self.number));

        let frame = Frame {
            number: self.number.into(),
            picture: Some(Picture {
                format: self.format,
                layout: LAYOUT,
                buffer: pool.share(buffer),
            }),
            ..Frame::default()
        };
        self.number += 1;
        Ok(Next::Frame(frame))
    }
}

impl Checker {
    /// The picture's number, if all of it is as it was sent.
    fn exact_number(&self, picture: &Picture) -> Option<u32> {
        let found = picture.bytes();
        if picture.layout != LAYOUT || found.len() != LAYOUT.frame_bytes(&self.format) {
            return None;
        }

        let number = number_of(found);
        let expected = &self.expected[number as usize % self.expected.len()];
        let (head, rest) = found.split_at(NUMBER_BYTES);
        let is_exact = head == stamp(number) && *rest == expected[NUMBER_BYTES..found.len()];
        is_exact.then_some(number)
    }
}

impl Sink for Checker {
    fn layout(&self) -> Option<Layout> {
        Some(LAYOUT)
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let picture = frame.picture.as_ref();
        let number = picture.and_then(|picture| self.exact_number(picture));

        let mut tally = self.tally.0.lock().unwrap_or_else(PoisonError::into_inner);
        match number {
            _ if frame.damaged => tally.damaged += 1,
            None => tally.altered += 1,
            Some(number) => {
                let first = tally.span.map_or(number, |(first, _)| first);
                tally.span = Some((first, number));
                tally.exact += 1;
            }
        }
        if tally.span.is_none() {
            tally.before_span += 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next_frame(source: &mut Noise) -> Frame {
        match source.next().unwrap() {
            Next::Frame(frame) => frame,
            _ => panic!("no buffer is free"),
        }
    }

    fn with_bit_flipped(frame: &Frame, at: usize) -> Frame {
        let mut frame = frame.clone();
        let picture = frame.picture.as_mut().unwrap();
        let mut copy = memory::allocate_one(picture.bytes().len()).unwrap();
        copy[..picture.bytes().len()].copy_from_slice(picture.bytes());
        copy[at] ^= 1;
        picture.buffer = copy.into();
        frame
    }

    #[test]
    fn a_stream_is_checked_from_any_frame_and_one_wrong_bit_or_missing_frame_shows() {
        let mut test = TestPictures::new("96x8p25".parse().unwrap(), 3).unwrap();
        for number in 0..400 {
            let frame = next_frame(&mut test.source);
            let seen = match number {
                0..300 | 350 | 398.. => continue,
                310 => with_bit_flipped(&frame, 0),
                320 => with_bit_flipped(&frame, 1),
                330 => with_bit_flipped(&frame, 2047),
                _ => frame,
            };
            test.checker.write(&seen).unwrap();
        }

        let tally = test.tally.read();
        assert_eq!((tally.exact, tally.altered), (94, 3));
        assert_eq!(tally.span, Some((300, 397)));
        assert_eq!(tally.missing_of(400), 3);
    }
}
