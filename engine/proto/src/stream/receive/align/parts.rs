//! Each follower's part of a frame: whether it has come, how long to wait for it, and taking it.

use super::flows::{AncillaryFlow, AudioFlow};
use super::period::{FramePeriod, ROUNDING};
use crate::media::{Ancillary, AudioBlock, Shared, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::ancillary::FrameSpan;
use crate::stream::receive::timeline::Timeline;
use std::ops::Range;

/// How far past a gap the audio must be before a reordered packet is no longer expected in it.
const REORDER_TIMEOUT: TimeSpan = TimeSpan::from_millis(5);
/// What is added to each wait, for a flow that is a little later than its usual lag.
const JITTER: TimeSpan = TimeSpan::from_millis(3);

/// Returns how much later than the video a flow's part of a frame usually comes.
fn usual_lag(own: &Timeline, video: &Timeline) -> Option<TimeSpan> {
    Some(own.output_delay()? - video.output_delay()?)
}

impl AudioFlow {
    /// Returns the output's samples that go with a period, less any that have been delivered.
    pub fn samples_of(&self, period: FramePeriod) -> Range<i64> {
        let samples = period.on_clock(self.unpacker.format.clock());
        match self.delivered_until {
            // Rounding must neither repeat nor skip a sample between one block and the next.
            Some(end) if samples.start <= end + ROUNDING => end..samples.end.max(end),
            _ => samples,
        }
    }

    /// Returns the speed at which its drift is followed, if it is.
    fn speed(&self) -> Option<f64> {
        let drift = &self.follower.drift;
        drift.is_followed.then(|| drift.speed())
    }

    /// Returns the positions that these samples of the output are made from.
    fn positions_of(&self, samples: &Range<i64>) -> Range<i64> {
        let start = samples.start - self.unpacker.timeline.offset;
        let length = samples.end - samples.start;
        start..start + self.cutter.positions_for(length, self.speed())
    }

    /// Returns whether these samples have all come, or those that have not are lost.
    pub fn has_all_of(&self, samples: &Range<i64>, skew: TimeSpan) -> bool {
        let ring = &self.unpacker.ring;
        let (Some(newest), Some(_)) = (ring.newest, self.follower.basis) else {
            return false;
        };
        let positions = self.positions_of(samples);
        if newest < positions.end {
            return false;
        }

        let clock = self.unpacker.format.clock();
        let is_settled = newest >= positions.end + clock.count_in(REORDER_TIMEOUT + skew);
        is_settled || ring.held(positions.clone()) == (positions.end - positions.start) as u64
    }

    /// Returns how long a picture should wait for audio that has not come.
    ///
    /// Missing audio is expected back with the lag that it had, and is waited for no longer.
    pub fn timeout(&self, video: &Timeline, period: TimeSpan, limit: TimeSpan) -> TimeSpan {
        if !self.presence.is_missing {
            return limit + period + JITTER;
        }
        match usual_lag(&self.unpacker.timeline, video) {
            Some(lag) => lag.clamp(TimeSpan::ZERO, limit) + period + JITTER,
            None => TimeSpan::ZERO,
        }
    }

    /// Shifts audio that has been waited for in vain, if it is arriving but is wholly behind.
    pub fn shift_if_behind(&mut self, samples: &Range<i64>, video: &Timeline) {
        let start = self.positions_of(samples).start + self.cutter.read_ahead();
        let Some(oldest) = self.unpacker.ring.first_held(i64::MIN) else {
            return;
        };
        if oldest >= start || self.presence.is_missing {
            return;
        }

        let timeline = &mut self.unpacker.timeline;
        let losing_nothing = samples.start - oldest;
        let by_arrival = timeline
            .offset_by_latest_arrival(video)
            .unwrap_or(losing_nothing);
        self.follower
            .shift(timeline, video, by_arrival.max(losing_nothing));
    }

    /// Moves audio that has just been placed by its arrival, by up to `most`, so that none of it
    /// falls before the output's sample `start`.
    pub fn start_no_earlier_than(&mut self, start: i64, most: TimeSpan) {
        let Some(oldest) = self.unpacker.ring.first_held(i64::MIN) else {
            return;
        };
        let timeline = &mut self.unpacker.timeline;
        let early = start - (oldest + timeline.offset);
        if early > 0 && timeline.clock.span_of(early) <= most {
            timeline.offset += early;
        }
    }

    /// Returns whether samples still wait that came before the flow's latest sender took over.
    pub fn holds_old_sender(&self) -> bool {
        let restarted_at = self.unpacker.timeline.restarted_at;
        self.unpacker.ring.held(i64::MIN..restarted_at) > 0
    }

    /// Returns the output's time of the first sample that waits, in ticks of the video's clock.
    pub fn first_waiting(&self) -> Option<i64> {
        let oldest = self.unpacker.ring.first_held(i64::MIN)?;
        Some(self.output_ticks(oldest))
    }

    /// Returns the output's time of the end of the newest packet, in ticks of the video's clock.
    pub fn newest(&self) -> Option<i64> {
        Some(self.output_ticks(self.unpacker.ring.newest?))
    }

    fn output_ticks(&self, position: i64) -> i64 {
        let timeline = &self.unpacker.timeline;
        timeline
            .clock
            .ticks_at(position + timeline.offset, VIDEO_CLOCK)
    }

    /// Returns the first period, from `next` on, for which samples wait.
    pub fn first_period_with_data(&self, next: FramePeriod) -> Option<FramePeriod> {
        let ring = &self.unpacker.ring;
        let Range { start, end } = self.positions_of(&self.samples_of(next));

        // A sender that stops fills up its last packet, and that is not worth a frame.
        let padding = self.unpacker.packet_length().min((end - start) / 4);
        let first = ring.first_held(start)?;
        let is_padding = first == start && ring.held(start..end) < padding as u64;
        let first = if is_padding {
            ring.first_held(end)?
        } else {
            first
        };
        Some(next.advanced_to(self.output_ticks(first)))
    }

    /// Returns these samples of the output, or `None` if no block is free.
    pub fn take(&mut self, samples: Range<i64>) -> Option<Shared<AudioBlock>> {
        let speed = self.speed();
        let start = self.positions_of(&samples).start;
        let length = samples.end - samples.start;
        let cut = self
            .cutter
            .cut(&mut self.unpacker.ring, start, length, speed)?;
        self.delivered_until = Some(samples.end);

        let gained = cut.block.length() as i64 - cut.positions;
        self.unpacker.ring.counters.corrected += gained;
        self.follower.follow(&mut self.unpacker.timeline, gained);
        Some(cut.block)
    }
}

impl AncillaryFlow {
    /// Returns the positions that go with a period of video that has so many fields.
    pub fn span_of(&self, period: FramePeriod, fields: usize) -> FrameSpan {
        let ticks = period.on_clock(VIDEO_CLOCK);
        let offset = self.unpacker.timeline.offset;
        FrameSpan::nearest(ticks.start - offset..ticks.end - offset, fields)
    }

    /// Returns whether all that will come for a span has.
    pub fn has_all_of(&self, span: &FrameSpan) -> bool {
        self.follower.basis.is_some() && self.unpacker.has_all_of(span)
    }

    /// Returns how long a picture should wait for data that has not come.
    ///
    /// A flow that leaves frames out is waited for only as long as its data usually takes.
    pub fn timeout(&self, video: &Timeline, period: TimeSpan, limit: TimeSpan) -> TimeSpan {
        if !self.presence.is_missing && !self.unpacker.is_sparse() {
            return limit + period + JITTER;
        }
        match usual_lag(&self.unpacker.timeline, video) {
            Some(lag) if lag > TimeSpan::ZERO => lag.min(limit) + JITTER,
            _ => TimeSpan::ZERO,
        }
    }

    /// Returns the output's time of the first packet that waits.
    pub fn first_waiting(&self) -> Option<i64> {
        let all = FrameSpan::exactly(i64::MIN..i64::MAX);
        Some(self.unpacker.first_from(&all)? + self.unpacker.timeline.offset)
    }

    /// Returns the output's time of the newest packet.
    pub fn newest(&self) -> Option<i64> {
        Some(self.unpacker.newest()? + self.unpacker.timeline.offset)
    }

    /// Returns the first period, from `next` on, for which packets wait.
    pub fn first_period_with_data(&self, next: FramePeriod, fields: usize) -> Option<FramePeriod> {
        let first = self.unpacker.first_from(&self.span_of(next, fields))?;
        Some(next.advanced_to(first + self.unpacker.timeline.offset + next.length() / 2))
    }

    /// Returns the data of a span, or `None` if no block is free.
    pub fn take(&mut self, span: FrameSpan) -> Option<Shared<Ancillary>> {
        self.unpacker.take(span)
    }
}
