//! Setting up the flows of a signal, and giving each datagram to its flow.

use super::ancillary::AncillaryUnpacker;
use super::audio::AudioUnpacker;
use super::counters::ReceiveCounters;
use super::lane::Lane;
use super::stock::{FrameNeed, FrameStock};
use super::video::{VideoUnpacker, VideoUnpacking};
use crate::Result;
use crate::media::{Allocator, Layout, Rate, Signal, SteadyTime, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::probe::Probe;
use crate::wire::extension::Grain;
use crate::wire::sdp::Description;
use crate::wire::{rfc4175, rfc8331, udp::Datagram};
use std::net::SocketAddrV4;

/// The frames that are open at once with one path, for reordering across a frame boundary.
const MIN_OPEN_FRAMES: usize = 2;
/// Where the frame rate is not stated, the frames within the skew are counted at this rate.
const FAST_RATE_GUESS: Rate = Rate::whole(60);
/// Where the frame rate is not stated, blocks of audio are made big enough for this rate.
const SLOW_RATE_GUESS: Rate = Rate::whole(10);
/// Audio that shows another format before more packets than this were taken was never right.
const AUDIO_START_PACKETS: u64 = 8;

/// The two halves that receive one flow.
pub(super) struct Flow<U> {
    /// Handles its RTP.
    pub lane: Lane,
    /// Handles its payloads.
    pub unpacker: U,
}

/// Receives the flows of one signal.
///
/// Its caller gives it each datagram with [`Receiver::packet`], calls [`Receiver::tick`] whenever
/// no more are waiting, and collects frames with [`Receiver::pop`]. None of those allocates.
pub struct Receiver {
    pub(super) video: Option<Flow<VideoUnpacker>>,
    pub(super) audio: Option<Flow<AudioUnpacker>>,
    pub(super) ancillary: Option<Flow<AncillaryUnpacker>>,
    /// If set, this times the video's packets.
    pub probe: Option<Box<Probe>>,

    /// The counters of delivered frames. [`Receiver::counters`] fills in the rest.
    pub(super) delivered: ReceiveCounters,
    /// The time of the last [`Receiver::tick`].
    pub(super) now: SteadyTime,
    /// How far apart two paths may be. It is zero with one path.
    pub(super) skew: TimeSpan,
    /// The frames that may be incomplete at once.
    pub(super) open_frames: usize,
    /// No more packets will come.
    pub(super) finished: bool,
    /// The one path from which the picture's shape is learnt, since that takes packets in a row.
    inspected_path: Option<usize>,
}

/// Returns how many frames the faster of two paths may have begun before the slower.
fn frames_within_skew(description: &Description) -> usize {
    let skew = description.skew();
    if skew <= TimeSpan::ZERO {
        return 0;
    }
    let rate = match &description.video {
        Some(flow) if !flow.essence.rate_known => FAST_RATE_GUESS,
        _ => description.rate().unwrap_or(FAST_RATE_GUESS),
    };
    rate.count_in(skew) as usize + 1
}

/// Returns the slowest rate at which frames may be delivered.
fn slowest_frame_rate(description: &Description) -> Rate {
    match &description.video {
        Some(flow) if flow.essence.rate_known => flow.essence.format.rate,
        Some(_) => SLOW_RATE_GUESS,
        None => Signal::BLOCK_RATE,
    }
}

impl Receiver {
    /// Makes a receiver of the flows in `description`, which unpacks pictures into `layout`.
    ///
    /// The caller may hold `held` frames at once, the newest among them.
    pub fn new(
        description: &Description,
        layout: Layout,
        held: usize,
        allocate: Allocator,
    ) -> Result<Self> {
        let mut receiver = Self::unstocked(description, layout, held)?;
        receiver.stock(None, allocate)?;
        Ok(receiver)
    }

    /// Makes a receiver without frame memory, which [`Receiver::stock`] must give it before the
    /// first packet. The arguments are those of [`Receiver::new`].
    pub fn unstocked(description: &Description, layout: Layout, held: usize) -> Result<Self> {
        description.validate()?;
        let skew = description.skew();

        let within_skew = frames_within_skew(description);
        let open_frames = MIN_OPEN_FRAMES + within_skew;
        // Finished pictures wait as long again where there is audio or ancillary data.
        let has_several_flows = description.transports().count() > 1;
        let waiting_frames = if has_several_flows { within_skew } else { 0 };
        let buffers = held.max(1) + open_frames + waiting_frames;

        let video = match &description.video {
            Some(flow) => {
                let unpacker =
                    VideoUnpacker::new(&flow.essence, layout, buffers, open_frames, skew)?;
                let period = flow.essence.format.rate.period();
                let lane = Lane::new(&flow.transport, VIDEO_CLOCK).with_frame_period(period);
                Some(Flow { lane, unpacker })
            }
            None => None,
        };
        let audio = description.audio.as_ref().map(|flow| {
            let format = flow.essence.format;
            Flow {
                lane: Lane::new(&flow.transport, format.clock()),
                unpacker: AudioUnpacker::new(format, slowest_frame_rate(description), buffers),
            }
        });
        let ancillary = description.ancillary.as_ref().map(|flow| Flow {
            lane: Lane::new(&flow.transport, VIDEO_CLOCK),
            unpacker: AncillaryUnpacker::new(buffers),
        });

        Ok(Self {
            video,
            audio,
            ancillary,
            probe: None,
            delivered: ReceiveCounters::default(),
            now: SteadyTime::EPOCH,
            skew,
            open_frames,
            finished: false,
            inspected_path: None,
        })
    }

    /// Returns the frame memory that it needs, or `None` without video.
    pub fn frame_need(&self) -> Option<FrameNeed> {
        self.video.as_ref().map(|video| video.unpacker.need())
    }

    /// Takes an earlier receiver's frame memory if that had the same need, or else makes its own.
    pub fn stock(&mut self, used: Option<FrameStock>, allocate: Allocator) -> Result<()> {
        match &mut self.video {
            Some(video) => video.unpacker.stock(used, allocate),
            None => Ok(()),
        }
    }

    /// Ends the receiver, and returns its frame memory for another to use.
    pub fn into_stock(self) -> Option<FrameStock> {
        self.video.map(|video| video.unpacker.into_stock())
    }

    /// Returns how the video is unpacked, if there is video.
    pub fn video(&self) -> Option<VideoUnpacking> {
        self.video.as_ref().map(|video| video.unpacker.unpacking())
    }

    /// Returns the destination of every path of every flow.
    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.lanes()
            .flat_map(|lane| &lane.transport.paths)
            .map(|path| path.destination)
    }

    /// Takes one datagram, with the time of its arrival. One for none of the flows is ignored.
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        self.packet_on(0, datagram, time);
    }

    /// Takes one datagram from the interface of path 0 or path 1.
    ///
    /// `path` counts only where the datagram's addresses fit both paths.
    pub fn packet_on(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let path = path.min(1);
        if self
            .video
            .as_ref()
            .is_some_and(|video| video.lane.is_for(datagram))
        {
            self.video_packet(path, datagram, time);
        } else {
            self.other_packet(path, datagram, time);
        }
    }

    #[inline(always)]
    fn video_packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let Some(Flow { lane, unpacker }) = &mut self.video else {
            return;
        };
        let Some(packet) = lane.screen(datagram, path) else {
            return;
        };
        let header = &packet.rtp.header;

        let inspected_path = *self.inspected_path.get_or_insert(packet.path);
        let Some(payload) = rfc4175::Payload::parse(packet.rtp.payload) else {
            lane.counters.malformed += 1;
            return;
        };
        let fits = if packet.path == inspected_path && lane.may_be_ours(header, time) {
            unpacker.inspect(header, &payload)
        } else {
            unpacker.fits(&payload)
        };
        if !fits {
            lane.counters.malformed += 1;
            return;
        }

        let Some(arrival) = lane.place(&packet, payload.sequence_high, time) else {
            return;
        };
        if !unpacker.accept(arrival, &payload) {
            lane.counters.late += 1;
        }
        if let Some(probe) = &mut self.probe {
            probe.packet(arrival.sequence, header.timestamp, time);
        }
    }

    /// Handles the light flows, out of line so that the video's path stays small.
    #[inline(never)]
    fn other_packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        if let Some(audio) = &mut self.audio
            && audio.lane.is_for(datagram)
        {
            audio.packet(path, datagram, time);
        } else if let Some(ancillary) = &mut self.ancillary
            && ancillary.lane.is_for(datagram)
        {
            ancillary.packet(path, datagram, time);
        }
    }

    /// Lets time pass, so that waits for what is missing can end. Call it only when no packet is
    /// waiting to be read.
    pub fn tick(&mut self, now: SteadyTime) {
        self.now = now;
        if let Some(video) = &mut self.video {
            video.unpacker.tick(now);
        }
    }

    /// Ends the stream, so that [`Receiver::pop`] gives out all that is left.
    ///
    /// With `cut_off` it is we who stop, so a frame that is still coming is left out, and is not
    /// counted as damaged.
    pub fn finish(&mut self, cut_off: bool) {
        self.finished = true;
        if let Some(video) = &mut self.video {
            if cut_off {
                video.unpacker.close_ended();
            } else {
                video.unpacker.close_all();
            }
        }
        if let Some(ancillary) = &mut self.ancillary {
            ancillary.unpacker.finish();
        }
    }

    /// Returns whether a flow has shown itself to be in another format from its start.
    pub fn is_wrong_format(&self) -> bool {
        let wrong_audio = self.audio.as_ref().is_some_and(|audio| {
            audio.lane.counters.packets <= AUDIO_START_PACKETS
                && audio.unpacker.mismatch().is_some()
        });
        let video = self.video.as_ref();
        wrong_audio || video.is_some_and(|video| video.unpacker.is_wrong_format(self.finished))
    }

    /// Returns whether the next frame would find all its buffers.
    pub fn has_room(&self) -> bool {
        let video = self.video.as_ref();
        video.is_none_or(|video| video.unpacker.has_free_buffer()) && self.has_blocks()
    }

    /// Returns whether the next frame's audio and ancillary data would find their buffers.
    pub fn has_blocks(&self) -> bool {
        let audio = self.audio.as_ref();
        let ancillary = self.ancillary.as_ref();
        audio.is_none_or(|audio| audio.unpacker.has_free_block())
            && ancillary.is_none_or(|ancillary| ancillary.unpacker.has_free_block())
    }

    /// Returns the lanes that there are, in the order video, audio, ancillary data.
    fn lanes(&self) -> impl Iterator<Item = &Lane> {
        let video = self.video.as_ref().map(|flow| &flow.lane);
        let audio = self.audio.as_ref().map(|flow| &flow.lane);
        let ancillary = self.ancillary.as_ref().map(|flow| &flow.lane);
        [video, audio, ancillary].into_iter().flatten()
    }

    /// Returns the latest header extensions of the first flow that has had any.
    pub(super) fn latest_grain(&self) -> Option<Grain> {
        self.lanes().find_map(Lane::latest_grain)
    }

    /// Returns the totals since the receiver was made, and the present state of its stream.
    pub fn counters(&self) -> ReceiveCounters {
        let mut counters = self.delivered;

        if let Some(Flow { lane, unpacker }) = &self.video {
            counters.flows.video = lane.counters(self.skew);
            counters.frames_dropped = unpacker.dropped;
            counters.frames_skipped = unpacker.skipped;
            counters.mismatch = unpacker.mismatch(self.finished);
            counters.other_rate = unpacker.other_rate();
            counters.rate = unpacker.rate_known.then_some(unpacker.format.rate);
        }
        if let Some(Flow { lane, unpacker }) = &self.audio {
            counters.flows.audio = lane.counters(self.skew);
            counters.audio_mismatch = unpacker.mismatch();
        }
        if let Some(Flow { lane, unpacker }) = &self.ancillary {
            counters.flows.ancillary = lane.counters(self.skew);
            counters.anc_packets = unpacker.packets;
            counters.anc_faulty = unpacker.faulty;
            counters.anc_dropped = unpacker.dropped;
        }

        if let Some(grain) = self.latest_grain() {
            counters.identity = grain.identity;
            counters.timecode = counters.timecode.or(grain.timecode);
        }
        counters
    }
}

impl Flow<AudioUnpacker> {
    fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let Self { lane, unpacker } = self;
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

impl Flow<AncillaryUnpacker> {
    fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        let Self { lane, unpacker } = self;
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
