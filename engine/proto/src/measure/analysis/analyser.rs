//! Sorting datagrams into flows, and keeping the memory that they take within bounds.

use super::clock::CaptureClock;
use super::conduct::gcd;
use super::flow::{FlowAnalysis, Given, Hindsight, MAX_READERS, Room, Seen};
use super::identify::Content;
use super::latency::LatencyLimits;
use super::pairs::{Pair, Pairs};
use super::sdi::RepairAnalysis;
use crate::media::{TaiTime, TimeSpan};
use crate::wire::sdp::RepairStream;
use crate::wire::{sdp::Description, udp::Datagram};
use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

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
    /// Limits on latency in place of the standard ones.
    pub limits: LatencyLimits,
    /// A time throughout which packets were captured, if more is known than the flows show.
    /// [`Analyser::finish`] widens it to take in all ST 2110 flows.
    pub span: Option<Range<TaiTime>>,
    /// How long after the start of `span` a flow may begin, as when its group was only then joined.
    pub join_time: TimeSpan,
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
    /// The indices of the flows that were given a reader of SDI.
    readers: Vec<usize>,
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
        if !seen.is_copy {
            self.pairs
                .packet(index, &seen.header, seen.has_extended_sequence, datagram);
        }

        if seen.header.sdi.is_some() || seen.is_repair {
            self.read_sdi(index, &seen, datagram, time);
        }

        let flow = &mut self.flows[index];
        if flow.waiting() > 0 {
            self.waiting += 1;
            if flow.is_settled() || self.waiting > MAX_WAITING {
                self.waiting -= flow.waiting();
                flow.decide(Given {
                    described: &self.described,
                    clock: self.clock,
                    limits: self.limits,
                });
            }
        }
    }

    /// Gives a packet of an SDI signal, or of its FEC, to the reader of that signal.
    fn read_sdi(&mut self, index: usize, seen: &Seen, datagram: &Datagram, time: TaiTime) {
        if seen.header.sdi.is_none() {
            for &index in &self.readers {
                let flow = &mut self.flows[index];
                if flow.source == datagram.source
                    && let Some(reader) = &mut flow.reader
                {
                    reader.repair_packet(datagram, time);
                }
            }
            return;
        }

        if self.flows[index].needs_reader() {
            self.readers
                .retain(|&index| self.flows[index].reader.is_some());
            if self.readers.len() < MAX_READERS {
                self.readers.push(index);
                self.flows[index].start_reader(&self.described, seen.payload_type, self.pictures);
            }
        }
        if let Some(reader) = &mut self.flows[index].reader {
            reader.media_packet(datagram, time);
        }
    }

    /// Tells each SDI signal of its FEC flows, and each of those of its signal.
    fn match_repair_flows(&mut self) {
        for index in 0..self.flows.len() {
            let media = &self.flows[index];
            if !matches!(media.content, Content::Sdi(_)) {
                continue;
            }
            let source = media.source;
            let protects = media.destination;
            let addresses = media.repair_addresses(&self.described);

            let mut found = Vec::new();
            for (stream, destination) in RepairStream::ALL.into_iter().zip(addresses) {
                if let Some(&other) = self.indices.get(&FlowKey {
                    source,
                    destination,
                }) && let Content::Repair(repair) = &mut self.flows[other].content
                {
                    repair.protects = Some(protects);
                    if repair.offset == 1 {
                        repair.stream = stream;
                    }
                    found.push(*repair);
                }
            }
            if let Content::Sdi(sdi) = &mut self.flows[index].content {
                sdi.has_repair = !found.is_empty();
                sdi.matrix = RepairAnalysis::matrix_of(&found);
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
            flow.decide(Given {
                described: &self.described,
                clock: self.clock,
                limits: self.limits,
            });
        }

        self.match_repair_flows();

        for flow in self.flows.iter().filter(|flow| flow.conduct().is_some()) {
            let span = self
                .span
                .get_or_insert(flow.first_arrival..flow.last_arrival);
            span.start = span.start.min(flow.first_arrival);
            span.end = span.end.max(flow.last_arrival);
        }
        let Some(span) = &self.span else { return };

        let capture = Hindsight {
            clock: self.clock.or_else(|| self.proven_clock()),
            coarse_tick: self.coarse_tick(),
            start: span.start + self.join_time,
            end: span.end,
            stagger: self.stagger(),
        };
        for flow in &mut self.flows {
            flow.finish(capture);
        }
    }

    /// Finds the clock that most flows agree with. Of equals it takes UTC, since a flow that
    /// seems to be on PTP beside that one is stamped in UTC itself.
    fn proven_clock(&self) -> Option<CaptureClock> {
        let proofs = || {
            self.flows
                .iter()
                .filter_map(|flow| flow.latency()?.proven_clock())
        };
        proofs().max_by_key(|&clock| {
            let votes = proofs().filter(|&other| other == clock).count();
            (votes, clock.behind_tai())
        })
    }

    /// Returns the tick of the capture's clock, if it has run any flow's packets together.
    fn coarse_tick(&self) -> Option<TimeSpan> {
        let conducts = || self.flows.iter().filter_map(FlowAnalysis::conduct);
        let nanos = conducts().fold(0, |all, conduct| gcd(all, conduct.resolution_nanos));
        let tick = TimeSpan::from_nanos(nanos);
        conducts()
            .any(|conduct| conduct.is_blurred_by(tick))
            .then_some(tick)
    }

    /// Returns the most that any flow lags behind another, or one path behind its twin.
    ///
    /// The first flow then ends that much sooner than the last, through no fault of its own.
    fn stagger(&self) -> TimeSpan {
        let latencies = || self.flows.iter().filter_map(FlowAnalysis::latency);
        let lags =
            latencies().flat_map(|one| latencies().filter_map(|other| one.offset_from(other)));
        let skews = self
            .pairs()
            .map(|pair| TimeSpan::from_nanos(pair.skew.mean() as i64));
        lags.chain(skews).max().unwrap_or(TimeSpan::ZERO)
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
