//! Deciding what an RTP flow holds, from its first packets and from any SDP that describes it.

use super::ancillary::AncillaryAnalysis;
use super::audio::AudioAnalysis;
use super::clock::CaptureClock;
use super::header::Header;
use super::other::Signs;
use super::ptp::PtpAnalysis;
use super::video::VideoAnalysis;
use crate::media::{Sampling, VIDEO_CLOCK, VideoFormat};
use crate::stream::{Essence, Hints, Survey, VideoCandidates};
use crate::wire::sdp::{Audio, Description, Flow, Video};
use std::net::SocketAddrV4;

/// What a flow holds, with the measurements that are particular to that.
pub enum Content {
    /// Uncompressed video (ST 2110-20).
    Video(Box<VideoAnalysis>),
    /// Audio (ST 2110-30 or -31).
    Audio(Box<AudioAnalysis>),
    /// Ancillary data (ST 2110-40).
    Ancillary(Box<AncillaryAnalysis>),
    /// PTP messages.
    Ptp(PtpAnalysis),
    /// Anything else, with the words for what it was recognised as.
    Other(String),
}

/// What is gathered from a flow's packets until its content is known.
#[derive(Default)]
pub(super) struct Evidence {
    /// Every packet so far, to be measured once the content is known.
    pub headers: Vec<Header>,
    pub survey: Survey,
    pub signs: Signs,
    /// The packets that read as ancillary data, which cannot be measured from their headers.
    pub ancillary: AncillaryAnalysis,
}

/// What is known of a flow besides the evidence of its packets.
pub(super) struct Circumstances<'a> {
    pub destination: SocketAddrV4,
    pub payload_type: u8,
    pub largest_udp: usize,
    pub described: &'a [Description],
    pub clock: Option<CaptureClock>,
}

/// What a flow was decided to be.
pub(super) struct Identity {
    pub content: Content,
    /// The rate of its RTP timestamps, if that is known.
    pub ticks_per_second: Option<f64>,
    /// How its description differs from its packets.
    pub departure: Option<String>,
}

impl Evidence {
    /// Decides what the flow is. Also gives back the headers, which are still to be measured.
    pub fn identify(self, flow: &Circumstances) -> (Identity, Vec<Header>) {
        let plain = |content, ticks_per_second| Identity {
            content,
            ticks_per_second,
            departure: None,
        };

        let identity = if let Some(found) = self.signs.recognised() {
            plain(Content::Other(found.name), Some(found.ticks_per_second))
        } else if self.survey.is_video() {
            flow.video(self.survey.video_formats(), &self.headers)
        } else {
            match self.survey.essence(&Hints::default()) {
                Ok(Essence::Audio(audio)) => flow.audio(audio, &self.headers),
                Ok(Essence::Ancillary(_)) => {
                    let content = Content::Ancillary(Box::new(self.ancillary));
                    plain(content, Some(VIDEO_CLOCK.as_f64()))
                }
                _ => {
                    let name = format!("RTP of payload type {}", flow.payload_type);
                    plain(Content::Other(name), None)
                }
            }
        };
        (identity, self.headers)
    }
}

impl Circumstances<'_> {
    /// Finds what the first description that has a path to this flow's address says of it.
    fn stated<E>(&self, flow_of: fn(&Description) -> Option<&Flow<E>>) -> Option<&E> {
        let flow = self.described.iter().filter_map(flow_of).find(|flow| {
            let mut paths = flow.transport.paths.iter();
            paths.any(|path| path.destination == self.destination)
        })?;
        Some(&flow.essence)
    }

    /// Packets show only how many bytes a sample of all channels takes. So a stated format is
    /// believed if it takes as many, unless it is PCM and the packets have the flags of AES3.
    fn audio(&self, mut found: Audio, headers: &[Header]) -> Identity {
        let mut departure = None;
        if let Some(stated) = self.stated(|description| description.audio.as_ref()) {
            let denies_aes3 = stated.format.is_pcm() && !found.format.is_pcm();
            if stated.format.block_bytes() == found.format.block_bytes() && !denies_aes3 {
                found.format = stated.format;
            } else {
                departure = Some(format!("the SDP says {}", stated.format));
            }
        }

        Identity {
            ticks_per_second: Some(found.format.rate.into()),
            content: Content::Audio(Box::new(AudioAnalysis::new(found, headers, self.clock))),
            departure,
        }
    }

    /// Packets may fit several formats. A stated one is believed if it is among them, and
    /// otherwise 4:2:2 and then 10 bits are taken as the likeliest.
    fn video(&self, mut candidates: VideoCandidates, headers: &[Header]) -> Identity {
        let formats = &mut candidates.formats;
        formats.retain(|format| format.validate().is_ok());
        formats.sort_by_key(|format| (format.sampling != Sampling::Yuv422, format.depth != 10));

        let stated = self.stated(|description| description.video.as_ref());
        let mut departure = None;
        if let Some(stated) = stated {
            match confirm(stated, &candidates) {
                Some(format) => {
                    candidates.formats = vec![format];
                    candidates.rate_known |= stated.rate_known;
                }
                None => departure = Some(format!("the SDP says {}", stated.format)),
            }
        }

        let content = match candidates.formats.first() {
            Some(&format) => {
                let found = Video {
                    rate_known: candidates.rate_known,
                    max_udp: self.largest_udp,
                    read_offset: stated.and_then(|stated| stated.read_offset),
                    ..Video::of(format)
                };
                let analysis =
                    VideoAnalysis::new(found, candidates.formats, stated, headers, self.clock);
                Content::Video(Box::new(analysis))
            }
            None => Content::Other("raw video, too short or broken to tell its format".to_owned()),
        };
        Identity {
            content,
            ticks_per_second: Some(VIDEO_CLOCK.as_f64()),
            departure,
        }
    }
}

/// Returns the stated format if a candidate agrees with it, at the packets' rate if they show one.
fn confirm(stated: &Video, candidates: &VideoCandidates) -> Option<VideoFormat> {
    let mut format = stated.format;
    let can_compare_rates = candidates.rate_known && stated.rate_known;

    let found = candidates.formats.iter().find(|found| {
        found.width == format.width
            && found.height == format.height
            && found.scan == format.scan
            && found.sampling == format.sampling
            && found.depth == format.depth
            && (found.rate == format.rate || !can_compare_rates)
    })?;

    if candidates.rate_known {
        format.rate = found.rate;
    }
    Some(format)
}
