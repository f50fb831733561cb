//! All that a receiver has for its video flow, by whichever transport that comes.

use super::period::FramePeriod;
use crate::Result;
use crate::media::{AudioBlock, Buffer, Shared, SteadyTime, TaiTime, VIDEO_CLOCK};
use crate::sdi::{FormatCodes, SDI_CLOCK};
use crate::stream::probe::Probe;
use crate::stream::receive::counters::ReceiveCounters;
use crate::stream::receive::lane::{Lane, Screened};
use crate::stream::receive::pictures::Pictures;
use crate::stream::receive::presence::Presence;
use crate::stream::receive::sdi::SdiUnpacker;
use crate::stream::receive::stock::{FrameNeed, FrameStock};
use crate::stream::receive::streak::Streak;
use crate::stream::receive::video::VideoUnpacker;
use crate::wire::sdp::{Description, Flow, Video};
use crate::wire::{rfc4175, st2022_6, udp::Datagram};

/// So many packets in a row with one header of ST 2022-6 are no accident of ST 2110's.
const SDI_PACKETS: u64 = 16;

/// What handles the payloads of a video flow.
enum Unpacker {
    /// ST 2110-20.
    Rows(Box<VideoUnpacker>),
    /// ST 2022-6.
    Sdi(Box<SdiUnpacker>),
}

/// The video of a signal.
pub struct VideoFlow {
    /// Handles its RTP.
    pub lane: Lane,
    /// What has been made of its payloads.
    pub pictures: Pictures,
    /// Whether its pictures keep coming.
    pub presence: Presence,
    /// Whether its timeline has been given its offset.
    pub is_placed: bool,
    /// Pictures that end before this time of the output are from before a switch to it.
    pub not_before: Option<i64>,
    /// The picture that was delivered last.
    pub shown: Option<Shared<Buffer>>,
    /// That picture is black that we made.
    pub shows_black: bool,

    unpacker: Unpacker,
    /// The one path from which the picture's shape is learnt, since that takes packets in a row.
    inspected_path: Option<usize>,
    /// The headers of ST 2022-6 that have come where ST 2110 is expected.
    sdi_headers: Streak<FormatCodes>,
}

impl VideoFlow {
    /// Makes the video of a description. `open_frames` may be incomplete at once.
    pub fn new(
        flow: &Flow<Video>,
        description: &Description,
        need: FrameNeed,
        open_frames: usize,
    ) -> Result<Self> {
        let video = &flow.essence;
        let skew = description.skew();
        let (clock, unpacker) = match video.sdi {
            Some(sdi) => {
                // Frames that are filled in have blocks, and share one picture.
                let blocks = 2 * need.buffers + need.most_added;
                let unpacker = SdiUnpacker::new(flow, sdi, blocks, skew)?;
                (SDI_CLOCK, Unpacker::Sdi(Box::new(unpacker)))
            }
            None => {
                let unpacker = VideoUnpacker::new(&video.format, open_frames, skew);
                (VIDEO_CLOCK, Unpacker::Rows(Box::new(unpacker)))
            }
        };

        Ok(Self {
            lane: Lane::new(&flow.transport, clock).with_frame_period(video.format.rate.period()),
            pictures: Pictures::new(need, video.rate_known, description.alignment.max_delay)?,
            presence: Presence::default(),
            is_placed: false,
            not_before: None,
            shown: None,
            shows_black: false,
            unpacker,
            inspected_path: None,
            sdi_headers: Streak::new(),
        })
    }

    /// Takes one of its datagrams, which `probe` times if it is a new one of ST 2110.
    #[inline(always)]
    pub fn packet(
        &mut self,
        stock: &mut FrameStock,
        path: usize,
        datagram: &Datagram,
        time: TaiTime,
        probe: Option<&mut Probe>,
    ) {
        let Self { lane, pictures, .. } = self;
        let unpacker = match &mut self.unpacker {
            Unpacker::Rows(unpacker) => unpacker,
            Unpacker::Sdi(sdi) => return sdi.packet(lane, pictures, stock, path, datagram, time),
        };
        let Some(packet) = lane.screen(datagram, path) else {
            return;
        };
        let header = &packet.rtp.header;

        let inspected_path = *self.inspected_path.get_or_insert(packet.path);
        let payload = rfc4175::Payload::parse(packet.rtp.payload);
        if pictures.count == 0 && is_sdi(&mut self.sdi_headers, &packet) {
            lane.counters.malformed += 1;
            return;
        }
        let Some(payload) = payload else {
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
        if let Some(probe) = probe {
            probe.packet(arrival.sequence, header.timestamp, time);
        }
        if !unpacker.accept(pictures, stock, arrival, &payload) {
            lane.counters.late += 1;
        }
    }

    /// Gives up on what has been waited for long enough. Call it only when no packet is waiting to
    /// be read.
    pub fn tick(&mut self, stock: &mut FrameStock, now: SteadyTime) {
        match &mut self.unpacker {
            Unpacker::Rows(unpacker) => unpacker.tick(&mut self.pictures, stock, now),
            Unpacker::Sdi(unpacker) => unpacker.tick(&mut self.pictures, stock, now),
        }
        self.pictures.tick(now);
    }

    /// Closes every open frame.
    pub fn close_all(&mut self, stock: &mut FrameStock) {
        match &mut self.unpacker {
            Unpacker::Rows(unpacker) => unpacker.close_all(&mut self.pictures, stock),
            Unpacker::Sdi(unpacker) => unpacker.close_all(&mut self.pictures, stock),
        }
    }

    /// Ends the stream. With `cut_off`, a frame that is still coming is left out.
    pub fn finish(&mut self, stock: &mut FrameStock, cut_off: bool) {
        let pictures = &mut self.pictures;
        match &mut self.unpacker {
            Unpacker::Rows(unpacker) if cut_off => unpacker.close_ended(pictures, stock),
            Unpacker::Rows(unpacker) => unpacker.close_all(pictures, stock),
            Unpacker::Sdi(unpacker) => unpacker.finish(pictures, stock, cut_off),
        }
    }

    /// Returns every buffer that it has to the stock that they came from.
    pub fn release(&mut self, stock: &mut FrameStock) {
        match &mut self.unpacker {
            Unpacker::Rows(unpacker) => unpacker.release(stock),
            Unpacker::Sdi(unpacker) => unpacker.release(stock),
        }
        self.pictures.release();
    }

    /// Returns the embedded audio of a period that has no frame, which is silence.
    pub fn silence(&mut self, period: FramePeriod) -> Option<Shared<AudioBlock>> {
        let Unpacker::Sdi(unpacker) = &mut self.unpacker else {
            return None;
        };
        unpacker.silence(|block| period.on_clock(block.format.clock()).count())
    }

    /// Returns whether ST 2110 video has been in another format from its start.
    pub fn is_wrong_format(&self, has_ended: bool) -> bool {
        match &self.unpacker {
            Unpacker::Rows(unpacker) => unpacker.is_wrong_format(has_ended),
            Unpacker::Sdi(_) => false,
        }
    }

    /// Returns whether the stream is an SDI signal that it was not made for.
    pub fn has_other_sdi(&self) -> bool {
        match &self.unpacker {
            Unpacker::Rows(_) => self.sdi_headers.repeated(SDI_PACKETS).is_some(),
            Unpacker::Sdi(unpacker) => unpacker.has_other_raster(),
        }
    }

    /// Fills in what `counters` says of the pictures, and of the transport that brings them.
    pub fn add_counters(&self, has_ended: bool, counters: &mut ReceiveCounters) {
        let pictures = &self.pictures;
        counters.frames_dropped = pictures.dropped;
        counters.frames_skipped = pictures.skipped;
        counters.other_rate = pictures.other_rate();
        counters.rate = pictures.rate_known.then_some(pictures.format.rate);

        match &self.unpacker {
            Unpacker::Rows(unpacker) => {
                counters.mismatch = unpacker.mismatch(has_ended);
                counters.is_unexpected_sdi = self.has_other_sdi();
            }
            Unpacker::Sdi(unpacker) => unpacker.add_counters(counters),
        }
    }
}

/// Notes whether a packet looks like ST 2022-6, and returns whether the one before it did too.
#[cold]
fn is_sdi(headers: &mut Streak<FormatCodes>, packet: &Screened) -> bool {
    let payload = packet.rtp.payload;
    let header = st2022_6::Header::parse(payload.head(), payload.len());
    headers.observe(header.map(|header| header.codes));
    headers.repeated(2).is_some()
}
