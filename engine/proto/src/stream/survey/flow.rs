//! Choosing one sender's packets, and deciding which essence they carry.

use super::audio::AudioSurvey;
use super::video::{Hints, VideoSurvey};
use crate::media::{TaiTime, TimeSpan, VideoFormat};
use crate::wire::sdp::{Ancillary, Audio, Video};
use crate::wire::{rfc4175, rfc8331, rtp, st2022_6, udp::Datagram};
use crate::{Result, refuse};

/// How long a flow is watched, which is enough to tell 44.1 from 48 kHz by the times of arrival.
/// A sender that is silent for as long gives way to another.
const WATCH_TIME: TimeSpan = TimeSpan::from_millis(150);
/// A sender with fewer packets than this gives way to any other, so that stray ones do no harm.
const ESTABLISHED_PACKETS: u64 = 4;

/// What a flow was found to hold.
#[derive(Debug, Clone, PartialEq)]
pub enum Essence {
    /// Uncompressed video (ST 2110-20).
    Video(Video),
    /// Audio (ST 2110-30 or -31).
    Audio(Audio),
    /// Ancillary data (ST 2110-40).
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

/// What tells one sender's packets from another's.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SenderId {
    ssrc: u32,
    payload_type: u8,
}

/// Studies one sender's packets to one address.
#[derive(Default)]
pub struct Survey {
    sender: Option<SenderId>,
    first_arrival: TaiTime,
    last_arrival: TaiTime,

    packets: u64,
    /// The packets that can be read as uncompressed video.
    video_packets: u64,
    /// The packets that can be read as ancillary data.
    ancillary_packets: u64,
    /// The packets that can be read as ST 2022-6.
    sdi_packets: u64,

    video: VideoSurvey,
    audio: AudioSurvey,
}

impl Survey {
    /// Takes a datagram that arrived at `time`. A capture may have cut it short.
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        if rtp::is_rtcp(datagram.payload.head()) {
            return;
        }
        let Some(rtp::Packet {
            header, payload, ..
        }) = rtp::Packet::parse(datagram.payload)
        else {
            return;
        };

        let sender = Some(SenderId {
            ssrc: header.ssrc,
            payload_type: header.payload_type,
        });
        if self.sender != sender {
            if self.packets >= ESTABLISHED_PACKETS && time - self.last_arrival < WATCH_TIME {
                return;
            }
            *self = Self {
                sender,
                first_arrival: time,
                ..Self::default()
            };
        }
        self.packets += 1;
        self.last_arrival = time;

        if let Some(video) = rfc4175::Payload::parse_headers(payload)
            && video.is_plausible(datagram.missing, header.marker)
        {
            self.video_packets += 1;
            self.video.packet(&header, &video);
        }

        let length = payload.len() + datagram.missing;
        self.sdi_packets += u64::from(st2022_6::Header::parse(payload.head(), length).is_some());

        let is_cut_short = datagram.missing > 0;
        if rfc8331::is_plausible(payload.head(), length)
            && (is_cut_short || rfc8331::Payload::parse(payload.head()).is_some())
        {
            self.ancillary_packets += 1;
        }

        self.audio.packet(&header, payload.head(), length, time);
    }

    /// Returns every format that the flow may have, if it is video.
    pub fn video_formats(&self) -> VideoCandidates {
        VideoCandidates {
            formats: self.video.formats(&Hints::default()),
            rate_known: self.video.rate().is_some(),
        }
    }

    /// Returns whether any RTP packet has come.
    pub fn has_packets(&self) -> bool {
        self.packets > 0
    }

    /// Returns whether `count` is at least nine in ten of the packets.
    fn is_nearly_all(&self, count: u64) -> bool {
        count > 0 && count * 10 >= self.packets * 9
    }

    fn is_ancillary(&self) -> bool {
        self.is_nearly_all(self.ancillary_packets)
    }

    /// Returns whether the flow is an SDI signal (ST 2022-6), which [`Survey::essence`] does not
    /// describe.
    pub fn is_sdi(&self) -> bool {
        self.is_nearly_all(self.sdi_packets)
    }

    /// Returns whether the flow is uncompressed video, even if its format is not yet clear.
    pub fn is_video(&self) -> bool {
        self.is_nearly_all(self.video_packets) && !self.is_ancillary()
    }

    /// Returns whether more packets would tell nothing new.
    pub fn is_settled(&self) -> bool {
        if self.is_video() {
            return self.video.is_settled();
        }
        self.packets >= ESTABLISHED_PACKETS && self.last_arrival - self.first_arrival >= WATCH_TIME
    }

    /// Returns what the flow holds. An error says what is unclear, and which setting settles it.
    pub fn essence(&self, hints: &Hints) -> Result<Essence> {
        if self.is_ancillary() {
            return Ok(Essence::Ancillary(Ancillary { rate: None }));
        }
        if self.is_video() {
            return self.video.format(hints).map(Essence::Video);
        }

        let Some(audio) = self.audio.format() else {
            refuse!(
                "its {} RTP packets, of payload type {}, are not raw video, PCM audio or ancillary \
                 data; if it is compressed, such as JPEG XS, Grainline cannot receive it",
                self.packets,
                self.sender.map_or(0, |sender| sender.payload_type)
            );
        };
        Ok(Essence::Audio(audio))
    }
}
