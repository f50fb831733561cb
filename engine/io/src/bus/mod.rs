//! The frame bus: one writer lends frames in shared memory to any number of readers in other
//! processes.
//!
//! A channel is a Unix socket. For each frame the writer sends a [`Notice`] with the memory files
//! that hold it, and keeps those bytes as they are until the reader gives the frame back or its
//! socket closes. So no frame can be torn, and the kernel cleans up after a process that is killed.

mod channel;
mod copies;
mod extras;
mod message;
mod reader;
mod writer;

pub use channel::{Channel, ChannelInfo, WriterInfo, find_group};
pub use message::Notice;
pub use reader::BusReader;
pub use writer::BusWriter;
