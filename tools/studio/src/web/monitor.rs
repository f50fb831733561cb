//! Watching one channel's bus: its latest picture, its levels, and how evenly its frames come.

use super::content::ContentWatch;
use grainline_io::bus::{BusReader, Channel};
use grainline_io::{Next, Source};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::Result;
use grainline_proto::media::{
    AncPacket, AudioBlock, DataDetector, Frame, Picture, Signal, SteadyTime, TimeSpan, Timecode,
};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// How fast an audio meter falls, in decibels a second.
const METER_DECAY: f64 = 20.0;
/// The lowest level that a meter shows, in dBFS.
const METER_FLOOR: f64 = -90.0;
/// The magnitude of a sample at 0 dBFS.
const FULL_SCALE: f64 = (1u32 << 31) as f64;

/// The frame rate is measured over this long.
const RATE_WINDOW: TimeSpan = TimeSpan::from_secs(2);
/// A channel is live until it has been silent for this long and two frame periods more.
const SIGNAL_TIMEOUT: TimeSpan = TimeSpan::from_millis(500);
/// RFC 3550's jitter moves a sixteenth of the way towards each new deviation.
const JITTER_SMOOTHING: i64 = 16;
/// The pause before a bus that could not be read is tried again.
const RETRY_DELAY: TimeSpan = TimeSpan::from_secs(1);
/// The longest that a monitor sleeps while it waits for a frame, or for a writer.
const IDLE_INTERVAL: TimeSpan = TimeSpan::from_millis(50);

/// Captions count as present for this long after their last packet.
const CAPTION_HOLD: TimeSpan = TimeSpan::from_secs(2);

/// How late frames come, and how much that varies.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    /// How late the latest frame came.
    pub latency: TimeSpan,
    /// RFC 3550's jitter of the latency.
    pub jitter: TimeSpan,
}

/// What a monitor has seen of its channel.
#[derive(Default)]
pub struct View {
    /// The signal of the latest frame, however long ago that came.
    pub signal: Option<Signal>,
    /// The frames that have come since the monitor started.
    pub frames: u64,
    /// The measured frame rate. It is the nominal one until a window has been counted.
    pub frames_per_second: f64,
    /// The latest frame's timecode.
    pub timecode: Option<Timecode>,
    /// Each audio channel's peak level, in dBFS.
    pub levels: Vec<f64>,
    /// Which audio channels carry data, which has no level.
    pub data: DataDetector,
    /// The latency from the end of a frame's period until the frame is here.
    pub timing: Timing,
    /// Since when it has been black, frozen or silent.
    pub content: ContentWatch,
    last_frame_at: SteadyTime,
    live_since: SteadyTime,
    last_caption_at: Option<SteadyTime>,
    picture: Option<Picture>,
    window: RateWindow,
}

/// The time over which frames are now being counted.
#[derive(Default)]
struct RateWindow {
    start: SteadyTime,
    frames_at_start: u64,
}

impl View {
    /// Returns the latest picture, while frames are coming.
    pub fn picture(&self) -> Option<Picture> {
        self.picture.clone()
    }

    /// Returns whether frames are coming.
    pub fn is_live(&self) -> bool {
        self.signal.is_some_and(|signal| {
            clock::steady() - self.last_frame_at < SIGNAL_TIMEOUT + signal.rate.period() * 2
        })
    }

    /// Returns how long frames have been coming, if they are.
    pub fn live_for(&self) -> TimeSpan {
        clock::steady() - self.live_since
    }

    /// Returns whether captions have passed lately.
    pub fn has_captions(&self) -> bool {
        (self.last_caption_at).is_some_and(|time| clock::steady() - time < CAPTION_HOLD)
    }

    fn take(&mut self, frame: Frame, signal: Signal) {
        let now = clock::steady();
        let latency = match frame.time {
            Some(start) => clock::tai() - start - signal.rate.period(),
            None => TimeSpan::ZERO,
        };
        self.frames += 1;

        if self.is_live() {
            let deviation = (latency - self.timing.latency).abs();
            self.timing.jitter += (deviation - self.timing.jitter) / JITTER_SMOOTHING;
            self.measure_rate(now);
        } else {
            // The gap before this frame counts as neither jitter nor a low rate.
            self.frames_per_second = signal.rate.as_f64();
            self.live_since = now;
            self.start_window(now);
            self.content.restart();
        }
        if (frame.ancillary.iter()).any(|data| data.packets.iter().any(is_caption)) {
            self.last_caption_at = Some(now);
        }
        self.measure_levels(frame.audio.as_deref(), signal);
        self.content
            .take(&frame, signal.audio.is_some(), &self.data, now);

        self.signal = Some(signal);
        self.last_frame_at = now;
        self.timing.latency = latency;
        self.timecode = frame.timecode;
        self.picture = frame.picture;
    }

    fn start_window(&mut self, now: SteadyTime) {
        self.window = RateWindow {
            start: now,
            frames_at_start: self.frames,
        };
    }

    fn measure_rate(&mut self, now: SteadyTime) {
        let elapsed = now - self.window.start;
        if elapsed >= RATE_WINDOW {
            let frames = self.frames - self.window.frames_at_start;
            self.frames_per_second = frames as f64 / elapsed.as_secs_f64();
            self.start_window(now);
        }
    }

    /// Each meter jumps up to the frame's peak at once, and falls at [`METER_DECAY`].
    fn measure_levels(&mut self, audio: Option<&AudioBlock>, signal: Signal) {
        let Some(audio) = audio else {
            self.levels.clear();
            return;
        };
        let channels = audio.format.channels;
        let fall = METER_DECAY / signal.rate.as_f64();
        self.levels.resize(channels, METER_FLOOR);
        self.data.watch(audio);

        for (channel, level) in self.levels.iter_mut().enumerate() {
            if self.data.is_data(channel) {
                *level = METER_FLOOR;
                continue;
            }

            let samples = audio.samples.iter().skip(channel).step_by(channels);
            let peak = samples.map(|sample| sample.unsigned_abs()).max();
            let peak_db = 20.0 * (f64::from(peak.unwrap_or(0)) / FULL_SCALE).log10();
            *level = peak_db.max(*level - fall).max(METER_FLOOR);
        }
    }
}

/// A handle to a thread that reads one channel's bus. The thread ends with the last handle.
#[derive(Clone)]
pub struct Monitor {
    view: Arc<Mutex<View>>,
}

impl Monitor {
    /// Starts watching the bus channel that has this name.
    pub fn start(name: &str) -> Self {
        let view = Arc::default();
        let weak = Arc::downgrade(&view);
        let name = name.to_owned();

        std::thread::spawn(move || {
            // A channel that cannot be read shows as one with no signal.
            while watch(&name, &weak).is_err() && weak.strong_count() > 0 {
                clock::sleep(RETRY_DELAY);
            }
        });
        Self { view }
    }

    /// Locks and returns what has been seen.
    pub fn view(&self) -> MutexGuard<'_, View> {
        lock(&self.view)
    }
}

/// Returns whether a packet holds CEA-708 or CEA-608 captions (ST 334-1), or subtitles (OP-47).
fn is_caption(packet: &AncPacket) -> bool {
    matches!(
        (packet.did(), packet.sdid()),
        (0x61, 0x01 | 0x02) | (0x43, 0x02 | 0x03)
    )
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Reads the bus until the last handle to the monitor is dropped.
fn watch(name: &str, view: &Weak<Mutex<View>>) -> Result<()> {
    let mut reader = BusReader::new(Channel::named(name)?, Alarms::default());
    reader.is_only_watching = true;
    reader.allow_blocking(IDLE_INTERVAL);

    while !reader.await_signal()? && view.strong_count() > 0 {
        if !reader.has_writer() {
            clock::sleep(IDLE_INTERVAL);
        }
    }

    while let Some(view) = view.upgrade() {
        let missed_before = reader.frames_missed();
        let next = reader.next()?;
        let mut view = lock(&view);
        // The channel has had these frames, though this thread was too late to see them.
        view.frames += reader.frames_missed().saturating_sub(missed_before);

        if let Next::Frame(frame) = next {
            view.take(frame, reader.signal());
        } else if !view.is_live() {
            // A picture that is held would keep a dead writer's memory.
            view.picture = None;
        }
        drop(view);

        if !reader.has_writer() {
            clock::sleep(IDLE_INTERVAL);
        }
    }
    Ok(())
}
