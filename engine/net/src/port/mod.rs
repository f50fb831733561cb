//! Ports: where packets leave and arrive.
//!
//! A port is a narrow batch interface, [`SendPort`] or [`ReceivePort`], over one backend: AF_XDP,
//! UDP sockets, a capture file, or nothing at all. A [`Network`] holds the user's settings, and
//! chooses the best backend that works.
//!
//! - To send, the network opens an [`Outgoing`]: one port for each ST 2022-7 path, which streams
//!   share. Each stream brings its own headers, as a [`Routing`].
//! - To receive, an [`Incoming`] makes a [`Subscription`] for each stream, which opens ports as
//!   they are first needed.

mod backlog;
mod bystander;
mod capture;
mod departures;
mod envelope;
mod holdings;
mod ideal;
mod incoming;
mod info;
mod ledger;
mod membership;
mod memory;
mod null;
mod outgoing;
mod receive_port;
mod routing;
mod select;
mod send_port;
mod socket;
mod subscription;
mod tap;
mod tenure;
mod udp;
mod wire;
mod xdp;

pub use backlog::{Backlog, KeptPacket};
pub use bystander::{Bystander, Sighting, Sightings};
pub use capture::{CaptureIn, CaptureOut};
pub use departures::{Mark, Progress};
pub use envelope::Envelope;
pub use holdings::Holdings;
pub use ideal::{FramePort, IdealWire};
pub use incoming::Incoming;
pub use info::{Backend, PortInfo};
pub use ledger::{Account, Ledger, Owner};
pub use memory::{Faults, MemoryOut, Packet};
pub use null::NullOut;
pub use outgoing::{Outgoing, RoutedOutlet};
pub use receive_port::{Polled, PortDrops, ReceivePort};
pub use routing::{Destinations, Routing, SilentHop};
pub use select::{BackendChoice, Network};
pub use send_port::SendPort;
pub use subscription::{OwnPort, Subscription};
pub use tap::Tap;
pub use udp::{UdpIn, UdpOut, Window, check_marking};
pub use wire::{FillerAddress, WirePort, WireSettings, wire_bytes};

pub(crate) use ledger::{Accounts, MAX_ACCOUNTS};
pub use receive_port::USUAL_NAP;
pub(crate) use select::load_on_each_link;
pub(crate) use xdp::SentNames;
pub use xdp::sent_from_here;
