//! The virtual receive buffer of ST 2110-21 §6.6.2, fed with the arrivals of a real flow.

use super::clock::CaptureClock;
use crate::measure::series::{Extent, Series};
use crate::media::TaiTime;
use crate::stream::ReadSchedule;
use crate::wire::sdp::Pace;

/// A sum with this has no bits left for a fraction.
const NO_FRACTION: f64 = (3u64 << 51) as f64;

/// How a flow fills the buffer of the standard's receiver, for one type of sender.
///
/// That receiver reads each packet at a fixed time in its frame. A packet that arrives `n` reads
/// ahead of its own makes `n` that are waiting, and one that arrives after its read is late.
///
/// On a free clock the frame's start is unknown, so nothing can be called late. The level is then
/// the spread of those leads over two fields in a row, which is the least buffer that would do
/// wherever the reads fall.
pub struct BufferUse {
    /// The type of sender that the receiver expects.
    pub pace: Pace,
    /// When the receiver reads, and its limits.
    pub reads: ReadSchedule,
    /// VRX: the number of packets that are waiting to be read.
    pub level: Extent,
    /// The level over time.
    pub series: Series,
    /// The packets that came after they were to be read.
    pub late: u64,
    /// How many reads ahead the packets of this field were.
    field_leads: Extent,
    /// The same for the field before.
    previous_leads: Extent,
    /// Whether a packet of this frame was late, or made too many that wait.
    has_missed: bool,
}

impl BufferUse {
    pub(super) fn new(pace: Pace, reads: ReadSchedule) -> Self {
        Self {
            pace,
            reads,
            level: Extent::default(),
            series: Series::default(),
            late: 0,
            field_leads: Extent::default(),
            previous_leads: Extent::default(),
            has_missed: false,
        }
    }

    /// Takes in a packet that arrived `lead` reads before its own, on a clock that is known.
    #[inline]
    pub(super) fn packet(&mut self, time: TaiTime, lead: f64) {
        self.late += u64::from(lead < 0.0);
        self.field_leads.record(lead);
        self.record_level(time, lead);
    }

    /// Takes in a packet on a free clock, where `lead` is off by an unknown constant.
    #[inline]
    pub(super) fn packet_on_free_clock(&mut self, lead: f64) {
        self.field_leads.record(lead);
    }

    /// Judges the field that began at this time. On a free clock, also records its level.
    pub(super) fn end_field(&mut self, began: TaiTime, clock: CaptureClock) {
        if self.field_leads.count == 0 {
            return;
        }

        let most = self.reads.max_waiting as f64;
        if clock != CaptureClock::Free {
            let leads = std::mem::take(&mut self.field_leads);
            self.has_missed |= leads.min < 0.0 || leads.max > most;
            return;
        }

        let mut both = self.field_leads;
        if self.previous_leads.count > 0 {
            both.record(self.previous_leads.min);
            both.record(self.previous_leads.max);
        }

        // A field that is too uneven in itself is not held against the next as well.
        let fits = |leads: &Extent| leads.max - leads.min <= most;
        self.has_missed |= !fits(&self.field_leads) || (fits(&self.previous_leads) && !fits(&both));
        self.previous_leads = std::mem::take(&mut self.field_leads);

        self.record_level(began, (both.max - both.min).max(1.0));
    }

    /// Returns whether the frame that has just ended kept within this buffer, and starts the next.
    pub(super) fn end_frame(&mut self) -> bool {
        !std::mem::take(&mut self.has_missed)
    }

    /// Returns by how many packets the highest level is above VRXFULL.
    pub(super) fn overflow(&self) -> usize {
        (self.level.max as usize).saturating_sub(self.reads.max_waiting)
    }

    #[inline]
    fn record_level(&mut self, time: TaiTime, reads: f64) {
        // This rounds up without a call into the maths library.
        let nearest = (reads + NO_FRACTION) - NO_FRACTION;
        let level = nearest + f64::from(reads > nearest);

        self.level.record(level);
        self.series.record(time, level);
    }
}
