//! Audio (ST 2110-30 and -31): a steady series of packets, cut without regard to frame boundaries.
//!
//! A frame rarely holds a whole number of packets, so the samples left at its end are carried into
//! the first packet of the next. If the next frame does not follow on, that packet is filled with
//! silence instead, and the timestamps jump to where the audio resumes.

use super::packer::{Packer, ReadyPacket};
use crate::media::{Aes3Framer, AudioBlock, AudioFormat, Frame, Rate, Shared, aes3};
use crate::wire::sdp::{Audio, Flow};
use crate::wire::{STANDARD_UDP, Scatter, extension, rtp, udp};
use crate::{Result, refuse};

/// How many samples a block may be off its slot and still follow on. A source's cadence may be in
/// another phase than the grid's, which puts it a sample or two off.
const CADENCE_TOLERANCE: i64 = 2;

/// Cuts blocks of audio into L16, L24 or AM824 payloads.
pub struct AudioPacker {
    format: AudioFormat,
    frame_rate: Rate,
    /// The samples in a packet, over all channels.
    packet_samples: usize,
    /// Set if the flow is AES3.
    framer: Option<Aes3Framer>,
    /// Whether the latest block was AES3. The low byte of any other's samples is not flags.
    source_has_flags: bool,

    /// The ready packet's first sample, on the media clock.
    position: i64,
    /// The end of the last frame, which was too short to fill a packet.
    carried: Vec<i32>,
    /// Where the audio resumes on the media clock, if nothing follows on from `carried`.
    resume_at: Option<i64>,
    /// The current frame's audio.
    block: Option<Shared<AudioBlock>>,
    /// The samples of `block` that have been sent, over all channels.
    block_sent: usize,
}

impl AudioPacker {
    /// Makes a packer of blocks that come at `frame_rate`, if the flow's packets are not too big.
    pub fn new(flow: &Flow<Audio>, frame_rate: Rate) -> Result<Self> {
        let format = flow.essence.format;
        let length = flow.essence.packet_samples;
        format.validate()?;

        let has_extensions = flow.transport.extensions.is_some();
        let extension_bytes = if has_extensions {
            extension::MAX_BYTES
        } else {
            0
        };
        let room = STANDARD_UDP - udp::UDP_HEADER - rtp::HEADER - extension_bytes;
        let needed = length * format.block_bytes();
        if needed > room {
            refuse!(
                "{length} samples of {format} take {needed} bytes, and a packet holds {room}; \
                 use a shorter `packet_time`, or at most {} channels",
                room * format.channels / needed
            );
        }

        let packet_samples = length * format.channels;
        Ok(Self {
            format,
            frame_rate,
            packet_samples,
            framer: (!format.is_pcm()).then(|| Aes3Framer::new(format)),
            source_has_flags: false,
            position: 0,
            carried: Vec::with_capacity(packet_samples),
            resume_at: None,
            block: None,
            block_sent: 0,
        })
    }

    /// Returns the samples of each channel in a packet.
    fn packet_length(&self) -> usize {
        self.packet_samples / self.format.channels
    }

    /// Returns the samples of the current block that are yet to be sent.
    fn unsent(&self) -> &[i32] {
        match &self.block {
            Some(block) => &block.samples[self.block_sent..],
            None => &[],
        }
    }

    /// Describes the next packet, or carries the samples over if they do not fill one.
    fn prepare(&mut self) -> Option<ReadyPacket> {
        let available = self.carried.len() + self.unsent().len();
        if available < self.packet_samples && self.resume_at.is_none() {
            if let Some(block) = self.block.take() {
                self.carried
                    .extend_from_slice(&block.samples[self.block_sent..]);
            }
            return None;
        }

        let length = self.packet_length();
        Some(ReadyPacket {
            // A packet leaves once its last sample's time has passed, as it would from a converter.
            due: self.format.clock().time_of(self.position + length as i64),
            payload_bytes: length * self.format.block_bytes(),
            timestamp: self.position as u32,
            marker: false,
            ends_frame: available < 2 * self.packet_samples,
        })
    }
}

impl Packer for AudioPacker {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<ReadyPacket> {
        let channels = self.format.channels;
        self.block = frame
            .audio
            .filter(|block| block.format.channels == channels);
        self.block_sent = 0;
        if let Some(block) = &self.block {
            self.source_has_flags = !block.format.is_pcm();
        }

        let block_start = self.frame_rate.ticks_at(slot, self.format.clock());
        let carried_end = self.position + (self.carried.len() / channels) as i64;
        let follows_on = (carried_end - block_start).abs() <= CADENCE_TOLERANCE;
        if !follows_on {
            if self.carried.is_empty() {
                self.position = block_start;
            } else {
                self.resume_at = Some(block_start);
            }
        }
        self.prepare()
    }

    fn write(
        &mut self,
        _: &rtp::Header,
        _sequence_high: u16,
        out: &mut Scatter,
    ) -> Option<ReadyPacket> {
        let from_block = if self.resume_at.is_some() {
            0
        } else {
            self.packet_samples - self.carried.len()
        };
        let fresh = match &self.block {
            Some(block) => &block.samples[self.block_sent..][..from_block],
            None => &[],
        };
        let silence = std::iter::repeat(&0);
        let samples = self.carried.iter().chain(fresh).chain(silence);

        let payload = out.take(self.packet_samples * usize::from(self.format.bits / 8));
        match &mut self.framer {
            Some(framer) if self.source_has_flags => framer.write(samples.copied(), payload),
            Some(framer) => framer.write(samples.copied().map(aes3::without_flags), payload),
            None if self.format.bits == 16 => encode::<2>(samples, payload),
            None => encode::<3>(samples, payload),
        }

        self.carried.clear();
        self.block_sent += from_block;
        let packet_end = self.position + self.packet_length() as i64;
        self.position = self.resume_at.take().unwrap_or(packet_end);
        self.prepare()
    }

    fn drain(&mut self) -> Option<ReadyPacket> {
        // Nothing follows on from the carried samples, so silence fills their packet.
        self.resume_at = if self.carried.is_empty() {
            None
        } else {
            Some(self.position)
        };
        self.prepare()
    }
}

/// Fills `payload` with the top `BYTES` bytes of each sample, most significant first.
#[inline]
fn encode<'a, const BYTES: usize>(samples: impl Iterator<Item = &'a i32>, payload: &mut [u8]) {
    for (bytes, sample) in payload.chunks_exact_mut(BYTES).zip(samples) {
        bytes.copy_from_slice(&sample.to_be_bytes()[..BYTES]);
    }
}
