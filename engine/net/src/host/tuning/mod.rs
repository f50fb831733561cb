//! Whether a machine is set up for a stream, and the changes that would make it so.
//!
//! [`examine`] compares the machine with some [`Needs`], and gives a [`Finding`] on each point.
//! Some findings come with [`Change`]s, which an [`Undo`] applies and can later take back.

mod delays;
mod examine;
mod finding;
mod hugepages;
mod interface;
mod machine;
mod setting;
mod stamping;
mod undo;

pub use examine::examine;
pub use finding::{Finding, Needs, Standing};
pub use setting::{Change, Setting};
pub use undo::{Restored, Undo};
