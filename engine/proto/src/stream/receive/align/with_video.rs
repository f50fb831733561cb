//! The frames of a signal that has video: which period each picture takes, how long it waits for
//! the other flows, and what fills the periods that have none.

use super::aligner::{Aligner, Progress};
use super::period::{FramePeriod, ROUNDING};
use crate::media::{Frame, Picture, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::pictures::Embedded;
use crate::wire::sdp::MissingVideo;

/// The most frames that are filled in for lost pictures while no other flow has anything for them.
const MAX_REPEATS: i64 = 120;
/// While video is missing, gaps of up to this in the other flows are filled too.
const MAX_GAP_FILLED: TimeSpan = TimeSpan::from_secs(1);

impl Aligner {
    /// Makes the frame of the oldest picture, or one that fills the time before it.
    pub(super) fn frame_with_video(&mut self) -> Option<Frame> {
        self.skip_pictures_before_switch();
        let video = self.flows.video.as_ref()?;
        let Some(picture) = video.pictures.finished.front() else {
            return self.fill_outage();
        };
        let position = picture.position;
        let lost_before = picture.lost_before;

        // A picture's period depends on the frame rate, which the next picture will show.
        let can_wait = self.can_wait();
        if !video.pictures.rate_known
            && self.queued() == 1
            && can_wait
            && !video.presence.is_missing
        {
            return None;
        }
        if !video.is_placed {
            let place = self.flows.place_for_video(
                &video.pictures.timeline,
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
        let pictures = &mut video.pictures;
        let length = pictures.format.rate.ticks_at(1, VIDEO_CLOCK);

        while let (Some(cut), Some(picture)) = (video.not_before, pictures.finished.front()) {
            if picture.position + pictures.timeline.offset + length > cut + ROUNDING {
                video.not_before = None;
            } else {
                pictures.finished.pop_front();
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
        let pictures = &self.flows.video.as_ref()?.pictures;
        let ticks = position + pictures.timeline.offset;
        Some(FramePeriod::starting_at(pictures.period_rate(), ticks))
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
            .pictures
            .finished
            .front()
            .and_then(|p| p.waiting_since);
        let waited = since.map_or(TimeSpan::ZERO, |since| self.now - since) - self.skew;
        let timeline = &video.pictures.timeline;
        let length = period.rate.period();
        let limit = self.alignment.max_delay;

        // Data that one path lost cannot be seen to be missing, so the other is always waited for.
        if let Some(data) = &self.flows.ancillary {
            let span = data.span_of(period, video.pictures.format.fields());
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
            audio.shift_if_behind(&audio.samples_of(next), &video.pictures.timeline);
        }
    }

    /// Returns the first period, from `next` on, that is worth a frame with no picture of its own.
    fn period_to_fill(&self, next: FramePeriod) -> Option<FramePeriod> {
        let fields = self.flows.video.as_ref()?.pictures.format.fields();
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
        let rate = video.pictures.format.rate;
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
            && let Some(black) = video.pictures.black(self.stock.as_mut()?)
        {
            video.shown = Some(black);
            video.shows_black = true;
        }
        video.shown.as_ref()?;

        let timeline = &video.pictures.timeline;
        let time = timeline.stated_time(period.start() - timeline.offset);
        let embedded = Embedded {
            audio: video.silence(period),
            ancillary: None,
        };
        self.filled += 1;
        self.delivered.frames_filled += 1;
        Some(Frame {
            time: Some(time),
            damaged: true,
            ..self.frame_for(period, embedded)?
        })
    }

    /// Makes the frame of the oldest picture.
    fn deliver_picture(&mut self, period: FramePeriod) -> Option<Frame> {
        let video = self.flows.video.as_mut()?;
        let picture = video.pictures.finished.pop_front()?;
        video.shown = Some(picture.buffer);
        video.shows_black = false;
        let grain = video.lane.grain_at(picture.ticks).unwrap_or_default();

        let filled = std::mem::take(&mut self.filled);
        video.pictures.dropped += (picture.lost_before - filled).max(0) as u64;
        self.left_out += (picture.lost_before + picture.dropped_before - filled).max(0) as u64;

        Some(Frame {
            time: Some(VIDEO_CLOCK.time_of(picture.ticks)),
            damaged: picture.damaged,
            identity: grain.identity,
            timecode: grain.timecode,
            ..self.frame_for(period, picture.embedded)?
        })
    }

    /// Makes a frame of the picture that is shown, with the audio and the data of `period`.
    /// Where either has no flow, it is what was `embedded`.
    fn frame_for(&mut self, period: FramePeriod, embedded: Embedded) -> Option<Frame> {
        self.next = Some(period.plus(1));
        let video = self.flows.video.as_ref()?;
        let format = video.pictures.format;

        let mut frame = Frame {
            picture: Some(Picture {
                format,
                layout: video.pictures.layout,
                buffer: video.shown.clone()?,
            }),
            audio: embedded.audio,
            ancillary: embedded.ancillary,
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
}
