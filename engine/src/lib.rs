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
//! All that is documented here keeps working in later releases. Every type is opaque, so that the
//! crates below this one can change.

#![deny(missing_docs)]

mod format;
mod options;
mod pool;
mod receiver;
mod sender;

pub use format::Format;
pub use grainline_proto::{Error, ErrorKind, Result};
pub use options::{Backend, Options};
pub use receiver::{Frame, ReceiveStats, Receiver};
pub use sender::{Draft, SendStats, Sender};
