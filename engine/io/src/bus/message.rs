//! What a writer tells a reader of each frame. A reader answers with the notice's serial number, in eight bytes.

use crate::SignalSpec;
use grainline_proto::media::{
    AncPacket, Ancillary, AudioBlock, AudioFormat, Field, Frame, Identity, Shared, TaiTime,
};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};
use socket2::Socket;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::{fs::File, time::Duration};

pub const VERSION: u32 = 1;

/// It comes with a file that holds the sound and data from its start, and then one that holds the picture.
#[derive(Serialize, Deserialize)]
pub struct Notice {
    pub version: u32,
    /// The writer's count of frames.
    pub serial: u64,
    pub signal: SignalSpec,
    pub number: u64,
    pub time: TaiTime,
    pub timecode: Option<[u8; 8]>,
    pub identity: Identity,
    pub damaged: bool,
    pub picture_offset: Option<usize>,
    /// Over all channels.
    pub samples: Option<usize>,
    /// The 16-bit words of the ancillary packets, which follow the samples.
    pub data_words: Option<usize>,
}

impl Notice {
    /// Never waits.
    pub fn send(text: &[u8], files: &[RawFd], socket: &Socket) -> bool {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        sendmsg::<()>(
            socket.as_raw_fd(),
            &[IoSlice::new(text)],
            &[ControlMessage::ScmRights(files)],
            flags,
            None,
        )
        .is_ok()
    }

    /// `None` if none comes in time. [`io::ErrorKind::InvalidData`] means another version.
    #[allow(unsafe_code)]
    pub fn receive(socket: &Socket, patience: Duration) -> io::Result<Option<(Self, Vec<File>)>> {
        let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        if !matches!(
            poll(
                &mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)],
                timeout
            ),
            Ok(1..)
        ) {
            return Ok(None);
        }
        let (mut text, mut control, mut files) =
            ([0; 2048], nix::cmsg_space!([RawFd; 2]), Vec::new());
        let mut slices = [IoSliceMut::new(&mut text)];
        let message = recvmsg::<()>(
            socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::MSG_CMSG_CLOEXEC,
        )?;
        for item in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(descriptors) = item {
                // SAFETY: the kernel has just made these descriptors for us.
                files.extend(
                    descriptors
                        .into_iter()
                        .map(|descriptor| unsafe { File::from_raw_fd(descriptor) }),
                );
            }
        }
        let length = Some(message.bytes)
            .filter(|&length| length > 0)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let notice = serde_json::from_slice::<Self>(&text[..length])
            .ok()
            .filter(|notice| notice.version == VERSION);
        Ok(Some((notice.ok_or(io::ErrorKind::InvalidData)?, files)))
    }

    pub fn extra_bytes(&self) -> usize {
        self.samples
            .unwrap_or(0)
            .saturating_mul(4)
            .saturating_add(self.data_words.unwrap_or(0).saturating_mul(2))
    }

    /// Copies the sound and the data out of `bytes`, which has [`Notice::extra_bytes`] and starts a page.
    pub fn read_extras(&self, bytes: &[u8], audio: Option<AudioFormat>, frame: &mut Frame) {
        let (samples, words) = bytes.split_at(4 * self.samples.unwrap_or(0));
        let whole = |format: &AudioFormat| {
            self.samples
                .is_some_and(|samples| samples.is_multiple_of(format.channels))
        };
        frame.audio = audio.filter(whole).map(|format| {
            Shared::new(AudioBlock {
                format,
                samples: bytemuck::cast_slice(samples).to_vec(),
            })
        });
        let (mut words, mut data): (&[u16], _) =
            (bytemuck::cast_slice(words), Ancillary::default());
        while let Some(&[flags, line, offset, stream, count @ 4..=259]) = words.split_off(..5)
            && let Some(own) = words.split_off(..usize::from(count))
        {
            let field = [Field::None, Field::First, Field::Second][usize::from(flags >> 1) % 3];
            data.add(AncPacket {
                field,
                chroma: flags & 1 == 1,
                line,
                offset,
                stream: u8::try_from(stream).ok().map(|stream| stream & 0x7f),
                words: own.iter().map(|word| word & 0x3ff).collect(),
            });
        }
        frame.ancillary = self.data_words.map(|_| Shared::new(data));
    }
}

pub fn data_words(data: &Ancillary) -> Vec<u16> {
    let words = |packet: &AncPacket| {
        let flags = (packet.field as u16) << 1 | u16::from(packet.chroma);
        [
            flags,
            packet.line,
            packet.offset,
            packet.stream.map_or(u16::MAX, u16::from),
            packet.words.len() as u16,
        ]
        .into_iter()
        .chain(packet.words.clone())
    };
    data.packets.iter().flat_map(words).collect()
}
