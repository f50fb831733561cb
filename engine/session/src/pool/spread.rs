//! Which cores and queues carry a stream, as a status gives it.

use super::balance::Booking;
use grainline_net::port::PortInfo;
use serde::{Deserialize, Serialize};
use std::fmt;

/// How a stream is spread over packet threads. That of a capture file has none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    /// Each thread that carries some of it.
    pub threads: Vec<PacketThread>,
    /// Why it could not be spread as far as the cores allow, if it could not.
    pub fewer_cores: Option<String>,
}

/// What one packet thread carries of a stream.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PacketThread {
    /// Its core.
    pub core: usize,
    /// Its queue on each interface. That is `None` for UDP, and where it reads every queue.
    pub queues: Vec<Option<u32>>,
    /// Its links, counted from 1. A stream that is not divided is link 1.
    pub links: Vec<usize>,
}

impl Spread {
    /// Notes the stream's next link, which has this booking and these ports.
    pub(crate) fn add_link(&mut self, booking: &Booking, ports: &[PortInfo]) {
        let link = 1 + self.threads.iter().flat_map(|own| &own.links).count();
        let mut threads = self.threads.iter_mut();
        match threads.find(|thread| thread.core == booking.core) {
            Some(thread) => thread.links.push(link),
            None => self.threads.push(PacketThread {
                core: booking.core,
                queues: ports.iter().map(|port| port.queue).collect(),
                links: vec![link],
            }),
        }
        if self.fewer_cores.is_none() {
            self.fewer_cores.clone_from(&booking.hindrance);
        }
    }
}

/// A line for the user, such as "core 3, queue 0: link 1, 3".
impl fmt::Display for PacketThread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "core {}", self.core)?;
        let queues: Vec<_> = self.queues.iter().flatten().map(u32::to_string).collect();
        if !queues.is_empty() {
            write!(f, ", queue {}", queues.join(" and "))?;
        }
        let links: Vec<_> = self.links.iter().map(usize::to_string).collect();
        write!(f, ": link {}", links.join(", "))
    }
}
