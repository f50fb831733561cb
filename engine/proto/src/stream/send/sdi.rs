//! A whole SDI signal (ST 2022-6), timed as ST 2022-8 asks, and its FEC (ST 2022-5).
//!
//! Each packet holds the next 1376 bytes of the raster, and is stamped with the time of its first.
//! An FEC packet leaves directly behind the media packet that makes it due.

use super::counters::SdiSent;
use super::packer::{Packer, ReadyPacket};
use super::video::VideoPacking;
use crate::Result;
use crate::media::{Frame, Layout, TaiTime, TimeSpan};
use crate::sdi::{Embedder, Raster, RasterWriter, SDI_CLOCK};
use crate::stream::fec::FecEncoder;
use crate::stream::plan::{Fit, Plan};
use crate::stream::schedule::{Pacing, Release, Schedule};
use crate::wire::sdp::{Flow, RepairStream, Sdi, Video};
use crate::wire::st2022_6::{HEADER, Header, MEDIA_BYTES};
use crate::wire::{Scatter, rtp};

/// Cuts frames into paced ST 2022-6 payloads.
pub struct SdiPacker {
    raster: Raster,
    writer: RasterWriter,
    plan: Plan,
    schedule: Schedule,
    header: Header,
    fec: Option<FecEncoder>,
    fec_packets: u64,

    /// When the period of the frame being sent starts.
    frame_start: TaiTime,
    /// The RTP timestamp of its first packet.
    first_timestamp: u32,
    /// The ticks of the RTP clock in a frame.
    frame_ticks: u64,

    /// The place in the frame of the next media packet.
    index: usize,
    /// The release of the batch that the latest media packet is in.
    release: Release,
    /// That packet's TPR.
    read_time: TaiTime,
    /// That packet's timestamp.
    timestamp: u32,
}

impl SdiPacker {
    /// Makes a packer of pictures that come in `layout`, with what `sdi` says is embedded.
    pub fn new(flow: &Flow<Video>, sdi: Sdi, layout: Layout, pacing: Pacing) -> Result<Self> {
        let video = &flow.essence;
        let raster = Raster::of(&video.format)?;
        let plan = Plan::new(video, flow.transport.extensions.is_some(), Fit::default())?;
        let embedder = Embedder::new(raster, sdi.audio, sdi.quad_link)?;

        Ok(Self {
            raster,
            writer: RasterWriter::new(raster, layout, embedder)?,
            plan,
            schedule: Schedule::of(video, &plan, pacing),
            header: Header {
                frame_count: 0,
                repair_streams: sdi.fec.map_or(0, |matrix| matrix.streams().len() as u8),
                codes: raster.codes(),
            },
            fec: sdi.fec.map(FecEncoder::new),
            fec_packets: 0,
            frame_start: TaiTime::EPOCH,
            first_timestamp: 0,
            frame_ticks: video.format.rate.ticks_at(1, SDI_CLOCK) as u64,
            index: plan.packets(),
            release: Release::default(),
            read_time: TaiTime::EPOCH,
            timestamp: 0,
        })
    }

    /// Returns what the packer has chosen for its flow.
    pub fn packing(&self) -> VideoPacking {
        VideoPacking {
            plan: self.plan,
            schedule: self.schedule,
            level: self.writer.level(),
        }
    }

    /// Describes the FEC packet that is due, or else the frame's next media packet.
    #[inline(always)]
    fn prepare(&mut self) -> Option<ReadyPacket> {
        if self.repair_stream().is_some() {
            return Some(ReadyPacket {
                due: self.frame_start + self.release.offset,
                payload_bytes: FecEncoder::PAYLOAD_BYTES,
                timestamp: self.timestamp,
                marker: false,
                ends_frame: false,
            });
        }
        if self.index == self.plan.packets() {
            return None;
        }

        if self.index == self.release.batch_end {
            self.release = self.schedule.release(self.index);
        }
        let read_ns = self.schedule.reads.read_ns(self.index);
        self.read_time = self.frame_start + TimeSpan::from_nanos(read_ns as i64);

        let bytes_before = (self.index * MEDIA_BYTES) as u64;
        let ticks = bytes_before * self.frame_ticks / self.raster.frame_bytes() as u64;
        self.timestamp = self.first_timestamp.wrapping_add(ticks as u32);

        let ends_frame = self.index + 1 == self.plan.packets();
        Some(ReadyPacket {
            due: self.frame_start + self.release.offset,
            payload_bytes: HEADER + MEDIA_BYTES,
            timestamp: self.timestamp,
            marker: ends_frame,
            ends_frame,
        })
    }
}

impl Packer for SdiPacker {
    fn load(&mut self, frame: Frame, slot: i64) -> Option<ReadyPacket> {
        let rate = self.raster.format().rate;
        self.writer.load(frame, slot);

        // The frame's time is that of its alignment point, which is a little after its first EAV.
        let first_ticks = rate.ticks_at(slot, SDI_CLOCK) - self.raster.alignment_ticks();
        self.first_timestamp = first_ticks as u32;
        self.frame_start = rate.time_of(slot);

        self.index = 0;
        self.release = Release::default();
        self.prepare()
    }

    #[inline(always)]
    fn write(&mut self, rtp: &rtp::Header, _: u16, out: &mut Scatter) -> Option<ReadyPacket> {
        if let Some(fec) = &mut self.fec
            && fec.pending().is_some()
        {
            fec.write(out.take(FecEncoder::PAYLOAD_BYTES));
            self.fec_packets += 1;
            return self.prepare();
        }

        let payload = out.take(HEADER + MEDIA_BYTES);
        let (header, media) = payload.split_at_mut(HEADER);
        header.copy_from_slice(&self.header.bytes());
        self.writer.write(media);
        if let Some(fec) = &mut self.fec {
            fec.protect(rtp, payload);
        }

        self.index += 1;
        if rtp.marker {
            self.header.frame_count = self.header.frame_count.wrapping_add(1);
        }
        self.prepare()
    }

    fn drain(&mut self) -> Option<ReadyPacket> {
        self.fec.as_mut()?.drain();
        self.prepare()
    }

    #[inline]
    fn deadline(&self, _due: TaiTime) -> TaiTime {
        self.read_time
    }

    #[inline]
    fn repair_stream(&self) -> Option<RepairStream> {
        self.fec.as_ref()?.pending()
    }

    fn sdi_sent(&self) -> Option<SdiSent> {
        Some(SdiSent {
            words_clipped: self.writer.words_clipped(),
            fec_packets: self.fec_packets,
            embedded: self.writer.embedded(),
        })
    }
}
