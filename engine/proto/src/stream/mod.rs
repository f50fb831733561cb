//! Senders and receivers as pure logic. They are told the time and handed their buffers, so that hours of traffic
//! can be tested in virtual time.

mod meter;
mod model;
mod plan;
mod probe;
mod receive;
mod schedule;
mod send;
pub(crate) mod sequence;
mod survey;
mod sync;

pub use meter::{Distribution, Meter};
pub(crate) use model::Bucket;
pub use model::{Model, Verdict};
pub use plan::{Fit, Load, Plan, traffic};
pub use probe::Probe;
pub use receive::{
    FlowCounters, ForeignPacket, FrameNeed, FrameStock, Mismatch, PathCounters, ReceiveCounters,
    Receiver, VideoUnpacking,
};
pub use schedule::{ReadSchedule, Release, Schedule};
pub use send::{FlowSent, SendCounters, Sender, VideoPacking};
pub use survey::{Essence, Hints, Survey, VideoCandidates};
pub use sync::{Delays, SyncCounters, Synchroniser};

use crate::media::TaiTime;
use crate::wire::{Scatter, sdp::Kind};

/// Where a sender builds its packets.
pub trait Outlet {
    /// Room for a UDP payload of exactly `len` bytes, which the caller must fill. `None` means try again later.
    fn packet(&mut self, flow: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>>;
}
