//! Telling which audio channels carry data (ST 337), such as Dolby E or AC-3, in place of audio.
//!
//! Data comes in bursts with zeros between them. A burst opens with two sync words. In frame mode
//! they lie side by side in a pair of channels, and in subframe mode one follows the other in one
//! channel. Audio has those two values now and then, so the zeros before them are demanded too.

use super::aes3::without_flags;
use super::audio::{AudioBlock, MAX_CHANNELS};

/// The sync words Pa and Pb of the 16, 20 and 24-bit modes, at the top of a sample.
const SYNC_WORDS: [[u32; 2]; 3] = [
    [0xf872_0000, 0x4e1f_0000],
    [0x6f87_2000, 0x54e1_f000],
    [0x96f8_7200, 0xa54e_1f00],
];

/// A channel is taken for data for this many samples after a burst opens. That is over four frames
/// of Dolby E, and over five of AC-3.
const HOLD_SAMPLES: u32 = 8192;

/// Follows every channel of some audio, whether it is PCM or AES3.
#[derive(Clone)]
pub struct DataDetector {
    channels: [Channel; MAX_CHANNELS],
}

#[derive(Clone, Copy, Default)]
struct Channel {
    /// The latest samples, oldest first.
    recent: [u32; 4],
    /// The samples for which it is still taken for data.
    hold: u32,
}

impl Default for DataDetector {
    fn default() -> Self {
        Self {
            channels: [Channel::default(); MAX_CHANNELS],
        }
    }
}

impl DataDetector {
    /// Takes the next block.
    pub fn watch(&mut self, block: &AudioBlock) {
        for instant in block.samples.chunks_exact(block.format.channels) {
            self.watch_instant(instant);
        }
    }

    /// Takes the next sample of every channel.
    pub fn watch_instant(&mut self, instant: &[i32]) {
        for (channel, &sample) in self.channels.iter_mut().zip(instant) {
            let [_, second, third, fourth] = channel.recent;
            channel.recent = [second, third, fourth, without_flags(sample) as u32];
            channel.hold = channel.hold.saturating_sub(1);

            if let [0, 0, pa, pb] = channel.recent
                && SYNC_WORDS.contains(&[pa, pb])
            {
                channel.hold = HOLD_SAMPLES;
            }
        }

        for pair in self.channels.chunks_exact_mut(2).take(instant.len() / 2) {
            if let [[_, 0, 0, pa], [_, 0, 0, pb]] = [pair[0].recent, pair[1].recent]
                && SYNC_WORDS.contains(&[pa, pb])
            {
                pair[0].hold = HOLD_SAMPLES;
                pair[1].hold = HOLD_SAMPLES;
            }
        }
    }

    /// Whether this channel, counted from 0, has carried data of late.
    pub fn is_data(&self, channel: usize) -> bool {
        self.channels[channel].hold > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data_channels(instants: &[[u32; 4]]) -> [bool; 4] {
        let mut detector = DataDetector::default();
        for instant in instants {
            detector.watch_instant(&instant.map(|word| word as i32));
        }
        std::array::from_fn(|channel| detector.is_data(channel))
    }

    #[test]
    fn bursts_are_found_in_either_mode_and_any_width_for_a_while() {
        for [pa, pb] in SYNC_WORDS {
            let mut in_a_pair = vec![[0, 0, pa | 0x18, pb | 0x04]];
            assert_eq!(data_channels(&in_a_pair), [false, false, true, true]);
            in_a_pair.extend([[0; 4]; HOLD_SAMPLES as usize]);
            assert_eq!(data_channels(&in_a_pair), [false; 4]);

            let in_one = [[0, pa, 0, 0], [0, pb, 0, 0]];
            assert_eq!(data_channels(&in_one), [false, true, false, false]);
        }
    }

    #[test]
    fn sync_words_amid_audio_or_across_two_pairs_are_not_data() {
        let [pa, pb] = SYNC_WORDS[0];
        assert_eq!(data_channels(&[[0x100; 4], [pa, pb, 0, 0]]), [false; 4]);
        assert_eq!(data_channels(&[[0, pa, pb, 0]]), [false; 4]);
    }
}
