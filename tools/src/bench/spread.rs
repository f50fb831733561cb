//! How many flows a trial has, and which cores carry them at one end.

use crate::args::NetworkOptions;
use grainline_net::host::{Link, Placement, Role};
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

/// The most flows that a trial is divided among.
pub const MAX_FLOWS: usize = 64;

/// Which way some traffic goes.
#[derive(Clone, Copy, PartialEq, Eq, Debug, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// From the near end to the far one.
    Outward,
    /// From the far end to the near one.
    Return,
}

/// What the options allow one end.
#[derive(Clone, Copy)]
pub struct Allowance<'a> {
    /// The options, of which `--cores` counts here.
    pub options: &'a NetworkOptions,
    /// Whether this machine both sends and receives, so that each has half of the cores.
    pub is_halved: bool,
    /// Whether it has both ends of both directions, so that each half is halved again.
    pub is_quartered: bool,
    /// The direction that it is for. Each has a core of its own, if there are enough.
    direction: Direction,
}

impl<'a> Allowance<'a> {
    /// Returns what the options allow the outward traffic.
    pub fn of(options: &'a NetworkOptions, is_halved: bool) -> Self {
        Self {
            options,
            is_halved,
            is_quartered: false,
            direction: Direction::Outward,
        }
    }

    /// Returns the same for the traffic of one direction.
    pub fn toward(self, direction: Direction) -> Self {
        Self { direction, ..self }
    }

    /// Returns the cores of one role. Unless some are listed it has one, on the node of `nic`.
    pub fn placements(self, role: Role, nic: Option<&Link>) -> Result<Vec<Placement>> {
        let cores = self.options.cores(role, nic)?;
        if !cores.is_listed() {
            return Ok(vec![
                cores.nth(usize::from(self.direction == Direction::Return)),
            ]);
        }

        let cores = if self.is_halved {
            cores.halved()
        } else {
            cores
        };
        let mut placements = cores.all();
        if self.is_quartered && placements.len() > 1 {
            let second_half = placements.split_off(placements.len() / 2);
            if self.direction == Direction::Return {
                placements = second_half;
            }
        }
        Ok(placements)
    }

    /// Returns how many cores one role has.
    pub fn count(self, role: Role) -> Result<usize> {
        Ok(self.placements(role, None)?.len())
    }
}

/// Returns the fewest flows that load the cores of both ends evenly, or else the most there can be.
pub fn flows_for(sending_cores: usize, receiving_cores: usize) -> usize {
    let is_even = |flows: &usize| {
        flows.is_multiple_of(sending_cores) && flows.is_multiple_of(receiving_cores)
    };
    (1..MAX_FLOWS).find(is_even).unwrap_or(MAX_FLOWS)
}

/// Returns the address of each flow: the `first`, and the UDP ports that follow it.
pub fn addresses(first: SocketAddrV4, flows: usize) -> Result<Vec<SocketAddrV4>> {
    if !(1..=MAX_FLOWS).contains(&flows) {
        refuse!("a trial has from 1 to {MAX_FLOWS} flows, not {flows}");
    }
    let ports = (first.port()..=u16::MAX).take(flows);
    let addresses: Vec<_> = ports
        .map(|port| SocketAddrV4::new(*first.ip(), port))
        .collect();
    if addresses.len() < flows {
        refuse!("{flows} flows need as many UDP ports from {first} up; use a lower port");
    }
    Ok(addresses)
}
