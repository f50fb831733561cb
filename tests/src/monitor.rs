//! An analyser at the far end of a modelled link. It reads the frames' own bytes, and uses none of
//! the engine's parsers.

use crate::judge::{Judge, Verdict};
use grainline_net::port::Packet;
use grainline_proto::media::{TaiTime, TimeSpan};
use std::net::{Ipv4Addr, SocketAddrV4};

/// Where the fields are in an untagged frame of IPv4, UDP and RTP.
const DESTINATION_IP: usize = 30;
const DESTINATION_PORT: usize = 36;
const RTP_MARKER: usize = 43;
const RTP_TIMESTAMP: usize = 46;

/// When the packets of an audio or ancillary flow arrived, counted from their RTP timestamps.
#[derive(Debug, Clone, Copy)]
pub struct Delays {
    pub packets: u64,
    pub least: TimeSpan,
    pub greatest: TimeSpan,
}

/// What is measured of one flow.
enum Check {
    Video(Box<Judge>),
    Delay { clock_rate: u32, delays: Delays },
}

/// Watches the flows of one link.
#[derive(Default)]
pub struct Monitor {
    /// While it is `Some`, every media packet is copied into it.
    pub recording: Option<Vec<Packet>>,
    /// The destination of each flow, in the order of `checks`.
    destinations: Vec<SocketAddrV4>,
    checks: Vec<Check>,
}

impl Monitor {
    /// Has the video that goes to `destination` judged.
    pub fn judge(&mut self, destination: SocketAddrV4, judge: Judge) {
        self.destinations.push(destination);
        self.checks.push(Check::Video(Box::new(judge)));
    }

    /// Has the delays of the flow that goes to `destination` measured.
    pub fn time(&mut self, destination: SocketAddrV4, clock_rate: u32) {
        let delays = Delays {
            packets: 0,
            least: TimeSpan::MAX,
            greatest: TimeSpan::ZERO,
        };
        self.destinations.push(destination);
        self.checks.push(Check::Delay { clock_rate, delays });
    }

    /// Returns the verdict on each video flow, in the order that they were added.
    pub fn verdicts(&self) -> Vec<Verdict> {
        let verdict = |check: &Check| match check {
            Check::Video(judge) => Some(judge.verdict()),
            Check::Delay { .. } => None,
        };
        self.checks.iter().filter_map(verdict).collect()
    }

    /// Returns the delays of the audio or ancillary flow that goes to `destination`.
    pub fn delays(&self, destination: SocketAddrV4) -> Delays {
        match self.checks[self.index_of(destination)] {
            Check::Delay { delays, .. } => delays,
            Check::Video(_) => panic!("{destination} is video"),
        }
    }

    fn index_of(&self, destination: SocketAddrV4) -> usize {
        let index = self
            .destinations
            .iter()
            .position(|&known| known == destination);
        index.expect("a flow that is watched")
    }

    /// Takes a media packet's Ethernet frame, which started to arrive at `time`.
    pub fn frame(&mut self, time: TaiTime, frame: &[u8]) {
        if let Some(recording) = &mut self.recording {
            recording.push(Packet {
                time,
                ethernet: frame.to_vec(),
            });
        }

        let word = |at: usize| u32::from_be_bytes(frame[at..at + 4].try_into().expect("4 bytes"));
        let port = (word(DESTINATION_PORT) >> 16) as u16;
        let index = self.index_of(SocketAddrV4::new(
            Ipv4Addr::from(word(DESTINATION_IP)),
            port,
        ));
        let timestamp = word(RTP_TIMESTAMP);

        match &mut self.checks[index] {
            Check::Video(judge) => {
                judge.packet(time.as_nanos(), timestamp, frame[RTP_MARKER] >= 0x80)
            }
            Check::Delay { clock_rate, delays } => {
                let now = i128::from(time.as_nanos()) * i128::from(*clock_rate) / 1_000_000_000;
                let ticks = (now as u32).wrapping_sub(timestamp) as i32;
                let delay =
                    TimeSpan::from_nanos(i64::from(ticks) * 1_000_000_000 / i64::from(*clock_rate));
                delays.packets += 1;
                delays.least = delays.least.min(delay);
                delays.greatest = delays.greatest.max(delay);
            }
        }
    }
}
