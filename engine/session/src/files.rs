//! Checks on the files that are read and written, made before any of them is touched.

use grainline_proto::media::Layout;
use grainline_proto::{Result, refuse};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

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
            Err(_) => std::path::absolute(path).ok().map(Self::ToBeCreated),
        }
    }
}

/// Refuses to write a file that is also read, or to write one twice. `-` is a standard stream.
pub fn check_distinct(inputs: &[&Path], outputs: &[&Path]) -> Result<()> {
    let read: Vec<_> = inputs
        .iter()
        .map(|&input| {
            if input == "-" {
                Path::new("/dev/stdin")
            } else {
                input
            }
        })
        .filter_map(FileIdentity::of)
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

/// Refuses a name that is a folder, or that lies in a folder which does not exist.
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
