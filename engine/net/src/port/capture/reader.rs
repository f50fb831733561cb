//! The packets of a capture file in batches, read on the caller's thread or ahead of it.

use super::cause::cause_of;
use crossbeam::channel::{Receiver, Sender, bounded};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::{Context, Result, refuse};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// The type of a pcapng file's first block.
const PCAPNG_MAGIC: &[u8] = b"\n\r\r\n";
/// Twice the largest packet that capture programs write, and small enough to stay in cache.
const READ_BYTES: usize = 512 << 10;
/// What a batch that is read ahead holds at most, but for its last packet.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_PACKETS: usize = 4096;
/// How many batches go round between the two threads.
const BATCHES: usize = 4;
/// The latest time that is believed, in nanoseconds. It leaves room to add a span.
const MAX_NANOS: u128 = 1 << 62;
const CACHE_LINE: usize = 64;

/// One packet of a batch.
pub struct CapturedPacket {
    pub time: TaiTime,
    pub link: DataLink,
    /// Where it is in the batch's bytes.
    pub place: Range<usize>,
}

/// How a capture ends.
pub enum End {
    /// It ends after a whole packet.
    Complete,
    /// It cannot be read further, for this reason.
    Damaged(String),
}

impl End {
    fn damaged(error: impl std::error::Error) -> Self {
        Self::Damaged(cause_of(error))
    }
}

/// Some consecutive packets of a capture.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub packets: Vec<CapturedPacket>,
    /// What the capturing program says that it has dropped so far, by interface.
    pub dropped: Vec<(u32, u64)>,
    /// It is set in the last batch.
    pub end: Option<End>,
}

impl Batch {
    fn push(&mut self, time: TaiTime, link: DataLink, packet: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(packet);
        self.packets.push(CapturedPacket {
            time,
            link,
            place: start..self.bytes.len(),
        });
    }

    /// Reads the start of every packet, which is in the other core's cache. Fetched together, their
    /// waits overlap.
    fn prefetch_headers(&self) {
        let mut all = 0;
        for packet in &self.packets {
            for at in [packet.place.start, packet.place.start + CACHE_LINE] {
                all |= self.bytes.get(at).copied().unwrap_or(0);
            }
        }
        std::hint::black_box(all);
    }
}

type Input = Box<dyn Read + Send>;

/// Where batches come from.
pub enum Reader {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
    /// Another thread fills the batches that it is sent. It ends when they stop coming.
    Ahead {
        used: Sender<Batch>,
        filled: Receiver<Batch>,
    },
}

impl Reader {
    /// Tells the format from the file's first bytes. `name` is for messages.
    pub fn open(file: File, name: &str) -> Result<Self> {
        let doing = format!("cannot read the capture {name}");
        let mut input: BufReader<Input> = BufReader::new(Box::new(file));
        if input.fill_buf().or_input(&doing)?.starts_with(GZIP_MAGIC) {
            input = BufReader::new(Box::new(flate2::bufread::MultiGzDecoder::new(input)));
        }

        let is_pcapng = input.fill_buf().or_input(&doing)?.starts_with(PCAPNG_MAGIC);
        let input: Input = Box::new(input);
        let reader = if is_pcapng {
            PcapNgReader::new(input).ok().map(Self::PcapNg)
        } else {
            PcapReader::with_capacity(input, READ_BYTES)
                .ok()
                .map(Self::Pcap)
        };

        let Some(reader) = reader else {
            refuse!(
                "{name} does not start as a capture does; give a pcap or pcapng file, gzipped or \
                 not"
            );
        };
        Ok(reader)
    }

    /// Moves the reading to a thread of its own.
    pub fn read_ahead(&mut self) -> Result<()> {
        let (used, used_batches) = bounded(BATCHES);
        let (filled_batches, filled) = bounded(BATCHES);
        let mut reader = std::mem::replace(self, Self::Ahead { used, filled });

        let read = move || {
            // The caller has one batch already.
            let new_batches = std::iter::repeat_with(Batch::default).take(BATCHES - 1);
            for mut batch in new_batches.chain(used_batches) {
                reader.fill(&mut batch, BATCH_PACKETS);
                let is_last = batch.end.is_some();
                if filled_batches.send(batch).is_err() || is_last {
                    break;
                }
            }
        };
        std::thread::Builder::new()
            .name("capture".to_owned())
            .spawn(read)
            .or_failed("cannot start a thread")?;
        Ok(())
    }

    /// Replaces what the batch holds with the next packets: up to `most` of them, unless they were
    /// read ahead.
    pub fn fill(&mut self, batch: &mut Batch, most: usize) {
        batch.bytes.clear();
        batch.packets.clear();
        batch.dropped.clear();
        while batch.end.is_none() && batch.packets.len() < most && batch.bytes.len() < BATCH_BYTES {
            if let Err(end) = self.add_to(batch) {
                batch.end = Some(end);
            }
        }
    }

    /// Reads one record of the file, or takes one whole batch from the other thread.
    fn add_to(&mut self, batch: &mut Batch) -> Result<(), End> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                let packet = reader
                    .next_raw_packet()
                    .ok_or(End::Complete)?
                    .map_err(End::damaged)?;
                let fraction = match header.ts_resolution {
                    PcapTsResolution::NanoSecond => TimeSpan::from_nanos(packet.ts_frac.into()),
                    PcapTsResolution::MicroSecond => TimeSpan::from_micros(packet.ts_frac.into()),
                };
                let time = TaiTime::EPOCH + TimeSpan::from_secs(packet.ts_sec.into()) + fraction;
                batch.push(time, header.datalink, &packet.data);
            }
            Self::PcapNg(reader) => {
                let (block, state) = reader
                    .next_block()
                    .ok_or(End::Complete)?
                    .map_err(End::damaged)?;
                if let Block::EnhancedPacket(packet) = block {
                    let interface = state.interfaces().get(packet.interface_id as usize);
                    let link = interface.map_or(DataLink::ETHERNET, |found| found.linktype);
                    let nanos = packet.timestamp.as_nanos().min(MAX_NANOS);
                    batch.push(TaiTime::from_nanos(nanos as i64), link, &packet.data);
                } else if let Block::InterfaceStatistics(statistics) = block {
                    let counts = statistics.options.iter().map(|option| match option {
                        InterfaceStatisticsOption::IsbIfDrop(count)
                        | InterfaceStatisticsOption::IsbOsDrop(count) => *count,
                        _ => 0,
                    });
                    batch
                        .dropped
                        .push((statistics.interface_id, counts.fold(0, u64::saturating_add)));
                }
            }
            Self::Ahead { used, filled } => {
                // This fails once the other thread has read the last batch, and needs no more.
                _ = used.send(std::mem::take(batch));
                *batch = filled.recv().map_err(End::damaged)?;
                batch.prefetch_headers();
            }
        }
        Ok(())
    }
}
