//! NMOS in-stream identity and timing, as one-byte RTP header extensions (RFC 8285 §4.2).

use super::be32;
use crate::media::{Identity, TaiTime, Timecode};
use arrayvec::ArrayVec;
use uuid::Uuid;

/// The size of a grain's first extension with every item in it.
pub const MAX_BYTES: usize = 80;
const ONE_BYTE_PROFILE: [u8; 2] = [0xbe, 0xde];

pub type Bytes = ArrayVec<u8, MAX_BYTES>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Item {
    Origin,
    Timecode,
    Flow,
    Source,
    Flags,
    Sync,
    Duration,
}

/// Each item, the id that we and the NMOS examples give it, and its name.
pub const ITEMS: [(Item, u8, &str); 7] = [
    (Item::Origin, 1, "urn:x-nmos:rtp-hdrext:origin-timestamp"),
    (Item::Timecode, 2, "urn:ietf:params:rtp-hdrext:smpte-tc"),
    (Item::Flow, 3, "urn:x-nmos:rtp-hdrext:flow-id"),
    (Item::Source, 4, "urn:x-nmos:rtp-hdrext:source-id"),
    (Item::Flags, 5, "urn:x-nmos:rtp-hdrext:grain-flags"),
    (Item::Sync, 7, "urn:x-nmos:rtp-hdrext:sync-timestamp"),
    (Item::Duration, 9, "urn:x-nmos:rtp-hdrext:grain-duration"),
];

/// What each id of a flow stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Map([Option<Item>; 16]);

impl Map {
    pub fn usual() -> Self {
        Self(std::array::from_fn(|id| {
            ITEMS
                .iter()
                .find(|item| usize::from(item.1) == id)
                .map(|item| item.0)
        }))
    }

    /// Takes in an `a=extmap` line. Only the name's last part counts, since early senders had another prefix.
    pub fn declare(&mut self, id: usize, urn: &str) {
        let ending = |urn: &str| urn.rsplit(':').next().map(str::to_lowercase);
        if let Some(slot) = self.0.get_mut(id) {
            *slot = ITEMS
                .iter()
                .find(|item| ending(item.2) == ending(urn))
                .map(|item| item.0);
        }
    }
}

/// What the first packet of a grain says of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grain {
    pub identity: Identity,
    pub timecode: Option<Timecode>,
}

/// Where a packet lies in its grain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GrainFlags {
    /// The packet starts the grain.
    pub first: bool,
    /// The packet ends the grain.
    pub last: bool,
}

const SECOND: i64 = 1_000_000_000;

impl Grain {
    /// `None` if the extension says nothing that we know, or has only the flags.
    pub fn read(extension: &[u8], map: &Map) -> Option<Self> {
        let mut rest = extension.strip_prefix(&ONE_BYTE_PROFILE)?.get(2..)?;
        let mut grain = Self::default();
        while let Some(&lead) = rest.split_off_first().filter(|lead| *lead >> 4 != 15) {
            if lead == 0 {
                continue;
            }
            let data = rest.split_off(..usize::from(lead & 15) + 1)?;
            let identity = &mut grain.identity;
            match (map.0[usize::from(lead >> 4)], data.len()) {
                (Some(Item::Origin), 10) => identity.origin = read_time(data),
                (Some(Item::Sync), 10) => identity.sync = read_time(data),
                (Some(Item::Flow), _) => identity.flow = Uuid::from_slice(data).ok(),
                (Some(Item::Source), _) => identity.source = Uuid::from_slice(data).ok(),
                (Some(Item::Duration), 8) => {
                    identity.duration = Some((be32(data, 0), be32(data, 4)).into())
                }
                (Some(Item::Timecode), 8 | 12) => {
                    grain.timecode = data.first_chunk().map(|b| Timecode::from_bytes(*b))
                }
                (Some(Item::Timecode), 3) => {
                    let bits = u32::from_be_bytes([0, data[0], data[1], data[2]]);
                    let parts = [bits >> 18 & 31, bits >> 12 & 63, bits >> 6 & 63, bits & 63];
                    grain.timecode = Some(Timecode::new(parts.map(|part| part as u8), false));
                }
                _ => {}
            }
        }
        (grain != Self::default()).then_some(grain)
    }

    /// The extension of a packet that is the grain's first, its last, or both.
    pub fn write(&self, GrainFlags { first, last }: GrainFlags) -> Bytes {
        let mut out: Bytes = ONE_BYTE_PROFILE.into_iter().chain([0, 0]).collect();
        for (item, id, _) in ITEMS
            .into_iter()
            .filter(|item| first || item.0 == Item::Flags)
        {
            let put = |data: &[u8]| {
                out.extend(
                    [id << 4 | (data.len() as u8 - 1)]
                        .iter()
                        .chain(data)
                        .copied(),
                )
            };
            let Identity {
                flow,
                source,
                origin,
                sync,
                duration,
            } = self.identity;
            let mut put = put;
            match item {
                Item::Origin => origin.map(|time| put(&write_time(time))),
                Item::Sync => sync.map(|time| put(&write_time(time))),
                Item::Flow => flow.map(|id| put(id.as_bytes())),
                Item::Source => source.map(|id| put(id.as_bytes())),
                Item::Timecode => self.timecode.map(|timecode| put(&timecode.bytes())),
                Item::Duration => duration
                    .map(<(u32, u32)>::from)
                    .map(|(num, den)| put([num.to_be_bytes(), den.to_be_bytes()].as_flattened())),
                Item::Flags => {
                    Some([u8::from(first) << 7 | u8::from(last) << 6]).map(|flags| put(&flags))
                }
            };
        }
        out.extend(std::iter::repeat_n(
            0,
            out.len().next_multiple_of(4) - out.len(),
        ));
        out[3] = (out.len() / 4 - 1) as u8;
        out
    }
}

/// 48 bits of seconds and 32 of nanoseconds.
fn read_time(data: &[u8]) -> Option<TaiTime> {
    let seconds = data[..6]
        .iter()
        .fold(0, |seconds, &byte| seconds << 8 | i64::from(byte));
    seconds
        .checked_mul(SECOND)?
        .checked_add(be32(data, 6).into())
        .map(TaiTime::from_nanos)
}

fn write_time(time: TaiTime) -> [u8; 10] {
    let time = time.as_nanos();
    let packed = (((time / SECOND) as u128) << 32 | (time % SECOND) as u128).to_be_bytes();
    std::array::from_fn(|at| packed[6 + at])
}
