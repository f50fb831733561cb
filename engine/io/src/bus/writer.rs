//! A channel as a sink.

use super::Channel;
use super::message::{Notice, VERSION, data_words};
use crate::{Count, SignalSpec, Sink};
use grainline_net::host::clock;
use grainline_net::memory;
use grainline_proto::media::{
    Buffer, Frame, Picture, Pool, Shared, Signal, TimeSpan, Unique, VideoSignal,
};
use grainline_proto::{Context, Result};
use socket2::Socket;
use std::collections::BTreeSet;
use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;

/// The most frames that one reader has at once. Beyond that it misses frames.
const READER_FRAMES: usize = 16;

#[derive(Clone)]
struct Lease {
    serial: u64,
    /// The picture is in the source's own buffer.
    direct: bool,
    buffers: Vec<Shared<Buffer>>,
}

struct Reader {
    socket: Socket,
    leases: Vec<Lease>,
}

impl Reader {
    /// Takes back what it has finished with. Returns false once it has gone.
    fn collect(&mut self) -> bool {
        let mut serial = [0; 8];
        for _ in 0..=READER_FRAMES {
            match (&self.socket).read(&mut serial) {
                Ok(1..) => self
                    .leases
                    .retain(|lease| lease.serial != u64::from_ne_bytes(serial)),
                Ok(0) => return false,
                Err(error) => {
                    return matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
                }
            }
        }
        true
    }
}

/// Buffers of the bus's own, made as readers' needs grow.
struct Spares(usize, Pool<Buffer>);

impl Spares {
    fn filled(&mut self, parts: &[&[u8]]) -> Result<Shared<Buffer>> {
        let bytes = parts
            .iter()
            .map(|part| part.len())
            .sum::<usize>()
            .max(1)
            .next_multiple_of(1 << 20);
        if bytes > self.0 {
            *self = Self(bytes, Pool::new([]));
        }
        let (mut buffer, mut at) = (
            self.1
                .take()
                .map_or_else(|| memory::allocate_lendable(self.0).map(Unique::new), Ok)?,
            0,
        );
        for part in parts {
            buffer[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        Ok(self.1.share(buffer))
    }
}

pub struct BusWriter {
    channel: Channel,
    listener: Socket,
    signal: Signal,
    lent_frames: usize,
    readers: Vec<Reader>,
    pictures: Spares,
    extras: Spares,
    serial: u64,
    joined: u64,
    copied: u64,
    missed: u64,
}

impl BusWriter {
    /// Frames that a live source should set aside for the bus.
    pub const LENT_FRAMES: usize = 10;

    /// Up to `lent_frames` of the source's own buffers are lent at once. Further frames are copied, so that no
    /// number of stuck readers can starve it.
    pub fn open(
        channel: Channel,
        signal: &Signal,
        lent_frames: usize,
        group: Option<&str>,
    ) -> Result<Self> {
        let (listener, [pictures, extras]) = (
            channel.listen(group)?,
            [(); 2].map(|()| Spares(0, Pool::new([]))),
        );
        Ok(Self {
            channel,
            listener,
            signal: *signal,
            lent_frames,
            readers: Vec::new(),
            pictures,
            extras,
            serial: 0,
            joined: 0,
            copied: 0,
            missed: 0,
        })
    }

    fn lease(&mut self, picture: Option<&Picture>, extras: &[&[u8]]) -> Result<Lease> {
        let mut lease = Lease {
            serial: self.serial,
            direct: false,
            buffers: vec![self.extras.filled(extras)?],
        };
        if let Some(picture) = picture {
            let lent: BTreeSet<_> = self
                .readers
                .iter()
                .flat_map(|reader| &reader.leases)
                .filter(|lease| lease.direct)
                .map(|lease| lease.serial)
                .collect();
            lease.direct = picture.buffer.lendable().is_some() && lent.len() < self.lent_frames;
            self.copied += u64::from(!lease.direct);
            lease.buffers.push(if lease.direct {
                picture.buffer.clone()
            } else {
                self.pictures.filled(&[picture.bytes()])?
            });
        }
        Ok(lease)
    }
}

impl Sink for BusWriter {
    fn holds(&self) -> usize {
        self.lent_frames
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let joining = std::iter::from_fn(|| self.listener.accept().ok())
            .take(128)
            .filter(|found| found.0.set_nonblocking(true).is_ok());
        self.readers.extend(
            joining
                .inspect(|_| self.joined += 1)
                .map(|(socket, _)| Reader {
                    socket,
                    leases: Vec::new(),
                }),
        );
        self.readers.retain_mut(Reader::collect);
        self.serial += 1;
        if let Some(Picture { format, layout, .. }) = frame.picture {
            (self.signal.rate, self.signal.video) =
                (format.rate, Some(VideoSignal { format, layout }));
        }
        self.signal.audio = frame
            .audio
            .as_ref()
            .map(|sound| sound.format)
            .or(self.signal.audio);
        self.signal.ancillary |= frame.ancillary.is_some();
        let ready = self
            .readers
            .iter()
            .filter(|reader| reader.leases.len() < READER_FRAMES)
            .count();
        self.missed += (self.readers.len() - ready) as u64;
        if ready == 0 {
            return Ok(());
        }
        let (samples, words) = (
            frame.audio.as_ref().map(|sound| &sound.samples[..]),
            frame.ancillary.as_deref().map(data_words),
        );
        let extras = [
            bytemuck::cast_slice(samples.unwrap_or_default()),
            bytemuck::cast_slice(words.as_deref().unwrap_or_default()),
        ];
        let (lease, began) = (
            self.lease(frame.picture.as_ref(), &extras)?,
            clock::tai() - self.signal.rate.period(),
        );
        let places: Vec<_> = lease
            .buffers
            .iter()
            .filter_map(|buffer| buffer.lendable())
            .collect();
        let notice = Notice {
            version: VERSION,
            serial: self.serial,
            signal: SignalSpec::of(&self.signal),
            number: frame.number,
            // A sender's timestamps may be on another clock.
            time: frame
                .time
                .filter(|time| {
                    (-self.signal.rate.period()..TimeSpan::from_secs(1)).contains(&(began - *time))
                })
                .unwrap_or(began),
            timecode: frame.timecode.map(|timecode| timecode.bytes()),
            identity: frame.identity,
            damaged: frame.damaged,
            picture_offset: places.get(1).map(|place| place.offset),
            samples: samples.map(<[_]>::len),
            data_words: words.as_ref().map(Vec::len),
        };
        let (text, files): (_, Vec<_>) = (
            serde_json::to_vec(&notice).or_failed("cannot describe a frame")?,
            places.iter().map(|place| place.file.as_raw_fd()).collect(),
        );
        for reader in self
            .readers
            .iter_mut()
            .filter(|reader| reader.leases.len() < READER_FRAMES)
        {
            if Notice::send(&text, &files, &reader.socket) {
                reader.leases.push(lease.clone())
            } else {
                self.missed += 1
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(vec![
            Count::new("readers_joined", self.joined),
            Count::new("frames_copied", self.copied),
            Count::new("frames_missed_by_readers", self.missed),
        ])
    }
}

impl Drop for BusWriter {
    fn drop(&mut self) {
        // One that is left behind is cleared by the next writer.
        _ = std::fs::remove_file(self.channel.path());
    }
}
