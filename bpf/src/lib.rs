//! Loads the XDP program that steers listed UDP flows to AF_XDP sockets and leaves all else to the kernel.
//!
//! It is attached through a BPF link. So it never replaces another program, and it goes when the process does.

use libbpf_rs::{
    MapCore, MapFlags, MapHandle, Object, ObjectBuilder, ProgramInput, ProgramMut, libbpf_sys,
};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

/// The most senders that one flow can name. A flow with more admits all.
const MAX_SOURCES: usize = 10;

/// Where in the kernel the program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the network stack, which is slower but works with any driver.
    Generic,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets to a listed flow from a sender that it does not name.
    pub filtered: u64,
    /// Packets of a listed flow on a queue that has no socket.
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

pub struct Steering {
    link: Option<OwnedFd>,
    program: OwnedFd,
    flows: MapHandle,
    sockets: MapHandle,
    counters: MapHandle,
}

fn os_error(error: libbpf_rs::Error) -> io::Error {
    match error.kind() {
        libbpf_rs::ErrorKind::PermissionDenied => io::Error::from_raw_os_error(libc::EPERM),
        _ => io::Error::other(error),
    }
}

/// With an interface, the program is bound to it.
fn load_object(interface: Option<u32>) -> io::Result<Object> {
    // libbpf would print its own account of a failure beside ours.
    libbpf_rs::set_print(None);
    let bytes: &[u8] = match interface {
        None => include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o")),
        Some(_) => include_bytes!(concat!(env!("OUT_DIR"), "/steer_bound.bpf.o")),
    };
    let mut object = ObjectBuilder::default()
        .open_memory(bytes)
        .map_err(os_error)?;
    for (mut program, interface) in object.progs_mut().zip(interface) {
        program.set_ifindex(interface);
        program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY);
    }
    object.load().map_err(os_error)
}

/// Whether an interface's driver has AF_XDP zero-copy. `None` before Linux 6.3, which does not say.
#[allow(unsafe_code)]
pub fn offers_zero_copy(interface: u32) -> Option<bool> {
    const ZERO_COPY: u64 = 1 << 3;
    let mut answer = libbpf_sys::bpf_xdp_query_opts {
        sz: size_of::<libbpf_sys::bpf_xdp_query_opts>() as _,
        ..Default::default()
    };
    // SAFETY: the answer has the size that it states.
    let status = unsafe { libbpf_sys::bpf_xdp_query(interface as i32, 0, &mut answer) };
    (status == 0 && answer.feature_flags != 0).then_some(answer.feature_flags & ZERO_COPY != 0)
}

fn program(object: &Object) -> io::Result<ProgramMut<'_>> {
    object
        .progs_mut()
        .next()
        .ok_or_else(|| io::Error::other("the object has no program"))
}

fn flow_key(destination: SocketAddrV4) -> Vec<u8> {
    [
        &destination.ip().octets()[..],
        &destination.port().to_be_bytes(),
        &[0, 0],
    ]
    .concat()
}

impl Steering {
    pub fn load() -> io::Result<Self> {
        Self::from_object(&load_object(None)?)
    }

    /// A program for one interface alone, which takes the card's own timestamps where the driver gives them.
    pub fn load_for(interface: u32) -> io::Result<Self> {
        Self::from_object(&load_object(Some(interface))?)
    }

    fn from_object(object: &Object) -> io::Result<Self> {
        let map = |name: &str| {
            let map = object
                .maps()
                .find(|map| map.name() == name)
                .ok_or_else(|| io::Error::other("a map is missing"))?;
            MapHandle::try_from(&map).map_err(os_error)
        };
        let program = program(object)?.as_fd().try_clone_to_owned()?;
        Ok(Self {
            link: None,
            program,
            flows: map("flows")?,
            sockets: map("sockets")?,
            counters: map("counters")?,
        })
    }

    /// Fails with `EBUSY` or `EEXIST` if the interface has a program already.
    #[allow(unsafe_code)]
    pub fn attach(&mut self, interface: u32, mode: Mode) -> io::Result<()> {
        let options = libbpf_sys::bpf_link_create_opts {
            sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
            flags: if mode == Mode::Native {
                libbpf_sys::XDP_FLAGS_DRV_MODE
            } else {
                libbpf_sys::XDP_FLAGS_SKB_MODE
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
    pub fn add_flow(&self, destination: SocketAddrV4, sources: &[Ipv4Addr]) -> io::Result<()> {
        let key = flow_key(destination);
        if self.counted(&key).is_none() {
            let cores = libbpf_rs::num_possible_cpus().map_err(os_error)?;
            let zeros = vec![vec![0; size_of::<Counters>()]; cores];
            self.counters
                .update_percpu(&key, &zeros, MapFlags::ANY)
                .map_err(os_error)?;
        }

        let mut admitted = [[0; 4]; MAX_SOURCES];
        if sources.len() <= MAX_SOURCES {
            admitted
                .iter_mut()
                .zip(sources)
                .for_each(|(slot, source)| *slot = source.octets());
        }
        self.flows
            .update(&key, admitted.as_flattened(), MapFlags::ANY)
            .map_err(os_error)
    }

    pub fn remove_flow(&self, destination: SocketAddrV4) {
        // It fails only for a flow that is not listed.
        let key = flow_key(destination);
        _ = self.flows.delete(&key);
        _ = self.counters.delete(&key);
    }

    /// What the program has counted for one flow, since the flow was first listed.
    pub fn counters(&self, destination: SocketAddrV4) -> Counters {
        let mut sum = Counters::default();
        for core in self.counted(&flow_key(destination)).unwrap_or_default() {
            if let ([filtered, no_socket], _) = core.as_chunks() {
                sum.filtered += u64::from_ne_bytes(*filtered);
                sum.no_socket += u64::from_ne_bytes(*no_socket);
            }
        }
        sum
    }

    /// A flow's `struct flow_counters` on each core, if the flow is listed.
    fn counted(&self, key: &[u8]) -> Option<Vec<Vec<u8>>> {
        self.counters.lookup_percpu(key, MapFlags::ANY).ok()?
    }

    /// Runs a fresh copy of the program on one frame in the kernel's test harness, with one flow listed and no
    /// socket. Returns whether the frame was passed on to the kernel.
    #[doc(hidden)]
    pub fn test_run(
        destination: SocketAddrV4,
        sources: &[Ipv4Addr],
        frame: &[u8],
    ) -> io::Result<TestRun> {
        let object = load_object(None)?;
        let steering = Self::from_object(&object)?;
        steering.add_flow(destination, sources)?;
        let input = ProgramInput {
            data_in: Some(frame),
            ..Default::default()
        };
        let verdict = program(&object)?
            .test_run(input)
            .map_err(os_error)?
            .return_value;
        Ok(TestRun {
            passed: verdict == libbpf_sys::XDP_PASS,
            counters: steering.counters(destination),
        })
    }
}

/// The TAI time in nanoseconds at which a steered packet arrived, and whether it is the card's own reading.
#[inline]
pub fn arrival_time(frame: &[u8]) -> (u64, bool) {
    frame
        .split_first_chunk()
        .map_or((0, false), |(time, rest)| {
            (u64::from_ne_bytes(*time), rest.first() == Some(&1))
        })
}
