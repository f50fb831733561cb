//! What a receiver has seen of an SDI signal (ST 2022-6), and of its error correction.

use crate::media::{TimeSpan, VideoFormat};
use crate::sdi::{DisembedCounters, FormatCodes};
use crate::wire::sdp::Matrix;

/// What the packets of an SDI signal show it to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SdiSignal {
    /// One that we carry.
    Carried {
        /// Its format, with the colours that its payload id gives.
        format: VideoFormat,
        /// The highest audio channel that has been in use, or 0.
        channels: usize,
    },
    /// One that we do not.
    Refused(FormatCodes),
}

/// The running totals of an SDI signal, and its present state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SdiCounters {
    /// What it is, once enough of it has come.
    pub signal: Option<SdiSignal>,
    /// The words from the start of a frame's first packet to its first EAV, once that is found.
    pub word_offset: Option<usize>,
    /// The lines that arrived whole, and whose CRC is wrong.
    pub crc_errors: u64,
    /// The lines whose timing references or number are wrong.
    pub timing_errors: u64,
    /// The times that the raster was lost, and had to be found again.
    pub relocks: u64,
    /// What became of its audio and its ancillary data.
    pub embedded: DisembedCounters,
    /// What its error correction has done.
    pub fec: FecCounters,
}

impl SdiCounters {
    pub(crate) fn followed_by(self, later: Self) -> Self {
        Self {
            crc_errors: self.crc_errors + later.crc_errors,
            timing_errors: self.timing_errors + later.timing_errors,
            relocks: self.relocks + later.relocks,
            embedded: self.embedded.followed_by(later.embedded),
            fec: self.fec.followed_by(later.fec),
            ..later
        }
    }
}

/// What error correction (ST 2022-5) has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FecCounters {
    /// Whether the media's headers say that FEC is sent.
    pub is_announced: bool,
    /// The matrix, once FEC packets have shown it.
    pub matrix: Option<Matrix>,
    /// The FEC packets that came, on all paths.
    pub packets: u64,
    /// The packets that came to an FEC address and are not ST 2022-5.
    pub malformed: u64,
    /// The FEC packets that came too long before or after their media to be of use.
    pub out_of_reach: u64,
    /// The media packets that had not come, and were rebuilt.
    pub repaired: u64,
    /// The media packets that were given up while FEC was in use.
    pub unrepaired: u64,
    /// How long a missing packet is waited for on account of FEC: the time of two matrices. It is
    /// zero without FEC.
    pub delay: TimeSpan,
    /// The longest that any packet has been held behind one that was then rebuilt.
    pub longest_wait: TimeSpan,
}

impl FecCounters {
    fn followed_by(self, later: Self) -> Self {
        Self {
            packets: self.packets + later.packets,
            malformed: self.malformed + later.malformed,
            out_of_reach: self.out_of_reach + later.out_of_reach,
            repaired: self.repaired + later.repaired,
            unrepaired: self.unrepaired + later.unrepaired,
            longest_wait: self.longest_wait.max(later.longest_wait),
            ..later
        }
    }
}
