//! `grainline selftest`: everything that only real hardware can show, tried between two interfaces
//! of one machine and through a looped capture card.
//!
//! - `pictures` are the frames that are sent and checked.
//! - `trial` sends one stream from one interface to the other, and gathers what happened.
//! - `network`, `frames`, `pacing`, `features` and `card` choose the trials, and judge them.
//! - `report` holds the lines of their verdicts, and `inventory` what they ran on.

mod card;
mod command;
mod features;
mod frames;
mod inventory;
mod network;
mod pacing;
mod pictures;
mod report;
mod trial;

pub use command::{Options, run};
