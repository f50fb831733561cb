//! What a port worker tells of a stream that is an SDI signal (ST 2022-6).

use grainline_proto::stream::{SdiCounters, SdiSent};
use serde::{Deserialize, Serialize};

/// The state and the totals of an SDI signal. The names of the fields are promised keys.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SdiStatus {
    /// The matrix of its FEC, if it has any.
    pub fec: Option<String>,
    /// How long a receiver waits for a missing packet on account of that.
    pub fec_delay_us: Option<f64>,
    /// Its totals.
    #[serde(flatten)]
    pub counts: SdiCounts,
}

/// The totals of an SDI signal. A sender has only `fec_packets`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SdiCounts {
    /// The lines that arrived whole, and whose CRC is wrong.
    pub crc_errors: u64,
    /// The lines whose timing references or number are wrong.
    pub timing_errors: u64,
    /// The FEC packets that were sent or received.
    pub fec_packets: u64,
    /// The packets that did not come, and were rebuilt.
    pub fec_repaired: u64,
    /// Those that could not be.
    pub fec_unrepaired: u64,
}

impl SdiCounts {
    /// Returns the sum of both.
    pub fn plus(self, other: Self) -> Self {
        self.combined(other, u64::saturating_add)
    }

    /// Returns how far they have risen above earlier ones.
    pub fn since(self, earlier: Self) -> Self {
        self.combined(earlier, u64::saturating_sub)
    }

    fn combined(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            crc_errors: combine(self.crc_errors, other.crc_errors),
            timing_errors: combine(self.timing_errors, other.timing_errors),
            fec_packets: combine(self.fec_packets, other.fec_packets),
            fec_repaired: combine(self.fec_repaired, other.fec_repaired),
            fec_unrepaired: combine(self.fec_unrepaired, other.fec_unrepaired),
        }
    }
}

impl From<SdiCounters> for SdiStatus {
    fn from(counters: SdiCounters) -> Self {
        let fec = counters.fec;
        Self {
            fec: fec.matrix.map(|matrix| matrix.to_string()),
            fec_delay_us: fec.matrix.map(|_| fec.delay.as_micros_f64()),
            counts: SdiCounts {
                crc_errors: counters.crc_errors,
                timing_errors: counters.timing_errors,
                fec_packets: fec.packets,
                fec_repaired: fec.repaired,
                fec_unrepaired: fec.unrepaired,
            },
        }
    }
}

impl From<SdiSent> for SdiStatus {
    fn from(sent: SdiSent) -> Self {
        let counts = SdiCounts {
            fec_packets: sent.fec_packets,
            ..SdiCounts::default()
        };
        Self {
            counts,
            ..Self::default()
        }
    }
}
