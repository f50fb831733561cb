//! A signal whose flows come from separate devices, made by editing a capture of our own sender.
//!
//! A [`Signal`] has pictures, samples and captions that each state their own place. A [`Plant`]
//! sends it to a [`Capture`], a test edits that flow by flow, and the real `grainline receive`
//! reads it. The [`Outcome`] tells what was written as a few [`Run`]s. None of this uses the
//! product's parsers.

mod capture;
mod outcome;
mod runs;
mod signal;
pub mod tone;
mod trial;

pub use capture::{Capture, Flow};
pub use outcome::Outcome;
pub use runs::{Run, sent};
pub use signal::Signal;
pub use trial::{Plant, every};
