use crate::cores::Share;
use crate::{Error, Format, Options, Result};
use crossbeam::channel;
use grainline_io::Sink;
use grainline_net::host::{Placement, Role};
use grainline_net::memory;
use grainline_net::runtime::{Fanout, Limits, ReceiveStatus, Receiving};
use grainline_proto::media::{self, AudioBlock, AudioFormat, Layout, Picture, Shared};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{refuse, stream};
use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

/// The frames that an application may keep at once.
const KEPT: usize = 4;
/// Between two looks at whether the packet thread has failed.
const LOOK: Duration = Duration::from_millis(50);

/// Receives one signal on a pinned thread, until it is dropped.
///
/// An application that is too slow loses its oldest frames, and [`ReceiveStats::frames_dropped`] counts them.
pub struct Receiver {
    /// Dropped before the task, which would otherwise wait for its frames to be taken.
    frames: channel::Receiver<media::Frame>,
    /// The error, once it has failed.
    task: Result<Receiving>,
    format: Format,
    sound: Option<AudioFormat>,
    status: ReceiveStatus,
    _share: Share,
}

/// A received frame, in the memory that it was unpacked into. While you keep more than four, new ones
/// may be dropped.
#[derive(Debug, Clone)]
pub struct Frame(media::Frame, Format);

impl Frame {
    /// The format of its picture.
    pub fn format(&self) -> Format {
        self.1
    }

    /// What its RTP timestamp says, as the time since the PTP epoch. That is true if its sender keeps PTP time.
    pub fn time(&self) -> Duration {
        self.0.time.unwrap_or_default().since_epoch().to_duration()
    }

    /// The picture.
    pub fn picture(&self) -> &[u8] {
        self.0.picture.as_ref().map_or(&[], Picture::bytes)
    }

    /// Its samples, interleaved, with the significant bits at the top. It is empty if none came.
    pub fn sound(&self) -> &[i32] {
        self.0.audio.as_ref().map_or(&[], |sound| &sound.samples)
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
    /// Frames not shown: one joined in the middle, or those of another format.
    pub frames_skipped: u64,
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
        // The receiver waits for its blocks of sound and data to come back, which an application might keep for ever.
        let sound = frame.audio.as_ref().map(|own| {
            Shared::new(AudioBlock {
                format: own.format,
                samples: own.samples.clone(),
            })
        });
        self.0
            .send(media::Frame {
                audio: sound,
                ancillary: None,
                ..frame.clone()
            })
            .map_err(|_| Error::failed("the receiver has been dropped"))
    }
}

impl Receiver {
    /// Listens for a known format on one address, unicast or multicast, or on two for ST 2022-7.
    pub fn listen(format: Format, on: &[SocketAddrV4], options: &Options) -> Result<Self> {
        options
            .describe(format, on)
            .and_then(|(description, layout)| Self::start(&description, layout, options))
    }

    /// Listens for what the text of an SDP describes. `layout` is a word of `--layout`; `pgroup` holds any video.
    pub fn from_sdp(sdp: &str, layout: &str, options: &Options) -> Result<Self> {
        if Description::read_quad(sdp)?.is_some() {
            refuse!(
                "the SDP divides its picture among four flows; receive each from an SDP of its own"
            );
        }
        Self::start(&Description::parse(sdp)?, layout.parse()?, options)
    }

    fn start(description: &Description, layout: Layout, options: &Options) -> Result<Self> {
        let Some(video) = &description.video else {
            refuse!("the SDP describes no video; give one that does")
        };
        let format = Format {
            video: video.essence.format,
            layout,
        };
        let placement = Placement::choose(Role::Receive, options.core.as_slice())?;
        let (handover, frames) = channel::bounded(0);
        let depth = Fanout::usual_depth(format.picture_bytes());
        let fanout = Fanout::start(vec![Box::new(Handover(handover))], depth, Some(&placement))?;
        let receiver = stream::Receiver::new(
            description,
            layout,
            fanout.held() + 1,
            memory::allocate_frames,
        )?;
        let share = Share::new();
        let task = Ok(share.listen(
            description,
            options,
            placement.core,
            |listener, subscription| {
                listener.add(subscription, receiver, fanout, Limits::default())
            },
        )?);
        let sound = description.audio.as_ref().map(|flow| flow.essence.format);
        Ok(Self {
            frames,
            task,
            format,
            sound,
            status: ReceiveStatus::default(),
            _share: share,
        })
    }

    /// The format of the pictures. If the SDP states no rate, that is a guess until the first frame has come.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The channels of sound, or 0.
    pub fn sound_channels(&self) -> usize {
        self.sound.map_or(0, |sound| sound.channels)
    }

    /// The samples a second of each channel, or 0.
    pub fn sound_rate(&self) -> u32 {
        self.sound.map_or(0, |sound| sound.rate)
    }

    /// The next frame, or `None` if there is none within `timeout`.
    ///
    /// A stream in another format is an error of the kind [`Input`](crate::ErrorKind::Input). If it was so from the
    /// start, that is final. If it has changed, frames come again once it changes back.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Frame>> {
        let start = Instant::now();
        loop {
            if let Ok(frame) = self
                .frames
                .recv_timeout(timeout.saturating_sub(start.elapsed()).min(LOOK))
            {
                self.format.video = frame
                    .picture
                    .as_ref()
                    .map_or(self.format.video, |picture| picture.format);
                return Ok(Some(Frame(frame, self.format)));
            }
            if self.task.as_ref().map_err(Error::clone)?.is_finished() {
                self.learn_failure();
            } else if start.elapsed() >= timeout {
                self.stats();
                return self.mismatch().map_or(Ok(None), Err);
            }
        }
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> ReceiveStats {
        self.status = self.task.as_mut().map_or(self.status, Receiving::status);
        let ReceiveStatus {
            counters,
            sink_dropped,
            ..
        } = self.status;
        ReceiveStats {
            frames: counters.frames,
            frames_damaged: counters.frames_damaged,
            frames_dropped: counters.frames_dropped + sink_dropped,
            frames_skipped: counters.frames_skipped,
            packets: counters.total(|flow| flow.packets),
            packets_lost: counters.total(|flow| flow.lost),
            packets_malformed: counters.total(|flow| flow.malformed),
        }
    }

    fn mismatch(&self) -> Option<Error> {
        let found = self.status.counters.mismatch?;
        Some(Error::input(format!(
            "the stream is not {}: {found}",
            self.format.video
        )))
    }

    fn learn_failure(&mut self) {
        self.frames = channel::never();
        let wrong_sound =
            Error::input("the stream's sound is not in the stated format; use its sender's SDP");
        if let Ok(report) = std::mem::replace(&mut self.task, Err(wrong_sound)).map(Receiving::wait)
        {
            self.status = report.status;
            if let Some(error) = report.error.or(self.mismatch()) {
                self.task = Err(error);
            }
        }
    }
}
