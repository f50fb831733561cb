//! Sorting datagrams into flows, and keeping the memory that they take within bounds.

use super::clock::CaptureClock;
use super::flow::{FlowAnalysis, Room};
use super::pairs::{Pair, Pairs};
use crate::media::TaiTime;
use crate::wire::{sdp::Description, udp::Datagram};
use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

/// The most flows that are listed.
const MAX_FLOWS: usize = 4096;
/// The most flows that are measured as RTP.
const MAX_RTP_FLOWS: usize = 512;
/// The most headers that are kept over all flows. It is several frames of the largest format.
const MAX_WAITING: usize = 600_000;
/// The most flows of which a picture is kept.
const MAX_PICTURES: usize = 8;

/// What tells one flow from another.
#[derive(PartialEq, Eq, Hash)]
struct FlowKey {
    source: Ipv4Addr,
    destination: SocketAddrV4,
}

/// Finds and measures the flows in a capture, or on a live link.
///
/// Give it each datagram with [`Analyser::packet`], call [`Analyser::finish`], and read `flows`.
#[derive(Default)]
pub struct Analyser {
    /// What these descriptions state is taken in place of what the packets suggest.
    pub described: Vec<Description>,
    /// The clock of the arrival times. With `None` it is found from each flow's timestamps.
    pub clock: Option<CaptureClock>,
    /// Whether to keep a small picture of the first few video flows.
    pub pictures: bool,
    /// The flows, in the order of their first packets.
    pub flows: Vec<FlowAnalysis>,
    /// The datagrams of flows that were beyond the limit on their number.
    pub unlisted: u64,
    /// Each flow's index in `flows`.
    indices: HashMap<FlowKey, usize>,
    /// The index of the last datagram's flow.
    latest: usize,
    rtp_flows: usize,
    /// The headers that are kept by flows whose content is not yet known.
    waiting: usize,
    pictures_kept: usize,
    pairs: Pairs,
}

impl Analyser {
    /// Takes in a datagram that arrived at `time`.
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        let Some(index) = self.flow_index(datagram) else {
            self.unlisted += 1;
            return;
        };

        let flow = &mut self.flows[index];
        let was_rtp = flow.is_rtp();
        let had_picture = flow.keeps_picture();
        let room = Room {
            rtp: self.rtp_flows < MAX_RTP_FLOWS,
            picture: self.pictures && self.pictures_kept < MAX_PICTURES,
        };
        let Some(seen) = flow.packet(datagram, time, room) else {
            return;
        };

        self.rtp_flows += usize::from(!was_rtp);
        self.pictures_kept += usize::from(!had_picture && flow.keeps_picture());
        self.pairs
            .packet(index, &seen.header, seen.has_extended_sequence, datagram);

        if flow.waiting() > 0 {
            self.waiting += 1;
            if flow.is_settled() || self.waiting > MAX_WAITING {
                self.waiting -= flow.waiting();
                flow.decide(&self.described, self.clock);
            }
        }
    }

    /// Finds a datagram's flow, or adds it. Returns `None` if there is no room for another.
    fn flow_index(&mut self, datagram: &Datagram) -> Option<usize> {
        let source = datagram.source;
        let destination = datagram.destination;

        // Packets come in runs, so most need no look-up.
        if let Some(flow) = self.flows.get(self.latest)
            && flow.source == source
            && flow.destination == destination
        {
            return Some(self.latest);
        }

        let key = FlowKey {
            source,
            destination,
        };
        self.latest = match self.indices.get(&key) {
            Some(&index) => index,
            None if self.flows.len() == MAX_FLOWS => return None,
            None => {
                let index = self.flows.len();
                self.flows.push(FlowAnalysis::new(source, destination));
                self.indices.insert(key, index);
                index
            }
        };
        Some(self.latest)
    }

    /// Completes every flow's measurements. Call it after the last packet.
    pub fn finish(&mut self) {
        for flow in &mut self.flows {
            flow.finish(&self.described, self.clock);
        }
    }

    /// Returns the pairs of flows that carry the same packets (ST 2022-7).
    pub fn pairs(&self) -> impl Iterator<Item = &Pair> {
        // A chance likeness of a few packets makes no pair: a tenth of one flow must match.
        self.pairs.found.iter().filter(|pair| {
            pair.flows
                .iter()
                .any(|&index| pair.skew.count * 10 >= self.flows[index].packets)
        })
    }
}
