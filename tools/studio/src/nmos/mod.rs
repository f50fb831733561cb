//! AMWA NMOS: an IS-04 v1.3 node, and IS-05 v1.1 for its senders and receivers.
//!
//! This module holds the model and talks to registries. The routes that serve the model are in
//! [`super::web`].
//!
//! - IS-04: [`describe()`] turns the plan and the state into the documents of [`schema`], and
//!   [`Resources`] gives them versions. [`Registration`] keeps a registry's copy of them true, and
//!   [`QueryClient`] asks it about other nodes' senders, of which [`list_senders`] lists all.
//! - BCP-004-01: [`capabilities`] says what each receiver takes.
//! - DNS-SD: [`discovery`] finds the plant's servers, by [`unicast`] or else [`multicast`].
//! - IS-09: [`SystemFollower`] reads the settings that the plant shares.
//! - IS-05: a [`Connectable`] is one sender or receiver. A request is checked by [`patch`] and
//!   applied to its [`Staged`] parameters, which become a connection when they are activated.

mod activation;
mod advert;
mod capabilities;
mod client;
mod connectable;
mod describe;
mod discovery;
mod dns;
mod fec;
mod host;
mod listing;
mod lookup;
mod multicast;
mod parameters;
mod patch;
mod query;
mod registration;
mod registry;
mod resources;
mod schema;
mod system;
mod time;
mod unicast;

pub use activation::immediate_activation;
pub use advert::is_host_name;
pub use client::{HttpClient, is_http_url};
pub use connectable::{Connectable, Role, SDP_MEDIA_TYPE, Staged, StagedDocument};
pub use describe::describe;
pub use discovery::Servers;
pub use host::Host;
pub use listing::{ANCILLARY_FORMAT, Listing, PlantSender, SDI_FORMAT, list_senders};
pub use patch::{cancels_activation, patched};
pub use query::{QueryClient, QueryServers};
pub use registration::{NodeSnapshot, Registration};
pub use resources::{Resource, ResourceType, Resources};
pub use schema::RTP_TRANSPORT;
pub use system::{System, SystemFollower};
pub use time::{now, timestamp};
