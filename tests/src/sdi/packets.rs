//! The RTP packets of ST 2022-6.

use super::network::{MEDIA, datagram};
use super::raster::Raster;
use super::words::{pack, unpack};
use crate::simulation::START;
use grainline_net::port::Packet;
use grainline_proto::media::TaiTime;

/// The bytes of the raster in every packet.
pub const MEDIA_BYTES: usize = 1376;
const RTP_CLOCK: i64 = 27_000_000;
const PAYLOAD_TYPE: u8 = 98;
/// A packet arrives this long after the instant that its timestamp names.
const LATENCY_NANOS: i64 = 20_000;

/// An RTP packet with no CSRC and no extension.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rtp {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: Vec<u8>,
}

impl Rtp {
    pub fn read(bytes: &[u8]) -> Self {
        assert_eq!(bytes[0], 0x80, "plain RTP of version 2");
        Self {
            marker: bytes[1] >= 0x80,
            payload_type: bytes[1] & 0x7F,
            sequence: u16::from_be_bytes([bytes[2], bytes[3]]),
            timestamp: u32::from_be_bytes(bytes[4..8].try_into().unwrap()),
            ssrc: u32::from_be_bytes(bytes[8..12].try_into().unwrap()),
            payload: bytes[12..].to_vec(),
        }
    }

    pub fn write(&self) -> Vec<u8> {
        [
            &[0x80, u8::from(self.marker) << 7 | self.payload_type][..],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
            &self.payload,
        ]
        .concat()
    }
}

/// Cuts a signal's words into packets. Each public field may be changed between frames.
pub struct Packetiser {
    raster: Raster,
    /// The words of the frame before, from which an early start takes its first.
    before: Vec<u16>,
    /// The period, since the epoch, of the next frame.
    pub period: i64,
    pub sequence: u16,
    pub frame_count: u8,
    pub ssrc: u32,
    /// A frame's packets open this many words before its first EAV.
    pub early_words: usize,
    /// CF. Unless it is 0, there is a video timestamp.
    pub clock_code: u8,
    /// Ext: the header's extension, in units of four bytes.
    pub extension_words: u8,
    /// FEC: 1 says that columns are sent, and 2 rows too.
    pub fec_code: u8,
    /// MAP, FRAME, FRATE and SAMPLE.
    pub format_codes: [u8; 4],
}

impl Packetiser {
    /// Makes a sender that starts just after [`START`], and whose sequence number soon wraps.
    pub fn new(raster: Raster) -> Self {
        Self {
            raster,
            before: Vec::new(),
            period: START.as_nanos() / 1_000_000_000 * raster.frames / raster.seconds + 2,
            sequence: 65_000,
            frame_count: 254,
            ssrc: 0x5D1,
            early_words: 0,
            clock_code: 0,
            extension_words: 0,
            fec_code: 0,
            format_codes: [0, raster.frame_code(), raster.rate_code(), 1],
        }
    }

    /// Returns the packets of the next frame, at the times of their arrival.
    pub fn frame(&mut self, words: Vec<u16>) -> Vec<Packet> {
        // Before the first frame, its own end stands in for the end of another.
        let before = if self.before.is_empty() {
            &words
        } else {
            &self.before
        };
        let cut = words.len() - self.early_words;
        let mut bytes = pack(&[&before[cut..], &words[..cut]].concat());
        let count = self.raster.packets();
        bytes.resize(count * MEDIA_BYTES, 0);

        let mut packets = Vec::with_capacity(count);
        for (index, media) in bytes.chunks(MEDIA_BYTES).enumerate() {
            let ticks = self.raster.packet_ticks(self.period, index);
            let rtp = Rtp {
                marker: index == count - 1,
                payload_type: PAYLOAD_TYPE,
                sequence: self.sequence,
                timestamp: ticks as u32,
                ssrc: self.ssrc,
                payload: [&self.payload_header(index), media].concat(),
            };
            let nanos =
                (i128::from(ticks) * 1_000_000_000 / i128::from(RTP_CLOCK)) as i64 + LATENCY_NANOS;
            packets.push(datagram(MEDIA, TaiTime::from_nanos(nanos), &rtp.write()));
            self.sequence = self.sequence.wrapping_add(1);
        }

        self.before = words;
        self.period += 1;
        self.frame_count = self.frame_count.wrapping_add(1);
        packets
    }

    /// Moves on as if so many frames had been sent, and lost.
    pub fn skip(&mut self, frames: usize) {
        self.period += frames as i64;
        self.frame_count = self.frame_count.wrapping_add(frames as u8);
        self.sequence = self
            .sequence
            .wrapping_add((frames * self.raster.packets()) as u16);
    }

    fn payload_header(&self, index: usize) -> Vec<u8> {
        let [map, frame, rate, sample] = self.format_codes.map(u32::from);
        let first = u32::from(self.extension_words) << 28
            | 1 << 27
            | u32::from(self.frame_count) << 16
            | u32::from(self.fec_code) << 9
            | u32::from(self.clock_code) << 5;
        let second = map << 28 | frame << 20 | rate << 12 | sample << 8;
        let mut header = [first.to_be_bytes(), second.to_be_bytes()].concat();

        if self.clock_code != 0 {
            let words =
                self.period as usize * self.raster.frame_words() + index * MEDIA_BYTES * 4 / 5;
            header.extend((words as u32).to_be_bytes());
        }
        // Each item has a tag that nobody knows, a length, and two bytes.
        header.extend([0x7E, 2, 0xFF, 0xC0].repeat(self.extension_words.into()));
        header
    }
}

impl Raster {
    /// The packets of a frame.
    pub fn packets(&self) -> usize {
        self.frame_words() * 5 / 4 / MEDIA_BYTES + 1
    }

    /// The 27 MHz clock at the first byte of a packet of the frame in this period (ST 2022-8).
    pub fn packet_ticks(&self, period: i64, index: usize) -> i64 {
        let frame_ticks = RTP_CLOCK * self.seconds / self.frames;
        let ticks_in = |bits: usize| bits as i64 * frame_ticks / (self.frame_words() as i64 * 10);

        // The alignment point is a whole number of ticks after the first packet's timestamp.
        let first = period * frame_ticks - ticks_in(self.alignment_samples() * 20);
        first + ticks_in(index * MEDIA_BYTES * 8)
    }
}

/// What the packets from one marker to the next held.
pub struct PacketFrame {
    /// The raster that their headers name.
    pub raster: Raster,
    /// The payload header, which is the same in each.
    pub header: [u8; 8],
    /// A frame's worth of words.
    pub words: Vec<u16>,
    /// The RTP timestamp of each packet.
    pub timestamps: Vec<u32>,
}

/// Reads whole frames from packets that are in order, with none missing.
pub fn depacketise(packets: &[Packet]) -> Vec<PacketFrame> {
    let packets = Vec::from_iter(packets.iter().map(|packet| Rtp::read(packet.payload())));
    for pair in packets.windows(2) {
        assert_eq!(pair[1].sequence, pair[0].sequence.wrapping_add(1));
        assert_eq!(pair[1].ssrc, pair[0].ssrc);
    }

    let frames = Vec::from_iter(packets.split_inclusive(|rtp| rtp.marker).map(read_frame));
    for pair in frames.windows(2) {
        assert_eq!(
            pair[1].header[1],
            pair[0].header[1].wrapping_add(1),
            "FRCount"
        );
    }
    frames
}

fn read_frame(packets: &[Rtp]) -> PacketFrame {
    let header: [u8; 8] = packets[0].payload[..8].try_into().unwrap();
    let bits = u64::from_be_bytes(header);
    let field = |start: u32, width: u32| (bits << start >> (64 - width)) as u8;
    assert_eq!(
        [field(4, 1), field(5, 3), field(18, 2)],
        [1, 0, 0],
        "F, VSID and S"
    );
    assert_eq!([field(32, 4), field(52, 4)], [0, 1], "MAP and SAMPLE");
    assert_eq!([field(27, 5), field(56, 8)], [0, 0], "the reserved bits");

    let is_named =
        |raster: &Raster| [raster.frame_code(), raster.rate_code()] == [field(36, 8), field(44, 8)];
    let raster = Raster::ALL
        .into_iter()
        .find(is_named)
        .expect("a known FRAME and FRATE");
    assert_eq!(packets.len(), raster.packets(), "the packets of a frame");
    assert!(packets[packets.len() - 1].marker);

    let media_start = 8 + 4 * usize::from(field(23, 4) != 0) + 4 * usize::from(field(0, 4));
    let mut bytes = Vec::with_capacity(packets.len() * MEDIA_BYTES);
    for packet in packets {
        assert_eq!(packet.payload_type, PAYLOAD_TYPE);
        assert_eq!(packet.payload[..8], header);
        assert_eq!(packet.payload.len(), media_start + MEDIA_BYTES);
        bytes.extend_from_slice(&packet.payload[media_start..]);
    }

    let (used, fill) = bytes.split_at(raster.frame_words() * 5 / 4);
    assert!(fill.iter().all(|&byte| byte == 0), "the last packet's fill");
    PacketFrame {
        raster,
        header,
        words: unpack(used),
        timestamps: packets.iter().map(|packet| packet.timestamp).collect(),
    }
}
