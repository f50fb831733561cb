//! Closing a file of ours whose writer was killed.
//!
//! The header is amended where it lies, so the file keeps its ids, and all that the release which
//! wrote it put there.

use super::content_package::{PackageSizes, SYSTEM_METADATA_PACK};
use super::header::{HEADER_BYTES, Header, find_description};
use super::klv::{KEY_AND_LENGTH, Label, value_of};
use super::partition::{FOOTER_PARTITION_AT, PartitionPack, PartitionStatus, STATUS_AT};
use super::tags;
use crate::record::description::RawDescription;
use grainline_proto::media::Signal;
use grainline_proto::{Context, Result};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The sixth byte of the key of a local set with two-byte tags and lengths.
const LOCAL_SET: u8 = 0x53;

/// Cuts off any part of a frame, and gives the file its footer and its duration.
///
/// Returns its frames, or `None` if it is not of our own writing, and has not been touched.
pub fn close_left_open(file: &File) -> Result<Option<u64>> {
    let mut header = vec![0; HEADER_BYTES];
    if file.read_exact_at(&mut header, 0).is_err() {
        return Ok(None);
    }
    let Some(description) = find_description(&header) else {
        return Ok(None);
    };

    let signal = RawDescription::parse(&description)?.signal;
    close(file, &signal, &mut header)
        .map(Some)
        .or_failed("cannot close it")
}

/// The header is written last, so that this can be cut short at any point and done again.
fn close(file: &File, signal: &Signal, header: &mut [u8]) -> io::Result<u64> {
    let package_bytes = PackageSizes::of(signal).total as u64;
    let start_of = |frame: u64| HEADER_BYTES as u64 + frame * package_bytes;

    // After a power cut, a file may end with blocks that were never written.
    let mut frames = (file.metadata()?.len() - start_of(0)) / package_bytes;
    while frames > 0 {
        let mut key = Label::default();
        file.read_exact_at(&mut key, start_of(frames - 1))?;
        if key == SYSTEM_METADATA_PACK {
            break;
        }
        frames -= 1;
    }

    let end = start_of(frames);
    file.set_len(end)?;
    let mut footer_partition = end;
    if file
        .write_all_at(&Header::new(*signal, None).encode_footer(end), end)
        .is_err()
    {
        // A full disk has no room for the footer, and the header alone says how long it is.
        file.set_len(end)?;
        footer_partition = 0;
    }
    file.sync_all()?;

    header[STATUS_AT] = PartitionStatus::ClosedComplete as u8;
    for pack in [0, HEADER_BYTES - PartitionPack::length(signal)] {
        header[pack + FOOTER_PARTITION_AT..][..8].copy_from_slice(&footer_partition.to_be_bytes());
    }
    set_durations(header, frames);
    file.write_all_at(header, 0)?;
    file.sync_all()?;
    Ok(frames)
}

/// Gives every sequence and component in the header its duration.
fn set_durations(mut items: &mut [u8], frames: u64) {
    while let Some(length) = value_of(items).map(<[u8]>::len) {
        let (item, rest) = items.split_at_mut(KEY_AND_LENGTH + length);
        if item[5] == LOCAL_SET
            && let Some(duration) = property(&mut item[KEY_AND_LENGTH..], tags::DURATION)
            && duration.len() == size_of::<u64>()
        {
            duration.copy_from_slice(&frames.to_be_bytes());
        }
        items = rest;
    }
}

/// The value of the property of a local set that has this tag.
fn property(mut set: &mut [u8], wanted: u16) -> Option<&mut [u8]> {
    loop {
        let (&mut [tag_high, tag_low, high, low], rest) = set.split_first_chunk_mut()?;
        let (value, rest) = rest.split_at_mut_checked(u16::from_be_bytes([high, low]).into())?;
        if u16::from_be_bytes([tag_high, tag_low]) == wanted {
            return Some(value);
        }
        set = rest;
    }
}
