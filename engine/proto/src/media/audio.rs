//! Audio, as PCM or as AES3: its format, and one frame's samples.

use super::aes3;
use super::channel_order::ChannelOrder;
use super::pool::Pool;
use super::rate::Rate;
use crate::{Result, refuse};
use std::fmt;

/// The most channels in one flow, as level C of ST 2110-30 allows.
pub const MAX_CHANNELS: usize = 64;

/// The sample rate, channel count and sample width of audio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AudioFormat {
    /// Samples a second in each channel.
    pub rate: u32,
    /// The number of channels, from 1 to [`MAX_CHANNELS`].
    pub channels: usize,
    /// The bits in a sample: 16 or 24 for PCM, or [`AudioFormat::AES3_BITS`].
    pub bits: u8,
    /// What the channels are for. With none, one is mono, two are stereo, and more are undefined.
    /// Set it with [`AudioFormat::with_order`].
    pub order: Option<ChannelOrder>,
}

impl AudioFormat {
    /// The `bits` of AES3, whose samples are whole [subframes](aes3): 24 bits, and a byte of flags.
    pub const AES3_BITS: u8 = 32;

    /// Refuses what neither ST 2110-30 nor ST 2110-31 can carry.
    pub fn validate(&self) -> Result<()> {
        let Self {
            rate,
            channels,
            bits,
            ..
        } = *self;

        if ![44_100, 48_000, 96_000].contains(&rate) {
            refuse!(
                "the sound is sampled at {rate} Hz; ST 2110-30 takes 48000, 96000 or 44100, so \
                 resample it"
            );
        }
        if !(1..=MAX_CHANNELS).contains(&channels) {
            refuse!("the sound has {channels} channels; it must have 1 to {MAX_CHANNELS}");
        }
        if bits != Self::AES3_BITS {
            return self.require_pcm();
        }
        if !channels.is_multiple_of(2) {
            refuse!(
                "AES3 (AM824) carries channels in pairs, and the sound has {channels}; it must \
                 have an even number"
            );
        }
        Ok(())
    }

    /// Refuses all but PCM, for a source that has no flags of AES3 to give.
    pub fn require_pcm(&self) -> Result<()> {
        if !self.is_pcm() {
            refuse!(
                "the sound has {} bits a sample; it must have 16 or 24",
                self.bits
            );
        }
        Ok(())
    }

    /// The same channels as PCM. Of AES3 that keeps the 24 bits of audio or data, and no flags.
    #[must_use]
    pub fn as_pcm(self) -> Self {
        Self {
            bits: self.bits.min(24),
            order: self.order.map(ChannelOrder::without_aes3),
            ..self
        }
    }

    /// The same audio with this order. One that says nothing new, or that needs more channels than
    /// there are, is left out, so that formats which mean the same are equal.
    #[must_use]
    pub fn with_order(self, order: Option<ChannelOrder>) -> Self {
        let order = order.filter(|order| {
            order.channels() <= self.channels && !order.is_usual_for(self.channels)
        });
        let format = Self { order, ..self };
        if self.is_pcm() {
            format.as_pcm()
        } else {
            format
        }
    }

    /// The same channels as AES3.
    #[must_use]
    pub fn as_aes3(self) -> Self {
        Self {
            bits: Self::AES3_BITS,
            ..self
        }
    }

    /// The name of the encoding, as an SDP has it.
    pub fn encoding(&self) -> &'static str {
        match self.bits {
            16 => "L16",
            24 => "L24",
            _ => "AM824",
        }
    }

    /// The sample clock, which is also the flow's RTP clock.
    pub fn clock(&self) -> Rate {
        Rate::whole(self.rate)
    }

    /// The bytes of one sample of every channel, on the wire.
    pub fn block_bytes(&self) -> usize {
        self.channels * usize::from(self.bits / 8)
    }

    /// Whether the samples are known to be plain audio, which may be faded or resampled.
    pub fn is_pcm(&self) -> bool {
        matches!(self.bits, 16 | 24)
    }

    /// Reads samples as the wire has them, each into the top of its 32 bits. The flags of AES3
    /// come first on the wire, and go to the bottom.
    pub fn decode(&self, wire: &[u8], samples: &mut [i32]) {
        if self.bits == 16 {
            for (sample, bytes) in samples.iter_mut().zip(wire.chunks_exact(2)) {
                *sample = i32::from_be_bytes([bytes[0], bytes[1], 0, 0]);
            }
        } else if self.bits == 24 {
            for (sample, bytes) in samples.iter_mut().zip(wire.chunks_exact(3)) {
                *sample = i32::from_be_bytes([bytes[0], bytes[1], bytes[2], 0]);
            }
        } else {
            for (sample, bytes) in samples.iter_mut().zip(wire.chunks_exact(4)) {
                *sample = i32::from_be_bytes([bytes[1], bytes[2], bytes[3], bytes[0]]);
            }
        }
    }

    /// The samples a channel has in frame `index`. At 29.97 Hz and 48 kHz that is 8008 in every
    /// five frames.
    pub fn samples_in(&self, frames: Rate, index: i64) -> usize {
        (frames.ticks_at(index + 1, self.clock()) - frames.ticks_at(index, self.clock())) as usize
    }

    /// A pool of `count` blocks, each with room for more than two frames' audio.
    pub fn pool(&self, frames: Rate, count: usize) -> Pool<AudioBlock> {
        let room = (self.samples_in(frames, 0) * 2 + 64) * self.channels;
        Pool::new((0..count).map(|_| AudioBlock {
            format: *self,
            samples: Vec::with_capacity(room),
        }))
    }
}

impl fmt::Display for AudioFormat {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let encoding = if self.is_pcm() {
            self.encoding()
        } else {
            "AES3"
        };
        write!(
            f,
            "{}-channel {encoding} at {} kHz",
            self.channels,
            f64::from(self.rate) / 1000.0
        )
    }
}

/// One frame's audio.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AudioBlock {
    /// The format of the samples.
    pub format: AudioFormat,
    /// The samples, interleaved, with the significant bits at the top of each. AES3 has its flags in
    /// the low byte, which is zero where silence was put in.
    pub samples: Vec<i32>,
}

impl AudioBlock {
    /// Appends the samples as WAV and MXF hold them: little-endian, in the width of
    /// [`AudioFormat::as_pcm`].
    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let skipped = 4 - usize::from(self.format.as_pcm().bits / 8);
        for sample in &self.samples {
            bytes.extend_from_slice(&sample.to_le_bytes()[skipped..]);
        }
    }

    /// Reads what [`AudioBlock::append_to`] writes. Bytes after the last whole set of channels are
    /// ignored.
    pub fn from_bytes(format: AudioFormat, bytes: &[u8]) -> Self {
        let top_aligned = |sample: &[u8]| {
            sample
                .iter()
                .fold(0, |word: u32, &byte| word >> 8 | u32::from(byte) << 24) as i32
        };

        let format = format.as_pcm();
        let whole = &bytes[..bytes.len() / format.block_bytes() * format.block_bytes()];
        Self {
            format,
            samples: whole
                .chunks_exact(usize::from(format.bits / 8))
                .map(top_aligned)
                .collect(),
        }
    }

    /// Turns AES3 into PCM, by dropping its flags.
    pub fn make_pcm(&mut self) {
        if !self.format.is_pcm() {
            self.format = self.format.as_pcm();
            for sample in &mut self.samples {
                *sample = aes3::without_flags(*sample);
            }
        }
    }

    /// The number of samples in each channel.
    pub fn length(&self) -> usize {
        self.samples.len() / self.format.channels
    }
}
