//! Ordinary UDP sockets, which need no privilege.
//!
//! Segmentation offload moves many packets with each system call: the kernel cuts a batch into
//! datagrams as it sends (GSO), and joins those of one flow as it receives (GRO).

mod receive;
mod send;
mod window;

pub use receive::{FlowSocket, UdpIn};
pub use send::{UdpOut, check_marking};
pub use window::Window;
