//! An embedder and a disembedder joined, and a plain reader of the packets between them.

use crate::media::{AncPacket, Ancillary, AudioBlock, AudioFormat, Frame, Rate, Scan};
use crate::media::{Shared, VideoFormat};
use crate::sdi::blanking::disembedder::Disembedder;
use crate::sdi::blanking::embedder::Embedder;
use crate::sdi::raster::Raster;
use crate::sdi::words::{BLANK_GROUP, GROUP_BYTES, pack, unpack};

pub const SD_525: &str = "486i59.94";
pub const SD_625: &str = "576i50";

pub fn raster(name: &str) -> Raster {
    let mut rasters = rasters().into_iter();
    rasters
        .find(|raster| raster.format().name() == name)
        .expect(name)
}

pub fn rasters() -> Vec<Raster> {
    let mut rasters = Vec::new();
    for (width, height) in [(720, 486), (720, 576), (1280, 720), (1920, 1080)] {
        for scan in [Scan::Progressive, Scan::Interlaced, Scan::Segmented] {
            let formats = Rate::STANDARD.map(|rate| VideoFormat::new(width, height, scan, rate));
            rasters.extend(formats.iter().flat_map(Raster::of));
        }
    }
    rasters
}

pub fn pcm(channels: usize) -> AudioFormat {
    AudioFormat {
        rate: 48_000,
        channels,
        bits: 24,
        order: None,
    }
}

/// The two spaces of one line, packed. A line of picture has no vertical one.
#[derive(Clone)]
pub struct Spaces {
    pub horizontal: Vec<u8>,
    pub vertical: Vec<u8>,
    pub is_damaged: bool,
}

impl Spaces {
    pub fn lose(&mut self) {
        self.horizontal.fill(0);
        self.vertical.fill(0);
        self.is_damaged = true;
    }
}

pub fn words(bytes: &[u8]) -> Vec<u16> {
    bytes
        .as_chunks()
        .0
        .iter()
        .copied()
        .flat_map(unpack)
        .collect()
}

/// Changes the interleaved words of a space.
pub fn edit(bytes: &mut Vec<u8>, change: impl FnOnce(&mut [u16])) {
    let mut words = words(bytes);
    change(&mut words);
    *bytes = words.as_chunks().0.iter().copied().flat_map(pack).collect();
}

/// The packets of one stream, without their flags. They must be adjacent, with blanking after them.
pub fn packets(raster: Raster, bytes: &[u8], is_chroma: bool) -> Vec<Vec<u16>> {
    let stream = |bytes: &[u8]| match raster.is_sd() {
        true => words(bytes),
        false => words(bytes)
            .into_iter()
            .skip(usize::from(!is_chroma))
            .step_by(2)
            .collect(),
    };
    let words = stream(bytes);

    let mut packets = Vec::new();
    let mut at = 0;
    while words[at..].starts_with(&[0, 0x3ff, 0x3ff]) {
        let end = at + 7 + usize::from(words[at + 5] & 0xff);
        packets.push(words[at + 3..end].to_vec());
        at = end;
    }
    assert_eq!(words[at..], stream(&blank(bytes.len()))[at..]);
    packets
}

fn blank(bytes: usize) -> Vec<u8> {
    BLANK_GROUP.repeat(bytes / GROUP_BYTES)
}

pub struct Rig {
    pub raster: Raster,
    pub format: AudioFormat,
    pub embedder: Embedder,
    pub disembedder: Disembedder,
    pub slot: i64,
    /// All the samples that `noise` has made.
    pub sent: Vec<i32>,
    /// All the samples that have been received.
    pub received: Vec<i32>,
    horizontal: Vec<u8>,
    vertical: Vec<u8>,
    random: fastrand::Rng,
}

impl Rig {
    pub fn new(raster: Raster, format: AudioFormat) -> Self {
        let mut disembedder = Disembedder::new();
        disembedder.tune(raster);
        Self {
            raster,
            format,
            embedder: Embedder::new(raster, Some(format), None).unwrap(),
            disembedder,
            slot: 100_000_000_003,
            sent: Vec::new(),
            received: Vec::new(),
            horizontal: blank(raster.horizontal_bytes()),
            vertical: blank(raster.active_bytes()),
            random: fastrand::Rng::with_seed(19),
        }
    }

    /// The samples that the next slot has by the epoch's cadence.
    pub fn share(&self) -> usize {
        self.format.samples_in(self.raster.format().rate, self.slot)
    }

    /// A frame of this many samples, none of which is silent even at 16 bits.
    pub fn noise(&mut self, length: usize) -> Frame {
        let samples: Vec<i32> = (0..length * self.format.channels)
            .map(|_| self.random.i32(..) << 8 | 1 << 16)
            .collect();
        self.sent.extend(&samples);
        self.frame_of(samples)
    }

    pub fn frame_of(&self, samples: Vec<i32>) -> Frame {
        let format = self.format;
        Frame {
            audio: Some(Shared::new(AudioBlock { format, samples })),
            ..Frame::default()
        }
    }

    /// Embeds the slot's share of noise, and these packets.
    pub fn send_with(&mut self, packets: &[AncPacket]) -> Vec<Spaces> {
        let mut frame = self.noise(self.share());
        let packets = packets.to_vec();
        frame.ancillary = Some(Shared::new(Ancillary { packets }));
        self.send(&frame)
    }

    pub fn send(&mut self, frame: &Frame) -> Vec<Spaces> {
        self.embedder.load(frame, self.slot);
        self.slot += 1;

        let mut lines = Vec::new();
        for index in 0..self.raster.lines() {
            self.embedder.write_horizontal(index, &mut self.horizontal);
            let mut vertical = Vec::new();
            if self.raster.line_at(index).is_blanking {
                self.embedder.write_vertical(index, &mut self.vertical);
                vertical.clone_from(&self.vertical);
            }
            lines.push(Spaces {
                horizontal: self.horizontal.clone(),
                vertical,
                is_damaged: false,
            });
        }
        self.embedder.unload();
        lines
    }

    /// Disembeds a frame, and returns the length of its audio.
    pub fn receive(&mut self, lines: &[Spaces]) -> usize {
        self.disembedder.begin();
        for (index, line) in lines.iter().enumerate() {
            self.disembedder
                .read_horizontal(index, &line.horizontal, line.is_damaged);
            if !line.vertical.is_empty() {
                self.disembedder
                    .read_vertical(index, &line.vertical, line.is_damaged);
            }
        }
        self.disembedder.finish();

        let block = self.audio_as(self.format);
        self.received.extend(&block.samples);
        block.length()
    }

    /// Sends and receives a frame of noise, which `change` may harm on its way.
    pub fn pass(&mut self, change: impl FnOnce(&mut Vec<Spaces>)) -> usize {
        let mut lines = self.send_with(&[]);
        change(&mut lines);
        self.receive(&lines)
    }

    pub fn audio_as(&mut self, format: AudioFormat) -> AudioBlock {
        let samples = Vec::new();
        let mut block = AudioBlock { format, samples };
        self.disembedder.take_audio(&mut block);
        block
    }

    pub fn ancillary(&mut self) -> Vec<AncPacket> {
        let mut ancillary = Ancillary::default();
        self.disembedder.take_ancillary(&mut ancillary);
        ancillary.packets
    }
}
