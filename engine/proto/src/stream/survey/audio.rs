//! Recognising audio, whose timestamp rises in step with the bytes of each packet.
//!
//! The step from one packet's timestamp to the next is its number of samples. Its size divided by
//! that is the bytes of one sample of every channel, which gives the channels and the depth. The
//! sample rate is how fast the timestamps rise against the times of arrival.
//!
//! AES3 has the size of twice as many channels of L16, and is told from that by its flags.

use super::aes3::{AES3_FRAME_BYTES, Aes3Signs};
use crate::media::{AudioFormat, TaiTime};
use crate::wire::{rtp::Header, sdp::Audio};

/// For a flow to be audio, the packets that agree must outnumber the others by more than this.
const AGREEMENT_RATIO: u64 = 4;
/// The samples in 125 µs at 48 kHz, of which the usual packet times at that rate are multiples.
const SHORTEST_48K_PACKET: usize = 6;

/// What is kept of a packet.
#[derive(Clone, Copy)]
struct Seen {
    sequence: u16,
    timestamp: u32,
    bytes: usize,
    arrival: TaiTime,
}

/// How a packet's bytes divide into samples.
#[derive(Clone, Copy)]
struct PacketShape {
    /// The bytes of one sample of every channel.
    block_bytes: usize,
    /// The samples of each channel.
    samples: usize,
}

/// Studies a flow's packets as if they were audio.
#[derive(Default)]
pub struct AudioSurvey {
    first: Option<Seen>,
    last: Option<Seen>,
    /// The first shape that was found, with the most samples of any packet that agrees with it.
    shape: Option<PacketShape>,
    /// The packets that agree with that shape.
    agreeing: u64,
    /// The packets that have another shape, or none.
    disagreeing: u64,
    aes3: Aes3Signs,
}

impl AudioSurvey {
    /// Takes a packet that has `bytes` of payload, which starts with `head`.
    pub fn packet(&mut self, header: &Header, head: &[u8], bytes: usize, arrival: TaiTime) {
        self.aes3.packet(head);
        if let Some(shape) = self.shape {
            self.aes3.read_status(head, shape.block_bytes);
        }

        let packet = Seen {
            sequence: header.sequence,
            timestamp: header.timestamp,
            bytes,
            arrival,
        };
        self.first.get_or_insert(packet);

        if let Some(previous) = self.last.replace(packet)
            && previous.sequence.wrapping_add(1) == packet.sequence
        {
            let samples = packet.timestamp.wrapping_sub(previous.timestamp) as usize;
            if self.learn_shape(previous.bytes, samples) {
                self.agreeing += 1;
            } else {
                self.disagreeing += 1;
            }
        }
    }

    /// Learns from a packet's size and samples, and returns whether it agrees with those before.
    fn learn_shape(&mut self, bytes: usize, samples: usize) -> bool {
        if samples == 0 || bytes == 0 || !bytes.is_multiple_of(samples) {
            return false;
        }
        let block_bytes = bytes / samples;
        let known = self.shape.get_or_insert(PacketShape {
            block_bytes,
            samples,
        });
        if known.block_bytes != block_bytes {
            return false;
        }

        // A packet with a header extension, or a grain's last, may be shorter than the rest.
        known.samples = known.samples.max(samples);
        true
    }

    /// Returns the standard sample rate that the timestamps rise at, for packets of this length.
    fn sample_rate(&self, packet_samples: usize) -> Option<u32> {
        let first = self.first?;
        let last = self.last?;
        let samples = f64::from(last.timestamp.wrapping_sub(first.timestamp));
        let nanos = (last.arrival - first.arrival).as_nanos().max(1) as f64;

        // Jitter can make 48 kHz look like 44.1, so the packet's length must bear that out. AES3
        // has the same lengths at both rates, but its channel status names the rate.
        let suits_48k = if self.aes3.are_convincing() {
            !self.aes3.says_44_1_khz()
        } else {
            packet_samples.is_multiple_of(SHORTEST_48K_PACKET)
        };
        Some(match samples * 1e9 / nanos {
            72e3..144e3 => 96_000,
            42e3..46e3 if !suits_48k => 44_100,
            _ => 48_000,
        })
    }

    /// Returns the flow's format, or `None` if it is not audio.
    ///
    /// Where the size fits both, L24 is taken over L16, as ST 2110-30 prefers it.
    pub fn format(&self) -> Option<Audio> {
        let shape = self.shape?;
        let holds = |bytes: &usize| shape.block_bytes.is_multiple_of(*bytes);
        let sample_bytes = if holds(&AES3_FRAME_BYTES) && self.aes3.are_convincing() {
            AES3_FRAME_BYTES / 2
        } else {
            [3, 2].into_iter().find(holds)?
        };
        let format = AudioFormat {
            rate: self.sample_rate(shape.samples)?,
            channels: shape.block_bytes / sample_bytes,
            bits: 8 * sample_bytes as u8,
            order: None,
        };

        if self.agreeing <= AGREEMENT_RATIO * self.disagreeing || format.validate().is_err() {
            return None;
        }
        Some(Audio {
            format,
            packet_samples: shape.samples,
            channel_order: None,
        })
    }
}
