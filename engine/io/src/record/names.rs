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
    let extension = path.extension().unwrap_or_default().display();
    let prefix = format!("{stem}-");

    let mut highest = 0;
    if let Ok(entries) = folder_of(path).read_dir() {
        for entry in entries.flatten() {
            if let Some(number) = number_in(&entry.file_name().to_string_lossy(), &prefix) {
                highest = highest.max(u64::from(number));
            }
        }
    }

    path.with_file_name(format!("{prefix}{:04}.{extension}", highest + 1))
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
