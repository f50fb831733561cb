//! NMOS in-stream identity and timing, as one-byte RTP header extensions (RFC 8285 §4.2).
//!
//! A grain is NMOS's word for a frame. Its first packet carries every item that is known, and its
//! last carries only the flags. An extension is a profile, a length in 32-bit words, and elements.
//! Each element is a byte with its id in the high nibble and its size less one in the low nibble,
//! followed by its data. The SDP says which item each id stands for.

use super::big_endian::be32;
use crate::media::{GrainDuration, Identity, TaiTime, Timecode};
use arrayvec::ArrayVec;
use uuid::Uuid;

/// The size of a grain's first extension with every item in it.
pub const MAX_BYTES: usize = 80;

const ONE_BYTE_PROFILE: [u8; 2] = [0xbe, 0xde];
/// A byte that stands between or after elements.
const PADDING: u8 = 0;
/// An id at which reading must stop.
const RESERVED_ID: u8 = 15;

/// A timestamp is 48 bits of seconds and 32 of nanoseconds.
const TIMESTAMP_BYTES: usize = 10;
const SECONDS_BYTES: usize = 6;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// A whole extension, with its own header and its padding.
pub type Bytes = ArrayVec<u8, MAX_BYTES>;

/// One thing that an extension can say of a grain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Item {
    /// When it was captured.
    Origin,
    /// Its timecode (RFC 5484).
    Timecode,
    /// The id of its flow.
    Flow,
    /// The id of its source.
    Source,
    /// Whether the packet is its first, its last, or both.
    Flags,
    /// Its place on the timeline that it shares with other flows.
    Sync,
    /// How long it lasts.
    Duration,
}

impl Item {
    /// Every item, in the order in which we write them.
    pub const ALL: [Item; 7] = [
        Self::Origin,
        Self::Timecode,
        Self::Flow,
        Self::Source,
        Self::Flags,
        Self::Sync,
        Self::Duration,
    ];

    /// The id that we and the NMOS examples give it.
    pub fn usual_id(self) -> u8 {
        match self {
            Self::Origin => 1,
            Self::Timecode => 2,
            Self::Flow => 3,
            Self::Source => 4,
            Self::Flags => 5,
            Self::Sync => 7,
            Self::Duration => 9,
        }
    }

    /// Its name in an `a=extmap` line.
    pub fn urn(self) -> &'static str {
        match self {
            Self::Origin => "urn:x-nmos:rtp-hdrext:origin-timestamp",
            Self::Timecode => "urn:ietf:params:rtp-hdrext:smpte-tc",
            Self::Flow => "urn:x-nmos:rtp-hdrext:flow-id",
            Self::Source => "urn:x-nmos:rtp-hdrext:source-id",
            Self::Flags => "urn:x-nmos:rtp-hdrext:grain-flags",
            Self::Sync => "urn:x-nmos:rtp-hdrext:sync-timestamp",
            Self::Duration => "urn:x-nmos:rtp-hdrext:grain-duration",
        }
    }
}

/// What each id of a flow stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Map {
    by_id: [Option<Item>; 16],
}

impl Map {
    /// Every item at its [usual id](Item::usual_id).
    pub fn usual() -> Self {
        let mut map = Self::default();
        for item in Item::ALL {
            map.by_id[usize::from(item.usual_id())] = Some(item);
        }
        map
    }

    /// Takes in an `a=extmap` line. Only the name's last part counts, since early senders had
    /// another prefix.
    pub fn declare(&mut self, id: usize, urn: &str) {
        let ending = |urn: &str| urn.rsplit(':').next().map(str::to_lowercase);
        if let Some(slot) = self.by_id.get_mut(id) {
            *slot = Item::ALL
                .into_iter()
                .find(|item| ending(item.urn()) == ending(urn));
        }
    }
}

/// Where a packet lies in its grain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GrainFlags {
    /// The packet starts the grain.
    pub first: bool,
    /// The packet ends the grain.
    pub last: bool,
}

impl GrainFlags {
    fn byte(self) -> u8 {
        u8::from(self.first) << 7 | u8::from(self.last) << 6
    }
}

/// What the first packet of a grain says of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grain {
    /// Its ids and times.
    pub identity: Identity,
    /// Its timecode, if the sender gives one.
    pub timecode: Option<Timecode>,
}

impl Grain {
    /// Reads a packet's extension. It is `None` if that is cut short, says nothing that we know, or
    /// has only the flags.
    pub fn read(extension: &[u8], map: &Map) -> Option<Self> {
        // The length is skipped, since the RTP parser has already cut the extension to it.
        let mut rest = extension.strip_prefix(&ONE_BYTE_PROFILE)?.get(2..)?;

        let mut grain = Self::default();
        while let Some(&lead) = rest.split_off_first() {
            let id = lead >> 4;
            if id == RESERVED_ID {
                break;
            }
            if lead == PADDING {
                continue;
            }

            let data = rest.split_off(..usize::from(lead & 0x0f) + 1)?;
            if let Some(item) = map.by_id[usize::from(id)] {
                grain.read_item(item, data);
            }
        }

        (grain != Self::default()).then_some(grain)
    }

    /// Takes in one element, if it has a size that its item may have.
    fn read_item(&mut self, item: Item, data: &[u8]) {
        let identity = &mut self.identity;
        match (item, data.len()) {
            (Item::Origin, TIMESTAMP_BYTES) => identity.origin = read_time(data),
            (Item::Sync, TIMESTAMP_BYTES) => identity.sync = read_time(data),
            (Item::Flow, _) => identity.flow = Uuid::from_slice(data).ok(),
            (Item::Source, _) => identity.source = Uuid::from_slice(data).ok(),
            (Item::Duration, 8) => {
                identity.duration = Some(GrainDuration {
                    numerator: be32(data, 0),
                    denominator: be32(data, 4),
                });
            }
            // NMOS sends the eight bytes alone, and RFC 5484 §6.4 adds a timestamp offset.
            (Item::Timecode, 8 | 12) => {
                self.timecode = data.first_chunk().copied().map(Timecode::from_bytes);
            }
            (Item::Timecode, 3) => self.timecode = Some(read_compact_timecode(data)),
            _ => {}
        }
    }

    /// The extension of a packet that is the grain's first, its last, or both.
    pub fn write(&self, flags: GrainFlags) -> Bytes {
        let mut out = Bytes::new();
        out.extend(ONE_BYTE_PROFILE);
        // The length is filled in below.
        out.extend([0, 0]);

        for item in Item::ALL {
            if flags.first || item == Item::Flags {
                self.write_item(item, flags, &mut out);
            }
        }

        while !out.len().is_multiple_of(4) {
            out.push(PADDING);
        }
        out[3] = (out.len() / 4 - 1) as u8;
        out
    }

    /// Appends the element for `item`, if the grain has a value for it.
    fn write_item(&self, item: Item, flags: GrainFlags, out: &mut Bytes) {
        let mut put = |data: &[u8]| {
            out.push(item.usual_id() << 4 | (data.len() as u8 - 1));
            out.extend(data.iter().copied());
        };

        match (item, self.identity) {
            (
                Item::Origin,
                Identity {
                    origin: Some(time), ..
                },
            ) => put(&write_time(time)),
            (
                Item::Sync,
                Identity {
                    sync: Some(time), ..
                },
            ) => put(&write_time(time)),
            (Item::Flow, Identity { flow: Some(id), .. }) => put(id.as_bytes()),
            (
                Item::Source,
                Identity {
                    source: Some(id), ..
                },
            ) => put(id.as_bytes()),
            (
                Item::Duration,
                Identity {
                    duration: Some(duration),
                    ..
                },
            ) => {
                let parts = [duration.numerator, duration.denominator].map(u32::to_be_bytes);
                put(parts.as_flattened());
            }
            (Item::Timecode, _) => {
                if let Some(timecode) = self.timecode {
                    put(&timecode.bytes());
                }
            }
            (Item::Flags, _) => put(&[flags.byte()]),
            _ => {}
        }
    }
}

/// Three bytes in plain binary: a sign bit, 5 bits of hours, and 6 each of minutes, seconds and
/// frames (RFC 5484 §6.1).
fn read_compact_timecode(data: &[u8]) -> Timecode {
    let bits = u32::from_be_bytes([0, data[0], data[1], data[2]]);
    let parts = [bits >> 18 & 31, bits >> 12 & 63, bits >> 6 & 63, bits & 63];
    Timecode::new(parts.map(|part| part as u8), false)
}

/// `None` for a time that is too far off to be held.
fn read_time(data: &[u8]) -> Option<TaiTime> {
    let seconds = data[..SECONDS_BYTES]
        .iter()
        .fold(0, |seconds, &byte| seconds << 8 | i64::from(byte));
    let nanos = i64::from(be32(data, SECONDS_BYTES));
    let total = seconds.checked_mul(NANOS_PER_SECOND)?.checked_add(nanos)?;
    Some(TaiTime::from_nanos(total))
}

fn write_time(time: TaiTime) -> [u8; TIMESTAMP_BYTES] {
    let seconds = (time.as_nanos() / NANOS_PER_SECOND) as u128;
    let nanos = (time.as_nanos() % NANOS_PER_SECOND) as u128;
    let packed = (seconds << 32 | nanos).to_be_bytes();
    std::array::from_fn(|at| packed[packed.len() - TIMESTAMP_BYTES + at])
}
