//! What every flow's receiver shares: whose packets to take, their order, and their clock.
//!
//! A packet passes through a [`Lane`] in two steps, and between them the caller checks its
//! payload. So a malformed packet never takes the sequence number of a good copy.
//!
//! 1. [`Lane::screen`] parses the RTP header, and checks the source and the payload type.
//! 2. [`Lane::place`] checks that the packet continues the stream and is not a duplicate, and
//!    unwraps its sequence number and timestamp.
//!
//! # Two paths
//!
//! With ST 2022-7 every packet is sent twice, by different routes. The lane does not choose a
//! path: it takes whichever copy comes first, and drops the other as a duplicate. So losing one
//! path loses no packet. The copies may have different SSRCs, which a [`Pairing`] tells from a stray
//! sender's.
//!
//! # Two senders
//!
//! A lane follows one sender, known by its SSRC and by sequence numbers that run on. Any other
//! packet is a *rival's*, and is counted as foreign, so that a stray sender cannot tear the
//! picture. But senders do restart and get replaced, so a rival takes over when:
//!
//! - our sender has been silent for a while;
//! - the rival has sent thousands of packets in sequence, and ours none meanwhile; or
//! - the rival has sent two in sequence, and either ours only ever sent one, or the rival has our
//!   sender's SSRC and there is only one path.

use super::counters::{FlowCounters, ForeignPacket};
use super::grains::GrainLog;
use super::pairing::{PacketCopy, Pairing};
use super::paths::Paths;
use crate::media::{Rate, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::sequence::{EvenStamps, Order, Stamp, Tracker};
use crate::wire::extension::{Grain, Map};
use crate::wire::sdp::{Path, Transport};
use crate::wire::{rtp, udp::Datagram};
use std::net::{Ipv4Addr, SocketAddrV4};

/// How long a reordered packet is waited for, on top of the skew between two paths.
pub const REORDER_TIMEOUT: TimeSpan = TimeSpan::from_millis(5);

/// A sender that is silent for this long, and for over a frame, gives way to a rival.
const SILENCE_TIMEOUT: TimeSpan = TimeSpan::from_millis(30);
/// A sender gives way if it is silent while a rival sends this many packets in sequence.
const TAKEOVER_PACKETS: u32 = 4096;
/// The lowest dynamic RTP payload type. Any from here up is taken if the flow names none.
const FIRST_DYNAMIC_PAYLOAD_TYPE: u8 = 96;
/// Unwrapped timestamps stay below this, so that ones which only ever leap ahead cannot overflow
/// what is computed from them. It is for clocks of up to 90 kHz, and is scaled for a faster one.
const MAX_TICKS: i64 = 1 << 48;
/// The jitter moves by this fraction of each new difference (RFC 3550 §6.4.1).
const JITTER_DIVISOR: i64 = 16;

/// An RTP packet with the flow's source and payload type, which has yet to be placed.
pub struct Screened<'a> {
    /// The parsed packet.
    pub rtp: rtp::Packet<'a>,
    /// The path that it came on, 0 or 1.
    pub path: usize,
    /// The size of its UDP payload.
    bytes: usize,
}

impl<'a> Screened<'a> {
    /// What is compared with the other path's copy.
    #[inline(always)]
    fn copy(&self) -> PacketCopy<'a> {
        PacketCopy {
            header: self.rtp.header,
            payload: self.rtp.payload.head(),
        }
    }
}

/// The place in the stream of a packet that is new and ours.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    /// The sequence number, unwrapped.
    pub sequence: i64,
    /// The timestamp, unwrapped, and counted from the epoch if the sender's clock is.
    pub ticks: i64,
    /// When it arrived.
    pub time: TaiTime,
    /// The RTP marker bit.
    pub marker: bool,
    /// Whether it is the first packet of a sender that has taken over from another.
    pub restart: bool,
}

/// The last sender heard that is not the one we follow.
#[derive(Default)]
struct Rival {
    ssrc: u32,
    next_sequence: u16,
    /// Its packets in sequence since our own sender was last heard.
    run: u32,
}

impl Rival {
    fn hear(&mut self, header: &rtp::Header) {
        let follows = self.ssrc == header.ssrc && self.next_sequence == header.sequence;
        self.run = if follows { self.run + 1 } else { 1 };
        self.ssrc = header.ssrc;
        self.next_sequence = header.sequence.wrapping_add(1);
    }
}

/// Receives one RTP flow, from one path or two.
pub struct Lane {
    /// The flow's addresses and payload type.
    pub transport: Transport,
    /// The flow's counters, without those of its paths.
    pub counters: FlowCounters,

    /// The rate of the RTP clock.
    clock: Rate,
    max_ticks: i64,
    tracker: Tracker,
    /// Set if there are two paths.
    paths: Option<Paths>,
    /// Used only if there are two paths.
    pairing: Pairing,
    /// Whether a packet's addresses are not enough to say which path it is of, if any.
    needs_closer_look: bool,
    grains: GrainLog,

    /// The sender that we follow, once one has been heard.
    ssrc: Option<u32>,
    /// The unwrapped timestamp of its last packet.
    ticks: i64,
    /// Whether that packet had the marker.
    was_marked: bool,
    /// When that packet arrived.
    last_heard: TaiTime,
    silence_timeout: TimeSpan,
    rival: Rival,
}

/// Returns whether a datagram was sent to an address of ours.
#[inline]
fn is_addressed_to(ours: SocketAddrV4, datagram: &Datagram) -> bool {
    ours.port() == datagram.destination.port()
        && (ours.ip() == datagram.destination.ip() || ours.ip().is_unspecified())
}

impl Lane {
    /// Makes a lane for a flow whose timestamps count at the rate `clock`.
    pub fn new(transport: &Transport, clock: Rate) -> Self {
        let two_paths = transport.paths.len() > 1;
        Self {
            transport: transport.clone(),
            counters: FlowCounters::default(),
            clock,
            max_ticks: MAX_TICKS * i64::from(clock.num().div_ceil(VIDEO_CLOCK.num())),
            tracker: Tracker::new(two_paths),
            paths: two_paths.then(Paths::default),
            pairing: Pairing::new(transport.path_ssrcs),
            needs_closer_look: !transport.excluded_sources.is_empty()
                || (two_paths && transport.path_ssrcs.is_some()),
            grains: GrainLog::new(transport.extensions.unwrap_or_else(Map::usual)),
            ssrc: None,
            ticks: 0,
            was_marked: true,
            last_heard: TaiTime::EPOCH,
            silence_timeout: SILENCE_TIMEOUT,
            rival: Rival::default(),
        }
    }

    /// Allows for a sender that sends each frame in a burst, and is silent for most of `period`.
    pub fn with_frame_period(self, period: TimeSpan) -> Self {
        Self {
            silence_timeout: SILENCE_TIMEOUT.max(period * 5 / 4),
            ..self
        }
    }

    /// Expects every packet to have its own timestamp, so many `ticks` after the one before.
    pub fn expect_even_stamps(&mut self, ticks: f64) {
        self.tracker.even_stamps = Some(EvenStamps {
            ticks,
            spacing: TimeSpan::from_secs_f64(ticks / self.clock.as_f64()),
        });
    }

    /// Returns whether a datagram was sent to one of this flow's destinations, or its FEC's.
    #[inline]
    pub fn is_for(&self, datagram: &Datagram) -> bool {
        let mut repair = self.transport.paths.iter().flat_map(|path| &path.repair);
        self.is_media(datagram) || repair.any(|&address| is_addressed_to(address, datagram))
    }

    /// Returns whether it was sent to one of the flow's own.
    #[inline]
    pub fn is_media(&self, datagram: &Datagram) -> bool {
        let mut paths = self.transport.paths.iter();
        paths.any(|path| is_addressed_to(path.destination, datagram))
    }

    /// Returns whether the source filter of any path lets a sender through.
    pub fn takes_source(&self, source: Ipv4Addr) -> bool {
        let takes = |path: &Path| path.sources.is_empty() || path.sources.contains(&source);
        self.transport.paths.iter().any(takes) && !self.transport.excluded_sources.contains(&source)
    }

    /// Returns the flow's counters with those of its paths, which may be `skew` apart.
    pub fn counters(&self, skew: TimeSpan) -> FlowCounters {
        FlowCounters {
            paths: self.paths.as_ref().map(|paths| paths.counters(skew)),
            ..self.counters
        }
    }

    /// Reads the RTP header. Returns `None`, and counts the packet, if it goes no further.
    ///
    /// `likely_path` is taken as the packet's path where its addresses fit both.
    #[inline(always)]
    pub fn screen<'a>(
        &mut self,
        datagram: &Datagram<'a>,
        likely_path: usize,
    ) -> Option<Screened<'a>> {
        if rtp::is_rtcp(datagram.payload.head()) {
            self.counters.rtcp += 1;
            return None;
        }
        let packet = match rtp::Packet::parse(datagram.payload) {
            Some(packet) if datagram.missing == 0 => packet,
            _ => {
                self.counters.malformed += 1;
                return None;
            }
        };

        let payload_type = packet.header.payload_type;
        let mut path = self.path_of(datagram, likely_path);
        if self.needs_closer_look {
            path = self.look_closer(path, datagram.source, packet.header.ssrc);
        }
        let path = match path {
            Some(path) if self.takes_payload_type(payload_type) => path,
            _ => {
                self.counters.foreign += 1;
                self.counters.last_foreign = Some(ForeignPacket {
                    source: datagram.source,
                    payload_type,
                });
                return None;
            }
        };

        if !packet.extension.is_empty() {
            self.grains
                .record(packet.header.timestamp, packet.extension);
        }
        Some(Screened {
            rtp: packet,
            path,
            bytes: datagram.payload.len(),
        })
    }

    /// Returns the path whose destination and source filter a datagram fits.
    #[inline(always)]
    fn path_of(&self, datagram: &Datagram, likely_path: usize) -> Option<usize> {
        let fits = |path: &Path| {
            is_addressed_to(path.destination, datagram)
                && (path.sources.is_empty() || path.sources.contains(&datagram.source))
        };
        [likely_path, 1 - likely_path]
            .into_iter()
            .find(|&index| self.transport.paths.get(index).is_some_and(fits))
    }

    /// Keeps out an excluded sender, and tells two paths at one address apart by their SSRCs.
    #[cold]
    fn look_closer(&self, path: Option<usize>, source: Ipv4Addr, ssrc: u32) -> Option<usize> {
        let path = path?;
        if self.transport.excluded_sources.contains(&source) {
            return None;
        }
        match (&self.transport.paths[..], self.transport.path_ssrcs) {
            ([first, second], Some(ssrcs)) if first == second => {
                ssrcs.iter().position(|&own| own == ssrc).or(Some(path))
            }
            _ => Some(path),
        }
    }

    #[inline(always)]
    fn takes_payload_type(&self, payload_type: u8) -> bool {
        match self.transport.payload_type {
            Some(ours) => payload_type == ours,
            None => payload_type >= FIRST_DYNAMIC_PAYLOAD_TYPE,
        }
    }

    /// Returns false for another sender's packet while ours is sending. Nothing about the format
    /// may be learnt from such a packet.
    #[inline]
    pub fn may_be_ours(&self, header: &rtp::Header, time: TaiTime) -> bool {
        self.ssrc.is_none_or(|ssrc| ssrc == header.ssrc)
            || self.has_timed_out(time)
            || self.pairing.takes(header.ssrc)
    }

    /// Returns whether any sender would be followed, since none is being heard.
    pub fn is_vacant(&self, time: TaiTime) -> bool {
        self.ssrc.is_none() || self.has_timed_out(time)
    }

    #[inline]
    fn has_timed_out(&self, time: TaiTime) -> bool {
        // The arrival clock may have been stepped either way.
        (time - self.last_heard).abs() > self.silence_timeout
    }

    /// Places a well-formed packet in the stream. Returns `None` for a duplicate or a rival's.
    ///
    /// `sequence_high` is the upper half of the sequence number, or 0 if the payload has none.
    #[inline(always)]
    pub fn place(
        &mut self,
        packet: &Screened,
        sequence_high: u16,
        time: TaiTime,
    ) -> Option<Arrival> {
        let header = &packet.rtp.header;
        let stamp = Stamp {
            low: header.sequence,
            high: sequence_high,
            timestamp: header.timestamp,
        };
        // Older senders add an offset to the media clock, which their SDP declares.
        let timestamp = header.timestamp.wrapping_sub(self.transport.clock_offset);

        let mut restart = false;
        let sequence = match self.continuing_sequence(packet, stamp, time) {
            Some(sequence) => sequence,
            None => {
                restart = self.ssrc.is_some();
                if restart && !self.gives_way_to(header, time) {
                    self.counters.foreign += 1;
                    return None;
                }
                self.counters.restarts += u64::from(restart);
                self.follow(header.ssrc, timestamp, time);
                if self.paths.is_some() {
                    self.pairing.follow(packet.path, header.ssrc, time);
                    self.pairing.hear(packet.path, packet.copy(), time);
                }
                self.tracker.place(stamp)?
            }
        };

        let order = self.tracker.record(sequence, stamp);
        self.count(packet, sequence, order, time);
        if order == Order::Duplicate {
            return None;
        }

        // After a gap, we cannot know that this packet is its timestamp's first.
        if timestamp != self.ticks as u32 && order == Order::Ahead(0) {
            // Where every packet has its own, one a frame is enough.
            if self.was_marked || self.tracker.even_stamps.is_none() {
                self.measure_latency(timestamp, time);
            }
        }
        self.was_marked = header.marker;
        self.ticks = Rate::unwrap(timestamp, self.ticks);
        if self.ticks.abs() >= self.max_ticks {
            self.ticks %= self.max_ticks;
        }
        self.last_heard = time;
        self.rival.run = 0;

        Some(Arrival {
            sequence,
            ticks: self.ticks,
            time,
            marker: header.marker,
            restart,
        })
    }

    /// Returns a packet's unwrapped sequence number, if it continues the stream that we follow.
    #[inline(always)]
    fn continuing_sequence(
        &mut self,
        packet: &Screened,
        stamp: Stamp,
        time: TaiTime,
    ) -> Option<i64> {
        let is_paired = self.paths.is_some() && self.pairing.hear(packet.path, packet.copy(), time);
        if self.ssrc != Some(packet.rtp.header.ssrc) && !is_paired {
            return None;
        }
        let sequence = self.tracker.place(stamp)?;
        let silence = time - self.last_heard;
        self.tracker
            .is_plausible(sequence, stamp, silence)
            .then_some(sequence)
    }

    /// Notes a rival's packet, and returns whether the rival now takes the flow over.
    fn gives_way_to(&mut self, header: &rtp::Header, time: TaiTime) -> bool {
        self.rival.hear(header);

        let ours_may_be_noise = self.tracker.length() == 1;
        let ours_started_again = self.ssrc == Some(header.ssrc) && self.paths.is_none();
        let packets_needed = if ours_may_be_noise || ours_started_again {
            2
        } else {
            TAKEOVER_PACKETS
        };
        self.has_timed_out(time) || self.rival.run >= packets_needed
    }

    /// Starts to follow a sender, whose first packet has this timestamp and arrived at `time`.
    #[cold]
    fn follow(&mut self, ssrc: u32, timestamp: u32, time: TaiTime) {
        self.ssrc = Some(ssrc);
        self.tracker.reset();
        if let Some(paths) = &mut self.paths {
            paths.restart();
        }

        self.ticks = self.ticks_near(timestamp, time);
    }

    /// Unwraps a timestamp to the count of the media clock that is nearest to `time`.
    fn ticks_near(&self, timestamp: u32, time: TaiTime) -> i64 {
        Rate::unwrap(timestamp, self.clock.index_at(time))
    }

    /// Counts a packet of our sender, for the flow and for its path.
    #[inline(always)]
    fn count(&mut self, packet: &Screened, sequence: i64, order: Order, time: TaiTime) {
        let is_new = order != Order::Duplicate;
        // A packet that is in order on its own path seems reordered or duplicated only because the
        // other path was ahead, and that is no fault.
        let other_path_explains = match &mut self.paths {
            Some(paths) => paths.record(packet.path, sequence, is_new, time),
            None => false,
        };
        let faults = u64::from(!other_path_explains);

        self.counters.lost = order.lost_after(self.counters.lost);
        match order {
            Order::Ahead(_) => {}
            Order::Found | Order::Early(_) => self.counters.reordered += faults,
            Order::Duplicate => self.counters.duplicate += faults,
        }
        if is_new {
            self.counters.packets += 1;
            self.counters.bytes += packet.bytes as u64;
        }
    }

    /// Updates the latency and the jitter from the first packet of a timestamp.
    #[inline(never)]
    fn measure_latency(&mut self, timestamp: u32, time: TaiTime) {
        let latency = time - self.clock.time_of(self.ticks_near(timestamp, time));
        let counters = &mut self.counters;

        // Zero means that this is the first measurement.
        if counters.latency != TimeSpan::ZERO {
            let change = (latency - counters.latency).abs();
            counters.jitter += (change - counters.jitter) / JITTER_DIVISOR;
        }
        counters.latency = latency;
    }

    /// Returns what the latest header extensions said.
    pub fn latest_grain(&self) -> Option<Grain> {
        self.grains.latest()
    }

    /// Returns what the header extensions said of the frame with this unwrapped timestamp.
    pub fn grain_at(&self, ticks: i64) -> Option<Grain> {
        let timestamp = (ticks as u32).wrapping_add(self.transport.clock_offset);
        self.grains.at(timestamp)
    }
}
