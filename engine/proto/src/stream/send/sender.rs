//! Giving each frame its slot on the TAI grid, and letting every flow send its part when due.

use super::ancillary::AncillaryPacker;
use super::audio::AudioPacker;
use super::counters::SendCounters;
use super::lane::{self, AnyLane, Lane, NextPacket};
use super::pacer::Pacer;
use super::sdi::SdiPacker;
use super::video::{VideoPacker, VideoPacking};
use crate::Result;
use crate::media::{Frame, Layout, Rate, Signal, TaiTime, TimeSpan};
use crate::stream::outlet::Outlet;
use crate::stream::plan::Fit;
use crate::stream::schedule::Pacing;
use crate::wire::sdp::{Description, Flow, Kind, PerFlow, Transport, Video};
use crate::wire::st2022_6;
use uuid::Uuid;

/// A frame is taken from its source this long before its period starts.
const FETCH_LEAD: TimeSpan = TimeSpan::from_micros(500);
/// A sender further behind than this, and than two frames, gives up on catching up.
const MAX_BACKLOG: TimeSpan = TimeSpan::from_millis(100);
/// How much of the stream's own time an unpaced sender covers in one poll.
const UNPACED_STRIDE: TimeSpan = TimeSpan::from_millis(1);
/// A thread that sleeps is woken late. Where that matters, it spins for this long before a packet.
const SPIN: TimeSpan = TimeSpan::from_millis(1);
/// Video that leaves at least this long before it is read can be sent by a thread that sleeps.
const RELAXED_LEAD: TimeSpan = TimeSpan::from_micros(300);
/// Sleeping may use up one part in this many of the lead. The rest is for the host's stalls.
const RELAXED_SHARE: i64 = 8;

/// Sends the flows of one signal.
///
/// Its caller repeats two steps. Once [`Sender::wants_frame_at`] has come, it calls
/// [`Sender::admit`], or [`Sender::starve`] if it has no frame. Once [`Sender::next_due`] has come,
/// it calls [`Sender::poll`], flushes the outlet, and calls [`Sender::packets_left`].
///
/// A caller that places each packet on the wire itself takes the place of the second step with
/// [`Sender::next_packet`] and [`Sender::send_at`].
///
/// Any flow can be stopped, started or moved between two frames: see [`Sender::switch_flows`].
pub struct Sender {
    rate: Rate,
    lanes: Vec<Box<dyn AnyLane>>,
    video: Option<VideoPacking>,
    /// If false, packets leave as fast as the outlet takes them.
    paced: bool,

    /// The slot that follows the last frame's, once there has been a frame.
    next_slot: Option<i64>,
    /// The source had no frame when one was wanted.
    starved: bool,
    /// How far the clock has been stepped since the frames in hand were scheduled.
    clock_step: TimeSpan,

    /// Whether any flow is switched on.
    is_any_on: bool,
    /// How many of the latest frames were admitted while none was.
    frames_unsent: usize,

    /// The frames that were admitted while some flow was on.
    frames_admitted: u64,
    frames_dropped: u64,
    periods_skipped: u64,
}

impl Sender {
    /// The most frames that a sender holds at once.
    pub const MAX_FRAMES_IN_HAND: usize = lane::DEPTH;

    /// Makes a sender of the flows in `description`, whose pictures will come in `layout`.
    pub fn new(description: &Description, layout: Layout, fit: Fit) -> Result<Self> {
        let rate = description.rate().unwrap_or(Signal::BLOCK_RATE);
        Self::at_rate(description, rate, layout, fit, Pacing::default())
    }

    /// Makes a sender for frames at `rate`, which a description of audio alone does not tell.
    pub fn at_rate(
        description: &Description,
        rate: Rate,
        layout: Layout,
        fit: Fit,
        pacing: Pacing,
    ) -> Result<Self> {
        let device = Uuid::new_v4();
        let video_essence = description.video.as_ref().map(|flow| &flow.essence);
        let mut lanes: Vec<Box<dyn AnyLane>> = Vec::new();
        let mut packing = None;

        // The light flows come first, so that they never wait behind a batch of video.
        if let Some(flow) = &description.ancillary {
            let scan = video_essence.map(|video| video.format.scan);
            let packer = AncillaryPacker::new(rate, scan);
            let lane = Lane::new(Kind::Ancillary, &flow.transport, rate, device, packer);
            lanes.push(Box::new(lane));
        }
        if let Some(flow) = &description.audio {
            let packer = AudioPacker::new(flow, rate)?;
            let lane = Lane::new(Kind::Audio, &flow.transport, rate, device, packer);
            lanes.push(Box::new(lane));
        }
        if let Some(flow) = &description.video {
            let (lane, chosen) = video_lane(flow, rate, device, layout, fit, pacing)?;
            lanes.push(lane);
            packing = Some(chosen);
        }

        Ok(Self {
            rate,
            lanes,
            video: packing,
            paced: video_essence.is_none_or(|video| video.pace.is_some()),
            next_slot: None,
            starved: false,
            clock_step: TimeSpan::ZERO,
            is_any_on: true,
            frames_unsent: 0,
            frames_admitted: 0,
            frames_dropped: 0,
            periods_skipped: 0,
        })
    }

    /// Returns how the video is cut, paced and packed, if there is video.
    pub fn video(&self) -> Option<VideoPacking> {
        self.video
    }

    /// Returns the size of the largest video datagram with its UDP header, or 0 without video.
    pub fn largest_udp(&self) -> usize {
        self.video.map_or(0, |video| video.plan.largest_udp())
    }

    /// Returns the totals since the sender was made.
    pub fn counters(&self) -> SendCounters {
        let unfinished = self.frames_in_hand().saturating_sub(self.frames_unsent);
        let mut counters = SendCounters {
            frames: self.frames_admitted.saturating_sub(unfinished as u64),
            frames_dropped: self.frames_dropped,
            periods_skipped: self.periods_skipped,
            ..SendCounters::default()
        };

        for lane in &self.lanes {
            let sent = lane.sent();
            counters.flows[lane.kind()] = sent;
            counters.frames_paced += lane.pacer().map_or(0, Pacer::frames_judged);
            counters.frames_on_time += lane.pacer().map_or(0, Pacer::frames_on_time);
            counters.sdi = counters.sdi.or(lane.sdi_sent());
            counters.packets += sent.packets;
            counters.bytes += sent.bytes;
            counters.worst_lateness = counters.worst_lateness.max(lane.worst_lateness());
        }
        counters
    }

    /// Returns how many frames have been admitted, and not yet sent on every flow. It refers to
    /// no frame that was admitted before those.
    pub fn frames_in_hand(&self) -> usize {
        let held = self.lanes.iter().map(|lane| lane.frames());
        held.max().unwrap_or(0)
    }

    fn clock_was_stepped(&self) -> bool {
        self.clock_step != TimeSpan::ZERO
    }

    /// Returns the slot that would continue the stream, unless its timeline is yet to be chosen.
    fn following_slot(&self) -> Option<i64> {
        if self.clock_was_stepped() {
            None
        } else {
            self.next_slot
        }
    }

    /// Returns when the next frame should be offered, or `None` while there is no room for it.
    ///
    /// [`TaiTime::EPOCH`] means at once.
    pub fn wants_frame_at(&self) -> Option<TaiTime> {
        // Frames of the old timeline must be gone before one of the new is taken.
        let capacity = if self.clock_was_stepped() {
            1
        } else {
            lane::DEPTH
        };
        if self.frames_in_hand() >= capacity {
            return None;
        }

        match self.following_slot() {
            Some(slot) if self.paced => Some(self.rate.time_of(slot) - FETCH_LEAD),
            _ => Some(TaiTime::EPOCH),
        }
    }

    /// Says that the source had nothing when a frame was wanted.
    pub fn starve(&mut self) {
        self.starved = true;
    }

    /// Has the frames from the next one on sent on these flows only. Call it just before
    /// [`Sender::admit`], and only while no flow [is switching](Sender::is_switching).
    ///
    /// Every flow keeps its SSRC, its sequence and its pacer, and the frame in hand is finished as
    /// it was begun. So a flow that stays on is not affected at all.
    pub fn switch_flows(&mut self, is_on: PerFlow<bool>) {
        self.is_any_on = self.lanes.iter().any(|lane| is_on[lane.kind()]);
        for lane in &mut self.lanes {
            lane.switch(is_on[lane.kind()]);
        }
    }

    /// Returns whether a flow's next packet still belongs to a frame from before the last
    /// [`Sender::switch_flows`]. Once it does not, the flow is between two frames and can be moved.
    ///
    /// One [`Sender::poll`] never builds packets of two frames for one flow.
    pub fn is_switching(&self, flow: Kind) -> bool {
        let mut lanes = self.lanes.iter();
        lanes.any(|lane| lane.kind() == flow && lane.is_switching())
    }

    /// Takes the next frame. Call it only once [`Sender::wants_frame_at`] has come. Returns false
    /// if the frame was dropped, because its period has passed.
    pub fn admit(&mut self, frame: Frame, now: TaiTime) -> bool {
        let Some(slot) = self.choose_slot(&frame, now) else {
            self.frames_dropped += 1;
            return false;
        };
        if let Some(following) = self.following_slot() {
            self.periods_skipped += (slot - following) as u64;
        }

        for lane in &mut self.lanes {
            if let Some(pacer) = lane.pacer_mut() {
                pacer.shift(self.clock_step);
            }
            lane.admit(frame.clone(), slot);
        }
        if self.is_any_on {
            self.frames_admitted += 1;
            self.frames_unsent = 0;
        } else {
            self.frames_unsent += 1;
        }

        self.next_slot = Some(slot + 1);
        self.starved = false;
        self.clock_step = TimeSpan::ZERO;
        true
    }

    /// Returns the slot in which a frame goes out, or `None` if it must be dropped.
    fn choose_slot(&self, frame: &Frame, now: TaiTime) -> Option<i64> {
        let max_backlog = MAX_BACKLOG.max(self.rate.period() * 2);
        let is_later_than =
            |slot: i64, limit: TimeSpan| self.paced && now > self.rate.time_of(slot) + limit;
        let following = self.following_slot();

        // A live source's frame has been given its slot, and goes out in that one or not at all.
        if let Some(slot) = frame.slot {
            let too_late = is_later_than(slot, max_backlog);
            let predates_clock_step = frame.time.is_some_and(|captured| captured > now);
            let slot_is_used = following.is_some_and(|following| slot < following);
            if too_late || predates_clock_step || slot_is_used {
                return None;
            }
            return Some(slot);
        }

        // Any other frame follows the last. We catch up after a stall of our own, but a source
        // that was late starts again at the next frame boundary.
        let limit = if self.starved {
            TimeSpan::ZERO
        } else {
            max_backlog
        };
        match following {
            Some(slot) if !is_later_than(slot, limit) => Some(slot),
            _ => Some(self.rate.index_at(now) + 1),
        }
    }

    /// Says that no more frames will come, so that what is held back for the next one is sent.
    pub fn finish(&mut self) {
        for lane in &mut self.lanes {
            lane.finish();
        }
    }

    /// Says that the TAI clock has jumped. Frames in hand finish on the old timeline, and the next
    /// starts on the new one.
    pub fn clock_stepped(&mut self, by: TimeSpan) {
        self.clock_step += by;
    }

    /// Returns when any lane's next packet may leave, on the timeline of the frames in hand.
    fn earliest_due(&self) -> Option<TaiTime> {
        let next = self.lanes.iter().filter_map(|lane| lane.next_packet());
        next.map(|packet| packet.release).min()
    }

    /// Returns when the next packet may leave, or `None` if there is none.
    ///
    /// [`TaiTime::EPOCH`] means at once.
    pub fn next_due(&self) -> Option<TaiTime> {
        Some(self.on_port_timeline(self.earliest_due()?))
    }

    /// Builds what is due, up to a batch of each flow, and returns how many packets that was.
    pub fn poll(&mut self, now: TaiTime, outlet: &mut dyn Outlet) -> u64 {
        let stream_time = if self.paced {
            now - self.clock_step
        } else {
            // Unpaced flows still keep their order, by running ahead on a clock of their own.
            self.earliest_due().map_or(now, |due| due + UNPACED_STRIDE)
        };

        let mut packets = 0;
        for lane in &mut self.lanes {
            packets += lane.poll(stream_time, self.paced, outlet);
        }
        packets
    }

    /// Says that every packet which has been built had left by `time`, which must have been read
    /// after they had. Until then they hold back the packets that follow.
    #[inline]
    pub fn packets_left(&mut self, time: TaiTime) {
        for pacer in self.lanes.iter_mut().filter_map(|lane| lane.pacer_mut()) {
            pacer.packets_left(time - self.clock_step);
        }
    }

    /// Returns when the thread that polls it must be awake and spinning, or `None` if it can bear
    /// being woken late.
    ///
    /// Audio, ancillary data, and video with a long lead all can. Video with a short lead cannot,
    /// and neither can video that has used up a part of a long one.
    pub fn spins_from(&self, now: TaiTime) -> Option<TaiTime> {
        let video = self
            .lanes
            .iter()
            .find(|lane| lane.kind() == Kind::Video)?
            .next_packet()?;
        let lead = self.video?.schedule.lead();
        let time_in_hand = video.deadline + self.clock_step - now;

        let is_relaxed =
            self.paced && lead >= RELAXED_LEAD && time_in_hand >= lead - lead / RELAXED_SHARE;
        if is_relaxed {
            None
        } else {
            Some(self.on_port_timeline(video.release) - SPIN)
        }
    }

    /// Returns the number of its flows, which [`Sender::next_packet`] counts from 0.
    pub fn flow_count(&self) -> usize {
        self.lanes.len()
    }

    /// Returns the window of one flow's next packet, or `None` if it has none.
    #[inline]
    pub fn next_packet(&self, flow: usize) -> Option<NextPacket> {
        let next = self.lanes[flow].next_packet()?;
        Some(NextPacket {
            release: next.release + self.clock_step,
            deadline: next.deadline + self.clock_step,
            ..next
        })
    }

    /// Builds one flow's next packet, which the outlet will send at exactly `time`. Returns false
    /// if the outlet is full.
    #[inline]
    pub fn send_at(&mut self, flow: usize, time: TaiTime, outlet: &mut dyn Outlet) -> bool {
        self.lanes[flow].send_at(time - self.clock_step, time, outlet)
    }

    /// Says that the times given to [`Sender::send_at`] may be wrong just now, so that the current
    /// frame is not counted as on time.
    pub fn doubt_timing(&mut self) {
        for pacer in self.lanes.iter_mut().filter_map(|lane| lane.pacer_mut()) {
            pacer.doubt_timing();
        }
    }

    /// Moves a time of the frames in hand onto the caller's timeline. For an unpaced sender it is
    /// always at once.
    fn on_port_timeline(&self, time: TaiTime) -> TaiTime {
        if self.paced {
            time + self.clock_step
        } else {
            TaiTime::EPOCH
        }
    }
}

/// Makes the lane of a video flow, and returns it with what its packer has chosen.
fn video_lane(
    flow: &Flow<Video>,
    rate: Rate,
    device: Uuid,
    layout: Layout,
    fit: Fit,
    pacing: Pacing,
) -> Result<(Box<dyn AnyLane>, VideoPacking)> {
    let pacer = |packing: &VideoPacking| flow.essence.pace.map(|_| Pacer::new(&packing.schedule));

    let Some(sdi) = flow.essence.sdi else {
        let packer = VideoPacker::new(flow, layout, fit, pacing)?;
        let packing = packer.packing();
        let lane = Lane::new(Kind::Video, &flow.transport, rate, device, packer);
        return Ok((Box::new(lane.paced_by(pacer(&packing))), packing));
    };

    let transport = Transport {
        payload_type: flow.transport.payload_type.or(Some(st2022_6::PAYLOAD_TYPE)),
        ..flow.transport.clone()
    };
    let packer = SdiPacker::new(flow, sdi, layout, pacing)?;
    let packing = packer.packing();
    let lane = Lane::new(Kind::Video, &transport, rate, device, packer);
    Ok((Box::new(lane.paced_by(pacer(&packing))), packing))
}
