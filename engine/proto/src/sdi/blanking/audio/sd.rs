//! The audio packets of SD (ST 272), which hold all of a group's samples for one line.
//!
//! A data packet has three words of nine bits for each subframe. From the lowest bit they are Z,
//! two bits of channel, the sample's top 20 bits, V, U, C, and even parity over all those. An
//! extended packet follows it, with a word for each pair: the four lowest bits of either channel,
//! and then which pair it is.

use super::group::{GROUP_CHANNELS, Sample};
use crate::media::aes3::{self, BLOCK_START, FRAME_START};
use crate::sdi::blanking::packet::{self, SD_AUDIO, SD_EXTENSION};
use crate::sdi::words::of_nine_bits;
use arrayvec::ArrayVec;

/// The most samples that we put on a line.
pub const MAX_ON_LINE: usize = 4;
/// The bits of a subframe that only an extended packet carries.
pub const EXTENDED_BITS: i32 = 0xf00;

const SUBFRAME_WORDS: usize = 3;
const PAIRS: usize = GROUP_CHANNELS / 2;
/// The most subframes that a packet's count allows.
const MAX_SUBFRAMES: usize = u8::MAX as usize / SUBFRAME_WORDS;

// The places of the fields among a subframe's 27 bits.
const CHANNEL_SHIFT: u32 = 1;
const AUDIO_SHIFT: u32 = 3;
const FLAGS_SHIFT: u32 = 23;
const PARITY_SHIFT: u32 = 26;
/// V, U and C, among the flags of AES3.
const FLAGS: u32 = 0x07;

/// The words that a group's packets take on a line with this many samples.
pub fn words(samples: usize, is_extended: bool) -> usize {
    if samples == 0 {
        return 0;
    }
    let data = packet::OVERHEAD + samples * GROUP_CHANNELS * SUBFRAME_WORDS;
    let extension = packet::OVERHEAD + samples * PAIRS;
    data + usize::from(is_extended) * extension
}

/// Adds a group's data packet to a stream.
pub fn append_data(stream: &mut Vec<u16>, group: usize, block_number: u8, samples: &[Sample]) {
    let mut user = ArrayVec::<u16, { MAX_ON_LINE * GROUP_CHANNELS * SUBFRAME_WORDS }>::new();
    for sample in samples {
        for (channel, &subframe) in sample.iter().enumerate() {
            // Both channels of a pair have its Z.
            let starts_block = aes3::flags(sample[channel & !1]) & BLOCK_START != 0;
            let mut bits = u32::from(starts_block)
                | (channel as u32) << CHANNEL_SHIFT
                | (subframe as u32 >> 12) << AUDIO_SHIFT
                | (subframe as u32 & FLAGS) << FLAGS_SHIFT;
            bits |= (bits.count_ones() % 2) << PARITY_SHIFT;

            for shift in [0, 9, 18] {
                user.push(of_nine_bits((bits >> shift) as u16));
            }
        }
    }
    packet::append(stream, SD_AUDIO[group], block_number, &user);
}

/// Adds a group's extended packet to a stream.
pub fn append_extension(stream: &mut Vec<u16>, group: usize, block_number: u8, samples: &[Sample]) {
    let mut user = ArrayVec::<u16, { MAX_ON_LINE * PAIRS }>::new();
    for sample in samples {
        for (pair, frame) in sample.chunks_exact(2).enumerate() {
            let nibbles = (frame[0] & EXTENDED_BITS) >> 8 | (frame[1] & EXTENDED_BITS) >> 4;
            user.push(of_nine_bits(nibbles as u16 | (pair as u16) << 8));
        }
    }
    packet::append(stream, SD_EXTENSION[group], block_number, &user);
}

/// Reads the user words of a data packet, which may hold either pair or both.
///
/// If `is_suspect`, subframes with the wrong parity are left silent.
pub fn read_data(user: &[u16], is_suspect: bool) -> ArrayVec<Sample, MAX_SUBFRAMES> {
    let mut samples = ArrayVec::new();
    let mut counts = [0; GROUP_CHANNELS];
    let mut previous = GROUP_CHANNELS - 1;

    for words in user.as_chunks::<SUBFRAME_WORDS>().0 {
        let [low, middle, high] = words.map(|word| u32::from(word & 0x1ff));
        let bits = low | middle << 9 | high << 18;

        // The wrong bit may be in the channel's number, so that is taken from the usual order.
        let is_wrong = is_suspect && bits.count_ones() % 2 == 1;
        let channel = if is_wrong {
            channel_after(previous, user)
        } else {
            (bits >> CHANNEL_SHIFT) as usize % GROUP_CHANNELS
        };
        previous = channel;

        if counts[channel] == samples.len() {
            samples.push([0; GROUP_CHANNELS]);
        }
        if !is_wrong {
            samples[counts[channel]][channel] = subframe(bits, channel);
        }
        counts[channel] += 1;
    }
    samples
}

/// The channel that follows `previous` in a packet, which may hold only one pair.
fn channel_after(previous: usize, user: &[u16]) -> usize {
    let subframes = user.len() / SUBFRAME_WORDS;
    let in_second_pair = user
        .iter()
        .step_by(SUBFRAME_WORDS)
        .filter(|&&word| word >> CHANNEL_SHIFT & 2 != 0)
        .count();

    let next = (previous + 1) % GROUP_CHANNELS;
    if 4 * in_second_pair < subframes {
        next % 2
    } else if 4 * in_second_pair > 3 * subframes {
        next % 2 + 2
    } else {
        next
    }
}

fn subframe(bits: u32, channel: usize) -> i32 {
    let preamble = match (channel % 2, bits & 1) {
        (0, 1) => FRAME_START | BLOCK_START,
        (0, _) => FRAME_START,
        _ => 0,
    };
    let audio = (bits >> AUDIO_SHIFT << 12) as i32;
    aes3::subframe(audio, preamble | (bits >> FLAGS_SHIFT & FLAGS) as u8)
}

/// Adds the user words of an extended packet to the samples of the data packet before it.
pub fn read_extension(user: &[u16], samples: &mut [Sample]) {
    let mut counts = [0; PAIRS];
    for &word in user {
        let pair = usize::from(word >> 8 & 1);
        if let Some(sample) = samples.get_mut(counts[pair]) {
            for (subframe, nibble) in sample[2 * pair..].iter_mut().zip([word, word >> 4]) {
                let audio = *subframe | i32::from(nibble & 0x0f) << 8;
                *subframe = aes3::subframe(audio, aes3::flags(*subframe) & !aes3::PARITY);
            }
        }
        counts[pair] += 1;
    }
}
