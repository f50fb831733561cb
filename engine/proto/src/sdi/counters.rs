//! What became of the audio and the ancillary data in a signal's blanking.

/// The running totals of embedding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EmbedCounters {
    /// The samples of each channel that were embedded.
    pub samples: u64,
    /// The ANC packets that were embedded.
    pub anc_packets: u64,
}

impl EmbedCounters {
    /// Returns the sum of these counts and of later ones.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            samples: self.samples + later.samples,
            anc_packets: self.anc_packets + later.anc_packets,
        }
    }
}

/// The running totals of disembedding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DisembedCounters {
    /// The samples of each channel that were found.
    pub samples: u64,
    /// The samples of silence that stand in for ones that were lost.
    pub samples_silent: u64,
    /// The ANC packets that were passed on.
    pub anc_packets: u64,
    /// Those of them with a wrong parity or checksum.
    pub anc_faulty: u64,
    /// The ANC packets for which their frame had no room.
    pub anc_dropped: u64,
}

impl DisembedCounters {
    /// Returns the sum of these counts and of later ones.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            samples: self.samples + later.samples,
            samples_silent: self.samples_silent + later.samples_silent,
            anc_packets: self.anc_packets + later.anc_packets,
            anc_faulty: self.anc_faulty + later.anc_faulty,
            anc_dropped: self.anc_dropped + later.anc_dropped,
        }
    }
}
