//! Reading captures and SDPs for the tests of pacing, with none of the product's own parsers.

use crate::judge::{Judge, SenderType, Stream, Verdict};
use crate::{Lab, Running, eventually};
use std::net::{Ipv4Addr, SocketAddrV4};

pub(crate) const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// How a little-endian capture with nanosecond stamps begins.
const MAGIC: [u8; 4] = [0x4D, 0x3C, 0xB2, 0xA1];
/// The Ethernet, IP, UDP and RTP headers, which are all that is read of a frame.
const HEADERS: usize = 54;
const IPV4: u16 = 0x0800;
const FILLER: u16 = 0x88B5;
const UDP: u8 = 17;

pub const SECOND: i64 = 1_000_000_000;

/// One Ethernet frame of a capture.
#[derive(Debug, Clone, Copy)]
pub struct Frame {
    /// Its stamp, in nanoseconds since the epoch.
    pub time: i64,
    /// Its length on the link, without the check sequence.
    pub len: usize,
    headers: [u8; HEADERS],
}

impl Frame {
    fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        self.headers[at..at + N].try_into().unwrap()
    }

    pub fn destination_mac(&self) -> [u8; 6] {
        self.bytes(0)
    }

    pub fn source_mac(&self) -> [u8; 6] {
        self.bytes(6)
    }

    fn ether_type(&self) -> u16 {
        u16::from_be_bytes(self.bytes(12))
    }

    pub fn is_filler(&self) -> bool {
        self.ether_type() == FILLER
    }

    /// Where it goes, if it is a UDP datagram.
    pub fn destination(&self) -> Option<SocketAddrV4> {
        let address = Ipv4Addr::from(self.bytes::<4>(30));
        let port = u16::from_be_bytes(self.bytes(36));
        let is_udp = self.ether_type() == IPV4 && self.headers[23] == UDP;
        is_udp.then_some(SocketAddrV4::new(address, port))
    }

    pub fn rtp_marker(&self) -> bool {
        self.headers[43] & 0x80 != 0
    }

    pub fn rtp_timestamp(&self) -> u32 {
        u32::from_be_bytes(self.bytes(46))
    }

    /// The nanoseconds from the instant that its RTP timestamp names until it was sent.
    pub fn delay(&self, clock_rate: i128) -> i64 {
        let now = i128::from(self.time) * clock_rate / i128::from(SECOND);
        let ticks = now + i128::from(self.rtp_timestamp().wrapping_sub(now as u32) as i32);
        self.time - (ticks * i128::from(SECOND) / clock_rate) as i64
    }
}

/// One record of a capture file.
pub(crate) struct Record<'a> {
    /// Its stamp, in nanoseconds since the epoch.
    pub time: i64,
    /// The frame's length on the link.
    pub len: usize,
    /// As much of the frame as was kept.
    pub data: &'a [u8],
}

/// Splits a capture file into its records, as far as it has been written.
pub(crate) fn records(file: &[u8]) -> Vec<Record<'_>> {
    let Some((header, mut rest)) = file.split_at_checked(FILE_HEADER) else {
        return Vec::new();
    };
    assert_eq!(header[..4], MAGIC, "the capture has no nanosecond stamps");

    let mut records = Vec::new();
    while let Some((record, after)) = rest.split_at_checked(RECORD_HEADER) {
        let word = |at: usize| u32::from_le_bytes(record[at..at + 4].try_into().unwrap());
        let Some((data, after)) = after.split_at_checked(word(8) as usize) else {
            break;
        };
        rest = after;

        records.push(Record {
            time: i64::from(word(0)) * SECOND + i64::from(word(4)),
            len: word(12) as usize,
            data,
        });
    }
    records
}

/// Reads a capture in the lab, as far as it has been written.
pub fn read_frames(lab: &Lab, name: &str) -> Vec<Frame> {
    let frame = |record: Record| {
        let mut headers = [0; HEADERS];
        let kept = record.data.len().min(HEADERS);
        headers[..kept].copy_from_slice(&record.data[..kept]);
        Frame {
            time: record.time,
            len: record.len,
            headers,
        }
    };
    records(&lab.read(name)).into_iter().map(frame).collect()
}

/// Picks out the packets that go to one address.
pub fn flow(frames: &[Frame], to: &str) -> Vec<Frame> {
    let to = to.parse().expect("an address and a port");
    let is_ours = |frame: &&Frame| frame.destination() == Some(to);
    frames.iter().filter(is_ours).copied().collect()
}

/// A tcpdump that is capturing headers in the receiver's namespace.
pub struct Tcpdump<'a> {
    lab: &'a Lab,
    file: String,
    running: Running,
}

impl<'a> Tcpdump<'a> {
    pub fn start(lab: &'a Lab, interface: &str) -> Self {
        // The buffer holds a whole test's packets, so none is lost if tcpdump gets no CPU time.
        let file = format!("{interface}.pcap");
        let running = lab.listen(&format!(
            "exec tcpdump -i {interface} -Z root -s {HEADERS} -B 131072 -U \
             --time-stamp-precision nano -w {file}"
        ));
        Self { lab, file, running }
    }

    /// Waits until so many packets to this address have been captured, and returns every frame.
    #[track_caller]
    pub fn stop_after(self, packets: usize, to: &str) -> Vec<Frame> {
        eventually("tcpdump to write every packet", || {
            flow(&read_frames(self.lab, &self.file), to).len() >= packets
        });
        self.running.interrupt();
        read_frames(self.lab, &self.file)
    }
}

/// The format parameters of the first video flow in an SDP.
pub struct Declared {
    parameters: String,
}

impl Declared {
    #[track_caller]
    pub fn read(lab: &Lab, name: &str) -> Self {
        let sdp = lab.text(name);
        let line = sdp.lines().find_map(|line| line.strip_prefix("a=fmtp:96 "));
        Self {
            parameters: line.expect("a video flow").to_owned(),
        }
    }

    /// A parameter's value, which is empty for a flag such as `interlace`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.parameters.split("; ").find_map(|parameter| {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            (key == name).then_some(value)
        })
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name).map(|value| value.parse().expect(name))
    }

    /// Judges the packets of so many whole frames by the sender type and TROFF that are declared.
    #[track_caller]
    pub fn judge(&self, packets: &[Frame], frames: usize) -> Verdict {
        assert!(
            !packets.is_empty() && packets.len().is_multiple_of(frames),
            "{} packets are not {frames} whole frames",
            packets.len()
        );

        let stream = self.stream(packets.len() / frames);
        let mut judge = Judge::new(stream, self.number("TROFF"));
        for packet in packets {
            judge.packet(packet.time, packet.rtp_timestamp(), packet.rtp_marker());
        }
        judge.verdict()
    }

    fn stream(&self, packets_per_frame: usize) -> Stream {
        let rate = self.get("exactframerate").expect("a frame rate");
        let (frames, seconds) = rate.split_once('/').unwrap_or((rate, "1"));
        let sender = match self.get("TP") {
            Some("2110TPN") => SenderType::Narrow,
            Some("2110TPNL") => SenderType::NarrowLinear,
            Some("2110TPW") => SenderType::Wide,
            other => panic!("{other:?} is no sender type"),
        };

        Stream {
            rows: self.number("height").expect("a height"),
            has_two_fields: self.get("interlace").is_some(),
            frames: frames.parse().unwrap(),
            seconds: seconds.parse().unwrap(),
            packets: packets_per_frame as i128,
            max_udp: self.number("MAXUDP").unwrap_or(1460).into(),
            sender,
        }
    }
}
