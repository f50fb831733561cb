//! The audio data packet of HD (ST 299-1): one sample of one group.
//!
//! Every word after the flag, but the checksum, is a byte with parity:
//!
//! ```text
//! | DID | block number | 24 | 2 of clock phase | 4 for each channel | 6 of error correction |
//! ```
//!
//! A channel's four bytes, lowest first, are three zeros, Z, the 24 bits, and V, U, C and P.
//!
//! Error correction is a BCH code over each of the eight bit planes, from the flag on. It corrects
//! one wrong bit in a plane and detects two. The code is linear, so each byte adds its own share
//! whatever the others are, and one multiplication gives that share for all the planes.

use super::group::Sample;
use crate::media::aes3::{self, BLOCK_START, FRAME_START};
use crate::sdi::blanking::packet::{self, FLAG, HD_AUDIO, HEADER_WORDS, Kind, with_parity};
use crate::sdi::words::of_nine_bits;

/// The words of a whole packet.
pub const WORDS: usize = packet::OVERHEAD + USER_WORDS;

const USER_WORDS: usize = 24;
const CODE_BYTES: usize = 6;
/// The bytes from the DID to the end of the code.
const BYTES: usize = HEADER_WORDS + USER_WORDS;
/// The place among them of the first channel.
const FIRST_CHANNEL: usize = HEADER_WORDS + 2;

/// Z, among a channel's 32 bits.
const Z: u32 = 0x08;

/// x⁶ + x⁵ + x³ + x² + x + 1.
const GENERATOR: u8 = 0b110_1111;
/// The lowest bit of each of the code's bytes.
const PLANE: u64 = 0x0101_0101_0101;

/// What a one in each place, from the flag on, adds to the remainder. Byte 0 is the x⁵ coefficient.
const SHARES: [u64; FLAG.len() + BYTES] = {
    let mut shares = [0; FLAG.len() + BYTES];
    let mut remainder = 1_u8;
    let mut place = shares.len();
    while place > 0 {
        place -= 1;

        let mut power = 0;
        while power < CODE_BYTES {
            shares[place] |= ((remainder >> power & 1) as u64) << (8 * (CODE_BYTES - 1 - power));
            power += 1;
        }

        remainder <<= 1;
        if remainder >> CODE_BYTES == 1 {
            remainder ^= GENERATOR;
        }
    }
    shares
};

/// When a sample was taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClockPhase {
    /// The luma clocks since the EAV of the line before the packet's.
    pub clocks: u16,
    /// The flag mpf: the packet comes one line later than that.
    pub is_late: bool,
}

/// A packet's bytes, from its DID to the end of its code.
#[derive(Clone, Copy)]
pub struct DataPacket([u8; BYTES]);

impl DataPacket {
    /// Makes the packet of one sample.
    #[inline]
    pub fn new(group: usize, block_number: u8, phase: ClockPhase, sample: &Sample) -> Self {
        let [low, high] = phase.clocks.to_le_bytes();
        let high = high & 0x0f | u8::from(phase.is_late) << 4 | (high & 0x10) << 1;

        let mut bytes = [0; BYTES];
        bytes[..FIRST_CHANNEL].copy_from_slice(&[
            HD_AUDIO[group],
            block_number,
            USER_WORDS as u8,
            low,
            high,
        ]);
        for (channel, &subframe) in sample.iter().enumerate() {
            let starts_block = channel % 2 == 0 && aes3::flags(subframe) & BLOCK_START != 0;
            let bits = (subframe as u32 & !0xf0).rotate_right(4) | (u32::from(starts_block) * Z);
            bytes[FIRST_CHANNEL + 4 * channel..][..4].copy_from_slice(&bits.to_le_bytes());
        }

        let code = remainder(&bytes[..BYTES - CODE_BYTES]).to_le_bytes();
        bytes[BYTES - CODE_BYTES..].copy_from_slice(&code[..CODE_BYTES]);
        Self(bytes)
    }

    /// Takes the bytes of the words that start at a DID, if there are enough.
    #[inline]
    pub fn at(words: &[u16]) -> Option<Self> {
        let words: &[u16; BYTES] = words.first_chunk()?;

        let mut bytes = [0; BYTES];
        for (byte, &word) in bytes.iter_mut().zip(words) {
            *byte = word as u8;
        }
        Some(Self(bytes))
    }

    /// Adds the packet to a stream.
    #[inline]
    pub fn append_to(&self, stream: &mut Vec<u16>) {
        let start = stream.len();
        stream.extend_from_slice(&[0; WORDS]);
        let (flag, words) = stream[start..].split_at_mut(FLAG.len());
        flag.copy_from_slice(&FLAG);

        let mut sum = 0;
        for (word, &byte) in words.iter_mut().zip(&self.0) {
            *word = with_parity(byte);
            sum += *word;
        }
        words[BYTES] = of_nine_bits(sum);
    }

    /// Its group, if its DID and its count are those of audio.
    #[inline]
    pub fn group(&self) -> Option<usize> {
        match Kind::of(self.0[0], self.0[1]) {
            Kind::HdAudio(group) if usize::from(self.0[2]) == USER_WORDS => Some(group),
            _ => None,
        }
    }

    /// Its data block number.
    pub fn block_number(&self) -> u8 {
        self.0[1]
    }

    /// Its sample.
    #[inline]
    pub fn sample(&self) -> Sample {
        let (channels, _) = self.0[FIRST_CHANNEL..].as_chunks();

        let mut sample = Sample::default();
        for (channel, subframe) in sample.iter_mut().enumerate() {
            let bits = u32::from_le_bytes(channels[channel]);
            let preamble = match (channel % 2, bits & Z) {
                (0, Z) => FRAME_START | BLOCK_START,
                (0, _) => FRAME_START,
                _ => 0,
            };
            *subframe = (bits.rotate_left(4) & !0xf0 | u32::from(preamble)) as i32;
        }
        sample
    }

    /// Whether its error correction code agrees with the rest.
    #[inline]
    pub fn code_ok(&self) -> bool {
        remainder(&self.0) == 0
    }

    /// The packet with one wrong bit in each plane put right. It is `None` if a plane has more.
    pub fn corrected(mut self) -> Option<Self> {
        let syndromes = remainder(&self.0);
        for plane in 0..u8::BITS {
            let syndrome = syndromes >> plane & PLANE;
            if syndrome != 0 {
                let shares = &SHARES[FLAG.len()..];
                let place = shares.iter().position(|&share| share == syndrome)?;
                self.0[place] ^= 1 << plane;
            }
        }
        Some(self)
    }
}

/// Divides each plane of the flag and these bytes, with zeros for any that follow, by the generator.
#[inline(always)]
fn remainder(bytes: &[u8]) -> u64 {
    let of_flag = (SHARES[1] ^ SHARES[2]) * 0xff;
    let shares = bytes.iter().zip(&SHARES[FLAG.len()..]);
    shares.fold(of_flag, |sum, (&byte, share)| {
        sum ^ u64::from(byte).wrapping_mul(*share)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A packet of a capture of real equipment.
    const CAPTURED: [u16; WORDS] = [
        0x000, 0x3ff, 0x3ff, 0x2e7, 0x13b, 0x218, 0x1c2, 0x104, 0x200, 0x22e, 0x10b, 0x180, 0x200,
        0x22e, 0x10b, 0x180, 0x200, 0x200, 0x200, 0x200, 0x200, 0x200, 0x200, 0x200, 0x236, 0x29a,
        0x295, 0x15e, 0x293, 0x2f6, 0x2be,
    ];

    fn captured() -> DataPacket {
        DataPacket::at(&CAPTURED[FLAG.len()..]).unwrap()
    }

    #[test]
    fn a_captured_packet_is_read_and_made_again() {
        let sample = captured().sample();
        assert_eq!(sample.map(|subframe| subframe >> 8), [45792, 45792, 0, 0]);
        assert!(captured().code_ok());

        let phase = ClockPhase {
            clocks: 1218,
            is_late: false,
        };
        let mut words = Vec::new();
        DataPacket::new(0, 0x3b, phase, &sample).append_to(&mut words);
        assert_eq!(words, CAPTURED);
    }

    #[test]
    fn one_wrong_bit_in_a_plane_is_corrected_and_two_are_detected() {
        for first in 0..BYTES {
            let mut packet = captured();
            packet.0[first] ^= 0xa5;
            assert_eq!(packet.corrected().unwrap().0, captured().0);

            for second in 0..first {
                let mut worse = packet;
                worse.0[second] ^= 0x04;
                assert!(worse.corrected().is_none(), "{first} and {second}");
            }
        }
    }
}
