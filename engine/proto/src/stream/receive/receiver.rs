//! The receiver as its caller sees it: datagrams in, frames out.

use super::align::{Aligner, FlowChange, Flows, Progress, Sizing};
use super::counters::ReceiveCounters;
use super::pictures::VideoUnpacking;
use super::stock::{FrameNeed, FrameStock};
use crate::Result;
use crate::media::{Allocator, Buffer, Frame, Layout, Shared, SteadyTime, TaiTime};
use crate::stream::probe::Probe;
use crate::wire::sdp::{Description, Kind, PerFlow};
use crate::wire::udp::Datagram;
use std::net::SocketAddrV4;

/// Audio that shows another format before more packets than this were taken was never right.
const AUDIO_START_PACKETS: u64 = 8;
const EVERY_FLOW: PerFlow<bool> = PerFlow {
    video: true,
    audio: true,
    ancillary: true,
};

/// Receives the flows of one signal.
///
/// Its caller gives it each datagram with [`Receiver::packet`], calls [`Receiver::tick`] whenever
/// no more are waiting, and collects frames with [`Receiver::pop`]. None of those allocates.
pub struct Receiver {
    aligner: Aligner,
    /// Flows that are to replace some of the aligner's.
    change: Option<Box<FlowChange>>,
    /// If set, this times the video's packets.
    pub probe: Option<Box<Probe>>,
}

impl Receiver {
    /// Makes a receiver of the flows in `description`, which unpacks pictures into `layout`.
    ///
    /// The caller may hold `held` frames at once, the newest among them. It has from the start all
    /// the frame memory that it could want.
    pub fn new(
        description: &Description,
        layout: Layout,
        held: usize,
        allocate: Allocator,
    ) -> Result<Self> {
        let mut receiver = Self::unstocked(description, layout, held)?;
        receiver.stock(None, allocate)?;

        if receiver.aligner.flows.has_followers()
            && let Some(stock) = &mut receiver.aligner.stock
        {
            for buffer in allocate(stock.need.frame_bytes(), stock.need.most_added)? {
                stock.add(Shared::new(buffer));
            }
        }
        Ok(receiver)
    }

    /// Makes a receiver without frame memory, which [`Receiver::stock`] must give it before the
    /// first packet. The arguments are those of [`Receiver::new`].
    pub fn unstocked(description: &Description, layout: Layout, held: usize) -> Result<Self> {
        description.validate()?;
        let sizing = Sizing::of(description, held);
        let flows = Flows::new(description, EVERY_FLOW, layout, sizing)?;
        let video = description.video.as_ref();
        let stock = video.map(|flow| FrameStock::empty(sizing.need(&flow.essence, layout)));

        Ok(Self {
            aligner: Aligner::new(description, flows, stock, sizing),
            change: None,
            probe: None,
        })
    }

    /// Returns the frame memory that it needs, or `None` without video.
    pub fn frame_need(&self) -> Option<FrameNeed> {
        self.aligner.stock.as_ref().map(|stock| stock.need)
    }

    /// Takes an earlier receiver's frame memory if that had the same need, or else makes its own.
    ///
    /// That is enough for flows that arrive together. See [`Receiver::frames_wanted`].
    pub fn stock(&mut self, used: Option<FrameStock>, allocate: Allocator) -> Result<()> {
        let Some(need) = self.frame_need() else {
            return Ok(());
        };
        // Memory that does not serve is freed before more is asked for.
        self.aligner.stock = Some(match used.filter(|used| used.need == need) {
            Some(used) => used,
            None => FrameStock::allocate(need, allocate)?,
        });
        Ok(())
    }

    /// Ends the receiver, and returns its frame memory for another to use. Frames still in use
    /// elsewhere return to it when they are dropped.
    pub fn into_stock(mut self) -> Option<FrameStock> {
        let mut stock = self.aligner.stock.take()?;
        self.aligner.flows.video?.release(&mut stock);
        if let Some(change) = &mut self.change {
            change.release(&mut stock);
        }
        Some(stock)
    }

    /// Returns whether its pictures can have another flow to wait for, and so want more buffers.
    pub fn may_want_frames(&self) -> bool {
        self.aligner.stock.is_some() && self.aligner.flows.has_followers()
    }

    /// Returns how many more frame buffers it should be given, for pictures that wait for another
    /// flow. It asks a little ahead of its need.
    pub fn frames_wanted(&self) -> usize {
        self.aligner.stock.as_ref().map_or(0, FrameStock::wanted)
    }

    /// Takes a buffer that was made for `need`, or gives it back if it cannot use it.
    pub fn add_frame(&mut self, need: FrameNeed, buffer: Shared<Buffer>) -> Option<Shared<Buffer>> {
        match &mut self.aligner.stock {
            Some(stock) if stock.need.has_pictures_of(&need) => stock.add(buffer),
            _ => Some(buffer),
        }
    }

    /// Gives up an added buffer that has not been needed for some seconds.
    pub fn take_surplus_frame(&mut self) -> Option<Shared<Buffer>> {
        self.aligner.stock.as_mut()?.take_surplus()
    }

    /// Starts to receive new flows beside those that they replace.
    ///
    /// Any earlier change must have been taken back with [`Receiver::take_finished_change`].
    pub fn begin_change(&mut self, change: Box<FlowChange>) {
        debug_assert!(self.change.is_none(), "one change at a time");
        self.change = Some(change);
    }

    /// Stops waiting for the new flows. The old video's finished pictures are still delivered.
    pub fn hurry_change(&mut self) {
        if let Some(change) = &mut self.change {
            change.hurry();
        }
    }

    /// Returns the change, with the old flows in it, once every flow has been cut over.
    pub fn take_finished_change(&mut self) -> Option<Box<FlowChange>> {
        self.change.take_if(|change| change.is_finished())
    }

    /// Returns how the video is unpacked, if there is video.
    pub fn video(&self) -> Option<VideoUnpacking> {
        Some(VideoUnpacking {
            level: self.aligner.flows.video.as_ref()?.pictures.kernel.level(),
            pages: self.aligner.stock.as_ref()?.pages,
        })
    }

    /// Returns the destination of every path of every flow, and of those that are to replace them.
    pub fn destinations(&self) -> impl Iterator<Item = SocketAddrV4> {
        let flows = &self.aligner.flows;
        let lanes = Kind::ALL.into_iter().filter_map(|kind| flows.lane(kind));
        lanes
            .chain(self.change.iter().flat_map(|change| change.lanes()))
            .flat_map(|lane| lane.transport.addresses())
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
        if self.change.is_some() && !self.packet_during_change(path, datagram, time) {
            return;
        }

        let Aligner { flows, stock, .. } = &mut self.aligner;
        match (&mut flows.video, stock) {
            (Some(video), Some(stock)) if video.lane.is_for(datagram) => {
                video.packet(stock, path, datagram, time, self.probe.as_deref_mut());
            }
            _ => self.light_packet(path, datagram, time),
        }
    }

    /// Handles audio and ancillary data, out of line so that the video's path stays small.
    #[inline(never)]
    fn light_packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        self.aligner
            .flows
            .light_packet(EVERY_FLOW, path, datagram, time);
        self.aligner.stalled_with = None;
    }

    /// Gives a datagram to the new flows, and returns whether the old ones may have it too.
    #[cold]
    fn packet_during_change(&mut self, path: usize, datagram: &Datagram, time: TaiTime) -> bool {
        let Some(change) = &mut self.change else {
            return true;
        };
        change.packet(self.aligner.stock.as_mut(), path, datagram, time);

        let old_video = self.aligner.flows.lane(Kind::Video);
        !(change.has_closed_video() && old_video.is_some_and(|lane| lane.is_for(datagram)))
    }

    /// Lets time pass, so that waits for what is missing can end. Call it only when no packet is
    /// waiting to be read.
    pub fn tick(&mut self, now: SteadyTime) {
        self.aligner.tick(now);
        if let Some(change) = &mut self.change {
            change.tick(&mut self.aligner);
            change.advance(&mut self.aligner);
        }
    }

    /// Returns false if [`Receiver::pop`] certainly has nothing. It is far cheaper than that.
    #[inline]
    pub fn may_have_frame(&self) -> bool {
        self.aligner.may_have_frame()
    }

    /// Returns the next finished frame, if there is one.
    pub fn pop(&mut self) -> Option<Frame> {
        if let Some(change) = &mut self.change {
            change.advance(&mut self.aligner);
        }
        self.aligner.pop()
    }

    /// Ends the stream, so that [`Receiver::pop`] gives out all that is left.
    ///
    /// With `cut_off` it is we who stop, so a frame that is still coming is left out, and is not
    /// counted as damaged.
    pub fn finish(&mut self, cut_off: bool) {
        let aligner = &mut self.aligner;
        aligner.stalled_with = None;
        aligner.progress = if cut_off {
            Progress::CutOff
        } else {
            Progress::Ended
        };

        if let (Some(video), Some(stock)) = (&mut aligner.flows.video, &mut aligner.stock) {
            video.finish(stock, cut_off);
        }
        if let Some(ancillary) = &mut aligner.flows.ancillary {
            ancillary.unpacker.finish();
        }
    }

    /// Returns whether the stream has been in another format from its start, so that there is
    /// nothing to deliver. Pictures are still delivered beside audio that is wrong.
    pub fn is_wrong_format(&self) -> bool {
        if self.aligner.delivered.frames > 0 {
            return false;
        }
        let has_ended = self.aligner.progress != Progress::Running;
        match (&self.aligner.flows.video, &self.aligner.flows.audio) {
            (Some(video), _) => video.is_wrong_format(has_ended),
            (None, Some(audio)) => {
                audio.lane.counters.packets <= AUDIO_START_PACKETS
                    && audio.unpacker.mismatch().is_some()
            }
            (None, None) => false,
        }
    }

    /// Returns whether the stream is an SDI signal that takes another receiver: one where ST 2110
    /// was expected, or one whose format has changed. [`Receiver::counters`] says what it is.
    pub fn has_other_sdi(&self) -> bool {
        let video = self.aligner.flows.video.as_ref();
        video.is_some_and(|video| video.has_other_sdi())
    }

    /// Returns whether the next frame would find all its buffers.
    pub fn has_room(&self) -> bool {
        let stock = self.aligner.stock.as_ref();
        stock.is_none_or(|stock| stock.pool.has_free()) && self.has_blocks()
    }

    /// Returns whether the next frame's audio and ancillary data would find their buffers.
    pub fn has_blocks(&self) -> bool {
        self.aligner.has_blocks()
    }

    /// Returns the totals since the receiver was made, and the present state of its stream.
    pub fn counters(&self) -> ReceiveCounters {
        self.aligner.counters()
    }
}
