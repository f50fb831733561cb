//! What a writer tells a reader about each frame.
//!
//! When the reader has finished with the frame, it answers with the notice's serial number, in
//! eight bytes. No frame has the number [`ONLY_WATCHING`].

use super::extras::decode_ancillary;
use crate::SignalSpec;
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Identity, Shared, TaiTime};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};
use socket2::Socket;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::time::Duration;

/// The version of the bus that we write, and the only one that we read.
pub const VERSION: u32 = 1;
/// The most frames that should wait for a reader's user.
pub const BACKLOG: usize = 4;
/// The answer by which a reader says that it would rather miss frames than have many wait for it.
pub const ONLY_WATCHING: u64 = 0;
const MAX_NOTICE_BYTES: usize = 2048;

/// The description of one frame, which travels as JSON.
///
/// It comes with a memory file that holds the audio and ancillary data from its start, and then,
/// if there is a picture, with one that holds the picture.
#[derive(Serialize, Deserialize)]
pub struct Notice {
    /// The version of the bus that the writer uses.
    pub version: u32,
    /// The writer's count of the frames that it has been given. A gap means that this reader has
    /// missed some.
    pub serial: u64,
    /// The signal that the frame belongs to.
    pub signal: SignalSpec,
    /// The number that the frame's source gave it.
    pub number: u64,
    /// When the frame began, on this machine's clock.
    pub time: TaiTime,
    /// The frame's timecode, in the form of `Timecode::bytes`.
    pub timecode: Option<[u8; 8]>,
    /// Where and when the frame first came from.
    pub identity: Identity,
    /// Whether part of the frame was lost before it reached the writer.
    pub damaged: bool,
    /// Where the picture starts in its file, in bytes, if there is a picture.
    pub picture_offset: Option<usize>,
    /// The number of audio samples over all channels, if there is audio.
    pub samples: Option<usize>,
    /// The number of 16-bit words of ancillary packets that follow the samples, if the frame has
    /// ancillary data.
    pub data_words: Option<usize>,
}

/// A notice as a reader receives it.
pub(super) struct Message {
    pub notice: Notice,
    /// The file of the audio and ancillary data, and then that of the picture.
    pub files: Vec<File>,
}

impl Notice {
    /// Sends a notice that is already in JSON, with its files. It never waits, and returns false
    /// if the socket did not take it.
    pub(super) fn send(json: &[u8], files: &[RawFd], socket: &Socket) -> bool {
        let sent = sendmsg::<()>(
            socket.as_raw_fd(),
            &[IoSlice::new(json)],
            &[ControlMessage::ScmRights(files)],
            MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL,
            None,
        );
        sent.is_ok()
    }

    /// Waits for the next notice, and returns `None` if none comes in time.
    ///
    /// [`ErrorKind::InvalidData`] means that the writer uses another version of the bus, and
    /// [`ErrorKind::UnexpectedEof`] that it has gone.
    #[allow(unsafe_code)]
    pub(super) fn receive(socket: &Socket, timeout: Duration) -> io::Result<Option<Message>> {
        if !becomes_readable(socket, timeout) {
            return Ok(None);
        }

        let mut json = [0; MAX_NOTICE_BYTES];
        let mut slices = [IoSliceMut::new(&mut json)];
        let mut control = nix::cmsg_space!([RawFd; 2]);
        let received = recvmsg::<()>(
            socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::MSG_CMSG_CLOEXEC,
        )?;

        // The descriptors are taken first, so that they are closed if the notice is refused.
        let mut files = Vec::new();
        for item in received.cmsgs()? {
            if let ControlMessageOwned::ScmRights(descriptors) = item {
                for descriptor in descriptors {
                    // SAFETY: the kernel has just made this descriptor for us.
                    files.push(unsafe { File::from_raw_fd(descriptor) });
                }
            }
        }

        let length = received.bytes;
        if length == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        match serde_json::from_slice::<Self>(&json[..length]) {
            Ok(notice) if notice.version == VERSION => Ok(Some(Message { notice, files })),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    /// How many bytes the audio and the ancillary data take together.
    pub fn extra_bytes(&self) -> usize {
        let words = self.data_words.unwrap_or(0);
        let ancillary_bytes = words.saturating_mul(size_of::<u16>());
        self.audio_bytes().saturating_add(ancillary_bytes)
    }

    fn audio_bytes(&self) -> usize {
        self.samples.unwrap_or(0).saturating_mul(size_of::<i32>())
    }

    /// Copies the audio and the ancillary data out of `bytes` into `frame`. Audio that is not a
    /// whole number of samples for each channel is left out.
    ///
    /// `bytes` must be [`Notice::extra_bytes`] long, and start a page.
    pub fn read_extras(&self, bytes: &[u8], audio: Option<AudioFormat>, frame: &mut Frame) {
        let (samples, words) = bytes.split_at(self.audio_bytes());

        frame.audio = match (audio, self.samples) {
            (Some(format), Some(count)) if count.is_multiple_of(format.channels) => {
                let samples = bytemuck::cast_slice(samples).to_vec();
                Some(Shared::new(AudioBlock { format, samples }))
            }
            _ => None,
        };
        frame.ancillary = self
            .data_words
            .map(|_| Shared::new(decode_ancillary(bytemuck::cast_slice(words))));
    }
}

fn becomes_readable(socket: &Socket, timeout: Duration) -> bool {
    let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
    let mut sockets = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    matches!(poll(&mut sockets, timeout), Ok(1..))
}
