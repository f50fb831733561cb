//! The ordinary socket that holds a flow's port and its multicast membership, whichever port reads the flow.

use crate::host::Link;
use crate::wire::sdp::Transport;
use crate::{Context, Result, fail, refuse};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use std::io::ErrorKind;
use std::net::Ipv4Addr;

/// With `shared`, other sockets of this machine may have a multicast flow too.
pub(super) fn listen(transport: &Transport, link: Option<&Link>, shared: bool) -> Result<Socket> {
    let (destination, group) = (transport.destination, *transport.destination.ip());
    let doing = format!("cannot listen on {destination}");
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None).or_failed(&doing)?;
    socket.set_reuse_address(shared && group.is_multicast()).or_failed(&doing)?;
    match socket.bind(&destination.into()) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            fail!("another program is receiving {destination} already; stop it or use another port")
        }
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            refuse!(
                "{group} is not an address of this machine; listen on one that is, on a multicast group, or on 0.0.0.0"
            )
        }
        bound => bound.or_failed(&doing)?,
    }
    if let Some(link) = link.filter(|_| group.is_multicast()) {
        let doing = format!("cannot join {group} on {}", link.name);
        // Otherwise the socket would also get what other sockets joined, on any interface.
        socket.set_multicast_all_v4(false).or_failed(&doing)?;
        let own: Option<&Ipv4Addr> = link.addresses.first().filter(|_| !transport.sources.is_empty());
        match own {
            Some(own) => transport.sources.iter().try_for_each(|source| socket.join_ssm_v4(source, &group, own)),
            None => socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index)),
        }
        .or_failed(&doing)?;
    }
    Ok(socket)
}
