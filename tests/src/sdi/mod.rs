//! A plain model of SDI over IP (ST 2022-6) and of its error correction (ST 2022-5).
//!
//! It is the judge of the engine's sender and receiver, so it shares no code and no constant with
//! them. It works a word at a time, and its decoders panic at the first thing that is wrong.
//!
//! | from | to | by |
//! |---|---|---|
//! | [`Content`] | a raster's words | [`Encoder`], and back by [`Decoder`] |
//! | words | RTP packets | [`Packetiser`], and back by [`depacketise`] |
//! | RTP packets | FEC packets | [`fec::Matrix`], and back by [`fec::repair`] |
//!
//! `engine.rs` is the only part that knows the engine's types.

mod ancillary;
mod audio_hd;
mod audio_sd;
mod content;
mod decode;
mod encode;
pub mod engine;
pub mod fec;
pub mod network;
mod packets;
mod raster;
mod signal;
pub mod words;

pub use ancillary::{Anc, Space};
pub use content::{Content, Subframe};
pub use decode::{Decoded, Decoder};
pub use encode::Encoder;
pub use packets::{MEDIA_BYTES, PacketFrame, Packetiser, Rtp, depacketise};
pub use raster::{Raster, Scan};
pub use signal::Signal;
