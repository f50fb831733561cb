//! Whether packets get there at all: each way, by multicast, and up to what size.

use super::ethernet::FRAMING;
use super::open::{Mode, open};
use super::options::Options;
use super::order::{Order, Pattern};
use super::outcome::{Leg, Trial};
use super::rig::Rig;
use super::trial::FIRST_PACKET_WAIT;
use crate::console;
use grainline_net::host::clock;
use grainline_proto::measure::STAMP_BYTES;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};
use grainline_proto::{ErrorKind, Result};
use serde::Serialize;
use std::net::Ipv4Addr;

/// The group that is tried unless another is named. It is of the local scope (RFC 2365).
const USUAL_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 21, 10);
/// A probe is this many packets a second, for this long. A late sender may take longer.
const PROBE_RATE: f64 = 400.0;
const PROBE_LENGTH: TimeSpan = TimeSpan::from_millis(50);
const PROBE_GRACE: TimeSpan = TimeSpan::from_secs(5);
/// A switch takes a moment to follow a join.
const JOIN_TIME: TimeSpan = TimeSpan::from_secs(1);
/// A real NIC's link may be reset when its port is opened, and takes this long to come back.
const LINK_UP_TIME: TimeSpan = TimeSpan::from_secs(15);

/// What became of one kind of probe.
#[derive(Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    Arrives,
    NeverArrives,
    /// It could not be tried, for this reason.
    NotTested(String),
}

impl Delivery {
    fn of(leg: &Leg) -> Self {
        match leg.arrivals.count.packets {
            0 => Self::NeverArrives,
            _ => Self::Arrives,
        }
    }
}

/// Which kinds of packet cross the link.
#[derive(Serialize)]
pub struct Reach {
    /// Unicast from the near end.
    pub outward: Delivery,
    /// Unicast from the far end.
    pub back: Delivery,
    /// Multicast from the near end.
    pub multicast: Delivery,
    /// The group that was tried.
    pub group: Ipv4Addr,
}

fn probe(rig: &mut Rig, bytes: usize) -> Result<Trial> {
    let pattern = Pattern::Even {
        bytes,
        rate: PROBE_RATE,
    };
    rig.trial(&Order::new(pattern, PROBE_LENGTH, PROBE_GRACE))
}

/// Sends small packets until some arrive in each direction, or until there has been time enough.
pub fn await_link(rig: &mut Rig) -> Result<Trial> {
    let wait = match rig.line_rate(STAMP_BYTES) {
        Some(_) => LINK_UP_TIME,
        None => JOIN_TIME,
    };
    let deadline = clock::steady() + wait;

    loop {
        let is_last = clock::steady() > deadline;
        rig.wait_for_first_packet(if is_last {
            FIRST_PACKET_WAIT
        } else {
            TimeSpan::ZERO
        });
        let trial = probe(rig, STAMP_BYTES)?;
        if !trial.is_silent() || is_last || console::interrupted() {
            rig.wait_for_first_packet(FIRST_PACKET_WAIT);
            return Ok(trial);
        }
    }
}

/// Tries each kind of packet, on ports that it opens for the purpose.
pub fn test(options: &Options) -> Result<Reach> {
    let group = options.multicast.unwrap_or(USUAL_GROUP);
    let one_flow = Mode {
        flows: Some(1),
        reflects: Some(false),
        ..Mode::default()
    };
    let both_ways = Mode {
        both_ways: true,
        ..one_flow
    };
    let multicast = Mode {
        group: Some(group),
        ..one_flow
    };

    let (outward, back) = match try_mode(options, both_ways)? {
        Ok(trial) => {
            let back = trial
                .back
                .as_ref()
                .map_or(Delivery::NeverArrives, Delivery::of);
            (Delivery::of(&trial.outward), back)
        }
        Err(untested) => {
            let trial = await_link(&mut open(options, one_flow)?)?;
            (Delivery::of(&trial.outward), untested)
        }
    };
    let multicast = match try_mode(options, multicast)? {
        Ok(trial) => Delivery::of(&trial.outward),
        Err(untested) => untested,
    };
    Ok(Reach {
        outward,
        back,
        multicast,
        group,
    })
}

/// A mode that these ends refuse is no fault of the link, and is only left untested.
fn try_mode(options: &Options, mode: Mode) -> Result<std::result::Result<Trial, Delivery>> {
    match open(options, mode) {
        Ok(mut rig) => Ok(Ok(await_link(&mut rig)?)),
        Err(error) if error.kind() == ErrorKind::Input => {
            Ok(Err(Delivery::NotTested(error.to_string())))
        }
        Err(error) => Err(error),
    }
}

/// Says why frames of this size did not arrive, by trying smaller ones at a low rate.
pub fn explain_silence(rig: &mut Rig, frame_bytes: usize) -> Result<String> {
    let smallest = probe(rig, STAMP_BYTES)?;
    if smallest.is_silent() {
        let Leg {
            offered,
            arrivals,
            lost_returning,
            ..
        } = &smallest.outward;
        let cause = if offered.dropped >= offered.packets {
            "the sender's own port drops every packet, so its link is down or a firewall here forbids them"
        } else if arrivals.count.packets > 0 || *lost_returning > 0 {
            "packets reach the far end, but the return path is dead"
        } else if rig.setup.group.is_some() {
            "no multicast of any size crosses the link; look at IGMP snooping and routing"
        } else {
            "no packet of any size crosses the link, so it is down or drops UDP to this port"
        };
        return Ok(cause.to_owned());
    }

    let mut arriving = STAMP_BYTES;
    let mut vanishing = frame_bytes - FRAMING;
    if !probe(rig, vanishing)?.is_silent() {
        return Ok(
            "they do arrive now, at a low rate, so the link was down or blocks a flood".to_owned(),
        );
    }

    rig.wait_for_first_packet(
        smallest
            .outward
            .arrivals
            .transit
            .at(100.0)
            .min(FIRST_PACKET_WAIT)
            * 2,
    );
    while vanishing - arriving > 1 && !console::interrupted() {
        let bytes = arriving.midpoint(vanishing);
        if probe(rig, bytes)?.is_silent() {
            vanishing = bytes;
        } else {
            arriving = bytes;
        }
    }
    rig.wait_for_first_packet(FIRST_PACKET_WAIT);

    Ok(format!(
        "the largest that do are {} bytes, so the path's MTU is {}",
        arriving + FRAMING,
        arriving + IP_HEADER + UDP_HEADER
    ))
}
