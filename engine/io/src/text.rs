//! Small text files, as people and other programs save them.

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use grainline_proto::{Context, Result, refuse};
use std::{fs, io::Read, path::Path};

/// Reads UTF-8, UTF-16 or a Western code page, with or without a byte-order mark.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    let read =
        fs::File::open(path).and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes));
    if read.or_input(format_args!("cannot read {}", path.display()))? as u64 > max_bytes {
        refuse!(
            "{} is over the limit of {max_bytes} bytes; check that it is the right file",
            path.display()
        );
    }
    if bytes.starts_with(&[0x1f, 0x8b]) {
        refuse!(
            "{} is gzipped, and must be text; unpack it with gunzip",
            path.display()
        );
    }
    let encoding = match bytes[..] {
        [_, 0, ..] => UTF_16LE,
        [0, ..] => UTF_16BE,
        _ if str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    // A byte-order mark overrides the guess. Editors from DOS end a file with Ctrl-Z.
    Ok(encoding
        .decode(&bytes)
        .0
        .replace(['\u{feff}', '\u{1a}', '\0'], "")
        .replace('\u{a0}', " "))
}

/// Writes a file so that a reader sees either the old one or all of the new.
pub fn replace_file(path: &Path, text: impl AsRef<[u8]>) -> Result<()> {
    let text = text.as_ref();
    let write = || {
        // A pipe, a device or a link is written through, not replaced.
        if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
            return fs::write(path, text);
        }
        let draft = path.with_extension(format!("{}.tmp", std::process::id()));
        fs::write(&draft, text)
            .and_then(|()| fs::rename(&draft, path))
            .inspect_err(|_| _ = fs::remove_file(&draft))
    };
    write().or_input(format_args!("cannot write {}", path.display()))
}
