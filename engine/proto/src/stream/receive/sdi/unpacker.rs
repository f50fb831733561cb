//! Making pictures of an SDI signal's frames, each with its own audio and ancillary data.

use super::counters::SdiSignal;
use super::deframer::{EndedFrame, FrameTarget};
use super::reader::SdiReader;
use crate::Result;
use crate::media::{
    Ancillary, AudioBlock, Buffer, Pool, Shared, SteadyTime, TaiTime, TimeSpan, Unique, VIDEO_CLOCK,
};
use crate::sdi::{Canvas, DisembedCounters, Disembedder, Raster, SDI_CLOCK};
use crate::stream::receive::counters::{AncillaryCounters, ReceiveCounters, SampleCounters};
use crate::stream::receive::lane::Lane;
use crate::stream::receive::pictures::{Embedded, NewPicture, Pictures, Placing};
use crate::stream::receive::stock::FrameStock;
use crate::wire::sdp::{Flow, Sdi, Video};
use crate::wire::udp::Datagram;

/// A sender may round a frame's timestamp down by a tick or two, which must not cost one at 90 kHz.
const ROUNDING_TICKS: i64 = 4;

/// Builds pictures from ST 2022-6 payloads.
pub struct SdiUnpacker {
    reader: SdiReader,
    frames: Frames,
}

/// What the unpacker keeps from one frame to the next.
struct Frames {
    /// The raster that we have memory for, unless the format is not known yet.
    raster: Option<Raster>,
    /// What is being read into, or `None` if the frame is of another raster or found no buffer.
    buffer: Option<Unique<Buffer>>,
    is_our_raster: bool,
    /// The frames since the last one of which no packet came.
    lost: i64,

    audio: Option<Pool<AudioBlock>>,
    ancillary: Option<Pool<Ancillary>>,
    /// The disembedder's totals at the end of the last frame.
    counted: DisembedCounters,
    samples: SampleCounters,
    anc: AncillaryCounters,
}

/// All that a frame needs while it is read.
struct Target<'a> {
    frames: &'a mut Frames,
    pictures: &'a mut Pictures,
    stock: &'a mut FrameStock,
}

impl SdiUnpacker {
    /// Makes an unpacker with so many `blocks` of audio and of ancillary data, for a flow whose
    /// paths may be `skew` apart.
    pub fn new(flow: &Flow<Video>, sdi: Sdi, blocks: usize, skew: TimeSpan) -> Result<Self> {
        let format = flow.essence.format;
        let raster = if flow.essence.rate_known {
            Some(Raster::of(&format)?)
        } else {
            None
        };
        let mut reader = SdiReader::new(raster, skew, flow.transport.has_repair());
        reader.touch();

        Ok(Self {
            reader,
            frames: Frames {
                raster,
                buffer: None,
                is_our_raster: false,
                lost: 0,
                audio: sdi.audio.map(|audio| audio.pool(format.rate, blocks)),
                ancillary: sdi.ancillary.then(|| Ancillary::pool(blocks)),
                counted: DisembedCounters::default(),
                samples: SampleCounters::default(),
                anc: AncillaryCounters::default(),
            },
        })
    }

    /// Takes a datagram of the flow, or of its FEC.
    #[inline(never)]
    pub fn packet(
        &mut self,
        lane: &mut Lane,
        pictures: &mut Pictures,
        stock: &mut FrameStock,
        path: usize,
        datagram: &Datagram,
        time: TaiTime,
    ) {
        let target = &mut self.frames.target(pictures, stock);
        self.reader.packet(lane, path, datagram, time, target);
    }

    /// Gives up on packets that have been waited for long enough.
    pub fn tick(&mut self, pictures: &mut Pictures, stock: &mut FrameStock, now: SteadyTime) {
        self.reader
            .tick(now, &mut self.frames.target(pictures, stock));
    }

    /// Delivers all that has come.
    pub fn close_all(&mut self, pictures: &mut Pictures, stock: &mut FrameStock) {
        self.reader
            .close_all(&mut self.frames.target(pictures, stock));
    }

    /// Ends the stream. With `cut_off`, a frame that is still coming is left out.
    pub fn finish(&mut self, pictures: &mut Pictures, stock: &mut FrameStock, cut_off: bool) {
        self.reader
            .finish(cut_off, &mut self.frames.target(pictures, stock));
        // No picture follows that they could be filled in before.
        pictures.dropped += std::mem::take(&mut self.frames.lost) as u64;
    }

    /// Returns the buffer of the open frame to the stock that it came from.
    pub fn release(&mut self, stock: &mut FrameStock) {
        self.reader.abandon_frame();
        if let Some(buffer) = self.frames.buffer.take() {
            // Sharing a buffer with nobody returns it to the pool.
            stock.pool.share(buffer);
        }
    }

    /// Returns whether the signal has shown itself to be one that we have no memory for.
    pub fn has_other_raster(&self) -> bool {
        match self.reader.signal() {
            Some(SdiSignal::Carried { .. }) => !self.frames.is_our_raster,
            Some(SdiSignal::Refused(_)) => true,
            None => false,
        }
    }

    /// Returns the audio for a period in which no frame came, if there is a block for it.
    pub fn silence(
        &mut self,
        samples: impl FnOnce(&AudioBlock) -> usize,
    ) -> Option<Shared<AudioBlock>> {
        let pool = self.frames.audio.as_mut()?;
        let mut block = pool.take()?;
        let length = samples(&block);
        let channels = block.format.channels;

        block.samples.clear();
        block.samples.resize(length * channels, 0);
        self.frames.samples.silent += length as u64;
        Some(pool.share(block))
    }

    /// Fills in what `counters` says of the signal, and of all that is embedded in it.
    pub fn add_counters(&self, counters: &mut ReceiveCounters) {
        counters.sdi = Some(self.reader.counters());
        counters.flows.video.lost = self.reader.lost();
        counters.samples = self.frames.samples;
        counters.anc = self.frames.anc;

        // What is embedded arrives with the video.
        let delay = counters.timing.video.delay;
        counters.timing.audio.delay = delay.filter(|_| self.frames.samples.arrived > 0);
        counters.timing.ancillary.delay = delay.filter(|_| self.frames.ancillary.is_some());
    }
}

impl Frames {
    #[inline]
    fn target<'a>(
        &'a mut self,
        pictures: &'a mut Pictures,
        stock: &'a mut FrameStock,
    ) -> Target<'a> {
        Target {
            frames: self,
            pictures,
            stock,
        }
    }

    /// Takes what the frame that has just ended had in its blanking.
    fn take_embedded(&mut self, blanking: &mut Disembedder) -> Embedded {
        let mut embedded = Embedded::default();
        if let Some(pool) = &mut self.audio
            && let Some(mut block) = pool.take()
        {
            blanking.take_audio(&mut block);
            embedded.audio = Some(pool.share(block));
        }
        if let Some(pool) = &mut self.ancillary
            && let Some(mut block) = pool.take()
        {
            blanking.take_ancillary(&mut block);
            embedded.ancillary = Some(pool.share(block));
        }
        embedded
    }

    /// Counts what that frame had. Whatever is wanted, and is not in `taken`, found no room.
    fn count(&mut self, taken: &Embedded, totals: DisembedCounters) {
        let before = std::mem::replace(&mut self.counted, totals);

        if self.audio.is_some() {
            let found = totals.samples - before.samples;
            let length = taken
                .audio
                .as_ref()
                .map_or(0, |block| block.length() as u64);
            self.samples.arrived += found;
            self.samples.delivered += found.min(length);
            self.samples.skipped += found.saturating_sub(length);
            self.samples.silent += length.saturating_sub(found);
        }

        if self.ancillary.is_some() {
            let kept = totals.anc_packets - before.anc_packets;
            let too_many = totals.anc_dropped - before.anc_dropped;
            self.anc.packets += kept + too_many;
            self.anc.faulty += totals.anc_faulty - before.anc_faulty;
            self.anc.dropped += too_many + if taken.ancillary.is_some() { 0 } else { kept };
        }
    }
}

impl Canvas for Target<'_> {
    #[inline]
    fn unpack(&mut self, row: usize, group: usize, wire: &[u8]) {
        if let Some(buffer) = &mut self.frames.buffer {
            self.pictures.kernel.unpack(wire, buffer, row, group);
        }
    }

    fn stand_in(&mut self, row: usize, group: usize, wire: &mut [u8]) {
        if self.frames.buffer.is_some() {
            self.pictures.stand_in(row, group, wire);
        }
    }
}

impl FrameTarget for Target<'_> {
    fn begin_frame(&mut self, raster: &Raster) {
        self.frames.is_our_raster = self.frames.raster == Some(*raster);
        if self.frames.is_our_raster {
            self.frames.buffer = self.stock.pool.take();
        }
    }

    fn end_frame(&mut self, frame: EndedFrame, blanking: &mut Disembedder) {
        let lost = std::mem::take(&mut self.frames.lost);
        if !self.frames.is_our_raster {
            self.pictures.skipped += 1;
            self.frames.counted = blanking.counters();
            return;
        }

        let ticks = SDI_CLOCK.ticks_at(frame.timing.ticks + ROUNDING_TICKS, VIDEO_CLOCK);
        let position = self.pictures.place(Placing {
            ticks,
            began: frame.timing.arrival,
            lost,
            most_lost: lost,
            doubt: 0,
        });

        let buffer = self.frames.buffer.take();
        let embedded = match buffer {
            Some(_) => self.frames.take_embedded(blanking),
            None => Embedded::default(),
        };
        self.frames.count(&embedded, blanking.counters());
        match buffer {
            Some(buffer) => self.pictures.finish(
                self.stock,
                NewPicture {
                    buffer,
                    ticks,
                    position,
                    damaged: frame.is_damaged,
                    embedded,
                },
            ),
            None => self.pictures.drop_one(),
        }
    }

    fn lose_frames(&mut self, count: i64) {
        self.frames.lost += count;
    }

    fn skip_frame(&mut self) {
        self.pictures.skipped += 1;
    }

    fn restart(&mut self) {
        self.pictures.dropped += std::mem::take(&mut self.frames.lost) as u64;
        self.pictures.has_restarted = true;
    }
}
