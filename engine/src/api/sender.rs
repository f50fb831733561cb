use crate::host::{Placement, Role, clock, ptp_state};
use crate::io::Sink;
use crate::media::{self, Buffer, MILLISECOND, Picture, Pool, SECOND, Sound};
use crate::runtime::{Feed, Router, SendStatus, Sending, Transmitter, inlet};
use crate::wire::sdp::{Description, Origin};
use crate::{Error, Format, Options, Result, stream};
use std::net::SocketAddrV4;

/// Two on their way out and three waiting, which the queues always have room for.
const BUFFERS: usize = 5;

/// Sends one signal, paced as a narrow sender of ST 2110-21, from a pinned thread of its own.
///
/// Dropping it stops at the end of the current frame; [`Sender::finish`] sends those that wait too.
pub struct Sender {
    /// `None` once it has failed.
    task: Option<Sending>,
    queue: Box<dyn Sink>,
    router: Router,
    format: Format,
    description: Description,
    origin: Origin,
    pictures: Pool<Buffer>,
    sounds: Pool<Sound>,
    frames: u64,
}

/// A frame to fill in. Its picture still holds an earlier one, and its sound is silence.
pub struct Draft<'a> {
    picture: &'a mut [u8],
    sound: &'a mut [i32],
}

impl Draft<'_> {
    /// The memory from which the packets will be packed.
    pub fn picture(&mut self) -> &mut [u8] {
        self.picture
    }

    /// This frame's samples, interleaved, with the significant bits at the top. It is empty without [`Options::sound`].
    pub fn sound(&mut self) -> &mut [i32] {
        self.sound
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

fn stats(SendStatus { counters, port_dropped, .. }: SendStatus) -> SendStats {
    let stream::SendCounters { frames, packets, periods_skipped, .. } = counters;
    SendStats { frames, packets, packets_dropped: port_dropped.iter().sum(), periods_skipped }
}

impl Sender {
    /// Opens the port. `to` is one address, unicast or multicast, or two for ST 2022-7.
    pub fn open(format: Format, to: &[SocketAddrV4], options: &Options) -> Result<Self> {
        let (description, layout) = options.describe(format, to)?;
        let placement = Placement::choose(Role::Send, options.core.as_slice())?;
        let transmitter = Transmitter::start(options.network.open_sending(&description, 0)?, placement.clone())?;
        let sender = stream::Sender::new(&description, layout, transmitter.fit())?;
        let router = transmitter.route(&sender, &description)?;
        let (queue, source) = inlet(description.signal(Some(layout)), false);
        let origin = Origin {
            sources: transmitter.ports().iter().map(|port| port.source).collect(),
            version: (clock::tai() / SECOND) as u64,
            ttl: options.network.marking.ttl,
            drop_frame: false,
            ptp: ptp_state(None).ok(),
        };
        let (pictures, sounds) = (Pool::of_frames(format.picture_bytes(), BUFFERS)?.0, Pool::new([]));
        let task = Some(transmitter.add(Feed::start(source, None, Some(placement))?, sender, &router)?);
        Ok(Self { task, queue, router, format, description, origin, pictures, sounds, frames: 0 })
    }

    /// The description that receivers need, with the clock as it was at the start.
    pub fn sdp(&self) -> String {
        self.description.write(&self.origin)
    }

    /// Waits for a free buffer, has `fill` make the next frame in it, and queues that. So a loop of calls runs at the
    /// frame rate.
    pub fn send(&mut self, fill: impl FnOnce(&mut Draft)) -> Result<()> {
        let mut buffer = loop {
            self.check()?;
            self.router.follow();
            match self.pictures.take() {
                Some(buffer) => break buffer,
                None => clock::sleep(MILLISECOND),
            }
        };
        let (number, Format { video: format, layout }) = (self.frames, self.format);
        let mut sound = self.description.audio.as_ref().map(|flow| {
            let audio = flow.essence.format;
            let mut sound = self.sounds.take_or(|| Sound { format: audio, samples: Vec::new() });
            sound.samples.clear();
            sound.samples.resize(audio.samples_in(format.rate, number as i64) * audio.channels, 0);
            sound
        });
        let picture = &mut buffer[..self.format.picture_bytes()];
        fill(&mut Draft { picture, sound: sound.as_mut().map_or(&mut [], |sound| &mut sound.samples) });
        let picture = Some(Picture { format, layout, buffer: self.pictures.share(buffer) });
        let sound = sound.map(|sound| self.sounds.share(sound));
        self.frames += 1;
        self.queue.write(&media::Frame { number, picture, sound, ..Default::default() })
    }

    /// The counts, up to 50 ms old.
    pub fn stats(&mut self) -> SendStats {
        self.task.as_mut().map(|task| stats(task.status())).unwrap_or_default()
    }

    /// Waits until every queued frame has left.
    pub fn finish(self) -> Result<SendStats> {
        drop(self.queue);
        let report = self.task.ok_or_else(stopped)?.wait();
        report.error.map_or(Ok(stats(report.status)), Err)
    }

    fn check(&mut self) -> Result<()> {
        match self.task.take_if(|task| task.is_finished()) {
            Some(task) => Err(task.wait().error.unwrap_or_else(stopped)),
            None => self.task.as_ref().map(|_| ()).ok_or_else(stopped),
        }
    }
}

fn stopped() -> Error {
    Error::failed("the sender has failed; open another")
}
