//! The files that an input names: those of a playlist, and the images of a sequence.

use grainline_io::files_played;
use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Enough of a file's start to tell whether it is a playlist.
const START_BYTES: u64 = 4096;
/// A longer playlist is not read, and so may name any file.
const MAX_LIST_BYTES: u64 = 64 << 20;

/// All that may be read when some inputs are played.
#[derive(Default)]
pub(crate) struct Parts {
    pub files: HashSet<PathBuf>,
    /// A playlist whose parts cannot be listed, such as a DASH manifest with its templates.
    pub unlisted_by: Option<PathBuf>,
    /// The playlists that have been read, each with the folder in which its names are looked up.
    followed: HashSet<(PathBuf, PathBuf)>,
}

impl Parts {
    /// Adds an input, the files that go with it, and all that it names at any depth.
    pub fn add(&mut self, input: &Path) {
        let mut waiting = vec![input.to_owned()];
        while let Some(file) = waiting.pop() {
            self.files.extend(files_played(&file));
            self.files.extend(images_of(&file));
            waiting.extend(self.named_in(&file).unwrap_or_default());
        }
    }

    /// The files that `list` names, if it is a playlist that has not been read yet.
    fn named_in(&mut self, list: &Path) -> Option<Vec<PathBuf>> {
        let start = first_bytes(list, START_BYTES)?;
        let names_in_line = if start.starts_with(b"ffconcat") {
            concat_names
        } else if start.starts_with(b"#EXTM3U") {
            hls_names
        } else {
            let text = String::from_utf8_lossy(&start).to_lowercase();
            if text.contains("<mpd") || text.contains("<compositionplaylist") {
                self.unlisted_by = Some(list.to_owned());
            }
            return None;
        };

        let folder = std::path::absolute(list)
            .ok()?
            .parent()?
            .canonicalize()
            .ok()?;
        if !self
            .followed
            .insert((list.canonicalize().ok()?, folder.clone()))
        {
            return None;
        }
        let text = first_bytes(list, MAX_LIST_BYTES)?;
        if text.len() as u64 == MAX_LIST_BYTES {
            self.unlisted_by = Some(list.to_owned());
        }

        let lines = text.split(|byte| b"\r\n".contains(byte));
        let names = lines.flat_map(|line| names_in_line(line.trim_ascii()));
        let in_folder = |name: Vec<u8>| {
            let path = name.strip_prefix(b"file:").unwrap_or(&name);
            folder.join(OsString::from_vec(path.to_vec()))
        };
        Some(names.map(in_folder).collect())
    }
}

/// The start of a regular file. A pipe is left alone, since reading would empty it.
pub(crate) fn first_bytes(path: &Path, most: u64) -> Option<Vec<u8>> {
    if !path.is_file() {
        return None;
    }
    let mut bytes = Vec::new();
    File::open(path)
        .ok()?
        .take(most)
        .read_to_end(&mut bytes)
        .ok()?;
    Some(bytes)
}

/// The name in an ffconcat line such as `file 'a b.mov'`, without its quotes and backslashes.
fn concat_names(line: &[u8]) -> Vec<Vec<u8>> {
    let Some(rest) = line.strip_prefix(b"file") else {
        return Vec::new();
    };

    let mut name = Vec::new();
    let mut is_quoted = false;
    let mut bytes = rest.trim_ascii().iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\'' => is_quoted = !is_quoted,
            b'\\' if !is_quoted => name.extend(bytes.next()),
            b' ' | b'\t' if !is_quoted => break,
            _ => name.push(byte),
        }
    }
    vec![name]
}

/// The names in a line of HLS: the line itself, or whatever a tag has in quotes, such as its `URI`.
fn hls_names(line: &[u8]) -> Vec<Vec<u8>> {
    if !line.starts_with(b"#") {
        return vec![line.to_vec()];
    }
    let quoted = line.split(|&byte| byte == b'"').skip(1).step_by(2);
    quoted.map(<[u8]>::to_vec).collect()
}

/// The files that there are of an image sequence, if the name is like `shot%04d.png` or `%d/a.png`.
fn images_of(pattern: &Path) -> Vec<PathBuf> {
    let Some(text) = pattern.to_str() else {
        return Vec::new();
    };
    // No name has a NUL, so it can stand for an escaped percent sign.
    let text = text.replace("%%", "\0");
    let Some((before, rest)) = text.split_once('%') else {
        return Vec::new();
    };
    let rest = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    let Some(after) = rest.strip_prefix('d') else {
        return Vec::new();
    };

    let [before, after] = [before, after].map(|part| part.replace('\0', "%"));
    let (folder, prefix) = before.split_at(before.rfind('/').map_or(0, |slash| slash + 1));
    let (suffix, below) = after.split_at(after.find('/').unwrap_or(after.len()));

    let entries = Path::new(".")
        .join(folder)
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let images = entries.filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        name.strip_prefix(prefix)?
            .strip_suffix(suffix)?
            .parse::<u64>()
            .ok()?;
        Some(format!("{folder}{name}{below}").into())
    });
    images.collect()
}
