//! One sender's packets to one address, and what every RTP flow is measured for.

use super::clock::CaptureClock;
use super::header::Header;
use super::identify::{Circumstances, Content, Evidence};
use super::ptp::{PtpAnalysis, is_ptp};
use super::thumbnail::Rows;
use crate::measure::count::{Count, Counter};
use crate::measure::series::{Extent, Series};
use crate::media::{TaiTime, TimeSpan};
use crate::pixel::RgbImage;
use crate::stream::Distribution;
use crate::stream::sequence::Stamp;
use crate::wire::sdp::Description;
use crate::wire::udp::{Datagram, UDP_HEADER};
use crate::wire::{rfc4175, rfc8331, rtp};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The estimate of jitter moves by one part in this many towards each new value (RFC 3550 §6.4.1).
const JITTER_SMOOTHING: f64 = 16.0;

/// What the analyser can still afford to start.
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// Whether another flow may be measured as RTP.
    pub rtp: bool,
    /// Whether another flow may keep a picture.
    pub picture: bool,
}

/// An RTP packet that a flow has taken in.
pub(super) struct Seen {
    pub header: Header,
    /// Whether its payload seems to start with the upper half of a 32-bit sequence number.
    pub has_extended_sequence: bool,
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

/// The state that only an RTP flow needs.
struct RtpState {
    /// It is there until the content has been decided.
    evidence: Option<Evidence>,
    counter: Counter,
    /// The rate of the timestamps, if it is known.
    ticks_per_second: Option<f64>,
    previous: Option<Previous>,
    gaps: Distribution,
    jitter_series: Series,
}

/// The last packet that was measured.
#[derive(Clone, Copy)]
struct Previous {
    time: TaiTime,
    timestamp: u32,
    /// The estimate of jitter after it, in nanoseconds.
    jitter: f64,
}

impl RtpState {
    fn new() -> Box<Self> {
        Box::new(Self {
            evidence: Some(Evidence::default()),
            counter: Counter::new(),
            ticks_per_second: None,
            previous: None,
            gaps: Distribution::with_digits(2),
            jitter_series: Series::default(),
        })
    }
}

/// The measurements of one sender's datagrams to one address and UDP port.
pub struct FlowAnalysis {
    /// The sender's address.
    pub source: Ipv4Addr,
    /// The address and UDP port that the datagrams go to.
    pub destination: SocketAddrV4,
    /// What the flow holds.
    pub content: Content,
    /// The number of datagrams, with duplicates.
    pub packets: u64,
    /// The bytes of UDP payload, as they were sent.
    pub bytes: u64,
    /// The datagrams of which the capture lacks the end.
    pub cut_short: u64,
    /// The size of the largest datagram, with its UDP header.
    pub largest_udp: usize,
    /// When its first packet arrived.
    pub first_arrival: TaiTime,
    /// When its last packet arrived.
    pub last_arrival: TaiTime,
    /// Who sent it, if it is RTP.
    pub sender: Option<RtpSender>,
    /// The jitter of RFC 3550 §6.4.1 after each packet, in nanoseconds.
    pub jitter: Extent,
    /// How its description differs from its packets, in words.
    pub departure: Option<String>,
    rtp: Option<Box<RtpState>>,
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

    /// Takes in one datagram. Returns `None` unless it is measured as RTP.
    pub(super) fn packet(
        &mut self,
        datagram: &Datagram,
        time: TaiTime,
        room: Room,
    ) -> Option<Seen> {
        self.count_datagram(datagram, time);

        if is_ptp(datagram) && !self.is_rtp() {
            self.ptp_message(datagram.payload.head());
            return None;
        }
        if rtp::is_rtcp(datagram.payload.head()) {
            if self.packets == 1 {
                self.content = Content::Other("RTCP".to_owned());
            }
            return None;
        }
        if !room.rtp && !self.is_rtp() {
            return None;
        }

        let packet = rtp::Packet::parse(datagram.payload)?;
        Some(self.rtp_packet(&packet, datagram, time, room))
    }

    fn count_datagram(&mut self, datagram: &Datagram, time: TaiTime) {
        if self.packets == 0 {
            self.first_arrival = time;
        }
        self.last_arrival = self.last_arrival.max(time);

        let length = datagram.payload.len() + datagram.missing;
        self.packets += 1;
        self.bytes += length as u64;
        self.cut_short += u64::from(datagram.missing > 0);
        self.largest_udp = self.largest_udp.max(length + UDP_HEADER);
    }

    fn ptp_message(&mut self, message: &[u8]) {
        if !matches!(self.content, Content::Ptp(_)) {
            self.content = Content::Ptp(PtpAnalysis::default());
        }
        if let Content::Ptp(ptp) = &mut self.content {
            ptp.packet(message);
        }
    }

    /// Measures an RTP packet, or adds it to the evidence if the content is not yet known.
    #[inline]
    fn rtp_packet(
        &mut self,
        packet: &rtp::Packet,
        datagram: &Datagram,
        time: TaiTime,
        room: Room,
    ) -> Seen {
        self.sender.get_or_insert(RtpSender {
            ssrc: packet.header.ssrc,
            payload_type: packet.header.payload_type,
        });

        let payload = packet.payload;
        let sent_length = payload.len() + datagram.missing;
        let is_cut_short = datagram.missing > 0;
        let is_ancillary = rfc8331::is_plausible(payload.head(), sent_length);
        let video = rfc4175::Payload::parse_headers(payload)
            .filter(|video| video.is_plausible(datagram.missing, packet.header.marker));
        let header = header_of(packet, video, time);

        if let Some(evidence) = &mut self.rtp.get_or_insert_with(RtpState::new).evidence {
            evidence.headers.push(header);
            evidence.survey.packet(datagram, time);
            evidence.signs.packet(payload.head(), sent_length);

            if is_ancillary {
                evidence.ancillary.packet(packet, is_cut_short);
            } else if let Some(video) = &video
                && !is_cut_short
                && (room.picture || self.rows.is_some())
            {
                self.rows.get_or_insert_default().keep(video);
            }
        } else {
            if let Content::Ancillary(ancillary) = &mut self.content {
                ancillary.packet(packet, is_cut_short);
            }
            self.measure(header);
        }

        Seen {
            header,
            has_extended_sequence: video.is_some() || is_ancillary,
        }
    }

    /// Measures one packet of a flow whose content is known.
    #[inline]
    fn measure(&mut self, mut header: Header) {
        let Some(rtp) = &mut self.rtp else { return };

        // Only video and ancillary data have an extended sequence number.
        if !matches!(self.content, Content::Video(_) | Content::Ancillary(_)) {
            header.stamp.high = 0;
        }
        let restarts_before = rtp.counter.count.restarts;
        let Some(new) = rtp.counter.packet(header.ssrc, header.stamp, header.time) else {
            return;
        };
        let has_restarted = rtp.counter.count.restarts != restarts_before;

        let mut jitter = 0.0;
        if !has_restarted && let Some(previous) = rtp.previous {
            let gap = header.time - previous.time;
            rtp.gaps.record(gap);

            if let Some(ticks_per_second) = rtp.ticks_per_second {
                let ticks = header.ticks_since(previous.timestamp);
                let sent_gap = f64::from(ticks) * 1e9 / ticks_per_second;
                let deviation = (gap.as_nanos() as f64 - sent_gap).abs();
                jitter = previous.jitter + (deviation - previous.jitter) / JITTER_SMOOTHING;
                self.jitter.record(jitter);
                rtp.jitter_series.record(header.time, jitter);
            }
        }
        rtp.previous = Some(Previous {
            time: header.time,
            timestamp: header.stamp.timestamp,
            jitter,
        });

        match &mut self.content {
            Content::Video(video) => video.packet(&header, new),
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

    fn evidence(&self) -> Option<&Evidence> {
        self.rtp.as_ref()?.evidence.as_ref()
    }

    /// Returns the number of headers that it keeps until its content is known.
    pub(super) fn waiting(&self) -> usize {
        self.evidence().map_or(0, |evidence| evidence.headers.len())
    }

    /// Returns whether enough has been seen to decide its content.
    pub(super) fn is_settled(&self) -> bool {
        self.evidence()
            .is_none_or(|evidence| evidence.survey.is_settled())
    }

    /// Decides its content, if that is still open, and measures the packets so far.
    pub(super) fn decide(&mut self, described: &[Description], clock: Option<CaptureClock>) {
        let Some(rtp) = &mut self.rtp else { return };
        let Some(evidence) = rtp.evidence.take() else {
            return;
        };

        let (identity, headers) = evidence.identify(&Circumstances {
            destination: self.destination,
            payload_type: self.sender.map_or(0, |sender| sender.payload_type),
            largest_udp: self.largest_udp,
            described,
            clock,
        });
        rtp.ticks_per_second = identity.ticks_per_second;
        self.content = identity.content;
        self.departure = identity.departure;

        for header in headers {
            self.measure(header);
        }
    }

    /// Completes the measurements, after the last packet.
    pub(super) fn finish(&mut self, described: &[Description], clock: Option<CaptureClock>) {
        self.decide(described, clock);
        match &mut self.content {
            Content::Video(video) => video.end_field(),
            Content::Audio(audio) => audio.end_window(),
            _ => {}
        }
    }

    /// Returns the time from its first packet to its last.
    pub fn duration(&self) -> TimeSpan {
        self.last_arrival - self.first_arrival
    }

    /// Returns its loss, reordering and duplicates. They are all zero unless it is RTP.
    pub fn count(&self) -> Count {
        match &self.rtp {
            Some(rtp) => rtp.counter.count,
            None => Count::default(),
        }
    }

    /// Returns how evenly its packets arrived, if it is RTP.
    pub fn timing(&self) -> Option<FlowTiming<'_>> {
        let rtp = self.rtp.as_ref()?;
        Some(FlowTiming {
            gaps: &rtp.gaps,
            jitter_series: &rtp.jitter_series,
        })
    }

    /// Makes a small picture of it, if it is video and the analyser kept its rows.
    pub fn picture(&self) -> Option<RgbImage> {
        let Content::Video(video) = &self.content else {
            return None;
        };
        self.rows.as_ref()?.decode(&video.found.format)
    }
}

/// Takes what is to be kept of a packet. `video` is its payload, if that reads as video.
#[inline]
fn header_of(packet: &rtp::Packet, video: Option<rfc4175::Payload>, time: TaiTime) -> Header {
    let first_segment = video
        .and_then(|video| video.segments().next())
        .unwrap_or_default();
    let extended_sequence = packet.payload.head().first_chunk();

    Header {
        time,
        ssrc: packet.header.ssrc,
        stamp: Stamp {
            low: packet.header.sequence,
            high: extended_sequence.map_or(0, |bytes| u16::from_be_bytes(*bytes)),
            timestamp: packet.header.timestamp,
        },
        row: first_segment.row,
        starts_row: first_segment.offset == 0,
        second_field: first_segment.second_field,
    }
}
