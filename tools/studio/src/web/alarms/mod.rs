//! The studio's alarms: finding what is wrong now, and keeping a history of it.
//!
//! - [`condition`] says what can be wrong, and how badly.
//! - [`streams`], [`processes`] and their neighbours each find one family of conditions.
//! - [`history`] turns the conditions into records that start and end, which [`store`] keeps.
//! - [`watch`] joins these, and adds the outcome to the status.

mod condition;
mod controller;
mod history;
mod processes;
mod registry;
mod store;
mod streams;
mod watch;

pub use condition::{Severity, flow_in_other_format};
pub use history::Record;
pub use store::Store;
pub use watch::AlarmWatch;
