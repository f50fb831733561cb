//! Capture files in place of a network.

use super::{Backend, Polled, PortDrops, PortInfo, ReceivePort, SendPort};
use crate::media::{Nanos, SECOND};
use crate::wire::udp::{Datagram, MIN_FRAME, Marking, Template};
use crate::wire::{Gather, Scatter};
use crate::{Context, Error, Result, refuse};
use pcap_file::pcap::{PcapHeader, PcapReader, PcapTsResolution, PcapWriter, RawPcapPacket};
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, Endianness};
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek};
use std::net::Ipv4Addr;
use std::path::Path;

/// Writes a nanosecond Ethernet capture, each packet stamped with the time at which it was due.
pub struct CaptureOut {
    info: PortInfo,
    name: String,
    writer: PcapWriter<BufWriter<File>>,
    frame: Vec<u8>,
    /// When the packet in `frame` is due, until it is written.
    due: Option<Nanos>,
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
            source: ([2, 0, 0, 0, 0, 1], Ipv4Addr::new(192, 0, 2, 1)),
            marking,
            ..PortInfo::of(Backend::Capture)
        };
        Ok(Self { info, name, writer, frame: Vec::with_capacity(1 << 14), due: None, error: None })
    }
}

impl SendPort for CaptureOut {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn packet(&mut self, header: &Template, due: Nanos, len: usize) -> Option<Scatter<'_>> {
        self.flush();
        self.frame.clear();
        self.frame.resize((header.size() + len).max(MIN_FRAME), 0);
        header.write(len, &mut self.frame);
        self.due = Some(due);
        Some(Scatter::whole(&mut self.frame[header.size()..][..len]))
    }

    fn flush(&mut self) -> bool {
        if let Some(due) = self.due.take().filter(|_| self.error.is_none()) {
            let (ts_sec, ts_frac, len) = ((due / SECOND) as u32, (due % SECOND) as u32, self.frame.len() as u32);
            let packet = RawPcapPacket { ts_sec, ts_frac, incl_len: len, orig_len: len, data: (&self.frame).into() };
            self.error = self.writer.write_raw_packet(&packet).map_err(with_cause).or_failed(&self.name).err();
        }
        true
    }

    fn is_alive(&mut self) -> bool {
        self.error = self.error.take().or_else(|| self.writer.flush().map_err(with_cause).or_failed(&self.name).err());
        self.error.is_none()
    }

    fn failure(&self) -> Error {
        self.error.clone().unwrap_or_else(|| Error::failed(&self.name))
    }
}

fn with_cause(error: impl std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), ToString::to_string)
}

/// Twice the largest packet that capture programs write, and small enough to stay in cache.
const READ_AHEAD: usize = 512 << 10;

type Input = Box<dyn Read + Send>;

enum Reader {
    Classic(PcapReader<Input>),
    NextGeneration(PcapNgReader<Input>),
}

/// Reads pcap and pcapng, plain or gzipped.
pub struct CaptureIn {
    info: PortInfo,
    name: String,
    reader: Reader,
    /// Shares its place with the reader.
    file: File,
    /// The packet that has been read and not yet delivered.
    frame: Vec<u8>,
    next: Option<(Nanos, DataLink)>,
    packets: u64,
    drops: PortDrops,
    /// Why the file ended early.
    broken: Option<String>,
}

impl CaptureIn {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let doing = format!("cannot read the capture {name}");
        let file = File::open(path).or_input(&doing)?;
        let mut input: BufReader<Input> = BufReader::new(Box::new(file.try_clone().or_failed(&doing)?));
        if input.fill_buf().or_input(&doing)?.starts_with(&[0x1f, 0x8b]) {
            input = BufReader::new(Box::new(flate2::bufread::MultiGzDecoder::new(input)));
        }
        let is_ng = input.fill_buf().or_input(&doing)?.starts_with(b"\n\r\r\n");
        let input: Input = Box::new(input);
        let reader = if is_ng {
            PcapNgReader::new(input).ok().map(Reader::NextGeneration)
        } else {
            PcapReader::with_capacity(input, READ_AHEAD).ok().map(Reader::Classic)
        };
        let Some(reader) = reader else {
            refuse!("{name} does not start as a capture does; give a pcap or pcapng file, gzipped or not");
        };
        let (info, drops) = (PortInfo::of(Backend::Capture), PortDrops::default());
        Ok(Self { info, name, reader, file, frame: Vec::new(), next: None, packets: 0, drops, broken: None })
    }

    /// The packets so far, of any kind.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// How much of the file has been read, from 0 to 1. `None` for a pipe.
    pub fn progress(&self) -> Option<f64> {
        Some((&self.file).stream_position().ok()? as f64 / self.file.metadata().ok()?.len().max(1) as f64)
    }

    fn read(&mut self) -> Result<Option<(Nanos, DataLink)>, String> {
        self.frame.clear();
        match &mut self.reader {
            Reader::Classic(reader) => {
                let header = reader.header();
                let Some(packet) = reader.next_raw_packet().transpose().map_err(with_cause)? else { return Ok(None) };
                let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
                self.frame.extend_from_slice(&packet.data);
                Ok(Some((Nanos::from(packet.ts_sec) * SECOND + Nanos::from(packet.ts_frac) * unit, header.datalink)))
            }
            Reader::NextGeneration(reader) => loop {
                let Some((block, _)) = reader.next_block().transpose().map_err(with_cause)? else { return Ok(None) };
                let Block::EnhancedPacket(packet) = block else { continue };
                self.frame.extend_from_slice(&packet.data);
                let (time, interface) =
                    (packet.timestamp.as_nanos().min(1 << 62) as Nanos, packet.interface_id as usize);
                return Ok(Some((
                    time,
                    reader.interfaces().get(interface).map_or(DataLink::ETHERNET, |found| found.linktype),
                )));
            },
        }
    }

    /// The datagram in the packet that was read last.
    fn datagram(&self, link: DataLink) -> Result<Option<Datagram<'_>>> {
        // The header's length, and where it has the EtherType.
        let (header, type_at) = match link {
            DataLink::ETHERNET => (14, Some(12)),
            DataLink::LINUX_SLL => (16, Some(14)),
            DataLink::LINUX_SLL2 => (20, Some(0)),
            DataLink::RAW | DataLink::IPV4 => (0, None),
            DataLink::NULL | DataLink::LOOP => (4, None),
            other => refuse!("{} has the link type {other:?}; it must be Ethernet, Linux cooked or raw IP", self.name),
        };
        Ok(self.frame.split_at_checked(header).and_then(|(header, rest)| {
            let ether_type = type_at.map_or(0x0800, |at| u16::from_be_bytes([header[at], header[at + 1]]));
            Datagram::from_ether_type(ether_type, Gather::whole(rest))
        }))
    }
}

impl ReceivePort for CaptureIn {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, Nanos)) -> Result<Polled> {
        if let Some((time, link)) = self.next.take() {
            let datagram = self.datagram(link)?.inspect(|datagram| deliver(datagram, time));
            self.drops.cut_short += u64::from(datagram.is_some_and(|datagram| datagram.missing > 0));
            self.packets += 1;
            return Ok(Polled::Packets);
        }
        self.next = self.read().unwrap_or_else(|cause| {
            self.broken = Some(cause);
            None
        });
        Ok(self.next.map_or(Polled::End, |(time, _)| Polled::Until(time)))
    }

    fn drops(&self) -> PortDrops {
        self.drops
    }
}

impl Drop for CaptureIn {
    fn drop(&mut self) {
        if let Some(cause) = &self.broken {
            log::warn!(
                "{} is cut short or damaged after packet {} ({cause}); all before that was read",
                self.name,
                self.packets
            );
        }
    }
}
