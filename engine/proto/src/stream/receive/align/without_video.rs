//! The frames of a signal that has no video: blocks of audio of a fixed length, or else fields of
//! ancillary data.

use super::aligner::{Aligner, Progress};
use crate::media::{Frame, Signal, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::ancillary::FrameSpan;

/// Without video, how far the audio must be past a block before a gap in it is given up on.
const AUDIO_TIMEOUT: TimeSpan = TimeSpan::from_millis(10);
/// Without video, a longer gap in the audio is left out, and not filled with silence.
const MAX_SILENCE_FILLED: TimeSpan = TimeSpan::from_secs(10);
/// Data that is stamped up to so many ticks before a block, as rounding may do, goes with it.
const EARLY_DATA: i64 = 90;

impl Aligner {
    /// Makes a frame of the next block of audio, with the ancillary data of its time.
    pub(super) fn frame_of_audio(&mut self) -> Option<Frame> {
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

        let samples = pending.start..end.min(pending.end);
        let timeline = &audio.unpacker.timeline;
        let mut span = FrameSpan::exactly(0..0);
        if let Some(data) = &self.flows.ancillary {
            let position_of = |sample| {
                clock.ticks_at(sample, VIDEO_CLOCK) - data.unpacker.timeline.offset - EARLY_DATA
            };
            let start = match audio.delivered_until {
                Some(_) => position_of(samples.start),
                None => i64::MIN,
            };
            let end = position_of(samples.end);
            span = FrameSpan::exactly(start..end);

            let has_come = data.unpacker.newest() >= Some(end);
            let timeout = data.timeout(timeline, TimeSpan::ZERO, self.alignment.max_delay);
            let waited = clock.span_of(pending.end - samples.end);
            if !has_come && !has_stopped && waited < timeout + self.skew {
                return None;
            }
        }

        let time = timeline.stated_time(samples.start - offset);
        let block = audio.take(samples)?;
        Some(Frame {
            time: Some(time),
            audio: Some(block),
            ..self.frame_without_video(span)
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
    pub(super) fn frame_of_ancillary(&mut self) -> Option<Frame> {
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
}
