//! A whole signal as the model sends it, with what each of its frames holds.

use super::content::Content;
use super::encode::Encoder;
use super::packets::Packetiser;
use super::raster::Raster;
use grainline_net::port::Packet;

/// Frames of noise, and their packets.
#[derive(Clone)]
pub struct Signal {
    pub raster: Raster,
    pub channels: usize,
    pub contents: Vec<Content>,
    pub packets: Vec<Packet>,
}

impl Signal {
    /// Makes so many frames from a sender with no peculiarities.
    pub fn new(name: &str, channels: usize, frames: usize) -> Self {
        Self::sent_by(name, channels, frames, |_, _| {})
    }

    /// Makes so many frames, and lets `adjust` change the sender before each, whose number it is
    /// given.
    pub fn sent_by(
        name: &str,
        channels: usize,
        frames: usize,
        mut adjust: impl FnMut(usize, &mut Packetiser),
    ) -> Self {
        let raster = Raster::named(name);
        let mut encoder = Encoder::new(raster);
        encoder.has_extended_packets = raster.has_room_for_24_bits(channels);
        let mut packetiser = Packetiser::new(raster);

        let mut signal = Self {
            raster,
            channels,
            contents: Vec::new(),
            packets: Vec::new(),
        };
        for number in 0..frames {
            let content = Content::noise(&raster, channels, number);
            adjust(number, &mut packetiser);
            signal
                .packets
                .extend(packetiser.frame(encoder.frame(&content)));
            signal.contents.push(content.as_carried(&raster));
        }
        signal
    }

    /// The packets that are left when those at some places are lost.
    pub fn without(&self, is_lost: impl Fn(usize) -> bool) -> Vec<Packet> {
        let kept = (0..self.packets.len()).filter(|&place| !is_lost(place));
        kept.map(|place| self.packets[place].clone()).collect()
    }
}
