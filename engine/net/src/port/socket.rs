//! The ordinary socket that holds a flow's port and its multicast membership, whichever port reads the flow. Each
//! flow has its own, since a socket may join only 20 groups.

use crate::host::Link;
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Result, fail, refuse};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;

/// The most sources that the kernel lets one membership name.
const MAX_SOURCES: usize = 10;

/// With `shared`, other sockets of this machine may have a multicast flow too.
pub(super) fn bind(to: SocketAddrV4, link: Option<&Link>, shared: bool) -> Result<Socket> {
    let doing = format!("cannot listen on {to}");
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None).or_failed(&doing)?;
    socket
        .set_reuse_address(shared && to.ip().is_multicast())
        .or_failed(&doing)?;
    // Otherwise the socket would also get what other sockets joined, on any interface.
    socket.set_multicast_all_v4(false).or_failed(&doing)?;
    // One group on two interfaces is two flows.
    if let Some(link) = link.filter(|_| to.ip().is_multicast()) {
        socket
            .bind_device(Some(link.name.as_bytes()))
            .or_failed(&doing)?;
    }
    match socket.bind(&to.into()) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            fail!("another program is receiving {to} already; stop it or use another port")
        }
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            refuse!(
                "{} is not an address of this machine; listen on one that is, on a multicast group, or on 0.0.0.0",
                to.ip()
            )
        }
        bound => bound.or_failed(&doing).map(|()| socket),
    }
}

/// Joins a multicast flow, for its sources alone if it names them. A second join widens the first.
pub(super) fn join(socket: &Socket, path: &Path, link: &Link) -> Result<()> {
    let (group, index) = (
        *path.destination.ip(),
        InterfaceIndexOrAddress::Index(link.index),
    );
    if !group.is_multicast() {
        return Ok(());
    }
    let has = |error: &io::Error, codes: &[i32]| {
        error
            .raw_os_error()
            .is_some_and(|code| codes.contains(&code))
    };
    let joined = match link
        .addresses
        .first()
        .filter(|_| (1..=MAX_SOURCES).contains(&path.sources.len()))
    {
        // These errors mean that the source is let in already.
        Some(own) => path.sources.iter().try_for_each(|source| {
            socket.join_ssm_v4(source, &group, own).or_else(|error| {
                if has(&error, &[libc::EADDRNOTAVAIL, libc::EINVAL]) {
                    Ok(())
                } else {
                    Err(error)
                }
            })
        }),
        None => socket.join_multicast_v4_n(&group, &index).or_else(|error| {
            if !has(&error, &[libc::EADDRINUSE]) {
                return Err(error);
            }
            // A second socket holds the group meanwhile, so that the switch is never told that we left.
            let holder = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            holder.join_multicast_v4_n(&group, &index)?;
            socket
                .leave_multicast_v4_n(&group, &index)
                .and_then(|()| socket.join_multicast_v4_n(&group, &index))
        }),
    };
    joined.or_failed(format_args!("cannot join {group} on {}", link.name))
}

/// What the kernel has dropped for want of room in a socket's buffer.
#[allow(unsafe_code)]
pub(super) fn overflows(socket: &Socket) -> u64 {
    let mut words = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: `len` is the buffer's size. On failure it stays zero.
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
