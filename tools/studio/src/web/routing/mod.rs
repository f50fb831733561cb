//! Routing: connecting a receiver's video, audio and ancillary data to senders chosen by name.
//!
//! - [`sources`] lists the senders of this node and of the registry.
//! - [`take`] finds the chosen senders' SDPs, and activates them as IS-05 would.
//! - [`reach`] refuses a source that would never arrive.

mod reach;
mod sources;
mod take;

pub use sources::{Sources, keep_listing, list_sources};
pub use take::{Choices, fetch_sdps, take};
