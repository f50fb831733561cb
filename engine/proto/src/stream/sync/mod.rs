//! The frame synchroniser: puts frames that come on one clock into the periods of another.
//!
//! It watches each frame's slack, the time from its arrival to the start of its period. When drift has used the slack
//! up it repeats a frame, and when there is a frame too much it drops one. Jitter alone does neither.

mod splice;

use crate::media::{Frame, Rate, Signal, TaiTime, TimeSpan};
use splice::{Join, Splicer};
use std::collections::VecDeque;

/// Slack must be out of range for this many frames in a row.
const PERSISTENCE: u32 = 8;
/// Above the least slack, where a stream starts.
const MARGIN: TimeSpan = TimeSpan::from_millis(2);
/// A frame this late, and two periods, means that the input had stopped.
const OUTAGE: TimeSpan = TimeSpan::from_millis(100);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Delays {
    /// Frames by which everything is delayed. They also absorb jitter.
    pub frames: usize,
    /// Further frames by which the picture and its data are.
    pub video_frames: usize,
    /// Further time by which the sound is.
    pub audio: TimeSpan,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SyncCounters {
    pub dropped: u64,
    pub repeated: u64,
    /// Times that the input stopped, or a clock was stepped.
    pub restarts: u64,
}

pub struct Synchroniser {
    rate: Rate,
    /// The least slack.
    lead: TimeSpan,
    video_delay: usize,
    /// The period of the next frame out.
    slot: Option<i64>,
    /// Frames in a row with too little slack, and with too much.
    short: u32,
    long: u32,
    /// The last frame that went out, as it came in.
    previous: Option<Frame>,
    /// The first frame dropped since then. Its sound is what would have followed.
    skipped: Option<Frame>,
    delayed: VecDeque<Frame>,
    splicer: Option<Splicer>,
    pub counters: SyncCounters,
}

impl Synchroniser {
    /// The output needs each frame `lead` before its period.
    pub fn new(signal: &Signal, lead: TimeSpan, delays: Delays) -> Self {
        Self {
            rate: signal.rate,
            lead: lead + signal.rate.span_of(delays.frames as i64),
            video_delay: delays.video_frames,
            slot: None,
            short: 0,
            long: 0,
            previous: None,
            skipped: None,
            delayed: VecDeque::new(),
            splicer: signal
                .audio
                .map(|format| Splicer::new(format, signal.rate, delays.audio)),
            counters: SyncCounters::default(),
        }
    }

    /// For an input that can wait: when it should offer its next frame.
    pub fn wants_frame_at(&self) -> Option<TaiTime> {
        self.slot
            .map(|slot| self.rate.time_of(slot - 1) - self.lead - MARGIN)
    }

    /// Takes a frame that came at `now` on the output's clock. Gives `emit` none, one or more, each with its `slot` set.
    pub fn push(&mut self, frame: Frame, now: TaiTime, emit: &mut dyn FnMut(Frame)) {
        let period = self.rate.period();
        let most = self.lead + MARGIN + period * 3 / 2;
        let in_step =
            |slack: &TimeSpan| (-OUTAGE - period * 2..most + OUTAGE + period * 2).contains(slack);
        let Some(slack) = self
            .slot
            .map(|slot| self.rate.time_of(slot) - now)
            .filter(in_step)
        else {
            self.counters.restarts += u64::from(self.slot.is_some());
            let join = if self.slot.is_some() {
                Join::From(None)
            } else {
                Join::Seamless
            };
            (self.slot, self.short, self.long) =
                (Some(self.rate.index_at(now + self.lead + MARGIN) + 1), 0, 0);
            return self.emit(frame, join, emit);
        };
        self.short = if slack < self.lead { self.short + 1 } else { 0 };
        self.long = if slack > most { self.long + 1 } else { 0 };
        if self.long >= PERSISTENCE || slack > most + period {
            self.counters.dropped += 1;
            self.skipped.get_or_insert(Frame {
                picture: None,
                ..frame
            });
            return;
        }
        let skipped = self.skipped.take();
        let mut join = skipped.as_ref().map_or(Join::Seamless, |skipped| {
            Join::From(skipped.audio.as_deref())
        });
        if let Some(previous) = self.previous.clone() {
            // Frames that the input lost are made up for at once.
            let lost = if skipped.is_none() {
                frame.number.saturating_sub(previous.number + 1)
            } else {
                0
            };
            let wanted =
                ((self.lead - slack).as_nanos().max(0) as u64).div_ceil(period.as_nanos() as u64);
            for _ in 0..if self.short >= PERSISTENCE {
                wanted
            } else {
                wanted.min(lost)
            } {
                (self.counters.repeated, self.short) = (self.counters.repeated + 1, 0);
                // Captions and cues must not be acted on twice.
                let again = Frame {
                    ancillary: None,
                    ..previous.clone()
                };
                self.emit(
                    again,
                    Join::From(frame.audio.as_deref().filter(|_| lost == 0)),
                    emit,
                );
            }
            if lost > 0 {
                join = Join::From(None);
            }
        }
        self.emit(frame, join, emit);
    }

    fn emit(&mut self, frame: Frame, join: Join, emit: &mut dyn FnMut(Frame)) {
        let slot = self.slot.unwrap_or(0);
        self.slot = Some(slot + 1);
        let sound = self
            .splicer
            .as_mut()
            .map(|splicer| splicer.next(frame.audio.as_deref(), join, slot));
        self.delayed.push_back(frame.clone());
        // Until the delay has filled, the first picture stands still.
        let oldest = Frame {
            ancillary: None,
            ..self.delayed[0].clone()
        };
        let shown = if self.delayed.len() > self.video_delay {
            self.delayed.pop_front()
        } else {
            None
        };
        self.previous = Some(frame);
        emit(Frame {
            slot: Some(slot),
            audio: sound,
            ..shown.unwrap_or(oldest)
        });
    }
}
