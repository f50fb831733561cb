//! What a NIC can stamp with its own clock, and which clock that is.

use super::ethtool::{Ethtool, Request, Requests};
use std::io;

/// `struct ethtool_ts_info`.
mod info {
    pub const GET: u32 = 0x41;
    pub const PHC_INDEX: usize = 8;
    pub const RECEIVE_FILTERS: usize = 28;
}

/// In a `struct hwtstamp_config`, which of the packets that it sends a NIC stamps. Zero is none.
const SEND_TYPE: usize = 4;

// Values of a NIC's filter for receive timestamps, from `linux/net_tstamp.h`.
const STAMP_NONE: u32 = 0;
pub(super) const STAMP_ALL: u32 = 1;
const STAMP_PTP_EVENTS: u32 = 12;

/// Which received packets a NIC stamps with its own clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stamps {
    /// None of them.
    Nothing,
    /// PTP's event messages, and no media.
    PtpAlone,
    /// Every packet.
    All,
}

/// What an interface's driver offers in hardware timestamps, as `ethtool -T` shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timestamping {
    /// The most that the NIC can stamp.
    pub offered: Stamps,
    /// The number of its PTP hardware clock, which is N in `/dev/ptpN`.
    pub phc: Option<u32>,
}

impl Stamps {
    /// What a NIC stamps while it has this receive filter.
    pub fn of_filter(filter: u32) -> Self {
        match filter {
            STAMP_NONE => Self::Nothing,
            STAMP_ALL => Self::All,
            _ => Self::PtpAlone,
        }
    }

    /// Returns it in a word or two.
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Nothing => "none",
            Self::PtpAlone => "PTP alone",
            Self::All => "all packets",
        }
    }
}

impl Timestamping {
    /// Asks the driver of the interface with this name. That needs no privilege.
    ///
    /// Returns `None` if there is no such interface. A VLAN interface answers for the NIC under it.
    pub fn of(interface: &str) -> Option<Self> {
        let nic = Ethtool::of(interface).ok()?;
        let answer = nic.submit(Request::new(info::GET)).ok()?;
        Some(Self::from_answer(
            answer.word(info::PHC_INDEX) as i32,
            answer.word(info::RECEIVE_FILTERS),
        ))
    }

    /// `filters` has a bit for each filter that the driver takes. An index of -1 means no clock.
    pub(super) fn from_answer(phc_index: i32, filters: u32) -> Self {
        let offered = if filters & (1 << STAMP_ALL) != 0 {
            Stamps::All
        } else if filters & !(1 << STAMP_NONE) != 0 {
            Stamps::PtpAlone
        } else {
            Stamps::Nothing
        };

        Self {
            offered,
            phc: phc_index.try_into().ok(),
        }
    }
}

/// Returns whether a NIC stamps what it sends, as `ptp4l` has it do, or `None` if it will not say.
fn stamps_sends(nic: &Ethtool) -> Option<bool> {
    Some(nic.timestamp_settings().ok()?.word(SEND_TYPE) != 0)
}

/// Returns the number of an interface's PHC, unless it is known that no `ptp4l` uses it.
pub(super) fn phc_in_use(interface: &str) -> Option<u32> {
    let index = Timestamping::of(interface)?.phc?;
    let nic = Ethtool::of(interface).ok()?;
    stamps_sends(&nic).unwrap_or(true).then_some(index)
}

/// Sets which received packets an interface stamps, but never so that `ptp4l` loses its own.
pub(super) fn set_filter(interface: &str, wanted: u32) -> io::Result<()> {
    let nic = Ethtool::of(interface)?;
    nic.set_timestamp_filter(safe_filter(wanted, stamps_sends(&nic) == Some(true)))
}

/// A filter of none is put back by an undo, and `ptp4l` may have started since it was saved.
fn safe_filter(wanted: u32, serves_ptp: bool) -> u32 {
    if wanted == STAMP_NONE && serves_ptp {
        STAMP_PTP_EVENTS
    } else {
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_undo_leaves_ptp4l_its_stamps() {
        let after_undo = |serves_ptp| Stamps::of_filter(safe_filter(STAMP_NONE, serves_ptp));
        assert_eq!(after_undo(true), Stamps::PtpAlone);
        assert_eq!(after_undo(false), Stamps::Nothing);
        assert_eq!(safe_filter(STAMP_ALL, true), STAMP_ALL);
    }
}
