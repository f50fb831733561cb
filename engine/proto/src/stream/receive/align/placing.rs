//! Giving each flow its place in the output, and reviewing those places as time passes.

use super::flows::Flows;
use super::follower::{Basis, place};
use super::period::{FramePeriod, ROUNDING};
use crate::media::TimeSpan;
use crate::stream::receive::timeline::Timeline;
use crate::wire::sdp::Kind;

/// At the start, audio on another clock is moved by up to this so that its first samples are kept.
const START_ALLOWANCE: TimeSpan = TimeSpan::from_millis(10);

/// Where a video flow is to go, and what that was judged by.
#[derive(Clone, Copy)]
pub struct VideoPlace {
    /// The offset of its timeline.
    pub offset: i64,
    /// The flow whose timestamps it agrees with, if it agrees with any.
    locked_to: Option<Kind>,
}

impl Flows {
    /// Finds the place of a video flow whose first picture is at `position`, among the flows that
    /// have one. `next` is the output's next period.
    pub fn place_for_video(
        &self,
        video: &Timeline,
        position: i64,
        next: Option<FramePeriod>,
        limit: TimeSpan,
    ) -> VideoPlace {
        let mut by_arrival = None;
        for kind in Kind::ALL {
            match self
                .placed(kind)
                .and_then(|other| place(video, other, limit))
            {
                Some((offset, Basis::Timestamps)) => {
                    let locked_to = Some(kind);
                    return VideoPlace { offset, locked_to };
                }
                Some((offset, Basis::Arrival)) => _ = by_arrival.get_or_insert(offset),
                None => {}
            }
        }

        // Arrival is not exact, so the picture may as well start just when a period does.
        let mut offset = by_arrival.unwrap_or(0);
        if let (Some(next), Some(_)) = (next, by_arrival) {
            let nearest = next.advanced_to(position + offset + next.length() / 2);
            offset = nearest.start() - position;
        }
        VideoPlace {
            offset,
            locked_to: None,
        }
    }

    /// Puts the video at its place. The audio stays where it is, so that not a sample changes.
    pub fn settle_video(&mut self, place: VideoPlace) {
        let Some(video) = &mut self.video else {
            return;
        };
        video.is_placed = true;
        let timeline = &mut video.pictures.timeline;
        timeline.offset = place.offset;
        // All that held for the video before holds for one on the same clock.
        let is_same_clock = place.locked_to == Some(Kind::Video);

        if let Some(audio) = &mut self.audio
            && audio.follower.basis.is_some()
        {
            audio.follower.meet(timeline);
            let own = &audio.unpacker.timeline;
            let is_in_step = (own.offset_by_timestamps(timeline) - own.offset).abs() <= ROUNDING;
            if !is_same_clock {
                let is_locked = place.locked_to.is_some() && is_in_step;
                let basis = if is_locked {
                    Basis::Timestamps
                } else {
                    Basis::Arrival
                };
                audio.follower.rest_on(basis, own, timeline);
            }
        }
        if let Some(data) = &mut self.ancillary {
            data.follower.meet(timeline);
            if !is_same_clock {
                data.follower.basis = None;
            }
        }
    }

    /// Places each follower that has been heard and has no place. The first flow of all needs none.
    ///
    /// `next` is the period that the output goes on with, if that is known.
    pub fn place_followers(&mut self, next: Option<FramePeriod>) {
        let video = self.video.as_ref().filter(|video| video.is_placed);
        let video = video.map(|video| &video.pictures.timeline);

        if let Some(audio) = &mut self.audio
            && audio.unpacker.ring.newest.is_some()
            && (audio.follower.basis.is_none() || !audio.holds_old_sender())
        {
            let is_new = audio.follower.basis.is_none();
            let data = self.ancillary.as_ref();
            let data = data.filter(|data| is_new && data.follower.basis.is_some());
            match video.or(data.map(|data| &data.unpacker.timeline)) {
                Some(other) => audio
                    .follower
                    .keep_placed(&mut audio.unpacker.timeline, other),
                None => _ = audio.follower.basis.get_or_insert(Basis::Timestamps),
            }

            if is_new
                && audio.follower.basis == Some(Basis::Arrival)
                && let Some(next) = next
            {
                let most = match audio.delivered_until {
                    Some(_) => TimeSpan::MAX,
                    None => START_ALLOWANCE,
                };
                audio.start_no_earlier_than(audio.samples_of(next).start, most);
            }
        }

        if let Some(data) = &mut self.ancillary
            && data.unpacker.newest().is_some()
        {
            let audio = self.audio.as_ref();
            let audio = audio.filter(|audio| audio.follower.basis.is_some());
            match video.or(audio.map(|audio| &audio.unpacker.timeline)) {
                Some(other) => data
                    .follower
                    .keep_placed(&mut data.unpacker.timeline, other),
                None => _ = data.follower.basis.get_or_insert(Basis::Timestamps),
            }
        }
    }

    /// Moves video that has come too late for its place, by `ticks`. The followers stay.
    pub fn delay_video(&mut self, ticks: i64) {
        let Some(video) = &mut self.video else {
            return;
        };
        let video = &mut video.pictures.timeline;
        video.offset += ticks;

        if let Some(audio) = &mut self.audio
            && audio.follower.basis.is_some()
        {
            let own = &audio.unpacker.timeline;
            audio.follower.rest_on(Basis::Arrival, own, video);
        }
        if let Some(data) = &mut self.ancillary
            && data.follower.basis.is_some()
        {
            let own = &data.unpacker.timeline;
            data.follower.rest_on(Basis::Arrival, own, video);
        }
    }

    /// Ends a `window` of measurement for every flow, and acts on what it shows.
    pub fn review(&mut self, window: TimeSpan) {
        if let Some(video) = &mut self.video {
            video.pictures.timeline.close_window();
        }
        let video = self.video.as_ref().filter(|video| video.is_placed);
        let video = video.map(|video| &video.pictures.timeline);

        if let Some(audio) = &mut self.audio {
            audio.unpacker.timeline.close_window();
            audio.unpacker.check_rate();
            if let Some(video) = video {
                audio
                    .follower
                    .review(&mut audio.unpacker.timeline, video, window);
            }
        }

        if let Some(data) = &mut self.ancillary {
            let timeline = &mut data.unpacker.timeline;
            timeline.close_window();
            let audio = self.audio.as_ref().map(|audio| &audio.unpacker.timeline);
            if let Some(other) = video.or(audio) {
                data.follower.review(timeline, other, window);
            }
            // Data goes to the nearest frame, so it can be moved all at once.
            if data.follower.drift.is_followed {
                let ticks = timeline.clock.count_in(data.follower.drift.error);
                data.follower.follow(timeline, ticks);
            }
        }
    }
}
