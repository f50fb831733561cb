//! The ordinary socket that holds a flow's UDP port and its multicast membership, whichever backend
//! reads the flow.
//!
//! Each flow has its own, since a socket may join only 20 groups.

use super::membership::Membership;
use super::tenure::{Resource, Tenure};
use crate::host::Link;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Error, Result, fail};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddrV4;
use std::ops::Deref;
use std::os::fd::AsRawFd;

/// Whether other sockets of this machine may have the same multicast flow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

/// A socket that has a flow's address and port.
pub struct BoundSocket {
    /// First, since it has a duplicate of the socket, which must close before the tenure ends.
    pub membership: Membership,
    _tenure: Tenure,
    socket: Socket,
}

impl BoundSocket {
    /// Joins a multicast flow. See [`Membership::join`].
    pub fn join(&mut self, path: &Path, link: &Link) -> Result<()> {
        self.membership.join(&self.socket, path, link)
    }
}

impl Deref for BoundSocket {
    type Target = Socket;

    fn deref(&self) -> &Socket {
        &self.socket
    }
}

/// Opens a socket on a flow's address and port.
pub fn bind(to: SocketAddrV4, link: Option<&Link>, sharing: Sharing) -> Result<BoundSocket> {
    let doing = format!("cannot listen on {to}");
    let is_multicast = to.ip().is_multicast();

    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None).or_failed(&doing)?;
    socket
        .set_reuse_address(sharing == Sharing::Shared && is_multicast)
        .or_failed(&doing)?;
    // Otherwise the socket would also get what other sockets joined, on any interface.
    socket.set_multicast_all_v4(false).or_failed(&doing)?;
    // One group on two interfaces is two flows.
    if is_multicast && let Some(link) = link {
        socket
            .bind_device(Some(link.name.as_bytes()))
            .or_failed(&doing)?;
    }

    // The port alone, since a socket on 0.0.0.0 has it for every address.
    let resource = Resource::named(format!("udp/{}", to.port()));
    let is_taken = |bound: &io::Result<()>| matches!(bound, Err(error) if error.kind() == ErrorKind::AddrInUse);
    match resource.retry(|| socket.bind(&to.into()), is_taken) {
        bound if is_taken(&bound) => {
            fail!("another program is receiving {to} already; stop it or use another port")
        }
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            return Err(foreign_address(to));
        }
        bound => bound.or_failed(&doing)?,
    }
    Ok(BoundSocket {
        membership: Membership::NONE,
        _tenure: resource.held(),
        socket,
    })
}

/// The error for listening on another machine's address.
pub(super) fn foreign_address(to: SocketAddrV4) -> Error {
    Error::input(format!(
        "{} is not an address of this machine; listen on one that is, on a multicast group, or \
         on 0.0.0.0",
        to.ip()
    ))
}

/// Asks for a receive buffer of `bytes`. Without `CAP_NET_ADMIN`, `net.core.rmem_max` limits it.
pub fn request_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    match setsockopt(socket, sockopt::RcvBufForce, &bytes) {
        Ok(()) => Ok(()),
        Err(_) => socket.set_recv_buffer_size(bytes),
    }
}

/// A packet's time of arrival from the kernel's stamp, which is in UTC.
#[inline]
pub fn arrival_time(stamp: TimeSpec, tai_offset: TimeSpan) -> TaiTime {
    let utc = TimeSpan::from_secs(stamp.tv_sec()) + TimeSpan::from_nanos(stamp.tv_nsec());
    TaiTime::EPOCH + utc + tai_offset
}

/// What the kernel has dropped for want of room in a socket's buffer.
#[allow(unsafe_code)]
pub fn overflows(socket: &Socket) -> u64 {
    let mut words = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: `len` is the buffer's size. On failure the buffer stays zero.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            words.as_mut_ptr().cast(),
            &mut len,
        )
    };
    words[libc::SK_MEMINFO_DROPS as usize].into()
}
