//! The receiver: sorts packets into their flows. [`assemble`] then joins the flows into frames.

mod ancillary;
mod assemble;
mod audio;
mod coverage;
mod lane;
mod paths;
mod raster;
mod video;

pub use lane::{FlowCounters, ForeignPacket};
pub use paths::PathCounters;
pub use raster::Mismatch;
pub use video::{FrameNeed, FrameStock};

use super::Probe;
use crate::Result;
use crate::media::{
    Allocator, Identity, Layout, PageKind, Rate, Signal, SteadyTime, TaiTime, TimeSpan, Timecode,
    VIDEO_CLOCK,
};
use crate::pixel::Level;
use crate::wire::sdp::{Description, Kind, PerFlow};
use crate::wire::{rfc4175, rfc8331, udp::Datagram};
use lane::Lane;
use std::net::SocketAddrV4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ReceiveCounters {
    /// Frames delivered, damaged ones too.
    pub frames: u64,
    pub frames_damaged: u64,
    /// Frames lost because no buffer was free.
    pub frames_dropped: u64,
    /// Frames not shown: one joined in the middle, or those of another format.
    pub frames_skipped: u64,
    /// Indexed by [`crate::wire::sdp::Kind`].
    pub flows: PerFlow<FlowCounters>,
    pub anc_packets: u64,
    /// Ancillary packets with a wrong parity or checksum.
    pub anc_faulty: u64,
    pub anc_dropped: u64,
    /// Set while the video is not in the format that we expect.
    pub mismatch: Option<Mismatch>,
    /// The bytes of an instant of sound, while that is not what we expect.
    pub audio_mismatch: Option<usize>,
    /// The rate of the video's timestamps, while that is not what we expect.
    pub other_rate: Option<Rate>,
    /// The video's rate, once it is known.
    pub rate: Option<Rate>,
    pub identity: Identity,
    pub timecode: Option<Timecode>,
}

impl ReceiveCounters {
    /// The counts of both, and the state of the later.
    pub fn followed_by(self, later: Self) -> Self {
        Self {
            frames: self.frames + later.frames,
            frames_damaged: self.frames_damaged + later.frames_damaged,
            frames_dropped: self.frames_dropped + later.frames_dropped,
            frames_skipped: self.frames_skipped + later.frames_skipped,
            flows: PerFlow::from_fn(|kind| self.flows[kind].followed_by(later.flows[kind])),
            anc_packets: self.anc_packets + later.anc_packets,
            anc_faulty: self.anc_faulty + later.anc_faulty,
            anc_dropped: self.anc_dropped + later.anc_dropped,
            ..later
        }
    }

    /// One counter, summed over the flows.
    pub fn total(&self, counter: impl Fn(&FlowCounters) -> u64) -> u64 {
        self.flows.iter().map(counter).sum()
    }
}

/// How a receiver handles its video.
#[derive(Debug, Clone, Copy)]
pub struct VideoUnpacking {
    /// The instruction set that unpacks the pixels.
    pub level: Level,
    /// The kind of memory that the frames are in.
    pub pages: PageKind,
}

pub struct Receiver {
    video: Option<(Lane, video::Unpacker)>,
    audio: Option<(Lane, audio::Unpacker)>,
    ancillary: Option<(Lane, ancillary::Unpacker)>,
    /// Times the video's packets, if set.
    pub probe: Option<Box<Probe>>,
    counters: ReceiveCounters,
    /// The last [`Receiver::tick`].
    now: SteadyTime,
    skew: TimeSpan,
    /// Frames that may be incomplete at once: two for reordering across a boundary, and those within the skew.
    open_frames: usize,
    /// The path from which the picture's shape is learnt, since that takes packets in a row.
    lead_path: Option<usize>,
    finished: bool,
}

impl Receiver {
    /// Pictures are unpacked into `layout`. The caller may hold `held` frames at once, the newest among them.
    pub fn new(
        description: &Description,
        layout: Layout,
        held: usize,
        allocate: Allocator,
    ) -> Result<Self> {
        let mut receiver = Self::unstocked(description, layout, held)?;
        receiver.stock(None, allocate).map(|()| receiver)
    }

    /// The same without frame memory, which [`Receiver::stock`] must give it before the first packet.
    pub fn unstocked(description: &Description, layout: Layout, held: usize) -> Result<Self> {
        description.validate()?;
        let (skew, fastest) = (
            description.skew(),
            description.rate().filter(|_| {
                description
                    .video
                    .as_ref()
                    .is_none_or(|flow| flow.essence.rate_known)
            }),
        );
        let within_skew = if skew > TimeSpan::ZERO {
            fastest.unwrap_or(Rate::whole(60)).count_in(skew) as usize + 1
        } else {
            0
        };
        // Finished pictures wait as long again where there is sound or data.
        let waiting = if description.transports().count() > 1 {
            within_skew
        } else {
            0
        };
        let (open_frames, mut video) = (2 + within_skew, None);
        let buffers = held.max(1) + open_frames + waiting;
        let mut slowest = Signal::BLOCK_RATE;
        if let Some(flow) = &description.video {
            let unpacker = video::Unpacker::new(&flow.essence, layout, buffers, open_frames, skew)?;
            video = Some((
                Lane::new(&flow.transport, VIDEO_CLOCK)
                    .pausing_for(flow.essence.format.rate.period()),
                unpacker,
            ));
            slowest = if flow.essence.rate_known {
                flow.essence.format.rate
            } else {
                Rate::whole(10)
            };
        }
        let audio = description.audio.as_ref().map(|flow| {
            let format = flow.essence.format;
            (
                Lane::new(&flow.transport, format.clock()),
                audio::Unpacker::new(format, slowest, buffers),
            )
        });
        let ancillary = description.ancillary.as_ref();
        let ancillary = ancillary.map(|flow| {
            (
                Lane::new(&flow.transport, VIDEO_CLOCK),
                ancillary::Unpacker::new(buffers),
            )
        });
        let counters = ReceiveCounters::default();
        Ok(Self {
            video,
            audio,
            ancillary,
            probe: None,
            counters,
            now: SteadyTime::EPOCH,
            skew,
            open_frames,
            lead_path: None,
            finished: false,
        })
    }

    pub fn frame_need(&self) -> Option<FrameNeed> {
        self.video.as_ref().map(|(_, video)| video.need)
    }

    /// Takes an earlier receiver's frame memory if that had the same need, and otherwise makes its own.
    pub fn stock(&mut self, used: Option<FrameStock>, allocate: Allocator) -> Result<()> {
        self.video
            .as_mut()
            .map_or(Ok(()), |(_, video)| video.stock(used, allocate))
    }

    pub fn into_stock(self) -> Option<FrameStock> {
        self.video.map(|(_, video)| video.into_stock())
    }

    /// The instructions that unpack the video, and the memory that it goes to.
    pub fn video(&self) -> Option<VideoUnpacking> {
        self.video.as_ref().map(|(_, video)| VideoUnpacking {
            level: video.kernel.level(),
            pages: video.pages,
        })
    }

    /// Takes one datagram, with the TAI time of its arrival.
    pub fn packet(&mut self, datagram: &Datagram, time: TaiTime) {
        self.packet_on(0, datagram, time);
    }

    /// The same, with the path that its port is for. That counts only where the addresses do not tell.
    pub fn packet_on(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        match self
            .video
            .as_ref()
            .is_some_and(|flow| flow.0.is_for(datagram))
        {
            true => self.video_packet(path.min(1), datagram, time),
            false => self.other_packet(path.min(1), datagram, time),
        };
    }

    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.lanes()
            .into_iter()
            .flatten()
            .flat_map(|lane| &lane.transport.paths)
            .map(|path| path.destination)
    }

    /// Returns `None` as soon as a packet has been counted and goes no further.
    #[inline(always)]
    fn video_packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) -> Option<()> {
        let ((lane, video), bytes) = (self.video.as_mut()?, datagram.payload.len());
        let packet = lane.open(datagram, path)?;
        let payload = rfc4175::Payload::parse(packet.payload);
        let leads = *self.lead_path.get_or_insert(lane.path) == lane.path
            && lane.may_be_ours(&packet.header, time);
        let fits = |payload: &_| {
            if leads {
                video.raster.inspect(&packet.header, payload)
            } else {
                video.raster.fits(payload)
            }
        };
        let payload = lane.unless_malformed(payload.filter(fits))?;
        let arrival = lane.place(&packet.header, payload.sequence_high, bytes, time)?;
        lane.counters.late += u64::from(!video.accept(arrival, &payload));
        self.probe
            .as_mut()?
            .packet(arrival.sequence, packet.header.timestamp, time);
        Some(())
    }

    #[inline(never)]
    fn other_packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) -> Option<()> {
        let bytes = datagram.payload.len();
        if let Some((lane, audio)) = self.audio.as_mut().filter(|flow| flow.0.is_for(datagram)) {
            let packet = lane.open(datagram, path)?;
            let fits = !lane.may_be_ours(&packet.header, time)
                || audio.inspect(&packet.header, packet.payload.len());
            let whole = Some(packet.payload.head())
                .filter(|head| head.len() == packet.payload.len() && fits && audio.fits(head));
            let samples = lane.unless_malformed(whole)?;
            let arrival = lane.place(&packet.header, 0, bytes, time)?;
            lane.counters.late += u64::from(!audio.accept(arrival, samples));
        } else if let Some((lane, ancillary)) = self
            .ancillary
            .as_mut()
            .filter(|flow| flow.0.is_for(datagram))
        {
            let packet = lane.open(datagram, path)?;
            let payload = lane.unless_malformed(rfc8331::Payload::parse(packet.payload.head()))?;
            let arrival = lane.place(&packet.header, payload.sequence_high, bytes, time)?;
            ancillary.accept(arrival, &payload);
        }
        Some(())
    }

    /// Lets time pass, on any steady clock. Call it only when no packet is waiting to be read.
    pub fn tick(&mut self, now: SteadyTime) {
        self.now = now;
        if let Some((_, video)) = &mut self.video {
            video.tick(now);
        }
    }

    /// Ends the stream. With `cut_off` it is we who stop, so a frame that is still coming is not damage.
    pub fn finish(&mut self, cut_off: bool) {
        self.finished = true;
        match &mut self.video {
            Some((_, video)) if cut_off => video.flush_ended(),
            Some((_, video)) => video.flush(),
            None => {}
        }
        if let Some((_, ancillary)) = &mut self.ancillary {
            ancillary.finish();
        }
    }

    /// Whether a flow has shown itself to be in another format from its start.
    pub fn is_wrong_format(&self) -> bool {
        let audio = self
            .audio
            .as_ref()
            .filter(|(lane, _)| lane.counters.packets <= 8);
        audio.is_some_and(|flow| flow.1.mismatch().is_some()) || self.is_wrong_video()
    }

    fn is_wrong_video(&self) -> bool {
        let needed = if self.finished { 1 } else { 2 };
        self.video
            .as_ref()
            .is_some_and(|(_, video)| video.raster.strikes >= needed && !video.has_had_whole_frame)
    }

    /// Whether the next frame would find its buffers.
    pub fn has_room(&self) -> bool {
        self.video
            .as_ref()
            .is_none_or(|flow| flow.1.has_free_buffer())
            && self.has_blocks()
    }

    /// Whether its sound and data would.
    pub fn has_blocks(&self) -> bool {
        self.audio
            .as_ref()
            .is_none_or(|flow| flow.1.has_free_block())
            && self
                .ancillary
                .as_ref()
                .is_none_or(|flow| flow.1.has_free_block())
    }

    fn lanes(&self) -> [Option<&Lane>; 3] {
        [
            self.video.as_ref().map(|f| &f.0),
            self.audio.as_ref().map(|f| &f.0),
            self.ancillary.as_ref().map(|f| &f.0),
        ]
    }

    pub fn counters(&self) -> ReceiveCounters {
        let mut counters = self.counters;
        counters.flows = PerFlow::from_fn(|kind: Kind| {
            let lane = self.lanes()[kind as usize];
            lane.map(|lane| lane.counters(self.skew))
                .unwrap_or_default()
        });
        if let Some(grain) = self
            .lanes()
            .into_iter()
            .flatten()
            .find_map(Lane::latest_grain)
        {
            (counters.identity, counters.timecode) =
                (grain.identity, counters.timecode.or(grain.timecode));
        }
        if let Some((_, video)) = &self.video {
            (counters.frames_dropped, counters.frames_skipped) = (video.dropped, video.skipped);
            counters.mismatch = (video.raster.strikes > 1 || self.is_wrong_video())
                .then_some(video.raster.mismatch);
            counters.other_rate = video.other_rate.0.filter(|_| video.other_rate.1 >= 2);
            counters.rate = video.rate_known.then_some(video.format.rate);
        }
        counters.audio_mismatch = self.audio.as_ref().and_then(|flow| flow.1.mismatch());
        if let Some((_, data)) = &self.ancillary {
            (
                counters.anc_packets,
                counters.anc_faulty,
                counters.anc_dropped,
            ) = (data.packets, data.faulty, data.dropped);
        }
        counters
    }
}
