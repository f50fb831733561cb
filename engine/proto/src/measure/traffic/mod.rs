//! Test traffic: when each packet is due, what it carries, and what the far end makes of it.

mod arrivals;
mod cadence;
mod journal;
mod packet;
mod payload;
mod plan;
mod tally;

pub use arrivals::Arrivals;
pub use cadence::{Cadence, Due, Traffic};
pub use journal::{Entry, Gap, Tick};
pub use packet::{STAMP_BYTES, TestPacket};
pub use payload::Payload;
pub use plan::{PARTS, TrialPlan};
pub use tally::FlowTally;
