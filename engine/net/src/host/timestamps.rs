//! What a NIC can stamp with its own clock, and which clock that is.

use super::ethtool::{Ethtool, Request};

/// `struct ethtool_ts_info`.
mod info {
    pub const GET: u32 = 0x41;
    pub const PHC_INDEX: usize = 8;
    pub const RECEIVE_FILTERS: usize = 28;
}

// Values of a NIC's filter for receive timestamps, from `linux/net_tstamp.h`.
pub(super) const STAMP_NONE: u32 = 0;
pub(super) const STAMP_ALL: u32 = 1;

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
