//! The ports and packet threads that sessions share, since a NIC's queue has only one socket.

mod balance;
mod ports;
mod sending;
mod spread;
mod users;

pub(crate) use balance::Booking;
pub use ports::PortPool;
pub(crate) use ports::ReceivePorts;
pub(crate) use sending::SendPorts;
pub use spread::{PacketThread, Spread};
pub use users::CoreUser;
