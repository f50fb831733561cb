//! One sender's packets to one address: what they hold, and what every RTP flow is measured for.

use super::other::{self, Signs};
use super::thumbnail::Rows;
use super::{AncillaryAnalysis, AudioAnalysis, CaptureClock, Header, PtpAnalysis, VideoAnalysis};
use crate::measure::{Count, Counter, Extent, Series};
use crate::media::{Sampling, TaiTime, TimeSpan, VideoFormat};
use crate::pixel::RgbImage;
use crate::stream::sequence::Stamp;
use crate::stream::{Distribution, Essence, Hints, Survey, VideoCandidates};
use crate::wire::sdp::{Description, Flow, Video};
use crate::wire::udp::{Datagram, UDP_HEADER};
use crate::wire::{rfc4175, rfc8331, rtp};
use std::net::{Ipv4Addr, SocketAddrV4};

pub enum Content {
    Video(Box<VideoAnalysis>),
    Audio(Box<AudioAnalysis>),
    Ancillary(Box<AncillaryAnalysis>),
    Ptp(PtpAnalysis),
    /// What it was recognised as.
    Other(String),
}

/// What the analyser can still afford.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub rtp: bool,
    pub picture: bool,
}

/// What is gathered until the content is known.
#[derive(Default)]
struct Undecided {
    headers: Vec<Header>,
    survey: Survey,
    signs: Signs,
    ancillary: AncillaryAnalysis,
}

struct Rtp {
    undecided: Option<Undecided>,
    counter: Counter,
    /// Ticks a second, if known.
    clock: Option<f64>,
    /// The last packet's time and timestamp, and the estimate of jitter.
    previous: Option<(TaiTime, u32, f64)>,
    gaps: Distribution,
    jitter_series: Series,
}

/// Who sent an RTP flow, by its first packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RtpSender {
    /// The synchronisation source identifier.
    pub ssrc: u32,
    /// The RTP payload type.
    pub payload_type: u8,
}

/// How evenly an RTP flow's packets arrived.
#[derive(Clone, Copy)]
pub struct FlowTiming<'a> {
    /// The times between one packet and the next.
    pub gaps: &'a Distribution,
    /// The jitter of RFC 3550 §6.4.1 over time, in nanoseconds.
    pub jitter_series: &'a Series,
}

pub struct FlowAnalysis {
    pub source: Ipv4Addr,
    pub destination: SocketAddrV4,
    pub content: Content,
    /// Every datagram, duplicates too.
    pub packets: u64,
    /// Of UDP payload, as sent.
    pub bytes: u64,
    pub cut_short: u64,
    pub largest_udp: usize,
    /// When its first packet arrived.
    pub first_arrival: TaiTime,
    /// When its last packet arrived.
    pub last_arrival: TaiTime,
    /// Of its first RTP packet: SSRC and payload type.
    pub sender: Option<RtpSender>,
    /// RFC 3550 §6.4.1, in nanoseconds, after each packet.
    pub jitter: Extent,
    /// How its description differs from its packets.
    pub departure: Option<String>,
    rtp: Option<Box<Rtp>>,
    rows: Option<Rows>,
}

impl FlowAnalysis {
    pub(super) fn new(source: Ipv4Addr, destination: SocketAddrV4) -> Self {
        Self {
            source,
            destination,
            content: Content::Other("UDP".to_owned()),
            packets: 0,
            bytes: 0,
            cut_short: 0,
            largest_udp: 0,
            first_arrival: TaiTime::EPOCH,
            last_arrival: TaiTime::EPOCH,
            sender: None,
            jitter: Extent::default(),
            departure: None,
            rtp: None,
            rows: None,
        }
    }

    /// Returns an RTP packet's header, and whether it seems to have the upper half of a sequence number.
    pub(super) fn packet(
        &mut self,
        datagram: &Datagram,
        time: TaiTime,
        room: Room,
    ) -> Option<(Header, bool)> {
        let (head, length) = (
            datagram.payload.head(),
            datagram.payload.len() + datagram.missing,
        );
        if self.packets == 0 {
            self.first_arrival = time;
        }
        self.last_arrival = self.last_arrival.max(time);
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + length as u64);
        (self.cut_short, self.largest_udp) = (
            self.cut_short + u64::from(datagram.missing > 0),
            self.largest_udp.max(length + UDP_HEADER),
        );
        if other::is_ptp(datagram) && !self.is_rtp() {
            if !matches!(self.content, Content::Ptp(_)) {
                self.content = Content::Ptp(PtpAnalysis::default());
            }
            if let Content::Ptp(ptp) = &mut self.content {
                ptp.packet(head);
            }
            return None;
        }
        if rtp::is_rtcp(head) && self.packets == 1 {
            self.content = Content::Other("RTCP".to_owned());
        }
        let packet = rtp::Packet::parse(datagram.payload)
            .filter(|_| !rtp::is_rtcp(head) && (room.rtp || self.is_rtp()))?;
        let (
            rtp::Header {
                marker,
                sequence,
                timestamp,
                ssrc,
                payload_type,
            },
            payload,
        ) = (packet.header, packet.payload);
        self.sender.get_or_insert(RtpSender { ssrc, payload_type });
        let video = rfc4175::Payload::parse_headers(payload)
            .filter(|video| video.is_plausible(datagram.missing, marker));
        let first = video
            .and_then(|video| video.segments().next())
            .unwrap_or_default();
        let stamp = Stamp {
            low: sequence,
            high: payload
                .head()
                .first_chunk()
                .map_or(0, |high| u16::from_be_bytes(*high)),
            timestamp,
        };
        let header = Header {
            time,
            ssrc,
            stamp,
            row: first.row,
            starts_row: first.offset == 0,
            second_field: first.second_field,
        };
        let is_data = rfc8331::is_plausible(payload.head(), payload.len() + datagram.missing);
        if let Some(undecided) = &mut self.rtp.get_or_insert_with(Rtp::new).undecided {
            undecided.headers.push(header);
            undecided.survey.packet(datagram, time);
            undecided
                .signs
                .packet(payload.head(), payload.len() + datagram.missing);
            if is_data {
                undecided.ancillary.packet(&packet, datagram.missing > 0);
            }
            if let Some(video) = video.filter(|_| {
                datagram.missing == 0 && !is_data && (room.picture || self.rows.is_some())
            }) {
                self.rows.get_or_insert_default().keep(&video);
            }
        } else {
            if let Content::Ancillary(ancillary) = &mut self.content {
                ancillary.packet(&packet, datagram.missing > 0);
            }
            self.measure(header);
        }
        Some((header, video.is_some() || is_data))
    }

    #[inline]
    fn measure(&mut self, mut header: Header) {
        let Some(rtp) = &mut self.rtp else { return };
        if !matches!(self.content, Content::Video(_) | Content::Ancillary(_)) {
            header.stamp.high = 0;
        }
        let restarts = rtp.counter.count.restarts;
        let Some((sequence, ahead)) = rtp.counter.packet(header.ssrc, header.stamp, header.time)
        else {
            return;
        };
        let mut jitter = 0.0;
        if let Some((time, timestamp, before)) = rtp
            .previous
            .filter(|_| restarts == rtp.counter.count.restarts)
        {
            rtp.gaps.record(header.time - time);
            if let Some(clock) = rtp.clock {
                let sent =
                    f64::from(header.stamp.timestamp.wrapping_sub(timestamp) as i32) * 1e9 / clock;
                jitter = before
                    + (((header.time - time).as_nanos() as f64 - sent).abs() - before) / 16.0;
                self.jitter.record(jitter);
                rtp.jitter_series.record(header.time, jitter);
            }
        }
        rtp.previous = Some((header.time, header.stamp.timestamp, jitter));
        match &mut self.content {
            Content::Video(video) => video.packet(&header, sequence, ahead),
            Content::Audio(audio) => audio.packet(&header),
            _ => {}
        }
    }

    pub(super) fn is_rtp(&self) -> bool {
        self.rtp.is_some()
    }

    pub(super) fn keeps_picture(&self) -> bool {
        self.rows.is_some()
    }

    fn undecided(&self) -> Option<&Undecided> {
        self.rtp.as_ref()?.undecided.as_ref()
    }

    /// The headers that it holds.
    pub(super) fn waiting(&self) -> usize {
        self.undecided()
            .map_or(0, |undecided| undecided.headers.len())
    }

    pub(super) fn is_settled(&self) -> bool {
        self.undecided()
            .is_none_or(|undecided| undecided.survey.is_settled())
    }

    /// Settles what it holds, and measures the packets so far.
    pub(super) fn decide(&mut self, described: &[Description], clock: Option<CaptureClock>) {
        let Some(Undecided {
            headers,
            survey,
            signs,
            ancillary,
        }) = self.rtp.as_mut().and_then(|rtp| rtp.undecided.take())
        else {
            return;
        };
        let payload_type = self.sender.map_or(0, |sender| sender.payload_type);
        let (content, ticks) = match (signs.recognised(), survey.essence(&Hints::default())) {
            (Some((name, ticks)), _) => (Content::Other(name), Some(ticks)),
            _ if survey.is_video() => (self.video(&survey, described, &headers, clock), Some(90e3)),
            (_, Ok(Essence::Ancillary(_))) => (Content::Ancillary(Box::new(ancillary)), Some(90e3)),
            (_, Ok(Essence::Audio(mut audio))) => {
                match described
                    .iter()
                    .find_map(|description| self.stated(&description.audio))
                    .map(|stated| stated.format)
                {
                    Some(stated) if stated.block_bytes() == audio.format.block_bytes() => {
                        audio.format = stated
                    }
                    stated => {
                        self.departure = stated.map(|stated| format!("the SDP says {stated}"))
                    }
                }
                let ticks = audio.format.rate.into();
                (
                    Content::Audio(Box::new(AudioAnalysis::new(audio, &headers, clock))),
                    Some(ticks),
                )
            }
            _ => (
                Content::Other(format!("RTP of payload type {payload_type}")),
                None,
            ),
        };
        self.content = content;
        self.rtp.iter_mut().for_each(|rtp| rtp.clock = ticks);
        headers.into_iter().for_each(|header| self.measure(header));
    }

    fn stated<'a, E>(&self, flow: &'a Option<Flow<E>>) -> Option<&'a E> {
        flow.as_ref()
            .filter(|flow| {
                flow.transport
                    .paths
                    .iter()
                    .any(|path| path.destination == self.destination)
            })
            .map(|flow| &flow.essence)
    }

    fn video(
        &mut self,
        survey: &Survey,
        described: &[Description],
        headers: &[Header],
        clock: Option<CaptureClock>,
    ) -> Content {
        let VideoCandidates {
            mut formats,
            mut rate_known,
        } = survey.video_formats();
        formats.retain(|format| format.validate().is_ok());
        formats.sort_by_key(|format| (format.sampling != Sampling::Yuv422, format.depth != 10));
        let stated = described
            .iter()
            .find_map(|description| self.stated(&description.video));
        if let Some(stated) = stated {
            let agrees = |found: &&VideoFormat| {
                let shape = |format: &VideoFormat| {
                    (
                        format.width,
                        format.height,
                        format.scan,
                        format.sampling,
                        format.depth,
                    )
                };
                shape(found) == shape(&stated.format)
                    && (found.rate == stated.format.rate || !rate_known || !stated.rate_known)
            };
            match formats.iter().find(agrees).map(|found| {
                if rate_known {
                    found.rate
                } else {
                    stated.format.rate
                }
            }) {
                Some(rate) => {
                    (formats, rate_known) = (
                        vec![VideoFormat {
                            rate,
                            ..stated.format
                        }],
                        rate_known || stated.rate_known,
                    )
                }
                None => self.departure = Some(format!("the SDP says {}", stated.format)),
            }
        }
        let Some(&format) = formats.first() else {
            return Content::Other("raw video, too short or broken to tell its format".to_owned());
        };
        let found = Video {
            rate_known,
            max_udp: self.largest_udp,
            read_offset: stated.and_then(|stated| stated.read_offset),
            ..Video::of(format)
        };
        Content::Video(Box::new(VideoAnalysis::new(
            found,
            formats,
            stated.and_then(|stated| stated.pace),
            headers,
            clock,
        )))
    }

    pub(super) fn finish(&mut self, described: &[Description], clock: Option<CaptureClock>) {
        self.decide(described, clock);
        match &mut self.content {
            Content::Video(video) => video.end_field(),
            Content::Audio(audio) => audio.end_window(),
            _ => {}
        }
    }

    /// The time from its first packet to its last.
    pub fn duration(&self) -> TimeSpan {
        self.last_arrival - self.first_arrival
    }

    pub fn count(&self) -> Count {
        self.rtp
            .as_ref()
            .map(|rtp| rtp.counter.count)
            .unwrap_or_default()
    }

    /// The times between its packets, and its jitter over time.
    pub fn timing(&self) -> Option<FlowTiming<'_>> {
        self.rtp.as_ref().map(|rtp| FlowTiming {
            gaps: &rtp.gaps,
            jitter_series: &rtp.jitter_series,
        })
    }

    pub fn picture(&self) -> Option<RgbImage> {
        let Content::Video(video) = &self.content else {
            return None;
        };
        self.rows.as_ref()?.decode(&video.found.format)
    }
}

impl Rtp {
    fn new() -> Box<Self> {
        let (gaps, jitter_series) = (Distribution::with_digits(2), Series::default());
        Box::new(Self {
            undecided: Some(Undecided::default()),
            counter: Counter::new(false),
            clock: None,
            previous: None,
            gaps,
            jitter_series,
        })
    }
}
