//! Finding the flows among any packets, and measuring each, in one pass and in bounded memory.
//!
//! A flow's headers are kept until it has shown what it holds, and are then measured from the first.

mod ancillary;
mod audio;
mod flow;
mod other;
mod pairs;
mod thumbnail;
mod video;

pub use ancillary::{AncillaryAnalysis, AncillaryType, TimecodeRange};
pub use audio::AudioAnalysis;
pub use flow::{Content, FlowAnalysis, FlowTiming, RtpSender};
pub use other::PtpAnalysis;
pub use pairs::Pair;
pub use video::{BufferUse, Verdict, VideoAnalysis};

use crate::media::{Rate, TaiTime, TimeSpan};
use crate::stream::sequence::Stamp;
use crate::wire::{sdp::Description, udp::Datagram};
use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

/// The most flows that are listed, and the most of them that are measured as RTP.
const MAX_FLOWS: usize = 4096;
const MAX_RTP_FLOWS: usize = 512;
/// Headers kept over all flows: several frames of the largest format.
const MAX_WAITING: usize = 600_000;
const MAX_PICTURES: usize = 8;

/// What the times of arrival are on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CaptureClock {
    /// The same as the flow's timestamps.
    Ptp,
    /// UTC, which is this many seconds behind.
    Utc(i64),
    /// Neither, so that only intervals mean anything.
    Free,
}

impl CaptureClock {
    /// A flow on our clock arrives within `patience` of its timestamps.
    fn of(headers: &[Header], clock: Rate, patience: TimeSpan) -> Self {
        let fits = |candidate: &Self| {
            let least = headers
                .iter()
                .map(|header| candidate.latency(header, clock))
                .min();
            least.is_some_and(|least| (TimeSpan::from_millis(-1)..patience).contains(&least))
        };
        [Self::Ptp, Self::Utc(37), Self::Utc(36)]
            .into_iter()
            .find(fits)
            .unwrap_or(Self::Free)
    }

    fn tai(self, time: TaiTime) -> TaiTime {
        if let Self::Utc(seconds) = self {
            time + TimeSpan::from_secs(seconds)
        } else {
            time
        }
    }

    /// From a packet's timestamp to its arrival.
    fn latency(self, header: &Header, clock: Rate) -> TimeSpan {
        let time = self.tai(header.time);
        time - clock.time_of(Rate::unwrap(header.stamp.timestamp, clock.index_at(time)))
    }
}

/// What is kept of an RTP packet.
#[derive(Debug, Clone, Copy)]
struct Header {
    time: TaiTime,
    ssrc: u32,
    stamp: Stamp,
    /// If it reads as video: the row of its first segment, whether that starts the row, and its field.
    row: u16,
    starts_row: bool,
    second_field: bool,
}

#[derive(Default)]
pub struct Analyser {
    /// What is stated here is taken in place of what the packets suggest.
    pub described: Vec<Description>,
    /// `None` finds it from each flow's timestamps.
    pub clock: Option<CaptureClock>,
    /// Keep a small picture of the first few video flows.
    pub pictures: bool,
    /// In the order of their first packets.
    pub flows: Vec<FlowAnalysis>,
    /// Datagrams of flows beyond the limit.
    pub unlisted: u64,
    places: HashMap<(Ipv4Addr, SocketAddrV4), usize>,
    latest: usize,
    rtp_flows: usize,
    waiting: usize,
    pictures_kept: usize,
    pairs: pairs::Pairs,
}

impl Analyser {
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        let Some(index) = self.place(datagram) else {
            return self.unlisted += 1;
        };
        let flow = &mut self.flows[index];
        let (was_rtp, had_picture) = (flow.is_rtp(), flow.keeps_picture());
        let room = flow::Room {
            rtp: self.rtp_flows < MAX_RTP_FLOWS,
            picture: self.pictures && self.pictures_kept < MAX_PICTURES,
        };
        let Some((header, has_high)) = flow.packet(datagram, time, room) else {
            return;
        };
        self.rtp_flows += usize::from(!was_rtp);
        self.pictures_kept += usize::from(!had_picture && flow.keeps_picture());
        self.pairs.packet(index, &header, has_high, datagram);
        if flow.waiting() > 0 {
            self.waiting += 1;
            if flow.is_settled() || self.waiting > MAX_WAITING {
                self.waiting -= flow.waiting();
                flow.decide(&self.described, self.clock);
            }
        }
    }

    fn place(
        &mut self,
        &Datagram {
            source,
            destination,
            ..
        }: &Datagram,
    ) -> Option<usize> {
        if self
            .flows
            .get(self.latest)
            .is_none_or(|flow| (flow.source, flow.destination) != (source, destination))
        {
            self.latest = match self.places.get(&(source, destination)) {
                Some(&index) => index,
                None if self.flows.len() == MAX_FLOWS => return None,
                None => {
                    self.flows.push(FlowAnalysis::new(source, destination));
                    *self
                        .places
                        .entry((source, destination))
                        .or_insert(self.flows.len() - 1)
                }
            };
        }
        Some(self.latest)
    }

    /// Call it after the last packet.
    pub fn finish(&mut self) {
        self.flows
            .iter_mut()
            .for_each(|flow| flow.finish(&self.described, self.clock));
    }

    /// Flows that carry the same packets (ST 2022-7).
    pub fn pairs(&self) -> impl Iterator<Item = &Pair> {
        // A chance likeness of a few packets makes no pair.
        let is_real = |pair: &&Pair| {
            pair.flows
                .iter()
                .any(|&index| pair.skew.count * 10 >= self.flows[index].packets)
        };
        self.pairs.found.iter().filter(is_real)
    }
}
