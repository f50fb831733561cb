//! Receiving a whole SDI signal (ST 2022-6), with its FEC (ST 2022-5).
//!
//! ```text
//! Lane --> SdiReader ----------> Deframer ---------> RasterReader --> picture, audio and data
//!          puts the packets      finds the frames    takes the lines
//! FEC ---> in order, and         in the packets      apart
//!          rebuilds lost ones
//! ```
//!
//! No packet says where it belongs in the picture, so unlike ST 2110 they are read strictly in
//! order. While they also arrive in order, each is read where it lies. Those that follow a gap wait
//! in a window until the gap is filled or given up, and so do a stream's first ones, until
//! `locate.rs` has found the raster in them.

mod counters;
mod deframer;
mod inspector;
mod locate;
mod reader;
mod unpacker;

pub use counters::{FecCounters, SdiCounters, SdiSignal};
pub use inspector::{FrameWatcher, InspectedFrames, SdiInspector};
pub use reader::sdi_window_packets;
pub use unpacker::SdiUnpacker;
