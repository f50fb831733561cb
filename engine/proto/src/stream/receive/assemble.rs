//! Joining the flows into frames by their timestamps. The video leads; without it the sound does, and then the data.

use super::Receiver;
use super::lane::Lane;
use crate::media::{Frame, Picture, Rate, Signal, TimeSpan, VIDEO_CLOCK};
use std::ops::Range;

/// How long a picture waits for sound that is overdue.
const SOUND_PATIENCE: TimeSpan = TimeSpan::from_millis(10);

/// What to add to the video's media time to get the other flow's: nothing if they share a clock, and otherwise
/// what their arrival says.
fn shift(video: &Lane, other: &Lane) -> TimeSpan {
    Some(video.delay - other.delay)
        .filter(|shift| shift.abs() > TimeSpan::from_millis(500))
        .unwrap_or_default()
}

/// The frame's period. Timestamps are rounded, so one that is near the grid is taken to be on it.
fn period(rate: Rate, ticks: i64, clock: Rate, shift: TimeSpan) -> Range<i64> {
    let slot = VIDEO_CLOCK.ticks_at(ticks + 2, rate);
    let off_grid = Some(ticks - rate.ticks_at(slot, VIDEO_CLOCK))
        .filter(|off| off.abs() > 2)
        .unwrap_or(0);
    let offset = VIDEO_CLOCK.ticks_at(off_grid, clock) + clock.count_in(shift);
    rate.ticks_at(slot, clock) + offset..rate.ticks_at(slot + 1, clock) + offset
}

impl Receiver {
    /// A cheap test: if it is false, [`Receiver::pop`] has nothing.
    #[inline]
    pub fn may_have_frame(&self) -> bool {
        self.video
            .as_ref()
            .is_none_or(|flow| !flow.1.done.is_empty())
    }

    /// The next finished frame.
    pub fn pop(&mut self) -> Option<Frame> {
        let mut frame = if self.video.is_some() {
            self.led_by_video()?
        } else {
            self.without_video()?
        };
        frame.number = self.counters.frames + self.video.as_ref().map_or(0, |flow| flow.1.dropped);
        frame.timecode = frame
            .ancillary
            .as_ref()
            .and_then(|data| data.timecode())
            .or(frame.timecode);
        self.counters.frames += 1;
        self.counters.frames_damaged += u64::from(frame.damaged);
        self.counters.timecode = frame.timecode;
        Some(frame)
    }

    fn led_by_video(&mut self) -> Option<Frame> {
        let has_blocks = !self.video.as_ref()?.1.done.is_empty() && self.has_blocks();
        let (lane, video) = self.video.as_mut().filter(|_| has_blocks)?;
        let (rate, waiting) = (video.format.rate, video.done.len());
        let pressed = self.finished
            || waiting > self.open_frames
            || (waiting > 1 && !video.has_free_buffer());
        let done = video
            .done
            .front_mut()
            .filter(|_| video.rate_known || waiting > 1 || pressed)?;
        let waited = done.since.map_or(TimeSpan::ZERO, |since| self.now - since);
        // AudioBlock or data that one path lost cannot be seen to be missing, so the other path is always waited for.
        if waited < self.skew && !pressed && (self.audio.is_some() || self.ancillary.is_some()) {
            return None;
        }
        let mut frame = Frame {
            damaged: done.damaged,
            ..Frame::default()
        };
        if let Some((audio_lane, audio)) = &mut self.audio {
            let mut samples = period(
                rate,
                done.ticks,
                audio.format.clock(),
                shift(lane, audio_lane),
            );
            if (samples.start - audio.cursor).abs() <= 2 {
                samples.start = audio.cursor;
            }
            let settled = samples.end + audio.format.clock().count_in(self.skew);
            let coming = audio.span.as_ref().is_none_or(|span| span.end < settled);
            // A picture that came in a burst is whole up to a period before its sound.
            let flowing = audio
                .span
                .as_ref()
                .is_some_and(|span| span.end >= samples.start);
            let patience = SOUND_PATIENCE
                + self.skew
                + if flowing {
                    rate.period()
                } else {
                    TimeSpan::ZERO
                };
            if coming && !pressed && waited < patience {
                return None;
            }
            frame.audio = audio.take(samples);
        }
        if let Some((data_lane, ancillary)) = &mut self.ancillary {
            let ticks = period(rate, done.ticks, VIDEO_CLOCK, shift(lane, data_lane));
            let slack = (ticks.end - ticks.start) / 4;
            frame.ancillary = ancillary.take(ticks.start - slack..ticks.end - slack);
        }
        if let Some(grain) = lane.grain_at(done.ticks) {
            (frame.identity, frame.timecode) = (grain.identity, grain.timecode);
        }
        frame.time = Some(VIDEO_CLOCK.time_of(done.ticks));
        frame.picture = Some(Picture {
            format: video.format,
            layout: video.layout,
            buffer: done.buffer.clone(),
        });
        (done.count, done.ticks) = (
            done.count - 1,
            period(rate, done.ticks, VIDEO_CLOCK, TimeSpan::ZERO).end,
        );
        if done.count == 0 {
            video.done.pop_front();
        }
        Some(frame)
    }

    fn without_video(&mut self) -> Option<Frame> {
        let mut frame = self.has_blocks().then(Frame::default)?;
        let mut ticks = i64::MIN..i64::MAX;
        if let Some((_, audio)) = &mut self.audio {
            let (clock, newest) = (audio.format.clock(), audio.span.as_ref()?.end);
            let end = audio.cursor + Signal::BLOCK_RATE.ticks_at(1, clock);
            let ready = if self.finished {
                newest > audio.cursor
            } else {
                newest >= end + clock.count_in(SOUND_PATIENCE + self.skew)
            };
            frame.time = ready.then(|| clock.time_of(audio.cursor));
            frame.audio = Some(ready.then(|| audio.take(audio.cursor..end.min(newest)))??);
        } else {
            let ended = self.ancillary.as_mut()?.1.next_field(if self.finished {
                0
            } else {
                VIDEO_CLOCK.count_in(self.skew)
            })?;
            (frame.time, ticks) = (Some(VIDEO_CLOCK.time_of(ended)), ended..ended + 1);
        }
        frame.ancillary = self.ancillary.as_mut().and_then(|flow| flow.1.take(ticks));
        if let Some(grain) = self
            .lanes()
            .into_iter()
            .flatten()
            .find_map(Lane::latest_grain)
        {
            (frame.identity, frame.timecode) = (grain.identity, grain.timecode);
        }
        Some(frame)
    }
}
