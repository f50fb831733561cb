//! A channel as a source.

use super::Channel;
use super::message::{Notice, VERSION};
use crate::{Count, Next, Source};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory::Loan;
use grainline_proto::media::{
    Buffer, Frame, Picture, Shared, Signal, SteadyTime, TaiTime, TimeSpan, Timecode, VideoSignal,
};
use grainline_proto::{Context, Error, Result, fail};
use socket2::Socket;
use std::os::unix::fs::MetadataExt;
use std::{collections::HashMap, fs::File, io::ErrorKind, sync::Arc, time::Duration};

const BACKLOG: usize = 4;
/// A mapping that this many frames have not used is let go.
const UNUSED_FRAMES: u64 = 256;

/// The writer keeps a frame until this is dropped. It also keeps the socket open for that long.
struct Lease(Arc<Socket>, u64);

impl Drop for Lease {
    fn drop(&mut self) {
        // A writer that has gone needs no answer.
        _ = self
            .0
            .send_with_flags(&self.1.to_ne_bytes(), libc::MSG_NOSIGNAL);
    }
}

pub struct BusReader {
    channel: Channel,
    alarms: Alarms,
    socket: Option<Arc<Socket>>,
    signal: Signal,
    /// By inode, with the frame that last used each.
    loans: HashMap<(u64, u64), (Loan, u64)>,
    /// Pictures that are out, kept so that it is this thread which gives them back.
    lent: Vec<Shared<Buffer>>,
    /// The first frame of a changed signal.
    pending: Option<Frame>,
    /// The writer's serial and number of the last frame.
    last: Option<(u64, u64)>,
    number: u64,
    started: bool,
    /// It ends after this long without a frame.
    pub idle: Option<TimeSpan>,
    heard: Option<SteadyTime>,
    missed: u64,
    restarts: u64,
}

impl BusReader {
    /// A reader that is not yet connected. Its signal means nothing until
    /// [`BusReader::await_signal`] has returned true.
    pub fn new(channel: Channel, alarms: Alarms) -> Self {
        Self {
            channel,
            alarms,
            socket: None,
            signal: Signal {
                rate: Signal::BLOCK_RATE,
                video: None,
                audio: None,
                ancillary: false,
            },
            loans: HashMap::new(),
            lent: Vec::new(),
            pending: None,
            last: None,
            number: 0,
            started: false,
            idle: None,
            heard: None,
            missed: 0,
            restarts: 0,
        }
    }

    /// Tries once, for about 5 ms, to get the first frame, which tells the signal. Returns true
    /// once that frame has come.
    pub fn await_signal(&mut self) -> Result<bool> {
        if self.heard.is_none() {
            self.pending = self.receive(5)?;
        }
        Ok(self.heard.is_some())
    }

    /// Whether it was connected to a writer when it last looked for a frame.
    pub fn has_writer(&self) -> bool {
        self.socket.is_some()
    }

    /// Waits for a writer and its first frame, for as long as `patient` returns true. `patient` is
    /// told whether there is a writer.
    pub fn open(
        channel: Channel,
        alarms: Alarms,
        mut patient: impl FnMut(bool) -> bool,
    ) -> Result<Self> {
        let mut reader = Self::new(channel, alarms);
        while !reader.await_signal()? {
            if !patient(reader.has_writer()) {
                return Err(reader.timeout_error());
            }
        }
        Ok(reader)
    }

    /// The error for a caller that gives up waiting for the first frame.
    pub fn timeout_error(&self) -> Error {
        let missing = if self.has_writer() {
            "frames"
        } else {
            "writer"
        };
        Error::failed(format!(
            "{} has no {missing}; `grainline devices` lists the channels",
            self.channel
        ))
    }

    fn writer_gone(&self) -> Alarm {
        Alarm::BusWriterGone {
            channel: self.channel.to_string(),
        }
    }

    fn receive(&mut self, milliseconds: u64) -> Result<Option<Frame>> {
        self.lent.retain(|buffer| !buffer.is_unique());
        if self.socket.is_none() {
            self.socket = self.channel.connect()?.map(|found| Arc::new(found.0));
        }
        let Some(socket) = self.socket.clone() else {
            clock::sleep(TimeSpan::from_millis(5));
            return Ok(None);
        };
        match Notice::receive(&socket, Duration::from_millis(milliseconds)) {
            Ok(found) => found
                .map(|(notice, files)| self.frame(&notice, files, Lease(socket, notice.serial)))
                .transpose(),
            Err(error) if error.kind() == ErrorKind::InvalidData => fail!(
                "{} is not written in version {VERSION} of the bus; run the same Grainline at both ends",
                self.channel
            ),
            // A writer that closes with our answers unread shows as a reset first, and its last frames come after that.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => Ok(None),
            Err(_) => {
                if self.last.take().is_some() {
                    self.alarms.raise(self.writer_gone());
                }
                self.socket = None;
                self.loans.clear();
                Ok(None)
            }
        }
    }

    fn part(
        &mut self,
        file: Option<File>,
        offset: usize,
        bytes: usize,
        lease: impl Send + Sync + 'static,
    ) -> Result<Shared<Buffer>> {
        let (doing, broken) = (
            format_args!("cannot map a frame of {}", self.channel),
            || Error::failed(format!("{} sent a frame that is not whole", self.channel)),
        );
        let file = file.ok_or_else(broken)?;
        let key = file
            .metadata()
            .map(|found| (found.dev(), found.ino()))
            .or_failed(doing)?;
        let loan = self
            .loans
            .remove(&key)
            .map_or_else(|| Loan::map(file).or_failed(doing), |known| Ok(known.0))?;
        self.loans
            .entry(key)
            .or_insert((loan, self.number))
            .0
            .part(offset, bytes, lease)
            .ok_or_else(broken)
    }

    fn frame(&mut self, notice: &Notice, files: Vec<File>, lease: Lease) -> Result<Frame> {
        let (mut files, signal) = (files.into_iter(), notice.signal.signal()?);
        if self.last.is_none() {
            self.alarms.clear(&self.writer_gone());
        }
        match self.last.replace((notice.serial, notice.number)) {
            Some((serial, number)) => {
                self.missed += notice.serial.saturating_sub(serial.saturating_add(1));
                self.number += notice.number.saturating_sub(number).clamp(1, 1 << 32);
            }
            None if self.started => {
                log::info!("{} is back", self.channel);
                (self.number, self.restarts) = (self.number + 1, self.restarts + 1);
            }
            None => {}
        }
        let (timecode, time) = (
            notice.timecode.map(Timecode::from_bytes),
            Some(
                notice
                    .time
                    .clamp(TaiTime::EPOCH, TaiTime::from_nanos(1 << 62)),
            ),
        );
        let mut frame = Frame {
            number: self.number,
            time,
            timecode,
            identity: notice.identity,
            damaged: notice.damaged,
            ..Frame::default()
        };
        notice.read_extras(
            &self.part(files.next(), 0, notice.extra_bytes(), ())?,
            signal.audio,
            &mut frame,
        );
        if let Some((VideoSignal { format, layout }, offset)) =
            signal.video.zip(notice.picture_offset)
        {
            let buffer = self.part(files.next(), offset, layout.frame_bytes(&format), lease)?;
            self.lent.push(buffer.clone());
            frame.picture = Some(Picture {
                format,
                layout,
                buffer,
            });
        }
        self.loans
            .retain(|_, entry| entry.1 + UNUSED_FRAMES > self.number);
        (self.signal, self.heard) = (signal, Some(clock::steady()));
        Ok(frame)
    }
}

impl Source for BusReader {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        Some(BACKLOG)
    }

    fn next(&mut self) -> Result<Next> {
        let before = self.signal;
        if !std::mem::replace(&mut self.started, true) {
            // What came while our user was setting up is stale by now.
            while self.signal == before
                && let Some(newer) = self.receive(0)?
            {
                self.pending = Some(newer);
            }
            let stale = self.pending.as_ref().is_some_and(|frame| {
                frame.time
                    < Some(clock::tai() - before.rate.period() * 2 - TimeSpan::from_millis(50))
            });
            self.pending.take_if(|_| stale && self.socket.is_some());
            (self.number, self.missed, self.last) =
                (0, 0, self.last.filter(|_| self.pending.is_some()));
            self.pending.iter_mut().for_each(|frame| frame.number = 0);
            self.started = self.pending.is_some();
        }
        if self.pending.is_none() {
            self.pending = self.receive(5)?;
            self.started = self.started || self.pending.is_some();
        }
        Ok(match self.pending.take_if(|_| self.signal == before) {
            Some(frame) => Next::Frame(frame),
            None if self.pending.is_some() => Next::Changed,
            None if self
                .idle
                .zip(self.heard)
                .is_some_and(|(idle, heard)| clock::steady() - heard > idle) =>
            {
                Next::End
            }
            None => Next::Wait,
        })
    }

    fn tally(&self) -> Vec<Count> {
        vec![
            Count::new("bus_frames_missed", self.missed),
            Count::new("bus_writer_restarts", self.restarts),
        ]
    }
}
