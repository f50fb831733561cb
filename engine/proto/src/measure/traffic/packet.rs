//! The stamp at the start of each test packet.

use crate::media::{TaiTime, TimeSpan};

/// The size of a [`TestPacket`]. It is the UDP payload of the shortest Ethernet frame.
pub const STAMP_BYTES: usize = 18;
/// The bit of a test packet's last word that marks the end of a frame. The rest is its lateness.
const ENDS_FRAME: u32 = 1 << 31;

/// What a packet of test traffic says of itself, at the start of its UDP payload.
///
/// The fields are big-endian and in this order, of 2, 4, 8 and 4 bytes. `ends_frame` is the top bit
/// of the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TestPacket {
    /// The number of its trial, which tells it from a straggler of the one before.
    pub trial: u16,
    /// Its place in the trial, from zero.
    pub index: u32,
    /// When it was due to be sent.
    pub due: TaiTime,
    /// How long after it was due it went to the port. At most about two seconds can be written.
    pub late: TimeSpan,
    /// Whether it is the last packet of a video frame.
    pub ends_frame: bool,
}

impl TestPacket {
    /// Moves its due time on by any lateness that cannot be written, which would otherwise be
    /// taken for time on the link.
    #[inline]
    #[must_use]
    pub fn representable(self) -> Self {
        let late = self.late.min(TimeSpan::from_nanos((ENDS_FRAME - 1).into()));
        Self {
            due: self.due + (self.late - late),
            late,
            ..self
        }
    }

    /// Writes it to the first [`STAMP_BYTES`] of `out`, which must have that many.
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        let late = self.late.as_nanos().clamp(0, i64::from(ENDS_FRAME - 1)) as u32;
        let flag = if self.ends_frame { ENDS_FRAME } else { 0 };

        out[..2].copy_from_slice(&self.trial.to_be_bytes());
        out[2..6].copy_from_slice(&self.index.to_be_bytes());
        out[6..14].copy_from_slice(&self.due.as_nanos().to_be_bytes());
        out[14..STAMP_BYTES].copy_from_slice(&(late | flag).to_be_bytes());
    }

    /// Reads it from a UDP payload. Returns `None` if that is too short.
    #[inline]
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (trial, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (due, rest) = rest.split_first_chunk()?;
        let last_word = u32::from_be_bytes(*rest.first_chunk()?);

        Some(Self {
            trial: u16::from_be_bytes(*trial),
            index: u32::from_be_bytes(*index),
            due: TaiTime::from_nanos(i64::from_be_bytes(*due)),
            late: TimeSpan::from_nanos((last_word & !ENDS_FRAME).into()),
            ends_frame: last_word & ENDS_FRAME != 0,
        })
    }
}
