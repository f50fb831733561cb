//! The labels and ids that several parts of a file must agree on.

use super::klv::{Label, batch, label, rational};
use grainline_proto::media::Signal;

/// Operational pattern 1a: a single item, in a single package.
pub const OP1A: Label = label(0x0401_0101_0d01_0201_0101_0900);

/// The essence container of frame-wrapped uncompressed pictures (ST 384).
pub const PICTURE_CONTAINER: Label = label(0x0401_0101_0d01_0301_0205_7f01);
/// The essence container of frame-wrapped Broadcast Wave audio (ST 382).
pub const SOUND_CONTAINER: Label = label(0x0401_0101_0d01_0301_0206_0100);
/// The essence container of frame-wrapped ancillary data packets (ST 436).
pub const ANCILLARY_CONTAINER: Label = label(0x0401_0109_0d01_0301_020e_0000);
/// The generic container with multiple wrappings, which holds several of those.
pub const MULTIPLE_CONTAINER: Label = label(0x0401_0103_0d01_0301_027f_0100);

/// The stream id of the essence container.
pub const BODY_SID: u32 = 1;
/// The stream id of the index table.
pub const INDEX_SID: u32 = 2;

/// The track id of the timecode, in both packages.
pub const TIMECODE_TRACK_ID: u32 = 1;
/// The track id of the pictures, in both packages.
pub const PICTURE_TRACK_ID: u32 = 2;
/// The track id of the audio, in both packages.
pub const SOUND_TRACK_ID: u32 = 3;
/// The track id of the ancillary data, in both packages.
pub const ANCILLARY_TRACK_ID: u32 = 4;

/// The track number of the pictures.
///
/// It ties the file package's track to its essence elements, whose keys end with it. Its bytes are
/// the item type, the element count, the element type and the element number.
pub const PICTURE_TRACK_NUMBER: u32 = 0x1501_0201;
/// The track number of the audio.
pub const SOUND_TRACK_NUMBER: u32 = 0x1601_0101;
/// The track number of the ancillary data.
pub const ANCILLARY_TRACK_NUMBER: u32 = 0x1701_0201;

/// The label of the essence container as a whole.
pub fn essence_container(signal: &Signal) -> Label {
    if signal.audio.is_some() || signal.ancillary {
        MULTIPLE_CONTAINER
    } else {
        PICTURE_CONTAINER
    }
}

/// The batch of every essence container label that the file uses.
pub fn essence_containers(signal: &Signal) -> Vec<u8> {
    let mut labels = vec![PICTURE_CONTAINER];
    if signal.audio.is_some() {
        labels.push(SOUND_CONTAINER);
    }
    if signal.ancillary {
        labels.push(ANCILLARY_CONTAINER);
    }
    if labels.len() > 1 {
        labels.push(MULTIPLE_CONTAINER);
    }
    batch(&labels)
}

/// The edit rate of every track, which is the frame rate.
pub fn edit_rate(signal: &Signal) -> [u8; 8] {
    rational(signal.rate.num(), signal.rate.den())
}
