//! Session descriptions: exact in what is written, generous in what is read.
//!
//! A [`Description`] holds the flows of one signal. Each [`Flow`] is a [`Transport`], which says
//! where its packets go, and an essence, which says what they hold. [`Description::parse`] and
//! [`Description::write`] go between that and SDP text, and a [`Review`] lists where a text departs
//! from ST 2110 or ST 2022-8. A [`Reading`] makes one signal of several texts, and warns of all in
//! them that is not honoured.

mod address;
mod check;
mod clock;
mod description;
mod duplicate;
mod essence;
mod format;
mod ignored;
mod kind;
mod origin;
mod quad;
mod read;
mod repair;
mod sdi;
mod stream;
mod syntax;
mod transport;
mod warnings;
mod write;

pub use check::{Departure, Review, Stream};
pub use description::{Alignment, Description, Flow, MAX_SKEW, MissingVideo, USUAL_SKEW};
pub use essence::{Ancillary, Audio, Pace, Packing, Video};
pub use kind::{Kind, PerFlow};
pub use origin::{Lock, Origin, Ptp};
pub use quad::QuadLinks;
pub use read::{Reading, SdpText};
pub use sdi::{Matrix, RepairStream, Sdi};
pub use syntax::MAX_BYTES;
pub use transport::{Path, Transport};
