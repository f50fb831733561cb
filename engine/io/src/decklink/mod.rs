//! Blackmagic DeckLink capture cards, through a driver that is loaded at run time.
//!
//! The driver is a C++ library, which we call without its SDK. The modules build on each other:
//!
//! - `com` is how we call the driver's objects, and `object` how it calls ours.
//! - `generation` chooses among the SDK's sets of interfaces, which `abi` and `constants` declare.
//! - `driver`, `modes`, `info` and `device` find the cards and what each can do.
//! - `video_buffer`, `recode`, `colour`, `ancillary` and `timecode` carry the parts of a frame.
//! - `capture` and `playout` are the source and the sink.
#![allow(unsafe_code)]

mod abi;
mod ancillary;
mod capture;
mod colour;
mod com;
mod constants;
mod device;
mod driver;
mod generation;
mod info;
mod modes;
mod object;
mod playout;
mod recode;
mod timecode;
mod video_buffer;

pub use capture::{Capture, CaptureOptions};
pub use device::Card;
pub use info::{CardInfo, Duplex};
pub use playout::{Playout, PlayoutOptions, SdiLevel, SdiLink};
