//! Grainline's sessions: the one place where sources, the protocol, ports and sinks are joined.
//!
//! ```text
//! SendSession      source ─► stages ─► [split] ─► packet thread ─► network
//! ReceiveSession   network ─► packet thread ─► [merge] ─► stages ─► sinks
//! CopySession      source ─► stages ─► [split] ─► sinks
//! ```
//!
//! Each is built from one [`spec`], which the command line, the channel file, NMOS and the library
//! all fill in. Sessions share interfaces and cores through a [`PortPool`].
//!
//! A session's media runs on threads of its own. All else happens in [`Session::poll`], on the
//! caller's thread: following an SDP, a format or a next hop, judging paths, and restarting. The
//! caller gets typed status and [`Event`]s, and only words them.
//!
//! This crate changes without notice. Applications use `grainline-engine`.

mod copy;
mod event;
pub mod files;
pub mod footprint;
mod inlet;
pub mod interrupt;
mod parts;
mod pool;
mod pump;
mod receive;
mod send;
mod session;
mod sink;
mod source;
pub mod spec;
mod watch;
mod wire;

pub use copy::{CopyParts, CopyReport, CopySession, CopyStatus};
pub use event::{ClockState, Event};
pub use grainline_net::alarm::Alarm;
pub use inlet::{InletQueue, inlet};
pub use pool::{CoreUser, PacketThread, PortPool, Spread};
pub use pump::PumpReport;
pub use receive::{
    AlignmentReport, FlowReport, PathStatus, ReceiveParts, ReceiveReport, ReceiveSession,
    ReceiveStatus, SampleReport, Streams, Timing,
};
pub use send::{
    Flows, LEAST_ON_TIME, SendParts, SendReport, SendSession, SendStatus, TimingMethod,
    Transmission, link_addresses, rehearse_sender,
};
pub use session::Session;
pub use sink::{NamedSinkReport, check_sinks, sink_files};
pub use source::{Rehearsal, rehearse_source};
