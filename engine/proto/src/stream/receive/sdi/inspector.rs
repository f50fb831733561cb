//! Reading an SDI signal only to learn what it holds, and what is wrong with it.

use super::counters::SdiCounters;
use super::deframer::{EndedFrame, FrameTarget};
use super::reader::SdiReader;
use crate::media::{SteadyTime, TaiTime};
use crate::sdi::words::BLANK_GROUP;
use crate::sdi::{Canvas, Disembedder, Raster, SDI_CLOCK};
use crate::stream::receive::counters::FlowCounters;
use crate::stream::receive::lane::Lane;
use crate::wire::sdp::{Transport, USUAL_SKEW};
use crate::wire::udp::Datagram;

/// The frames that an [`SdiInspector`] has seen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct InspectedFrames {
    /// Those of which anything came.
    pub read: u64,
    /// Those of them that lack something.
    pub damaged: u64,
    /// Those of which nothing came.
    pub lost: u64,
}

/// What is shown the frames that an [`SdiInspector`] reads. `()` looks at nothing.
pub trait FrameWatcher {
    /// Takes the pixel groups of `row` from `group` on.
    fn pixels(&mut self, row: usize, group: usize, wire: &[u8]);

    /// A frame has ended, and `blanking` has its audio and its ancillary data.
    fn end_frame(&mut self, is_damaged: bool, blanking: &mut Disembedder);
}

impl FrameWatcher for () {
    fn pixels(&mut self, _: usize, _: usize, _: &[u8]) {}

    fn end_frame(&mut self, _: bool, _: &mut Disembedder) {}
}

/// Counts the frames, and shows them to the watcher.
struct Target<'a, W>(&'a mut InspectedFrames, &'a mut W);

impl<W: FrameWatcher> Canvas for Target<'_, W> {
    fn unpack(&mut self, row: usize, group: usize, wire: &[u8]) {
        let Self(_, watcher) = self;
        watcher.pixels(row, group, wire);
    }

    fn stand_in(&mut self, _: usize, _: usize, wire: &mut [u8]) {
        wire.as_chunks_mut().0.fill(BLANK_GROUP);
    }
}

impl<W: FrameWatcher> FrameTarget for Target<'_, W> {
    fn begin_frame(&mut self, _: &Raster) {}

    fn end_frame(&mut self, frame: EndedFrame, blanking: &mut Disembedder) {
        let Self(frames, watcher) = self;
        frames.read += 1;
        frames.damaged += u64::from(frame.is_damaged);
        watcher.end_frame(frame.is_damaged, blanking);
    }

    fn lose_frames(&mut self, count: i64) {
        let Self(frames, _) = self;
        frames.lost += count as u64;
    }

    fn skip_frame(&mut self) {}

    fn restart(&mut self) {}
}

/// Reads an ST 2022-6 flow as a receiver would, and keeps no picture.
pub struct SdiInspector<W = ()> {
    /// The frames so far.
    pub frames: InspectedFrames,
    /// What is shown them.
    pub watcher: W,
    lane: Lane,
    reader: SdiReader,
}

impl SdiInspector {
    /// Makes an inspector of a flow, and of the FEC that its paths have.
    pub fn new(transport: &Transport) -> Self {
        Self::watched_by(transport, ())
    }
}

impl<W: FrameWatcher> SdiInspector<W> {
    /// Makes one that shows each frame to `watcher`.
    pub fn watched_by(transport: &Transport, watcher: W) -> Self {
        Self {
            frames: InspectedFrames::default(),
            watcher,
            lane: Lane::new(transport, SDI_CLOCK),
            reader: SdiReader::new(None, USUAL_SKEW, transport.has_repair()),
        }
    }

    /// Takes a datagram from the interface of path 0 or path 1. One of another flow is ignored.
    pub fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        if self.lane.is_for(datagram) {
            let target = &mut Target(&mut self.frames, &mut self.watcher);
            self.reader
                .packet(&mut self.lane, path.min(1), datagram, time, target);
            self.reader
                .tick(SteadyTime::from_nanos(time.as_nanos()), target);
        }
    }

    /// Ends the stream. With `cut_off` it goes on, so its last frame is not counted as damaged.
    pub fn finish(&mut self, cut_off: bool) {
        let target = &mut Target(&mut self.frames, &mut self.watcher);
        self.reader.finish(cut_off, target);
    }

    /// Ends a capture of the stream. All that came is read, and a last frame that the capture cuts
    /// is not counted.
    pub fn finish_capture(&mut self) {
        let target = &mut Target(&mut self.frames, &mut self.watcher);
        self.reader.read_all(target);
        self.reader.finish(true, target);
    }

    /// Returns what is known of the signal.
    pub fn counters(&self) -> SdiCounters {
        self.reader.counters()
    }

    /// Returns what became of its packets.
    pub fn packets(&self) -> FlowCounters {
        FlowCounters {
            lost: self.reader.lost(),
            ..self.lane.counters
        }
    }
}
