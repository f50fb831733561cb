//! Reading a capture file as if its packets were arriving.

use super::reader::{Batch, End, Reader};
use super::snapped::ends_in_headers;
use crate::port::info::{Backend, PortInfo};
use crate::port::receive_port::{Polled, PortDrops, ReceivePort};
use crate::port::wire::is_filler;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Gather;
use grainline_proto::wire::mirror::Unwrapper;
use grainline_proto::wire::udp::Datagram;
use grainline_proto::{Context, Result, refuse};
use pcap_file::DataLink;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Seek;
use std::path::Path;

const ETHER_TYPE_IPV4: u16 = libc::ETH_P_IP as u16;

/// What stands before the network layer in each packet of a capture.
struct LinkHeader {
    len: usize,
    /// Where it has the EtherType. Without one, the packet is taken as IPv4.
    ether_type_at: Option<usize>,
}

impl LinkHeader {
    /// `None` for a link type that we cannot read.
    #[inline]
    fn of(link: DataLink) -> Option<Self> {
        let header = |len, ether_type_at| Some(Self { len, ether_type_at });
        match link {
            DataLink::ETHERNET => header(14, Some(12)),
            DataLink::LINUX_SLL => header(16, Some(14)),
            DataLink::LINUX_SLL2 => header(20, Some(0)),
            DataLink::RAW | DataLink::IPV4 => header(0, None),
            DataLink::NULL | DataLink::LOOP => header(4, None),
            _ => None,
        }
    }

    /// Returns a packet's EtherType and what follows this header.
    #[inline]
    fn open<'a>(&self, packet: &'a [u8]) -> Option<(u16, &'a [u8])> {
        let (header, payload) = packet.split_at_checked(self.len)?;
        let ether_type = match self.ether_type_at {
            Some(at) => u16::from_be_bytes([header[at], header[at + 1]]),
            None => ETHER_TYPE_IPV4,
        };
        Some((ether_type, payload))
    }
}

/// Reads pcap and pcapng, plain or gzipped.
///
/// Each packet takes two polls. The first gives its time as [`Polled::Until`], so that a receiver's
/// timeouts run as they would have on the network. The second delivers it.
pub struct CaptureIn {
    info: PortInfo,
    name: String,
    reader: Reader,
    /// A duplicate of the reader's file, which shares its place in it.
    file: File,
    batch: Batch,
    /// The index of the batch's next packet.
    next: usize,
    /// That packet's time has been given.
    announced: bool,
    packets: u64,
    fillers: u64,
    snapped: u64,
    drops: PortDrops,
    /// What the capturing program dropped, by interface.
    dropped: BTreeMap<u32, u64>,
    unwrapper: Unwrapper,
    /// Whether a packet is delivered with the time that a switch wrote into it.
    uses_switch_times: bool,
}

impl CaptureIn {
    /// Opens a file or a pipe, which is read on the thread that polls it.
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let doing = format!("cannot read the capture {name}");
        let file = File::open(path).or_input(&doing)?;
        let reader = Reader::open(file.try_clone().or_failed(&doing)?, &name)?;

        Ok(Self {
            info: PortInfo::of(Backend::Capture),
            name,
            reader,
            file,
            batch: Batch::default(),
            next: 0,
            announced: false,
            packets: 0,
            fillers: 0,
            snapped: 0,
            drops: PortDrops::default(),
            dropped: BTreeMap::new(),
            unwrapper: Unwrapper::default(),
            uses_switch_times: false,
        })
    }

    /// The same, but a plain file is read ahead on another thread, with the caller's privileges.
    ///
    /// A pipe is not, so that its packets are not kept waiting for a batch to fill.
    pub fn open_ahead(path: &Path) -> Result<Self> {
        let mut capture = Self::open(path)?;
        if capture.file.metadata().is_ok_and(|found| found.is_file()) {
            capture.reader.read_ahead()?;
        }
        Ok(capture)
    }

    /// Delivers each mirrored packet with the time that the switch wrote into it, if it has one.
    ///
    /// [`Polled::Until`] still gives the capture's times, so this is not for a receiver.
    pub fn use_switch_times(&mut self) {
        self.uses_switch_times = true;
    }

    /// What has been found inside tunnels and timestamp headers.
    pub fn unwrapper(&self) -> &Unwrapper {
        &self.unwrapper
    }

    /// How many packets the capturing program says that it dropped. Only pcapng can tell.
    pub fn dropped(&self) -> u64 {
        self.dropped.values().copied().fold(0, u64::saturating_add)
    }

    /// Why the file could not be read to its end, once all before that has been.
    pub fn damage(&self) -> Option<&str> {
        match &self.batch.end {
            Some(End::Damaged(cause)) if self.has_used_batch() => Some(cause),
            _ => None,
        }
    }

    /// How many packets have been read, of any kind.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// How many of those were a wire pacer's fillers.
    pub fn fillers(&self) -> u64 {
        self.fillers
    }

    /// How many were cut off before the end of a UDP header, and so could not be delivered.
    pub fn snapped(&self) -> u64 {
        self.snapped
    }

    /// How much of the file has been read, from 0 to 1. `None` for a pipe.
    pub fn progress(&self) -> Option<f64> {
        let position = (&self.file).stream_position().ok()?;
        let size = self.file.metadata().ok()?.len();
        Some(position as f64 / size.max(1) as f64)
    }

    fn has_used_batch(&self) -> bool {
        self.next == self.batch.packets.len()
    }
}

impl ReceivePort for CaptureIn {
    fn info(&self) -> &PortInfo {
        &self.info
    }

    fn poll(&mut self, deliver: &mut dyn FnMut(&Datagram, TaiTime)) -> Result<Polled> {
        if self.has_used_batch() {
            self.reader.fill(&mut self.batch, 1);
            self.next = 0;
            self.dropped.extend(self.batch.dropped.drain(..));
        }
        let Some(packet) = self.batch.packets.get(self.next) else {
            return Ok(Polled::End);
        };

        if !self.announced {
            self.announced = true;
            return Ok(Polled::Until(packet.time));
        }
        self.announced = false;
        self.next += 1;

        let Some(header) = LinkHeader::of(packet.link) else {
            refuse!(
                "{} has the link type {:?}; it must be Ethernet, Linux cooked or raw IP",
                self.name,
                packet.link
            );
        };
        if let Some((ether_type, payload)) = header.open(&self.batch.bytes[packet.place.clone()]) {
            match &Datagram::from_ether_type(ether_type, Gather::whole(payload)) {
                Some(datagram) if !Unwrapper::may_be_tunnel(datagram) => {
                    deliver(datagram, packet.time);
                    self.drops.cut_short += u64::from(datagram.missing > 0);
                }
                None if is_filler(ether_type, payload) => self.fillers += 1,
                _ => {
                    if let Some((datagram, stamp)) =
                        self.unwrapper.open(ether_type, payload, packet.time)
                    {
                        deliver(
                            &datagram,
                            if self.uses_switch_times {
                                stamp
                            } else {
                                packet.time
                            },
                        );
                        self.drops.cut_short += u64::from(datagram.missing > 0);
                    } else {
                        self.snapped += u64::from(ends_in_headers(ether_type, payload));
                    }
                }
            }
        } else {
            self.snapped += 1;
        }
        self.packets += 1;
        Ok(Polled::Packets)
    }

    fn drops(&self) -> PortDrops {
        self.drops
    }
}

impl Drop for CaptureIn {
    fn drop(&mut self) {
        // Damage beyond the packets that were asked for is of no concern.
        if let Some(cause) = self.damage() {
            log::warn!(
                "{} is cut short or damaged after packet {} ({cause}); all before that was read",
                self.name,
                self.packets
            );
        }
    }
}
