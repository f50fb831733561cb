//! Typed values that one process writes and others read, as versioned JSON in files that are
//! replaced whole.

use grainline_io::replace_file;
use grainline_proto::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// It rises when a message changes so that a process of the version before would misread it.
/// Version 1 had no envelope.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    message: T,
}

/// Replaces the file with this message.
pub fn write_message(path: &Path, message: &impl Serialize) -> Result<()> {
    let json = serde_json::to_vec(&Envelope {
        version: VERSION,
        message,
    });
    replace_file(
        path,
        json.or_failed(format_args!("cannot write {} as JSON", path.display()))?,
    )
}

/// `None` if there is no such file, or it holds no such message in this version.
pub fn read_message<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let envelope: Envelope<T> = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    (envelope.version == VERSION).then_some(envelope.message)
}

/// Tells when a file has been written or replaced.
#[derive(Clone, PartialEq)]
pub struct Watched {
    path: PathBuf,
    seen: Option<Stamp>,
}

/// What changes when a file does.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    changed_seconds: i64,
    changed_nanos: i64,
    bytes: u64,
}

impl Watched {
    /// A file that exists counts as changed at the first look.
    pub fn new(path: PathBuf) -> Self {
        Self { path, seen: None }
    }

    /// Whether it differs from the last look.
    pub fn has_changed(&mut self) -> bool {
        let now = self.path.metadata().ok().map(|found| Stamp {
            inode: found.ino(),
            changed_seconds: found.ctime(),
            changed_nanos: found.ctime_nsec(),
            bytes: found.len(),
        });
        std::mem::replace(&mut self.seen, now) != now
    }

    /// Reads its message into `value` if it has changed, and says whether it has.
    pub fn update<T: DeserializeOwned>(&mut self, value: &mut T) -> bool {
        if self.has_changed()
            && let Some(new) = read_message(&self.path)
        {
            *value = new;
            return true;
        }
        false
    }
}
