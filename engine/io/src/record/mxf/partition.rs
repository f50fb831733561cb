//! The pack that starts each partition, and the list of partitions that ends a file.

use super::klv::{KEY_AND_LENGTH, Label, item, label};
use super::labels::{BODY_SID, INDEX_SID, OP1A, essence_containers};
use crate::protect::is_mxf;
use grainline_proto::media::Signal;

/// The version of ST 377-1's format that we write is 1.3.
pub const MAJOR_VERSION: u8 = 1;
/// See [`MAJOR_VERSION`].
pub const MINOR_VERSION: u8 = 3;

/// The KLV alignment grid. A size of 1 promises no alignment.
const KAG_SIZE: u32 = 1;
/// The stream id of a partition that has no essence, or no index table.
const NO_SID: u32 = 0;
const RANDOM_INDEX_PACK: Label = label(0x0205_0101_0d01_0201_0111_0100);

/// Where a pack's key has its [`PartitionStatus`]. The byte before is its [`PartitionKind`].
pub const STATUS_AT: usize = 14;
/// Where a pack of ours has the place of the footer partition.
pub const FOOTER_PARTITION_AT: usize = KEY_AND_LENGTH + 24;

/// Whether a file that starts so is MXF whose writer has not come back to close it.
pub fn is_open_header_partition(start: &[u8]) -> bool {
    is_mxf(start) && start.get(STATUS_AT) == Some(&(PartitionStatus::OpenIncomplete as u8))
}

/// Which partition it is. Each value is a byte of the pack's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PartitionKind {
    Header = 2,
    Body = 3,
    Footer = 4,
}

/// Whether a partition's header metadata is final. Each value is a byte of the pack's key.
#[derive(Clone, Copy)]
pub enum PartitionStatus {
    OpenIncomplete = 1,
    ClosedComplete = 4,
}

/// A partition pack. Places are in bytes from the start of the file.
pub struct PartitionPack {
    pub kind: PartitionKind,
    pub status: PartitionStatus,
    pub this_partition: u64,
    pub previous_partition: u64,
    /// It is zero while there is no footer.
    pub footer_partition: u64,
    /// The bytes of header metadata that follow the pack.
    pub header_byte_count: u64,
    /// The bytes of index table that follow those.
    pub index_byte_count: u64,
}

impl PartitionPack {
    /// A closed pack at the start of the file, with no header metadata and no index table.
    pub fn new(kind: PartitionKind) -> Self {
        Self {
            kind,
            status: PartitionStatus::ClosedComplete,
            this_partition: 0,
            previous_partition: 0,
            footer_partition: 0,
            header_byte_count: 0,
            index_byte_count: 0,
        }
    }

    /// The length of any partition pack in a file of `signal`.
    pub fn length(signal: &Signal) -> usize {
        Self::new(PartitionKind::Body).encode(signal).len()
    }

    /// The pack as an item, for a file of `signal`.
    pub fn encode(&self, signal: &Signal) -> Vec<u8> {
        let index_sid = if self.index_byte_count > 0 {
            INDEX_SID
        } else {
            NO_SID
        };
        let body_sid = if self.kind == PartitionKind::Body {
            BODY_SID
        } else {
            NO_SID
        };
        // All of the essence is in one partition.
        let body_offset = 0u64;

        let mut value = Vec::new();
        value.extend(u16::from(MAJOR_VERSION).to_be_bytes());
        value.extend(u16::from(MINOR_VERSION).to_be_bytes());
        value.extend(KAG_SIZE.to_be_bytes());
        value.extend(self.this_partition.to_be_bytes());
        value.extend(self.previous_partition.to_be_bytes());
        value.extend(self.footer_partition.to_be_bytes());
        value.extend(self.header_byte_count.to_be_bytes());
        value.extend(self.index_byte_count.to_be_bytes());
        value.extend(index_sid.to_be_bytes());
        value.extend(body_offset.to_be_bytes());
        value.extend(body_sid.to_be_bytes());
        value.extend(OP1A);
        value.extend(essence_containers(signal));

        let kind_and_status = (self.kind as u128) << 16 | (self.status as u128) << 8;
        item(
            label(0x0205_0101_0d01_0201_0100_0000 | kind_and_status),
            &value,
        )
    }
}

/// The random index pack, which gives the essence stream and the place of each partition.
pub fn random_index_pack(body_partition: u64, footer_partition: u64) -> Vec<u8> {
    let partitions = [
        (NO_SID, 0),
        (BODY_SID, body_partition),
        (NO_SID, footer_partition),
    ];

    let mut value = Vec::new();
    for (body_sid, byte_offset) in partitions {
        value.extend(body_sid.to_be_bytes());
        value.extend(byte_offset.to_be_bytes());
    }

    // It ends with its own length, so that a reader can find it from the end of the file.
    let length = KEY_AND_LENGTH + value.len() + size_of::<u32>();
    value.extend((length as u32).to_be_bytes());
    item(RANDOM_INDEX_PACK, &value)
}
