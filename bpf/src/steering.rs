//! A loaded program: attaching it, and its maps. The maps' layouts are those of `steer.bpf.c`.

use crate::object::{self, os_error};
use libbpf_rs::{MapCore, MapFlags, MapHandle, Object, ProgramInput, libbpf_sys};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

/// The most senders that one flow can name. A flow with more admits all.
const MAX_SOURCES: usize = 10;
/// The size of `struct flow_counters`.
const COUNTERS_BYTES: usize = 2 * size_of::<u64>();

/// Where in the kernel the program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the network stack, which is slower but works with any driver.
    Generic,
}

/// A listed flow's packets that were not steered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Those from a sender that the flow does not name, which went on to the kernel.
    pub filtered: u64,
    /// Those on a queue that has no socket, which were dropped.
    pub no_socket: u64,
}

/// What the program did with one frame in the kernel's test harness.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TestRun {
    /// Whether the frame was passed on to the kernel's own stack.
    pub passed: bool,
    /// What the program counted.
    pub counters: Counters,
}

/// One copy of the program with its maps. Dropping it detaches it.
pub struct Steering {
    link: Option<OwnedFd>,
    program: OwnedFd,
    flows: MapHandle,
    sockets: MapHandle,
    counters: MapHandle,
}

/// A `struct flow_key`: the address and the port in network order, and two bytes of zeros.
fn flow_key(destination: SocketAddrV4) -> [u8; 8] {
    let mut key = [0; 8];
    key[..4].copy_from_slice(&destination.ip().octets());
    key[4..6].copy_from_slice(&destination.port().to_be_bytes());
    key
}

impl Steering {
    /// Loads a program for any interface, which stamps packets with the kernel's clock.
    pub fn load() -> io::Result<Self> {
        Self::from_object(&object::load(None)?)
    }

    /// Loads a program for one interface alone, which takes the NIC's own timestamps where the
    /// driver gives them.
    pub fn load_for(interface: u32) -> io::Result<Self> {
        Self::from_object(&object::load(Some(interface))?)
    }

    fn from_object(loaded: &Object) -> io::Result<Self> {
        Ok(Self {
            link: None,
            program: object::program(loaded)?.as_fd().try_clone_to_owned()?,
            flows: object::map(loaded, "flows")?,
            sockets: object::map(loaded, "sockets")?,
            counters: object::map(loaded, "counters")?,
        })
    }

    /// Attaches it to an interface. Fails with `EBUSY` or `EEXIST` if that has a program already.
    #[allow(unsafe_code)]
    pub fn attach(&mut self, interface: u32, mode: Mode) -> io::Result<()> {
        let options = libbpf_sys::bpf_link_create_opts {
            sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
            flags: match mode {
                Mode::Native => libbpf_sys::XDP_FLAGS_DRV_MODE,
                Mode::Generic => libbpf_sys::XDP_FLAGS_SKB_MODE,
            },
            ..Default::default()
        };

        let program = self.program.as_raw_fd();
        // SAFETY: the options outlive the call. libbpf-rs has no way to choose the mode.
        let link = unsafe {
            libbpf_sys::bpf_link_create(program, interface as i32, libbpf_sys::BPF_XDP, &options)
        };
        if link < 0 {
            return Err(io::Error::from_raw_os_error(-link));
        }

        // SAFETY: the descriptor is new, and nobody else has it.
        self.link = Some(unsafe { OwnedFd::from_raw_fd(link) });
        Ok(())
    }

    /// Gives the packets that arrive on a queue to the socket bound to it.
    pub fn set_socket(&self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.sockets
            .update(&queue.to_ne_bytes(), &socket.to_ne_bytes(), MapFlags::ANY)
            .map_err(os_error)
    }

    /// Steers what `sources` send to `destination`. No sources means any.
    ///
    /// A flow that is listed already gets the new sources, and keeps its counters.
    pub fn add_flow(&self, destination: SocketAddrV4, sources: &[Ipv4Addr]) -> io::Result<()> {
        let key = flow_key(destination);
        if self.counters_by_core(&key).is_none() {
            let cores = libbpf_rs::num_possible_cpus().map_err(os_error)?;
            let zeros = vec![vec![0; COUNTERS_BYTES]; cores];
            self.counters
                .update_percpu(&key, &zeros, MapFlags::ANY)
                .map_err(os_error)?;
        }

        let mut admitted = [[0; 4]; MAX_SOURCES];
        if sources.len() <= MAX_SOURCES {
            for (slot, source) in admitted.iter_mut().zip(sources) {
                *slot = source.octets();
            }
        }
        self.flows
            .update(&key, admitted.as_flattened(), MapFlags::ANY)
            .map_err(os_error)
    }

    /// Leaves a flow to the kernel again, and forgets its counters.
    pub fn remove_flow(&self, destination: SocketAddrV4) {
        // These fail only for a flow that is not listed.
        let key = flow_key(destination);
        _ = self.flows.delete(&key);
        _ = self.counters.delete(&key);
    }

    /// What the program has counted for one flow, since the flow was first listed.
    pub fn counters(&self, destination: SocketAddrV4) -> Counters {
        let mut sum = Counters::default();
        for bytes in self
            .counters_by_core(&flow_key(destination))
            .unwrap_or_default()
        {
            if let ([filtered, no_socket], _) = bytes.as_chunks() {
                sum.filtered += u64::from_ne_bytes(*filtered);
                sum.no_socket += u64::from_ne_bytes(*no_socket);
            }
        }
        sum
    }

    /// A flow's `struct flow_counters` on each core, if the flow is listed.
    fn counters_by_core(&self, key: &[u8]) -> Option<Vec<Vec<u8>>> {
        self.counters.lookup_percpu(key, MapFlags::ANY).ok()?
    }

    /// Runs a fresh copy of the program on one frame in the kernel's test harness, with one flow
    /// listed and no socket.
    #[doc(hidden)]
    pub fn test_run(
        destination: SocketAddrV4,
        sources: &[Ipv4Addr],
        frame: &[u8],
    ) -> io::Result<TestRun> {
        let loaded = object::load(None)?;
        let steering = Self::from_object(&loaded)?;
        steering.add_flow(destination, sources)?;

        let input = ProgramInput {
            data_in: Some(frame),
            ..Default::default()
        };
        let output = object::program(&loaded)?
            .test_run(input)
            .map_err(os_error)?;
        Ok(TestRun {
            passed: output.return_value == libbpf_sys::XDP_PASS,
            counters: steering.counters(destination),
        })
    }
}
