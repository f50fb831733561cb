//! The studio's alarms: finding what is wrong now, and keeping a history of it.
//!
//! - [`condition`] says what can be wrong, and how badly.
//! - [`channel`] finds a channel's conditions, through [`streams`], [`processes`] and [`content`].
//! - [`ptp`], [`disk`] and [`registry`] find the studio's own.
//! - [`history`] turns the conditions into records that start and end, which [`store`] keeps.
//! - [`watch`] joins these, and adds the outcome to the status.

mod channel;
mod condition;
mod content;
mod controller;
mod disk;
mod history;
mod plant;
mod processes;
mod ptp;
mod registry;
mod store;
mod streams;
mod watch;

pub use condition::{Severity, flow_in_other_format};
pub use history::Record;
pub use store::Store;
pub use watch::AlarmWatch;
