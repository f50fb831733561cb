//! The interface between a sender and whatever carries its packets.

use crate::media::TaiTime;
use crate::wire::Scatter;
use crate::wire::sdp::{Kind, RepairStream};

/// Lends a sender the buffers in which it builds its packets, so that nothing is copied later.
pub trait Outlet {
    /// Returns room for a UDP payload of exactly `len` bytes, which the caller must fill.
    ///
    /// `due` is when the schedule wanted the packet to leave. `None` means that the outlet is
    /// full, and the caller should try again later.
    fn packet(&mut self, flow: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>>;

    /// Does the same for an FEC packet of the video flow (ST 2022-5).
    fn repair_packet(
        &mut self,
        stream: RepairStream,
        due: TaiTime,
        len: usize,
    ) -> Option<Scatter<'_>>;
}
