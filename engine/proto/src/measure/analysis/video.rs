//! ST 2110-21 and ST 2110-10 on a video flow: its bursts, a receiver's buffer, and its times.
//!
//! A progressive frame counts here as one field, the first. So does a frame of an SDI signal, whose
//! packets come here with their frame's timestamp, and with their place in it as their row.

use super::buffer::BufferUse;
use super::clock::CaptureClock;
use super::coverage::Coverage;
use super::frames::FrameCounts;
use super::header::Header;
use super::timeline::{Fault, Timeline};
use crate::measure::count::{Counter, NewPacket};
use crate::measure::series::{Extent, Series};
use crate::media::{Rate, Scan, TaiTime, TimeSpan, VIDEO_CLOCK, VideoFormat};
use crate::sdi::{Raster, SDI_CLOCK};
use crate::stream::{Bucket, Distribution, ReadSchedule};
use crate::wire::sdp::{Pace, Video};
use crate::wire::st2022_6;
use std::collections::HashMap;

/// Counted ticks wrap here, so that no run of wild timestamps can overflow a time.
const MAX_TICKS: i64 = 1 << 44;

/// Which type of ST 2110-21 sender a video flow behaves as.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    /// The strictest type that it keeps to, or `None` if it keeps to none.
    pub pace: Option<Pace>,
    /// The figures that decided it, in words.
    pub reason: String,
}

/// The field whose packets are arriving.
#[derive(Clone, Copy)]
struct Field {
    timestamp: u32,
    is_second: bool,
    /// The sequence number of its first packet, if that can be known.
    first_sequence: Option<i64>,
    /// Its timestamp, counted from the start of the flow's first frame.
    ticks: i64,
    /// Where its frame starts on the grid.
    frame_start: TaiTime,
    /// When the first of its packets to arrive did so.
    began: TaiTime,
}

impl Field {
    #[inline]
    fn holds(&self, header: &Header) -> bool {
        self.timestamp == header.stamp.timestamp && self.is_second == header.second_field
    }
}

/// The measurements of a video flow. Times are in nanoseconds.
///
/// Each packet goes through the two models of ST 2110-21: the leaky bucket of §6.6.1, which
/// measures bursts, and the receive buffer of §6.6.2, once for each type of sender.
pub struct VideoAnalysis {
    /// The format and packet size that the flow is taken to have.
    pub found: Video,
    /// Every format that the packets fit. The first is taken.
    pub candidates: Vec<VideoFormat>,
    /// The type of sender that its SDP claims.
    pub claimed: Option<Pace>,
    /// The clock that the arrival times are on.
    pub clock: CaptureClock,
    /// The packets in a first field, and in a second. Progressive video has no second.
    pub field_packets: [usize; 2],
    /// The number of fields seen.
    pub fields: u64,
    /// The type of sender that each frame keeps to.
    pub frames: FrameCounts,
    /// CINST at each packet, counting that packet.
    pub bursts: Distribution,
    /// The highest CINST.
    pub highest_burst: usize,
    /// CINST over time.
    pub burst_series: Series,
    /// The time from each field's place on the grid to its first packet.
    pub first_packet: Extent,
    /// That time, over the length of the flow.
    pub first_packet_series: Series,
    /// The ticks from each field's place on the grid to its timestamp.
    pub rtp_offset: Extent,
    /// The time from each field's timestamp to its first packet.
    pub latency: Extent,
    /// An SDP describes it, so its read offset is known.
    is_described: bool,
    /// The raster, if the flow is an SDI signal.
    raster: Option<Raster>,
    /// The rate of its timestamps.
    pub(super) rtp_clock: Rate,
    /// The packets that have been put through the receivers.
    judged_packets: usize,
    /// The receivers for narrow with and without the half line, for linear, and for wide. An SDI
    /// signal has only the last two.
    buffers: Vec<BufferUse>,
    bucket: Bucket,
    /// An SDI signal has no row headers to follow.
    coverage: Option<Coverage>,
    /// The number of the top row in a first field, and in a second.
    top_rows: [u16; 2],
    field: Option<Field>,
    frame: Option<Frame>,
    /// The frames that were repeated, incomplete, wrongly marked or badly paced.
    pub(super) timeline: Timeline,
    /// The same flow as it measures if the capture's clock is right and the flow is off. Only
    /// another flow can show that, so both readings are kept to the end.
    pub(super) if_clock_is_right: Option<Box<Self>>,
}

/// The frame whose packets are being judged.
struct Frame {
    /// When its first packet arrived, on the capture's clock.
    began: TaiTime,
    highest_burst: usize,
}

impl VideoAnalysis {
    /// Starts to measure a flow. Without a `clock`, it is found from `headers`.
    pub(super) fn new(
        found: Video,
        candidates: Vec<VideoFormat>,
        stated: Option<&Video>,
        headers: &[Header],
        clock: Option<CaptureClock>,
    ) -> Self {
        let raster = found.sdi.and_then(|_| Raster::of(&found.format).ok());
        let rtp_clock = raster.map_or(VIDEO_CLOCK, |_| SDI_CLOCK);
        let shape = raster
            .as_ref()
            .map_or_else(|| Shape::of(headers), Shape::of_sdi);

        let schedule = |pace| match raster {
            Some(_) => ReadSchedule::of_sdi(&found.format, shape.packets[0], pace),
            None => ReadSchedule::new(&found.format, shape.packets, pace, found.max_udp),
        };
        let buffer =
            |pace, reads: ReadSchedule| BufferUse::new(pace, reads.with_offset(found.read_offset));

        let mut buffers = Vec::new();
        if raster.is_none() {
            buffers.push(buffer(Pace::Narrow, schedule(Pace::Narrow)));
            buffers.push(buffer(
                Pace::Narrow,
                schedule(Pace::Narrow).without_half_line(),
            ));
        }
        buffers.extend([Pace::Linear, Pace::Wide].map(|pace| buffer(pace, schedule(pace))));
        let bucket = Bucket::new(&buffers[0].reads);

        // A camera stamps a frame when it is exposed, and sends it in a later period.
        let max_latency = found.format.rate.period() * 5 / 2;
        let clock = clock.unwrap_or_else(|| CaptureClock::detect(headers, rtp_clock, max_latency));

        Self {
            found,
            candidates,
            claimed: stated.and_then(|stated| stated.pace),
            clock,
            field_packets: shape.packets,
            fields: 0,
            frames: FrameCounts::default(),
            bursts: Distribution::with_digits(2),
            highest_burst: 0,
            burst_series: Series::default(),
            first_packet: Extent::default(),
            first_packet_series: Series::default(),
            rtp_offset: Extent::default(),
            latency: Extent::default(),
            is_described: stated.is_some(),
            raster,
            rtp_clock,
            judged_packets: 0,
            buffers,
            bucket,
            coverage: raster.is_none().then(|| Coverage::new(&found.format)),
            top_rows: shape.top_rows,
            field: None,
            frame: None,
            timeline: Timeline::default(),
            if_clock_is_right: None,
        }
    }

    /// Measures one packet.
    #[inline]
    pub(super) fn packet(&mut self, header: &Header, packet: NewPacket) {
        self.measure(header, packet);
        if let Some(other) = &mut self.if_clock_is_right {
            other.measure(header, packet);
        }
    }

    fn measure(&mut self, header: &Header, packet: NewPacket) {
        let time = self.clock.tai(header.time);

        let burst = self.bucket.packet(header.time);
        self.highest_burst = self.highest_burst.max(burst);
        self.bursts.record_count(burst as u64);
        self.burst_series.record(time, burst as f64);

        // A straggler from an earlier field must not start a new one.
        if packet.is_highest {
            let is_repeat = self.starts_again(header);
            if is_repeat {
                self.timeline.record(Fault::Repeat, header.time, 1);
            }
            if is_repeat || !self.field.is_some_and(|field| field.holds(header)) {
                self.start_field(header, packet.sequence);
            }
        }
        if let Some(coverage) = &mut self.coverage {
            coverage.packet(header, packet.sequence);
        }

        if let Some(field) = self.field
            && field.holds(header)
            && let Some(index) = self.index_in_frame(&field, packet.sequence)
        {
            let frame = self.frame.get_or_insert(Frame {
                began: header.time,
                highest_burst: 0,
            });
            frame.highest_burst = frame.highest_burst.max(burst);
            self.judged_packets += 1;

            for buffer in &mut self.buffers {
                let lead = buffer.reads.reads_until(index, time - field.frame_start);
                if self.clock == CaptureClock::Free {
                    buffer.packet_on_free_clock(lead);
                } else {
                    buffer.packet(time, lead);
                }
            }
        }
    }

    /// Returns whether a packet is the first of its field.
    #[inline]
    fn is_at_top(&self, header: &Header) -> bool {
        header.starts_row && header.row == self.top_rows[usize::from(header.second_field)]
    }

    /// Returns whether a packet begins a picture under the timestamp of the one before.
    #[inline]
    fn starts_again(&self, header: &Header) -> bool {
        self.is_at_top(header)
            && self.field.is_some_and(|field| {
                let is_second_segment = header.second_field && !field.is_second;
                field.timestamp == header.stamp.timestamp && !is_second_segment
            })
    }

    /// Returns a packet's place among those of its frame, if that can be known.
    #[inline]
    fn index_in_frame(&self, field: &Field, sequence: i64) -> Option<usize> {
        let in_field = usize::try_from(sequence - field.first_sequence?).ok()?;
        if field.is_second {
            Some(self.field_packets[0] + in_field)
        } else {
            Some(in_field)
        }
    }

    /// Begins the field of which this packet is the first to arrive.
    fn start_field(&mut self, header: &Header, sequence: i64) {
        let is_second = header.second_field;
        if let Some(coverage) = &mut self.coverage {
            coverage.start_field(header, sequence, &mut self.timeline);
        }
        self.end_field();
        if !is_second || self.field.is_some_and(|field| field.is_second) {
            self.end_frame();
        }

        let time = self.clock.tai(header.time);
        let is_at_top = self.is_at_top(header);
        let first_sequence = if is_at_top {
            Some(sequence)
        } else if self.raster.is_some() {
            Some(sequence - i64::from(header.row))
        } else {
            self.infer_first_sequence(is_second, sequence)
        };

        let ticks = match self.field {
            Some(last) => last.ticks + i64::from(header.ticks_since(last.timestamp)),
            None => self.ticks_into_frame(is_second) as i64,
        } % MAX_TICKS;

        // On a free clock only the timestamps say which frame this is.
        let rate = self.found.format.rate;
        let frame = if self.clock == CaptureClock::Free {
            let frame_ticks = ticks as f64 - self.ticks_into_frame(is_second);
            (frame_ticks * rate.as_f64() / self.rtp_clock.as_f64()).round() as i64
        } else {
            let missed = first_sequence.map_or(0, |first| sequence - first);
            let missed_nanos = missed as f64 * self.buffers[0].reads.spacing_ns;
            let began =
                time - TimeSpan::from_nanos(missed_nanos as i64) - self.time_into_frame(is_second);

            // A TROFF may put the first packet on either side of a frame's edge.
            match self.usual_first_packet() {
                Some(offset) => rate.index_at(began - offset + rate.period() / 2),
                None => rate.index_at(began),
            }
        };

        // The flow's very first packet may only seem to be the first of its field.
        if is_at_top && self.field.is_some() && self.clock != CaptureClock::Free {
            self.measure_first_packet(header, frame);
        }

        self.fields += 1;
        self.field = Some(Field {
            timestamp: header.stamp.timestamp,
            is_second,
            first_sequence,
            ticks,
            frame_start: rate.time_of(frame),
            began: time,
        });
    }

    /// Returns the time in its frame around which a first packet is looked for, if TROFF says.
    fn usual_first_packet(&self) -> Option<TimeSpan> {
        let has_wide_offset = self.claimed == Some(Pace::Wide) && self.found.read_offset.is_some();
        if self.raster.is_none() && !has_wide_offset {
            return self.found.read_offset;
        }

        // In SD a wide sender may be over half a frame ahead of the reads.
        let reads = &self.buffer(Pace::Wide).reads;
        let most_lead_ns = (reads.max_waiting as f64 * reads.spacing_ns).min(reads.offset_ns);
        Some(TimeSpan::from_nanos(
            (reads.offset_ns - most_lead_ns / 2.0) as i64,
        ))
    }

    /// Works out the number of a field's missing first packet, from the field before.
    fn infer_first_sequence(&self, is_second: bool, sequence: i64) -> Option<i64> {
        let packets_in = |is_second: bool| self.field_packets[usize::from(is_second)] as i64;

        let last = self.field?;
        let first = last.first_sequence? + packets_in(last.is_second);
        let is_in_next_field = (first..first + packets_in(is_second)).contains(&sequence);
        is_in_next_field.then_some(first)
    }

    /// Returns whether a field's timestamp is later than its frame's. In PsF it is not.
    fn has_own_timestamp(&self, is_second: bool) -> bool {
        is_second && self.found.format.scan == Scan::Interlaced
    }

    /// Returns how far a field's timestamp is after its frame's.
    fn ticks_into_frame(&self, is_second: bool) -> f64 {
        if self.has_own_timestamp(is_second) {
            VIDEO_CLOCK.as_f64() / 2.0 / self.found.format.rate.as_f64()
        } else {
            0.0
        }
    }

    /// Returns how far a field's place on the grid is after its frame's.
    fn time_into_frame(&self, is_second: bool) -> TimeSpan {
        if is_second {
            self.found.format.rate.period() / 2
        } else {
            TimeSpan::ZERO
        }
    }

    /// Measures the first packet of a field against the grid. `frame` is its frame's index there.
    fn measure_first_packet(&mut self, header: &Header, frame: i64) {
        let rate = self.found.format.rate;
        let time = self.clock.tai(header.time);

        let field_start = rate.time_of(frame) + self.time_into_frame(header.second_field);
        let delay = (time - field_start).as_nanos() as f64;
        self.first_packet.record(delay);
        self.first_packet_series.record(time, delay);

        let half_frames = 2 * frame + i64::from(self.has_own_timestamp(header.second_field));
        let on_grid = rate.doubled().ticks_at(half_frames, self.rtp_clock)
            - self.raster.map_or(0, |raster| raster.alignment_ticks());
        let stamped = Rate::unwrap(header.stamp.timestamp, on_grid);
        self.rtp_offset.record((stamped - on_grid) as f64);

        if !header.second_field || self.has_own_timestamp(true) {
            let latency = self.clock.latency(header, self.rtp_clock);
            self.latency.record_time(latency);
        }
    }

    /// Completes the measurements of the field so far.
    fn end_field(&mut self) {
        let Some(field) = self.field else { return };
        for buffer in &mut self.buffers {
            buffer.end_field(field.began, self.clock);
        }
    }

    /// Counts the frame so far under the strictest type that it kept to.
    fn end_frame(&mut self) {
        let Some(frame) = self.frame.take() else {
            return;
        };

        let mut pace = None;
        for buffer in &mut self.buffers {
            if buffer.end_frame() && frame.highest_burst <= buffer.reads.max_burst {
                pace.get_or_insert(buffer.pace);
            }
        }

        let needed = self.claimed.unwrap_or(Pace::Wide);
        let kept_before = self.frames.at_least(needed);
        self.frames.count(pace);
        if self.frames.at_least(needed) == kept_before {
            self.timeline.record(Fault::Pacing, frame.began, 1);
        }
    }

    /// Completes the measurements. `proven` is the capture's clock, if this flow is judged by it.
    pub(super) fn finish(&mut self, proven: Option<CaptureClock>) {
        if let Some(other) = self.if_clock_is_right.take()
            && Some(other.clock) == proven
        {
            *self = *other;
        }

        self.end_field();
        self.end_frame();
        if let Some(coverage) = &mut self.coverage {
            coverage.finish(&mut self.timeline);
        }
        if !self.can_be_judged() {
            self.timeline.forget(Fault::Pacing);
        }
    }

    /// Returns whether the capture cut off row headers, without which no frame is shown to be whole.
    pub fn has_cut_headers(&self) -> bool {
        self.coverage
            .as_ref()
            .is_some_and(|coverage| coverage.has_cut_headers)
    }

    /// Returns whether enough of it was seen to judge its pacing.
    pub fn can_be_judged(&self) -> bool {
        // An SDI signal names its rate, so one frame of it is enough.
        let is_enough = self.raster.is_none() || self.judged_packets >= self.field_packets[0];
        is_enough && self.found.rate_known && self.buffers[0].level.count > 0
    }

    /// Returns the number of frames of which any packet was seen.
    pub fn frames_seen(&self) -> u64 {
        match self.raster {
            Some(_) => self.fields,
            None => self.fields / self.found.format.fields() as u64,
        }
    }

    /// Returns the types that it could be, from the strictest. ST 2022-8 has no gapped type.
    fn paces(&self) -> impl Iterator<Item = Pace> {
        let has_narrow = self.raster.is_none();
        Pace::ALL
            .into_iter()
            .filter(move |&pace| has_narrow || pace != Pace::Narrow)
    }

    /// Returns the receive buffer for one type of sender.
    ///
    /// Readings of the standard differ on whether a narrow sender's second field starts half a
    /// line later. This gives the one that is kinder to the flow.
    pub fn buffer(&self, pace: Pace) -> &BufferUse {
        self.buffers
            .iter()
            .filter(|buffer| buffer.pace == pace)
            .min_by_key(|buffer| (buffer.late, buffer.overflow()))
            .unwrap_or(&self.buffers[0])
    }

    /// Says why the flow is not of this type, or returns `None` if it is.
    pub fn objection(&self, pace: Pace) -> Option<String> {
        let BufferUse {
            reads, level, late, ..
        } = self.buffer(pace);
        if !self.can_be_judged() {
            let needed = if self.raster.is_some() {
                "a whole frame"
            } else {
                "two frames"
            };
            return Some(format!(
                "too little of it was seen to judge, which takes {needed}"
            ));
        }
        if !self.paces().any(|own| own == pace) {
            return Some("ST 2022-8 has no such type".to_owned());
        }

        let mut causes = Vec::new();
        if self.highest_burst > reads.max_burst {
            let burst = self.highest_burst;
            causes.push(format!("CINST reaches {burst}, over {}", reads.max_burst));
        }
        if level.max > reads.max_waiting as f64 {
            let waiting = level.max;
            causes.push(format!("VRX reaches {waiting}, over {}", reads.max_waiting));
        }
        if *late > 0 {
            // Levels are rounded up, so the latest packet was about half a read below the lowest.
            let micros = (0.5 - level.min) * reads.spacing_ns / 1e3;
            causes.push(format!(
                "{late} packets come after they are to be read, by up to {micros:.0} µs"
            ));
        }

        if causes.is_empty() {
            None
        } else {
            Some(causes.join("; "))
        }
    }

    /// Returns a stricter type than its verdict's, which the flow would keep to with another TROFF.
    ///
    /// Only an SDP can say that it has one, so this is `None` for a flow that has an SDP.
    pub fn pace_with_other_offset(&self) -> Option<Pace> {
        if self.is_described || self.clock == CaptureClock::Free || !self.found.rate_known {
            return None;
        }

        // An offset moves all levels alike, so it is their spread that must fit the buffer.
        let would_fit = |BufferUse { reads, level, .. }: &BufferUse| {
            level.count > 0
                && self.highest_burst <= reads.max_burst
                && level.max - level.min < reads.max_waiting as f64
        };
        let mut failed = self
            .paces()
            .take_while(|&pace| self.objection(pace).is_some());
        failed.find(|&pace| {
            let mut buffers = self.buffers.iter();
            buffers.any(|buffer| buffer.pace == pace && would_fit(buffer))
        })
    }

    /// Finds the strictest type of sender that the flow keeps to.
    pub fn verdict(&self) -> Verdict {
        let why_not = |pace: Pace| {
            let cause = self.objection(pace)?;
            Some(format!("not {}: {cause}", pace.name()))
        };

        let Some(pace) = self.paces().find(|&pace| why_not(pace).is_none()) else {
            return Verdict {
                pace: None,
                reason: why_not(Pace::Wide).unwrap_or_default(),
            };
        };

        let BufferUse { reads, level, .. } = self.buffer(pace);
        let mut reason = format!(
            "CINST is at most {} of {}, and VRX {} of {}",
            self.highest_burst, reads.max_burst, level.max, reads.max_waiting
        );
        if let Some(cause) = self.paces().next().and_then(why_not) {
            reason = format!("{reason}. It is {cause}");
        }
        Verdict {
            pace: Some(pace),
            reason,
        }
    }
}

/// How a flow cuts up its frames. Each array has the first field, and then the second.
struct Shape {
    /// The most sequence numbers that any field spans, which lost packets seldom change.
    packets: [usize; 2],
    /// The lowest row number.
    top_rows: [u16; 2],
}

impl Shape {
    fn of_sdi(raster: &Raster) -> Self {
        Self {
            packets: [st2022_6::packets_in(raster), 0],
            top_rows: [0; 2],
        }
    }

    fn of(headers: &[Header]) -> Self {
        #[derive(PartialEq, Eq, Hash)]
        struct FieldKey {
            is_second: bool,
            timestamp: u32,
            restarts: u64,
            repeats: u64,
        }
        struct Sequences {
            lowest: i64,
            highest: i64,
        }

        let mut counter = Counter::new();
        let mut fields = HashMap::new();
        let mut top_rows = [u16::MAX; 2];
        let mut newest: Option<&Header> = None;
        let mut repeats = 0;
        for header in headers {
            let Some(packet) = counter.packet(header.ssrc, header.stamp, header.time) else {
                continue;
            };

            // A picture that is sent again under its old timestamp is not one of twice the size.
            if packet.is_highest
                && let Some(last) = newest.replace(header)
            {
                let ticks = header.ticks_since(last.stamp.timestamp);
                let goes_up = (header.second_field, header.row) < (last.second_field, last.row);
                repeats += u64::from(ticks < 0 || (ticks == 0 && goes_up));
            }

            let key = FieldKey {
                is_second: header.second_field,
                timestamp: header.stamp.timestamp,
                restarts: counter.count.restarts,
                repeats,
            };
            let span = fields.entry(key).or_insert(Sequences {
                lowest: packet.sequence,
                highest: packet.sequence,
            });
            span.lowest = span.lowest.min(packet.sequence);
            span.highest = span.highest.max(packet.sequence);

            let top_row = &mut top_rows[usize::from(header.second_field)];
            *top_row = header.row.min(*top_row);
        }

        // A frame has at least one packet, even if only second fields were seen.
        let mut packets = [1, 0];
        for (key, span) in fields {
            let most = &mut packets[usize::from(key.is_second)];
            *most = (*most).max((span.highest - span.lowest + 1) as usize);
        }
        Self { packets, top_rows }
    }
}
