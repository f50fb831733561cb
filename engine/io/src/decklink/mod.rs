//! Blackmagic DeckLink capture cards, through a driver that is loaded at run time.
//!
//! The driver is a C++ library, which we call without its SDK. The modules build on each other:
//!
//! - `com` is how we call the driver's objects, and `object` how it calls ours.
//! - `abi` and `constants` are the SDK's interfaces and numbers. They alone know its generation.
//! - `driver`, `modes` and `device` find the cards and what each can do.
//! - `capture` and `playout` are the source and the sink, and the other modules are their parts.
#![allow(unsafe_code)]

mod abi;
mod allocator;
mod ancillary;
mod capture;
mod com;
mod constants;
mod device;
mod driver;
mod input_callback;
mod modes;
mod object;
mod output_frame;
mod playout;
mod timecode;

pub use capture::{Capture, CaptureOptions};
pub use device::{Card, CardInfo};
pub use playout::Playout;
