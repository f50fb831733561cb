//! A NIC's ntuple rules, each of which steers one UDP flow to one receive queue.

#[cfg(test)]
mod tests;

use super::ethtool::{MAX_RULES, Request, Requests};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

const COUNT_RULES: u32 = 0x2e;
const GET_RULE: u32 = 0x2f;
const LIST_RULES: u32 = 0x30;
const DELETE_RULE: u32 = 0x31;
const INSERT_RULE: u32 = 0x32;

// Offsets in `struct ethtool_rxnfc`, of `linux/ethtool.h`.
const TABLE_SIZE: usize = 8;
const FLOW_TYPE: usize = 16;
const DESTINATION_ADDRESS: usize = 24;
const DESTINATION_PORT: usize = 30;
const DESTINATION_ADDRESS_MASK: usize = 96;
const DESTINATION_PORT_MASK: usize = 102;
/// The source's and the destination's, of both.
const ADDRESSES_AND_PORTS: Range<usize> = 20..32;
/// The MAC address, VLAN tag and user's data that a rule may also ask for.
const MORE_VALUES: Range<usize> = 72..92;
const QUEUE: usize = 168;
const LOCATION: usize = 176;
const RULE_COUNT: usize = 184;
/// The locations that are in use follow, a word each.
const LOCATIONS: usize = 188;

/// The flow type of UDP over IPv4.
const UDP_V4: u32 = 2;
/// A flag that shares a word with the table's size.
const SPECIAL_LOCATIONS: u32 = 1 << 31;
/// Flags that share a word with the flow's type, and say that there are more fields.
const MORE_FIELDS: u32 = 3 << 30;
/// Asks the driver to choose the location.
const ANY_LOCATION: u32 = u32::MAX;
/// How often the table is read, if another program changes it meanwhile.
const LISTING_ATTEMPTS: usize = 3;

/// A flow that nobody sends, for trying a rule. Its group is one that is kept for documentation.
pub const PROBE_FLOW: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(233, 252, 0, 0), 65_533);

/// A NIC's table of steering rules.
pub trait Rules: Requests + Sized {
    /// Whether the driver has a table at all, even one that is turned off.
    fn has_table(&self) -> bool {
        self.submit(Request::new(COUNT_RULES)).is_ok()
    }

    /// Steers a flow to a queue, and returns the location of the rule in the table.
    ///
    /// A rule for the same flow, such as a killed process leaves behind, is taken over.
    fn steer(&self, flow: SocketAddrV4, queue: u32) -> io::Result<u32> {
        // A rule yields to those at lower locations, which are left to the operator.
        insert(self, flow, queue, Table::highest_free)
    }

    /// Removes the rule at a location that [`Rules::steer`] returned.
    fn unsteer(&self, location: u32) -> io::Result<()> {
        self.submit(Request::new(DELETE_RULE).with(LOCATION, location))?;
        Ok(())
    }

    /// Puts a rule for a flow in the table, and takes it out again.
    fn try_rule(&self, flow: SocketAddrV4) -> io::Result<()> {
        // At the other end, so as never to race a running receiver for its next location.
        self.unsteer(insert(self, flow, 0, Table::lowest_free)?)
    }
}

impl<Nic: Requests> Rules for Nic {}

/// Which of a NIC's locations hold rules.
struct Table {
    size: u32,
    used: Vec<u32>,
    /// The driver chooses each rule's location, and bnxt accepts no other way.
    driver_chooses: bool,
}

impl Table {
    fn read(nic: &impl Requests) -> io::Result<Self> {
        let mut outcome = Self::read_once(nic);
        for _ in 1..LISTING_ATTEMPTS {
            outcome = outcome.or_else(|_| Self::read_once(nic));
        }
        outcome
    }

    /// The listing must ask for the exact count: mlx5 fails if it cannot find that many.
    fn read_once(nic: &impl Requests) -> io::Result<Self> {
        let summary = nic.submit(Request::new(COUNT_RULES))?;
        let count = summary.word(RULE_COUNT).min(MAX_RULES as u32);
        let listing = nic.submit(Request::new(LIST_RULES).with(RULE_COUNT, count))?;

        let listed = count.min(listing.word(RULE_COUNT)) as usize;
        Ok(Self {
            size: listing.word(TABLE_SIZE) & !SPECIAL_LOCATIONS,
            used: (0..listed)
                .map(|index| listing.word(LOCATIONS + 4 * index))
                .collect(),
            driver_chooses: summary.word(TABLE_SIZE) & SPECIAL_LOCATIONS != 0,
        })
    }

    fn highest_free(&self) -> Option<u32> {
        (0..self.size).rfind(|location| !self.used.contains(location))
    }

    fn lowest_free(&self) -> Option<u32> {
        (0..self.size).find(|location| !self.used.contains(location))
    }
}

/// Inserts a flow's rule in place of any that it has, and returns its location.
///
/// The location must be a free one, since a rule at a used one replaces that in silence.
fn insert(
    nic: &impl Requests,
    flow: SocketAddrV4,
    queue: u32,
    choose_free: fn(&Table) -> Option<u32>,
) -> io::Result<u32> {
    let table = Table::read(nic)?;
    let rule = rule_for(flow);

    let mut vacated = None;
    for &location in &table.used {
        let old = nic.submit(Request::new(GET_RULE).with(LOCATION, location));
        if old.is_ok_and(|old| matches_same_packets(&old, &rule)) {
            nic.unsteer(location)?;
            vacated = Some(location);
        }
    }

    let location = if table.driver_chooses {
        ANY_LOCATION
    } else {
        let free = vacated.or_else(|| choose_free(&table));
        free.ok_or_else(|| io::Error::other("the NIC has no free rule"))?
    };
    let answer = nic.submit(rule.with(QUEUE, queue).with(LOCATION, location))?;
    Ok(answer.word(LOCATION))
}

/// Every rule matches on the same fields, since Intel's NICs allow only one mask.
fn rule_for(flow: SocketAddrV4) -> Request {
    Request::new(INSERT_RULE)
        .with(FLOW_TYPE, UDP_V4)
        .with_bytes(DESTINATION_ADDRESS, &flow.ip().octets())
        .with_bytes(DESTINATION_PORT, &flow.port().to_be_bytes())
        .with_bytes(DESTINATION_ADDRESS_MASK, &[0xff; 4])
        .with_bytes(DESTINATION_PORT_MASK, &[0xff; 2])
}

/// Compares a rule that was read back with one of ours.
///
/// Drivers do not return the bytes that they were given: i40e adds to the mask, and ixgbe to the
/// type.
fn matches_same_packets(old: &Request, ours: &Request) -> bool {
    let is_same = |field: Range<usize>| old.bytes()[field.clone()] == ours.bytes()[field];
    old.word(FLOW_TYPE) & !MORE_FIELDS == UDP_V4
        && is_same(ADDRESSES_AND_PORTS)
        && is_same(MORE_VALUES)
        && old.word(DESTINATION_ADDRESS_MASK) == u32::MAX
}
