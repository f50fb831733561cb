//! Blackmagic DeckLink cards, through a driver that is loaded at run time.
//!
//! [`abi`] alone knows the SDK's generation, and [`object`] how the driver calls us.
#![allow(unsafe_code)]

mod abi;
mod allocator;
mod capture;
mod data;
mod device;
mod object;
mod playout;

pub use capture::{Capture, CaptureOptions};
pub use device::{Card, CardInfo};
pub use playout::Playout;
