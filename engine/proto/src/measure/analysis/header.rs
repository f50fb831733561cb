//! The few facts about an RTP packet that the measurements need.

use crate::media::TaiTime;
use crate::stream::sequence::Stamp;
use crate::wire::st2022_6;

/// What is kept of an RTP packet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    /// When it arrived, on the capture's clock.
    pub time: TaiTime,
    pub ssrc: u32,
    pub stamp: Stamp,
    /// The length of its payload, as it was sent.
    pub bytes: u16,
    pub marker: bool,
    /// The bytes of video in it. It is `None` if the capture has cut off the headers that say.
    pub pixel_bytes: Option<u16>,
    /// If it reads as video, the row of its first segment.
    pub row: u16,
    /// If it reads as video, whether its first segment starts that row.
    pub starts_row: bool,
    /// If it reads as video, whether it is of the second field.
    pub second_field: bool,
    /// Its payload header, if it reads as ST 2022-6.
    pub sdi: Option<st2022_6::Header>,
}

impl Header {
    /// Returns it with its timestamp counted from the epoch, where that was `clock_offset`.
    #[inline]
    pub fn without_offset(mut self, clock_offset: u32) -> Self {
        self.stamp.timestamp = self.stamp.timestamp.wrapping_sub(clock_offset);
        self
    }

    /// Returns how far its RTP timestamp is after `earlier`, across a wrap if need be.
    #[inline]
    pub fn ticks_since(&self, earlier: u32) -> i32 {
        self.stamp.timestamp.wrapping_sub(earlier) as i32
    }
}
