//! All that comes before the first frame, and all that comes after the last.

use super::content_package::PackageSizes;
use super::klv::{FILL, LABEL_PREFIX, Label, fill_to, item, label};
use super::labels::{BODY_SID, INDEX_SID, edit_rate};
use super::metadata::Metadata;
use super::partition::{PartitionKind, PartitionPack, PartitionStatus, random_index_pack};
use super::sets::Properties;
use super::tags;
use crate::record::description::RawDescription;
use crate::record::direct::BLOCK;
use grainline_proto::media::{Signal, Timecode};
use std::borrow::Cow;
use uuid::Uuid;

/// The bytes before the first frame. They are always as many, so they can be rewritten in place.
pub const HEADER_BYTES: usize = 2 * BLOCK;

const INDEX_TABLE_SEGMENT: Label = label(0x0253_0101_0d01_0201_0110_0100);
/// The distinguished value, -1, of a duration that is not yet known.
const UNKNOWN_DURATION: u64 = u64::MAX;
/// In a fill item, which others skip, this comes before our own description of the signal.
const SIGNATURE: &[u8] = b"Grainline recording\n";

/// What a file's header says, apart from how long the file is.
pub struct Header {
    /// What the file holds.
    pub signal: Signal,
    /// The first frame's timecode.
    timecode: Option<Timecode>,
    /// A random number, from which every id in the file is counted.
    seed: u128,
    /// When the file was created, as an MXF timestamp.
    created: [u8; 8],
}

impl Header {
    /// The header of a new file, which is dated now and has ids of its own.
    pub fn new(signal: Signal, timecode: Option<Timecode>) -> Self {
        Self {
            signal,
            timecode,
            seed: Uuid::new_v4().as_u128(),
            created: timestamp_now(),
        }
    }

    /// The header partition and the body's partition pack, which are [`HEADER_BYTES`] long.
    ///
    /// `frames` is not known while the file grows. `footer_partition` is zero without a footer.
    pub fn encode(&self, frames: Option<u64>, footer_partition: u64) -> Vec<u8> {
        let signal = &self.signal;
        let index = self.index_table_segment();

        let mut metadata = Metadata {
            signal,
            timecode: self.timecode.unwrap_or_default(),
            duration: frames.unwrap_or(UNKNOWN_DURATION),
            created: self.created,
        }
        .encode(self.seed);
        metadata.extend(self.description_item());
        // The metadata takes all the room that the two packs and the index leave.
        fill_to(
            &mut metadata,
            HEADER_BYTES - 2 * PartitionPack::length(signal) - index.len(),
        );

        let header_pack = PartitionPack {
            status: match frames {
                Some(_) => PartitionStatus::ClosedComplete,
                None => PartitionStatus::OpenIncomplete,
            },
            footer_partition,
            header_byte_count: metadata.len() as u64,
            index_byte_count: index.len() as u64,
            ..PartitionPack::new(PartitionKind::Header)
        };
        let body_pack = PartitionPack {
            this_partition: self.body_partition(),
            footer_partition,
            ..PartitionPack::new(PartitionKind::Body)
        };

        [
            header_pack.encode(signal),
            metadata,
            index,
            body_pack.encode(signal),
        ]
        .concat()
    }

    /// The footer partition, to be written at `footer_partition`, and the random index pack.
    pub fn encode_footer(&self, footer_partition: u64) -> Vec<u8> {
        let pack = PartitionPack {
            this_partition: footer_partition,
            previous_partition: self.body_partition(),
            footer_partition,
            ..PartitionPack::new(PartitionKind::Footer)
        };

        let mut bytes = pack.encode(&self.signal);
        bytes.extend(random_index_pack(self.body_partition(), footer_partition));
        bytes
    }

    /// Where the body's partition pack starts. It ends where the first frame starts.
    fn body_partition(&self) -> u64 {
        (HEADER_BYTES - PartitionPack::length(&self.signal)) as u64
    }

    /// An index of edit units that are all of one size. With no duration, it covers them all.
    fn index_table_segment(&self) -> Vec<u8> {
        // The metadata's ids count up from the seed, so the one below it is free.
        let id = self.seed.wrapping_sub(1).to_be_bytes();
        let frame_bytes = PackageSizes::of(&self.signal).total as u32;

        let properties = Properties::default()
            .with(tags::INSTANCE_UID, id)
            .with(tags::INDEX_EDIT_RATE, edit_rate(&self.signal))
            .with_u64(tags::INDEX_START_POSITION, 0)
            .with_u64(tags::INDEX_DURATION, 0)
            .with_u32(tags::EDIT_UNIT_BYTE_COUNT, frame_bytes)
            .with_u32(tags::INDEX_SID, INDEX_SID)
            .with_u32(tags::BODY_SID, BODY_SID);
        item(INDEX_TABLE_SEGMENT, &properties.bytes)
    }

    /// A fill item that holds our own description, so that we can read the file with no MXF parser.
    fn description_item(&self) -> Vec<u8> {
        let text = RawDescription::of(&self.signal, self.timecode).text();
        item(FILL, &[SIGNATURE, text.as_bytes(), &[0]].concat())
    }
}

/// Our own description in the first [`HEADER_BYTES`] of a file, if it is one of our recordings.
pub fn find_description(header: &[u8]) -> Option<Cow<'_, str>> {
    if !header.starts_with(&LABEL_PREFIX.to_be_bytes()) {
        return None;
    }

    let signature_at = header
        .windows(SIGNATURE.len())
        .position(|bytes| bytes == SIGNATURE)?;
    let rest = &header[signature_at + SIGNATURE.len()..];
    let text = rest.split(|&byte| byte == 0).next()?;
    Some(String::from_utf8_lossy(text))
}

/// The present time in UTC. The last byte, which is a fraction of a second, is left as zero.
fn timestamp_now() -> [u8; 8] {
    let now = jiff::Timestamp::now().to_zoned(jiff::tz::TimeZone::UTC);
    let [year_high, year_low] = now.year().to_be_bytes();
    [
        year_high,
        year_low,
        now.month() as u8,
        now.day() as u8,
        now.hour() as u8,
        now.minute() as u8,
        now.second() as u8,
        0,
    ]
}
