//! Which files make up a recording, and the rule that none of them is ever replaced.
//!
//! A file is judged by what it holds and by what lies beside it, since a link may give it any name.

use grainline_proto::media::Sampling;
use grainline_proto::{Result, refuse};
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Enough of a file's start to know it by.
const START_BYTES: u64 = 4096;
/// The key of MXF's header partition pack, up to the byte for its status.
const MXF_START: &[u8] = b"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02";
/// The file of a recording's ancillary data starts with this, and then the frame rate.
pub(crate) const ANCILLARY_START: &str =
    "# The ancillary data of a Grainline recording. Frame rate: ";

/// As much of a description as tells what it belongs to, whatever its version.
#[derive(Deserialize)]
struct Description {
    recording: Option<bool>,
    video: Samples,
    audio: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Samples {
    sampling: String,
    depth: u8,
}

impl Description {
    /// The description beside `raw`, if there is one and it can be understood.
    fn beside(raw: &Path) -> Option<Self> {
        let path = description_path(raw);
        if !path.is_file() {
            return None;
        }
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }

    /// Grainline 0.1.0 did not say, so whatever it would have recorded as raw counts as a recording.
    fn is_of_recording(&self) -> bool {
        let is_422 = self
            .video
            .sampling
            .parse::<Sampling>()
            .is_ok_and(|found| found == Sampling::Yuv422);
        let fits_mxf = is_422 && self.video.depth <= 10;
        self.recording.unwrap_or(!fits_mxf || self.audio.is_some())
    }
}

/// Where the description of the raw pictures in `raw` is kept.
pub(crate) fn description_path(raw: &Path) -> PathBuf {
    with_ending(raw, ".json")
}

/// Where the ancillary data of a raw or compressed recording is kept.
pub(crate) fn ancillary_path(recording: &Path) -> PathBuf {
    with_ending(recording, ".jsonl")
}

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// Whether the name ends in `.wanted`, in any case.
pub fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension()
        .is_some_and(|found| found.eq_ignore_ascii_case(wanted))
}

/// Refuses to have `path` written if that would harm a recording. Every writer of files asks this.
pub fn refuse_replacing(path: &Path) -> Result<()> {
    let name = path.display();
    let found = match path.metadata() {
        Ok(found) if found.is_file() => found,
        // Writing to a pipe or a device destroys no file.
        Ok(_) => return Ok(()),
        // A raw recording is played by this name, which a new file would take from it.
        Err(_) if has_extension(path, "mxf") && is_raw_recording(&path.with_extension("raw")) => {
            refuse!(
                "{name} names the recording in {}, and a recording is never replaced; choose another name",
                path.with_extension("raw").display()
            )
        }
        Err(_) => return Ok(()),
    };

    let names = names_in_folder(path, &found);
    if holds_recording(&start_of(path))
        || is_named_as_part(path)
        || names.iter().any(|name| is_named_as_part(name))
    {
        refuse!(
            "{name} is a recording or part of one, and a recording is never replaced; choose \
             another name, or remove it"
        );
    }
    // Raw pictures are known only by the description beside them, which may be in that folder.
    if found.nlink() > 1 && (names.len() as u64) < found.nlink() && found.len() > 0 {
        refuse!(
            "{name} has a hard link in another folder, where it may be part of a recording, and a \
             recording is never replaced; choose another name, or remove this one first"
        );
    }
    Ok(())
}

/// The files that may be read when `source` is played: itself, and those that go with it.
pub fn files_played(source: &Path) -> Vec<PathBuf> {
    let mut files = vec![source.to_owned()];
    let mut pictures = source.to_owned();
    if has_extension(source, "mxf") && !source.exists() {
        pictures.set_extension("raw");
    }

    let mut beside = vec![description_path(&pictures), ancillary_path(&pictures)];
    if may_have_audio(&pictures) {
        beside.push(pictures.with_extension("wav"));
    }
    beside.push(pictures);
    files.extend(
        beside
            .into_iter()
            .filter(|file| file != source && file.exists()),
    );
    files
}

/// Whether the description beside `raw` has audio, or might if it could be understood.
fn may_have_audio(raw: &Path) -> bool {
    match Description::beside(raw) {
        Some(description) => description.audio.is_some(),
        None => description_path(raw).is_file(),
    }
}

/// The first bytes of a file, or none if it cannot be read.
pub(crate) fn start_of(path: &Path) -> Vec<u8> {
    let mut start = Vec::new();
    _ = File::open(path).and_then(|file| file.take(START_BYTES).read_to_end(&mut start));
    start
}

/// Whether a file that starts so is a QuickTime movie.
pub(crate) fn is_movie(start: &[u8]) -> bool {
    start.get(4..12) == Some(b"ftypqt  ")
}

/// Whether a file that starts so is MXF, of any writer.
pub(crate) fn is_mxf(start: &[u8]) -> bool {
    start.starts_with(MXF_START)
}

fn holds_recording(start: &[u8]) -> bool {
    is_mxf(start) || is_movie(start) || start.starts_with(ANCILLARY_START.as_bytes())
}

/// The names that the file has in its own folder, once symbolic links have been followed.
fn names_in_folder(path: &Path, file: &Metadata) -> Vec<PathBuf> {
    let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    if file.nlink() <= 1 {
        return vec![real];
    }

    let is_same = |other: Metadata| other.dev() == file.dev() && other.ino() == file.ino();
    let entries = real
        .parent()
        .unwrap_or(Path::new("."))
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    entries
        .filter(|entry| entry.metadata().is_ok_and(is_same))
        .map(|entry| entry.path())
        .collect()
}

/// Whether this name, with what lies beside it, makes a file part of a recording.
fn is_named_as_part(path: &Path) -> bool {
    if has_extension(path, "raw") {
        is_raw_recording(path)
    } else if has_extension(path, "json") {
        is_raw_recording(&path.with_extension(""))
    } else if has_extension(path, "wav") {
        let raw = path.with_extension("raw");
        is_interlude(path) || (is_raw_recording(&raw) && may_have_audio(&raw))
    } else {
        false
    }
}

/// Whether the name is like `NAME-audio-0001.wav`.
fn is_interlude(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    stem.rsplit_once("-audio-").is_some_and(|(_, number)| {
        number.len() >= 4 && number.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// Whether `raw` holds the pictures of a recording, and not those of a plain output.
pub(crate) fn is_raw_recording(raw: &Path) -> bool {
    if !has_extension(raw, "raw") || !raw.metadata().is_ok_and(|found| found.len() > 0) {
        return false;
    }
    match Description::beside(raw) {
        Some(description) => description.is_of_recording(),
        // One that has been damaged may be a recording's.
        None => description_path(raw).is_file(),
    }
}
