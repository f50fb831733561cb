//! Small text files, as people and other programs save them.

use crate::protect::refuse_replacing;
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use grainline_proto::{Context, Result, refuse};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

const BYTE_ORDER_MARK: char = '\u{feff}';
/// Ctrl-Z, with which editors from DOS end a file.
const DOS_END_OF_FILE: char = '\u{1a}';
const NO_BREAK_SPACE: char = '\u{a0}';

/// Reads UTF-8, UTF-16 or a Western code page, with or without a byte-order mark.
///
/// A file of more than `max_bytes` is refused.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .or_input(format_args!("cannot read {name}"))?;

    if bytes.len() as u64 > max_bytes {
        refuse!("{name} is over the limit of {max_bytes} bytes; check that it is the right file");
    }
    if bytes.starts_with(GZIP_MAGIC) {
        refuse!("{name} is gzipped, and must be text; unpack it with gunzip");
    }

    // In UTF-16, one byte of an ASCII character is zero. A byte-order mark overrides the guess.
    let encoding = match bytes[..] {
        [_, 0, ..] => UTF_16LE,
        [0, ..] => UTF_16BE,
        _ if str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (text, ..) = encoding.decode(&bytes);

    Ok(text
        .replace([BYTE_ORDER_MARK, DOS_END_OF_FILE, '\0'], "")
        .replace(NO_BREAK_SPACE, " "))
}

/// Writes a file so that a reader sees either the old one or all of the new.
///
/// Any part of a recording is refused.
pub fn replace_file(path: &Path, text: impl AsRef<[u8]>) -> Result<()> {
    refuse_replacing(path)?;

    // A pipe, a device or a link is written through, not replaced.
    let is_special = fs::symlink_metadata(path).is_ok_and(|found| !found.is_file());
    let written = if is_special {
        fs::write(path, text)
    } else {
        write_and_rename(path, text.as_ref())
    };
    written.or_input(format_args!("cannot write {}", path.display()))
}

fn write_and_rename(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    let result = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, path));
    if result.is_err() {
        _ = fs::remove_file(&draft);
    }
    result
}
