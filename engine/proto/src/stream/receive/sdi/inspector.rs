//! Reading an SDI signal only to learn what it holds, and what is wrong with it.

use super::counters::SdiCounters;
use super::deframer::{EndedFrame, FrameTarget};
use super::reader::SdiReader;
use crate::media::{SteadyTime, TaiTime};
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

impl Canvas for InspectedFrames {
    fn unpack(&mut self, _: usize, _: usize, _: &[u8]) {}

    fn stand_in(&mut self, _: usize, _: usize, _: &mut [u8]) {}
}

impl FrameTarget for InspectedFrames {
    fn begin_frame(&mut self, _: &Raster) {}

    fn end_frame(&mut self, frame: EndedFrame, _: &mut Disembedder) {
        self.read += 1;
        self.damaged += u64::from(frame.is_damaged);
    }

    fn lose_frames(&mut self, count: i64) {
        self.lost += count as u64;
    }

    fn skip_frame(&mut self) {}

    fn restart(&mut self) {}
}

/// Reads an ST 2022-6 flow as a receiver would, and keeps no picture.
pub struct SdiInspector {
    /// The frames so far.
    pub frames: InspectedFrames,
    lane: Lane,
    reader: SdiReader,
}

impl SdiInspector {
    /// Makes an inspector of a flow, and of the FEC that its paths have.
    pub fn new(transport: &Transport) -> Self {
        Self {
            frames: InspectedFrames::default(),
            lane: Lane::new(transport, SDI_CLOCK),
            reader: SdiReader::new(None, USUAL_SKEW, transport.has_repair()),
        }
    }

    /// Takes a datagram from the interface of path 0 or path 1. One of another flow is ignored.
    pub fn packet(&mut self, path: usize, datagram: &Datagram, time: TaiTime) {
        if self.lane.is_for(datagram) {
            let frames = &mut self.frames;
            self.reader
                .packet(&mut self.lane, path.min(1), datagram, time, frames);
            self.reader
                .tick(SteadyTime::from_nanos(time.as_nanos()), frames);
        }
    }

    /// Ends the stream. With `cut_off` it goes on, so its last frame is not counted as damaged.
    pub fn finish(&mut self, cut_off: bool) {
        self.reader.finish(cut_off, &mut self.frames);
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
