//! AF_XDP: packets are built in, and read from, memory that the driver shares with us.
#![allow(unsafe_code)]

mod bind;
mod receive;
mod send;

pub use receive::XdpIn;
pub use send::XdpOut;

use super::{Backend, PortInfo};
use crate::host::Link;
use crate::{Error, Result, fail};
use grainline_bpf::{Mode, Steering};
use std::io;

/// What the kernel keeps free at the start of each buffer.
const HEADROOM: usize = 256;
const PAGE: usize = 4096;
/// An Ethernet header with a VLAN tag.
const LINK_HEADER: usize = 18;

fn explain(doing: &str, error: &io::Error) -> Error {
    Error::failed(match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "it needs root, or `setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep` on the program".to_owned()
        }
        Some(libc::ENOBUFS) => {
            "its buffers are over the limit on locked memory; raise `ulimit -l`, or grant CAP_IPC_LOCK".to_owned()
        }
        Some(libc::EAFNOSUPPORT) => "this kernel was built without CONFIG_XDP_SOCKETS".to_owned(),
        _ => format!("cannot {doing}: {error}"),
    })
}

fn check_link(link: &Link) -> Result<()> {
    if !link.ethernet {
        fail!("{} is not an Ethernet interface", link.name);
    }
    Ok(())
}

fn load_program() -> Result<Steering> {
    Steering::load().map_err(|error| explain("load the steering program, which needs Linux 6.1", &error))
}

/// Attaches in the driver if it can. Zero-copy works nowhere else.
fn attach(steering: &mut Steering, link: &Link, zero_copy: bool) -> Result<()> {
    let taken = |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST));
    let attached = steering.attach(link.index, Mode::Native).or_else(|native| {
        if zero_copy || taken(&native) {
            return Err(native);
        }
        steering.attach(link.index, Mode::Generic)?;
        log::info!("{} has no native XDP ({native}), so the slower generic mode is used", link.name);
        Ok(())
    });
    match attached {
        Err(error) if taken(&error) => fail!("{} has another XDP program attached, which we never replace", link.name),
        other => other.map_err(|error| explain("attach the steering program", &error)),
    }
}

fn info(link: &Link, sockets: &bind::Sockets) -> PortInfo {
    let (zero_copy, pages) = (sockets.zero_copy, Some(sockets.pages));
    PortInfo { interface: Some(link.name.clone()), zero_copy, pages, mtu: link.mtu, ..PortInfo::of(Backend::Xdp) }
}
