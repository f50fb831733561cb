//! Watching one channel's bus: its latest picture, its levels, and how evenly its frames come.

use grainline_io::bus::{BusReader, Channel};
use grainline_io::{Next, Source, encode_png};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::media::{Frame, Picture, Signal, SteadyTime, TimeSpan, Timecode};
use grainline_proto::pixel::Shrinker;
use hyper::body::Bytes;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

const PICTURE_WIDTH: usize = 480;
/// However many ask, a picture is made no more often.
const PICTURE_EVERY: TimeSpan = TimeSpan::from_millis(80);
/// How fast a meter falls, in decibels a second.
const DECAY: f64 = 20.0;
const FLOOR: f64 = -90.0;

#[derive(Default)]
pub struct View {
    pub signal: Option<Signal>,
    pub frames: u64,
    /// When the last came, on the steady clock.
    pub heard: SteadyTime,
    pub frames_per_second: f64,
    pub timecode: Option<Timecode>,
    /// Peaks, in dBFS.
    pub levels: Vec<f64>,
    /// From the end of a frame's period until it is here, and RFC 3550's jitter of that.
    pub latency: TimeSpan,
    pub jitter: TimeSpan,
    picture: Option<Picture>,
    /// The start of the second that is being counted, and the frames by then.
    counted: (SteadyTime, u64),
}

impl View {
    fn take(&mut self, frame: Frame, signal: Signal) {
        let (now, latency) = (
            clock::steady(),
            frame.time.map_or(TimeSpan::ZERO, |time| {
                clock::tai() - time - signal.rate.period()
            }),
        );
        if self.is_live() {
            self.jitter += ((latency - self.latency).abs() - self.jitter) / 16;
        } else {
            (self.counted, self.frames_per_second) = ((now, self.frames + 1), signal.rate.as_f64());
        }
        (
            self.signal,
            self.frames,
            self.heard,
            self.latency,
            self.timecode,
        ) = (Some(signal), self.frames + 1, now, latency, frame.timecode);
        if now - self.counted.0 >= TimeSpan::from_secs(2) {
            (self.frames_per_second, self.counted) = (
                (self.frames - self.counted.1) as f64 * 1e9
                    / (now - self.counted.0).as_nanos() as f64,
                (now, self.frames),
            );
        }
        let channels = frame
            .audio
            .as_ref()
            .map_or(0, |sound| sound.format.channels);
        self.levels.resize(channels, FLOOR);
        for (channel, level) in self.levels.iter_mut().enumerate() {
            let peak = frame
                .audio
                .iter()
                .flat_map(|sound| sound.samples.iter().skip(channel).step_by(channels))
                .map(|sample| sample.unsigned_abs())
                .max();
            *level = (20.0 * (f64::from(peak.unwrap_or(0)) / 2f64.powi(31)).log10())
                .max(*level - DECAY / signal.rate.as_f64())
                .max(FLOOR);
        }
        self.picture = frame.picture;
    }

    pub fn is_live(&self) -> bool {
        self.signal.is_some_and(|signal| {
            clock::steady() - self.heard < TimeSpan::from_millis(500) + signal.rate.period() * 2
        })
    }
}

#[derive(Default)]
struct Inner {
    view: Mutex<View>,
    png: Mutex<(SteadyTime, Option<Bytes>)>,
}

/// Its thread ends once the last clone is dropped.
#[derive(Clone)]
pub struct Monitor(Arc<Inner>);

fn watch(name: &str, inner: &Weak<Inner>) -> grainline_proto::Result<()> {
    let mut reader = BusReader::open(Channel::named(name)?, Alarms::default(), |_| {
        inner.strong_count() > 0
    })?;
    while let Some(inner) = inner.upgrade().map(Monitor) {
        match reader.next()? {
            Next::Frame(frame) => inner.view().take(frame, reader.signal()),
            _ => {
                // A picture that is held would keep a dead writer's memory.
                let mut view = inner.view();
                view.picture = view.picture.take().filter(|_| view.is_live());
            }
        }
    }
    Ok(())
}

impl Monitor {
    pub fn start(name: &str) -> Self {
        let inner = Arc::new(Inner::default());
        let (name, weak) = (name.to_owned(), Arc::downgrade(&inner));
        std::thread::spawn(move || {
            // A channel that cannot be read shows as one with no signal.
            while watch(&name, &weak).is_err() && weak.strong_count() > 0 {
                clock::sleep(TimeSpan::from_secs(1));
            }
        });
        Self(inner)
    }

    pub fn view(&self) -> MutexGuard<'_, View> {
        self.0
            .view
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn png(&self) -> Option<Bytes> {
        let mut made = self
            .0
            .png
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if clock::steady() >= made.0 + PICTURE_EVERY {
            let picture = self.view().picture.clone();
            let image =
                picture.and_then(|picture| Shrinker::new(PICTURE_WIDTH).shrink(&picture).ok());
            *made = (
                clock::steady(),
                image
                    .and_then(|image| encode_png(&image.in_bt709()).ok())
                    .map(Bytes::from),
            );
        }
        made.1.clone()
    }
}
