//! A source in which every picture, sample and caption can be told from every other.

use super::runs::{Run, join};
use super::tone;
use crate::Lab;
use serde_json::{Value, json};
use std::iter;

/// The bytes of a picture: 64×16, in 4:2:2 at 8 bits. That takes more than one packet.
const PICTURE_BYTES: usize = 64 * 16 * 2;
/// Two black pixels.
const BLACK: [u8; 4] = [128, 16, 128, 16];
/// The bytes of a sample of both channels, at 24 bits each.
pub(super) const SAMPLE_BYTES: usize = 6;

/// What the two audio channels carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Audio {
    /// Each sample's number, and noise. It shows what is bit-exact.
    Numbered,
    /// A [`tone`], and a pulse each second. These survive resampling.
    Tone,
}

/// A signal with video, stereo audio at 48 kHz, and a caption in each frame.
///
/// Its times are nominal: at 59.94 Hz a second is 60 frames and 48,048 samples.
#[derive(Debug, Clone, Copy)]
pub struct Signal {
    /// The scan and the rate, such as `p50` or `i59.94`.
    pub rate: &'static str,
    /// How long it lasts.
    pub seconds: usize,
    /// What its audio is.
    pub(super) audio: Audio,
}

impl Signal {
    /// A signal with numbered audio.
    pub fn new(rate: &'static str, seconds: usize) -> Self {
        Self {
            rate,
            seconds,
            audio: Audio::Numbered,
        }
    }

    /// A signal whose audio may be resampled.
    pub fn with_tone(rate: &'static str, seconds: usize) -> Self {
        Self {
            audio: Audio::Tone,
            ..Self::new(rate, seconds)
        }
    }

    /// The frames in so many milliseconds.
    pub fn frames_in(&self, millis: usize) -> usize {
        let rate = self.rate[1..].parse::<f64>().expect("a rate").round() as usize;
        let fields = if self.rate.starts_with('i') { 2 } else { 1 };
        rate * millis / (1000 * fields)
    }

    /// The samples in so many milliseconds.
    pub fn samples_in(&self, millis: usize) -> usize {
        millis * self.second_in_millis() * 48 / 1000
    }

    /// All its frames.
    pub fn frames(&self) -> usize {
        self.frames_in(self.seconds * 1000)
    }

    /// All its samples.
    pub fn samples(&self) -> usize {
        self.samples_in(self.seconds * 1000)
    }

    /// The true length of a nominal second.
    pub(super) fn second_in_millis(&self) -> usize {
        if self.rate.contains('.') { 1001 } else { 1000 }
    }

    /// Writes `in.uyvy`, `in.wav` and `in.jsonl`. Returns the options that send the first.
    pub fn write(&self, lab: &Lab) -> String {
        let pictures: Vec<_> = (0..self.frames()).map(picture).collect();
        lab.write("in.uyvy", pictures.concat());
        lab.write("in.wav", self.wav());

        let line = |frame| {
            let data = caption(frame);
            json!({"frame": frame, "did": 0x61, "sdid": 1, "line": 9, "data": data}).to_string()
        };
        let lines: Vec<_> = (0..self.frames()).map(line).collect();
        lab.write("in.jsonl", lines.join("\n"));

        format!("--from in.uyvy --format 64x16{} --depth 8", self.rate)
    }

    fn wav(&self) -> Vec<u8> {
        let bytes = (self.samples() * SAMPLE_BYTES) as u32;
        let mut wav = [
            b"RIFF".as_slice(),
            &(bytes + 36).to_le_bytes(),
            b"WAVEfmt ",
            &16_u32.to_le_bytes(),
            &1_u16.to_le_bytes(), // PCM
            &2_u16.to_le_bytes(), // channels
            &48_000_u32.to_le_bytes(),
            &(48_000 * SAMPLE_BYTES as u32).to_le_bytes(),
            &(SAMPLE_BYTES as u16).to_le_bytes(),
            &24_u16.to_le_bytes(),
            b"data",
            &bytes.to_le_bytes(),
        ]
        .concat();

        for number in 0..self.samples() {
            wav.extend(match self.audio {
                Audio::Numbered => numbered_sample(number),
                Audio::Tone => pack(tone::sample(number)),
            });
        }
        wav
    }
}

/// Noise, after the picture's number.
fn picture(number: usize) -> Vec<u8> {
    let mut bytes = vec![0; PICTURE_BYTES];
    fastrand::Rng::with_seed(number as u64).fill(&mut bytes);
    bytes[..4].copy_from_slice(&(number as u32).to_le_bytes());
    bytes
}

fn caption(frame: usize) -> [u8; 4] {
    (frame as u32).to_le_bytes()
}

/// The first channel counts from 1, so that no sample is silent.
fn numbered_sample(number: usize) -> [u8; SAMPLE_BYTES] {
    let noise = fastrand::Rng::with_seed(number as u64).i32(..);
    pack([number as i32 + 1, noise])
}

fn pack(channels: [i32; 2]) -> [u8; SAMPLE_BYTES] {
    let [left, right] = channels.map(i32::to_le_bytes);
    [left[0], left[1], left[2], right[0], right[1], right[2]]
}

impl Run {
    /// Tells what raw video holds of a signal's pictures.
    pub fn of_pictures(video: &[u8]) -> Vec<Self> {
        let pictures = video.chunks_exact(PICTURE_BYTES);
        let before = iter::once([].as_slice()).chain(pictures.clone());

        join(pictures.zip(before).map(|(found, before)| {
            let number = u32::from_le_bytes(found[..4].try_into().unwrap()) as usize;
            if found.chunks(4).all(|pixels| pixels == BLACK) {
                Self::Blank(1)
            } else if found == before {
                Self::Held(1)
            } else if found == picture(number) {
                Self::one(number)
            } else {
                Self::Other(1)
            }
        }))
    }

    /// Tells what little-endian PCM holds of numbered audio.
    pub fn of_samples(pcm: &[u8]) -> Vec<Self> {
        join(pcm.chunks_exact(SAMPLE_BYTES).map(|found| {
            let count = u32::from_le_bytes([found[0], found[1], found[2], 0]) as usize;
            if found == [0; SAMPLE_BYTES] {
                Self::Blank(1)
            } else if count > 0 && found == numbered_sample(count - 1) {
                Self::one(count - 1)
            } else {
                Self::Other(1)
            }
        }))
    }

    /// Tells what a `.jsonl` file of so many frames holds of a signal's captions.
    ///
    /// The runs cover more than those frames if a frame has several captions.
    pub fn of_captions(jsonl: &str, frames: usize) -> Vec<Self> {
        let mut pieces = Vec::new();
        let mut next_frame = 0;
        for line in jsonl.lines() {
            let record: Value = serde_json::from_str(line).expect("a record");
            let frame = record["frame"].as_u64().expect("a frame") as usize;
            pieces.extend((next_frame..frame).map(|_| Self::Blank(1)));
            next_frame = frame + 1;

            pieces.push(match serde_json::from_value(record["data"].clone()) {
                Ok(data) => Self::one(u32::from_le_bytes(data) as usize),
                Err(_) => Self::Other(1),
            });
        }
        pieces.extend((next_frame..frames).map(|_| Self::Blank(1)));
        join(pieces)
    }
}
