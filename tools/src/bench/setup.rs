//! What a run was made on, as its report says.

use super::ends::End;
use super::flows::Flows;
use grainline_net::port::Backend;
use std::net::Ipv4Addr;

/// Names the clock that due times and sending times are read from.
pub const SENDING_CLOCK: &str = "the sender's CLOCK_TAI, read before each batch";

/// A link and its two ends.
#[derive(Clone)]
pub struct Setup {
    /// The link, in words.
    pub link: String,
    /// Whether the link is the user's, and not one that we made.
    pub is_external: bool,
    /// The near end.
    pub sender: End,
    /// The other end. In a round trip it is the reflector.
    pub receiver: End,
    /// The sender and the receiver of the return traffic, if there is any.
    pub return_ends: Option<[End; 2]>,
    /// How many flows the traffic of each direction is divided among.
    pub flows: usize,
    /// The port of each flow, and what it has carried so far.
    pub by_flow: Flows,
    /// The multicast group that the outward traffic goes to, if it is not unicast.
    pub group: Option<Ipv4Addr>,
    /// Whether payloads are checked, which a far end of the first release does not allow.
    pub is_checked: bool,
    /// The packets so far that arrived with other bytes than were sent.
    pub corrupted: u64,
    /// Whether the two ends' times can be compared.
    pub trusts_clocks: bool,
    /// Whether packets are timed when they come back.
    pub round_trip: bool,
    /// Why the two ends' times can be compared, or are not.
    pub clocks: String,
    /// The packets so far whose arrival was timed by a NIC's own clock.
    pub hardware_stamps: u64,
}

impl Setup {
    /// Names the clock that the times of arrival were read from.
    pub fn arrival_clock(&self) -> &'static str {
        let timing_end = if self.round_trip {
            &self.sender
        } else {
            &self.receiver
        };

        if self.hardware_stamps > 0 {
            "the receiving card's own clock"
        } else if timing_end.backend == Backend::Xdp.to_string() {
            "CLOCK_TAI, read in eBPF as the driver hands the packet over"
        } else {
            "the kernel's socket timestamp, moved to TAI"
        }
    }
}
