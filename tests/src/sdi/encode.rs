//! From a frame's content to the words of its raster.

use super::ancillary::{Anc, PAYLOAD_ID, Space, write_space};
use super::content::{Content, Subframe};
use super::raster::Raster;
use super::words::{blank, line_crc, line_start, sav, unpack};
use super::{audio_hd, audio_sd};

/// Makes the rasters of one signal, frame after frame.
pub struct Encoder {
    raster: Raster,
    /// The active words of the latest line, which the next line's CRC covers.
    active_before: Vec<u16>,
    /// The latest DBN of each group.
    block_numbers: [u8; 4],
    /// Whether audio has its control packets, which SD may do without.
    pub has_control_packets: bool,
    /// Whether SD audio has its extended packets, and so all 24 bits.
    pub has_extended_packets: bool,
}

/// The packets of each line of a frame, by its number.
type Placed = Vec<Vec<Anc>>;

impl Encoder {
    pub fn new(raster: Raster) -> Self {
        Self {
            raster,
            active_before: blank(raster.width() * 2),
            block_numbers: [0; 4],
            has_control_packets: true,
            has_extended_packets: true,
        }
    }

    /// Returns the words of the next frame, from its first EAV.
    pub fn frame(&mut self, content: &Content) -> Vec<u16> {
        let raster = self.raster;
        let placed = self.place(content);

        let mut words = Vec::with_capacity(raster.frame_words());
        for number in raster.line_numbers() {
            let mut line = line_start(&raster, number);
            if !raster.is_sd() {
                line.extend(line_crc(&self.active_before, &line));
            }
            line.extend(blank(raster.sav_start() - raster.horizontal_start()));
            line.extend(sav(&raster, number));
            line.extend(match raster.row(number) {
                Some(row) => {
                    unpack(&content.picture[row * raster.row_bytes()..][..raster.row_bytes()])
                }
                None => blank(raster.width() * 2),
            });

            for space in Space::of_line(&raster, number) {
                write_space(&raster, space, &placed[number], &mut line);
            }
            words.extend_from_slice(&line);
            self.active_before = line.split_off(raster.active_start());
        }
        words
    }

    fn place(&mut self, content: &Content) -> Placed {
        let raster = self.raster;
        let mut placed = vec![Vec::new(); raster.lines + 1];

        for switching in raster.switching_lines() {
            if self.has_control_packets {
                placed[switching + 2].extend(self.control_packets(switching + 2, content));
            }
            if let Some(bytes) = content.payload_id {
                let line = switching + 3;
                let packet = |space| Anc::of_bytes(line, space, PAYLOAD_ID, &bytes);
                placed[line].push(packet(Space::HorizontalLuma));
                if raster.is_3g() {
                    placed[line].push(packet(Space::HorizontalChroma));
                }
            }
        }

        if raster.is_sd() {
            self.place_sd_audio(&content.audio, &mut placed);
        } else {
            self.place_hd_audio(&content.audio, &mut placed);
        }
        for packet in &content.ancillary {
            placed[packet.line].push(packet.clone());
        }
        placed
    }

    fn control_packets(&self, line: usize, content: &Content) -> Vec<Anc> {
        let packet = |(group, channels): (usize, &[Vec<Subframe>])| {
            let active = (1 << channels.len()) - 1;
            if self.raster.is_sd() {
                audio_sd::control_packet(line, group, active)
            } else {
                audio_hd::control_packet(line, group, active)
            }
        };
        content.audio.chunks(4).enumerate().map(packet).collect()
    }

    fn next_block_number(&mut self, group: usize) -> u8 {
        self.block_numbers[group] = self.block_numbers[group] % 255 + 1;
        self.block_numbers[group]
    }

    /// Spreads the samples evenly over the frame. One that finds its line closed or full is
    /// displaced to the next.
    fn place_hd_audio(&mut self, audio: &[Vec<Subframe>], placed: &mut Placed) {
        let raster = self.raster;
        for (group, channels) in audio.chunks(4).enumerate() {
            let length = channels[0].len();
            let mut in_line = vec![0; raster.lines + 2];
            for index in 0..length {
                let clock = index * raster.samples * raster.lines / length;
                let usual = clock / raster.samples + 1;
                let is_displaced = raster.follows_switching(usual, 1)
                    || in_line[usual] == raster.most_audio_packets();
                let line = usual + usize::from(is_displaced);

                let packet = audio_hd::DataPacket {
                    group,
                    block_number: self.next_block_number(group),
                    phase: clock % raster.samples,
                    is_displaced,
                    subframes: [0, 1, 2, 3].map(|channel| subframe(channels, channel, index)),
                };
                in_line[line] += 1;
                placed[line].push(packet.write(line));
            }
        }
    }

    /// Spreads the samples evenly over the lines that have nothing else in their blanking. Only
    /// the pairs that are in use are sent.
    fn place_sd_audio(&mut self, audio: &[Vec<Subframe>], placed: &mut Placed) {
        let raster = self.raster;
        let is_free = |&line: &usize| placed[line].is_empty() && !raster.follows_switching(line, 1);
        let lines: Vec<usize> = raster.line_numbers().filter(is_free).collect();

        for (turn, &line) in lines.iter().enumerate() {
            for (group, channels) in audio.chunks(4).enumerate() {
                let length = channels[0].len();
                let mut entries = Vec::new();
                for index in turn * length / lines.len()..(turn + 1) * length / lines.len() {
                    for channel in 0..channels.len().next_multiple_of(2) {
                        let subframe = subframe(channels, channel, index);
                        entries.push(audio_sd::Entry { channel, subframe });
                    }
                }

                let number = self.next_block_number(group);
                placed[line].push(audio_sd::data_packet(line, group, number, &entries));
                if self.has_extended_packets {
                    placed[line].push(audio_sd::extended_packet(line, group, number, &entries));
                }
            }
        }
    }
}

/// One sample of a group, or silence if the group lacks that channel.
fn subframe(channels: &[Vec<Subframe>], channel: usize, index: usize) -> Subframe {
    let samples = channels.get(channel);
    samples.map_or(Subframe::default(), |samples| samples[index])
}
