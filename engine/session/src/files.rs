//! Checks on the files that are read and written, made before any of them is touched.

use grainline_io::{files_played, refuse_replacing};
use grainline_proto::media::Layout;
use grainline_proto::{Result, refuse};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The most symbolic links that Linux follows in one name.
const MAX_LINKS: usize = 40;

/// What makes two names one file.
#[derive(PartialEq)]
enum FileIdentity {
    Existing { device: u64, inode: u64 },
    ToBeCreated(PathBuf),
}

impl FileIdentity {
    /// `None` for a pipe or a device, which writing does not destroy.
    fn of(path: &Path) -> Option<Self> {
        match path.metadata() {
            Ok(found) if found.is_file() => Some(Self::Existing {
                device: found.dev(),
                inode: found.ino(),
            }),
            Ok(_) => None,
            Err(_) => place_of_new(path).map(Self::ToBeCreated),
        }
    }
}

/// Where creating `path` would put a file, once every symbolic link has been followed.
fn place_of_new(path: &Path) -> Option<PathBuf> {
    let mut path = std::path::absolute(path).ok()?;
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { break };
        path = path.parent()?.join(target);
    }
    match path.parent()?.canonicalize() {
        Ok(folder) => Some(folder.join(path.file_name()?)),
        Err(_) => Some(path),
    }
}

/// The files that there are of an image sequence, if the name is like `shot%04d.png`.
fn images_of(pattern: &Path) -> Option<Vec<PathBuf>> {
    let (before, rest) = pattern.file_name()?.to_str()?.split_once('%')?;
    let after = rest
        .trim_start_matches(|c: char| c.is_ascii_digit())
        .strip_prefix('d')?;
    let is_image = |name: &str| {
        let number = name
            .strip_prefix(before)
            .and_then(|rest| rest.strip_suffix(after));
        number.is_some_and(|digits| digits.parse::<u64>().is_ok())
    };

    let entries = std::path::absolute(pattern)
        .ok()?
        .parent()?
        .read_dir()
        .ok()?;
    let images = entries
        .flatten()
        .filter(|entry| is_image(&entry.file_name().to_string_lossy()));
    Some(images.map(|entry| entry.path()).collect())
}

/// Refuses to write any part of a recording, a file that is also read, or one file twice.
///
/// An input includes the files that go with it. `-` is a standard stream.
pub fn check_distinct(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    check_unshared(inputs, outputs)?;
    let mut files = outputs.iter().filter(|output| **output != "-");
    files.try_for_each(|file| refuse_replacing(file))
}

/// Refuses to write a file that is also read, or to write one twice.
pub(crate) fn check_unshared(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let read: Vec<_> = inputs
        .iter()
        .map(|&input| {
            if input == "-" {
                Path::new("/dev/stdin")
            } else {
                input
            }
        })
        .flat_map(|input| [files_played(input), images_of(input).unwrap_or_default()].concat())
        .filter_map(|file| FileIdentity::of(&file))
        .collect();

    let mut written = Vec::new();
    for output in outputs.iter().filter(|output| **output != "-") {
        let Some(file) = FileIdentity::of(output) else {
            continue;
        };
        let name = output.display();
        if read.contains(&file) {
            refuse!(
                "{name} is both read and written, which would destroy it; write to another file"
            );
        }
        if written.contains(&file) {
            refuse!("{name} is written twice; give each output a file of its own");
        }
        written.push(file);
    }
    Ok(())
}

/// Refuses a name that is a folder or part of a recording, or that lies in a folder which does not exist.
pub fn check_writable(files: &[&Path]) -> Result<()> {
    for path in files {
        let has_folder = path
            .parent()
            .is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir());
        if path.is_dir() || !has_folder {
            refuse!(
                "cannot write {}; it must name a file in a folder that exists",
                path.display()
            );
        }
        refuse_replacing(path)?;
    }
    Ok(())
}

/// The layout of a raw file: its name's, or else the one that was asked for.
pub(crate) fn raw_layout(path: &Path, asked: Option<Layout>) -> Layout {
    if crate::spec::has_extension(path, "v210") {
        Layout::V210
    } else {
        asked.unwrap_or(Layout::Pgroup)
    }
}
