//! Senders and receivers as pure logic.
//!
//! Nothing here reads a clock or touches a socket. Each type is told the time and handed its
//! buffers, so hours of traffic can be tested in virtual time.
//!
//! | to learn about | read |
//! |---|---|
//! | how frames become packets | `send/mod.rs`, then `plan.rs` |
//! | when packets leave (ST 2110-21) | `read_schedule.rs`, `schedule.rs`, then `send/gate.rs` |
//! | the wire pacer's clock | `wire_clock.rs` |
//! | whether a sender keeps to ST 2110-21 | `model.rs` |
//! | how packets become frames | `receive/mod.rs`, then `receive/video.rs` |
//! | SDI over IP (ST 2022-6), and its FEC | `send/sdi.rs`, `receive/sdi/mod.rs`, `fec/mod.rs` |
//! | joining flows that are late, drift or stop | `receive/align/mod.rs` |
//! | loss, duplicates and two paths (ST 2022-7) | `sequence.rs`, `receive/lane.rs` |
//! | repairing loss (ST 2022-5) | `fec/mod.rs` |
//! | moving frames onto another clock | `sync/mod.rs` |
//! | recognising a flow that has no SDP | `survey/mod.rs` |
//! | latency and jitter | `meter.rs`, `probe.rs` |

mod distribution;
pub mod fec;
mod load;
mod meter;
mod model;
mod outlet;
mod plan;
mod probe;
mod read_schedule;
mod receive;
mod schedule;
mod send;
pub(crate) mod sequence;
mod survey;
mod sync;
mod wire_clock;

pub use distribution::Distribution;
pub use load::{Load, traffic};
pub use meter::Meter;
pub(crate) use model::Bucket;
pub use model::{Model, Verdict};
pub use outlet::Outlet;
pub use plan::{Fit, Plan};
pub use probe::Probe;
pub use read_schedule::ReadSchedule;
pub use receive::{
    AncillaryCounters, FecCounters, FlowChange, FlowCounters, FlowTiming, ForeignPacket, FrameNeed,
    FrameStock, FrameWatcher, InspectedFrames, Mismatch, PathCounters, ReceiveCounters, Receiver,
    SampleCounters, SdiCounters, SdiInspector, SdiSignal, VideoUnpacking, sdi_window_packets,
};
pub use schedule::{Pacing, Release, Schedule};
pub use send::{FlowSent, Gate, NextPacket, SdiSent, SendCounters, Sender, VideoPacking};
pub use survey::{Essence, Hints, Survey, VideoCandidates};
pub use sync::{Delays, SyncCounters, Synchroniser};
pub use wire_clock::{Correction, WireClock};
