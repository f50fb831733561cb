//! The port worker: the process that owns some interfaces, and carries every stream on them between
//! the network and the bus.

mod process;
mod reporter;
mod sdi;
mod status;
mod stream;

pub use process::run;
pub use sdi::{SdiCounts, SdiStatus};
pub use status::StreamStatus;
