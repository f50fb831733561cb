//! From the words of a raster to its content, with every word checked.

use super::ancillary::{Anc, PAYLOAD_ID, Space, read_space};
use super::content::{Content, Subframe};
use super::raster::Raster;
use super::words::{blank, line_crc, line_start, pack, sav};
use super::{audio_hd, audio_sd};

/// What one frame held.
#[derive(Default)]
pub struct Decoded {
    /// Its audio has every channel up to the last that was sent, active or not.
    pub content: Content,
    /// In HD, the luma clock of each of the first group's samples, counted from the frame's start.
    pub audio_clocks: Vec<i64>,
    /// A bit for each channel that a control packet calls active.
    pub active_channels: u16,
    /// The line of each control packet of the first group.
    pub control_lines: Vec<usize>,
    /// Every packet that holds the payload id.
    pub payload_ids: Vec<Anc>,
}

/// Reads the rasters of one signal, frame after frame.
pub struct Decoder {
    raster: Raster,
    /// The active words of the latest line, which the next line's CRC covers.
    active_before: Vec<u16>,
    /// The latest DBN of each group.
    block_numbers: [Option<u8>; 4],
}

impl Decoder {
    pub fn new(raster: Raster) -> Self {
        Self {
            raster,
            active_before: blank(raster.width() * 2),
            block_numbers: [None; 4],
        }
    }

    /// Reads the next frame, from its first EAV.
    pub fn frame(&mut self, words: &[u16]) -> Decoded {
        let raster = self.raster;
        assert_eq!(words.len(), raster.frame_words());
        let mut decoded = Decoded::default();
        decoded.content.picture = vec![0; raster.row_bytes() * raster.height()];

        for (number, line) in raster.line_numbers().zip(words.chunks(raster.line_words())) {
            self.check_framing(number, line);

            if let Some(row) = raster.row(number) {
                let active = &line[raster.active_start()..];
                let reserved = active.iter().filter(|word| !(4..=1019).contains(*word));
                assert_eq!(reserved.count(), 0, "reserved codes on line {number}");
                decoded.content.picture[row * raster.row_bytes()..][..raster.row_bytes()]
                    .copy_from_slice(&pack(active));
            }

            for space in Space::of_line(&raster, number) {
                let mut packets = read_space(&raster, space, number, line);
                if raster.is_sd() {
                    self.take_sd_audio(&mut packets, &mut decoded);
                } else {
                    self.take_hd_audio(&mut packets, &mut decoded);
                }
                for packet in packets {
                    self.take_other(packet, &mut decoded);
                }
            }
        }
        decoded
    }

    fn check_framing(&mut self, number: usize, line: &[u16]) {
        let raster = &self.raster;
        let start = line_start(raster, number);
        assert_eq!(line[..start.len()], start, "the start of line {number}");
        assert_eq!(
            line[raster.sav_start()..raster.active_start()],
            sav(raster, number),
            "the SAV of line {number}"
        );

        if !raster.is_sd() {
            assert_eq!(
                line[start.len()..raster.horizontal_start()],
                line_crc(&self.active_before, &start),
                "the CRC of line {number}"
            );
            self.active_before = line[raster.active_start()..].to_vec();
        }
    }

    /// Checks that an audio packet is the next of its group, and on a line that may have one.
    fn check_audio_place(&mut self, group: usize, packet: &Anc) {
        let Anc { line, space, .. } = *packet;
        assert!(
            space.is_horizontal() && !self.raster.follows_switching(line, 1),
            "audio on line {line}"
        );

        let number = packet.ids()[1];
        if let Some(before) = self.block_numbers[group].replace(number) {
            assert_eq!(number, before % 255 + 1, "DBN on line {line}");
        }
    }

    fn take_hd_audio(&mut self, packets: &mut Vec<Anc>, decoded: &mut Decoded) {
        let mut groups = Vec::new();
        packets.retain(|packet| {
            let Some(data) = audio_hd::DataPacket::read(packet) else {
                return true;
            };
            self.check_audio_place(data.group, packet);
            assert!(
                data.phase < self.raster.samples,
                "a phase on line {}",
                packet.line
            );
            groups.push(data.group);

            for (channel, subframe) in data.subframes.into_iter().enumerate() {
                decoded.channel(data.group * 4 + channel).push(subframe);
            }
            if data.group == 0 {
                let line = packet.line as i64 - 1 - i64::from(data.is_displaced);
                let clock = line * self.raster.samples as i64 + data.phase as i64;
                decoded.audio_clocks.push(clock);
            }
            false
        });

        for run in groups.chunk_by(|a, b| a == b) {
            let in_line = groups.iter().filter(|&&group| group == run[0]).count();
            assert!(
                in_line == run.len() && in_line <= self.raster.most_audio_packets(),
                "a line has the groups {groups:?}"
            );
        }
    }

    fn take_sd_audio(&mut self, packets: &mut Vec<Anc>, decoded: &mut Decoded) {
        for group in 0..4 {
            let mut take = |did: u8| {
                let at = packets.iter().position(|packet| packet.ids()[0] == did)?;
                Some(packets.remove(at))
            };
            let Some(data) = take(audio_sd::DATA_DIDS[group]) else {
                continue;
            };
            self.check_audio_place(group, &data);

            let mut entries = audio_sd::read_data(&data);
            if let Some(extended) = take(audio_sd::EXTENDED_DIDS[group]) {
                audio_sd::read_extended(&extended, group, &mut entries);
            }
            for entry in entries {
                decoded
                    .channel(group * 4 + entry.channel)
                    .push(entry.subframe);
            }
        }
    }

    fn take_other(&self, packet: Anc, decoded: &mut Decoded) {
        let (control_dids, control_words, active_word) = if self.raster.is_sd() {
            (audio_sd::CONTROL_DIDS, 18, 3)
        } else {
            (audio_hd::CONTROL_DIDS, 11, 2)
        };

        if let Some(group) = control_dids.iter().position(|&did| did == packet.ids()[0]) {
            assert_eq!(packet.space, Space::HorizontalLuma);
            assert_eq!(packet.user_words().len(), control_words);
            decoded.active_channels |= (packet.user_words()[active_word] & 0xF) << (4 * group);
            if group == 0 {
                decoded.control_lines.push(packet.line);
            }
        } else if packet.ids() == PAYLOAD_ID {
            decoded.content.payload_id = Some(packet.bytes().try_into().expect("four bytes"));
            decoded.payload_ids.push(packet);
        } else {
            decoded.content.ancillary.push(packet);
        }
    }
}

impl Decoded {
    fn channel(&mut self, index: usize) -> &mut Vec<Subframe> {
        let audio = &mut self.content.audio;
        if audio.len() <= index {
            audio.resize(index + 1, Vec::new());
        }
        &mut audio[index]
    }
}
