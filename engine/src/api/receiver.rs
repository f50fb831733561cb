use crate::host::{Placement, Role};
use crate::io::Sink;
use crate::media::{self, Layout, Picture};
use crate::port::Incoming;
use crate::runtime::{Fanout, Limits, Listener, Receiving};
use crate::wire::sdp::Description;
use crate::{Error, Format, Options, Result, refuse, stream};
use crossbeam::channel;
use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

/// The frames that an application may keep at once.
const KEPT: usize = 4;
/// Between two looks at whether the packet thread has failed.
const LOOK: Duration = Duration::from_millis(50);

/// Receives one signal on a pinned thread of its own. Dropping it stops that.
///
/// An application that is too slow loses its oldest frames, and [`ReceiveStats::frames_dropped`] counts them.
pub struct Receiver {
    /// Dropped before the task, which would otherwise wait for its frames to be taken.
    frames: channel::Receiver<media::Frame>,
    /// The error, once it has failed.
    task: Result<Receiving>,
    format: Format,
    sound: Option<(usize, u32)>,
}

/// A received frame, in the memory that it was unpacked into. Keep no more than four at once.
#[derive(Debug, Clone)]
pub struct Frame(media::Frame);

impl Frame {
    /// The picture, as [`Receiver::format`] has it.
    pub fn picture(&self) -> &[u8] {
        self.0.picture.as_ref().map_or(&[], Picture::bytes)
    }

    /// Its samples, interleaved, with the significant bits at the top. It is empty if none came.
    pub fn sound(&self) -> &[i32] {
        self.0.sound.as_ref().map_or(&[], |sound| &sound.samples)
    }

    /// Its place among the received frames, from 0. A gap is frames that the application was too slow for.
    pub fn number(&self) -> u64 {
        self.0.number
    }

    /// Whether part of the picture never came, and was taken from the frame before.
    pub fn is_damaged(&self) -> bool {
        self.0.damaged
    }
}

/// What a receiver has seen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiveStats {
    /// Frames received, damaged ones too.
    pub frames: u64,
    /// Frames with parts of the frame before.
    pub frames_damaged: u64,
    /// Frames that the application was too slow for.
    pub frames_dropped: u64,
    /// Packets of the stream, each counted once.
    pub packets: u64,
    /// Sequence numbers that never came.
    pub packets_lost: u64,
    /// Packets that do not parse, or do not fit the format.
    pub packets_malformed: u64,
}

struct Handover(channel::Sender<media::Frame>);

impl Sink for Handover {
    fn holds(&self) -> usize {
        KEPT
    }

    fn write(&mut self, frame: &media::Frame) -> Result<()> {
        self.0.send(frame.clone()).map_err(|_| Error::failed("the receiver has been dropped"))
    }
}

impl Receiver {
    /// Listens for a known format on one address, unicast or multicast, or on two for ST 2022-7.
    pub fn listen(format: Format, on: &[SocketAddrV4], options: &Options) -> Result<Self> {
        options.describe(format, on).and_then(|(description, layout)| Self::start(&description, layout, options))
    }

    /// Listens for what the text of an SDP describes. `layout` is a word of `--layout`; `pgroup` holds any video.
    pub fn from_sdp(sdp: &str, layout: &str, options: &Options) -> Result<Self> {
        Self::start(&Description::parse(sdp)?, layout.parse()?, options)
    }

    fn start(description: &Description, layout: Layout, options: &Options) -> Result<Self> {
        let Some(video) = &description.video else { refuse!("the SDP describes no video; give one that does") };
        let format = Format { video: video.essence.format, layout };
        let placement = Placement::choose(Role::Receive, options.core.as_slice())?;
        let (handover, frames) = channel::bounded(0);
        let depth = Fanout::usual_depth(format.picture_bytes());
        let fanout = Fanout::start(vec![Box::new(Handover(handover))], depth, Some(&placement))?;
        let receiver = stream::Receiver::new(description, layout, fanout.held() + 1)?;
        let subscription = Incoming::new(options.network.clone(), 1).subscribe(description)?;
        let task = Ok(Listener::start([Some(placement)])?.add(subscription, receiver, fanout, Limits::default())?);
        let sound = description.audio.as_ref().map(|flow| (flow.essence.format.channels, flow.essence.format.rate));
        Ok(Self { frames, task, format, sound })
    }

    /// The format of the pictures.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The channels and the samples a second of the sound, if there is any.
    pub fn sound_format(&self) -> Option<(usize, u32)> {
        self.sound
    }

    /// The next frame, or `None` if there is none within `timeout`.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Frame>> {
        let start = Instant::now();
        loop {
            if let Ok(frame) = self.frames.recv_timeout(timeout.saturating_sub(start.elapsed()).min(LOOK)) {
                return Ok(Some(Frame(frame)));
            }
            if self.task.as_ref().map_err(Error::clone)?.is_finished() {
                self.learn_failure();
            } else if start.elapsed() >= timeout {
                return Ok(None);
            }
        }
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> ReceiveStats {
        let status = self.task.as_mut().map(Receiving::status).unwrap_or_default();
        let counters = status.counters;
        ReceiveStats {
            frames: counters.frames,
            frames_damaged: counters.frames_damaged,
            frames_dropped: counters.frames_dropped + status.sink_dropped,
            packets: counters.total(|flow| flow.packets),
            packets_lost: counters.total(|flow| flow.lost),
            packets_malformed: counters.total(|flow| flow.malformed),
        }
    }

    fn learn_failure(&mut self) {
        self.frames = channel::never();
        let wrong_sound = Error::input("the stream's sound is not in the stated format; use its sender's SDP");
        if let Ok(report) = std::mem::replace(&mut self.task, Err(wrong_sound)).map(Receiving::wait) {
            let video = report.status.counters.mismatch;
            let video = video.map(|found| Error::input(format!("the stream is not {}: {found}", self.format.video)));
            if let Some(error) = report.error.or(video) {
                self.task = Err(error);
            }
        }
    }
}
