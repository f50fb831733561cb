//! What a network card says of itself, and its rings and steering rules. Offsets are those of `linux/ethtool.h`.
#![allow(unsafe_code)]

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const SET_RINGS: u32 = 0x11;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_RULE: u32 = 0x2f;
const LIST_RULES: u32 = 0x30;
const DELETE_RULE: u32 = 0x31;
const INSERT_RULE: u32 = 0x32;
const GET_CHANNELS: u32 = 0x3c;
const NTUPLE: u32 = 1 << 27;

/// In a rule: the flow's type, its addresses and ports, their masks, the queue and the rule's place.
const RULE_MATCH: std::ops::Range<usize> = 16..164;
const RULE_QUEUE: usize = 168;
const RULE_PLACE: usize = 176;
const RULE_COUNT: usize = 184;
const MAX_RULES: usize = 16_384;

/// A request and then its answer, with room for the largest.
pub struct Request(Vec<u8>);

impl Request {
    fn new(command: u32) -> Self {
        Self(vec![0; RULE_COUNT + 8 + 4 * MAX_RULES]).with(0, command)
    }

    fn with(mut self, at: usize, value: u32) -> Self {
        self.0[at..at + 4].copy_from_slice(&value.to_ne_bytes());
        self
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_ne_bytes([self.0[at], self.0[at + 1], self.0[at + 2], self.0[at + 3]])
    }

    fn text(&self, at: usize) -> String {
        String::from_utf8_lossy(
            self.0[at..at + 32]
                .split(|&byte| byte == 0)
                .next()
                .unwrap_or_default(),
        )
        .into_owned()
    }

    /// Always the same fields, since Intel's cards allow one mask.
    fn matching(mut self, flow: SocketAddrV4) -> Self {
        const UDP_V4: u32 = 2;
        self.0[24..28].copy_from_slice(&flow.ip().octets());
        self.0[30..32].copy_from_slice(&flow.port().to_be_bytes());
        self.0[96..100].fill(0xff);
        self.0[102..104].fill(0xff);
        self.with(RULE_MATCH.start, UDP_V4)
    }
}

/// The driver of a NIC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Driver {
    /// The kernel module's name, such as `ice`.
    pub name: String,
    /// The device's place on its bus, such as `0000:3b:00.0`.
    pub bus_address: String,
}

/// The number of descriptors in each of a NIC's rings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RingSizes {
    /// The size of each receive ring.
    pub receive: u32,
    /// The size of each send ring.
    pub send: u32,
}

/// How large a NIC's rings are, and how large they can be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rings {
    /// The sizes that are set now.
    pub current: RingSizes,
    /// The largest sizes that the NIC allows.
    pub largest: RingSizes,
}

/// One interface, in the namespace in which this was made.
pub struct Ethtool {
    socket: UdpSocket,
    name: [libc::c_char; libc::IFNAMSIZ],
}

impl Ethtool {
    pub fn of(interface: &str) -> io::Result<Self> {
        let mut name = [0; libc::IFNAMSIZ];
        name[..libc::IFNAMSIZ - 1]
            .iter_mut()
            .zip(interface.bytes())
            .for_each(|(to, from)| *to = from as libc::c_char);
        Ok(Self {
            socket: socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?.into(),
            name,
        })
    }

    fn ioctl(&self, number: libc::Ioctl, mut request: Request) -> io::Result<Request> {
        let data = libc::__c_anonymous_ifr_ifru {
            ifru_data: request.0.as_mut_ptr().cast(),
        };
        let mut outer = libc::ifreq {
            ifr_name: self.name,
            ifr_ifru: data,
        };
        // SAFETY: the name is terminated, and the buffer is larger than any answer that we ask for.
        if unsafe { libc::ioctl(self.socket.as_raw_fd(), number, &mut outer) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(request)
    }

    fn get(&self, command: u32) -> Option<Request> {
        self.call(Request::new(command)).ok()
    }

    /// The driver's name, and the device's place on its bus.
    pub fn driver(&self) -> Option<Driver> {
        self.get(GET_DRIVER).map(|answer| Driver {
            name: answer.text(4),
            bus_address: answer.text(100),
        })
    }

    pub fn megabits(&self) -> Option<u32> {
        let half = |answer: &Request, at: usize| {
            u32::from(u16::from_ne_bytes([answer.0[at], answer.0[at + 1]]))
        };
        let speed = self
            .get(GET_SETTINGS)
            .map(|answer| half(&answer, 28) << 16 | half(&answer, 12));
        speed.filter(|speed| ![0, 0xffff, u32::MAX].contains(speed))
    }

    /// The receive queues in use.
    pub fn queues(&self) -> Option<u32> {
        self.get(GET_CHANNELS)
            .map(|answer| answer.word(20) + answer.word(32))
            .filter(|&count| count > 0)
    }

    /// The receive and the send ring: their sizes, and their largest.
    pub fn rings(&self) -> Option<Rings> {
        self.get(GET_RINGS).map(|answer| Rings {
            current: RingSizes {
                receive: answer.word(20),
                send: answer.word(32),
            },
            largest: RingSizes {
                receive: answer.word(4),
                send: answer.word(16),
            },
        })
    }

    pub fn set_rings(&self, RingSizes { receive, send }: RingSizes) -> io::Result<()> {
        self.call(
            self.call(Request::new(GET_RINGS))?
                .with(0, SET_RINGS)
                .with(20, receive)
                .with(32, send),
        )
        .map(drop)
    }

    pub fn has_ntuple(&self) -> bool {
        self.get(GET_FLAGS)
            .is_some_and(|answer| answer.word(4) & NTUPLE != 0)
    }

    pub fn set_ntuple(&self, on: bool) -> io::Result<()> {
        let others = self.call(Request::new(GET_FLAGS))?.word(4) & !NTUPLE;
        self.call(Request::new(SET_FLAGS).with(4, others | if on { NTUPLE } else { 0 }))
            .map(drop)
    }

    /// Which received packets the card stamps with its own clock: 0 is none and 1 all. `None` if it has no clock.
    pub fn timestamp_filter(&self) -> Option<u32> {
        self.ioctl(libc::SIOCGHWTSTAMP as _, Request::new(0))
            .ok()
            .map(|answer| answer.word(8))
    }

    /// What is stamped on sending stays as `ptp4l` may have set it.
    pub fn set_timestamp_filter(&self, filter: u32) -> io::Result<()> {
        self.ioctl(
            libc::SIOCSHWTSTAMP as _,
            self.ioctl(libc::SIOCGHWTSTAMP as _, Request::new(0))?
                .with(8, filter),
        )
        .map(drop)
    }
}

/// A card's table of rules, each of which puts a flow on a queue.
pub trait Rules {
    fn call(&self, request: Request) -> io::Result<Request>;

    /// Returns the rule's place. A rule for the same flow, as a killed process leaves one, is taken over.
    fn steer(&self, flow: SocketAddrV4, queue: u32) -> io::Result<u32> {
        let table = self.call(Request::new(LIST_RULES).with(RULE_COUNT, MAX_RULES as u32))?;
        let used: Vec<u32> = (0..MAX_RULES.min(table.word(RULE_COUNT) as usize))
            .map(|index| table.word(RULE_COUNT + 4 + 4 * index))
            .collect();
        let rule = Request::new(INSERT_RULE).matching(flow);
        let same = |place: &u32| {
            self.call(Request::new(GET_RULE).with(RULE_PLACE, *place))
                .is_ok_and(|old| old.0[RULE_MATCH] == rule.0[RULE_MATCH])
        };
        if let Some(stale) = used.iter().copied().find(same) {
            self.unsteer(stale)?;
            return self
                .call(rule.with(RULE_QUEUE, queue).with(RULE_PLACE, stale))
                .map(|_| stale);
        }
        // A rule at a used place would replace that one in silence. High places yield to the operator's own rules.
        let place = (0..table.word(8) & 0x7fff_ffff)
            .rev()
            .find(|place| !used.contains(place));
        let place = place.ok_or_else(|| io::Error::other("the card has no free rule"))?;
        self.call(rule.with(RULE_QUEUE, queue).with(RULE_PLACE, place))
            .map(|_| place)
    }

    fn unsteer(&self, place: u32) -> io::Result<()> {
        self.call(Request::new(DELETE_RULE).with(RULE_PLACE, place))
            .map(drop)
    }
}

impl Rules for Ethtool {
    fn call(&self, request: Request) -> io::Result<Request> {
        self.ioctl(libc::SIOCETHTOOL as _, request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{cell::RefCell, collections::BTreeMap};

    /// A card with three places, which refuses a second rule for one flow as ice does.
    #[derive(Default)]
    struct Table(RefCell<BTreeMap<u32, Vec<u8>>>);

    impl Rules for Table {
        fn call(&self, request: Request) -> io::Result<Request> {
            let (mut rules, place) = (self.0.borrow_mut(), request.word(RULE_PLACE));
            match request.word(0) {
                LIST_RULES => {
                    let answer = request.with(8, 3).with(RULE_COUNT, rules.len() as u32);
                    return Ok(rules
                        .keys()
                        .enumerate()
                        .fold(answer, |answer, (index, &place)| {
                            answer.with(188 + 4 * index, place)
                        }));
                }
                GET_RULE => return Ok(Request(rules[&place].clone())),
                DELETE_RULE => drop(rules.remove(&place)),
                _ if rules
                    .values()
                    .any(|rule| rule[RULE_MATCH] == request.0[RULE_MATCH]) =>
                {
                    return Err(io::ErrorKind::InvalidInput.into());
                }
                _ => drop(rules.insert(place, request.0.clone())),
            }
            Ok(request)
        }
    }

    #[test]
    fn a_rule_never_replaces_another_flows_and_takes_over_a_stale_one() {
        let table = Table::default();
        let steer = |port, queue| {
            table
                .steer(SocketAddrV4::new([239, 1, 1, 1].into(), port), queue)
                .ok()
        };
        assert_eq!(
            [
                steer(1, 0),
                steer(2, 0),
                steer(1, 5),
                steer(3, 0),
                steer(4, 0)
            ],
            [Some(2), Some(1), Some(2), Some(0), None]
        );
        assert_eq!(Request(table.0.borrow()[&2].clone()).word(RULE_QUEUE), 5);
    }
}
