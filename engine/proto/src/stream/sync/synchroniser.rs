//! Deciding which frames to pass, repeat and drop.

use super::splice::{Join, Splicer};
use crate::media::{Frame, Rate, Signal, TaiTime, TimeSpan};
use std::collections::VecDeque;

/// Slack must be out of range for this many frames in a row before it is corrected.
const PERSISTENCE: u32 = 8;
/// A stream starts with at least this much more than the least slack.
const MARGIN: TimeSpan = TimeSpan::from_millis(2);
/// A frame that is off by this, and two periods, means that the input stopped or a clock stepped.
const OUTAGE: TimeSpan = TimeSpan::from_millis(100);

/// The delays that a synchroniser adds on purpose.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Delays {
    /// The frames by which everything is delayed. They also absorb jitter.
    pub frames: usize,
    /// The further frames by which the picture and its ancillary data are delayed.
    pub video_frames: usize,
    /// The further time by which the audio is delayed.
    pub audio: TimeSpan,
}

/// The corrections that a synchroniser has made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SyncCounters {
    /// The frames left out because the input was ahead.
    pub dropped: u64,
    /// The frames shown again because the input was behind, or had lost some.
    pub repeated: u64,
    /// The times that the input stopped, or a clock was stepped.
    pub restarts: u64,
}

/// Gives each frame of an input its period on the output's clock.
pub struct Synchroniser {
    rate: Rate,
    least_slack: TimeSpan,
    /// The period of the next frame out, once there has been a frame.
    next_slot: Option<i64>,
    /// The frames in a row that had too little slack.
    late_run: u32,
    /// The frames in a row that had too much slack.
    early_run: u32,

    /// The last frame that went out, as it came in.
    previous: Option<Frame>,
    /// The first frame dropped since then. Its audio is what would have followed.
    first_dropped: Option<Frame>,

    /// The frames by which the picture is delayed more than the audio.
    video_delay: usize,
    /// The frames within that delay, oldest first.
    delay_line: VecDeque<Frame>,
    /// Set if the signal has audio.
    splicer: Option<Splicer>,

    /// The corrections so far.
    pub counters: SyncCounters,
}

impl Synchroniser {
    /// Makes a synchroniser for an output that needs each frame `lead` before its period.
    pub fn new(signal: &Signal, lead: TimeSpan, delays: Delays) -> Self {
        Self {
            rate: signal.rate,
            least_slack: lead + signal.rate.span_of(delays.frames as i64),
            next_slot: None,
            late_run: 0,
            early_run: 0,
            previous: None,
            first_dropped: None,
            video_delay: delays.video_frames,
            delay_line: VecDeque::new(),
            splicer: signal
                .audio
                .map(|format| Splicer::new(format, signal.rate, delays.audio)),
            counters: SyncCounters::default(),
        }
    }

    /// Returns when an input that can wait should offer its next frame, or `None` before the first.
    pub fn wants_frame_at(&self) -> Option<TaiTime> {
        let slot = self.next_slot?;
        Some(self.rate.time_of(slot - 1) - self.least_slack - MARGIN)
    }

    /// Takes a frame that came at `now` on the output's clock.
    ///
    /// It gives `emit` no frame, one or several, each with its `slot` set.
    pub fn push(&mut self, frame: Frame, now: TaiTime, emit: &mut dyn FnMut(Frame)) {
        let Some(slot) = self.next_slot else {
            self.start(frame, Join::Seamless, now, emit);
            return;
        };
        let period = self.rate.period();
        let slack = self.rate.time_of(slot) - now;
        let most_slack = self.least_slack + MARGIN + period * 3 / 2;

        let outage = OUTAGE + period * 2;
        if !(-outage..most_slack + outage).contains(&slack) {
            self.counters.restarts += 1;
            self.start(frame, Join::FadeFrom(None), now, emit);
            return;
        }

        self.late_run = if slack < self.least_slack {
            self.late_run + 1
        } else {
            0
        };
        self.early_run = if slack > most_slack {
            self.early_run + 1
        } else {
            0
        };

        // A whole period too much is not jitter, so it need not persist.
        if self.early_run >= PERSISTENCE || slack > most_slack + period {
            self.counters.dropped += 1;
            self.first_dropped.get_or_insert(Frame {
                picture: None,
                ..frame
            });
            return;
        }

        let dropped = self.first_dropped.take();
        // A gap in the numbers that we did not make is frames that the input lost.
        let lost = match (&self.previous, &dropped) {
            (Some(previous), None) => frame.number.saturating_sub(previous.number + 1),
            _ => 0,
        };
        self.repeat_as_needed(&frame, slack, lost, emit);

        let join = match &dropped {
            Some(dropped) => Join::FadeFrom(dropped.audio.as_deref()),
            None if lost > 0 => Join::FadeFrom(None),
            None => Join::Seamless,
        };
        self.emit(frame, join, emit);
    }

    /// Starts a timeline, with a frame in the first period that leaves it enough slack.
    fn start(&mut self, frame: Frame, join: Join, now: TaiTime, emit: &mut dyn FnMut(Frame)) {
        self.next_slot = Some(self.rate.index_at(now + self.least_slack + MARGIN) + 1);
        self.late_run = 0;
        self.early_run = 0;
        self.emit(frame, join, emit);
    }

    /// Repeats the previous frame, if `next` came with too little slack or after `lost` frames.
    fn repeat_as_needed(
        &mut self,
        next: &Frame,
        slack: TimeSpan,
        lost: u64,
        emit: &mut dyn FnMut(Frame),
    ) {
        let Some(previous) = self.previous.clone() else {
            return;
        };
        let shortfall = (self.least_slack - slack).as_nanos().max(0) as u64;
        let periods_short = shortfall.div_ceil(self.rate.period().as_nanos() as u64);

        // Lateness must persist, but frames that the input lost are made up for at once.
        let repeats = if self.late_run >= PERSISTENCE {
            periods_short
        } else {
            periods_short.min(lost)
        };
        // Unless frames were lost, the next one's audio is what would have followed.
        let following_audio = if lost == 0 {
            next.audio.as_deref()
        } else {
            None
        };

        for _ in 0..repeats {
            self.counters.repeated += 1;
            self.late_run = 0;
            // Captions and cues must not be acted on twice.
            let again = Frame {
                ancillary: None,
                ..previous.clone()
            };
            self.emit(again, Join::FadeFrom(following_audio), emit);
        }
    }

    /// Sends a frame out in the next period, with its audio spliced and its picture delayed.
    fn emit(&mut self, frame: Frame, join: Join, emit: &mut dyn FnMut(Frame)) {
        let slot = self.next_slot.unwrap_or(0);
        self.next_slot = Some(slot + 1);

        let audio = self
            .splicer
            .as_mut()
            .map(|splicer| splicer.next(frame.audio.as_deref(), join, slot));
        let shown = self.delay_video(frame.clone());
        self.previous = Some(frame);

        emit(Frame {
            slot: Some(slot),
            audio,
            ..shown
        });
    }

    /// Puts a frame into the delay line, and returns the one whose picture is shown now.
    fn delay_video(&mut self, frame: Frame) -> Frame {
        self.delay_line.push_back(frame);
        if self.delay_line.len() > self.video_delay
            && let Some(oldest) = self.delay_line.pop_front()
        {
            return oldest;
        }

        // Until the delay has filled, the first picture stands still.
        Frame {
            ancillary: None,
            ..self.delay_line[0].clone()
        }
    }
}
