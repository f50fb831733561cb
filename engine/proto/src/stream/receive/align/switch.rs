//! Switching, starting or stopping some of a signal's flows while the others go on untouched.
//!
//! A new flow is received beside the one that it replaces, until it can take over without a gap.
//!
//! ```text
//! old video   |  n-2  |  n-1  |   n   |
//! new video         ..|  n-1  |   n   |  n+1  |
//! output      |  old  |  old  |  new  |  new  |
//!                             ^ the cut: the first period for which the new flow has a picture
//! ```
//!
//! Audio is cross-faded at its cut. It waits for the video's, so that it is placed only once.

use super::aligner::{Aligner, Progress};
use super::flows::{Flows, Sizing};
use super::follower::Basis;
use super::period::{FramePeriod, ROUNDING};
use crate::Result;
use crate::media::{Allocator, Layout, SteadyTime, TaiTime, TimeSpan, VIDEO_CLOCK};
use crate::stream::receive::lane::Lane;
use crate::stream::receive::stock::{FrameNeed, FrameStock};
use crate::wire::sdp::{Description, Kind, PerFlow};
use crate::wire::udp::Datagram;

/// The buffers that new video needs beside the old: one that is open, and one that is finished.
const INCOMING_PICTURES: usize = 2;

/// New flows for a running [`Receiver`](crate::stream::Receiver), and afterwards the old ones.
///
/// Making it and dropping it allocate and free memory, so neither is for the packet thread.
pub struct FlowChange {
    /// For each kind that is pending, the new flow. For one that has been cut over, the old.
    flows: Flows,
    /// The kinds that have yet to be cut over.
    pending: PerFlow<bool>,
    /// The memory of the video in `flows`, if that does not share the receiver's.
    stock: Option<FrameStock>,
    /// The video is to have other memory than the receiver's, or none.
    replaces_stock: bool,
    skew: TimeSpan,
    /// When to stop waiting for new flows, once time has been seen.
    deadline: Option<SteadyTime>,
    /// The deadline has passed.
    is_overdue: bool,
}

impl FlowChange {
    /// Prepares the flows in which `new` differs from `old`, or returns `None` if a new receiver is
    /// needed or would do as well.
    ///
    /// `old_need` is the running receiver's. The other arguments are as for a new receiver.
    pub fn new(
        old: &Description,
        new: &Description,
        layout: Layout,
        old_need: Option<FrameNeed>,
        held: usize,
        allocate: Allocator,
    ) -> Result<Option<Box<Self>>> {
        new.validate()?;
        let pending = PerFlow {
            video: old.video != new.video,
            audio: old.audio != new.audio,
            ancillary: old.ancillary != new.ancillary,
        };
        let is_kept = |kind: Kind| !pending[kind] && new.transport(kind).is_some();

        let sizing = Sizing::of(new, held);
        let need = (new.video.as_ref()).map(|flow| sizing.need(&flow.essence, layout));
        let shares_stock = match (need, old_need) {
            (Some(need), Some(old_need)) => need.has_pictures_of(&old_need),
            _ => false,
        };

        let old_blocks = Sizing::of(old, held).slowest_rate.period();
        let blocks_fit = !is_kept(Kind::Audio) || sizing.slowest_rate.period() <= old_blocks;
        let video_fits = !is_kept(Kind::Video) || shares_stock;
        let is_worthwhile = shares_stock || Kind::ALL.into_iter().any(is_kept);
        if !(blocks_fit && video_fits && is_worthwhile && old.alignment == new.alignment) {
            return Ok(None);
        }

        let stock = match need {
            Some(need) if !shares_stock => Some(FrameStock::allocate(need, allocate)?),
            _ => None,
        };
        Ok(Some(Box::new(Self {
            flows: Flows::new(new, pending, layout, sizing)?,
            pending,
            stock,
            replaces_stock: !shares_stock,
            skew: new.skew(),
            deadline: None,
            is_overdue: false,
        })))
    }

    /// Returns whether every flow has been cut over.
    pub(crate) fn is_finished(&self) -> bool {
        self.pending == PerFlow::default()
    }

    /// Stops waiting for the new flows.
    pub(crate) fn hurry(&mut self) {
        self.is_overdue = true;
    }

    /// Returns whether the old video takes no more packets, so that its last pictures can leave.
    #[inline]
    pub(crate) fn has_closed_video(&self) -> bool {
        self.pending.video && (self.is_overdue || self.flows.video.is_none())
    }

    /// Returns the lanes of the new flows.
    pub(crate) fn lanes(&self) -> impl Iterator<Item = &Lane> {
        let pending = Kind::ALL.into_iter().filter(|&kind| self.pending[kind]);
        pending.filter_map(|kind| self.flows.lane(kind))
    }

    /// Gives a datagram to the new flow that has its address.
    pub(crate) fn packet(
        &mut self,
        shared: Option<&mut FrameStock>,
        path: usize,
        datagram: &Datagram,
        time: TaiTime,
    ) {
        if self.pending.video
            && let Some(video) = &mut self.flows.video
            && video.lane.is_for(datagram)
            && let Some(stock) = self.stock.as_mut().or(shared)
        {
            video.packet(stock, path, datagram, time, None);
        } else {
            self.flows.light_packet(self.pending, path, datagram, time);
        }
    }

    /// Returns to the receiver's `stock` the buffers that unfinished new video has of it.
    pub(crate) fn release(&mut self, stock: &mut FrameStock) {
        if let (Some(video), false) = (&mut self.flows.video, self.replaces_stock) {
            video.release(stock);
        }
    }

    /// Lets time pass for the new flows.
    pub(crate) fn tick(&mut self, aligner: &mut Aligner) {
        let now = aligner.now;
        // Old pictures may still wait for late audio, and the new flow may be late itself.
        let waiting = aligner.period() * aligner.queued() as i64;
        let deadline = now + aligner.silence_timeout() + waiting;
        self.is_overdue |= now >= *self.deadline.get_or_insert(deadline);

        if self.pending.video
            && let Some(video) = &mut self.flows.video
            && let Some(stock) = self.stock.as_mut().or(aligner.stock.as_mut())
        {
            video.tick(stock, now);
        }
    }

    /// Cuts over each flow whose time has come.
    pub(crate) fn advance(&mut self, aligner: &mut Aligner) {
        aligner.skew = aligner.skew.max(self.skew);
        if self.pending.video {
            self.advance_video(aligner);
        }
        if self.pending.video || aligner.progress != Progress::Running {
            return;
        }

        if self.pending.audio && self.audio_is_ready(aligner) {
            self.cut_audio(aligner);
        }
        if self.pending.ancillary && self.ancillary_is_ready(aligner) {
            self.cut_ancillary(aligner);
        }
        if self.is_finished() {
            aligner.skew = self.skew;
        }
    }

    fn advance_video(&mut self, aligner: &mut Aligner) {
        let old_is_spent = aligner.queued() == 0;
        let Some(new) = &self.flows.video else {
            if old_is_spent {
                self.cut_video(aligner);
            }
            return;
        };

        let pictures = &new.pictures;
        if !self.replaces_stock {
            aligner.demand_buffers(aligner.queued() + pictures.finished.len() + INCOMING_PICTURES);
        }
        let (Some(first), true) = (pictures.finished.front(), pictures.rate_known) else {
            if self.is_overdue && old_is_spent {
                self.cut_video(aligner);
            }
            return;
        };

        let reached = aligner.output_ticks();
        let next = match aligner.next_period() {
            Some(next) if next.rate == pictures.format.rate => Some(next),
            _ => reached.map(|ticks| FramePeriod::containing(pictures.format.rate, ticks)),
        };
        let limit = aligner.alignment.max_delay;
        let place = aligner
            .flows
            .place_for_video(&pictures.timeline, first.position, next, limit);

        let follows_on =
            reached.is_none_or(|ticks| first.position + place.offset <= ticks + ROUNDING);
        let old_has_stopped = (aligner.flows.video.as_ref()).is_none_or(|old| {
            old.presence.silence(aligner.now) > aligner.period() * 2 + aligner.skew
        });
        if follows_on || (old_is_spent && (old_has_stopped || self.is_overdue)) {
            self.cut_video(aligner);
            aligner.flows.settle_video(place);
            if let Some(video) = &mut aligner.flows.video {
                video.not_before = reached;
            }
        }
    }

    fn cut_video(&mut self, aligner: &mut Aligner) {
        self.retire(Kind::Video, aligner);
        std::mem::swap(&mut self.flows.video, &mut aligner.flows.video);

        if let (Some(old), Some(stock)) = (&mut self.flows.video, &mut aligner.stock) {
            old.release(stock);
            if let (Some(new), false) = (&mut aligner.flows.video, self.replaces_stock) {
                new.shown = old.shown.take();
                new.shows_black = old.shows_black;
            }
        }
        if self.replaces_stock {
            std::mem::swap(&mut self.stock, &mut aligner.stock);
        }
        // The old flow's pictures stood in for whatever the new one could not use until now.
        if let Some(new) = &mut aligner.flows.video {
            new.pictures.forget_losses();
        }
        aligner.video_has_changed();
    }

    /// Places the new audio, and returns whether the next block can be made from it.
    fn audio_is_ready(&mut self, aligner: &Aligner) -> bool {
        let (Some(new), Some(reached)) = (&mut self.flows.audio, aligner.output_ticks()) else {
            return true;
        };
        if new.unpacker.ring.newest.is_none() {
            return self.is_overdue;
        }
        match Kind::ALL.into_iter().find_map(|k| aligner.flows.placed(k)) {
            Some(other) if new.follower.basis.is_none() => {
                new.follower.keep_placed(&mut new.unpacker.timeline, other);
            }
            Some(_) => {}
            None => return true,
        }

        let Some(old) = &aligner.flows.audio else {
            return true;
        };
        let fade = old.unpacker.format.clock();
        let fade = fade.ticks_at(old.cutter.fade_length(), VIDEO_CLOCK);
        let old_has_stopped = old.presence.is_missing || old.newest().is_none();
        let can_fade = old.newest() > Some(reached + fade);
        let follows_on = new.first_waiting() <= Some(reached);
        self.is_overdue || old_has_stopped || (follows_on && can_fade)
    }

    fn cut_audio(&mut self, aligner: &mut Aligner) {
        let reached = aligner.output_ticks();
        if let Some(new) = &mut self.flows.audio {
            let clock = new.unpacker.format.clock();
            new.delivered_until = reached.map(|ticks| VIDEO_CLOCK.ticks_at(ticks + 1, clock));

            if let Some(old) = &mut aligner.flows.audio {
                new.cutter
                    .take_over_from(&mut old.cutter, &mut old.unpacker.ring);
                if old.unpacker.format.rate == new.unpacker.format.rate {
                    new.delivered_until = old.delivered_until;
                }
            }
            // Without video, nothing says that its place is wrong.
            if aligner.flows.video.is_none() && new.follower.basis.is_some() {
                new.follower.basis = Some(Basis::Timestamps);
            }
        }

        self.retire(Kind::Audio, aligner);
        std::mem::swap(&mut self.flows.audio, &mut aligner.flows.audio);
    }

    /// Places the new data, and returns whether it has what the next frame needs.
    fn ancillary_is_ready(&mut self, aligner: &Aligner) -> bool {
        let (Some(new), Some(_)) = (&mut self.flows.ancillary, &aligner.flows.ancillary) else {
            return true;
        };
        let (Some(video), Some(next)) = (aligner.flows.placed(Kind::Video), aligner.next_period())
        else {
            return true;
        };
        if new.unpacker.newest().is_none() {
            return self.is_overdue;
        }

        new.follower.keep_placed(&mut new.unpacker.timeline, video);
        let first = new.first_waiting().or(new.newest());
        self.is_overdue || first < Some(next.start() + next.length() / 2)
    }

    fn cut_ancillary(&mut self, aligner: &mut Aligner) {
        if let (Some(new), Some(next)) = (&mut self.flows.ancillary, aligner.next_period())
            && new.follower.basis.is_some()
        {
            new.unpacker.skip_before(&new.span_of(next, 1));
        }
        self.retire(Kind::Ancillary, aligner);
        std::mem::swap(&mut self.flows.ancillary, &mut aligner.flows.ancillary);
    }

    /// Adds the counts of a flow that is being replaced to the aligner's totals.
    fn retire(&mut self, kind: Kind, aligner: &mut Aligner) {
        let timecode = aligner.delivered.timecode;
        let counters = aligner.flows.counters_of(kind, aligner.skew, true);
        aligner.delivered = aligner.delivered.followed_by(counters);
        aligner.delivered.timecode = timecode;
        aligner.stalled_with = None;
        self.pending[kind] = false;
    }
}
