//! What every essence's receiver shares: whose packets to take, their order, and their clock.

use super::paths::{PathCounters, Paths};
use crate::media::{Rate, TaiTime, TimeSpan};
use crate::stream::sequence::{Order, Stamp, Tracker};
use crate::wire::extension::{Grain, Map};
use crate::wire::sdp::{Path, Transport};
use crate::wire::{rtp, udp::Datagram};
use arrayvec::ArrayVec;
use std::net::Ipv4Addr;

/// A stream silent for this long, and for over a frame, gives way to another sender's.
const SILENCE: TimeSpan = TimeSpan::from_millis(30);
/// So does one that is silent during this many packets of another, in sequence.
const TAKEOVER: u32 = 4096;

/// What became of one flow's packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowCounters {
    /// Packets of the stream, each counted once.
    pub packets: u64,
    /// Their UDP payload bytes.
    pub bytes: u64,
    pub lost: u64,
    pub duplicate: u64,
    pub reordered: u64,
    /// Came after their frame had been delivered.
    pub late: u64,
    pub malformed: u64,
    /// From another sender, or of another payload type.
    pub foreign: u64,
    pub rtcp: u64,
    /// Times that a new sender took the flow over.
    pub restarts: u64,
    /// From the latest timestamp to its first packet, and the jitter of that (RFC 3550 §6.4.1).
    pub latency: TimeSpan,
    pub jitter: TimeSpan,
    /// Set where there are two.
    pub paths: Option<[PathCounters; 2]>,
    /// The source and payload type of the last foreign packet.
    pub last_foreign: Option<ForeignPacket>,
}

/// A packet that came to a flow's address but is not part of the flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ForeignPacket {
    /// The address that it came from.
    pub source: Ipv4Addr,
    /// Its RTP payload type.
    pub payload_type: u8,
}

impl FlowCounters {
    pub(super) fn followed_by(self, later: Self) -> Self {
        Self {
            packets: self.packets + later.packets,
            bytes: self.bytes + later.bytes,
            lost: self.lost + later.lost,
            duplicate: self.duplicate + later.duplicate,
            reordered: self.reordered + later.reordered,
            late: self.late + later.late,
            malformed: self.malformed + later.malformed,
            foreign: self.foreign + later.foreign,
            rtcp: self.rtcp + later.rtcp,
            restarts: self.restarts + later.restarts,
            ..later
        }
    }
}

/// A packet that is new and ours.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub sequence: i64,
    /// The timestamp, unwrapped, and counted from the epoch if the sender's clock is.
    pub ticks: i64,
    pub marker: bool,
    /// The first packet of a new sender.
    pub restart: bool,
}

pub struct Lane {
    pub transport: Transport,
    pub counters: FlowCounters,
    /// Arrival time less media time when the stream began. Flows on one clock have nearly the same.
    pub delay: TimeSpan,
    clock: Rate,
    extensions: Map,
    tracker: Tracker,
    /// With two paths: their health, and the one that the packet in hand came on.
    paths: Option<Paths>,
    pub path: usize,
    ssrc: Option<u32>,
    ticks: i64,
    heard: TaiTime,
    silence: TimeSpan,
    /// Another sender's SSRC, next sequence number, and packets in a row.
    rival: (u32, u16, u32),
    /// The latest header extensions, with their timestamps.
    grains: ArrayVec<(u32, Grain), 32>,
}

#[inline]
fn is_to(
    Path {
        destination: ours, ..
    }: &Path,
    datagram: &Datagram,
) -> bool {
    ours.port() == datagram.destination.port()
        && (ours.ip() == datagram.destination.ip() || ours.ip().is_unspecified())
}

impl Lane {
    pub fn new(transport: &Transport, clock: Rate) -> Self {
        Self {
            transport: transport.clone(),
            counters: FlowCounters::default(),
            delay: TimeSpan::ZERO,
            clock,
            extensions: transport.extensions.unwrap_or_else(Map::usual),
            tracker: Tracker::new(transport.paths.len() > 1),
            paths: (transport.paths.len() > 1).then(Paths::default),
            path: 0,
            ssrc: None,
            ticks: 0,
            heard: TaiTime::EPOCH,
            silence: SILENCE,
            rival: (0, 0, 0),
            grains: ArrayVec::new(),
        }
    }

    /// For a sender that may send each frame in a burst.
    pub fn pausing_for(self, period: TimeSpan) -> Self {
        Self {
            silence: SILENCE.max(period * 5 / 4),
            ..self
        }
    }

    #[inline]
    pub fn is_for(&self, datagram: &Datagram) -> bool {
        self.transport
            .paths
            .iter()
            .any(|path| is_to(path, datagram))
    }

    pub fn counters(&self, skew: TimeSpan) -> FlowCounters {
        FlowCounters {
            paths: self.paths.as_ref().map(|paths| paths.counters(skew)),
            ..self.counters
        }
    }

    /// Reads the RTP header, and counts the packet if it goes no further. `hint` is its path, where both fit.
    #[inline(always)]
    pub fn open<'a>(&mut self, datagram: &Datagram<'a>, hint: usize) -> Option<rtp::Packet<'a>> {
        if rtp::is_rtcp(datagram.payload.head()) {
            self.counters.rtcp += 1;
            return None;
        }
        let packet = self.unless_malformed(
            rtp::Packet::parse(datagram.payload).filter(|_| datagram.missing == 0),
        )?;
        let (
            Transport {
                paths,
                payload_type,
                ..
            },
            found,
        ) = (&self.transport, packet.header.payload_type);
        let fits = |path: &Path| {
            is_to(path, datagram)
                && (path.sources.is_empty() || path.sources.contains(&datagram.source))
        };
        let path = [hint, 1 - hint]
            .into_iter()
            .find(|&index| paths.get(index).is_some_and(fits));
        self.path = path.unwrap_or(0);
        if path.is_none() || payload_type.map_or(found < 96, |ours| ours != found) {
            self.counters.foreign += 1;
            self.counters.last_foreign = Some(ForeignPacket {
                source: datagram.source,
                payload_type: found,
            });
            return None;
        }
        if !packet.extension.is_empty()
            && self
                .grains
                .iter()
                .all(|entry| entry.0 != packet.header.timestamp)
            && let Some(grain) = Grain::read(packet.extension, &self.extensions)
        {
            if self.grains.is_full() {
                self.grains.remove(0);
            }
            self.grains.push((packet.header.timestamp, grain));
        }
        Some(packet)
    }

    #[inline]
    pub fn unless_malformed<T>(&mut self, parsed: Option<T>) -> Option<T> {
        self.counters.malformed += u64::from(parsed.is_none());
        parsed
    }

    /// Places a well-formed packet in the stream. `None` for a duplicate or another sender's.
    #[inline(always)]
    pub fn place(
        &mut self,
        header: &rtp::Header,
        high: u16,
        bytes: usize,
        time: TaiTime,
    ) -> Option<Arrival> {
        let stamp = Stamp {
            low: header.sequence,
            high,
            timestamp: header.timestamp,
        };
        let timestamp = header.timestamp.wrapping_sub(self.transport.clock_offset);
        let continues = |&number: &i64| {
            self.ssrc == Some(header.ssrc)
                && self.tracker.is_plausible(number, stamp, time - self.heard)
        };
        let known = self.tracker.place(stamp).filter(continues);
        let restart = known.is_none() && self.ssrc.is_some();
        if restart && !self.gives_way(header, time) {
            self.counters.foreign += 1;
            return None;
        }
        if known.is_none() {
            self.counters.restarts += u64::from(restart);
            self.tracker.reset();
            self.paths.iter_mut().for_each(Paths::restart);
            self.ssrc = Some(header.ssrc);
            self.ticks = Rate::unwrap(timestamp, self.clock.index_at(time));
            self.delay = time - self.clock.time_of(self.ticks);
        }
        let sequence = known.or_else(|| self.tracker.place(stamp))?;
        let order = self.tracker.record(sequence, stamp);
        // What the other path explains is neither reordering nor duplication.
        let fault = !self.paths.as_mut().is_some_and(|paths| {
            paths.record(self.path, sequence, order != Order::Duplicate, time)
        });
        self.counters.lost = order.lost_after(self.counters.lost);
        match order {
            Order::Ahead(_) => {}
            Order::Found | Order::Early(_) => self.counters.reordered += u64::from(fault),
            Order::Duplicate => {
                self.counters.duplicate += u64::from(fault);
                return None;
            }
        }
        self.counters.packets += 1;
        self.counters.bytes += bytes as u64;
        if timestamp != self.ticks as u32 && matches!(order, Order::Ahead(0)) {
            self.time_frame(timestamp, time);
        }
        // Bounded, so that timestamps which only ever leap ahead cannot overflow what is computed from them.
        (self.ticks, self.heard, self.rival.2) =
            (Rate::unwrap(timestamp, self.ticks) % (1 << 48), time, 0);
        Some(Arrival {
            sequence,
            ticks: self.ticks,
            marker: header.marker,
            restart,
        })
    }

    #[inline(never)]
    fn time_frame(&mut self, timestamp: u32, time: TaiTime) {
        let FlowCounters {
            latency, jitter, ..
        } = &mut self.counters;
        let before = std::mem::replace(
            latency,
            time - self
                .clock
                .time_of(Rate::unwrap(timestamp, self.clock.index_at(time))),
        );
        *jitter += if before == TimeSpan::ZERO {
            TimeSpan::ZERO
        } else {
            ((*latency - before).abs() - *jitter) / 16
        };
    }

    /// False for another sender's packet while ours is sending, which must teach us nothing.
    #[inline]
    pub fn may_be_ours(&self, header: &rtp::Header, time: TaiTime) -> bool {
        self.ssrc.is_none_or(|ssrc| ssrc == header.ssrc) || (time - self.heard).abs() > self.silence
    }

    fn gives_way(&mut self, header: &rtp::Header, time: TaiTime) -> bool {
        let follows = (self.rival.0, self.rival.1) == (header.ssrc, header.sequence);
        self.rival = (
            header.ssrc,
            header.sequence.wrapping_add(1),
            if follows { self.rival.2 + 1 } else { 1 },
        );
        // A sender that we have barely heard may have been noise, and one that keeps its SSRC has started again.
        let displaced =
            self.tracker.length() == 1 || (self.ssrc == Some(header.ssrc) && self.paths.is_none());
        (time - self.heard).abs() > self.silence
            || self.rival.2 >= TAKEOVER
            || (self.rival.2 > 1 && displaced)
    }

    pub fn latest_grain(&self) -> Option<Grain> {
        self.grains.last().map(|entry| entry.1)
    }

    pub fn grain_at(&self, ticks: i64) -> Option<Grain> {
        let timestamp = (ticks as u32).wrapping_add(self.transport.clock_offset);
        self.grains
            .iter()
            .find(|entry| entry.0 == timestamp)
            .map(|entry| entry.1)
    }
}
