//! Capture files in place of a network.

mod reader;

use super::{Backend, Envelope, Polled, PortDrops, PortInfo, ReceivePort, SendPort};
use grainline_proto::media::TaiTime;
use grainline_proto::wire::udp::{Datagram, HostAddress, MIN_FRAME, Marking};
use grainline_proto::wire::{Gather, Scatter};
use grainline_proto::{Context, Error, Result, refuse};
use pcap_file::pcap::{PcapHeader, PcapTsResolution, PcapWriter, RawPcapPacket};
use pcap_file::{DataLink, Endianness};
use reader::{Batch, Reader};
use std::fs::File;
use std::io::{BufWriter, Seek};
use std::net::Ipv4Addr;
use std::path::Path;

/// Writes a nanosecond Ethernet capture, each packet stamped with the time at which it was due.
pub struct CaptureOut {
    info: PortInfo,
    name: String,
    writer: PcapWriter<BufWriter<File>>,
    frame: Vec<u8>,
    /// When the packet in `frame` is due, until it is written.
    due: Option<TaiTime>,
    error: Option<Error>,
}

impl CaptureOut {
    pub fn create(path: &Path, marking: Marking) -> Result<Self> {
        let name = format!("cannot write {}", path.display());
        let header = PcapHeader {
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let file = BufWriter::with_capacity(1 << 20, File::create(path).or_input(&name)?);
        let writer = PcapWriter::with_header(file, header).or_failed(&name)?;
        // Made-up addresses: locally administered, and from the range for documentation.
        let info = PortInfo {
            source: HostAddress {
                mac: [2, 0, 0, 0, 0, 1],
                ip: Ipv4Addr::new(192, 0, 2, 1),
            },
            marking,
            ..PortInfo::of(Backend::Capture)
        };
        Ok(Self {
            info,
            name,
            writer,
            frame: Vec::with_capacity(1 << 14),
            due: None,
            error: None,
        })
    }
}

impl SendPort for CaptureOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let header = &envelope.headers;
        self.flush();
        self.frame.clear();
        self.frame.resize((header.size() + len).max(MIN_FRAME), 0);
        header.write(len, &mut self.frame);
        self.due = Some(due);
        Some(Scatter::whole(&mut self.frame[header.size()..][..len]))
    }

    fn flush(&mut self) -> bool {
        if let Some(due) = self.due.take().filter(|_| self.error.is_none()) {
            let (ts_sec, ts_frac, len) = (
                due.since_epoch().as_secs() as u32,
                (due.as_nanos() % 1_000_000_000) as u32,
                self.frame.len() as u32,
            );
            let packet = RawPcapPacket {
                ts_sec,
                ts_frac,
                incl_len: len,
                orig_len: len,
                data: (&self.frame).into(),
            };
            self.error = self
                .writer
                .write_raw_packet(&packet)
                .map_err(with_cause)
                .or_failed(&self.name)
                .err();
        }
        true
    }

    fn is_alive(&mut self) -> bool {
        self.error = self.error.take().or_else(|| {
            self.writer
                .flush()
                .map_err(with_cause)
                .or_failed(&self.name)
                .err()
        });
        self.error.is_none()
    }

    fn failure(&self) -> Error {
        self.error
            .clone()
            .unwrap_or_else(|| Error::failed(&self.name))
    }
}

fn with_cause(error: impl std::error::Error) -> String {
    error
        .source()
        .map_or_else(|| error.to_string(), ToString::to_string)
}

/// Reads pcap and pcapng, plain or gzipped.
pub struct CaptureIn {
    info: PortInfo,
    name: String,
    reader: Reader,
    /// Shares its place with the reader.
    file: File,
    batch: Batch,
    /// The batch's next packet, and whether its time has been told.
    next: usize,
    announced: bool,
    packets: u64,
    drops: PortDrops,
}

impl CaptureIn {
    pub fn open(path: &Path) -> Result<Self> {
        Self::with(path, |reader, _| Ok(reader))
    }

    /// Reads a plain file on another thread, which has the caller's privileges. A pipe's packets are not kept waiting.
    pub fn open_ahead(path: &Path) -> Result<Self> {
        let is_plain = |file: &File| file.metadata().is_ok_and(|found| found.is_file());
        Self::with(path, |reader, file| {
            if is_plain(file) {
                reader.ahead()
            } else {
                Ok(reader)
            }
        })
    }

    fn with(path: &Path, adapt: impl FnOnce(Reader, &File) -> Result<Reader>) -> Result<Self> {
        let name = path.display().to_string();
        let doing = format!("cannot read the capture {name}");
        let file = File::open(path).or_input(&doing)?;
        let reader = adapt(
            Reader::open(file.try_clone().or_failed(&doing)?, &name)?,
            &file,
        )?;
        let (info, drops) = (PortInfo::of(Backend::Capture), PortDrops::default());
        Ok(Self {
            info,
            name,
            reader,
            file,
            batch: Batch::default(),
            next: 0,
            announced: false,
            packets: 0,
            drops,
        })
    }

    /// The packets so far, of any kind.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// How much of the file has been read, from 0 to 1. `None` for a pipe.
    pub fn progress(&self) -> Option<f64> {
        Some(
            (&self.file).stream_position().ok()? as f64
                / self.file.metadata().ok()?.len().max(1) as f64,
        )
    }

    fn datagram<'a>(&self, link: DataLink, packet: &'a [u8]) -> Result<Option<Datagram<'a>>> {
        // The header's length, and where it has the EtherType.
        let (header, type_at) = match link {
            DataLink::ETHERNET => (14, Some(12)),
            DataLink::LINUX_SLL => (16, Some(14)),
            DataLink::LINUX_SLL2 => (20, Some(0)),
            DataLink::RAW | DataLink::IPV4 => (0, None),
            DataLink::NULL | DataLink::LOOP => (4, None),
            other => refuse!(
                "{} has the link type {other:?}; it must be Ethernet, Linux cooked or raw IP",
                self.name
            ),
        };
        Ok(packet.split_at_checked(header).and_then(|(header, rest)| {
            let ether_type = type_at.map_or(0x0800, |at| {
                u16::from_be_bytes([header[at], header[at + 1]])
            });
            Datagram::from_ether_type(ether_type, Gather::whole(rest))
        }))
    }
}

impl ReceivePort for CaptureIn {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        if self.next == self.batch.packets.len() {
            self.reader.fill(&mut self.batch, 1);
            self.next = 0;
        }
        let Some((time, link, place)) = self.batch.packets.get(self.next).cloned() else {
            return Ok(Polled::End);
        };
        self.announced = !self.announced;
        if self.announced {
            return Ok(Polled::Until(time));
        }
        self.next += 1;
        let datagram = self
            .datagram(link, &self.batch.bytes[place])?
            .inspect(|datagram| deliver(datagram, time));
        self.drops.cut_short += u64::from(datagram.is_some_and(|datagram| datagram.missing > 0));
        self.packets += 1;
        Ok(Polled::Packets)
    }

    fn drops(&self) -> PortDrops {
        self.drops
    }
}

impl Drop for CaptureIn {
    fn drop(&mut self) {
        if let (Some(Err(cause)), true) = (&self.batch.end, self.next == self.batch.packets.len()) {
            log::warn!(
                "{} is cut short or damaged after packet {} ({cause}); all before that was read",
                self.name,
                self.packets
            );
        }
    }
}
