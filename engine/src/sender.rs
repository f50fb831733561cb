//! Sending an application's frames.

use crate::format::Format;
use crate::options::Options;
use crate::pool::{PoolShare, log_events};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_net::runtime::Sink;
use grainline_proto::media::{
    self, AudioBlock, AudioFormat, Buffer, Picture, Pool, Signal, TimeSpan, Unique,
};
use grainline_proto::{Error, Result};
use grainline_session::{InletQueue, SendParts, SendSession, Session, inlet};
use std::net::SocketAddrV4;

/// Two on their way out and three waiting, which the queues always have room for.
const BUFFERS: usize = 5;
/// Between two looks for a free buffer, or for the stream's end.
const POLL: TimeSpan = TimeSpan::from_millis(1);
/// How long past their time the last frames are waited for.
const FINISH_TIMEOUT: TimeSpan = TimeSpan::from_secs(5);

/// Sends one signal, paced as a narrow sender of ST 2110-21, from a pinned thread.
///
/// Dropping it stops at the end of the current frame; [`Sender::finish`] sends those that wait too.
pub struct Sender {
    session: SendSession,
    /// The way into the session's source. It is `None` once the sender is finishing.
    queue: Option<Box<dyn Sink>>,
    format: Format,
    audio: Option<AudioFormat>,
    pictures: Pool<Buffer>,
    audio_blocks: Pool<AudioBlock>,
    frames: u64,
    _share: PoolShare,
}

/// The next frame, to fill in and [send](Draft::send). Its picture still holds an earlier one, and
/// its audio is silence. Dropping it sends nothing.
#[must_use]
pub struct Draft<'a> {
    sender: &'a mut Sender,
    /// `None` once it is sent.
    picture: Option<Unique<Buffer>>,
    audio: Option<Unique<AudioBlock>>,
}

impl Draft<'_> {
    /// The memory from which the packets will be packed.
    pub fn picture(&mut self) -> &mut [u8] {
        match &mut self.picture {
            Some(buffer) => &mut buffer[..self.sender.format.picture_bytes()],
            None => &mut [],
        }
    }

    /// This frame's samples, interleaved, with the significant bits at the top. It is empty without
    /// [`Options::sound`]. With [`Options::aes3`], the low byte is the flags of AES3.
    pub fn sound(&mut self) -> &mut [i32] {
        match &mut self.audio {
            Some(block) => &mut block.samples,
            None => &mut [],
        }
    }

    /// Queues the frame, to leave in the next free period.
    pub fn send(mut self) -> Result<()> {
        let frame = self.close();
        let sender = &mut *self.sender;
        sender.frames += 1;

        // A session that has failed has dropped its source, and its own error says why.
        let written = sender
            .queue
            .as_mut()
            .map_or(Ok(()), |queue| queue.write(&frame));
        sender.check(TimeSpan::ZERO)?;
        written
    }

    /// Makes a frame of the buffers, which go back to their pools when it is dropped.
    fn close(&mut self) -> media::Frame {
        let Sender {
            pictures,
            audio_blocks,
            frames,
            format,
            ..
        } = &mut *self.sender;
        let picture = self.picture.take().map(|buffer| Picture {
            format: format.video,
            layout: format.layout,
            buffer: pictures.share(buffer),
        });
        let audio = self.audio.take().map(|block| audio_blocks.share(block));
        media::Frame {
            number: *frames,
            picture,
            audio,
            ..Default::default()
        }
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.close();
    }
}

/// What a sender has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SendStats {
    /// Frames sent.
    pub frames: u64,
    /// Packets built.
    pub packets: u64,
    /// Packets of this sender that the kernel or a path had no room for.
    pub packets_dropped: u64,
    /// Frame periods in which nothing was sent, since the application or the machine was late.
    pub periods_skipped: u64,
}

impl Sender {
    /// Opens the port. `to` is one address, unicast or multicast, or two for ST 2022-7.
    pub fn open(format: Format, to: &[SocketAddrV4], options: &Options) -> Result<Self> {
        let spec = options.send_spec(to)?;
        let audio = options.audio_format()?;
        let signal = Signal {
            audio,
            ..Signal::of_video(format.video, format.layout)
        };
        let (queue, source) = inlet(signal, InletQueue::default());

        let share = PoolShare::new();
        let parts = SendParts {
            source: Some(source),
            ports: None,
        };
        let mut session = SendSession::open(spec, &share.pool(), parts)?;
        let pictures = memory::frame_pool(format.picture_bytes(), BUFFERS)?;
        session.start()?;

        Ok(Self {
            session,
            queue: Some(queue),
            format,
            audio,
            pictures,
            audio_blocks: Pool::new([]),
            frames: 0,
            _share: share,
        })
    }

    /// The description that receivers need. It changes if the clock gets another grandmaster.
    pub fn sdp(&self) -> String {
        self.session.sdp().unwrap_or_default().to_owned()
    }

    /// Waits for a free buffer, so a loop of calls runs at the frame rate. While the link is down,
    /// it waits for that.
    pub fn draft(&mut self) -> Result<Draft<'_>> {
        self.check(TimeSpan::ZERO)?;
        let picture = loop {
            match self.pictures.take() {
                Some(buffer) => break buffer,
                None => self.check(POLL)?,
            }
        };
        let audio = self.audio.map(|format| self.silence(format));
        Ok(Draft {
            sender: self,
            picture: Some(picture),
            audio,
        })
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> SendStats {
        let status = self.session.status();
        SendStats {
            frames: status.counters.frames,
            packets: status.counters.packets,
            packets_dropped: status.packets_dropped.iter().sum(),
            periods_skipped: status.counters.periods_skipped,
        }
    }

    /// Waits until every queued frame has left. If the link is down, it gives up after some
    /// seconds, and fails.
    pub fn finish(mut self) -> Result<SendStats> {
        self.queue = None;
        let deadline =
            clock::steady() + self.format.video.rate.span_of(BUFFERS as i64) + FINISH_TIMEOUT;
        while !self.session.is_finished() {
            if clock::steady() > deadline {
                return Err(Error::failed(
                    "the last frames did not leave; check that the link is up",
                ));
            }
            log_events(self.session.poll(POLL));
        }

        match self.session.error() {
            Some(error) => Err(error.clone()),
            None => Ok(self.stats()),
        }
    }

    /// A silent block of the next frame's length.
    fn silence(&mut self, format: AudioFormat) -> Unique<AudioBlock> {
        let length = format.samples_in(self.format.video.rate, self.frames as i64);
        let mut block = self.audio_blocks.take_or(|| AudioBlock {
            format,
            samples: Vec::new(),
        });
        block.samples.clear();
        block.samples.resize(length * format.channels, 0);
        block
    }

    /// Polls the session, and fails if it has ended.
    fn check(&mut self, wait: TimeSpan) -> Result<()> {
        log_events(self.session.poll(wait));
        match self.session.error() {
            Some(error) => Err(error.clone()),
            None if self.session.is_finished() => {
                Err(Error::failed("the sender has stopped; open another"))
            }
            None => Ok(()),
        }
    }
}
