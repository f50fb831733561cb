//! What a NIC says of itself, and the settings of its rings, steering and timestamps.
//!
//! Each request is a C structure of `linux/ethtool.h`, filled in and read by byte offset.
#![allow(unsafe_code)]

use socket2::{Domain, Socket, Type};
use std::io;
use std::os::fd::AsRawFd;

/// `struct ethtool_cmd`.
mod settings {
    pub const GET: u32 = 0x01;
    pub const SPEED_LOW: usize = 12;
    pub const SPEED_HIGH: usize = 28;
    /// What drivers give for the speed of a link that is down.
    pub const UNKNOWN_SPEEDS: [u32; 3] = [0, 0xffff, u32::MAX];
}

/// `struct ethtool_drvinfo`.
mod driver {
    pub const GET: u32 = 0x03;
    pub const NAME: usize = 4;
    pub const VERSION: usize = 36;
    pub const FIRMWARE: usize = 68;
    pub const BUS_ADDRESS: usize = 100;
    pub const TEXT_BYTES: usize = 32;
}

/// `struct ethtool_ringparam`.
mod rings {
    pub const GET: u32 = 0x10;
    pub const SET: u32 = 0x11;
    pub const LARGEST_RECEIVE: usize = 4;
    pub const LARGEST_SEND: usize = 16;
    pub const RECEIVE: usize = 20;
    pub const SEND: usize = 32;
}

/// `struct ethtool_value`, as it holds the offload flags.
mod flags {
    pub const GET: u32 = 0x25;
    pub const SET: u32 = 0x26;
    pub const VALUE: usize = 4;
    pub const LRO: u32 = 1 << 15;
    pub const NTUPLE: u32 = 1 << 27;
}

/// `struct ethtool_channels`.
mod channels {
    pub const GET: u32 = 0x3c;
    pub const RECEIVE_ONLY: usize = 20;
    pub const COMBINED: usize = 32;
}

/// `struct hwtstamp_config`, of `linux/net_tstamp.h`.
mod timestamps {
    pub const RECEIVE_FILTER: usize = 8;
}

/// Every ethtool structure starts with its command.
pub(super) const COMMAND: usize = 0;
/// The most steering rules that a request has room to list.
pub(super) const MAX_RULES: usize = 16_384;
/// Room for any answer but statistics: a `struct ethtool_rxnfc`, and a word for each rule.
const REQUEST_BYTES: usize = 192 + 4 * MAX_RULES;

/// The bytes of a request, which the kernel overwrites with its answer.
#[derive(Clone)]
pub struct Request(Vec<u8>);

impl Request {
    pub(super) fn new(command: u32) -> Self {
        Self::blank().with(COMMAND, command)
    }

    /// A request whose answer may be larger than usual.
    pub(super) fn with_room(command: u32, bytes: usize) -> Self {
        Self(vec![0; bytes.max(REQUEST_BYTES)]).with(COMMAND, command)
    }

    fn blank() -> Self {
        Self(vec![0; REQUEST_BYTES])
    }

    /// Sets the 32-bit field at this offset.
    pub(super) fn with(self, at: usize, value: u32) -> Self {
        self.with_bytes(at, &value.to_ne_bytes())
    }

    pub(super) fn with_bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Reads the 32-bit field at this offset.
    pub(super) fn word(&self, at: usize) -> u32 {
        u32::from_ne_bytes(std::array::from_fn(|index| self.0[at + index]))
    }

    fn half_word(&self, at: usize) -> u16 {
        u16::from_ne_bytes([self.0[at], self.0[at + 1]])
    }

    /// Reads a string of 32 bytes at most, which ends at its first zero byte.
    pub(super) fn text(&self, at: usize) -> String {
        let field = &self.0[at..at + driver::TEXT_BYTES];
        let text = field.split(|&byte| byte == 0).next().unwrap_or_default();
        String::from_utf8_lossy(text).into_owned()
    }
}

/// Whatever answers ethtool's requests. It is a trait so that a model can stand in for the NIC.
pub trait Requests {
    /// Makes one request, and returns its answer.
    fn submit(&self, request: Request) -> io::Result<Request>;
}

/// The driver of a NIC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Driver {
    /// The kernel module's name, such as `ice`.
    pub name: String,
    /// The driver's version. One that comes with the kernel gives the kernel's.
    pub version: String,
    /// The version of the NIC's firmware, which is empty if it has none.
    pub firmware: String,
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

/// A handle on the NIC of one interface, in the network namespace in which the handle was made.
///
/// A query returns `None` where the driver does not answer it.
pub struct Ethtool {
    /// Any socket will do. It only carries the ioctls.
    socket: Socket,
    name: [libc::c_char; libc::IFNAMSIZ],
}

impl Requests for Ethtool {
    fn submit(&self, request: Request) -> io::Result<Request> {
        self.ioctl(libc::SIOCETHTOOL as _, request)
    }
}

impl Ethtool {
    /// Makes a handle on the interface of this name, without checking that there is one.
    pub fn of(interface: &str) -> io::Result<Self> {
        // The last byte stays zero, to end the name.
        let mut name = [0; libc::IFNAMSIZ];
        for (slot, byte) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
            *slot = byte as libc::c_char;
        }

        Ok(Self {
            socket: Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            name,
        })
    }

    fn ioctl(&self, number: libc::Ioctl, mut request: Request) -> io::Result<Request> {
        let mut outer = libc::ifreq {
            ifr_name: self.name,
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: request.0.as_mut_ptr().cast(),
            },
        };
        // SAFETY: the name is terminated, and the buffer is larger than any answer that we ask for.
        if unsafe { libc::ioctl(self.socket.as_raw_fd(), number, &mut outer) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(request)
    }

    fn get(&self, command: u32) -> io::Result<Request> {
        self.submit(Request::new(command))
    }

    /// Returns the driver's name and versions, and the device's place on its bus.
    pub fn driver(&self) -> Option<Driver> {
        let answer = self.get(driver::GET).ok()?;
        Some(Driver {
            name: answer.text(driver::NAME),
            version: answer.text(driver::VERSION),
            firmware: answer.text(driver::FIRMWARE),
            bus_address: answer.text(driver::BUS_ADDRESS),
        })
    }

    /// Returns the speed of the link in Mb/s, if it is known.
    pub fn megabits(&self) -> Option<u32> {
        let answer = self.get(settings::GET).ok()?;
        let high = u32::from(answer.half_word(settings::SPEED_HIGH));
        let low = u32::from(answer.half_word(settings::SPEED_LOW));

        let speed = high << 16 | low;
        (!settings::UNKNOWN_SPEEDS.contains(&speed)).then_some(speed)
    }

    /// Returns the number of receive queues in use.
    pub fn queues(&self) -> Option<u32> {
        let answer = self.get(channels::GET).ok()?;
        let count = answer.word(channels::RECEIVE_ONLY) + answer.word(channels::COMBINED);
        (count > 0).then_some(count)
    }

    /// Returns the sizes of the rings, and their limits.
    pub fn rings(&self) -> Option<Rings> {
        let answer = self.get(rings::GET).ok()?;
        Some(Rings {
            current: RingSizes {
                receive: answer.word(rings::RECEIVE),
                send: answer.word(rings::SEND),
            },
            largest: RingSizes {
                receive: answer.word(rings::LARGEST_RECEIVE),
                send: answer.word(rings::LARGEST_SEND),
            },
        })
    }

    /// Resizes the receive and send rings, and leaves the NIC's other rings as they are.
    pub fn set_rings(&self, sizes: RingSizes) -> io::Result<()> {
        let request = self
            .get(rings::GET)?
            .with(COMMAND, rings::SET)
            .with(rings::RECEIVE, sizes.receive)
            .with(rings::SEND, sizes.send);
        self.submit(request)?;
        Ok(())
    }

    /// Returns whether ntuple rules, which steer flows to queues, are turned on.
    pub fn has_ntuple(&self) -> bool {
        self.has_flag(flags::NTUPLE)
    }

    /// Turns ntuple rules on or off, and leaves the other offloads as they are.
    pub fn set_ntuple(&self, on: bool) -> io::Result<()> {
        self.set_flag(flags::NTUPLE, on)
    }

    /// Returns whether the NIC merges received packets (LRO).
    pub(super) fn has_lro(&self) -> bool {
        self.has_flag(flags::LRO)
    }

    pub(super) fn set_lro(&self, on: bool) -> io::Result<()> {
        self.set_flag(flags::LRO, on)
    }

    fn has_flag(&self, flag: u32) -> bool {
        self.get(flags::GET)
            .is_ok_and(|answer| answer.word(flags::VALUE) & flag != 0)
    }

    fn set_flag(&self, flag: u32, on: bool) -> io::Result<()> {
        let others = self.get(flags::GET)?.word(flags::VALUE) & !flag;
        let value = if on { others | flag } else { others };
        self.submit(Request::new(flags::SET).with(flags::VALUE, value))?;
        Ok(())
    }

    pub(super) fn timestamp_settings(&self) -> io::Result<Request> {
        self.ioctl(libc::SIOCGHWTSTAMP as _, Request::blank())
    }

    /// Returns which received packets the NIC stamps with its own clock: 0 is none, and 1 is all.
    ///
    /// Returns `None` if it has no clock.
    pub fn timestamp_filter(&self) -> Option<u32> {
        let answer = self.timestamp_settings().ok()?;
        Some(answer.word(timestamps::RECEIVE_FILTER))
    }

    /// Sets which received packets are stamped. Those that are sent stay as `ptp4l` set them.
    pub fn set_timestamp_filter(&self, filter: u32) -> io::Result<()> {
        let request = self
            .timestamp_settings()?
            .with(timestamps::RECEIVE_FILTER, filter);
        self.ioctl(libc::SIOCSHWTSTAMP as _, request)?;
        Ok(())
    }
}
