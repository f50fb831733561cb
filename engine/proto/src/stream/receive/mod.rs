//! The receiver: turns RTP packets back into frames.
//!
//! ```text
//!                          +--> Lane --> VideoUnpacker ------+
//! datagram --> Receiver ---+--> Lane --> AudioUnpacker ------+--> aligner --> frame
//!              by address  +--> Lane --> AncillaryUnpacker --+
//! ```
//!
//! 1. `receiver.rs` gives each datagram to the flow that has its address.
//! 2. That flow's lane (`lane.rs`) keeps only the packets of one sender, merges two paths, removes
//!    duplicates, counts loss, and unwraps sequence numbers and timestamps.
//! 3. Its unpacker (`video.rs`, `audio.rs` or `ancillary.rs`) puts the payload where it belongs.
//!    Packets are never queued to be sorted, since each says where it goes.
//!    Its timeline (`timeline.rs`) absorbs steps of the timestamps, and measures the flow's delay.
//! 4. The aligner (`align/mod.rs`) joins each picture with the audio and ancillary data of its
//!    period, waits for a flow that is late, and fills in for one that is missing.
//!
//! An SDI signal (ST 2022-6) is a video flow with an unpacker of its own (`sdi/mod.rs`), whose
//! pictures bring their audio and ancillary data with them.
//!
//! Two clocks are used. Packets arrive at a TAI time, which can be compared with their timestamps.
//! Waiting for what is missing is timed on the steady clock of [`Receiver::tick`], which is called
//! only when no packet is waiting, so a stall of our own is never taken for loss.
//!
//! Throughout, *ticks* are an RTP timestamp unwrapped to 64 bits, and a *sequence* is a sequence
//! number unwrapped likewise.

mod align;
mod ancillary;
mod audio;
mod conceal;
mod counters;
mod coverage;
mod grains;
mod inspect;
mod lane;
mod open_frame;
mod pairing;
mod paths;
mod pictures;
mod presence;
mod raster;
mod receiver;
mod ring;
mod sdi;
mod stock;
mod streak;
mod timeline;
mod video;

pub use align::FlowChange;
pub use counters::{
    AncillaryCounters, FlowCounters, FlowTiming, ForeignPacket, ReceiveCounters, SampleCounters,
};
pub use inspect::Mismatch;
pub use paths::PathCounters;
pub use pictures::VideoUnpacking;
pub use receiver::Receiver;
pub use sdi::{
    FecCounters, FrameWatcher, InspectedFrames, SdiCounters, SdiInspector, SdiSignal,
    sdi_window_packets,
};
pub use stock::{FrameNeed, FrameStock};
