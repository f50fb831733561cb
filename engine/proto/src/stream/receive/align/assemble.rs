//! Making the next frame, of whichever flows the signal has.

use super::aligner::Aligner;
use crate::media::{Frame, TimeSpan};

/// The output's time between two reviews of the flows' delays.
const REVIEW_WINDOW: TimeSpan = TimeSpan::from_millis(500);

impl Aligner {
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
}
