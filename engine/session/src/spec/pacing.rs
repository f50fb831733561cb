//! The settings on how a sender keeps its packets to their times.

use super::value::{Bounded, text, words};
use grainline_net::port::{FillerAddress, WireSettings};
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::Pacing;
use grainline_proto::{Error, Result, refuse};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// It outlasts most stalls of an ordinary kernel, and 4096 frames hold it at 10 Gb/s.
const USUAL_WIRE_DEPTH: TimeSpan = TimeSpan::from_millis(2);

words! {
    /// What gives the packets their times.
    #[derive(Default)]
    PacerName {
        /// The processor's clock.
        #[default]
        Software = "software",
        /// Their byte positions on a link that is kept full.
        Wire = "wire",
    }
}

words! {
    /// How the software pacer makes up for a stall.
    #[derive(Default)]
    CatchUpName {
        /// Only as fast as the declared type allows.
        #[default]
        Compliant = "compliant",
        /// Faster, in bursts that break the declared type.
        Burst = "burst",
    }
}

words! {
    /// Where the wire pacer's fillers are addressed.
    #[derive(Default)]
    FillerName {
        /// The port's own MAC.
        #[default]
        Own = "own",
        /// 01:80:C2:00:00:01, which no bridge may forward.
        Reserved = "reserved",
    }
}

/// The speed of an Ethernet link in Mb/s, written like `25G`, `2.5G` or `100M`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkSpeed(pub u32);

impl LinkSpeed {
    const MEGABITS: RangeInclusive<f64> = 10.0..=400_000.0;
}

impl FromStr for LinkSpeed {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        let unit_at = text.find(char::is_alphabetic).unwrap_or(text.len());
        let (number, unit) = text.split_at(unit_at);

        let scale = match unit {
            "g" | "gb" | "gbe" | "gb/s" | "gbps" | "gbit" => Some(1e3),
            "m" | "mb" | "mb/s" | "mbps" | "mbit" => Some(1.0),
            _ => None,
        };
        match scale.zip(number.trim().parse::<f64>().ok()) {
            Some((scale, number)) if Self::MEGABITS.contains(&(scale * number)) => {
                Ok(Self((scale * number).round() as u32))
            }
            _ => refuse!("it must be a speed from 10M to 400G with its unit, such as 25G"),
        }
    }
}

impl fmt::Display for LinkSpeed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}G", f64::from(self.0) / 1e3)
    }
}

/// How a sender keeps its packets to their times.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PacingSpec {
    /// What gives the packets their times.
    pub pacer: PacerName,
    /// How the software pacer makes up for a stall.
    pub catch_up: CatchUpName,
    /// The microseconds from a frame's start until a receiver reads its first packet.
    pub troff: Option<u32>,
    /// The link's speed, for the wire pacer, where the port cannot say.
    #[serde(with = "text")]
    pub link_speed: Option<LinkSpeed>,
    /// The microseconds that the wire pacer queues ahead. By default it is 2000.
    pub wire_depth: Option<Bounded<500, 20_000>>,
    /// Where the wire pacer's fillers are addressed.
    pub filler_to: FillerName,
}

impl PacingSpec {
    /// Refuses settings that the chosen pacer has no use for, or that need a paced stream.
    pub fn check(&self, is_paced: bool) -> Result<()> {
        let is_wire = self.pacer == PacerName::Wire;
        let is_burst = self.catch_up == CatchUpName::Burst;

        let for_paced = [
            ("pacer = wire", is_wire),
            ("troff", self.troff.is_some()),
            ("catch_up = burst", is_burst),
        ];
        if !is_paced && let Some((name, _)) = for_paced.iter().find(|(_, is_set)| *is_set) {
            refuse!("`{name}` is for a paced stream; leave out that or `pace = off`");
        }

        let for_wire = [
            ("link_speed", self.link_speed.is_some()),
            ("wire_depth", self.wire_depth.is_some()),
            ("filler_to", self.filler_to != FillerName::Own),
        ];
        if !is_wire && let Some((name, _)) = for_wire.iter().find(|(_, is_set)| *is_set) {
            refuse!("`{name}` is for the wire pacer; leave it out, or add `pacer = wire`");
        }
        if is_wire && is_burst {
            refuse!("the wire pacer never bursts; leave out `catch_up = burst` or `pacer = wire`");
        }
        Ok(())
    }

    /// What a sender's schedule is made for.
    pub fn pacing(&self) -> Pacing {
        match (self.pacer, self.catch_up) {
            (PacerName::Wire, _) => Pacing::Wire,
            (PacerName::Software, CatchUpName::Compliant) => Pacing::Compliant,
            (PacerName::Software, CatchUpName::Burst) => Pacing::Burst,
        }
    }

    /// How far ahead of their times packets are built, and so how much sooner a frame is needed.
    pub fn depth(&self) -> TimeSpan {
        match (self.pacer, self.wire_depth) {
            (PacerName::Software, _) => TimeSpan::ZERO,
            (PacerName::Wire, None) => USUAL_WIRE_DEPTH,
            (PacerName::Wire, Some(micros)) => TimeSpan::from_micros(micros.get().into()),
        }
    }

    /// The wire pacer's settings on a link of this speed.
    pub fn wire_settings(&self, LinkSpeed(megabits): LinkSpeed) -> WireSettings {
        let filler_address = match self.filler_to {
            FillerName::Own => FillerAddress::Own,
            FillerName::Reserved => FillerAddress::Reserved,
        };
        WireSettings {
            megabits,
            depth: self.depth(),
            filler_address,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_speed_needs_its_unit_and_reads_back_what_it_writes() {
        for (text, megabits) in [
            ("25G", 25_000),
            (" 2.5 GbE", 2500),
            ("100m", 100),
            ("10Gb/s", 10_000),
        ] {
            let speed: LinkSpeed = text.parse().unwrap();
            assert_eq!(speed, LinkSpeed(megabits));
            assert_eq!(speed.to_string().parse(), Ok(speed));
        }
        for text in ["25", "25000", "0G", "-1G", "G", "1T", "nanG", "1e3G", ""] {
            assert!(text.parse::<LinkSpeed>().is_err(), "{text}");
        }
    }
}
