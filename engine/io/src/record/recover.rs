//! Closing the recordings that a killed process or a power cut has left open.

use super::description::RawDescription;
use super::mxf::{close_left_open, is_open_header_partition};
use super::names::numbered_files;
use super::writer::has_writer;
use crate::protect::{has_extension, is_movie, is_mxf, is_raw_recording, start_of};
use crate::wav::state_whole_length;
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The box with which FFmpeg ends a fragmented movie has its name this far from the file's end.
const TRAILER_NAME_FROM_END: u64 = 12;

/// What [`recover`] did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recovery {
    /// The recording was closed already, and has not been touched.
    NotNeeded,
    /// It is still being written, and has not been touched.
    BeingWritten,
    /// It has been closed.
    Closed {
        /// The whole frames that it has.
        frames: u64,
    },
}

/// Writes a compressed recording again, closed, and returns its frames.
pub(crate) type Rewrap = fn(&Path) -> Result<u64>;

/// Closes the recording at `path` if it was left open, and keeps every whole frame.
pub(crate) fn recover_with(path: &Path, rewrap: Rewrap) -> Result<Recovery> {
    let raw = path.with_extension("raw");
    let went_to_raw = has_extension(path, "mxf") && !path.exists() && raw.exists();
    let path = if went_to_raw { &raw } else { path };
    close(path, rewrap).map_err(|error| error.within(path.display()))
}

fn close(path: &Path, rewrap: Rewrap) -> Result<Recovery> {
    let is_file = path.metadata().or_input("cannot read it")?.is_file();
    if !is_file || !is_recording(path) {
        refuse!("it is not a recording, which is MXF, MOV, or raw pictures with their description");
    }

    let is_raw = is_raw_recording(path);
    if !is_raw && !is_open(path) {
        return Ok(Recovery::NotNeeded);
    }

    // This holds the lock to the end, so that two processes never close one file.
    let locked = File::open(path).or_input("cannot read it")?;
    if has_writer(&locked)? {
        return Ok(Recovery::BeingWritten);
    }

    if is_raw {
        return close_raw(path);
    }
    // Its writer may have closed it meanwhile.
    if !is_open(path) {
        return Ok(Recovery::NotNeeded);
    }
    let frames = match close_left_open(&open_to_amend(path)?)? {
        Some(frames) => frames,
        None => rewrap(path)?,
    };
    Ok(Recovery::Closed { frames })
}

/// The recordings in `folder`, in the order of their names.
pub fn recordings_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = folder
        .read_dir()
        .or_input(format_args!("cannot read {}", folder.display()))?;
    let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    files.retain(|file| file.is_file() && is_recording(file));
    files.sort();
    Ok(files)
}

/// The files of the recording that is named `path`, such as its segments, that may be open.
pub fn files_left_open(path: &Path) -> Vec<PathBuf> {
    let mut files = numbered_files(path);
    files.push(path.to_owned());
    files.retain(|file| file.is_file() && (is_open(file) || is_raw_recording(file)));
    files
}

fn is_recording(path: &Path) -> bool {
    let start = start_of(path);
    is_mxf(&start) || is_movie(&start) || is_raw_recording(path)
}

/// Whether it is an MXF file or a fragmented movie that its writer has not closed.
fn is_open(path: &Path) -> bool {
    let start = start_of(path);
    if !is_movie(&start) {
        return is_open_header_partition(&start);
    }

    let mut name = [0; 4];
    _ = File::open(path).and_then(|file| {
        let at = file.metadata()?.len().saturating_sub(TRAILER_NAME_FROM_END);
        file.read_exact_at(&mut name, at)
    });
    let is_fragmented = start.windows(4).any(|name| name == b"mvex");
    is_fragmented && &name != b"mfro"
}

fn open_to_amend(path: &Path) -> Result<File> {
    let opened = File::options().read(true).write(true).open(path);
    opened.or_input("cannot write to it")
}

/// Cuts off any part of a picture, and has the audio's header count all of its samples.
fn close_raw(raw: &Path) -> Result<Recovery> {
    let signal = RawDescription::read_beside(raw)?.map(|described| described.signal);
    let Some(video) = signal.and_then(|signal| signal.video) else {
        refuse!("its description has no video");
    };

    let frame_bytes = video.layout.frame_bytes(&video.format) as u64;
    let bytes = raw.metadata().or_input("cannot read it")?.len();
    let frames = bytes / frame_bytes;
    let mut was_open = bytes > frames * frame_bytes;
    if was_open {
        let cut = open_to_amend(raw)?.set_len(frames * frame_bytes);
        cut.or_failed("cannot close it")?;
    }
    if signal.is_some_and(|signal| signal.audio.is_some()) {
        was_open |= state_whole_length(&raw.with_extension("wav"))?;
    }

    Ok(if was_open {
        Recovery::Closed { frames }
    } else {
        Recovery::NotNeeded
    })
}
