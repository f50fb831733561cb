//! Keeping systemd's watchdog content, as `sd_notify(3)` describes.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The variable in which systemd names its socket.
pub const NOTIFY_VARIABLE: &str = "NOTIFY_SOCKET";

/// The way to the systemd that started this process.
pub struct Systemd {
    socket: UnixDatagram,
    address: SocketAddr,
}

impl Systemd {
    /// `None` unless systemd listens.
    pub fn find() -> Option<Self> {
        let name = std::env::var_os(NOTIFY_VARIABLE)?;
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(&name),
        };

        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        Some(Self {
            socket,
            address: address.ok()?,
        })
    }

    /// Says that the supervisor is making progress.
    pub fn reassure(&self) {
        // If it is not heard, the next one may be.
        _ = self.socket.send_to_addr(b"WATCHDOG=1", &self.address);
    }
}
