//! The tunnels and timestamp headers in which switches wrap the packets that they mirror.

use super::big_endian::{be16, be32};
use super::parts::Gather;
use super::udp::{Datagram, IP_HEADER, UDP_HEADER};
use crate::media::{TaiTime, TimeSpan};
use std::collections::BTreeMap;

// EtherTypes, which GRE and Geneve use too.
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const ETHERNET: u16 = 0x6558;
const VLANS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const VN_TAG: u16 = 0x8926;
const E_TAG: u16 = 0x893f;
const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const ARISTA: u16 = 0xd28b;
const ERSPAN_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

// IP protocols.
const IP_IN_IP: u8 = 4;
const UDP: u8 = 17;
const GRE: u8 = 47;

// UDP ports. Linux had its own for VXLAN before one was assigned.
const VXLAN: u16 = 4789;
const LINUX_VXLAN: u16 = 8472;
const GENEVE: u16 = 6081;

/// The flags of GRE that each add four bytes to its header: checksum, key and sequence number.
const GRE_OPTIONS: u16 = 0xb000;
const GRE_SEQUENCE: u16 = 0x1000;

/// The most headers that are taken off one packet.
const MAX_LAYERS: usize = 16;
/// The most switches whose clocks are followed.
const MAX_SWITCHES: usize = 64;
const SECOND: i64 = 1_000_000_000;

/// The time that a switch wrote into a packet.
#[derive(Clone, Copy)]
struct Stamp {
    nanos: i64,
    /// It wraps after this many nanoseconds, unless it is whole.
    wrap: Option<i64>,
    /// Whether it counts from the epoch, and not from when the switch started.
    is_time_of_day: bool,
}

impl Stamp {
    fn of_day(seconds: u32, nanos: u32, wrap: Option<i64>) -> Option<Self> {
        (i64::from(nanos) < SECOND).then_some(Self {
            nanos: i64::from(seconds) * SECOND + i64::from(nanos),
            wrap,
            is_time_of_day: true,
        })
    }
}

/// A packet, as its headers are taken off one by one.
struct Layers<'a> {
    /// The EtherType of `rest`.
    next: u16,
    rest: &'a [u8],
    /// The name of the innermost wrapping so far.
    wrapping: Option<&'static str>,
    /// The low 32 bits of the address that the tunnel comes from.
    switch: u32,
    stamp: Option<Stamp>,
}

impl<'a> Layers<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..length)
    }

    /// Takes off a header of this length that ends with an EtherType.
    fn tag(&mut self, length: usize) -> Option<()> {
        self.next = be16(self.take(length)?, length - 2);
        Some(())
    }

    /// Takes off one header. Returns `None` if it is not a wrapping, or is not all there.
    fn peel(&mut self) -> Option<()> {
        match self.next {
            ETHERNET => self.tag(14),
            next if VLANS.contains(&next) => self.tag(4),
            VN_TAG => self.tag(6),
            E_TAG => self.tag(8),
            MPLS | MPLS_MULTICAST => self.mpls(),
            ARISTA => self.arista(),
            ERSPAN_2 => self.tunnel("ERSPAN II", 8, ETHERNET),
            ERSPAN_3 => self.erspan_3(),
            IPV4 => {
                let header = self.take(IP_HEADER)?;
                self.take((usize::from(header[0] & 0x0f) * 4).checked_sub(IP_HEADER)?)?;
                self.switch = be32(header, 12);
                // Only a first fragment has the inner headers. It reads as a packet cut short.
                let is_first_fragment = be16(header, 6) & 0x1fff == 0;
                self.over_ip(is_first_fragment.then_some(header[9])?)
            }
            IPV6 => {
                let header = self.take(40)?;
                self.switch = be32(header, 20);
                self.over_ip(header[6])
            }
            _ => None,
        }
    }

    /// Takes off the rest of a tunnel's header, after which comes `next`.
    fn tunnel(&mut self, name: &'static str, length: usize, next: u16) -> Option<()> {
        self.take(length)?;
        self.wrapping = Some(name);
        self.next = next;
        Some(())
    }

    fn over_ip(&mut self, protocol: u8) -> Option<()> {
        match protocol {
            IP_IN_IP => self.tunnel("IP in IP", 0, IPV4),
            GRE => {
                let header = self.take(4)?;
                let flags = be16(header, 0);
                let options = 4 * (flags & GRE_OPTIONS).count_ones() as usize;
                match be16(header, 2) {
                    // Type I has no header, and is told from type II by having no sequence number.
                    ERSPAN_2 if flags & GRE_SEQUENCE == 0 => {
                        self.tunnel("ERSPAN I", options, ETHERNET)
                    }
                    next => self.tunnel("GRE", options, next),
                }
            }
            UDP => {
                let port = be16(self.take(UDP_HEADER)?, 2);
                let header = self.take(8)?;
                match port {
                    VXLAN | LINUX_VXLAN if header[0] & 0x08 != 0 => {
                        self.tunnel("VXLAN", 0, ETHERNET)
                    }
                    GENEVE if header[0] >> 6 == 0 => {
                        self.tunnel("Geneve", 4 * usize::from(header[0]), be16(header, 2))
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// MPLS does not name what it carries, so that is told from its first four bits (RFC 4385).
    fn mpls(&mut self) -> Option<()> {
        let is_last_label = self.take(4)?[2] & 1 != 0;
        if !is_last_label {
            return Some(());
        }
        match self.rest.first()? >> 4 {
            4 => self.tunnel("MPLS", 0, IPV4),
            0 => self.tunnel("MPLS", 4, ETHERNET),
            _ => None,
        }
    }

    /// Arista's header has a subtype of 1, a timescale, a format, and a time of 64 or 48 bits.
    fn arista(&mut self) -> Option<()> {
        let header = self.take(4)?;
        self.stamp = match (be16(header, 0), header[3] >> 4) {
            (1, 1) => {
                let time = self.take(8)?;
                Stamp::of_day(be32(time, 0), be32(time, 4), None)
            }
            (1, 2) => {
                let time = self.take(6)?;
                Stamp::of_day(be16(time, 0).into(), be32(time, 2), Some(SECOND << 16))
            }
            _ => return None,
        };
        self.wrapping = Some("Arista's timestamp header");
        self.tag(2)
    }

    /// Type III has 32 bits of time, and may have a platform's subheader with the seconds.
    fn erspan_3(&mut self) -> Option<()> {
        const HUNDREDS_OF_NANOS: u16 = 1;
        const IEEE_1588: u16 = 2;
        const FRAME_TYPE_IP: u16 = 2;

        let header = self.take(12)?;
        let time = be32(header, 4);
        let flags = be16(header, 10);

        let mut seconds = None;
        if flags & 1 != 0 {
            let subheader = self.take(8)?;
            if matches!(subheader[0] >> 2, 0 | 3 | 5 | 6 | 7) {
                seconds = Some(be32(subheader, 4));
            }
        }

        let stamp = match ((flags >> 1) & 3, seconds) {
            (IEEE_1588, Some(seconds)) => Stamp::of_day(seconds, time, None),
            (IEEE_1588, None) => Stamp::of_day(0, time, Some(SECOND)),
            (HUNDREDS_OF_NANOS, _) => Some(Stamp {
                nanos: i64::from(time) * 100,
                wrap: Some(100 << 32),
                is_time_of_day: false,
            }),
            // Units of 100 µs are too coarse to judge by, and the last unit is the platform's own.
            _ => None,
        };
        self.stamp = stamp.or(self.stamp);

        let next = if (flags >> 10) & 0x1f == FRAME_TYPE_IP {
            IPV4
        } else {
            ETHERNET
        };
        self.tunnel("ERSPAN III", 0, next)
    }
}

/// Finds the datagrams inside mirrored packets, with the times at which the switch saw them.
#[derive(Debug, Default)]
pub struct Unwrapper {
    /// The datagrams that it has found, by the name of their innermost wrapping.
    pub wrapped: BTreeMap<&'static str, u64>,
    /// Those of them that had a time from the switch.
    pub stamped: u64,
    /// How far each switch's last stamp was ahead of the capture's clock, in nanoseconds.
    leads: BTreeMap<u32, i64>,
}

impl Unwrapper {
    /// Returns whether a datagram goes to a tunnel's UDP port, and so may hold another.
    #[inline]
    pub fn may_be_tunnel(datagram: &Datagram) -> bool {
        matches!(datagram.destination.port(), VXLAN | LINUX_VXLAN | GENEVE)
    }

    /// Opens what follows a link-layer header that named `ether_type`, and was captured at `time`.
    ///
    /// Returns the innermost datagram, with the switch's time if there is one, and else `time`.
    pub fn open<'a>(
        &mut self,
        ether_type: u16,
        packet: &'a [u8],
        time: TaiTime,
    ) -> Option<(Datagram<'a>, TaiTime)> {
        let mut layers = Layers {
            next: ether_type,
            rest: packet,
            wrapping: None,
            switch: 0,
            stamp: None,
        };

        let mut innermost = None;
        for _ in 0..MAX_LAYERS {
            if layers.next == IPV4
                && let Some(datagram) = Datagram::from_ether_type(IPV4, Gather::whole(layers.rest))
            {
                innermost = Some((datagram, Layers { ..layers }));
            }
            if layers.peel().is_none() {
                break;
            }
        }

        let (datagram, around) = innermost?;
        if let Some(name) = around.wrapping {
            *self.wrapped.entry(name).or_default() += 1;
        }
        match around.stamp {
            Some(stamp) => Some((datagram, self.time_of(stamp, around.switch, time))),
            None => Some((datagram, time)),
        }
    }

    /// Completes a stamp that wraps, by where the capture's clock says that it should be.
    fn time_of(&mut self, stamp: Stamp, switch: u32, captured: TaiTime) -> TaiTime {
        self.stamped += 1;
        let Some(wrap) = stamp.wrap else {
            return TaiTime::from_nanos(stamp.nanos);
        };

        let lead = stamp.nanos - captured.as_nanos();
        let nearest_to = |near: i64| near + (lead - near + wrap / 2).rem_euclid(wrap) - wrap / 2;
        if self.leads.len() >= MAX_SWITCHES && !self.leads.contains_key(&switch) {
            return captured + TimeSpan::from_nanos(nearest_to(0));
        }

        let known = self.leads.entry(switch).or_insert_with(|| {
            // A counter tells only intervals. Left near the epoch, it cannot be taken for PTP.
            if stamp.is_time_of_day { 0 } else { lead }
        });
        *known = nearest_to(*known);
        captured + TimeSpan::from_nanos(*known)
    }
}
