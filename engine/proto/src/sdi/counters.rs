//! What became of the audio and the ancillary data in a signal's blanking.

/// The running totals of embedding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EmbedCounters {
    /// The samples of each channel that were embedded.
    pub samples: u64,
    /// Those of them that are silence, because a frame had too little audio or none.
    pub samples_silent: u64,
    /// Those of them that lost their four lowest bits, for which 525 lines have no room beyond 12
    /// channels.
    pub samples_truncated: u64,
    /// The samples of each channel that were left out, because a frame had too much audio.
    pub samples_dropped: u64,
    /// The ANC packets that were embedded.
    pub anc_packets: u64,
    /// Those of them that were put on another line than their own.
    pub anc_moved: u64,
    /// The ANC packets that found no room, or that hold words which SDI reserves.
    pub anc_dropped: u64,
    /// The source's payload id, audio, EDH and deleted packets, which belong to another raster.
    pub anc_replaced: u64,
}

impl EmbedCounters {
    /// Returns the sum of these counts and of later ones.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            samples: self.samples + later.samples,
            samples_silent: self.samples_silent + later.samples_silent,
            samples_truncated: self.samples_truncated + later.samples_truncated,
            samples_dropped: self.samples_dropped + later.samples_dropped,
            anc_packets: self.anc_packets + later.anc_packets,
            anc_moved: self.anc_moved + later.anc_moved,
            anc_dropped: self.anc_dropped + later.anc_dropped,
            anc_replaced: self.anc_replaced + later.anc_replaced,
        }
    }
}

/// The running totals of disembedding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DisembedCounters {
    /// The samples of each channel that were found.
    pub samples: u64,
    /// The samples of silence that stand in for ones that were lost. Each frame counts the group
    /// that lost most.
    pub samples_silent: u64,
    /// The samples of any group that were left out, because their frame had too many.
    pub samples_dropped: u64,
    /// The audio packets that their error correction code put right.
    pub audio_corrected: u64,
    /// The audio packets with a wrong checksum or code that could not be put right.
    pub audio_faulty: u64,
    /// The jumps in a group's block numbers that no loss explains, as after a switch upstream.
    pub audio_discontinuities: u64,
    /// The audio packets of channels beyond 16, and the control packets that state another rate
    /// than 48 kHz.
    pub audio_unsupported: u64,
    /// The ANC packets that were passed on.
    pub anc_packets: u64,
    /// The ANC packets with a wrong parity or checksum. They are passed on if they fit their space.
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
            samples_dropped: self.samples_dropped + later.samples_dropped,
            audio_corrected: self.audio_corrected + later.audio_corrected,
            audio_faulty: self.audio_faulty + later.audio_faulty,
            audio_discontinuities: self.audio_discontinuities + later.audio_discontinuities,
            audio_unsupported: self.audio_unsupported + later.audio_unsupported,
            anc_packets: self.anc_packets + later.anc_packets,
            anc_faulty: self.anc_faulty + later.anc_faulty,
            anc_dropped: self.anc_dropped + later.anc_dropped,
        }
    }
}
