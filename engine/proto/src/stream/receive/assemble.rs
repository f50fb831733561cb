//! Joining the flows into frames by their timestamps.
//!
//! One flow *leads*: it says where each frame starts, and the others supply what falls within that
//! frame's period. The video leads. Without video the audio does, in blocks of a fixed length, and
//! without that the ancillary data, a field at a time.
//!
//! ```text
//! video            |  picture n   |  picture n+1 |
//! audio            ||||||||||||||||||||||||||||||||     cut at the sample
//! ancillary data    *       *      *       *            by timestamp
//!                  |<- frame n -->|
//! ```
//!
//! ST 2110-10 counts every flow's timestamps from the same epoch, so they can be compared as they
//! are. Flows whose timestamps are plainly unrelated are aligned by their arrival instead.
//!
//! A finished picture waits for its audio, but only for a short time, after which what is missing
//! becomes silence. It does not wait at all when pictures are piling up, so that a dead audio flow
//! does not use up the video's buffers.

use super::ancillary::AncillaryUnpacker;
use super::audio::AudioUnpacker;
use super::lane::Lane;
use super::receiver::{Flow, Receiver};
use crate::media::{Frame, Picture, Rate, Signal, TimeSpan, VIDEO_CLOCK};
use std::ops::Range;

/// How long a frame waits for audio that is overdue.
const AUDIO_TIMEOUT: TimeSpan = TimeSpan::from_millis(10);
/// Two flows whose delays differ by more than this are not on the same clock.
const MAX_DELAY_DIFFERENCE: TimeSpan = TimeSpan::from_millis(500);
/// How many ticks or samples rounding may put a timestamp off its true place.
const ROUNDING: i64 = 2;

/// Returns what to add to the video's media time to get another flow's.
///
/// That is nothing if they share a clock, and otherwise what their arrival says.
fn clock_shift(video: &Lane, other: &Lane) -> TimeSpan {
    let difference = video.initial_delay - other.initial_delay;
    if difference.abs() > MAX_DELAY_DIFFERENCE {
        difference
    } else {
        TimeSpan::ZERO
    }
}

/// The stretch of media time that one frame of video covers.
#[derive(Clone, Copy)]
struct FramePeriod {
    rate: Rate,
    /// The frame period, counted from the epoch, in which it starts.
    slot: i64,
    /// The ticks by which it starts after that period does. It is zero for a sender on the grid.
    ticks_off_grid: i64,
}

impl FramePeriod {
    /// Finds the period of the frame that has the timestamp `ticks`.
    fn new(rate: Rate, ticks: i64) -> Self {
        // Timestamps are rounded, so one that is near the grid is taken to be on it.
        let slot = VIDEO_CLOCK.ticks_at(ticks + ROUNDING, rate);
        let off_grid = ticks - rate.ticks_at(slot, VIDEO_CLOCK);

        Self {
            rate,
            slot,
            ticks_off_grid: if off_grid.abs() > ROUNDING {
                off_grid
            } else {
                0
            },
        }
    }

    /// Returns the period in counts of another flow's `clock`, which is `shift` ahead of ours.
    fn on_clock(self, clock: Rate, shift: TimeSpan) -> Range<i64> {
        let offset = VIDEO_CLOCK.ticks_at(self.ticks_off_grid, clock) + clock.count_in(shift);
        let start = self.rate.ticks_at(self.slot, clock);
        let end = self.rate.ticks_at(self.slot + 1, clock);
        start + offset..end + offset
    }

    /// Returns the timestamp of the frame that follows.
    fn next_ticks(self) -> i64 {
        self.on_clock(VIDEO_CLOCK, TimeSpan::ZERO).end
    }
}

impl Flow<AudioUnpacker> {
    /// Returns the positions of the samples that go with a frame of `video`.
    fn samples_of(&self, period: FramePeriod, video: &Lane) -> Range<i64> {
        let shift = clock_shift(video, &self.lane);
        let mut samples = period.on_clock(self.unpacker.format.clock(), shift);

        // Rounding must neither repeat nor skip a sample between one block and the next.
        if (samples.start - self.unpacker.cursor).abs() <= ROUNDING {
            samples.start = self.unpacker.cursor;
        }
        samples
    }

    /// Returns how long a picture should wait for these samples, or `None` if they have come.
    fn timeout_for(
        &self,
        samples: &Range<i64>,
        frame_rate: Rate,
        skew: TimeSpan,
    ) -> Option<TimeSpan> {
        let timeout = AUDIO_TIMEOUT + skew;
        let Some(held) = &self.unpacker.held else {
            return Some(timeout);
        };

        // Until the audio is past them by the skew, the slower path may still fill a gap.
        let settled = samples.end + self.unpacker.format.clock().count_in(skew);
        if held.end >= settled {
            None
        } else if held.end >= samples.start {
            // It is flowing. A picture that came in a burst is whole up to a period before it.
            Some(timeout + frame_rate.period())
        } else {
            Some(timeout)
        }
    }
}

impl Flow<AncillaryUnpacker> {
    /// Returns the timestamps of the ancillary data that goes with a frame of `video`.
    fn ticks_of(&self, period: FramePeriod, video: &Lane) -> Range<i64> {
        let ticks = period.on_clock(VIDEO_CLOCK, clock_shift(video, &self.lane));
        // Data is stamped at the start of the period, and at its middle for a second field. Moving
        // the range back by a quarter keeps both well inside it.
        let quarter = (ticks.end - ticks.start) / 4;
        ticks.start - quarter..ticks.end - quarter
    }
}

impl Receiver {
    /// Returns false if [`Receiver::pop`] certainly has nothing. It is far cheaper than that.
    #[inline]
    pub fn may_have_frame(&self) -> bool {
        let video = self.video.as_ref();
        video.is_none_or(|video| !video.unpacker.finished.is_empty())
    }

    /// Returns the next finished frame, if there is one.
    pub fn pop(&mut self) -> Option<Frame> {
        if !self.may_have_frame() || !self.has_blocks() {
            return None;
        }
        let mut frame = if self.video.is_some() {
            self.led_by_video()?
        } else if self.audio.is_some() {
            self.led_by_audio()?
        } else {
            self.led_by_ancillary()?
        };

        // Dropped frames leave a gap in the numbers, by which a sink can tell.
        let dropped = self
            .video
            .as_ref()
            .map_or(0, |video| video.unpacker.dropped);
        frame.number = self.delivered.frames + dropped;
        // Timecode in the ancillary data wins over that in the header extensions.
        let embedded_timecode = frame.ancillary.as_ref().and_then(|data| data.timecode());
        frame.timecode = embedded_timecode.or(frame.timecode);

        self.delivered.frames += 1;
        self.delivered.frames_damaged += u64::from(frame.damaged);
        self.delivered.timecode = frame.timecode;
        Some(frame)
    }

    /// Makes a frame of the oldest finished picture, unless that should wait.
    fn led_by_video(&mut self) -> Option<Frame> {
        let Flow {
            lane,
            unpacker: video,
        } = self.video.as_mut()?;
        let queued = video.finished.len();
        let cannot_wait =
            self.finished || queued > self.open_frames || (queued > 1 && !video.has_free_buffer());

        // A picture's period depends on the frame rate, which the next picture will show.
        if !video.rate_known && queued == 1 && !cannot_wait {
            return None;
        }
        let rate = video.format.rate;
        let picture = video.finished.front_mut()?;
        let period = FramePeriod::new(rate, picture.ticks);
        let waited = picture
            .waiting_since
            .map_or(TimeSpan::ZERO, |since| self.now - since);

        // Audio or ancillary data that one path lost cannot be seen to be missing, so the other
        // path is always waited for.
        let has_other_flows = self.audio.is_some() || self.ancillary.is_some();
        if has_other_flows && waited < self.skew && !cannot_wait {
            return None;
        }

        let mut frame = Frame::default();
        if let Some(audio) = &mut self.audio {
            let samples = audio.samples_of(period, lane);
            let timeout = audio.timeout_for(&samples, rate, self.skew);
            if timeout.is_some_and(|timeout| waited < timeout) && !cannot_wait {
                return None;
            }
            frame.audio = audio.unpacker.take(samples);
        }
        if let Some(ancillary) = &mut self.ancillary {
            let ticks = ancillary.ticks_of(period, lane);
            frame.ancillary = ancillary.unpacker.take(ticks);
        }
        if let Some(grain) = lane.grain_at(picture.ticks) {
            frame.identity = grain.identity;
            frame.timecode = grain.timecode;
        }

        frame.time = Some(VIDEO_CLOCK.time_of(picture.ticks));
        frame.damaged = picture.damaged;
        frame.picture = Some(Picture {
            format: video.format,
            layout: video.layout,
            buffer: picture.buffer.clone(),
        });

        // A picture that fills an outage stays in the queue, to be the next frame too.
        picture.showings -= 1;
        picture.ticks = period.next_ticks();
        if picture.showings == 0 {
            video.finished.pop_front();
        }
        Some(frame)
    }

    /// Makes a frame of the next block of audio, with all the ancillary data that has come.
    fn led_by_audio(&mut self) -> Option<Frame> {
        let audio = &mut self.audio.as_mut()?.unpacker;
        let clock = audio.format.clock();
        let newest = audio.held.as_ref()?.end;
        let start = audio.cursor;
        let end = start + Signal::BLOCK_RATE.ticks_at(1, clock);

        // The audio is its own clock here: a gap is given up on once enough has come after it.
        let is_ready = if self.finished {
            newest > start
        } else {
            newest >= end + clock.count_in(AUDIO_TIMEOUT + self.skew)
        };
        if !is_ready {
            return None;
        }

        let block = audio.take(start..end.min(newest))?;
        Some(Frame {
            time: Some(clock.time_of(start)),
            audio: Some(block),
            ..self.frame_of_ancillary(i64::MIN..i64::MAX)
        })
    }

    /// Makes a frame of the oldest field of ancillary data that both paths have had time to bring.
    fn led_by_ancillary(&mut self) -> Option<Frame> {
        let lag = if self.finished {
            0
        } else {
            VIDEO_CLOCK.count_in(self.skew)
        };
        let ticks = self.ancillary.as_mut()?.unpacker.next_field(lag)?;

        Some(Frame {
            time: Some(VIDEO_CLOCK.time_of(ticks)),
            ..self.frame_of_ancillary(ticks..ticks + 1)
        })
    }

    /// Makes a frame of the ancillary data stamped within `ticks`, and the latest extensions.
    fn frame_of_ancillary(&mut self, ticks: Range<i64>) -> Frame {
        let mut frame = Frame::default();
        if let Some(ancillary) = &mut self.ancillary {
            frame.ancillary = ancillary.unpacker.take(ticks);
        }
        if let Some(grain) = self.latest_grain() {
            frame.identity = grain.identity;
            frame.timecode = grain.timecode;
        }
        frame
    }
}
