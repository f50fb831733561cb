//! Deciding what an RTP flow holds, from its first packets and from any SDP that describes it.

use super::ancillary::AncillaryAnalysis;
use super::audio::AudioAnalysis;
use super::cadence::Cadence;
use super::clock::CaptureClock;
use super::conduct::Conduct;
use super::departures::Stated;
use super::header::Header;
use super::latency::{Latency, LatencyLimit, LatencyLimits};
use super::other::{Recognised, Signs};
use super::ptp::PtpAnalysis;
use super::sdi::{RepairAnalysis, SdiAnalysis};
use super::video::VideoAnalysis;
use crate::measure::count::Counter;
use crate::media::{Rate, Sampling, TimeSpan, VIDEO_CLOCK, VideoFormat};
use crate::sdi::{FormatCodes, Raster, SDI_CLOCK};
use crate::stream::{Essence, Hints, Survey, VideoCandidates};
use crate::wire::STANDARD_UDP;
use crate::wire::sdp::{Audio, Description, Flow, Kind, Pace, Sdi, Video};

/// The words for raw video whose format is not known.
pub(super) const UNREADABLE_VIDEO: &str = "raw video, too short or broken to tell its format";

/// What a flow holds, with the measurements that are particular to that.
pub enum Content {
    /// Uncompressed video (ST 2110-20).
    Video(Box<VideoAnalysis>),
    /// Audio (ST 2110-30 or -31).
    Audio(Box<AudioAnalysis>),
    /// Ancillary data (ST 2110-40).
    Ancillary(Box<AncillaryAnalysis>),
    /// A whole SDI signal (ST 2022-6).
    Sdi(Box<SdiAnalysis>),
    /// The FEC of one (ST 2022-5).
    Repair(RepairAnalysis),
    /// PTP messages.
    Ptp(PtpAnalysis),
    /// Anything else, with the words for what it was recognised as.
    Other(String),
}

impl Content {
    /// Returns the pacing and the times of its pictures, if it is video or SDI that we carry.
    pub fn video(&self) -> Option<&VideoAnalysis> {
        match self {
            Self::Video(video) => Some(video),
            Self::Sdi(sdi) => sdi.video.as_deref(),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn video_mut(&mut self) -> Option<&mut VideoAnalysis> {
        match self {
            Self::Video(video) => Some(video),
            Self::Sdi(sdi) => sdi.video.as_deref_mut(),
            _ => None,
        }
    }

    /// Returns which of a signal's flows it is, if it is one.
    pub(super) fn kind(&self) -> Option<Kind> {
        match self {
            Self::Video(_) | Self::Sdi(_) => Some(Kind::Video),
            Self::Audio(_) => Some(Kind::Audio),
            Self::Ancillary(_) => Some(Kind::Ancillary),
            Self::Repair(_) | Self::Ptp(_) | Self::Other(_) => None,
        }
    }
}

/// What is gathered from a flow's packets until its content is known.
pub(super) struct Evidence {
    /// It tells copies, such as a mirror port makes, which would mislead the survey.
    pub copies: Counter,
    /// Every packet so far, to be measured once the content is known.
    pub headers: Vec<Header>,
    pub survey: Survey,
    pub signs: Signs,
    /// The packets that read as ancillary data, which cannot be measured from their headers.
    pub ancillary: AncillaryAnalysis,
}

/// What is known of a flow besides the evidence of its packets.
pub(super) struct Circumstances<'a> {
    pub payload_type: u8,
    pub largest_udp: usize,
    pub stated: Option<Stated<'a>>,
    pub limits: LatencyLimits,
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
    pub fn new() -> Self {
        Self {
            copies: Counter::new(),
            headers: Vec::new(),
            survey: Survey::default(),
            signs: Signs::default(),
            ancillary: AncillaryAnalysis::default(),
        }
    }

    /// Decides what the flow is. Also gives back the headers, which are still to be measured.
    pub fn identify(self, flow: &Circumstances) -> (Identity, Vec<Header>) {
        let plain = |content, ticks_per_second| Identity {
            content,
            ticks_per_second,
            departure: None,
        };

        let identity = if let Some(found) = self.signs.recognised() {
            match found {
                Recognised::Sdi(codes) => {
                    plain(flow.sdi(codes, &self.headers), Some(SDI_CLOCK.as_f64()))
                }
                Recognised::Repair(repair) => plain(Content::Repair(repair), None),
                Recognised::JpegXs => {
                    let content = Content::Other("JPEG XS (ST 2110-22)".to_owned());
                    plain(content, Some(VIDEO_CLOCK.as_f64()))
                }
            }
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
    /// Starts to follow a flow of this content, whose first packets are `headers`.
    pub fn conduct(&self, content: &Content, ticks_per_second: f64, headers: &[Header]) -> Conduct {
        let (cadence, latency) = match (content.video(), content) {
            (Some(video), _) => {
                let read_offset = video
                    .buffer(Pace::Narrow)
                    .reads
                    .offset_ns
                    .max(video.buffer(Pace::Wide).reads.offset_ns);
                let stated = self.stated(|description| description.video.as_ref());
                let send_delay = stated
                    .and_then(|stated| stated.send_delay)
                    .unwrap_or(TimeSpan::ZERO);
                let justified = send_delay.max(TimeSpan::from_nanos(read_offset as i64));

                let limit = LatencyLimit::video(justified).unless(self.limits.video);
                let cadence = Cadence::of_video(&video.found, video.field_packets, video.rtp_clock);
                (cadence, Some(self.latency(headers, video.rtp_clock, limit)))
            }
            (_, Content::Audio(audio)) => {
                let limit = LatencyLimit::audio(audio.packet_time()).unless(self.limits.audio);
                let latency = self.latency(headers, audio.found.format.clock(), limit);
                (Cadence::of_audio(&audio.found), Some(latency))
            }
            (_, Content::Ancillary(_)) => {
                let cadence = Cadence::of_ancillary(headers);
                let limit = LatencyLimit::ancillary(cadence.step()).unless(self.limits.ancillary);
                (cadence, Some(self.latency(headers, VIDEO_CLOCK, limit)))
            }
            _ => (Cadence::Unknown, None),
        };
        Conduct::new(cadence, ticks_per_second, latency)
    }

    fn latency(&self, headers: &[Header], rtp_clock: Rate, limit: LatencyLimit) -> Latency {
        let clock = self
            .clock
            .unwrap_or_else(|| CaptureClock::nearest(headers, rtp_clock));
        let mut latency = Latency::new(clock, rtp_clock, limit);
        latency.has_own_clock = self
            .stated
            .is_some_and(|stated| stated.transport.has_own_clock);
        latency
    }

    /// Finds what the flow's description says of it, if that is of this kind.
    fn stated<E>(&self, flow_of: fn(&Description) -> Option<&Flow<E>>) -> Option<&E> {
        let stated = self.stated?;
        let flow = flow_of(stated.description)?;
        std::ptr::eq(&flow.transport, stated.transport).then_some(&flow.essence)
    }

    /// Packets show only how many bytes a sample of all channels takes. So a stated format is
    /// believed if it takes as many, unless it is PCM and the packets have the flags of AES3.
    fn audio(&self, mut found: Audio, headers: &[Header]) -> Identity {
        let mut departure = None;
        if let Some(stated) = self.stated(|description| description.audio.as_ref()) {
            let denies_aes3 = stated.format.is_pcm() && !found.format.is_pcm();
            if stated.format.block_bytes() == found.format.block_bytes() && !denies_aes3 {
                found.format = stated.format;
                if stated.packet_samples != found.packet_samples {
                    departure = Some(format!(
                        "the SDP says {} samples a packet",
                        stated.packet_samples
                    ));
                }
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

    /// An SDI signal names its own format, so its SDP adds only how it is paced.
    fn sdi(&self, codes: FormatCodes, headers: &[Header]) -> Content {
        let stated = self.stated(|description| description.video.as_ref());
        let stated = stated.filter(|stated| stated.sdi.is_some());

        let video = Raster::named_by(codes).map(|raster| {
            let found = Video {
                read_offset: stated.and_then(|stated| stated.read_offset),
                ..Video::of_sdi(raster.format(), Sdi::default())
            };
            self.measure_video(found, &[found.format], stated, headers)
        });
        Content::Sdi(Box::new(SdiAnalysis::new(codes, video, headers)))
    }

    /// Starts on video, and also on another clock if only other flows can show which is right.
    fn measure_video(
        &self,
        found: Video,
        candidates: &[VideoFormat],
        stated: Option<&Video>,
        headers: &[Header],
    ) -> Box<VideoAnalysis> {
        let on = |clock| {
            Box::new(VideoAnalysis::new(
                found,
                candidates.to_vec(),
                stated,
                headers,
                clock,
            ))
        };

        let mut analysis = on(self.clock);
        let nearest = CaptureClock::nearest(headers, analysis.rtp_clock);
        if self.clock.is_none() && nearest != CaptureClock::Free && nearest != analysis.clock {
            analysis.if_clock_is_right = Some(on(Some(nearest)));
        }
        analysis
    }

    /// Packets may fit several formats. A stated one is believed if it is among them, and
    /// otherwise 4:2:2 and then 10 bits are taken as the likeliest.
    fn video(&self, mut candidates: VideoCandidates, headers: &[Header]) -> Identity {
        let formats = &mut candidates.formats;
        formats.retain(|format| format.validate().is_ok());
        formats.sort_by_key(|format| (format.sampling != Sampling::Yuv422, format.depth != 10));

        let stated = self.stated(|description| description.video.as_ref());
        let stated = stated.filter(|stated| stated.sdi.is_none());
        let mut departure = None;
        if let Some(stated) = stated {
            match confirm(stated, &candidates) {
                Some(format) => {
                    candidates.formats = vec![format];
                    candidates.rate_known |= stated.rate_known;
                }
                None => departure = Some(format!("the SDP says {}", stated.format)),
            }

            let max_udp = stated.max_udp.max(STANDARD_UDP);
            if self.largest_udp > max_udp {
                departure.get_or_insert(format!("the SDP allows datagrams of {max_udp} bytes"));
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
                Content::Video(self.measure_video(found, &candidates.formats, stated, headers))
            }
            None => Content::Other(UNREADABLE_VIDEO.to_owned()),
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
