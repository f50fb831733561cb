//! Between the model's terms and the engine's: its descriptions, its frames and its receiver.

use super::ancillary::{Anc, Space};
use super::content::{Content, Subframe};
use super::network::{COLUMNS, MEDIA, ROWS};
use super::raster::{Raster, Scan};
use crate::simulation::{describe, format, pixels, receive_each};
use grainline_net::memory;
use grainline_net::port::Packet;
use grainline_proto::media::{AncPacket, Ancillary, AudioBlock, AudioFormat, Field};
use grainline_proto::media::{Frame, Layout, Picture, Shared, TaiTime, VideoFormat};
use grainline_proto::pixel::Kernel;
use grainline_proto::stream::{ReceiveCounters, SdiCounters};
use grainline_proto::wire::sdp::{Description, Sdi, Video};

/// The offset by which RFC 8331 says "anywhere in the horizontal blanking".
const IN_HORIZONTAL_BLANKING: u16 = 0xFFE;

/// So many channels of 24 bits at 48 kHz.
pub fn pcm(channels: usize) -> AudioFormat {
    AudioFormat {
        rate: 48_000,
        channels,
        bits: 24,
        order: None,
    }
}

/// Describes a signal with ancillary data, and with audio unless `channels` is 0.
pub fn description(raster: &Raster, channels: usize) -> Description {
    let sdi = Sdi {
        audio: (channels > 0).then(|| pcm(channels)),
        ancillary: true,
        ..Sdi::default()
    };
    let mut description = describe(Video::of_sdi(format(raster.name), sdi));
    let transport = &mut description.video.as_mut().unwrap().transport;
    assert_eq!(transport.paths[0].destination, MEDIA);
    transport.payload_type = Some(98);
    description
}

/// The video of a description, to be changed.
pub fn video(description: &mut Description) -> &mut Video {
    &mut description.video.as_mut().expect("video").essence
}

/// What is embedded in a description's signal, to be changed.
pub fn embedded(description: &mut Description) -> &mut Sdi {
    video(description).sdi.as_mut().expect("SDI")
}

/// Has a receiver listen for both streams of FEC.
pub fn hearing_fec(mut description: Description) -> Description {
    let transport = &mut description.video.as_mut().expect("video").transport;
    transport.paths[0].repair = vec![COLUMNS, ROWS];
    description
}

/// Has a sender protect its signal with a matrix such as `10x10+rows`.
pub fn sending_fec(mut description: Description, matrix: &str) -> Description {
    embedded(&mut description).fec = Some(matrix.parse().expect("a matrix"));
    let streams = if matrix.ends_with("+rows") { 2 } else { 1 };
    let transport = &mut description.video.as_mut().expect("video").transport;
    transport.paths[0].repair = [COLUMNS, ROWS][..streams].to_vec();
    description
}

/// Gives the signal and its FEC a second path, to the group 239.2.2.2.
pub fn on_two_paths(mut description: Description) -> Description {
    let paths = &mut description.video.as_mut().expect("video").transport.paths;
    let mut second = paths[0].clone();
    for address in second.repair.iter_mut().chain([&mut second.destination]) {
        address.set_ip([239, 2, 2, 2].into());
    }
    paths.push(second);
    description
}

/// Makes a picture in any layout from pixel groups.
pub fn picture(format: VideoFormat, layout: Layout, groups: &[u8]) -> Picture {
    let kernel = Kernel::new(&format, layout).expect("a layout that fits");
    let mut buffer = memory::allocate(kernel.frame_bytes(), 1)
        .expect("memory")
        .remove(0);
    for (row, line) in groups.chunks(format.width as usize * 5 / 2).enumerate() {
        kernel.unpack(line, &mut buffer, row, 0);
    }
    Kernel::settle();

    Picture {
        format,
        layout,
        buffer: Shared::new(buffer),
    }
}

/// Makes the frame that the engine is to send for some content, with its audio as PCM.
pub fn frame(raster: &Raster, content: &Content, layout: Layout) -> Frame {
    let channels = content.audio.len();
    let audio = (channels > 0).then(|| AudioBlock {
        format: pcm(channels),
        samples: content.interleaved(channels),
    });
    let packets = content.ancillary.iter().map(|anc| anc_packet(raster, anc));

    Frame {
        picture: Some(picture(format(raster.name), layout, &content.picture)),
        audio: audio.map(Shared::new),
        ancillary: Some(Shared::new(Ancillary {
            packets: packets.collect(),
        })),
        ..Frame::default()
    }
}

/// The audio of some content as AES3, with the flags of AM824 in the low byte.
pub fn aes3_block(content: &Content) -> AudioBlock {
    let word = |channel: usize, subframe: Subframe| {
        let covered = (subframe.sample << 8) as u32 | subframe.flags();
        let parity = (covered.count_ones() & 1) << 3;
        let frame_start = u32::from(channel.is_multiple_of(2)) << 4;
        (covered | parity | frame_start | u32::from(subframe.starts_block) << 5) as i32
    };

    let mut samples = Vec::new();
    for index in 0..content.audio[0].len() {
        for (channel, subframes) in content.audio.iter().enumerate() {
            samples.push(word(channel, subframes[index]));
        }
    }
    AudioBlock {
        format: pcm(content.audio.len()).as_aes3(),
        samples,
    }
}

fn field(raster: &Raster, line: usize) -> Field {
    match raster.scan {
        Scan::Progressive => Field::None,
        _ if raster.is_second_field(line) => Field::Second,
        _ => Field::First,
    }
}

fn anc_packet(raster: &Raster, anc: &Anc) -> AncPacket {
    AncPacket {
        field: field(raster, anc.line),
        chroma: anc.space.is_chroma(),
        line: anc.line as u16,
        offset: if anc.space.is_horizontal() {
            IN_HORIZONTAL_BLANKING
        } else {
            AncPacket::ANY_OFFSET
        },
        stream: None,
        words: anc.words.iter().copied().collect(),
    }
}

/// Reads a packet that the engine has received. It must have its line's field.
fn anc(raster: &Raster, packet: &AncPacket) -> Anc {
    let line = packet.line.into();
    assert_eq!(
        packet.field,
        field(raster, line),
        "the field of line {line}"
    );

    let active_words = raster.width() * if raster.is_sd() { 2 } else { 1 };
    let is_horizontal = packet.offset == IN_HORIZONTAL_BLANKING
        || (active_words..raster.line_words()).contains(&packet.offset.into())
            && packet.offset < 0xFFC;
    let space = match (is_horizontal, packet.chroma) {
        (true, true) => Space::HorizontalChroma,
        (true, false) => Space::HorizontalLuma,
        (false, true) => Space::VerticalChroma,
        (false, false) => Space::VerticalLuma,
    };
    Anc {
        line,
        space,
        words: packet.words.to_vec(),
    }
}

/// A copy of one frame that the engine delivered.
pub struct Delivered {
    pub picture: Vec<u8>,
    /// Its samples, interleaved.
    pub audio: Vec<i32>,
    pub ancillary: Vec<Anc>,
    pub is_damaged: bool,
    pub time: Option<TaiTime>,
}

impl Delivered {
    /// Fails unless it is marked as whole, and has all of `content`.
    #[track_caller]
    pub fn assert_is(&self, content: &Content, case: &str) {
        assert!(!self.is_damaged, "{case}: it is damaged");
        assert!(self.picture == content.picture, "{case}: the picture");
        assert!(
            self.audio == content.interleaved(content.audio.len()),
            "{case}: the audio, of {} samples",
            self.audio.len()
        );
        assert_eq!(self.ancillary, content.ancillary, "{case}");
    }
}

/// All that the engine's receiver made of some packets.
pub struct Reception {
    pub frames: Vec<Delivered>,
    pub counters: ReceiveCounters,
    pub sdi: SdiCounters,
}

impl Reception {
    /// Receives packets into pixel groups.
    pub fn of(raster: &Raster, description: &Description, packets: &[Packet]) -> Self {
        let mut frames = Vec::new();
        let counters = receive_each(description, Layout::Pgroup, packets, |frame| {
            let packets = frame.ancillary.iter().flat_map(|data| &data.packets);
            frames.push(Delivered {
                picture: pixels(frame).to_vec(),
                audio: frame
                    .audio
                    .as_ref()
                    .map_or(Vec::new(), |block| block.samples.clone()),
                ancillary: packets.map(|packet| anc(raster, packet)).collect(),
                is_damaged: frame.damaged,
                time: frame.time,
            });
        });
        Self {
            frames,
            counters,
            sdi: counters.sdi.expect("the counters of SDI"),
        }
    }

    /// Whether each frame is marked as damaged.
    pub fn damage(&self) -> Vec<bool> {
        self.frames.iter().map(|frame| frame.is_damaged).collect()
    }

    /// Fails unless the frames are exactly these, and no fault has been counted.
    #[track_caller]
    pub fn assert_is(&self, contents: &[Content], case: &str) {
        let Self { counters, sdi, .. } = self;
        assert_eq!(self.frames.len(), contents.len(), "{case}: {counters:?}");
        for (number, (frame, content)) in self.frames.iter().zip(contents).enumerate() {
            frame.assert_is(content, &format!("{case}, frame {number}"));
        }

        let faults = [
            counters.flows.video.lost,
            counters.frames_damaged,
            sdi.crc_errors,
            sdi.timing_errors,
            sdi.embedded.samples_silent,
            sdi.embedded.anc_faulty,
        ];
        assert_eq!(faults, [0; 6], "{case}: {counters:?}");
    }
}
