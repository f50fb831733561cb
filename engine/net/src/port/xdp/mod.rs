//! AF_XDP: packets are built in, and read from, memory that the driver shares with us.
//!
//! A queue of a NIC takes only one socket, which serves both directions. So each socket is split
//! into a sending and a receiving half (`socket`), and a process keeps one `Device` for each
//! interface. That lends the halves to ports (`pool`), and holds the XDP program with the flows
//! that it steers (`flows`).
#![allow(unsafe_code)]

mod bind;
mod claim;
mod device;
mod explain;
mod flows;
mod kick;
mod mirror;
mod names;
mod nic;
mod pool;
mod receive;
mod room;
mod rota;
mod send;
mod shape;
mod socket;
mod starvation;
mod wire;

pub use claim::{Claim, ClaimRequest};
pub use device::or_in_copy_mode;
pub use mirror::SteeredWatch;
pub use names::{SentNames, sent_from_here, steered_elsewhere};
pub use send::{XdpOut, marking_on};
pub use wire::XdpWire;
