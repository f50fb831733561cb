//! A NIC's ntuple rules, each of which steers one UDP flow to one receive queue.

use super::ethtool::{Ethtool, MAX_RULES, Request};
use std::io;
use std::net::SocketAddrV4;
use std::ops::Range;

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
/// All that says which packets a rule matches: the flow's type, its fields and their masks.
const MATCH: Range<usize> = FLOW_TYPE..164;
const QUEUE: usize = 168;
const LOCATION: usize = 176;
const RULE_COUNT: usize = 184;
/// The locations that are in use follow, a word each.
const LOCATIONS: usize = 188;

/// The flow type of UDP over IPv4.
const UDP_V4: u32 = 2;
/// A flag that shares a word with the table's size.
const SPECIAL_LOCATIONS: u32 = 1 << 31;

/// A NIC's table of steering rules. It is a trait so that a test can stand in for the NIC.
pub trait Rules {
    /// Makes one request of the table, and returns its answer.
    fn call(&self, request: Request) -> io::Result<Request>;

    /// Steers a flow to a queue, and returns the location of the rule in the table.
    ///
    /// A rule for the same flow, such as a killed process leaves behind, is taken over.
    fn steer(&self, flow: SocketAddrV4, queue: u32) -> io::Result<u32> {
        let table = self.call(Request::new(LIST_RULES).with(RULE_COUNT, MAX_RULES as u32))?;
        let used = used_locations(&table);

        let rule = rule_for(flow);
        let holds_same_flow = |location: &&u32| {
            self.call(Request::new(GET_RULE).with(LOCATION, **location))
                .is_ok_and(|old| old.bytes()[MATCH] == rule.bytes()[MATCH])
        };
        let location = match used.iter().find(holds_same_flow) {
            Some(&stale) => {
                self.unsteer(stale)?;
                stale
            }
            None => free_location(&table, &used)?,
        };

        self.call(rule.with(QUEUE, queue).with(LOCATION, location))?;
        Ok(location)
    }

    /// Removes the rule at a location that [`Rules::steer`] returned.
    fn unsteer(&self, location: u32) -> io::Result<()> {
        self.call(Request::new(DELETE_RULE).with(LOCATION, location))?;
        Ok(())
    }
}

impl Rules for Ethtool {
    fn call(&self, request: Request) -> io::Result<Request> {
        self.submit(request)
    }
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

fn used_locations(table: &Request) -> Vec<u32> {
    let count = MAX_RULES.min(table.word(RULE_COUNT) as usize);
    (0..count)
        .map(|index| table.word(LOCATIONS + 4 * index))
        .collect()
}

/// Finds the highest free location, where a rule yields to the operator's own.
///
/// A rule that is put at a used location would replace the one there in silence.
fn free_location(table: &Request, used: &[u32]) -> io::Result<u32> {
    let size = table.word(TABLE_SIZE) & !SPECIAL_LOCATIONS;
    (0..size)
        .rfind(|location| !used.contains(location))
        .ok_or_else(|| io::Error::other("the card has no free rule"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::ethtool::COMMAND;
    use std::{cell::RefCell, collections::BTreeMap};

    /// A NIC with three locations, which refuses a second rule for one flow as ice does.
    #[derive(Default)]
    struct Table(RefCell<BTreeMap<u32, Request>>);

    impl Rules for Table {
        fn call(&self, mut request: Request) -> io::Result<Request> {
            let mut rules = self.0.borrow_mut();
            let location = request.word(LOCATION);

            match request.word(COMMAND) {
                LIST_RULES => {
                    request = request
                        .with(TABLE_SIZE, 3)
                        .with(RULE_COUNT, rules.len() as u32);
                    for (index, &used) in rules.keys().enumerate() {
                        request = request.with(LOCATIONS + 4 * index, used);
                    }
                }
                GET_RULE => request = rules[&location].clone(),
                DELETE_RULE => drop(rules.remove(&location)),
                _ => {
                    let flow = &request.bytes()[MATCH];
                    if rules.values().any(|rule| &rule.bytes()[MATCH] == flow) {
                        return Err(io::ErrorKind::InvalidInput.into());
                    }
                    rules.insert(location, request.clone());
                }
            }
            Ok(request)
        }
    }

    #[test]
    fn a_rule_never_replaces_another_flows_and_takes_over_a_stale_one() {
        let table = Table::default();
        let steer = |port, queue| {
            let flow = SocketAddrV4::new([239, 1, 1, 1].into(), port);
            table.steer(flow, queue).ok()
        };

        assert_eq!(steer(1, 0), Some(2));
        assert_eq!(steer(2, 0), Some(1));
        assert_eq!(steer(1, 5), Some(2));
        assert_eq!(steer(3, 0), Some(0));
        assert_eq!(steer(4, 0), None);
        assert_eq!(table.0.borrow()[&2].word(QUEUE), 5);
    }
}
