//! A video flow's finished pictures: their places in time, and the queue in which they wait for the
//! aligner. Both transports of video end here.

use super::conceal::Concealer;
use super::stock::{FrameNeed, FrameStock};
use super::streak::Streak;
use super::timeline::{Expectation, Timeline};
use crate::Result;
use crate::media::{
    Ancillary, AudioBlock, Buffer, Layout, PageKind, Rate, Shared, SteadyTime, TaiTime, TimeSpan,
    Unique, VIDEO_CLOCK, VideoFormat,
};
use crate::pixel::{Kernel, Level};
use std::collections::VecDeque;

/// The frames in a row that must show another rate before it is reported.
const OTHER_RATE_FRAMES: u64 = 2;
/// The same for a rate as near as 59.94 is to 60, which a little jitter may show too.
const NEAR_RATE_FRAMES: u64 = 12;
const NEAR_RATE: f64 = 0.02;

/// How a receiver handles its video.
#[derive(Debug, Clone, Copy)]
pub struct VideoUnpacking {
    /// The instruction set that unpacks the pixels.
    pub level: Level,
    /// The kind of memory that the frames are in.
    pub pages: PageKind,
}

/// What came in the blanking of a picture's own frame.
#[derive(Default)]
pub struct Embedded {
    /// Its audio.
    pub audio: Option<Shared<AudioBlock>>,
    /// Its ancillary data.
    pub ancillary: Option<Shared<Ancillary>>,
}

/// What is known of when a frame was sent.
pub struct Placing {
    /// Its timestamp.
    pub ticks: i64,
    /// When the first of its packets arrived.
    pub began: TaiTime,
    /// The whole frames that the sequence numbers lack before it.
    pub lost: i64,
    /// No more than this many are counted as lost.
    pub most_lost: i64,
    /// How many of `lost` may be only what the frame lacks itself: 0 or 1.
    pub doubt: i64,
}

/// A picture whose every pixel has been written.
pub struct NewPicture {
    /// Its pixels.
    pub buffer: Unique<Buffer>,
    /// Its timestamp.
    pub ticks: i64,
    /// What [`Pictures::place`] gave for it.
    pub position: i64,
    /// Whether any of it was concealed.
    pub damaged: bool,
    /// What came with it.
    pub embedded: Embedded,
}

/// A picture that waits to be joined with its audio and ancillary data.
pub struct FinishedPicture {
    /// Its pixels.
    pub buffer: Shared<Buffer>,
    /// Its timestamp.
    pub ticks: i64,
    /// Its position on the flow's timeline.
    pub position: i64,
    /// Whether any of it was concealed.
    pub damaged: bool,
    /// What came with it.
    pub embedded: Embedded,
    /// The frames since the picture before of which no packet came.
    pub lost_before: i64,
    /// The frames since then that came, but found no buffer.
    pub dropped_before: i64,
    /// When it began to wait.
    pub waiting_since: Option<SteadyTime>,
}

/// The pictures of one video flow.
pub struct Pictures {
    /// The format that we expect. Its rate is a placeholder until `rate_known`.
    pub format: VideoFormat,
    /// Whether the frame rate was stated, or has been learnt from the timestamps.
    pub rate_known: bool,
    /// The memory layout of the pictures.
    pub layout: Layout,
    /// Unpacks pixels into that layout.
    pub kernel: Kernel,
    /// Fills in for pixels that did not come.
    pub concealer: Concealer,

    /// The pictures that are ready, oldest first. The queue never grows past its first capacity.
    pub finished: VecDeque<FinishedPicture>,
    /// The picture that was finished last, from which losses are concealed.
    pub last: Option<Shared<Buffer>>,
    /// The pictures that have been finished.
    pub count: u64,
    /// The frames lost because no buffer was free, `finished` was full, or an outage was too long
    /// to fill.
    pub dropped: u64,
    /// The frames not shown: one joined in the middle, or those of another format.
    pub skipped: u64,

    /// The flow's media time.
    pub timeline: Timeline,
    /// Another sender has taken over, and no frame of it has a position yet.
    pub has_restarted: bool,
    /// A rate that the timestamps show in place of the stated one.
    pub shown_rate: Streak<Rate>,

    /// The position of the last frame of our format.
    last_position: Option<i64>,
    /// The frames that have been lost, and those dropped, since the last picture.
    lost_since: i64,
    dropped_since: i64,
    /// How late a frame may be without that showing an outage.
    max_delay: TimeSpan,
}

impl Pictures {
    /// Makes an empty queue for pictures from a stock of this `need`.
    pub fn new(need: FrameNeed, rate_known: bool, max_delay: TimeSpan) -> Result<Self> {
        let FrameNeed { format, layout, .. } = need;
        Ok(Self {
            format,
            rate_known,
            layout,
            kernel: Kernel::new(&format, layout)?,
            concealer: Concealer::new(&format),
            finished: VecDeque::with_capacity(need.buffers + need.most_added),
            last: None,
            count: 0,
            dropped: 0,
            skipped: 0,
            timeline: Timeline::new(VIDEO_CLOCK, max_delay),
            has_restarted: false,
            shown_rate: Streak::new(),
            last_position: None,
            lost_since: 0,
            dropped_since: 0,
            max_delay,
        })
    }

    /// Lets go of every picture.
    pub fn release(&mut self) {
        self.finished.clear();
        self.last = None;
    }

    /// Forgets the frames that could not be delivered before the first picture.
    pub fn forget_losses(&mut self) {
        self.dropped = 0;
        self.skipped = 0;
        if let Some(first) = self.finished.front_mut() {
            first.lost_before = 0;
            first.dropped_before = 0;
        }
    }

    /// Returns a black picture, or `None` if no buffer is free.
    pub fn black(&self, stock: &mut FrameStock) -> Option<Shared<Buffer>> {
        let mut buffer = stock.pool.take()?;
        self.concealer
            .blacken(&self.kernel, self.format.lines(), &mut buffer);
        Kernel::settle();
        Some(stock.pool.share(buffer))
    }

    /// Fills `wire` with the last picture's groups of `line` from `group` on, or else with black.
    pub fn stand_in(&self, line: usize, group: usize, wire: &mut [u8]) {
        match &self.last {
            Some(last) => self.kernel.pack(last, line, group, wire),
            None => wire.copy_from_slice(self.concealer.black(wire.len())),
        }
    }

    /// Returns the frame rate that the timestamps show, while that is not the stated one.
    pub fn other_rate(&self) -> Option<Rate> {
        let found = self.shown_rate.repeated(OTHER_RATE_FRAMES)?;
        if (found.as_f64() / self.format.rate.as_f64() - 1.0).abs() > NEAR_RATE {
            return Some(found);
        }
        let lasting = self.shown_rate.repeated(NEAR_RATE_FRAMES);
        lasting.filter(|rate| Rate::STANDARD.contains(rate))
    }

    /// Returns the rate of the periods that the pictures take: the stated one, unless they come
    /// plainly faster.
    pub fn period_rate(&self) -> Rate {
        let stated = self.format.rate;
        match self.other_rate() {
            Some(found) if found.as_f64() > stated.as_f64() * (1.0 + NEAR_RATE) => found,
            _ => stated,
        }
    }

    /// Starts the wait of the pictures that have been finished since the last tick.
    pub fn tick(&mut self, now: SteadyTime) {
        for picture in &mut self.finished {
            picture.waiting_since.get_or_insert(now);
        }
    }

    /// Returns the position of the flow's newest frame, and notes the frames lost before it.
    pub fn place(&mut self, frame: Placing) -> i64 {
        let Placing { lost, doubt, .. } = frame;
        let rate = self.format.rate;
        let timestamp = frame.ticks as u32;
        let period = rate.ticks_at(1, VIDEO_CLOCK);
        let restart = std::mem::take(&mut self.has_restarted);

        let position = match self.last_position {
            None => self.timeline.begin(timestamp, frame.began),
            Some(last) => {
                let expected = Expectation {
                    position: last + rate.ticks_at(1 + lost, VIDEO_CLOCK),
                    length: 0,
                    tolerance: period / 2 + period * doubt,
                    after_step: last + rate.ticks_at(1 + lost - doubt, VIDEO_CLOCK),
                    earliest: last + period / 8,
                    jitter: self.max_delay,
                };
                let position = self
                    .timeline
                    .place(timestamp, expected, frame.began, restart);

                // Both counts must show a loss. A leap of time alone is a sender that paused.
                let lost_by_time = VIDEO_CLOCK.ticks_at(position - last + period / 2, rate) - 1;
                self.lost_since += lost.min(frame.most_lost).min(lost_by_time).max(0);
                position
            }
        };
        self.timeline.measure(position, frame.began);
        *self.last_position.insert(position)
    }

    /// Counts a frame that came, and for which there was no room.
    pub fn drop_one(&mut self) {
        self.dropped += 1;
        self.dropped_since += 1;
    }

    /// Queues a picture.
    pub fn finish(&mut self, stock: &mut FrameStock, picture: NewPicture) {
        // Another thread will read the picture, so the stores that bypass the cache must land.
        Kernel::settle();

        let buffer = stock.pool.share(picture.buffer);
        self.last = Some(buffer.clone());
        self.count += 1;
        // The queue must not allocate.
        if self.finished.len() == self.finished.capacity() {
            return self.drop_one();
        }
        self.finished.push_back(FinishedPicture {
            buffer,
            ticks: picture.ticks,
            position: picture.position,
            damaged: picture.damaged,
            embedded: picture.embedded,
            lost_before: std::mem::take(&mut self.lost_since),
            dropped_before: std::mem::take(&mut self.dropped_since),
            waiting_since: None,
        });
    }
}
