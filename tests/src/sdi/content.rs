//! What one SDI frame carries.

use super::ancillary::{Anc, Space};
use super::raster::Raster;
use super::words::pack;

/// The samples from one start of a channel status block to the next.
const BLOCK_SAMPLES: usize = 192;

/// One sample of one channel, with the flags of AES3.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Subframe {
    /// A signed number of 24 bits.
    pub sample: i32,
    /// Z, which the model keeps only for the first channel of a pair.
    pub starts_block: bool,
    pub validity: bool,
    pub user: bool,
    pub status: bool,
}

impl Subframe {
    /// V, U and C in bits 0, 1 and 2.
    pub(super) fn flags(&self) -> u32 {
        u32::from(self.validity) | u32::from(self.user) << 1 | u32::from(self.status) << 2
    }

    /// Makes a subframe of the low 24 bits of `bits`, with V, U and C as [`Subframe::flags`] has
    /// them.
    pub(super) fn new(bits: u32, flags: u32, starts_block: bool) -> Self {
        Self {
            sample: (bits << 8) as i32 >> 8,
            starts_block,
            validity: flags & 1 != 0,
            user: flags & 2 != 0,
            status: flags & 4 != 0,
        }
    }
}

/// The picture, audio and ancillary data of one frame.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Content {
    /// 4:2:2 pixel groups of 10 bits, row after row.
    pub picture: Vec<u8>,
    /// The samples of each channel.
    pub audio: Vec<Vec<Subframe>>,
    /// Every packet but audio and the payload id, in the order of the raster.
    pub ancillary: Vec<Anc>,
    pub payload_id: Option<[u8; 4]>,
}

impl Content {
    /// Makes frame `number` of a signal in which all is random: every legal code in the picture,
    /// all the bits and flags of the audio, and ancillary data in each kind of space.
    pub fn noise(raster: &Raster, channels: usize, number: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(number as u64);
        Self {
            picture: noise_picture(raster, &mut random),
            audio: noise_audio(raster, channels, number, &mut random),
            ancillary: noise_ancillary(raster, &mut random),
            payload_id: Some(raster.payload_id()),
        }
    }

    /// What is left of it in a raster, which may have room for only 20 bits of each sample.
    pub fn as_carried(mut self, raster: &Raster) -> Self {
        if !raster.has_room_for_24_bits(self.audio.len()) {
            for subframe in self.audio.iter_mut().flatten() {
                subframe.sample &= !0xF;
            }
        }
        self
    }

    /// The samples of so many channels, interleaved, each at the top of 32 bits.
    pub fn interleaved(&self, channels: usize) -> Vec<i32> {
        let length = self.audio.first().map_or(0, Vec::len);
        let mut samples = Vec::new();
        for index in 0..length {
            let sample = |channel: &Vec<Subframe>| channel[index].sample << 8;
            samples.extend(self.audio[..channels].iter().map(sample));
        }
        samples
    }
}

/// Each row is a different stretch of one run of noise, which is far quicker than noise throughout.
fn noise_picture(raster: &Raster, random: &mut fastrand::Rng) -> Vec<u8> {
    let count = raster.width() * 2 + raster.height() * 28;
    let run = pack(&Vec::from_iter((0..count).map(|_| random.u16(4..=1019))));

    let mut picture = Vec::with_capacity(raster.row_bytes() * raster.height());
    for row in 0..raster.height() {
        picture.extend_from_slice(&run[row * 35..][..raster.row_bytes()]);
    }
    picture
}

fn noise_audio(
    raster: &Raster,
    channels: usize,
    number: usize,
    random: &mut fastrand::Rng,
) -> Vec<Vec<Subframe>> {
    let first: usize = (0..number).map(|frame| raster.audio_samples(frame)).sum();
    let mut audio = vec![Vec::new(); channels];
    for index in first..first + raster.audio_samples(number) {
        for (channel, samples) in audio.iter_mut().enumerate() {
            let starts_block = channel % 2 == 0 && index % BLOCK_SAMPLES == 0;
            samples.push(Subframe::new(random.u32(..), random.u32(..), starts_block));
        }
    }
    audio
}

/// Captions and another packet share a line, and there are packets in the other spaces and field.
fn noise_ancillary(raster: &Raster, random: &mut fastrand::Rng) -> Vec<Anc> {
    let mut packet = |line, space, ids, length| {
        let bytes = Vec::from_iter((0..length).map(|_| random.u8(..)));
        Anc::of_bytes(line, space, ids, &bytes)
    };

    let mut packets = vec![
        packet(14, Space::VerticalLuma, [0x61, 0x01], 73),
        packet(14, Space::VerticalLuma, [0x41, 0x05], 8),
    ];
    if !raster.is_sd() {
        packets.push(packet(15, Space::VerticalChroma, [0x41, 0x07], 255));
        packets.push(packet(100, Space::HorizontalLuma, [0x50, 0x02], 9));
    }
    if let [_, second] = raster.switching_lines() {
        packets.push(packet(second + 5, Space::VerticalLuma, [0x61, 0x02], 3));
    }
    packets
}
