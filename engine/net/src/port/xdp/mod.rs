//! AF_XDP: packets are built in, and read from, memory that the driver shares with us.
#![allow(unsafe_code)]

mod bind;
mod device;
mod names;
mod receive;
mod send;

pub use names::{SentNames, sent_from_here, steered_elsewhere};
pub use receive::{Claim, XdpIn};
pub use send::{XdpOut, marking_on};

use super::{Backend, PortInfo};
use crate::host::{Link, setcap_command};
use grainline_proto::Error;
use std::io;

/// What the kernel keeps free at the start of each buffer.
const HEADROOM: usize = 256;
const PAGE: usize = 4096;
/// An Ethernet header with a VLAN tag.
const LINK_HEADER: usize = 18;

fn explain(doing: &str, error: &io::Error) -> Error {
    Error::failed(match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => format!("it needs root, or `{}`", setcap_command()),
        Some(libc::ENOBUFS) => {
            "its buffers are over the limit on locked memory; raise `ulimit -l`, or grant CAP_IPC_LOCK".to_owned()
        }
        Some(libc::EAFNOSUPPORT) => "this kernel was built without CONFIG_XDP_SOCKETS".to_owned(),
        _ => format!("cannot {doing}: {error}"),
    })
}

fn info(link: &Link, mode: &bind::Granted) -> PortInfo {
    PortInfo {
        link: Some(link.clone()),
        zero_copy: mode.zero_copy,
        pages: Some(mode.pages),
        ..PortInfo::of(Backend::Xdp)
    }
}
