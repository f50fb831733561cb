use crate::cores::Share;
use crate::{Error, Format, Options, Result};
use grainline_io::Sink;
use grainline_net::host::{clock, ptp_state};
use grainline_net::memory;
use grainline_net::runtime::{Feed, Router, SendStatus, Sending, Transmitter, inlet};
use grainline_proto::media::{self, AudioBlock, Buffer, Picture, Pool, TimeSpan, Unique};
use grainline_proto::stream;
use grainline_proto::wire::sdp::{Description, Origin};
use std::{net::SocketAddrV4, sync::Arc};

/// Two on their way out and three waiting, which the queues always have room for.
const BUFFERS: usize = 5;

/// Sends one signal, paced as a narrow sender of ST 2110-21, from a pinned thread.
///
/// Dropping it stops at the end of the current frame; [`Sender::finish`] sends those that wait too.
pub struct Sender {
    /// The error, once it has failed.
    task: Result<Sending>,
    /// `None` once it is finishing.
    queue: Option<Box<dyn Sink>>,
    status: SendStatus,
    router: Router,
    format: Format,
    description: Description,
    origin: Origin,
    pictures: Pool<Buffer>,
    sounds: Pool<AudioBlock>,
    frames: u64,
    transmitter: Arc<Transmitter>,
    share: Share,
}

/// The next frame, to fill in and [send](Draft::send). Its picture still holds an earlier one, and its sound is
/// silence. Dropping it sends nothing.
#[must_use]
pub struct Draft<'a> {
    sender: &'a mut Sender,
    /// `None` once it is sent.
    picture: Option<Unique<Buffer>>,
    sound: Option<Unique<AudioBlock>>,
}

impl Draft<'_> {
    /// The memory from which the packets will be packed.
    pub fn picture(&mut self) -> &mut [u8] {
        self.picture.as_mut().map_or(&mut [], |buffer| {
            &mut buffer[..self.sender.format.picture_bytes()]
        })
    }

    /// This frame's samples, interleaved, with the significant bits at the top. It is empty without [`Options::sound`].
    pub fn sound(&mut self) -> &mut [i32] {
        self.sound
            .as_mut()
            .map_or(&mut [], |sound| &mut sound.samples)
    }

    /// Queues the frame, to leave in the next free period.
    pub fn send(mut self) -> Result<()> {
        let frame = self.close();
        self.sender.frames += 1;
        let written = self
            .sender
            .queue
            .as_mut()
            .map_or(Ok(()), |queue| queue.write(&frame));
        self.sender.check().and(written)
    }

    /// Dropping the result frees the buffers.
    fn close(&mut self) -> media::Frame {
        let Sender {
            pictures,
            sounds,
            frames,
            format: Format { video, layout },
            ..
        } = &mut *self.sender;
        let picture = |buffer| Picture {
            format: *video,
            layout: *layout,
            buffer: pictures.share(buffer),
        };
        let (picture, sound) = (
            self.picture.take().map(picture),
            self.sound.take().map(|sound| sounds.share(sound)),
        );
        media::Frame {
            number: *frames,
            picture,
            audio: sound,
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
    /// Packets that the kernel or a path had no room for.
    pub packets_dropped: u64,
    /// Frame periods in which nothing was sent, since the application or the machine was late.
    pub periods_skipped: u64,
}

impl Sender {
    /// Opens the port. `to` is one address, unicast or multicast, or two for ST 2022-7.
    ///
    /// To send and receive over AF_XDP on one interface, open a [`Receiver`](crate::Receiver) first.
    pub fn open(format: Format, to: &[SocketAddrV4], options: &Options) -> Result<Self> {
        let (description, layout) = options.describe(format, to)?;
        let share = Share::new();
        let (transmitter, placement) = share.transmitter(&description, options)?;
        let sender = stream::Sender::new(&description, layout, transmitter.fit())?;
        let router = transmitter.route(&sender, &description, options.network.marking)?;
        let (queue, source) = inlet(description.signal(Some(layout)), false);
        let origin = Origin {
            sources: transmitter.ports().iter().map(|port| port.source).collect(),
            version: clock::tai().since_epoch().as_secs() as u64,
            ttl: options.network.marking.ttl,
            drop_frame: false,
            ptp: ptp_state(None).ok(),
        };
        let (pictures, sounds) = (
            memory::frame_pool(format.picture_bytes(), BUFFERS)?,
            Pool::new([]),
        );
        let task =
            Ok(transmitter.add(Feed::start(source, None, Some(placement))?, sender, &router)?);
        let (queue, status) = (Some(queue), SendStatus::default());
        Ok(Self {
            task,
            queue,
            status,
            router,
            format,
            description,
            origin,
            pictures,
            sounds,
            frames: 0,
            transmitter,
            share,
        })
    }

    /// The description that receivers need, with the clock as it was at the start.
    pub fn sdp(&self) -> String {
        self.description.write(&self.origin)
    }

    /// Waits for a free buffer, so a loop of calls runs at the frame rate. While the link is down, it waits for that.
    pub fn draft(&mut self) -> Result<Draft<'_>> {
        let picture = loop {
            self.check()?;
            self.router.follow();
            match self.pictures.take() {
                None => clock::sleep(TimeSpan::from_millis(1)),
                buffer => break buffer,
            }
        };
        let sound = self.description.audio.as_ref().map(|flow| {
            let format = flow.essence.format;
            let mut sound = self.sounds.take_or(|| AudioBlock {
                format,
                samples: Vec::new(),
            });
            sound.samples.clear();
            sound.samples.resize(
                format.samples_in(self.format.video.rate, self.frames as i64) * format.channels,
                0,
            );
            sound
        });
        Ok(Draft {
            sender: self,
            picture,
            sound,
        })
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> SendStats {
        self.status = self.task.as_mut().map_or(self.status, Sending::status);
        let stream::SendCounters {
            frames,
            packets,
            periods_skipped,
            ..
        } = self.status.counters;
        SendStats {
            frames,
            packets,
            packets_dropped: self.status.port_dropped.iter().sum(),
            periods_skipped,
        }
    }

    /// Waits until every queued frame has left. If the link is down, it gives up after some seconds, and fails.
    pub fn finish(mut self) -> Result<SendStats> {
        self.queue = None;
        let deadline = clock::steady()
            + self.format.video.rate.period() * BUFFERS as i64
            + TimeSpan::from_secs(5);
        let task = self.task.as_ref().map_err(Error::clone)?;
        while !task.is_finished() {
            if clock::steady() > deadline {
                return Err(Error::failed(
                    "the last frames did not leave; check that the link is up",
                ));
            }
            clock::sleep(TimeSpan::from_millis(1));
        }
        self.end().map(|()| self.stats())
    }

    fn check(&mut self) -> Result<()> {
        if self.task.as_ref().map_err(Error::clone)?.is_finished() {
            self.end().and(Err(stopped()))
        } else {
            Ok(())
        }
    }

    fn end(&mut self) -> Result<()> {
        let report = std::mem::replace(&mut self.task, Err(stopped()))?.wait();
        self.status = report.status;
        let Some(error) = report.error else {
            return Ok(());
        };
        self.share.forget(&self.transmitter);
        self.task = Err(error.clone());
        Err(error)
    }
}

fn stopped() -> Error {
    Error::failed("the sender has stopped; open another")
}
