//! Working out what a flow holds from its packets alone.

mod audio;
mod video;

pub use video::Hints;

use crate::media::{TaiTime, TimeSpan, VideoFormat};
use crate::wire::sdp::{Ancillary, Audio, Video};
use crate::wire::{rfc4175, rfc8331, rtp, udp::Datagram};
use crate::{Result, refuse};

/// Long enough to tell 44.1 from 48 kHz by the times of arrival.
const ENOUGH: TimeSpan = TimeSpan::from_millis(150);
/// A sender that has had fewer packets than this gives way to any other, so that stray ones do no harm.
const ESTABLISHED: u64 = 4;

#[derive(Debug, Clone, PartialEq)]
pub enum Essence {
    Video(Video),
    Audio(Audio),
    Ancillary(Ancillary),
}

/// The formats that a video flow's packets allow.
#[derive(Debug, Clone, PartialEq)]
pub struct VideoCandidates {
    /// Every format that fits the packets seen so far.
    pub formats: Vec<VideoFormat>,
    /// Whether the frame rate in them was measured. Otherwise it is a placeholder.
    pub rate_known: bool,
}

/// One sender's packets to one address.
#[derive(Default)]
pub struct Survey {
    /// Its SSRC and payload type.
    sender: Option<(u32, u8)>,
    packets: u64,
    /// How many read as raw video, and as ancillary data.
    as_video: u64,
    as_data: u64,
    span: (TaiTime, TaiTime),
    video: video::Shape,
    audio: audio::Cadence,
}

impl Survey {
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        let parsed =
            rtp::Packet::parse(datagram.payload).filter(|_| !rtp::is_rtcp(datagram.payload.head()));
        let Some(rtp::Packet {
            header, payload, ..
        }) = parsed
        else {
            return;
        };
        let sender = Some((header.ssrc, header.payload_type));
        if self.sender != sender {
            if self.packets >= ESTABLISHED && time - self.span.1 < ENOUGH {
                return;
            }
            *self = Self {
                sender,
                span: (time, time),
                ..Self::default()
            };
        }
        (self.packets, self.span.1) = (self.packets + 1, time);
        if let Some(video) = rfc4175::Payload::parse_headers(payload)
            .filter(|video| video.is_plausible(datagram.missing, header.marker))
        {
            self.as_video += 1;
            self.video.packet(&header, &video);
        }
        let (head, length) = (payload.head(), payload.len() + datagram.missing);
        self.as_data += u64::from(
            rfc8331::is_plausible(head, length)
                && (datagram.missing > 0 || rfc8331::Payload::parse(head).is_some()),
        );
        self.audio.packet(&header, length, time);
    }

    /// Every format that the video may be, and whether the rate in them is known.
    pub fn video_formats(&self) -> VideoCandidates {
        VideoCandidates {
            formats: self.video.formats(&Hints::default()),
            rate_known: self.video.rate().is_some(),
        }
    }

    pub fn has_packets(&self) -> bool {
        self.packets > 0
    }

    fn is_mostly(&self, count: u64) -> bool {
        count > 0 && count * 10 >= self.packets * 9
    }

    /// Whether more packets would tell nothing new.
    pub fn is_settled(&self) -> bool {
        match self.is_mostly(self.as_data) || !self.is_mostly(self.as_video) {
            true => self.packets >= ESTABLISHED && self.span.1 - self.span.0 >= ENOUGH,
            false => self.video.is_settled(),
        }
    }

    pub fn is_video(&self) -> bool {
        self.is_mostly(self.as_video) && !self.is_mostly(self.as_data)
    }

    /// The error says what is unclear, and which option settles it.
    pub fn essence(&self, hints: &Hints) -> Result<Essence> {
        if self.is_mostly(self.as_data) {
            return Ok(Essence::Ancillary(Ancillary { rate: None }));
        }
        if self.is_video() {
            return self.video.format(hints).map(Essence::Video);
        }
        let Some(audio) = self.audio.format() else {
            refuse!(
                "its {} RTP packets, of payload type {}, are not raw video, PCM audio or ancillary data; \
                 if it is compressed, such as JPEG XS, Grainline cannot receive it",
                self.packets,
                self.sender.map_or(0, |sender| sender.1)
            );
        };
        Ok(Essence::Audio(audio))
    }
}
