//! The sender: gives each frame its place on the TAI grid, and lets every essence send its part when it is due.

mod ancillary;
mod audio;
mod lane;
mod video;

use super::{Fit, Outlet, Plan, Schedule};
use crate::Result;
use crate::media::{Frame, Layout, Rate, Signal, TaiTime, TimeSpan};
use crate::pixel::Level;
use crate::wire::sdp::{Description, Kind, PerFlow};
use lane::{AnyLane, Lane};

/// A frame is taken from its source this long before its period starts.
const LEAD: TimeSpan = TimeSpan::from_micros(500);
/// A sender further behind than this, and than two frames, gives up on catching up.
const HOPELESS: TimeSpan = TimeSpan::from_millis(100);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SendCounters {
    /// Frames whose every packet has gone to the port.
    pub frames: u64,
    pub packets: u64,
    /// UDP payload bytes.
    pub bytes: u64,
    /// Frame periods in which nothing was sent, because the source or the sender was late.
    pub periods_skipped: u64,
    /// Frames of a live source whose period had passed.
    pub frames_dropped: u64,
    /// The longest that any packet waited past its due time.
    pub worst_lateness: TimeSpan,
    /// Each flow's share of `packets` and `bytes`.
    pub flows: PerFlow<FlowSent>,
}

impl SendCounters {
    /// The counts of this sender and of the one that took its place.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            frames: self.frames + later.frames,
            packets: self.packets + later.packets,
            bytes: self.bytes + later.bytes,
            periods_skipped: self.periods_skipped + later.periods_skipped,
            frames_dropped: self.frames_dropped + later.frames_dropped,
            worst_lateness: self.worst_lateness.max(later.worst_lateness),
            flows: PerFlow::from_fn(|kind| FlowSent {
                packets: self.flows[kind].packets + later.flows[kind].packets,
                bytes: self.flows[kind].bytes + later.flows[kind].bytes,
            }),
        }
    }
}

/// What one flow has sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FlowSent {
    /// RTP packets, each counted once however many paths carry it.
    pub packets: u64,
    /// The UDP payload bytes of those packets.
    pub bytes: u64,
}

/// How a sender handles its video.
#[derive(Debug, Clone, Copy)]
pub struct VideoPacking {
    /// How each frame is cut into packets.
    pub plan: Plan,
    /// When those packets leave.
    pub schedule: Schedule,
    /// The instruction set that packs the pixels.
    pub level: Level,
}

pub struct Sender {
    rate: Rate,
    lanes: Vec<Box<dyn AnyLane>>,
    video: Option<VideoPacking>,
    paced: bool,
    /// The grid index of the next frame, once there has been one.
    slot: Option<i64>,
    /// The source had no frame when one was wanted.
    starved: bool,
    /// How far the clock has been stepped since the frames in hand were scheduled.
    step: TimeSpan,
    admitted: u64,
    counters: SendCounters,
}

impl Sender {
    /// Pictures will come in `layout`.
    pub fn new(description: &Description, layout: Layout, fit: Fit) -> Result<Self> {
        Self::at_rate(
            description,
            description.rate().unwrap_or(Signal::BLOCK_RATE),
            layout,
            fit,
        )
    }

    /// The same for frames at this rate, which a description of their sound alone does not tell.
    pub fn at_rate(
        description: &Description,
        rate: Rate,
        layout: Layout,
        fit: Fit,
    ) -> Result<Self> {
        let source = uuid::Uuid::new_v4();
        let (mut lanes, mut video): (Vec<Box<dyn AnyLane>>, _) = (Vec::new(), None);
        // The light flows come first, so that they never wait behind a batch of video.
        if let Some(flow) = &description.ancillary {
            let packer = ancillary::Packer::new(
                rate,
                description
                    .video
                    .as_ref()
                    .map(|flow| flow.essence.format.scan),
            );
            lanes.push(Box::new(Lane::new(
                Kind::Ancillary,
                &flow.transport,
                rate,
                source,
                packer,
            )));
        }
        if let Some(flow) = &description.audio {
            lanes.push(Box::new(Lane::new(
                Kind::Audio,
                &flow.transport,
                rate,
                source,
                audio::Packer::new(flow, rate)?,
            )));
        }
        if let Some(flow) = &description.video {
            let packer = video::Packer::new(flow, layout, fit)?;
            video = Some(packer.summary());
            lanes.push(Box::new(Lane::new(
                Kind::Video,
                &flow.transport,
                rate,
                source,
                packer,
            )));
        }
        let paced = description
            .video
            .as_ref()
            .is_none_or(|flow| flow.essence.pace.is_some());
        let counters = SendCounters::default();
        Ok(Self {
            rate,
            lanes,
            video,
            paced,
            slot: None,
            starved: false,
            step: TimeSpan::ZERO,
            admitted: 0,
            counters,
        })
    }

    /// How the video is cut, when it leaves, and the instructions that pack it.
    pub fn video(&self) -> Option<VideoPacking> {
        self.video
    }

    /// The largest datagram, with its UDP header.
    pub fn largest_udp(&self) -> usize {
        self.video.map_or(0, |video| video.plan.largest_udp())
    }

    pub fn counters(&self) -> SendCounters {
        let mut counters = self.counters;
        counters.frames = self.admitted - self.in_hand() as u64;
        for lane in &self.lanes {
            let sent = lane.sent();
            counters.flows[lane.kind()] = sent;
            counters.packets += sent.packets;
            counters.bytes += sent.bytes;
            counters.worst_lateness = counters.worst_lateness.max(lane.worst_lateness());
        }
        counters
    }

    fn in_hand(&self) -> usize {
        self.lanes
            .iter()
            .map(|lane| lane.frames())
            .max()
            .unwrap_or(0)
    }

    /// When the next frame should be offered, or `None` while there is no room for it.
    pub fn wants_frame_at(&self) -> Option<TaiTime> {
        let room = self.in_hand()
            < if self.step == TimeSpan::ZERO {
                lane::DEPTH
            } else {
                1
            };
        room.then(|| {
            self.slot
                .filter(|_| self.paced && self.step == TimeSpan::ZERO)
                .map_or(TaiTime::EPOCH, |slot| self.rate.time_of(slot) - LEAD)
        })
    }

    /// Says that the source had nothing when a frame was wanted.
    pub fn starve(&mut self) {
        self.starved = true;
    }

    /// Takes the next frame. Call it only once [`Sender::wants_frame_at`] has come.
    pub fn admit(&mut self, frame: Frame, now: TaiTime) {
        let (next_boundary, hopeless) = (
            self.rate.index_at(now) + 1,
            HOPELESS.max(self.rate.period() * 2),
        );
        let behind =
            |slot: i64, patience: TimeSpan| self.paced && now > self.rate.time_of(slot) + patience;
        let following = self.slot.filter(|_| self.step == TimeSpan::ZERO);
        let slot = match (frame.slot, following) {
            // Too late, or from before a step of the clock.
            (Some(own), _)
                if behind(own, hopeless) || frame.time > Some(now) || Some(own) < following =>
            {
                self.counters.frames_dropped += 1;
                return;
            }
            (Some(own), _) => own,
            (None, Some(slot))
                if !behind(
                    slot,
                    if self.starved {
                        TimeSpan::ZERO
                    } else {
                        hopeless
                    },
                ) =>
            {
                slot
            }
            (None, _) => next_boundary,
        };
        self.counters.periods_skipped += following.map_or(0, |following| slot - following) as u64;
        self.lanes
            .iter_mut()
            .for_each(|lane| lane.admit(frame.clone(), slot));
        (self.slot, self.starved, self.step) = (Some(slot + 1), false, TimeSpan::ZERO);
        self.admitted += 1;
    }

    /// Says that no more frames will come, so that what is held back for the next one is sent.
    pub fn finish(&mut self) {
        self.lanes.iter_mut().for_each(|lane| lane.finish());
    }

    /// Frames in hand finish on the old timeline, and the next starts on the new one.
    pub fn clock_stepped(&mut self, by: TimeSpan) {
        self.step += by;
    }

    fn earliest(&self) -> Option<TaiTime> {
        self.lanes.iter().filter_map(|lane| lane.next_due()).min()
    }

    /// When the next packet may leave, or `None` if there is none.
    pub fn next_due(&self) -> Option<TaiTime> {
        self.earliest().map(|due| {
            if self.paced {
                due + self.step
            } else {
                TaiTime::EPOCH
            }
        })
    }

    /// Builds what is due, up to a batch of each flow, and returns how many packets that was.
    pub fn poll(&mut self, now: TaiTime, outlet: &mut dyn Outlet) -> u64 {
        // Unpaced flows still keep their order, by running ahead on a clock of their own.
        let now = if self.paced {
            now - self.step
        } else {
            self.earliest()
                .map_or(now, |due| due + TimeSpan::from_millis(1))
        };
        self.lanes
            .iter_mut()
            .map(|lane| lane.poll(now, self.paced, outlet))
            .sum()
    }
}
