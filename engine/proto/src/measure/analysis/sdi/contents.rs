//! What is in an SDI signal's raster, and what is wrong with it.

use crate::measure::analysis::ancillary::AncillaryAnalysis;
use crate::measure::analysis::thumbnail::Rows;
use crate::measure::analysis::timeline::{Fault, Timeline};
use crate::media::{Ancillary, TaiTime, VideoFormat};
use crate::pixel::RgbImage;
use crate::sdi::Disembedder;
use crate::stream::{FrameWatcher, InspectedFrames, SdiCounters, SdiInspector};
use crate::wire::sdp::Transport;
use crate::wire::udp::Datagram;
use std::net::SocketAddrV4;

/// The pixels in a pixel group of 4:2:2.
const GROUP_PIXELS: usize = 2;
/// The frames from which the picture is pieced together, if none of them is whole.
const PICTURE_FRAMES: u32 = 3;

/// What a receiver finds in an SDI signal.
pub struct SdiContents {
    /// Its errors, its audio, and what FEC did for it.
    pub counters: SdiCounters,
    /// Its frames after any repair, without those that the capture's start or end cuts.
    pub frames: InspectedFrames,
    /// Its ancillary data, other than the payload id, the audio and EDH.
    pub ancillary: AncillaryAnalysis,
    rows: Rows,
}

impl SdiContents {
    pub(super) fn picture(&self, format: &VideoFormat) -> Option<RgbImage> {
        self.rows.decode(format)
    }
}

/// Keeps what the report needs of each frame.
struct Keeper {
    ancillary: AncillaryAnalysis,
    /// The packets of the latest frame.
    packets: Ancillary,
    rows: Rows,
    /// The frames from which rows may still be kept.
    picture_frames: u32,
}

impl FrameWatcher for Keeper {
    #[inline]
    fn pixels(&mut self, row: usize, group: usize, wire: &[u8]) {
        if self.picture_frames > 0 {
            self.rows
                .keep_part(row as u16, (group * GROUP_PIXELS) as u16, wire);
        }
    }

    fn end_frame(&mut self, is_damaged: bool, blanking: &mut Disembedder) {
        self.picture_frames = if is_damaged {
            self.picture_frames.saturating_sub(1)
        } else {
            0
        };

        blanking.take_ancillary(&mut self.packets);
        for packet in &self.packets.packets {
            self.ancillary.check_packet(packet);
        }
    }
}

/// Reads the raster of one flow, with its FEC.
pub(in crate::measure::analysis) struct ContentReader {
    inspector: SdiInspector<Keeper>,
    repair: Vec<SocketAddrV4>,
    /// The counters as far as their errors are in the timeline.
    recorded: SdiCounters,
    timeline: Timeline,
}

impl ContentReader {
    /// Starts on the flow to `destination`, whose FEC would go to `repair`.
    pub fn new(
        destination: SocketAddrV4,
        repair: Vec<SocketAddrV4>,
        payload_type: u8,
        keeps_picture: bool,
    ) -> Box<Self> {
        let mut transport = Transport::to(destination);
        transport.paths[0].repair.clone_from(&repair);
        transport.payload_type = Some(payload_type);

        let keeper = Keeper {
            ancillary: AncillaryAnalysis::default(),
            packets: Ancillary {
                packets: Vec::new(),
            },
            rows: Rows::default(),
            picture_frames: if keeps_picture { PICTURE_FRAMES } else { 0 },
        };
        Box::new(Self {
            inspector: SdiInspector::watched_by(&transport, keeper),
            repair,
            recorded: SdiCounters::default(),
            timeline: Timeline::default(),
        })
    }

    /// Takes in a packet of the signal.
    pub fn media_packet(&mut self, datagram: &Datagram, time: TaiTime) {
        let frames = self.inspector.frames.read;
        self.inspector.packet(0, datagram, time);
        if self.inspector.frames.read != frames {
            self.record_errors(time);
        }
    }

    /// Takes in an FEC packet of the signal's sender, if it is for this signal.
    pub fn repair_packet(&mut self, datagram: &Datagram, time: TaiTime) {
        if self.repair.contains(&datagram.destination) {
            self.inspector.packet(0, datagram, time);
        }
    }

    fn record_errors(&mut self, time: TaiTime) {
        let errors = |counters: &SdiCounters| {
            let embedded = &counters.embedded;
            let audio =
                embedded.audio_corrected + embedded.audio_faulty + embedded.audio_discontinuities;
            [
                (Fault::Crc, counters.crc_errors),
                (Fault::TimingReference, counters.timing_errors),
                (Fault::Relock, counters.relocks),
                (Fault::EmbeddedAudio, audio),
                (Fault::AncillaryError, embedded.anc_faulty),
            ]
        };

        let counters = self.inspector.counters();
        for ((fault, now), (_, before)) in errors(&counters).into_iter().zip(errors(&self.recorded))
        {
            if now > before {
                self.timeline.record(fault, time, (now - before) as i64);
            }
        }
        self.recorded = counters;
    }

    /// Reads what is still held, after a last packet at `time`, and adds its faults to `timeline`.
    pub fn finish(mut self, time: TaiTime, timeline: &mut Timeline) -> SdiContents {
        self.inspector.finish_capture();
        self.record_errors(time);
        timeline.append(&mut self.timeline);

        SdiContents {
            counters: self.recorded,
            frames: self.inspector.frames,
            ancillary: self.inspector.watcher.ancillary,
            rows: self.inspector.watcher.rows,
        }
    }
}
