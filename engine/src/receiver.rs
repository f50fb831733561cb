//! Receiving frames for an application.

use crate::format::Format;
use crate::options::Options;
use crate::pool::{PoolShare, log_events};
use crossbeam::channel;
use grainline_net::runtime::Sink;
use grainline_proto::media::{self, AudioBlock, AudioFormat, Picture, Shared, Signal, TimeSpan};
use grainline_proto::{Error, Result, refuse};
use grainline_session::spec::{ReceiveSpec, StreamSpec};
use grainline_session::{ReceiveParts, ReceiveSession, Session, Streams};
use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

/// The frames that an application may keep at once.
const KEPT: usize = 4;
/// The longest between two polls of the session, while the application waits for a frame.
const POLL: Duration = Duration::from_millis(20);

/// Receives one signal on a pinned thread, until it is dropped.
///
/// An application that is too slow loses its oldest frames, and [`ReceiveStats::frames_dropped`]
/// counts them.
pub struct Receiver {
    /// Dropped before the session, which would otherwise wait for its frames to be taken.
    frames: channel::Receiver<media::Frame>,
    session: ReceiveSession,
    format: Format,
    audio: Option<AudioFormat>,
    _share: PoolShare,
}

/// A received frame, in the memory that it was unpacked into. While you keep more than four, new
/// ones may be dropped.
#[derive(Debug, Clone)]
pub struct Frame {
    frame: media::Frame,
    format: Format,
}

impl Frame {
    /// The format of its picture.
    pub fn format(&self) -> Format {
        self.format
    }

    /// What its RTP timestamp says, as the time since the PTP epoch. That is true if its sender
    /// keeps PTP time.
    pub fn time(&self) -> Duration {
        self.frame
            .time
            .unwrap_or_default()
            .since_epoch()
            .to_duration()
    }

    /// The picture.
    pub fn picture(&self) -> &[u8] {
        self.frame.picture.as_ref().map_or(&[], Picture::bytes)
    }

    /// Its samples, interleaved, with the significant bits at the top. It is empty if none came.
    /// The low byte is zero, unless [`Options::aes3`] asks for the flags of AES3.
    pub fn sound(&self) -> &[i32] {
        self.frame
            .audio
            .as_ref()
            .map_or(&[], |block| &block.samples)
    }

    /// Its place among the received frames, from 0. A gap is frames that the application was too
    /// slow for.
    pub fn number(&self) -> u64 {
        self.frame.number
    }

    /// Whether part of the picture never came, and was taken from the frame before.
    pub fn is_damaged(&self) -> bool {
        self.frame.damaged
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
    /// Damaged frames of which no picture came, and which show the last one or black.
    pub frames_filled: u64,
    /// Samples that came and were not delivered, counted for one channel.
    pub samples_discarded: u64,
    /// Samples of silence in place of audio that had not come, counted for one channel.
    pub samples_silent: u64,
    /// The microseconds by which the audio arrives after the video, once both have.
    pub av_offset_us: Option<i64>,
}

/// The sink that hands each frame to the application.
struct Handover {
    frames: channel::Sender<media::Frame>,
    /// Whether the application has asked for the flags of AES3.
    keeps_flags: bool,
}

impl Sink for Handover {
    fn holds(&self) -> usize {
        KEPT
    }

    fn write(&mut self, frame: &media::Frame) -> Result<()> {
        // The receiver waits for its blocks of audio and data to come back, and an application
        // might keep them for ever.
        let audio = frame.audio.as_ref().map(|block| {
            let mut copy = AudioBlock::clone(block);
            if !self.keeps_flags {
                copy.make_pcm();
            }
            Shared::new(copy)
        });
        let own = media::Frame {
            audio,
            ancillary: None,
            ..frame.clone()
        };
        self.frames
            .send(own)
            .map_err(|_| Error::failed("the receiver has been dropped"))
    }
}

impl Receiver {
    /// Listens for a known format on one address, unicast or multicast, or on two for ST 2022-7.
    pub fn listen(format: Format, on: &[SocketAddrV4], options: &Options) -> Result<Self> {
        Self::start(
            options.listen_spec(format, on)?,
            format,
            options.audio_format()?,
            options,
        )
    }

    /// Listens for what the text of an SDP describes. `layout` is a word of `--layout`; `pgroup`
    /// holds any video. Four links of one picture (RP 2110-23) are merged.
    pub fn from_sdp(sdp: &str, layout: &str, options: &Options) -> Result<Self> {
        Self::from_sdps(&[sdp], layout, options)
    }

    /// Listens for one signal whose flows are in several SDPs, such as a camera's video and a
    /// console's audio. No two may describe the same kind of flow, unless as its two paths.
    pub fn from_sdps(sdps: &[&str], layout: &str, options: &Options) -> Result<Self> {
        let layout = layout.parse()?;
        let (streams, warnings) = Streams::from_sdps(sdps)?;
        if streams.has_unknown_sdi() {
            refuse!(
                "the SDP is of ST 2022-6, and states no format; give its format and its address to \
                 `Receiver::listen`"
            );
        }
        let signal: Signal = streams.signal(Some(layout));
        let Some(video) = signal.format() else {
            // The session would have given these, and one may say why.
            for warning in warnings {
                log::warn!("{warning}");
            }
            refuse!("the SDP describes no video; give one that does")
        };

        let texts = sdps.iter().map(|&sdp| sdp.to_owned()).collect();
        let mut spec = options.receive_spec(StreamSpec::Sdps(texts));
        spec.video.layout = Some(layout);
        Self::start(spec, Format { video, layout }, signal.audio, options)
    }

    fn start(
        spec: ReceiveSpec,
        format: Format,
        audio: Option<AudioFormat>,
        options: &Options,
    ) -> Result<Self> {
        let share = PoolShare::new();
        let (handover, frames) = channel::bounded(0);
        let parts = ReceiveParts {
            sink: Some(Box::new(Handover {
                frames: handover,
                keeps_flags: options.aes3,
            })),
            subscription: None,
        };

        let mut session = ReceiveSession::open(spec, &share.pool(), parts)?;
        session.start()?;
        Ok(Self {
            frames,
            session,
            format,
            audio,
            _share: share,
        })
    }

    /// The format of the pictures. If the SDP states no rate, that is a guess until the first frame
    /// has come.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The channels of audio, or 0.
    pub fn sound_channels(&self) -> usize {
        self.audio.map_or(0, |audio| audio.channels)
    }

    /// The samples a second of each channel, or 0.
    pub fn sound_rate(&self) -> u32 {
        self.audio.map_or(0, |audio| audio.rate)
    }

    /// The next frame, or `None` if there is none within `timeout`.
    ///
    /// A stream in another format is an error of the kind [`Input`](crate::ErrorKind::Input). If it
    /// was so from the start, that is final. If it has changed, frames come again once it changes
    /// back.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Frame>> {
        let start = Instant::now();
        loop {
            log_events(self.session.poll(TimeSpan::ZERO));

            let wait = timeout.saturating_sub(start.elapsed()).min(POLL);
            if let Ok(frame) = self.frames.recv_timeout(wait) {
                if let Some(picture) = &frame.picture {
                    self.format.video = picture.format;
                }
                return Ok(Some(Frame {
                    frame,
                    format: self.format,
                }));
            }

            if self.session.is_finished() {
                let stopped = Error::failed("the receiver has stopped; open another");
                return Err(self
                    .mismatch()
                    .or(self.session.error().cloned())
                    .unwrap_or(stopped));
            }
            if start.elapsed() >= timeout {
                return self.mismatch().map_or(Ok(None), Err);
            }
        }
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> ReceiveStats {
        let status = self.session.status();
        let counters = status.counters;
        ReceiveStats {
            frames: counters.frames,
            frames_damaged: counters.frames_damaged,
            frames_dropped: counters.frames_dropped + status.sink_dropped,
            frames_skipped: counters.frames_skipped,
            packets: counters.total(|flow| flow.packets),
            packets_lost: counters.total(|flow| flow.lost),
            packets_malformed: counters.total(|flow| flow.malformed),
            frames_filled: counters.frames_filled,
            samples_discarded: counters.samples.late + counters.samples.skipped,
            samples_silent: counters.samples.silent,
            av_offset_us: counters.audio_lag().map(|lag| lag.as_micros_f64() as i64),
        }
    }

    fn mismatch(&mut self) -> Option<Error> {
        let found = self.session.status().counters.mismatch?;
        Some(Error::input(format!(
            "the stream is not {}: {found}",
            self.format.video
        )))
    }
}
