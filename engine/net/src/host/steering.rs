//! Finding out whether a NIC steers UDP flows, which only trying a rule tells.

use super::drivers::Quirks;
use super::ethtool::Ethtool;
use super::link::Link;
use super::privilege;
use super::rules::{PROBE_FLOW, Rules};
use caps::Capability;
use std::{fmt, io};

/// Why a NIC does not put a flow on a queue of our choice.
#[derive(Debug)]
#[non_exhaustive]
pub enum NoSteering {
    /// It has one queue, so there is nothing to choose.
    OneQueue,
    /// Its driver has no rules, or none for UDP.
    Unsupported,
    /// Its ntuple rules are turned off.
    NtupleOff,
    /// It is not known, since trying a rule needs `CAP_NET_ADMIN`.
    NotPermitted,
    /// Its driver refused the rule.
    Refused(io::Error),
}

/// Puts a rule for a UDP flow that nobody sends in an interface's NIC, and removes it.
pub fn try_steering(link: &Link) -> Result<(), NoSteering> {
    let device = link.device_or_self();
    let nic = Ethtool::of(&device.name).map_err(NoSteering::Refused)?;
    if nic.queues().unwrap_or(device.queues) <= 1 {
        return Err(NoSteering::OneQueue);
    }

    // The ntuple flag only explains a refusal, since mlx5 takes rules without it.
    let Err(error) = nic.try_rule(PROBE_FLOW) else {
        return Ok(());
    };
    Err(if Quirks::of(&nic).lacks_udp_rules || !nic.has_table() {
        NoSteering::Unsupported
    } else if !privilege::has(Capability::CAP_NET_ADMIN) {
        NoSteering::NotPermitted
    } else if !nic.has_ntuple() {
        NoSteering::NtupleOff
    } else {
        NoSteering::Refused(error)
    })
}

impl fmt::Display for NoSteering {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OneQueue => f.write_str("there is only one queue"),
            Self::Unsupported => f.write_str("the driver has no rules for UDP"),
            Self::NtupleOff => f.write_str("ntuple rules are off"),
            Self::NotPermitted => f.write_str("trying a rule needs cap_net_admin"),
            Self::Refused(error) => write!(f, "the driver refused a rule: {error}"),
        }
    }
}
