//! The names of a recording's files.

use grainline_proto::{Result, refuse};
use std::path::{Path, PathBuf};

/// Refuses a path at which there is already something, even a broken link.
pub fn refuse_existing(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        refuse!(
            "{} exists, and a recording is never replaced; choose another name, or remove it",
            path.display()
        );
    }
    Ok(())
}

/// For `NAME.mxf`, gives `NAME-0001.mxf`, or the number after the highest that is there.
///
/// Files of any extension count, since a recording may go to `.raw` and `.wav` instead.
pub fn next_numbered(path: &Path) -> PathBuf {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let ending = path
        .extension()
        .map(|ending| format!(".{}", ending.display()));
    let ending = ending.unwrap_or_default();
    let prefix = format!("{stem}-");

    let mut highest = 0;
    if let Ok(entries) = folder_of(path).read_dir() {
        for entry in entries.flatten() {
            if let Some(number) = number_in(&entry.file_name().to_string_lossy(), &prefix) {
                highest = highest.max(u64::from(number));
            }
        }
    }

    path.with_file_name(format!("{prefix}{:04}{ending}", highest + 1))
}

/// A name to write in place of `path` that destroys nothing: `path` itself, unless that is a file
/// with something in it, and else a numbered one. Logs it if it is another.
pub fn unused_name(path: &Path) -> PathBuf {
    let length_of = |path: &Path| {
        let file = path.metadata().ok().filter(|found| found.is_file());
        file.map(|found| found.len())
    };
    if length_of(path).is_none_or(|bytes| bytes == 0) {
        return path.to_owned();
    }

    // A writer that fails again and again, as on a full disk, must not leave a file each time.
    let mut numbered = numbered_files(path);
    numbered.retain(|file| file.extension() == path.extension());
    let empty = numbered
        .iter()
        .max()
        .filter(|last| length_of(last) == Some(0));
    let next = match empty.and_then(|file| file.file_name()) {
        Some(name) => path.with_file_name(name),
        None => next_numbered(path),
    };

    log::info!(
        "{} is kept, and {} is written",
        path.display(),
        next.display()
    );
    next
}

/// The files that [`next_numbered`] has given `path`, of any extension.
pub fn numbered_files(path: &Path) -> Vec<PathBuf> {
    let prefix = format!("{}-", path.file_stem().unwrap_or_default().display());
    let entries = folder_of(path).read_dir().into_iter().flatten().flatten();
    entries
        .filter(|entry| number_in(&entry.file_name().to_string_lossy(), &prefix).is_some())
        .map(|entry| entry.path())
        .collect()
}

/// The number between `prefix` and the extension of a file's name.
fn number_in(name: &str, prefix: &str) -> Option<u32> {
    let digits = name.strip_prefix(prefix)?.split('.').next()?;
    digits.parse().ok()
}

/// The folder that holds `path`, which is `.` for a bare name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."))
}
