//! Joining and leaving a multicast group on a socket.

use crate::host::Link;
use grainline_proto::{Context, Result};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use std::io;
use std::net::Ipv4Addr;

/// The most sources that the kernel lets one membership name.
const MAX_SOURCES: usize = 10;

/// Joins a group, for `sources` alone if there are any. A second join widens the first.
pub fn join(socket: &Socket, group: Ipv4Addr, sources: &[Ipv4Addr], link: &Link) -> Result<()> {
    // A source-specific join names the interface by its address, so it needs one.
    let joined = match link.addresses.first() {
        Some(&own) if (1..=MAX_SOURCES).contains(&sources.len()) => {
            join_sources(socket, group, sources, own)
        }
        _ => join_any_source(socket, group, link),
    };
    joined.or_failed(format_args!("cannot join {group} on {}", link.name))
}

/// Leaves a group, for all its sources.
pub fn leave(socket: &Socket, group: Ipv4Addr, link: &Link) -> io::Result<()> {
    socket.leave_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index))
}

/// Narrows a socket's membership to `sources`. The socket may miss packets meanwhile.
pub fn narrow(socket: &Socket, group: Ipv4Addr, sources: &[Ipv4Addr], link: &Link) -> Result<()> {
    let doing = format!("cannot leave a source of {group} on {}", link.name);

    // A second socket holds the sources that stay, so that the switch is never told that we left.
    let holder = Socket::new(Domain::IPV4, Type::DGRAM, None).or_failed(&doing)?;
    join(&holder, group, sources, link)?;
    leave(socket, group, link).or_failed(&doing)?;
    join(socket, group, sources, link)
}

fn join_sources(
    socket: &Socket,
    group: Ipv4Addr,
    sources: &[Ipv4Addr],
    own_address: Ipv4Addr,
) -> io::Result<()> {
    for source in sources {
        // These errors mean that the source is let in already.
        if let Err(error) = socket.join_ssm_v4(source, &group, &own_address)
            && !matches!(
                error.raw_os_error(),
                Some(libc::EADDRNOTAVAIL | libc::EINVAL)
            )
        {
            return Err(error);
        }
    }
    Ok(())
}

fn join_any_source(socket: &Socket, group: Ipv4Addr, link: &Link) -> io::Result<()> {
    let interface = InterfaceIndexOrAddress::Index(link.index);
    match socket.join_multicast_v4_n(&group, &interface) {
        Err(error) if error.raw_os_error() == Some(libc::EADDRINUSE) => {}
        outcome => return outcome,
    }

    // It has joined already, perhaps for some sources only, so it leaves and joins again. A second
    // socket holds the group meanwhile, so that the switch is never told that we left.
    let holder = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    holder.join_multicast_v4_n(&group, &interface)?;
    socket.leave_multicast_v4_n(&group, &interface)?;
    socket.join_multicast_v4_n(&group, &interface)
}
