//! The pacer's timetable: when we release each video packet.
//!
//! The [`ReadSchedule`] gives every packet a window. It must arrive by its read time, and not so
//! early that more than VRXFULL packets wait in the receiver's buffer. No more than CMAX packets
//! may come in a burst. Within those limits we make two choices.
//!
//! Packets leave in the **largest batches** that the limits allow, because a batch is handed to
//! the kernel at once and that costs far less than handing over each packet.
//!
//! Each batch leaves **as early as it may**. A host can delay a packet but never hasten one, so
//! all of the window is kept as room for delays.
//!
//! ```text
//! With CMAX = 4 and VRXFULL = 8:
//!
//! released   0-3             4-7             8-11            12-15
//!             |               |               |               |
//! read        .   .   .   .   0   1   2   3   4   5   6   7   8   9
//!             |<--- lead ---->|
//! ```
//!
//! The timetable is the same for every frame, and counts from the frame's start. What happens
//! when the sender has fallen behind it is the business of `send/gate.rs`.

use super::read_schedule::ReadSchedule;
use crate::media::TimeSpan;

/// The least time by which a batch precedes its first read, in reads.
const MIN_LEAD_READS: f64 = 0.5;
/// How much of the buffer's last place a batch may use. The rest is a margin for rounding.
const LAST_PLACE: f64 = 0.9;

/// When one batch of packets leaves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Release {
    /// The time from the frame's start at which the batch is due.
    pub offset: TimeSpan,
    /// The place in the frame of the first packet of the next batch.
    pub batch_end: usize,
}

/// When we release the packets of a frame: in the largest batches that the type of sender allows,
/// each as early as it may go.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Schedule {
    /// The model receiver that this schedule satisfies.
    pub reads: ReadSchedule,
    /// The packets in a batch. The last batch before a pause in the reads may have fewer.
    pub batch: usize,
    /// How long before its first read a batch leaves.
    lead_ns: f64,
    /// The same in a second field that follows a pause.
    second_field_lead_ns: f64,
}

impl Schedule {
    /// Chooses the batch size and the lead for a model receiver.
    pub fn new(reads: ReadSchedule) -> Self {
        // Analysers differ on whether a second field is read half a line later. We send it half a
        // line early so that it passes either way, and that takes up part of the buffer.
        let usable_places = reads.max_waiting as f64 - reads.half_line_ns / reads.spacing_ns;
        let batch = reads.max_burst.min((usable_places - 1.0) as usize).max(1);

        // The places that the batch itself does not need can hold packets of earlier batches.
        let lead_reads = (usable_places - batch as f64).max(MIN_LEAD_READS);
        // Half of TROFFSET is kept, so that no packet leaves before its own timestamp.
        let lead_ns = (lead_reads * reads.spacing_ns).min(reads.offset_ns / 2.0);

        // Where the buffer is too small for both readings of the half line, the standard's wins.
        let longest_lead_ns = ((reads.max_waiting - batch) as f64 + LAST_PLACE) * reads.spacing_ns;
        let second_field_lead_ns = longest_lead_ns.min(lead_ns + reads.half_line_ns);

        Self {
            reads,
            batch,
            lead_ns,
            second_field_lead_ns,
        }
    }

    /// Returns the release of the batch that holds the packet with this place in the frame.
    pub fn release(&self, packet: usize) -> Release {
        // Batches are counted afresh in each series of reads, so none spans the pause.
        let series_start = self.reads.series_start(packet);
        let batch_start = packet - (packet - series_start) % self.batch;
        let batch_end = self.reads.series_end(packet).min(batch_start + self.batch);

        let lead_ns = if series_start == 0 {
            self.lead_ns
        } else {
            self.second_field_lead_ns
        };
        let offset_ns = self.reads.read_ns(batch_start) - lead_ns;

        Release {
            offset: TimeSpan::from_nanos(offset_ns as i64),
            batch_end,
        }
    }
}
