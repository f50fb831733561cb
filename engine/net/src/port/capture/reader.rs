//! The packets of a capture file in batches, read on the caller's thread or ahead of it.

use super::with_cause;
use crossbeam::channel::{Receiver, Sender, bounded};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::{Context, Result, refuse};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;

/// Twice the largest packet that capture programs write, and small enough to stay in cache.
const READ_BYTES: usize = 512 << 10;
/// What a batch that is read ahead holds at most, but for its last packet, and how many are in use.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_PACKETS: usize = 4096;
const BATCHES: usize = 4;

#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub packets: Vec<(TaiTime, DataLink, Range<usize>)>,
    /// Set in the last batch, with the cause if the file ended early.
    pub end: Option<Result<(), String>>,
}

impl Batch {
    fn push(&mut self, time: TaiTime, link: DataLink, packet: &[u8]) {
        self.packets.push((
            time,
            link,
            self.bytes.len()..self.bytes.len() + packet.len(),
        ));
        self.bytes.extend_from_slice(packet);
    }
}

type Input = Box<dyn Read + Send>;

pub enum Reader {
    Classic(PcapReader<Input>),
    NextGeneration(PcapNgReader<Input>),
    /// Another thread fills the batches that it is sent. It ends when they stop coming.
    Ahead(Sender<Batch>, Receiver<Batch>),
}

impl Reader {
    pub fn open(file: File, name: &str) -> Result<Self> {
        let doing = format!("cannot read the capture {name}");
        let mut input: BufReader<Input> = BufReader::new(Box::new(file));
        if input
            .fill_buf()
            .or_input(&doing)?
            .starts_with(&[0x1f, 0x8b])
        {
            input = BufReader::new(Box::new(flate2::bufread::MultiGzDecoder::new(input)));
        }
        let is_ng = input.fill_buf().or_input(&doing)?.starts_with(b"\n\r\r\n");
        let input: Input = Box::new(input);
        let reader = if is_ng {
            PcapNgReader::new(input).ok().map(Self::NextGeneration)
        } else {
            PcapReader::with_capacity(input, READ_BYTES)
                .ok()
                .map(Self::Classic)
        };
        let Some(reader) = reader else {
            refuse!(
                "{name} does not start as a capture does; give a pcap or pcapng file, gzipped or not"
            );
        };
        Ok(reader)
    }

    pub fn ahead(mut self) -> Result<Self> {
        let ((give, empty), (send, full)) = (bounded(BATCHES), bounded(BATCHES));
        let read = move || {
            for mut batch in std::iter::repeat_with(Batch::default)
                .take(BATCHES - 1)
                .chain(empty)
            {
                self.fill(&mut batch, BATCH_PACKETS);
                let is_last = batch.end.is_some();
                if send.send(batch).is_err() || is_last {
                    break;
                }
            }
        };
        std::thread::Builder::new()
            .name("capture".to_owned())
            .spawn(read)
            .or_failed("cannot start a thread")?;
        Ok(Self::Ahead(give, full))
    }

    /// Replaces what the batch holds with the next packets: up to `most` of them, unless they were read ahead.
    pub fn fill(&mut self, batch: &mut Batch, most: usize) {
        batch.bytes.clear();
        batch.packets.clear();
        while batch.end.is_none() && batch.packets.len() < most && batch.bytes.len() < BATCH_BYTES {
            if let Err(end) = self.add_to(batch) {
                batch.end = Some(end.map_or(Ok(()), Err));
            }
        }
    }

    /// The error is the cause of the end, or `None` at the file's proper end.
    fn add_to(&mut self, batch: &mut Batch) -> Result<(), Option<String>> {
        match self {
            Self::Classic(reader) => {
                let header = reader.header();
                let packet = reader.next_raw_packet().ok_or(None)?.map_err(with_cause)?;
                let unit = if header.ts_resolution == PcapTsResolution::NanoSecond {
                    1
                } else {
                    1000
                };
                let time = TaiTime::from_nanos(i64::from(packet.ts_frac) * unit)
                    + TimeSpan::from_secs(packet.ts_sec.into());
                batch.push(time, header.datalink, &packet.data);
            }
            Self::NextGeneration(reader) => {
                if let (Block::EnhancedPacket(packet), state) =
                    reader.next_block().ok_or(None)?.map_err(with_cause)?
                {
                    let interface = state.interfaces().get(packet.interface_id as usize);
                    let link = interface.map_or(DataLink::ETHERNET, |found| found.linktype);
                    batch.push(
                        TaiTime::from_nanos(packet.timestamp.as_nanos().min(1 << 62) as i64),
                        link,
                        &packet.data,
                    );
                }
            }
            Self::Ahead(give, full) => {
                _ = give.send(std::mem::take(batch));
                *batch = full.recv().map_err(with_cause)?;
                // The headers are in the other core's cache. Fetched together, their waits overlap.
                let headers = batch
                    .packets
                    .iter()
                    .flat_map(|(.., place)| [place.start, place.start + 64]);
                std::hint::black_box(
                    headers
                        .filter_map(|at| batch.bytes.get(at))
                        .fold(0, |all, byte| all | byte),
                );
            }
        }
        Ok(())
    }
}
