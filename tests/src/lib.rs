//! What the tests and the benchmarks share: real processes on private networks, and streams in
//! virtual time.

mod bed;
pub mod browser;
pub mod captures;
pub mod dnsmasq;
pub mod edited;
pub mod http;
pub mod judge;
mod lab;
pub mod modelled_nic;
pub mod monitor;
mod needs;
pub mod parsers;
pub mod plant;
mod process;
pub mod registry;
pub mod scale;
pub mod sdi;
mod sdi_parsers;
pub mod simulation;
pub mod studio;
mod wait;
pub mod wire_rig;

pub use bed::Bed;
pub use lab::{Lab, Side};
pub use needs::{dash_player, locked_memory_limit, root, sample, two_cores};
pub use process::{Finished, Running};
pub use wait::eventually;
