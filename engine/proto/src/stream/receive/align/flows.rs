//! All that a receiver has for each of its flows, and giving each datagram to its flow.

use super::blocks::BlockCutter;
use super::follower::{Basis, Follower};
use super::video_flow::VideoFlow;
use crate::Result;
use crate::media::{Layout, Rate, Signal, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::ancillary::AncillaryUnpacker;
use crate::stream::receive::audio::AudioUnpacker;
use crate::stream::receive::counters::{FlowTiming, ReceiveCounters};
use crate::stream::receive::lane::Lane;
use crate::stream::receive::presence::Presence;
use crate::stream::receive::stock::FrameNeed;
use crate::stream::receive::timeline::Timeline;
use crate::wire::extension::Grain;
use crate::wire::sdp::{self, Description, Flow, Kind, PerFlow};
use crate::wire::{rfc8331, udp::Datagram};

/// The frames that are open at once with one path, for reordering across a frame boundary.
const MIN_OPEN_FRAMES: usize = 2;
/// Where the frame rate is not stated, the frames within a span of time are counted at this rate.
const FAST_RATE_GUESS: Rate = Rate::whole(60);
/// Where the frame rate is not stated, blocks of audio are made big enough for this rate.
const SLOW_RATE_GUESS: Rate = Rate::whole(10);
/// They are always big enough for this rate, so that the video can be switched to any usual one.
const SLOWEST_USUAL_RATE: Rate = Rate::whole(23);
/// Besides the frames of the longest wait: the one that is awaited, and two that a switch needs.
const SPARE_ADDED_FRAMES: usize = 4;
/// The frames in two of the largest FEC matrices, which may all be finished by one repair.
const HELD_FOR_FEC: usize = 3;
const MAX_ADDED_FRAMES: usize = 512;

/// How much memory the flows of a description need.
#[derive(Clone, Copy)]
pub struct Sizing {
    /// The frames that the faster of two paths may have begun before the slower.
    pub within_skew: usize,
    /// The frames, and the blocks of audio and data, that a receiver starts with.
    pub buffers: usize,
    /// The most frames that may be added while pictures wait.
    pub most_added: usize,
    /// The slowest rate at which frames may be delivered.
    pub slowest_rate: Rate,
}

impl Sizing {
    /// The sizing for a caller that may hold `held` frames at once.
    pub fn of(description: &Description, held: usize) -> Self {
        let (fastest_rate, rate) = match &description.video {
            Some(flow) if !flow.essence.rate_known => (FAST_RATE_GUESS, SLOW_RATE_GUESS),
            Some(flow) => (flow.essence.format.rate, flow.essence.format.rate),
            None => (FAST_RATE_GUESS, Signal::BLOCK_RATE),
        };
        let frames_in = |span: TimeSpan| fastest_rate.count_in(span) as usize;

        let skew = description.skew();
        let within_skew = if skew > TimeSpan::ZERO {
            frames_in(skew) + 1
        } else {
            0
        };
        // Finished pictures wait for the slower path too, where there is audio or ancillary data.
        let has_several_flows = description.transports().count() > 1;
        let waiting_frames = if has_several_flows { within_skew } else { 0 };
        // The packets of an SDI signal are held while its raster is found, or a gap is filled.
        let held_packets = if description.sdi().is_some() {
            HELD_FOR_FEC
        } else {
            0
        };
        let longest_wait = description.alignment.max_delay + skew;

        Self {
            within_skew,
            buffers: held.max(1) + MIN_OPEN_FRAMES + within_skew + waiting_frames + held_packets,
            most_added: (frames_in(longest_wait) + SPARE_ADDED_FRAMES).min(MAX_ADDED_FRAMES),
            slowest_rate: if rate.period() > SLOWEST_USUAL_RATE.period() {
                rate
            } else {
                SLOWEST_USUAL_RATE
            },
        }
    }

    /// Returns the frame memory for this video.
    pub fn need(&self, video: &sdp::Video, layout: Layout) -> FrameNeed {
        FrameNeed {
            format: video.format,
            layout,
            buffers: self.buffers,
            most_added: self.most_added,
        }
    }
}

/// The audio of a signal.
pub struct AudioFlow {
    /// Handles its RTP.
    pub lane: Lane,
    /// Handles its payloads.
    pub unpacker: AudioUnpacker,
    /// Whether its packets keep coming.
    pub presence: Presence,
    /// Where it stands against the video.
    pub follower: Follower,
    /// Makes its blocks.
    pub cutter: BlockCutter,
    /// Where its last block ended, in samples of the output's time.
    pub delivered_until: Option<i64>,
}

impl AudioFlow {
    fn new(flow: &Flow<sdp::Audio>, description: &Description, sizing: Sizing) -> Result<Self> {
        let format = flow.essence.format;
        let limit = description.alignment.max_delay;
        let has_own_clock = flow.transport.has_own_clock || video_has_own_clock(description);
        Ok(Self {
            lane: Lane::new(&flow.transport, format.clock()),
            unpacker: AudioUnpacker::new(format, limit),
            presence: Presence::default(),
            follower: Follower::new(limit, has_own_clock, true),
            cutter: BlockCutter::new(format, sizing.slowest_rate, sizing.buffers)?,
            delivered_until: None,
        })
    }

    fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let Self { lane, unpacker, .. } = self;
        let Some(packet) = lane.screen(datagram, path) else {
            return;
        };
        let header = &packet.rtp.header;
        let payload = packet.rtp.payload;

        let is_other_format =
            lane.may_be_ours(header, time) && !unpacker.inspect(header, payload.len());
        // A payload that spans several buffers is too large to be ST 2110-30 audio.
        let samples = payload.head();
        if is_other_format || samples.len() != payload.len() || !unpacker.fits(samples) {
            lane.counters.malformed += 1;
            return;
        }

        if let Some(arrival) = lane.place(&packet, 0, time)
            && !unpacker.accept(arrival, samples)
        {
            lane.counters.late += 1;
        }
    }
}

/// The ancillary data of a signal.
pub struct AncillaryFlow {
    /// Handles its RTP.
    pub lane: Lane,
    /// Handles its payloads.
    pub unpacker: AncillaryUnpacker,
    /// Whether its packets keep coming.
    pub presence: Presence,
    /// Where it stands against the video.
    pub follower: Follower,
}

impl AncillaryFlow {
    fn new(flow: &Flow<sdp::Ancillary>, description: &Description, sizing: Sizing) -> Self {
        let limit = description.alignment.max_delay;
        let has_own_clock = flow.transport.has_own_clock || video_has_own_clock(description);
        Self {
            lane: Lane::new(&flow.transport, VIDEO_CLOCK),
            unpacker: AncillaryUnpacker::new(sizing.buffers, limit),
            presence: Presence::default(),
            follower: Follower::new(limit, has_own_clock, false),
        }
    }

    fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let Self { lane, unpacker, .. } = self;
        let Some(packet) = lane.screen(datagram, path) else {
            return;
        };
        let Some(payload) = rfc8331::Payload::parse(packet.rtp.payload.head()) else {
            lane.counters.malformed += 1;
            return;
        };

        if let Some(arrival) = lane.place(&packet, payload.sequence_high, time) {
            unpacker.accept(arrival, &payload);
        }
    }
}

fn video_has_own_clock(description: &Description) -> bool {
    description
        .transport(Kind::Video)
        .is_some_and(|transport| transport.has_own_clock)
}

/// The flows of one signal.
pub struct Flows {
    /// Its video, if it has any.
    pub video: Option<VideoFlow>,
    /// Its audio, if it has any.
    pub audio: Option<AudioFlow>,
    /// Its ancillary data, if it has any.
    pub ancillary: Option<AncillaryFlow>,
}

impl Flows {
    /// Makes the `wanted` flows of a description, with pictures in `layout`.
    pub fn new(
        description: &Description,
        wanted: PerFlow<bool>,
        layout: Layout,
        sizing: Sizing,
    ) -> Result<Self> {
        let mut flows = Self {
            video: None,
            audio: None,
            ancillary: None,
        };
        if wanted.video
            && let Some(flow) = &description.video
        {
            let need = sizing.need(&flow.essence, layout);
            let open_frames = MIN_OPEN_FRAMES + sizing.within_skew;
            flows.video = Some(VideoFlow::new(flow, description, need, open_frames)?);
        }
        if wanted.audio
            && let Some(flow) = &description.audio
        {
            flows.audio = Some(AudioFlow::new(flow, description, sizing)?);
        }
        if wanted.ancillary
            && let Some(flow) = &description.ancillary
        {
            flows.ancillary = Some(AncillaryFlow::new(flow, description, sizing));
        }
        Ok(flows)
    }

    /// Gives a datagram to the audio or the ancillary data, if it is for one that is `open`.
    pub fn light_packet(
        &mut self,
        open: PerFlow<bool>,
        path: usize,
        datagram: &Datagram,
        time: TaiTime,
    ) {
        if open.audio
            && let Some(audio) = &mut self.audio
            && audio.lane.is_for(datagram)
        {
            audio.packet(path, datagram, time);
        } else if open.ancillary
            && let Some(ancillary) = &mut self.ancillary
            && ancillary.lane.is_for(datagram)
        {
            ancillary.packet(path, datagram, time);
        }
    }

    /// Returns whether it has audio or ancillary data.
    #[inline]
    pub fn has_followers(&self) -> bool {
        self.audio.is_some() || self.ancillary.is_some()
    }

    /// Returns the lane of one flow.
    pub fn lane(&self, kind: Kind) -> Option<&Lane> {
        match kind {
            Kind::Video => Some(&self.video.as_ref()?.lane),
            Kind::Audio => Some(&self.audio.as_ref()?.lane),
            Kind::Ancillary => Some(&self.ancillary.as_ref()?.lane),
        }
    }

    /// Returns the timeline of one flow, once that has a place in the output.
    pub fn placed(&self, kind: Kind) -> Option<&Timeline> {
        match kind {
            Kind::Video => {
                let video = self.video.as_ref()?;
                video.is_placed.then_some(&video.pictures.timeline)
            }
            Kind::Audio => {
                let audio = self.audio.as_ref()?;
                audio.follower.basis.and(Some(&audio.unpacker.timeline))
            }
            Kind::Ancillary => {
                let data = self.ancillary.as_ref()?;
                data.follower.basis.and(Some(&data.unpacker.timeline))
            }
        }
    }

    /// Returns each flow's presence, with the count of what it has brought.
    pub fn presences(&mut self) -> [Option<(&mut Presence, u64)>; 3] {
        let video = self.video.as_mut();
        let audio = self.audio.as_mut();
        let data = self.ancillary.as_mut();
        [
            video.map(|flow| (&mut flow.presence, flow.pictures.count)),
            audio.map(|flow| (&mut flow.presence, flow.lane.counters.packets)),
            data.map(|flow| (&mut flow.presence, flow.lane.counters.packets)),
        ]
    }

    /// Returns the latest header extensions of the first flow that has had any.
    pub fn latest_grain(&self) -> Option<Grain> {
        Kind::ALL
            .into_iter()
            .find_map(|kind| self.lane(kind)?.latest_grain())
    }

    /// Returns what one flow has counted, and its state.
    ///
    /// Once it `has_ended`, what it still holds is counted as skipped.
    pub fn counters_of(&self, kind: Kind, skew: TimeSpan, has_ended: bool) -> ReceiveCounters {
        let mut counters = ReceiveCounters::default();
        self.add_counters(kind, skew, has_ended, &mut counters);
        counters
    }

    /// Fills in the part of `counters` that is about one flow.
    pub fn add_counters(
        &self,
        kind: Kind,
        skew: TimeSpan,
        has_ended: bool,
        counters: &mut ReceiveCounters,
    ) {
        if let Some(lane) = self.lane(kind) {
            counters.flows[kind] = lane.counters(skew);
        }
        match (kind, &self.video, &self.audio, &self.ancillary) {
            (Kind::Video, Some(video), ..) => {
                counters.timing.video = timing_of(&video.pictures.timeline, &video.presence);
                video.add_counters(has_ended, counters);
            }
            (Kind::Audio, _, Some(audio), _) => {
                let unpacker = &audio.unpacker;
                counters.timing.audio =
                    self.timing_of_follower(&unpacker.timeline, &audio.presence, &audio.follower);
                counters.audio_mismatch = unpacker.mismatch();
                counters.other_sample_rate = unpacker.other_rate;
                counters.samples = unpacker.ring.counters;
                if has_ended {
                    counters.samples.skipped += unpacker.ring.held(i64::MIN..i64::MAX);
                }
            }
            (Kind::Ancillary, .., Some(data)) => {
                let unpacker = &data.unpacker;
                counters.timing.ancillary =
                    self.timing_of_follower(&unpacker.timeline, &data.presence, &data.follower);
                counters.anc = unpacker.counters;
                if has_ended {
                    counters.anc.skipped += unpacker.waiting() as u64;
                }
            }
            _ => {}
        }
    }

    fn timing_of_follower(
        &self,
        timeline: &Timeline,
        presence: &Presence,
        follower: &Follower,
    ) -> FlowTiming {
        let mut timing = timing_of(timeline, presence);
        let Some(lead) = self.placed(Kind::Video).or(self.placed(Kind::Audio)) else {
            return timing;
        };

        if follower.basis == Some(Basis::Arrival) {
            timing.shift = Some(timeline.displacement() - lead.displacement());
        }
        timing.shifts = follower.shifts;
        timing.lag_when_shifted = follower.lag_when_shifted;
        timing.has_own_clock = follower.has_own_clock;
        if follower.drift.is_followed {
            timing.drift_ppm = Some((-follower.drift.rate * 1e6).round() as i32);
        }
        timing
    }
}

fn timing_of(timeline: &Timeline, presence: &Presence) -> FlowTiming {
    FlowTiming {
        delay: timeline.delay(),
        is_missing: presence.is_missing,
        outages: presence.outages,
        steps: timeline.breaks.steps,
        last_step: timeline.last_step,
        is_irregular: timeline.is_irregular,
        ..FlowTiming::default()
    }
}
