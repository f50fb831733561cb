//! Sending: from a source to the network. Start reading at [`SendSession`].

mod announce;
mod flows;
mod health;
mod rehearsal;
mod routes;
mod run;
mod sdi;
mod session;
mod status;
mod timing;

pub use flows::{Flows, link_addresses};
pub use health::LEAST_ON_TIME;
pub use rehearsal::rehearse_sender;
pub use session::{SendParts, SendSession};
pub use status::{SendReport, SendStatus, TimingMethod, Transmission};
