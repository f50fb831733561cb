//! Writing a capture file.

use super::cause::cause_of;
use crate::port::envelope::Envelope;
use crate::port::info::{Backend, PortInfo};
use crate::port::send_port::SendPort;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::Scatter;
use grainline_proto::wire::udp::{HostAddress, MIN_FRAME, Marking};
use grainline_proto::{Context, Error, Result};
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapTsResolution, PcapWriter, RawPcapPacket};
use std::fs::File;
use std::io::BufWriter;
use std::net::Ipv4Addr;
use std::path::Path;

const WRITE_BUFFER: usize = 1 << 20;
/// Room for the largest frame.
const FRAME_CAPACITY: usize = 1 << 14;
/// Made-up addresses: locally administered, and from the range for documentation.
const SOURCE: HostAddress = HostAddress {
    mac: [2, 0, 0, 0, 0, 1],
    ip: Ipv4Addr::new(192, 0, 2, 1),
};

/// Writes a nanosecond Ethernet capture, each packet stamped with the time at which it was due.
pub struct CaptureOut {
    info: PortInfo,
    /// The start of any error's message.
    doing: String,
    writer: PcapWriter<BufWriter<File>>,
    /// The packet that is being built.
    frame: Vec<u8>,
    /// When the packet in `frame` is due, until it is written.
    due: Option<TaiTime>,
    /// The first error, after which nothing more is written.
    error: Option<Error>,
}

impl CaptureOut {
    /// Creates or replaces the file. Its packets have this marking, unless a stream has its own.
    pub fn create(path: &Path, marking: Marking) -> Result<Self> {
        let doing = format!("cannot write {}", path.display());
        let header = PcapHeader {
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let file = BufWriter::with_capacity(WRITE_BUFFER, File::create(path).or_input(&doing)?);
        let writer = PcapWriter::with_header(file, header).or_failed(&doing)?;

        Ok(Self {
            info: PortInfo {
                source: SOURCE,
                marking,
                ..PortInfo::of(Backend::Capture)
            },
            doing,
            writer,
            frame: Vec::with_capacity(FRAME_CAPACITY),
            due: None,
            error: None,
        })
    }

    /// Writes an Ethernet frame as it is, with this time.
    pub(crate) fn write_whole(&mut self, frame: &[u8], time: TaiTime) {
        self.flush();
        self.frame.clear();
        self.frame.extend_from_slice(frame);
        self.due = Some(time);
    }

    fn write_frame(&mut self, due: TaiTime) -> Result<()> {
        let seconds = due.since_epoch().as_secs();
        let fraction = due.since_epoch() - TimeSpan::from_secs(seconds);
        let len = self.frame.len() as u32;
        let packet = RawPcapPacket {
            ts_sec: seconds as u32,
            ts_frac: fraction.as_nanos() as u32,
            incl_len: len,
            orig_len: len,
            data: (&self.frame).into(),
        };

        let written = self.writer.write_raw_packet(&packet);
        written.map_err(cause_of).or_failed(&self.doing)?;
        Ok(())
    }
}

impl SendPort for CaptureOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        // The packet before this one is complete now.
        self.flush();

        let headers = &envelope.headers;
        self.frame.clear();
        self.frame.resize((headers.size() + len).max(MIN_FRAME), 0);
        headers.write(len, &mut self.frame);
        self.due = Some(due);
        Some(Scatter::whole(&mut self.frame[headers.size()..][..len]))
    }

    fn flush(&mut self) -> bool {
        if let Some(due) = self.due.take()
            && self.error.is_none()
        {
            self.error = self.write_frame(due).err();
        }
        true
    }

    /// This also empties the file's buffer, since only that shows a full disk.
    fn is_alive(&mut self) -> bool {
        if self.error.is_none() {
            self.error = self
                .writer
                .flush()
                .map_err(cause_of)
                .or_failed(&self.doing)
                .err();
        }
        self.error.is_none()
    }

    fn failure(&self) -> Error {
        self.error
            .clone()
            .unwrap_or_else(|| Error::failed(&self.doing))
    }
}
