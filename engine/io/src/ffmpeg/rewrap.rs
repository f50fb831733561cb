//! Closing a compressed recording whose FFmpeg was killed, by copying its frames to a new file.

use super::arguments::{LOCAL_FILES_ONLY, as_file};
use super::child::Launch;
use crate::record::{Recovery, recover_with};
use grainline_proto::{Context, Result, fail};
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

const PURPOSE: &str = "closing a compressed recording";

/// Closes the recording at `path` if it was left open, and keeps every whole frame.
///
/// One that is still being written is left alone. Only a compressed one needs FFmpeg.
pub fn recover(path: &Path) -> Result<Recovery> {
    recover_with(path, rewrap)
}

/// The old file is replaced only once the new one is seen to hold the same pictures.
fn rewrap(path: &Path) -> Result<u64> {
    let path = path.canonicalize().or_input("cannot read it")?;
    let mut name = std::ffi::OsString::from(format!(".closing-{}-", std::process::id()));
    name.push(path.file_name().unwrap_or_default());
    let draft = path.with_file_name(name);

    let replaced = copy_frames(&path, &draft).and_then(|frames| {
        replace(&path, &draft).or_failed("cannot close it")?;
        Ok(frames)
    });
    if replaced.is_err() {
        _ = fs::remove_file(&draft);
    }
    replaced
}

fn copy_frames(path: &Path, draft: &Path) -> Result<u64> {
    run(reading(path)
        .options("-map 0:v -map 0:a? -c copy -n")
        .argument(as_file(draft)))?;

    let pictures = checksums(path)?;
    if pictures.is_empty() || checksums(draft)? != pictures {
        fail!(
            "FFmpeg cannot copy its {} whole frames, so it is left as it is",
            pictures.len()
        );
    }
    Ok(pictures.len() as u64)
}

fn replace(path: &Path, draft: &Path) -> std::io::Result<()> {
    fs::set_permissions(draft, path.metadata()?.permissions())?;
    File::open(draft)?.sync_all()?;
    fs::rename(draft, path)
}

/// FFmpeg, reading the file without the frame that was cut short.
fn reading(path: &Path) -> Launch {
    Launch::ffmpeg()
        .options(LOCAL_FILES_ONLY)
        .options("-fflags +discardcorrupt -i")
        .argument(as_file(path))
}

/// Waits for FFmpeg, however long it takes, and returns what it printed.
fn run(launch: Launch) -> Result<String> {
    let mut child = launch.start(PURPOSE)?;
    let mut text = String::new();
    child
        .output()?
        .read_to_string(&mut text)
        .or_failed("cannot read from ffmpeg")?;
    child.finish()?;
    Ok(text)
}

/// The checksum of each compressed picture.
fn checksums(path: &Path) -> Result<Vec<String>> {
    let text = run(reading(path).options("-map 0:v -c copy -f framemd5 -"))?;
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    Ok(lines
        .filter_map(|line| line.split(',').nth(5))
        .map(str::to_owned)
        .collect())
}
