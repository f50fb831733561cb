//! Sends and receives uncompressed video over Ethernet: RFC 4175 and SMPTE ST 2110, on AF_XDP or UDP.
//!
//! A [`Sender`] packs your frames straight into packets, and a [`Receiver`] unpacks straight into the frames that it
//! gives you. Notes and warnings go to the `log` crate.
//!
//! ```no_run
//! use grainline_engine::{Format, Options, Receiver, Sender};
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let options = Options::default().interfaces(&["eth1"]);
//! let mut sender = Sender::open(Format::new("2160p60", "v210")?, &["239.1.1.1:5004".parse()?], &options)?;
//! let sdp = sender.sdp();
//! let mut draft = sender.draft()?;
//! draft.picture().fill(0);
//! draft.send()?;
//!
//! // On another machine:
//! let mut receiver = Receiver::from_sdp(&sdp, "v210", &options)?;
//! if let Some(frame) = receiver.receive(std::time::Duration::from_secs(1))? {
//!     println!("{} bytes", frame.picture().len());
//! }
//! # Ok(()) }
//! ```
//!
//! All that is documented here keeps working in later releases. The feature `internals` is for Grainline's own
//! programs, and what it opens changes without notice.
#![cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]

// The layers, each using only those before it. The first five do no I/O and read no clock.
mod error;

mod media;

mod pixel;

mod wire;

mod stream;

mod measure;

mod host;

mod port;

mod io;

mod runtime;

mod api;

pub use api::{Backend, Draft, Format, Frame, Options, ReceiveStats, Receiver, SendStats, Sender};
pub use error::{Error, ErrorKind, Result};

#[cfg(not(feature = "internals"))]
use error::Context;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use error::Context;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internal {
    macro_rules! open {
        ($($layer:ident),*) => { $(pub mod $layer { pub use crate::$layer::*; })* };
    }
    open!(media, pixel, wire, stream, measure, host, port, io, runtime);
}
