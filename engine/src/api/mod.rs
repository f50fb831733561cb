//! What applications use. Every type here is opaque, so that the layers below it can change.
#![deny(missing_docs)]

mod cores;
mod format;
mod options;
mod receiver;
mod sender;

pub use format::Format;
pub use options::{Backend, Options};
pub use receiver::{Frame, ReceiveStats, Receiver};
pub use sender::{Draft, SendStats, Sender};
