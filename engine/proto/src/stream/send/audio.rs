//! Audio (ST 2110-30): a steady series of packets, cut without regard to frame boundaries.

use super::lane::{self, Next};
use crate::media::{AudioBlock, AudioFormat, Frame, Rate, Shared};
use crate::wire::sdp::{Audio, Flow};
use crate::wire::{STANDARD_UDP, Scatter, extension, rtp, udp};
use crate::{Result, refuse};

pub struct Packer {
    format: AudioFormat,
    frames: Rate,
    /// Samples in a packet, over all channels.
    packet: usize,
    /// The ready packet's first sample on the media clock.
    position: i64,
    /// The end of the last frame, too short to fill a packet.
    carried: Vec<i32>,
    /// Set when no sound follows on from `carried`, to where the sound resumes.
    resume: Option<i64>,
    sound: Option<Shared<AudioBlock>>,
    used: usize,
}

impl Packer {
    pub fn new(flow: &Flow<Audio>, frames: Rate) -> Result<Self> {
        let Audio {
            format,
            packet_samples,
            ..
        } = flow.essence;
        format.validate()?;
        let reserved = flow
            .transport
            .extensions
            .map_or(0, |_| extension::MAX_BYTES);
        let room = STANDARD_UDP - udp::UDP_HEADER - rtp::HEADER - reserved;
        let needed = packet_samples * format.block_bytes();
        if needed > room {
            refuse!(
                "{packet_samples} samples of {format} take {needed} bytes, and a packet holds {room}; \
                 use a shorter --packet-time, or at most {} channels",
                room * format.channels / needed
            );
        }
        let packet = packet_samples * format.channels;
        let carried = Vec::with_capacity(packet);
        Ok(Self {
            format,
            frames,
            packet,
            position: 0,
            carried,
            resume: None,
            sound: None,
            used: 0,
        })
    }

    fn unsent(&self) -> &[i32] {
        self.sound
            .as_ref()
            .map_or(&[], |sound| &sound.samples[self.used..])
    }

    fn prepare(&mut self) -> Option<Next> {
        let available = self.carried.len() + self.unsent().len();
        if available < self.packet && self.resume.is_none() {
            if let Some(sound) = self.sound.take() {
                self.carried.extend_from_slice(&sound.samples[self.used..]);
            }
            return None;
        }
        let length = self.packet / self.format.channels;
        Some(Next {
            // A packet leaves once its last sample's time has passed, as it would from a converter.
            due: self.format.clock().time_of(self.position + length as i64),
            payload_bytes: length * self.format.block_bytes(),
            timestamp: self.position as u32,
            marker: false,
            ends_frame: available < 2 * self.packet,
        })
    }
}

impl lane::Packer for Packer {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<Next> {
        (self.sound, self.used) = (
            frame
                .audio
                .filter(|sound| sound.format.channels == self.format.channels),
            0,
        );
        let start = self.frames.ticks_at(slot, self.format.clock());
        // A source's cadence may be in another phase than the grid's, which puts it a sample or two off.
        let follows_on =
            (self.position + (self.carried.len() / self.format.channels) as i64 - start).abs() <= 2;
        match (follows_on, self.carried.is_empty()) {
            (true, _) => {}
            (false, true) => self.position = start,
            (false, false) => self.resume = Some(start),
        }
        self.prepare()
    }

    fn write(&mut self, _: u16, out: &mut Scatter) -> Option<Next> {
        let fresh = if self.resume.is_some() {
            0
        } else {
            self.packet - self.carried.len()
        };
        let samples = self
            .carried
            .iter()
            .chain(&self.unsent()[..fresh])
            .chain(std::iter::repeat(&0));
        let out = out.take(self.packet * usize::from(self.format.bits / 8));
        if self.format.bits == 16 {
            out.chunks_exact_mut(2)
                .zip(samples)
                .for_each(|(to, from)| to.copy_from_slice(&from.to_be_bytes()[..2]));
        } else {
            out.chunks_exact_mut(3)
                .zip(samples)
                .for_each(|(to, from)| to.copy_from_slice(&from.to_be_bytes()[..3]));
        }
        self.carried.clear();
        self.used += fresh;
        self.position = self
            .resume
            .take()
            .unwrap_or(self.position + (self.packet / self.format.channels) as i64);
        self.prepare()
    }

    fn drain(&mut self) -> Option<Next> {
        self.resume = (!self.carried.is_empty()).then_some(self.position);
        self.prepare()
    }
}
