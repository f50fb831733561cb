//! ST 2022-5: the XOR of rows and columns of packets.

use super::network::{COLUMNS, ROWS, datagram};
use super::packets::Rtp;
use grainline_net::port::Packet;
use std::collections::{BTreeMap, BTreeSet};

const PAYLOAD_TYPE: u8 = 99;
const RTP_HEADER: usize = 12;
/// The bytes of the FEC header.
pub const HEADER: usize = 16;

/// The packets that one FEC packet protects, counted from a stream's first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Set {
    pub first: usize,
    /// Offset.
    pub step: usize,
    /// NA.
    pub count: usize,
}

impl Set {
    pub fn members(self) -> impl Iterator<Item = usize> {
        (0..self.count).map(move |index| self.first + index * self.step)
    }

    pub fn last(self) -> usize {
        self.first + (self.count - 1) * self.step
    }

    /// Reads the set from an FEC packet of a stream of fewer than 65536 packets.
    pub fn read(fec: &Packet, media: &[Packet]) -> Self {
        let header = &fec.payload()[RTP_HEADER..];
        let field = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let first_sequence = Rtp::read(media[0].payload()).sequence;
        Self {
            first: field(2).wrapping_sub(first_sequence).into(),
            step: (field(12) >> 6).into(),
            count: (field(14) >> 6).into(),
        }
    }

    /// The FEC header and payload that protect this set.
    pub fn protect(self, media: &[Packet]) -> Vec<u8> {
        let mut sum = Vec::new();
        for index in self.members() {
            add(&mut sum, media[index].payload());
        }
        sum[2..4].copy_from_slice(&media[self.first].payload()[2..4]);
        sum[12..14].copy_from_slice(&((self.step as u16) << 6).to_be_bytes());
        sum[14..16].copy_from_slice(&((self.count as u16) << 6).to_be_bytes());
        sum
    }
}

/// Adds a media packet to the recovery fields and the payload of an FEC packet.
fn add(sum: &mut Vec<u8>, rtp: &[u8]) {
    let payload = &rtp[RTP_HEADER..];
    let mut header = [0; HEADER];
    header[0] = rtp[0] & 0x3F;
    header[1] = rtp[1];
    header[4..8].copy_from_slice(&rtp[4..8]);
    header[8..10].copy_from_slice(&(payload.len() as u16).to_be_bytes());

    let bytes = [&header, payload].concat();
    sum.resize(sum.len().max(bytes.len()), 0);
    for (sum, byte) in sum.iter_mut().zip(bytes) {
        *sum ^= byte;
    }
}

/// How a sender chooses its sets.
#[derive(Debug, Clone, Copy)]
pub struct Matrix {
    /// L.
    pub columns: usize,
    /// D.
    pub rows: usize,
    /// Whether rows are protected too.
    pub has_row_fec: bool,
    /// Whether each column starts a row below the one before it.
    pub is_staggered: bool,
}

/// An FEC packet, and the set that it protects.
#[derive(Clone)]
pub struct Repair {
    pub set: Set,
    pub packet: Packet,
}

impl Matrix {
    /// A block-aligned matrix.
    pub fn new(columns: usize, rows: usize, has_row_fec: bool) -> Self {
        Self {
            columns,
            rows,
            has_row_fec,
            is_staggered: false,
        }
    }

    /// The packets of one matrix.
    pub fn span(&self) -> usize {
        self.columns * self.rows
    }

    /// The columns that are whole within so many packets, in the order of their starts.
    pub fn column_sets(&self, packets: usize) -> Vec<Set> {
        let starts_column = |&index: &usize| {
            let start_row = if self.is_staggered {
                index % self.columns
            } else {
                0
            };
            index / self.columns % self.rows == start_row % self.rows
        };
        let column = |first| Set {
            first,
            step: self.columns,
            count: self.rows,
        };
        let sets = (0..packets).filter(starts_column).map(column);
        sets.filter(|set| set.last() < packets).collect()
    }

    /// The rows that are whole within so many packets, if rows are protected.
    pub fn row_sets(&self, packets: usize) -> Vec<Set> {
        let count = if self.has_row_fec {
            packets / self.columns
        } else {
            0
        };
        let row = |row| Set {
            first: row * self.columns,
            step: 1,
            count: self.columns,
        };
        (0..count).map(row).collect()
    }

    /// Makes the FEC packets of a stream. Each has the time of the media packet that it follows.
    ///
    /// A row's follows the row. Block-aligned columns are spread over the next matrix, and
    /// staggered ones wait for one row.
    pub fn protect(&self, media: &[Packet]) -> Vec<Repair> {
        let streams = [
            (COLUMNS, self.column_sets(media.len())),
            (ROWS, self.row_sets(media.len())),
        ];

        let mut repairs = Vec::new();
        for (address, sets) in streams {
            for (sequence, set) in sets.into_iter().enumerate() {
                let column = set.first % self.columns;
                let follows = match address {
                    ROWS => set.last(),
                    _ if self.is_staggered => set.last() + self.columns,
                    _ => set.first - column + self.span() + column * self.rows,
                };
                let before = &media[follows.min(media.len() - 1)];
                let rtp = Rtp {
                    marker: false,
                    payload_type: PAYLOAD_TYPE,
                    sequence: sequence as u16,
                    timestamp: Rtp::read(before.payload()).timestamp,
                    ssrc: 0,
                    payload: set.protect(media),
                };
                let packet = datagram(address, before.time, &rtp.write());
                repairs.push(Repair { set, packet });
            }
        }
        repairs
    }
}

/// Returns the packets that stay lost when every set that lacks only one has been made whole, again
/// and again.
pub fn unrepairable(lost: &BTreeSet<usize>, sets: &[Set]) -> BTreeSet<usize> {
    let mut lost = lost.clone();
    loop {
        let before = lost.len();
        for set in sets {
            let missing = Vec::from_iter(set.members().filter(|index| lost.contains(index)));
            if let [only] = missing[..] {
                lost.remove(&only);
            }
        }
        if lost.len() == before {
            return lost;
        }
    }
}

/// Rebuilds all that can be rebuilt of the RTP packets in `media`, which are keyed by their places.
pub fn repair(media: &mut BTreeMap<usize, Vec<u8>>, repairs: &[Repair]) {
    loop {
        let before = media.len();
        for Repair { set, packet } in repairs {
            let missing = Vec::from_iter(set.members().filter(|index| !media.contains_key(index)));
            let [only] = missing[..] else {
                continue;
            };

            let mut sum = packet.payload()[RTP_HEADER..].to_vec();
            let mut ssrc = [0; 4];
            for rtp in set.members().filter_map(|index| media.get(&index)) {
                add(&mut sum, rtp);
                ssrc.copy_from_slice(&rtp[8..12]);
            }

            let base = u16::from_be_bytes([sum[2], sum[3]]);
            let length = usize::from(u16::from_be_bytes([sum[8], sum[9]]));
            let rebuilt = [
                &[0x80 | sum[0], sum[1]][..],
                &base.wrapping_add((only - set.first) as u16).to_be_bytes(),
                &sum[4..8],
                &ssrc,
                &sum[HEADER..][..length],
            ];
            media.insert(only, rebuilt.concat());
        }
        if media.len() == before {
            return;
        }
    }
}
