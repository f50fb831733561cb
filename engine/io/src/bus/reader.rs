//! A channel as a source.

use super::channel::Channel;
use super::message::{BACKLOG, Message, Notice, ONLY_WATCHING, VERSION};
use crate::shortfall::Shortfall;
use crate::{Count, Next, Source};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::memory::Loan;
use grainline_proto::media::{
    Buffer, Frame, Picture, Shared, Signal, SteadyTime, TaiTime, TimeSpan, Timecode, VideoSignal,
};
use grainline_proto::{Context, Error, Result, fail};
use socket2::Socket;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// A mapping that this many frames have not used is let go.
const UNUSED_FRAMES: u64 = 256;
/// The longest that one call waits for a writer, or for a frame unless it is allowed to block.
const POLL_TIMEOUT: TimeSpan = TimeSpan::from_millis(5);
/// Pictures are given back only between waits, so the waits stay short while this many are out.
const MANY_LENT: usize = 8;
/// A first frame is stale once it is older than two frame periods and this.
const STALE_MARGIN: TimeSpan = TimeSpan::from_millis(50);

// Another process writes the notices, so these limits keep later arithmetic from overflowing.
const MAX_NUMBER_STEP: u64 = 1 << 32;
const LATEST_TIME: TaiTime = TaiTime::from_nanos(1 << 62);

/// The writer keeps a frame as it is until this is dropped. It also keeps the socket open for that
/// long.
struct Lease {
    socket: Arc<Socket>,
    serial: u64,
}

impl Drop for Lease {
    fn drop(&mut self) {
        answer(&self.socket, self.serial);
    }
}

fn answer(socket: &Socket, serial: u64) {
    // A writer that has gone needs no answer.
    _ = socket.send_with_flags(&serial.to_ne_bytes(), libc::MSG_NOSIGNAL);
}

/// What tells one memory file from another, though each notice brings a new descriptor for it.
#[derive(PartialEq, Eq, Hash)]
struct FileId {
    device: u64,
    inode: u64,
}

/// One of the writer's memory files, which stays mapped for the frames that will reuse it.
struct Mapping {
    loan: Loan,
    /// Our number for the frame that last used it.
    last_used: u64,
}

/// How the writer counted a frame.
#[derive(Clone, Copy)]
struct WriterCount {
    serial: u64,
    number: u64,
}

/// A source that reads a bus channel, and outlasts its writers.
///
/// Pictures stay in the writer's memory. Audio and ancillary data are copied. Frames are numbered
/// from 0, with the same gaps as the writer's numbers.
pub struct BusReader {
    channel: Channel,
    alarms: Alarms,
    /// It is `None` while there is no writer.
    socket: Option<Arc<Socket>>,
    signal: Signal,
    mappings: HashMap<FileId, Mapping>,
    /// Pictures that are out, kept so that it is this thread which gives them back.
    lent: Vec<Shared<Buffer>>,
    /// A frame that is not yet delivered: the very first, or the first of a changed signal.
    pending: Option<Frame>,
    /// The count of the last frame from the present writer.
    last: Option<WriterCount>,
    /// Our number for the last frame.
    number: u64,
    /// Whether the frame with number 0 has been chosen.
    started: bool,
    /// If this is set, the source ends after so long without a frame.
    pub idle: Option<TimeSpan>,
    /// If this is set before it connects, writers keep only a few frames for it when it is late.
    pub is_only_watching: bool,
    last_arrival: Option<SteadyTime>,
    /// The longest that it may wait for a frame.
    frame_timeout: TimeSpan,
    frames_missed: u64,
    shortfall: Shortfall,
    writer_restarts: u64,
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
            mappings: HashMap::new(),
            lent: Vec::new(),
            pending: None,
            last: None,
            number: 0,
            started: false,
            idle: None,
            is_only_watching: false,
            last_arrival: None,
            frame_timeout: POLL_TIMEOUT,
            frames_missed: 0,
            shortfall: Shortfall::default(),
            writer_restarts: 0,
        }
    }

    /// Waits for a writer and its first frame, for as long as `keep_waiting` returns true. That is
    /// called about every 5 ms, and is told whether there is a writer.
    pub fn open(
        channel: Channel,
        alarms: Alarms,
        mut keep_waiting: impl FnMut(bool) -> bool,
    ) -> Result<Self> {
        let mut reader = Self::new(channel, alarms);
        while !reader.await_signal()? {
            if !keep_waiting(reader.has_writer()) {
                return Err(reader.timeout_error());
            }
        }
        Ok(reader)
    }

    /// Tries once, for about 5 ms, to get the first frame, which tells the signal. Returns true
    /// once that frame has come.
    pub fn await_signal(&mut self) -> Result<bool> {
        if self.last_arrival.is_none() {
            self.pending = self.receive(POLL_TIMEOUT)?;
        }
        Ok(self.last_arrival.is_some())
    }

    /// Whether it was connected to a writer when it last looked for a frame.
    pub fn has_writer(&self) -> bool {
        self.socket.is_some()
    }

    /// The frames that were written since its first, and that it was too late for.
    pub fn frames_missed(&self) -> u64 {
        self.frames_missed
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

    fn writer_gone_alarm(&self) -> Alarm {
        Alarm::BusWriterGone {
            channel: self.channel.to_string(),
        }
    }

    /// Waits for one frame, connecting first if there is no writer.
    fn receive(&mut self, timeout: TimeSpan) -> Result<Option<Frame>> {
        // Dropping the last reference to a picture ends its lease.
        self.lent.retain(|buffer| !buffer.is_unique());

        if self.socket.is_none()
            && let Some(connection) = self.channel.connect()?
        {
            if self.is_only_watching {
                answer(&connection.socket, ONLY_WATCHING);
            }
            self.socket = Some(Arc::new(connection.socket));
        }
        let Some(socket) = self.socket.clone() else {
            clock::sleep(POLL_TIMEOUT);
            return Ok(None);
        };

        let timeout = if self.lent.len() < MANY_LENT {
            timeout
        } else {
            timeout.min(POLL_TIMEOUT)
        };
        match Notice::receive(&socket, timeout.to_duration()) {
            Ok(Some(message)) => self.read_frame(message, socket).map(Some),
            Ok(None) => Ok(None),
            Err(error) if error.kind() == ErrorKind::InvalidData => fail!(
                "{} is not written in version {VERSION} of the bus; run the same Grainline at \
                 both ends",
                self.channel
            ),
            // A writer that closes with our answers unread shows as a reset first, and its last
            // frames come after that.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => Ok(None),
            Err(_) => {
                self.disconnect();
                Ok(None)
            }
        }
    }

    fn disconnect(&mut self) {
        // A writer that never gave us a frame is not missed.
        if self.last.take().is_some() {
            self.alarms.raise(self.writer_gone_alarm());
        }
        self.socket = None;
        self.mappings.clear();
    }

    fn read_frame(&mut self, message: Message, socket: Arc<Socket>) -> Result<Frame> {
        let notice = message.notice;
        let mut files = message.files.into_iter();
        let lease = Lease {
            socket,
            serial: notice.serial,
        };
        let signal = notice.signal.signal()?;

        self.count_frame(&notice);
        let mut frame = Frame {
            number: self.number,
            time: Some(notice.time.clamp(TaiTime::EPOCH, LATEST_TIME)),
            timecode: notice.timecode.map(Timecode::from_bytes),
            identity: notice.identity,
            damaged: notice.damaged,
            ..Frame::default()
        };

        // These are copied at once, so only a picture keeps the lease beyond this function.
        let extras = self.map_part(files.next(), 0, notice.extra_bytes(), ())?;
        notice.read_extras(&extras, signal.audio, &mut frame);

        if let Some(VideoSignal { format, layout }) = signal.video
            && let Some(offset) = notice.picture_offset
        {
            let buffer = self.map_part(files.next(), offset, layout.frame_bytes(&format), lease)?;
            self.lent.push(buffer.clone());
            frame.picture = Some(Picture {
                format,
                layout,
                buffer,
            });
        }

        self.mappings
            .retain(|_, mapping| mapping.last_used + UNUSED_FRAMES > self.number);
        self.signal = signal;
        self.last_arrival = Some(clock::steady());
        Ok(frame)
    }

    /// Moves our frame number on by as much as the writer's has moved, and counts what was missed.
    fn count_frame(&mut self, notice: &Notice) {
        if let Some(last) = self.last {
            self.count_missed(notice.serial.saturating_sub(last.serial.saturating_add(1)));
            let step = notice.number.saturating_sub(last.number);
            self.number += step.clamp(1, MAX_NUMBER_STEP);
        } else {
            self.alarms.clear(&self.writer_gone_alarm());
            if self.started {
                self.number += 1;
                self.writer_restarts += 1;
            }
        }

        self.last = Some(WriterCount {
            serial: notice.serial,
            number: notice.number,
        });
    }

    fn count_missed(&mut self, missed: u64) {
        self.frames_missed += missed;
        if let Some(is_short) = self.shortfall.count(missed, clock::steady()) {
            let channel = self.channel.to_string();
            self.alarms.set(Alarm::BusReaderSlow { channel }, is_short);
        }
    }

    /// Part of one of the writer's memory files, as a buffer that holds `lease` while it lives.
    fn map_part(
        &mut self,
        file: Option<File>,
        offset: usize,
        bytes: usize,
        lease: impl Send + Sync + 'static,
    ) -> Result<Shared<Buffer>> {
        let doing = format_args!("cannot map a frame of {}", self.channel);
        let not_whole =
            || Error::failed(format!("{} sent a frame that is not whole", self.channel));

        let file = file.ok_or_else(not_whole)?;
        let metadata = file.metadata().or_failed(doing)?;
        let id = FileId {
            device: metadata.dev(),
            inode: metadata.ino(),
        };

        let mapping = match self.mappings.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Mapping {
                loan: Loan::map(file).or_failed(doing)?,
                last_used: self.number,
            }),
        };
        mapping.last_used = self.number;
        mapping
            .loan
            .part(offset, bytes, lease)
            .ok_or_else(not_whole)
    }

    /// Chooses the frame to start with, because what came while our user was setting up is stale
    /// by now. If none is fresh enough, the reader stays unstarted.
    fn skip_stale_frames(&mut self) -> Result<()> {
        let signal = self.signal;

        // A new writer that appears meanwhile is announced like any other.
        self.started = true;
        while self.signal == signal
            && let Some(newer) = self.receive(TimeSpan::ZERO)?
        {
            self.pending = Some(newer);
        }

        // The last frame of a writer that has gone is kept, since no fresher one will come.
        let oldest_fresh = clock::tai() - signal.rate.period() * 2 - STALE_MARGIN;
        if self.has_writer() {
            self.pending
                .take_if(|frame| frame.time < Some(oldest_fresh));
        }

        self.number = 0;
        self.frames_missed = 0;
        match &mut self.pending {
            Some(frame) => frame.number = 0,
            None => {
                self.last = None;
                self.started = false;
            }
        }
        Ok(())
    }

    fn has_been_idle_too_long(&self) -> bool {
        match (self.idle, self.last_arrival) {
            (Some(limit), Some(arrival)) => clock::steady() - arrival > limit,
            _ => false,
        }
    }
}

impl Source for BusReader {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        Some(BACKLOG)
    }

    fn allow_blocking(&mut self, timeout: TimeSpan) {
        self.frame_timeout = timeout;
    }

    fn next(&mut self) -> Result<Next> {
        let known_signal = self.signal;
        if !self.started {
            self.skip_stale_frames()?;
        }
        if self.pending.is_none() {
            self.pending = self.receive(self.frame_timeout)?;
        }

        let Some(frame) = self.pending.take() else {
            if self.has_been_idle_too_long() {
                return Ok(Next::End);
            }
            return Ok(Next::Wait);
        };
        self.started = true;

        if self.signal != known_signal {
            // Our user must hear of the change before it gets the frame.
            self.pending = Some(frame);
            return Ok(Next::Changed);
        }
        Ok(Next::Frame(frame))
    }

    fn tally(&self) -> Vec<Count> {
        vec![
            Count::new("bus_frames_missed", self.frames_missed),
            Count::new("bus_writer_restarts", self.writer_restarts),
        ]
    }
}
