//! One sender's packets to one address, and what every RTP flow is measured for.

use super::clock::CaptureClock;
use super::conduct::{Conduct, TimeFlaw};
use super::departures::Stated;
use super::drift::Drift;
use super::header::Header;
use super::identify::{Circumstances, Content, Evidence, UNREADABLE_VIDEO};
use super::latency::{Latency, LatencyLimits, Lock};
use super::ptp::{PtpAnalysis, is_ptp};
use super::sdi::{ContentReader, RepairAnalysis, Unread, repair_addresses};
use super::thumbnail::Rows;
use super::timeline::{Fault, Timeline};
use crate::measure::count::{Count, Counter};
use crate::measure::series::{Extent, Series};
use crate::media::{TaiTime, TimeSpan};
use crate::pixel::RgbImage;
use crate::sdi::SDI_CLOCK;
use crate::stream::Distribution;
use crate::stream::sequence::{EvenStamps, Stamp};
use crate::wire::sdp::Description;
use crate::wire::udp::{Datagram, UDP_HEADER};
use crate::wire::{rfc4175, rfc8331, rtp, st2022_6};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The estimate of jitter moves by one part in this many towards each new value (RFC 3550 §6.4.1).
const JITTER_SMOOTHING: f64 = 16.0;

/// The bytes of an RTP header with no options.
const RTP_HEADER: u64 = 12;
/// The bytes of an RTP header, and of a video payload header with three rows.
const LONGEST_HEADERS: usize = 32;
/// Fewer packets than this do not show that a flow is not ST 2110.
const FEW_PACKETS: u64 = 16;
/// The lowest of the dynamic payload types, which ST 2110 uses.
const FIRST_DYNAMIC_TYPE: u8 = 96;

/// The most SDI signals whose rasters are read, which is four links on two paths. Each takes up to
/// 33 MiB.
pub(super) const MAX_READERS: usize = 8;

/// What the analyser can still afford to start.
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// Whether another flow may be measured as RTP.
    pub rtp: bool,
    /// Whether another flow may keep a picture.
    pub picture: bool,
}

/// What the user has told the analyser.
#[derive(Clone, Copy)]
pub(super) struct Given<'a> {
    pub described: &'a [Description],
    pub clock: Option<CaptureClock>,
    pub limits: LatencyLimits,
}

/// What only the whole capture can show about each flow.
#[derive(Clone, Copy)]
pub(super) struct Hindsight {
    /// The capture's clock, if the user or any flow has shown it.
    pub clock: Option<CaptureClock>,
    /// The tick of that clock, if it is too coarse to judge by.
    pub coarse_tick: Option<TimeSpan>,
    /// When the capture began and ended.
    pub start: TaiTime,
    pub end: TaiTime,
    /// How far apart flows may start and stop, only because some are delayed more than others.
    pub stagger: TimeSpan,
}

/// An RTP packet that a flow has taken in.
pub(super) struct Seen {
    /// Whether the flow has had the same packet before.
    pub is_copy: bool,
    pub header: Header,
    /// Whether its payload seems to start with the upper half of a 32-bit sequence number.
    pub has_extended_sequence: bool,
    /// Whether it looks like FEC for an SDI signal.
    pub is_repair: bool,
    pub payload_type: u8,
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
    /// What its SDP says that its timestamps were at the epoch.
    clock_offset: u32,
    /// It is there once the content is known, if the rate of its timestamps is.
    conduct: Option<Conduct>,
    /// The number of the first packet since the sender last started.
    first_sequence: Option<i64>,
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
            evidence: Some(Evidence::new()),
            counter: Counter::new(),
            ticks_per_second: None,
            clock_offset: 0,
            conduct: None,
            first_sequence: None,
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
    /// Those bytes that were in duplicates.
    pub duplicate_bytes: u64,
    /// The datagrams of which the capture lacks the end.
    pub cut_short: u64,
    /// Those of them that are cut within what would be their RTP and payload headers.
    pub headers_cut: u64,
    /// Whether it came after the limit on RTP flows was reached, and so was only counted.
    pub is_unmeasured: bool,
    /// Whether an SDP names its address.
    pub is_described: bool,
    /// Its faults, with their times. It is complete once the analyser has finished.
    pub timeline: Timeline,
    /// Why its timing is not judged, if the capture's times are not good enough.
    pub time_flaw: Option<TimeFlaw>,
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
    /// It is there while the flow is read as an SDI signal.
    pub(super) reader: Option<Box<ContentReader>>,
}

impl FlowAnalysis {
    pub(super) fn new(source: Ipv4Addr, destination: SocketAddrV4) -> Self {
        Self {
            source,
            destination,
            content: Content::Other("UDP".to_owned()),
            packets: 0,
            bytes: 0,
            duplicate_bytes: 0,
            cut_short: 0,
            headers_cut: 0,
            is_unmeasured: false,
            is_described: false,
            timeline: Timeline::default(),
            time_flaw: None,
            largest_udp: 0,
            first_arrival: TaiTime::EPOCH,
            last_arrival: TaiTime::EPOCH,
            sender: None,
            jitter: Extent::default(),
            departure: None,
            rtp: None,
            rows: None,
            reader: None,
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

        let packet = rtp::Packet::parse(datagram.payload)?;
        if !room.rtp && !self.is_rtp() {
            self.is_unmeasured = true;
            return None;
        }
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
        if datagram.missing > 0 {
            self.cut_short += 1;
            self.reader = None;
            self.headers_cut += u64::from(datagram.payload.len() < LONGEST_HEADERS);
        }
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
        let rows = rfc4175::Payload::parse_headers(payload);
        let video = rows.filter(|video| video.is_plausible(datagram.missing, packet.header.marker));

        // A padded packet that lacks its marker still has its pixels.
        let padded = || rows.filter(|video| video.is_plausible(datagram.missing, true));
        let mut header = header_of(packet, sent_length, video.or_else(padded), time);
        if rows.is_none() && is_cut_short {
            header.pixel_bytes = None;
        }

        let rtp = self.rtp.get_or_insert_with(RtpState::new);
        let is_copy;
        if let Some(evidence) = &mut rtp.evidence {
            evidence.headers.push(header);
            let stamp = Stamp {
                high: 0,
                ..header.stamp
            };
            is_copy = evidence.copies.packet(header.ssrc, stamp, time).is_none();

            if !is_copy {
                evidence.survey.packet(datagram, time);
                evidence.signs.packet(payload.head(), sent_length);
                if is_ancillary {
                    evidence.ancillary.packet(packet, is_cut_short, time);
                } else if let Some(video) = &video
                    && !is_cut_short
                    && (room.picture || self.rows.is_some())
                {
                    self.rows.get_or_insert_default().keep(video);
                }
            }
        } else {
            let from_epoch = header.without_offset(rtp.clock_offset);
            is_copy = !self.measure(from_epoch);
            if !is_copy && let Content::Ancillary(ancillary) = &mut self.content {
                ancillary.packet(packet, is_cut_short, time);
            }
        }

        Seen {
            is_copy,
            header,
            has_extended_sequence: header.sdi.is_none() && (video.is_some() || is_ancillary),
            is_repair: RepairAnalysis::of_packet(payload.head(), sent_length).is_some(),
            payload_type: packet.header.payload_type,
        }
    }

    /// Returns whether it may be an SDI signal whose raster can be read, and is not being read.
    pub(super) fn needs_reader(&self) -> bool {
        self.reader.is_none() && self.cut_short == 0 && self.evidence().is_some()
    }

    /// Starts to read it as an SDI signal.
    pub(super) fn start_reader(
        &mut self,
        described: &[Description],
        payload_type: u8,
        keeps_picture: bool,
    ) {
        let repair = self.repair_addresses(described);
        self.reader = Some(ContentReader::new(
            self.destination,
            repair,
            payload_type,
            keeps_picture,
        ));
    }

    /// Returns where its FEC would go, if it is an SDI signal.
    pub(super) fn repair_addresses(&self, described: &[Description]) -> Vec<SocketAddrV4> {
        let stated = Stated::find(described, self.source, self.destination);
        repair_addresses(self.destination, stated)
    }

    /// Measures one packet of a flow whose content is known. Returns false for a duplicate.
    #[inline]
    fn measure(&mut self, mut header: Header) -> bool {
        let Some(rtp) = &mut self.rtp else {
            return false;
        };

        // Only video and ancillary data have an extended sequence number.
        if !matches!(self.content, Content::Video(_) | Content::Ancillary(_)) {
            header.stamp.high = 0;
        }
        let before = rtp.counter.count;
        let Some(new) = rtp.counter.packet(header.ssrc, header.stamp, header.time) else {
            self.duplicate_bytes += u64::from(header.bytes) + RTP_HEADER;
            return false;
        };

        let has_restarted = rtp.counter.count.restarts != before.restarts;
        if has_restarted {
            self.timeline.record(Fault::Restart, header.time, 1);
            rtp.first_sequence = None;
            if let Some(conduct) = &mut rtp.conduct {
                conduct.restart();
            }
        }
        let missing = rtp.counter.count.lost as i64 - before.lost as i64;

        // The packets of an SDI signal each have their own timestamp, and are given their frame's.
        let placed = match &mut self.content {
            Content::Sdi(sdi) => sdi.place(&header, new, has_restarted, &mut self.timeline),
            _ => Some(header),
        };
        Self::follow(rtp, &mut self.timeline, header.time, missing);
        if let Some(conduct) = &mut rtp.conduct
            && new.is_highest
        {
            match &placed {
                Some(placed) => conduct.packet(placed, missing, &mut self.timeline),
                None => conduct.restart(),
            }
        }

        // This may be a mirror's late copy of a packet from before the capture began.
        if new.sequence < *rtp.first_sequence.get_or_insert(new.sequence) {
            return true;
        }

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

        if let Some(video) = self.content.video_mut() {
            if let Some(placed) = &placed {
                video.packet(placed, new);
            }
        } else if let Content::Audio(audio) = &mut self.content {
            audio.packet(&header, &mut self.timeline);
        }
        true
    }

    /// Notes what a new packet did to the count, and the silence before it.
    #[inline]
    fn follow(rtp: &mut RtpState, timeline: &mut Timeline, time: TaiTime, missing: i64) {
        if missing > 0 {
            timeline.record(Fault::Loss, time, missing);
        } else if missing < 0 {
            timeline.found_packet();
        }

        let Some(conduct) = &mut rtp.conduct else {
            return;
        };
        if let Some(previous) = rtp.previous {
            conduct.gap(previous.time, time - previous.time, timeline);
        }
    }

    pub(super) fn conduct(&self) -> Option<&Conduct> {
        self.rtp.as_ref()?.conduct.as_ref()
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
    pub(super) fn decide(&mut self, given: Given) {
        let stated = Stated::find(given.described, self.source, self.destination);
        self.is_described = stated.is_some();

        let Some(rtp) = &mut self.rtp else { return };
        let Some(mut evidence) = rtp.evidence.take() else {
            return;
        };
        rtp.clock_offset = stated.map_or(0, |stated| stated.transport.clock_offset);
        for header in &mut evidence.headers {
            *header = header.without_offset(rtp.clock_offset);
        }

        let payload_type = self.sender.map_or(0, |sender| sender.payload_type);
        let circumstances = Circumstances {
            payload_type,
            largest_udp: self.largest_udp,
            stated,
            limits: given.limits,
            clock: given.clock,
        };
        let (identity, headers) = evidence.identify(&circumstances);
        self.content = identity.content;
        rtp.ticks_per_second = identity.ticks_per_second;
        rtp.conduct = identity
            .ticks_per_second
            .map(|rate| circumstances.conduct(&self.content, rate, &headers));

        let is_sdi = matches!(self.content, Content::Sdi(_));
        if let Content::Sdi(sdi) = &self.content
            && let Some(ticks) = sdi.packet_ticks()
        {
            let spacing = TimeSpan::from_secs_f64(ticks / SDI_CLOCK.as_f64());
            rtp.counter
                .expect_even_stamps(EvenStamps { ticks, spacing });
        } else {
            self.reader = None;
        }

        let mut departures = Vec::from_iter(identity.departure);
        if let Some(stated) = stated {
            departures.extend(stated.departures(
                self.content.kind(),
                is_sdi,
                self.source,
                payload_type,
            ));
        }
        self.departure = (!departures.is_empty()).then(|| departures.join("; "));

        for header in headers {
            self.measure(header);
        }
    }

    /// Completes the measurements, after the last packet, and keeps the faults that are proven.
    pub(super) fn finish(&mut self, capture: Hindsight) {
        let Some(conduct) = self.rtp.as_mut().and_then(|rtp| rtp.conduct.as_mut()) else {
            return;
        };
        let timeline = &mut self.timeline;

        let mut judged_by = None;
        if let Some(latency) = &mut conduct.latency {
            latency.settle(capture.clock);
            if latency.lock == Lock::Judged {
                judged_by = capture.clock;
            }
        }

        if let Some(video) = self.content.video_mut() {
            video.finish(judged_by);
            timeline.append(&mut video.timeline);
        }
        match &mut self.content {
            Content::Sdi(sdi) => sdi.finish(match self.reader.take() {
                Some(reader) => Ok(reader.finish(self.last_arrival, timeline)),
                None if self.cut_short > 0 => Err(Unread::CutShort),
                None => Err(Unread::TooMany(MAX_READERS)),
            }),
            Content::Audio(audio) => {
                audio.end_window(timeline);
                audio.clock = judged_by.unwrap_or(audio.clock);
                if let Some(latency) = &conduct.latency
                    && audio.clock != CaptureClock::Free
                {
                    audio.latency = latency.times;
                }
            }
            Content::Ancillary(ancillary) => timeline.append(&mut ancillary.timeline),
            Content::Video(_) | Content::Repair(_) | Content::Ptp(_) | Content::Other(_) => {}
        }

        let allowed = conduct.longest_silence + capture.stagger;
        let before = self.first_arrival - capture.start;
        if before > allowed {
            timeline.record(Fault::LateStart, self.first_arrival, before.as_nanos());
        }
        let after = capture.end - self.last_arrival;
        if after > allowed {
            timeline.record(Fault::Stop, self.last_arrival, after.as_nanos());
        }

        self.time_flaw = match conduct.backward_steps {
            0 => capture.coarse_tick.map(TimeFlaw::Coarse),
            steps => Some(TimeFlaw::Backward(steps)),
        };
        self.forget_unproven(judged_by.is_some());
    }

    /// Drops the faults that the capture's own clock may have made.
    fn forget_unproven(&mut self, is_clock_known: bool) {
        let mut unproven = Vec::new();
        if !is_clock_known || self.time_flaw.is_some() {
            unproven.extend([Fault::Future, Fault::Latency]);
        }
        if self.time_flaw.is_some() {
            unproven.extend([Fault::Pacing, Fault::DelayFactor]);
        }
        if let Some(TimeFlaw::Backward(_)) = self.time_flaw {
            unproven.extend([Fault::LateStart, Fault::Pause, Fault::Stop]);
        }

        for fault in unproven {
            self.timeline.forget(fault);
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

    /// Returns the time from its timestamps to its arrivals, if it is ST 2110 or SDI.
    pub fn latency(&self) -> Option<&Latency> {
        self.conduct()?.latency.as_ref()
    }

    /// Returns how fast its clock runs against the capture's, if enough of it was seen.
    pub fn drift(&self) -> Option<Drift> {
        match self.time_flaw {
            Some(TimeFlaw::Backward(_)) => None,
            _ => self.conduct()?.drift.drift(),
        }
    }

    /// Returns whether it is raw video whose format could not be told.
    pub fn is_unreadable_video(&self) -> bool {
        matches!(&self.content, Content::Other(name) if name == UNREADABLE_VIDEO)
    }

    /// Returns whether it may be ST 2110, but has too few packets to be recognised.
    pub fn is_too_short(&self) -> bool {
        // A stray datagram, such as one of DNS, can read as RTP by chance.
        let may_be_media = self.sender.is_some_and(|sender| {
            sender.payload_type >= FIRST_DYNAMIC_TYPE || self.destination.ip().is_multicast()
        });
        may_be_media && self.conduct().is_none() && self.count().packets < FEW_PACKETS
    }

    /// Makes a small picture of it, if it is video in whole packets and the analyser kept its rows.
    pub fn picture(&self) -> Option<RgbImage> {
        if self.cut_short > 0 {
            return None;
        }
        match &self.content {
            Content::Video(video) => self.rows.as_ref()?.decode(&video.found.format),
            Content::Sdi(sdi) => sdi.picture(),
            _ => None,
        }
    }
}

/// Takes what is to be kept of a packet. `video` is its payload, if that reads as video.
#[inline]
fn header_of(
    packet: &rtp::Packet,
    bytes: usize,
    video: Option<rfc4175::Payload>,
    time: TaiTime,
) -> Header {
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
        bytes: bytes as u16,
        marker: packet.header.marker,
        pixel_bytes: Some(video.map_or(0, |video| video.data_bytes() as u16)),
        row: first_segment.row,
        starts_row: first_segment.offset == 0,
        second_field: first_segment.second_field,
        sdi: st2022_6::Header::parse(packet.payload.head(), bytes),
    }
}
