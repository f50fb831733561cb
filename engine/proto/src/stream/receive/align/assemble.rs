//! Deciding what the next frame is, and when it may leave.

use super::flows::{Flows, Sizing};
use super::period::{FramePeriod, ROUNDING};
use crate::media::{Frame, Picture, Signal, SteadyTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::ancillary::FrameSpan;
use crate::stream::receive::counters::ReceiveCounters;
use crate::stream::receive::stock::FrameStock;
use crate::wire::sdp::{Alignment, Description, Kind, MissingVideo};

/// The output's time between two reviews of the flows' delays.
const REVIEW_WINDOW: TimeSpan = TimeSpan::from_millis(500);
/// However short the limit on delay is, a flow is not missing before this.
const MIN_SILENCE: TimeSpan = TimeSpan::from_millis(100);
/// Ancillary data that leaves frames out is not missing before this.
const SPARSE_SILENCE: TimeSpan = TimeSpan::from_secs(1);
/// Without video, how far the audio must be past a block before a gap in it is given up on.
const AUDIO_TIMEOUT: TimeSpan = TimeSpan::from_millis(10);
/// Without video, a longer gap in the audio is left out, and not filled with silence.
const MAX_SILENCE_FILLED: TimeSpan = TimeSpan::from_secs(10);
/// The most frames that are filled in for lost pictures while no other flow has anything for them.
const MAX_REPEATS: i64 = 120;
/// While video is missing, gaps of up to this in the other flows are filled too.
const MAX_GAP_FILLED: TimeSpan = TimeSpan::from_secs(1);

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
    usual_queue: usize,
    /// The period after that of the last frame with a picture.
    next: Option<FramePeriod>,
    /// The frames that have been filled in since the last real picture.
    filled: i64,
    /// The frames that were neither delivered nor filled in, which leave a gap in the numbers.
    left_out: u64,
    /// The output's time since the last review.
    unreviewed: TimeSpan,
    /// When any flow was last heard.
    heard: Option<SteadyTime>,
    /// When the last frame was made.
    made: SteadyTime,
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
            Some(video) => video.unpacker.format.rate.period(),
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
            video.unpacker.tick(stock, now);
            stock.tick(now);
        }
        if !self.flows.has_followers() {
            self.heard = None;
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
            let pictures = video.unpacker.pictures;
            video.unpacker.close_all(stock);
            video.unpacker.pictures = pictures;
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
        let queued = video.unpacker.finished.len();
        let may_fill = video.presence.is_missing || self.progress == Progress::Ended;
        (queued > 0 || may_fill) && self.stalled_with != Some(queued)
    }

    /// Returns whether the next frame's audio and ancillary data would find their buffers.
    pub fn has_blocks(&self) -> bool {
        let audio = self.flows.audio.as_ref();
        let ancillary = self.flows.ancillary.as_ref();
        audio.is_none_or(|audio| audio.cutter.has_free_block())
            && ancillary.is_none_or(|ancillary| ancillary.unpacker.has_free_block())
    }

    /// Returns the next frame, if it is ready.
    pub fn pop(&mut self) -> Option<Frame> {
        if !self.may_have_frame() || !self.has_blocks() {
            return None;
        }
        let made = if self.flows.video.is_some() {
            self.frame_with_video()
        } else if self.flows.audio.is_some() {
            self.frame_of_audio()
        } else {
            self.frame_of_ancillary()
        };
        let Some(mut frame) = made else {
            self.stalled_with = Some(self.queued());
            return None;
        };

        // Dropped frames leave a gap in the numbers, by which a sink can tell.
        frame.number = self.delivered.frames + self.left_out;
        // Timecode in the ancillary data wins over that in the header extensions.
        let embedded_timecode = frame.ancillary.as_ref().and_then(|data| data.timecode());
        frame.timecode = embedded_timecode.or(frame.timecode);

        self.delivered.frames += 1;
        self.delivered.frames_damaged += u64::from(frame.damaged);
        self.delivered.timecode = frame.timecode;
        self.made = self.now;

        self.unreviewed += self.period();
        if self.unreviewed >= REVIEW_WINDOW {
            self.flows.review(std::mem::take(&mut self.unreviewed));
        }
        Some(frame)
    }

    /// Returns how many finished pictures wait.
    pub fn queued(&self) -> usize {
        let video = self.flows.video.as_ref();
        video.map_or(0, |video| video.unpacker.finished.len())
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
        let rate = self.flows.video.as_ref()?.unpacker.format.rate;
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

    /// Makes the frame of the oldest picture, or one that fills the time before it.
    fn frame_with_video(&mut self) -> Option<Frame> {
        self.skip_pictures_before_switch();
        let video = self.flows.video.as_ref()?;
        let Some(picture) = video.unpacker.finished.front() else {
            return self.fill_outage();
        };
        let position = picture.position;
        let lost_before = picture.lost_before;

        // A picture's period depends on the frame rate, which the next picture will show.
        let can_wait = self.can_wait();
        if !video.unpacker.rate_known
            && self.queued() == 1
            && can_wait
            && !video.presence.is_missing
        {
            return None;
        }
        if !video.is_placed {
            let place = self.flows.place_for_video(
                &video.unpacker.timeline,
                position,
                self.next_period(),
                self.alignment.max_delay,
            );
            self.flows.settle_video(place);
        }

        let own = self.period_of(position)?;
        let next = self.next_period();
        self.flows.place_followers(next.or(Some(own)));
        if can_wait && self.must_wait_for(own) {
            self.demand_buffers(self.queued());
            return None;
        }
        if self.progress == Progress::Running {
            self.shift_audio_if_behind(next.unwrap_or(own), own);
        }

        let Some(next) = next.filter(|next| next.start() < own.start()) else {
            return self.deliver_picture(own);
        };
        if self.filled < lost_before.min(MAX_REPEATS) {
            return self.fill(next);
        }
        match self.period_to_fill(next) {
            Some(period) if period.start() < own.start() => self.fill(period),
            // Nothing came in between, so the picture need not keep to the old periods.
            _ => self.deliver_picture(self.period_starting_with(position)?),
        }
    }

    /// Leaves out the pictures of a new flow whose time the old flow has already covered.
    fn skip_pictures_before_switch(&mut self) {
        let Some(video) = &mut self.flows.video else {
            return;
        };
        let unpacker = &mut video.unpacker;
        let length = unpacker.format.rate.ticks_at(1, VIDEO_CLOCK);

        while let (Some(cut), Some(picture)) = (video.not_before, unpacker.finished.front()) {
            if picture.position + unpacker.timeline.offset + length > cut + ROUNDING {
                video.not_before = None;
            } else {
                unpacker.finished.pop_front();
            }
        }
    }

    /// Returns whether there is time, and memory, for the oldest picture to wait.
    fn can_wait(&self) -> bool {
        let Some(stock) = &self.stock else {
            return false;
        };
        let beyond_usual = self.queued().saturating_sub(self.usual_queue);
        let has_memory = beyond_usual <= stock.added() || stock.pool.has_free();
        self.progress == Progress::Running && beyond_usual < stock.need.most_added && has_memory
    }

    fn period_starting_with(&self, position: i64) -> Option<FramePeriod> {
        let unpacker = &self.flows.video.as_ref()?.unpacker;
        let ticks = position + unpacker.timeline.offset;
        Some(FramePeriod::starting_at(unpacker.format.rate, ticks))
    }

    /// Returns the period that a picture takes.
    ///
    /// That is the nearest of the output's, so that uneven timestamps leave the audio's blocks even.
    /// The bounds are off centre, so that a picture midway does not go now one way, now the other.
    fn period_of(&mut self, position: i64) -> Option<FramePeriod> {
        let exact = self.period_starting_with(position)?;
        let Some(next) = self.next_period() else {
            return Some(exact);
        };

        let length = next.length();
        let early = next.start() - exact.start();
        if early <= length * 3 / 5 {
            return Some(next.advanced_to(exact.start() + length * 2 / 5));
        }
        // Pictures that come faster than the stated rate each get less audio, and none is lost.
        if self.filled == 0 && early <= length * 8 / 5 {
            return Some(exact);
        }
        self.flows.delay_video(early);
        Some(next)
    }

    /// Returns whether the picture for `period` is to wait for another flow.
    fn must_wait_for(&self, period: FramePeriod) -> bool {
        let Some(video) = &self.flows.video else {
            return false;
        };
        let since = video
            .unpacker
            .finished
            .front()
            .and_then(|p| p.waiting_since);
        let waited = since.map_or(TimeSpan::ZERO, |since| self.now - since) - self.skew;
        let timeline = &video.unpacker.timeline;
        let length = period.rate.period();
        let limit = self.alignment.max_delay;

        // Data that one path lost cannot be seen to be missing, so the other is always waited for.
        if let Some(data) = &self.flows.ancillary {
            let span = data.span_of(period, video.unpacker.format.fields());
            let timeout = if data.has_all_of(&span) {
                TimeSpan::ZERO
            } else {
                data.timeout(timeline, length, limit)
            };
            if waited < timeout {
                return true;
            }
        }

        self.flows.audio.as_ref().is_some_and(|audio| {
            !audio.has_all_of(&audio.samples_of(period), self.skew)
                && waited < audio.timeout(timeline, length, limit)
        })
    }

    /// Shifts audio for which the picture of `period` has waited in vain. The output goes on with
    /// `next`.
    fn shift_audio_if_behind(&mut self, next: FramePeriod, period: FramePeriod) {
        if let (Some(video), Some(audio)) = (&self.flows.video, &mut self.flows.audio)
            && !audio.has_all_of(&audio.samples_of(period), self.skew)
        {
            audio.shift_if_behind(&audio.samples_of(next), &video.unpacker.timeline);
        }
    }

    /// Returns the first period, from `next` on, that is worth a frame with no picture of its own.
    fn period_to_fill(&self, next: FramePeriod) -> Option<FramePeriod> {
        let fields = self.flows.video.as_ref()?.unpacker.format.fields();
        let audio = self.flows.audio.as_ref();
        let data = self.flows.ancillary.as_ref();
        let with_data = [
            audio.and_then(|audio| audio.first_period_with_data(next)),
            data.and_then(|data| data.first_period_with_data(next, fields)),
        ];
        let first = with_data.into_iter().flatten().min_by_key(|p| p.start())?;

        let is_near = VIDEO_CLOCK.span_of(first.start() - next.start()) <= MAX_GAP_FILLED;
        Some(if self.filled > 0 && is_near {
            next
        } else {
            first
        })
    }

    /// Makes a frame for what the other flows bring while no picture does.
    ///
    /// It stays behind them by the limit, so that video which returns is not too late.
    fn fill_outage(&mut self) -> Option<Frame> {
        let video = self.flows.video.as_ref()?;
        let has_ended = self.progress == Progress::Ended;
        let is_missing = video.presence.is_missing && self.progress == Progress::Running;
        if !(is_missing || (has_ended && self.delivered.frames > 0)) {
            return None;
        }
        let rate = video.unpacker.format.rate;
        self.flows.place_followers(self.next_period());

        let audio = self.flows.audio.as_ref();
        let data = self.flows.ancillary.as_ref();
        let next = self.next_period().or_else(|| {
            let first = [
                audio.and_then(|audio| audio.first_waiting()),
                data.and_then(|data| data.first_waiting()),
            ];
            let first = first.into_iter().flatten().min()?;
            Some(FramePeriod::containing(rate, first))
        })?;
        let period = self.period_to_fill(next)?;

        let newest = [
            audio.and_then(|audio| audio.newest()),
            data.and_then(|data| data.newest()),
        ];
        let lead = VIDEO_CLOCK.span_of(newest.into_iter().flatten().max()? - period.start());
        let timeout = self.silence_timeout();
        let all_have_stopped = self.heard.is_some_and(|heard| self.now - heard > timeout);
        if has_ended || all_have_stopped || lead > timeout {
            self.fill(period)
        } else {
            None
        }
    }

    /// Makes a frame whose picture stands in for one that did not come.
    fn fill(&mut self, period: FramePeriod) -> Option<Frame> {
        let video = self.flows.video.as_mut()?;
        let wants_black = self.alignment.missing_video == MissingVideo::Black;
        if (video.shown.is_none() || (wants_black && !video.shows_black))
            && let Some(black) = video.unpacker.black(self.stock.as_mut()?)
        {
            video.shown = Some(black);
            video.shows_black = true;
        }
        video.shown.as_ref()?;

        let timeline = &video.unpacker.timeline;
        let time = timeline.stated_time(period.start() - timeline.offset);
        self.filled += 1;
        self.delivered.frames_filled += 1;
        Some(Frame {
            time: Some(time),
            damaged: true,
            ..self.frame_for(period)?
        })
    }

    /// Makes the frame of the oldest picture.
    fn deliver_picture(&mut self, period: FramePeriod) -> Option<Frame> {
        let video = self.flows.video.as_mut()?;
        let picture = video.unpacker.finished.pop_front()?;
        video.shown = Some(picture.buffer);
        video.shows_black = false;
        let grain = video.lane.grain_at(picture.ticks).unwrap_or_default();

        let filled = std::mem::take(&mut self.filled);
        video.unpacker.dropped += (picture.lost_before - filled).max(0) as u64;
        self.left_out += (picture.lost_before + picture.dropped_before - filled).max(0) as u64;

        Some(Frame {
            time: Some(VIDEO_CLOCK.time_of(picture.ticks)),
            damaged: picture.damaged,
            identity: grain.identity,
            timecode: grain.timecode,
            ..self.frame_for(period)?
        })
    }

    /// Makes a frame of the picture that is shown, with the audio and the data of `period`.
    fn frame_for(&mut self, period: FramePeriod) -> Option<Frame> {
        self.next = Some(period.plus(1));
        let video = self.flows.video.as_ref()?;
        let format = video.unpacker.format;

        let mut frame = Frame {
            picture: Some(Picture {
                format,
                layout: video.unpacker.layout,
                buffer: video.shown.clone()?,
            }),
            ..Frame::default()
        };
        if let Some(audio) = &mut self.flows.audio {
            frame.audio = audio.take(audio.samples_of(period));
        }
        if let Some(data) = &mut self.flows.ancillary {
            frame.ancillary = data.take(data.span_of(period, format.fields()));
        }
        Some(frame)
    }

    /// Makes a frame of the next block of audio, with all the ancillary data that has come.
    fn frame_of_audio(&mut self) -> Option<Frame> {
        self.flows.place_followers(None);
        let silence_timeout = self.silence_timeout();
        let has_data = (self.flows.ancillary.as_ref()).is_some_and(|d| d.unpacker.waiting() > 0);
        let audio = self.flows.audio.as_mut()?;
        let clock = audio.unpacker.format.clock();
        let length = Signal::BLOCK_RATE.ticks_at(1, clock);
        let is_over = self.progress != Progress::Running;

        let ring = &audio.unpacker.ring;
        let offset = audio.unpacker.timeline.offset;
        let newest = ring.newest.map(|newest| newest + offset);
        let pending = match (newest, audio.delivered_until) {
            (Some(newest), Some(end)) if newest - end < clock.count_in(MAX_SILENCE_FILLED) => {
                Some(end..newest)
            }
            (Some(newest), _) => ring
                .first_held(i64::MIN)
                .map(|first| first + offset..newest),
            (None, _) => None,
        };

        let Some(pending) = pending.filter(|pending| !pending.is_empty()) else {
            // Data that goes on while the audio is missing comes with silence, in real time.
            let is_due = audio.presence.is_missing && self.now - self.made >= self.period();
            return if has_data && (is_due || is_over) {
                self.frame_of_silence(length)
            } else {
                None
            };
        };

        // The audio is its own clock here: a gap is given up on once enough has come after it.
        let end = pending.start + length;
        let has_stopped = is_over || audio.presence.silence(self.now) > silence_timeout;
        if !has_stopped && pending.end < end + clock.count_in(AUDIO_TIMEOUT + self.skew) {
            return None;
        }

        let time = audio.unpacker.timeline.stated_time(pending.start - offset);
        let block = audio.take(pending.start..end.min(pending.end))?;
        Some(Frame {
            time: Some(time),
            audio: Some(block),
            ..self.frame_without_video(FrameSpan::exactly(i64::MIN..i64::MAX))
        })
    }

    /// Makes a frame of all the ancillary data that has come, and `length` samples of silence.
    fn frame_of_silence(&mut self, length: i64) -> Option<Frame> {
        let data = &self.flows.ancillary.as_ref()?.unpacker;
        let time = data.timeline.stated_time(data.newest()?);
        let audio = self.flows.audio.as_mut()?;

        // Audio that has never come has no place yet, and starts wherever it then is.
        let delivered_until = audio.delivered_until;
        let start = delivered_until.unwrap_or(0);
        let block = audio.take(start..start + length)?;
        if delivered_until.is_none() {
            audio.delivered_until = None;
        }
        Some(Frame {
            time: Some(time),
            audio: Some(block),
            ..self.frame_without_video(FrameSpan::exactly(i64::MIN..i64::MAX))
        })
    }

    /// Makes a frame of the oldest field of ancillary data that both paths have had time to bring.
    fn frame_of_ancillary(&mut self) -> Option<Frame> {
        let lag = match self.progress {
            Progress::Running => VIDEO_CLOCK.count_in(self.skew),
            Progress::Ended | Progress::CutOff => 0,
        };
        let data = &self.flows.ancillary.as_ref()?.unpacker;
        let position = data.next_field(lag)?;
        let time = data.timeline.stated_time(position);

        self.flows.place_followers(None);
        Some(Frame {
            time: Some(time),
            ..self.frame_without_video(FrameSpan::exactly(position..position + 1))
        })
    }

    /// Makes a frame of the ancillary data of `span`, and the latest header extensions.
    fn frame_without_video(&mut self, span: FrameSpan) -> Frame {
        let grain = self.flows.latest_grain().unwrap_or_default();
        let data = self.flows.ancillary.as_mut();
        Frame {
            ancillary: data.and_then(|data| data.take(span)),
            identity: grain.identity,
            timecode: grain.timecode,
            ..Frame::default()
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
