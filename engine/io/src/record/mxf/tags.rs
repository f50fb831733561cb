//! The local tags of the properties that we write, by their names in ST 377-1 and ST 382.
//!
//! In a set, a property is marked by a two-byte local tag. The primer pack, which comes before the
//! sets, says which label of SMPTE's register each tag stands for.

use super::klv::{Label, batch, item, label};

const PRIMER_PACK: Label = label(0x0205_0101_0d01_0201_0105_0100);

/// Defines each `NAME = local tag => the last twelve bytes of its label`, and lists them all in
/// the primer pack, so that no tag can be missing from it.
macro_rules! header_metadata_tags {
    ($($name:ident = $tag:literal => $label:literal;)*) => {
        $(pub const $name: u16 = $tag;)*

        /// The primer pack.
        pub fn primer_pack() -> Vec<u8> {
            item(PRIMER_PACK, &batch(&[$(primer_entry($name, label($label))),*]))
        }
    };
}

header_metadata_tags! {
    // Sequences, source clips and timecode components.
    DATA_DEFINITION = 0x0201 => 0x0101_0102_0407_0100_0000_0000;
    DURATION = 0x0202 => 0x0101_0102_0702_0201_0103_0000;
    STRUCTURAL_COMPONENTS = 0x1001 => 0x0101_0102_0601_0104_0609_0000;
    SOURCE_PACKAGE_ID = 0x1101 => 0x0101_0102_0601_0103_0100_0000;
    SOURCE_TRACK_ID = 0x1102 => 0x0101_0102_0601_0103_0200_0000;
    START_POSITION = 0x1201 => 0x0101_0102_0702_0103_0104_0000;
    START_TIMECODE = 0x1501 => 0x0101_0102_0702_0103_0105_0000;
    ROUNDED_TIMECODE_BASE = 0x1502 => 0x0101_0102_0404_0101_0206_0000;
    DROP_FRAME = 0x1503 => 0x0101_0101_0404_0101_0500_0000;

    // Content storage and essence container data.
    PACKAGES = 0x1901 => 0x0101_0102_0601_0104_0501_0000;
    ESSENCE_CONTAINER_DATA = 0x1902 => 0x0101_0102_0601_0104_0502_0000;
    LINKED_PACKAGE_UID = 0x2701 => 0x0101_0102_0601_0106_0100_0000;

    // File descriptors.
    SAMPLE_RATE = 0x3001 => 0x0101_0101_0406_0101_0000_0000;
    ESSENCE_CONTAINER = 0x3004 => 0x0101_0102_0601_0104_0102_0000;
    LINKED_TRACK_ID = 0x3006 => 0x0101_0105_0601_0103_0500_0000;

    // Picture descriptors.
    PICTURE_ESSENCE_CODING = 0x3201 => 0x0101_0102_0401_0601_0000_0000;
    STORED_HEIGHT = 0x3202 => 0x0101_0101_0401_0502_0100_0000;
    STORED_WIDTH = 0x3203 => 0x0101_0101_0401_0502_0200_0000;
    FRAME_LAYOUT = 0x320c => 0x0101_0101_0401_0301_0400_0000;
    VIDEO_LINE_MAP = 0x320d => 0x0101_0102_0401_0302_0500_0000;
    ASPECT_RATIO = 0x320e => 0x0101_0101_0401_0101_0100_0000;
    TRANSFER_CHARACTERISTIC = 0x3210 => 0x0101_0102_0401_0201_0101_0200;
    COLOR_PRIMARIES = 0x3219 => 0x0101_0109_0401_0201_0106_0100;
    CODING_EQUATIONS = 0x321a => 0x0101_0102_0401_0201_0103_0100;
    COMPONENT_DEPTH = 0x3301 => 0x0101_0102_0401_0503_0a00_0000;
    HORIZONTAL_SUBSAMPLING = 0x3302 => 0x0101_0101_0401_0501_0500_0000;
    BLACK_REF_LEVEL = 0x3304 => 0x0101_0101_0401_0503_0300_0000;
    WHITE_REF_LEVEL = 0x3305 => 0x0101_0101_0401_0503_0400_0000;
    COLOR_RANGE = 0x3306 => 0x0101_0102_0401_0503_0500_0000;
    VERTICAL_SUBSAMPLING = 0x3308 => 0x0101_0102_0401_0501_1000_0000;

    // The preface.
    LAST_MODIFIED_DATE = 0x3b02 => 0x0101_0102_0702_0110_0204_0000;
    CONTENT_STORAGE = 0x3b03 => 0x0101_0102_0601_0104_0201_0000;
    VERSION = 0x3b05 => 0x0101_0102_0301_0201_0500_0000;
    IDENTIFICATIONS = 0x3b06 => 0x0101_0102_0601_0104_0604_0000;
    OPERATIONAL_PATTERN = 0x3b09 => 0x0101_0105_0102_0203_0000_0000;
    ESSENCE_CONTAINERS = 0x3b0a => 0x0101_0105_0102_0210_0201_0000;
    DM_SCHEMES = 0x3b0b => 0x0101_0105_0102_0210_0202_0000;

    // Identification, and the id that every set has.
    COMPANY_NAME = 0x3c01 => 0x0101_0102_0520_0701_0201_0000;
    PRODUCT_NAME = 0x3c02 => 0x0101_0102_0520_0701_0301_0000;
    VERSION_STRING = 0x3c04 => 0x0101_0102_0520_0701_0501_0000;
    PRODUCT_UID = 0x3c05 => 0x0101_0102_0520_0701_0700_0000;
    MODIFICATION_DATE = 0x3c06 => 0x0101_0102_0702_0110_0203_0000;
    THIS_GENERATION_UID = 0x3c09 => 0x0101_0102_0520_0701_0100_0000;
    INSTANCE_UID = 0x3c0a => 0x0101_0101_0101_1502_0000_0000;

    // Sound descriptors.
    QUANTIZATION_BITS = 0x3d01 => 0x0101_0104_0402_0303_0400_0000;
    LOCKED = 0x3d02 => 0x0101_0104_0402_0301_0400_0000;
    AUDIO_SAMPLING_RATE = 0x3d03 => 0x0101_0105_0402_0301_0101_0000;
    CHANNEL_COUNT = 0x3d07 => 0x0101_0105_0402_0101_0400_0000;
    AVERAGE_BYTES_PER_SECOND = 0x3d09 => 0x0101_0105_0402_0303_0500_0000;
    BLOCK_ALIGN = 0x3d0a => 0x0101_0105_0402_0302_0100_0000;

    // The multiple descriptor, and stream ids.
    SUB_DESCRIPTOR_UIDS = 0x3f01 => 0x0101_0104_0601_0104_060b_0000;
    INDEX_SID = 0x3f06 => 0x0101_0104_0103_0405_0000_0000;
    BODY_SID = 0x3f07 => 0x0101_0104_0103_0404_0000_0000;

    // Packages.
    PACKAGE_UID = 0x4401 => 0x0101_0101_0101_1510_0000_0000;
    TRACKS = 0x4403 => 0x0101_0102_0601_0104_0605_0000;
    PACKAGE_MODIFIED_DATE = 0x4404 => 0x0101_0102_0702_0110_0205_0000;
    PACKAGE_CREATION_DATE = 0x4405 => 0x0101_0102_0702_0110_0103_0000;
    DESCRIPTOR = 0x4701 => 0x0101_0102_0601_0104_0203_0000;

    // Tracks.
    TRACK_ID = 0x4801 => 0x0101_0102_0107_0101_0000_0000;
    SEQUENCE = 0x4803 => 0x0101_0102_0601_0104_0204_0000;
    TRACK_NUMBER = 0x4804 => 0x0101_0102_0104_0103_0000_0000;
    EDIT_RATE = 0x4b01 => 0x0101_0102_0530_0405_0000_0000;
    ORIGIN = 0x4b02 => 0x0101_0102_0702_0103_0103_0000;

    // More of picture descriptors.
    DISPLAY_HEIGHT = 0x3208 => 0x0101_0101_0401_0501_0b00_0000;
    DISPLAY_WIDTH = 0x3209 => 0x0101_0101_0401_0501_0c00_0000;
}

// An index table segment is not header metadata, so its own tags are not in the primer pack.
pub const EDIT_UNIT_BYTE_COUNT: u16 = 0x3f05;
pub const INDEX_EDIT_RATE: u16 = 0x3f0b;
pub const INDEX_START_POSITION: u16 = 0x3f0c;
pub const INDEX_DURATION: u16 = 0x3f0d;

fn primer_entry(tag: u16, label: Label) -> [u8; 18] {
    let mut entry = [0; 18];
    entry[..2].copy_from_slice(&tag.to_be_bytes());
    entry[2..].copy_from_slice(&label);
    entry
}
