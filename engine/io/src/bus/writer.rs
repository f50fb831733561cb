//! A channel as a sink.

use super::channel::{ACCEPT_QUEUE, Channel};
use super::copies::CopyPool;
use super::extras::encode_ancillary;
use super::message::{BACKLOG, Notice, ONLY_WATCHING, VERSION};
use crate::{Count, SignalSpec, Sink};
use grainline_net::host::clock;
use grainline_net::runtime::burst_interval;
use grainline_proto::media::{
    Buffer, Frame, Picture, Shared, Signal, SteadyTime, TaiTime, TimeSpan, VideoSignal,
};
use grainline_proto::{Context, Result};
use socket2::Socket;
use std::collections::BTreeSet;
use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;

/// The most frames that one reader has at once. Beyond that it misses frames.
const READER_FRAMES: usize = 16;
/// The same for a reader that is only watching.
const WATCHER_FRAMES: usize = 4;
/// The frames that a reader has while it keeps up.
const PROMPT_FRAMES: usize = 2;
/// A buffer for audio and ancillary data has at least this size. It is doubled as often as they
/// need, so that small changes reuse it.
const MIN_EXTRAS_BYTES: usize = 4096;
/// A frame whose time is further back than this is taken to be on another clock.
const MAX_FRAME_AGE: TimeSpan = TimeSpan::from_secs(1);
/// The time between two looks at readers that are behind in a burst.
const BURST_POLL_INTERVAL: TimeSpan = TimeSpan::from_micros(500);

/// The buffers of a frame that a reader has, which must not change until it gives them back.
#[derive(Clone)]
struct Lease {
    serial: u64,
    /// The audio and ancillary data.
    extras: Shared<Buffer>,
    picture: Option<Shared<Buffer>>,
    /// Whether the picture is in the source's own buffer, rather than in a copy.
    is_direct: bool,
}

/// The writer's end of one reader's connection.
struct Reader {
    socket: Socket,
    leases: Vec<Lease>,
    /// The most frames that it may have at once.
    most_frames: usize,
}

impl Reader {
    fn has_room(&self) -> bool {
        self.leases.len() < self.most_frames
    }

    /// Whether a further frame might push one out of its queue. One with no room gets none anyway.
    fn is_behind(&self) -> bool {
        self.has_room() && self.leases.len() >= BACKLOG
    }

    /// Takes back the frames that the reader has finished with. Returns false once it has gone.
    fn take_back_frames(&mut self) -> bool {
        let mut answer = [0; 8];
        // The bound keeps a reader that never stops talking from holding up the writer.
        for _ in 0..=READER_FRAMES {
            match (&self.socket).read(&mut answer) {
                Ok(0) => return false,
                Ok(_) => {
                    let serial = u64::from_ne_bytes(answer);
                    self.leases.retain(|lease| lease.serial != serial);
                    if serial == ONLY_WATCHING {
                        self.most_frames = WATCHER_FRAMES;
                    }
                }
                Err(error) => {
                    return matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
                }
            }
        }
        true
    }
}

/// A sink that offers each frame to all readers of a bus channel. A reader can slow a burst to
/// twice the frame rate, and never holds the writer up more than that.
pub struct BusWriter {
    channel: Channel,
    listener: Socket,
    signal: Signal,
    /// The most of the source's own buffers that are lent at once.
    lent_frames: usize,
    readers: Vec<Reader>,
    picture_copies: CopyPool,
    extras_copies: CopyPool,
    /// The serial number of the latest frame.
    serial: u64,
    /// Until this time, a further frame would be part of a burst.
    next_due: SteadyTime,
    readers_joined: u64,
    frames_copied: u64,
    frames_missed: u64,
}

impl BusWriter {
    /// The number of frames that a live source should set aside for the bus.
    pub const LENT_FRAMES: usize = 10;

    /// The buffers that the bus sets aside for a source whose pictures must all be copied.
    pub const RESERVED_COPIES: usize = READER_FRAMES + PROMPT_FRAMES;

    /// Becomes the channel's only writer. Besides our own user, the members of `group` may read.
    ///
    /// Up to `lent_frames` of the source's own buffers are lent at once. Further frames are
    /// copied, so that no number of stuck readers can starve the source.
    pub fn open(
        channel: Channel,
        signal: &Signal,
        lent_frames: usize,
        group: Option<&str>,
    ) -> Result<Self> {
        let mut picture_copies = CopyPool::empty();
        if let Some(VideoSignal { format, layout }) = signal.video
            && lent_frames == 0
        {
            picture_copies.provide(layout.frame_bytes(&format), Self::RESERVED_COPIES)?;
        }

        Ok(Self {
            listener: channel.listen(group)?,
            channel,
            signal: *signal,
            lent_frames,
            readers: Vec::new(),
            picture_copies,
            extras_copies: CopyPool::empty(),
            serial: 0,
            next_due: SteadyTime::EPOCH,
            readers_joined: 0,
            frames_copied: 0,
            frames_missed: 0,
        })
    }

    fn accept_readers(&mut self) {
        for _ in 0..ACCEPT_QUEUE {
            let Ok((socket, _)) = self.listener.accept() else {
                break;
            };
            if socket.set_nonblocking(true).is_ok() {
                self.readers_joined += 1;
                self.readers.push(Reader {
                    socket,
                    leases: Vec::new(),
                    most_frames: READER_FRAMES,
                });
            }
        }
    }

    /// Takes back what the readers have finished with. In a burst, it gives those that are behind a
    /// little time for that.
    fn await_readers(&mut self) {
        loop {
            self.readers.retain_mut(Reader::take_back_frames);
            if !self.readers.iter().any(Reader::is_behind) || clock::steady() >= self.next_due {
                return;
            }
            clock::sleep(BURST_POLL_INTERVAL);
        }
    }

    /// Brings the signal that the notices state up to date. A flow that one frame lacks stays in.
    fn follow_signal(&mut self, frame: &Frame) {
        if let Some(Picture { format, layout, .. }) = frame.picture {
            self.signal.rate = format.rate;
            self.signal.video = Some(VideoSignal { format, layout });
        }
        if let Some(audio) = &frame.audio {
            self.signal.audio = Some(audio.format);
        }
        self.signal.ancillary |= frame.ancillary.is_some();
    }

    /// How many of the source's own buffers are with readers.
    fn direct_frames_out(&self) -> usize {
        let leases = self.readers.iter().flat_map(|reader| &reader.leases);
        let serials: BTreeSet<_> = leases
            .filter(|lease| lease.is_direct)
            .map(|lease| lease.serial)
            .collect();
        serials.len()
    }

    /// Puts a frame's parts where readers can map them, copying the picture only if it must.
    fn lease(&mut self, picture: Option<&Picture>, extras: &[&[u8]]) -> Result<Lease> {
        // A notice gives no offset for these, so each needs a file of its own, and has no reserve.
        let extras_bytes: usize = extras.iter().map(|part| part.len()).sum();
        self.extras_copies
            .provide(extras_bytes.max(MIN_EXTRAS_BYTES).next_power_of_two(), 0)?;

        let mut lease = Lease {
            serial: self.serial,
            extras: self.extras_copies.copy(extras)?,
            picture: None,
            is_direct: false,
        };
        let Some(picture) = picture else {
            return Ok(lease);
        };

        let can_lend = picture.buffer.lendable().is_some() && self.lent_frames > 0;
        if can_lend && self.direct_frames_out() < self.lent_frames {
            lease.is_direct = true;
            lease.picture = Some(picture.buffer.clone());
        } else {
            let reserved = if can_lend { 0 } else { Self::RESERVED_COPIES };
            self.picture_copies
                .provide(picture.bytes().len(), reserved)?;
            self.frames_copied += 1;
            lease.picture = Some(self.picture_copies.copy(&[picture.bytes()])?);
        }
        Ok(lease)
    }

    /// When the frame began. A sender's timestamps may be on another clock, so a time that is not
    /// in the recent past is replaced with that of a frame which ends now.
    fn start_time(&self, frame: &Frame) -> TaiTime {
        let period = self.signal.rate.period();
        let estimate = clock::tai() - period;
        match frame.time {
            Some(time) if (-period..MAX_FRAME_AGE).contains(&(estimate - time)) => time,
            _ => estimate,
        }
    }

    /// Sends the frame to every reader that has room for it.
    fn offer(&mut self, frame: &Frame) -> Result<()> {
        let samples = frame.audio.as_ref().map(|audio| &audio.samples[..]);
        let words = frame.ancillary.as_deref().map(encode_ancillary);
        let extras = [
            bytemuck::cast_slice(samples.unwrap_or_default()),
            bytemuck::cast_slice(words.as_deref().unwrap_or_default()),
        ];
        let lease = self.lease(frame.picture.as_ref(), &extras)?;

        let extras_place = lease.extras.lendable();
        let picture_place = lease.picture.as_ref().and_then(|buffer| buffer.lendable());
        let places = extras_place.iter().chain(&picture_place);
        let files: Vec<_> = places.map(|place| place.file.as_raw_fd()).collect();

        let notice = Notice {
            version: VERSION,
            serial: self.serial,
            signal: SignalSpec::of(&self.signal),
            number: frame.number,
            time: self.start_time(frame),
            timecode: frame.timecode.map(|timecode| timecode.bytes()),
            identity: frame.identity,
            damaged: frame.damaged,
            picture_offset: picture_place.map(|place| place.offset),
            samples: samples.map(<[_]>::len),
            data_words: words.as_ref().map(Vec::len),
        };
        let json = serde_json::to_vec(&notice).or_failed("cannot describe a frame")?;

        for reader in &mut self.readers {
            if reader.has_room() && Notice::send(&json, &files, &reader.socket) {
                reader.leases.push(lease.clone());
            } else {
                self.frames_missed += 1;
            }
        }
        Ok(())
    }
}

impl Sink for BusWriter {
    fn holds(&self) -> usize {
        self.lent_frames
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        self.accept_readers();
        self.await_readers();
        self.next_due = clock::steady() + burst_interval(frame);

        self.serial += 1;
        self.follow_signal(frame);
        self.picture_copies.free_unneeded();

        // A frame that nobody can take is not worth copying.
        if !self.readers.iter().any(Reader::has_room) {
            self.frames_missed += self.readers.len() as u64;
            return Ok(());
        }
        self.offer(frame)
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![
            Count::new("readers_joined", self.readers_joined),
            Count::new("frames_copied", self.frames_copied),
            Count::new("frames_missed_by_readers", self.frames_missed),
        ])
    }
}

impl Drop for BusWriter {
    fn drop(&mut self) {
        // A socket that is left behind is removed by the next writer.
        _ = std::fs::remove_file(self.channel.path());
    }
}
