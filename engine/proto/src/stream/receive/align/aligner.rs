//! The state of the aligner, and what it finds as time passes.

use super::flows::{Flows, Sizing};
use super::period::FramePeriod;
use crate::media::{Signal, SteadyTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::counters::ReceiveCounters;
use crate::stream::receive::stock::FrameStock;
use crate::wire::sdp::{Alignment, Description, Kind};

/// However short the limit on delay is, a flow is not missing before this.
const MIN_SILENCE: TimeSpan = TimeSpan::from_millis(100);
/// Ancillary data that leaves frames out is not missing before this.
const SPARSE_SILENCE: TimeSpan = TimeSpan::from_secs(1);

/// How far a stream has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Packets may still come.
    Running,
    /// The stream has ended, so all that it brought is delivered.
    Ended,
    /// We have stopped while the stream goes on, so only the finished pictures are delivered.
    CutOff,
}

/// Makes frames of what a signal's flows bring.
pub struct Aligner {
    /// The flows.
    pub flows: Flows,
    /// The memory of the video's pictures.
    pub stock: Option<FrameStock>,
    /// The counts of the frames delivered, and all those of flows that have been replaced.
    pub delivered: ReceiveCounters,
    /// The limit on delay, and what stands in for missing video.
    pub alignment: Alignment,
    /// How far apart two paths may be. It is zero with one path.
    pub skew: TimeSpan,
    /// The time of the last tick.
    pub now: SteadyTime,
    /// Whether packets may still come.
    pub progress: Progress,
    /// The pictures that were queued when no frame could be made, if nothing has happened since.
    pub stalled_with: Option<usize>,

    /// The pictures that may wait without any buffer being added.
    pub(super) usual_queue: usize,
    /// The period after that of the last frame with a picture.
    pub(super) next: Option<FramePeriod>,
    /// The frames that have been filled in since the last real picture.
    pub(super) filled: i64,
    /// The frames that were neither delivered nor filled in, which leave a gap in the numbers.
    pub(super) left_out: u64,
    /// The output's time since the last review.
    pub(super) unreviewed: TimeSpan,
    /// When any flow was last heard.
    pub(super) heard: Option<SteadyTime>,
    /// When the last frame was made.
    pub(super) made: SteadyTime,
}

impl Aligner {
    /// Makes the aligner of a description's flows.
    pub fn new(
        description: &Description,
        flows: Flows,
        stock: Option<FrameStock>,
        sizing: Sizing,
    ) -> Self {
        Self {
            flows,
            stock,
            delivered: ReceiveCounters::default(),
            alignment: description.alignment,
            skew: description.skew(),
            now: SteadyTime::EPOCH,
            progress: Progress::Running,
            stalled_with: None,
            usual_queue: 1 + sizing.within_skew,
            next: None,
            filled: 0,
            left_out: 0,
            unreviewed: TimeSpan::ZERO,
            heard: None,
            made: SteadyTime::EPOCH,
        }
    }

    /// Returns the length of a frame.
    pub fn period(&self) -> TimeSpan {
        match &self.flows.video {
            Some(video) => video.pictures.format.rate.period(),
            None => Signal::BLOCK_RATE.period(),
        }
    }

    /// Returns how long a flow may be silent. A first picture takes up to two periods to come.
    pub fn silence_timeout(&self) -> TimeSpan {
        self.alignment.max_delay.max(MIN_SILENCE) + self.period() * 3 + self.skew
    }

    /// Lets time pass, and finds which flows are missing.
    pub fn tick(&mut self, now: SteadyTime) {
        self.now = now;
        self.stalled_with = None;
        if let (Some(video), Some(stock)) = (&mut self.flows.video, &mut self.stock) {
            video.tick(stock, now);
            stock.tick(now);
        }

        let mut is_heard = false;
        for (presence, count) in self.flows.presences().into_iter().flatten() {
            is_heard |= presence.look(count, now);
        }
        if is_heard {
            self.find_missing_flows();
        }
    }

    /// Judges the silence of each flow, now that one has been heard.
    fn find_missing_flows(&mut self) {
        let now = self.now;
        let timeout = self.silence_timeout();

        // Time in which no flow was heard says nothing of any one of them.
        let all_silent = now - self.heard.replace(now).unwrap_or(now) - self.period() * 2;
        if all_silent > TimeSpan::ZERO {
            for (presence, _) in self.flows.presences().into_iter().flatten() {
                presence.excuse(all_silent, now);
            }
        }

        if let (Some(video), Some(stock)) = (&mut self.flows.video, &mut self.stock)
            && video.presence.judge(now, timeout)
        {
            // The rest of a frame that was under way will not come, and is no sign of life.
            let count = video.pictures.count;
            video.close_all(stock);
            video.pictures.count = count;
        }
        if let Some(audio) = &mut self.flows.audio {
            audio.presence.judge(now, timeout);
        }
        if let Some(data) = &mut self.flows.ancillary {
            let usual_silence = SPARSE_SILENCE.max(data.presence.longest_silence * 2);
            data.presence.judge(now, timeout.max(usual_silence));
        }
    }

    /// Returns false if [`Aligner::pop`] certainly has nothing.
    #[inline]
    pub fn may_have_frame(&self) -> bool {
        let Some(video) = &self.flows.video else {
            return true;
        };
        let queued = video.pictures.finished.len();
        let may_fill = video.presence.is_missing || self.progress == Progress::Ended;
        // A picture stops waiting when the last buffer is taken.
        let is_stalled = || {
            let stock = self.stock.as_ref();
            self.stalled_with == Some(queued) && stock.is_some_and(|stock| stock.pool.has_free())
        };
        (queued > 0 || may_fill) && !is_stalled()
    }

    /// Returns whether the next frame's audio and ancillary data would find their buffers.
    pub fn has_blocks(&self) -> bool {
        let audio = self.flows.audio.as_ref();
        let ancillary = self.flows.ancillary.as_ref();
        audio.is_none_or(|audio| audio.cutter.has_free_block())
            && ancillary.is_none_or(|ancillary| ancillary.unpacker.has_free_block())
    }

    /// Returns how many finished pictures wait.
    pub fn queued(&self) -> usize {
        let video = self.flows.video.as_ref();
        video.map_or(0, |video| video.pictures.finished.len())
    }

    /// Asks for the buffers that so many waiting pictures need, and one more to be ahead of them.
    pub fn demand_buffers(&mut self, waiting: usize) {
        if let Some(stock) = &mut self.stock
            && waiting > self.usual_queue
        {
            stock.demand(waiting - self.usual_queue + 1);
        }
    }

    /// Returns where the output has got to, in ticks of the video's clock.
    pub fn output_ticks(&self) -> Option<i64> {
        if let (Some(next), Some(_)) = (self.next, &self.flows.video) {
            return Some(next.start());
        }
        let audio = self.flows.audio.as_ref()?;
        let clock = audio.unpacker.format.clock();
        Some(clock.ticks_at(audio.delivered_until?, VIDEO_CLOCK))
    }

    /// Returns the output's next period at the video's rate, once there has been a frame.
    pub fn next_period(&self) -> Option<FramePeriod> {
        let rate = self.flows.video.as_ref()?.pictures.period_rate();
        match self.next {
            Some(next) if next.rate == rate => Some(next),
            _ => Some(FramePeriod::containing(rate, self.output_ticks()?)),
        }
    }

    /// Notes that the video has been replaced, started or stopped.
    pub fn video_has_changed(&mut self) {
        self.filled = 0;
        self.stalled_with = None;
        if self.flows.video.is_none() {
            self.next = None;
        }
    }

    /// Returns the totals since the aligner was made, and the present state of its flows.
    pub fn counters(&self) -> ReceiveCounters {
        let has_ended = self.progress != Progress::Running;
        let mut current = ReceiveCounters::default();
        for kind in Kind::ALL {
            self.flows
                .add_counters(kind, self.skew, has_ended, &mut current);
        }

        let grain = self.flows.latest_grain().unwrap_or_default();
        current.identity = grain.identity;
        current.timecode = self.delivered.timecode.or(grain.timecode);
        self.delivered.followed_by(current)
    }
}
