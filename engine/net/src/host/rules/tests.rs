//! The rules against a model of each driver's table, written from the source of Linux 6.12.

use super::*;
use crate::host::ethtool::COMMAND;
use Driver::*;
use std::cell::RefCell;
use std::collections::BTreeMap;

const TABLE: u32 = 8;
const FLOW_EXT: u32 = 1 << 31;
const SOURCE_ADDRESS: usize = 20;
const SOURCE_ADDRESS_MASK: usize = 92;
const MASKS: Range<usize> = 92..164;
/// Where the mask of an IPv6 rule has its destination.
const IPV6_DESTINATION_MASK: usize = 108;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Driver {
    /// mlx5/core/en_fs_ethtool.c
    Mlx5,
    /// bnxt_ethtool.c
    Bnxt,
    /// i40e_ethtool.c
    I40e,
    /// ixgbe_ethtool.c
    Ixgbe,
    /// ice_ethtool_fdir.c
    Ice,
    /// igc_ethtool.c
    Igc,
}

const STEERING: [Driver; 5] = [Mlx5, Bnxt, I40e, Ixgbe, Ice];

struct Model {
    driver: Driver,
    rules: RefCell<BTreeMap<u32, Request>>,
}

fn refuse(errno: i32) -> io::Result<Request> {
    Err(io::Error::from_raw_os_error(errno))
}

impl Model {
    fn of(driver: Driver) -> Self {
        let rules = RefCell::default();
        Self { driver, rules }
    }

    fn len(&self) -> u32 {
        self.rules.borrow().len() as u32
    }

    fn count(&self, request: Request) -> Request {
        let size = match self.driver {
            // `mlx5e_ethtool_get_rxnfc` gives no size here.
            Mlx5 => 0,
            // `bnxt_get_rxnfc`
            Bnxt => TABLE | SPECIAL_LOCATIONS,
            _ => TABLE,
        };
        request.with(TABLE_SIZE, size).with(RULE_COUNT, self.len())
    }

    fn list(&self, mut request: Request) -> io::Result<Request> {
        let asked = request.word(RULE_COUNT);
        match self.driver {
            // `mlx5e_ethtool_get_all_flows` searches on past the end of its table.
            Mlx5 if asked > self.len() => return refuse(libc::EINVAL),
            // `i40e_get_ethtool_fdir_all`, and its like in the others.
            I40e | Ixgbe | Ice | Igc if asked < self.len() => return refuse(libc::EMSGSIZE),
            _ => {}
        }

        for (index, &location) in self.rules.borrow().keys().enumerate() {
            request = request.with(LOCATIONS + 4 * index, location);
        }
        // `bnxt_grxclsrlall` gives the number of rules in place of the size.
        let size = if self.driver == Bnxt {
            self.len()
        } else {
            TABLE
        };
        Ok(request
            .with(TABLE_SIZE, size)
            .with(RULE_COUNT, asked.min(self.len())))
    }

    fn get(&self, location: u32) -> io::Result<Request> {
        let Some(rule) = self.rules.borrow().get(&location).cloned() else {
            return refuse(libc::EINVAL);
        };
        Ok(match self.driver {
            // In `i40e_get_ethtool_fdir_entry`, the bits for IPv4 and IPv6 overlap.
            I40e => rule.with_bytes(IPV6_DESTINATION_MASK, &[0xff; 16]),
            // `ixgbe_get_ethtool_fdir_entry`
            Ixgbe => rule.with(FLOW_TYPE, UDP_V4 | FLOW_EXT),
            _ => rule,
        })
    }

    fn insert(&self, rule: Request) -> io::Result<Request> {
        let mut rules = self.rules.borrow_mut();
        let mut location = rule.word(LOCATION);
        let others = || rules.iter().filter(|(at, _)| **at != location);
        let agrees =
            |old: &Request, field: Range<usize>| old.bytes()[field.clone()] == rule.bytes()[field];
        let is_duplicate = others().any(|(_, old)| agrees(old, ADDRESSES_AND_PORTS));
        let has_other_mask = others().any(|(_, old)| !agrees(old, MASKS));

        match self.driver {
            // `igc_ethtool_add_nfc_rule` takes only Ethernet flows.
            Igc => return refuse(libc::EOPNOTSUPP),
            // `bnxt_srxclsrlins`, `bnxt_add_ntuple_cls_rule`
            Bnxt if location != ANY_LOCATION => return refuse(libc::EINVAL),
            Bnxt if is_duplicate => return refuse(libc::EEXIST),
            Bnxt => {
                location = (0..TABLE)
                    .find(|at| !rules.contains_key(at))
                    .unwrap_or(TABLE)
            }
            // `i40e_disallow_matching_filters`; `ice_add_fdir_ethtool`
            I40e | Ice if is_duplicate => return refuse(libc::EINVAL),
            // `i40e_check_fdir_input_set`; `ice_cfg_fdir_xtrct_seq`; `ixgbe_add_ethtool_fdir_entry`
            I40e | Ice | Ixgbe if has_other_mask => return refuse(libc::EINVAL),
            _ => {}
        }
        if location >= TABLE {
            return refuse(libc::ENOSPC);
        }

        let rule = rule.with(LOCATION, location);
        rules.insert(location, rule.clone());
        Ok(rule)
    }

    /// The port and the queue of each rule, in the order of the ports.
    fn steered(&self) -> Vec<(u8, u32)> {
        let summary = |rule: &Request| (rule.bytes()[DESTINATION_PORT + 1], rule.word(QUEUE));
        let mut all: Vec<_> = self.rules.borrow().values().map(summary).collect();
        all.sort();
        all
    }
}

impl Requests for Model {
    fn submit(&self, request: Request) -> io::Result<Request> {
        let location = request.word(LOCATION);
        match request.word(COMMAND) {
            COUNT_RULES => Ok(self.count(request)),
            LIST_RULES => self.list(request),
            GET_RULE => self.get(location),
            INSERT_RULE => self.insert(request),
            _ => match self.rules.borrow_mut().remove(&location) {
                Some(_) => Ok(request),
                None => refuse(libc::ENOENT),
            },
        }
    }
}

fn flow(port: u16) -> SocketAddrV4 {
    SocketAddrV4::new([239, 1, 1, 1].into(), port)
}

#[test]
fn every_driver_steers_until_it_is_full_and_no_rule_replaces_another() {
    for driver in STEERING {
        let nic = Model::of(driver);
        let locations: Vec<_> = (0..TABLE)
            .map(|index| nic.steer(flow(index as u16), index).unwrap())
            .collect();
        assert!(nic.steer(flow(99), 0).is_err(), "{driver:?}");

        let expected: Vec<_> = (0..TABLE).map(|index| (index as u8, index)).collect();
        assert_eq!(nic.steered(), expected, "{driver:?}");

        for location in locations {
            nic.unsteer(location).unwrap();
        }
        assert_eq!(nic.len(), 0, "{driver:?}");
    }
}

#[test]
fn a_rule_that_a_killed_process_left_is_taken_over() {
    for driver in STEERING {
        let nic = Model::of(driver);
        nic.steer(flow(1), 3).unwrap();
        nic.steer(flow(2), 3).unwrap();

        let location = nic.steer(flow(1), 5);
        assert_eq!(nic.steered(), [(1, 5), (2, 3)], "{driver:?}");
        nic.unsteer(location.unwrap()).unwrap();
        assert_eq!(nic.steered(), [(2, 3)], "{driver:?}");
    }
}

#[test]
fn a_trial_tells_whether_a_driver_steers_and_leaves_no_rule() {
    for driver in STEERING {
        let nic = Model::of(driver);
        nic.steer(flow(1), 3).unwrap();
        assert!(nic.try_rule(PROBE_FLOW).is_ok(), "{driver:?}");
        assert_eq!(nic.steered(), [(1, 3)], "{driver:?}");
    }
    assert!(Model::of(Igc).try_rule(PROBE_FLOW).is_err());
}

#[test]
fn an_operators_rule_for_one_sender_of_the_flow_is_kept() {
    for driver in STEERING {
        let nic = Model::of(driver);
        let theirs = rule_for(flow(1))
            .with_bytes(SOURCE_ADDRESS, &[192, 0, 2, 1])
            .with(SOURCE_ADDRESS_MASK, u32::MAX)
            .with(QUEUE, 7);
        nic.rules.borrow_mut().insert(0, theirs);

        let allows_two_masks = matches!(driver, Mlx5 | Bnxt);
        assert_eq!(nic.try_rule(flow(1)).is_ok(), allows_two_masks);
        assert_eq!(nic.steered(), [(1, 7)], "{driver:?}");
    }
}
