//! Checks on the files that are read and written, made before any of them is touched.

use crate::parts::{Parts, first_bytes};
use grainline_io::refuse_replacing;
use grainline_proto::media::Layout;
use grainline_proto::{Result, refuse};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The most symbolic links that Linux follows in one name.
const MAX_LINKS: usize = 40;
const STANDARD_INPUT: &str = "/dev/stdin";
const STANDARD_OUTPUT: &str = "/dev/stdout";
const SDP_START: &[u8] = b"v=0";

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

/// The file behind a name, which for `-` is this standard stream.
fn or_stream<'a>(name: &'a Path, stream: &'static str) -> &'a Path {
    if name == "-" { Path::new(stream) } else { name }
}

/// Whether a file holds something that a playlist could name. A sender rewrites its SDP at each start.
fn may_be_media(path: &Path) -> bool {
    first_bytes(path, SDP_START.len() as u64).is_some_and(|start| !SDP_START.starts_with(&start))
}

/// Refuses to write any part of a recording, a file that is also read, or one file twice.
///
/// An input includes the files that go with it, and those that it names. `-` is a standard stream,
/// and counts as the file that the shell has opened for it.
pub fn check_distinct(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    check_unshared(inputs, outputs)?;
    outputs
        .iter()
        .try_for_each(|output| refuse_replacing(or_stream(output, STANDARD_OUTPUT)))
}

/// Refuses to write a file that is also read, or to write one twice.
pub(crate) fn check_unshared(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let mut parts = Parts::default();
    for input in inputs {
        parts.add(or_stream(input, STANDARD_INPUT));
    }
    let read: Vec<_> = parts
        .files
        .iter()
        .filter_map(|file| FileIdentity::of(file))
        .collect();

    let mut written = Vec::new();
    for output in outputs {
        let output = or_stream(output, STANDARD_OUTPUT);
        let Some(file) = FileIdentity::of(output) else {
            continue;
        };
        let name = output.display();
        if read.contains(&file) {
            refuse!(
                "{name} is both read and written, which would destroy it; write to another file"
            );
        }
        if let Some(list) = &parts.unlisted_by
            && may_be_media(output)
        {
            refuse!(
                "{name} exists and may be a part of {}, so it could be both read and written; \
                 write to another file, or remove it first",
                list.display()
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
