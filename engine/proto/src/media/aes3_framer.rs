//! Giving audio the flags of AES3, for ST 2110-31 and for SDI.
//!
//! A frame that came with flags keeps them. Any other is given some: that is all of a PCM source,
//! and the silence that fills a gap in an AES3 one. In a gap the source's block runs on and its
//! channel status is repeated, so that a decoder downstream stays locked and in its mode.

use super::aes3::{self, BLOCK_FRAMES, BLOCK_START, ChannelStatus, FRAME_START, STATUS};
use super::audio::AudioFormat;
use super::data_bursts::DataDetector;

/// Makes whole subframes, or AM824 payloads, of samples or subframes.
pub struct Aes3Framer {
    audio_status: ChannelStatus,
    data_status: ChannelStatus,
    detector: DataDetector,
    pairs: Vec<Pair>,
    /// One sample of every channel, on its way to the payload.
    instant: Vec<i32>,
}

/// The state of one AES3 signal.
#[derive(Clone)]
struct Pair {
    /// The next frame's place in its block.
    position: usize,
    /// The status of each channel, for the frames that have no flags.
    status: [ChannelStatus; 2],
    /// Whether `status` is the source's own, and not ours.
    follows_source: bool,
}

impl Aes3Framer {
    /// Makes a framer whose first frame starts a block.
    pub fn new(format: AudioFormat) -> Self {
        let audio_status = ChannelStatus::professional(format.rate, false);
        let pair = Pair {
            position: 0,
            status: [audio_status; 2],
            follows_source: false,
        };

        Self {
            audio_status,
            data_status: ChannelStatus::professional(format.rate, true),
            detector: DataDetector::default(),
            pairs: vec![pair; format.channels / 2],
            instant: vec![0; format.channels],
        }
    }

    /// Fills `payload` with the next subframes. Those whose low byte is zero have no flags yet.
    pub fn write(&mut self, mut subframes: impl Iterator<Item = i32>, payload: &mut [u8]) {
        let mut instant = std::mem::take(&mut self.instant);
        for words in payload.chunks_exact_mut(size_of_val(&instant[..])) {
            instant.fill_with(|| subframes.next().unwrap_or(0));
            self.complete(&mut instant);

            for (word, subframe) in words.chunks_exact_mut(4).zip(&instant) {
                word.copy_from_slice(&subframe.rotate_right(8).to_be_bytes());
            }
        }
        self.instant = instant;
    }

    /// Takes the next sample of every channel, and gives flags to the pairs that have none.
    pub fn complete(&mut self, instant: &mut [i32]) {
        self.detector.watch_instant(instant);

        let frames = instant.chunks_exact_mut(2);
        for (index, (pair, frame)) in self.pairs.iter_mut().zip(frames).enumerate() {
            // The status changes only between blocks, since its CRC covers a whole one.
            if pair.position == 0 && !pair.follows_source {
                pair.status = [2 * index, 2 * index + 1].map(|channel| {
                    if self.detector.is_data(channel) {
                        self.data_status
                    } else {
                        self.audio_status
                    }
                });
            }

            if frame.iter().all(|&subframe| aes3::flags(subframe) == 0) {
                pair.add_flags(frame);
            } else {
                pair.follow(frame);
            }
            pair.position = (pair.position + 1) % BLOCK_FRAMES;
        }
    }
}

impl Pair {
    /// Learns the block's phase and the channel status from a frame that has its own flags.
    fn follow(&mut self, frame: &[i32]) {
        self.follows_source = true;
        if aes3::flags(frame[0]) & BLOCK_START != 0 {
            self.position = 0;
        }
        for (status, &subframe) in self.status.iter_mut().zip(frame) {
            status.set_bit(self.position, aes3::flags(subframe) & STATUS != 0);
        }
    }

    fn add_flags(&self, frame: &mut [i32]) {
        let preambles = match self.position {
            0 => [BLOCK_START | FRAME_START, 0],
            _ => [FRAME_START, 0],
        };
        for ((sample, status), preamble) in frame.iter_mut().zip(&self.status).zip(preambles) {
            let status_bit = if status.bit(self.position) { STATUS } else { 0 };
            *sample = aes3::subframe(*sample, preamble | status_bit);
        }
    }
}
