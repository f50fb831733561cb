//! Keeping the history of alarms through a crash, a restart and a power cut.
//!
//! Each change goes at once to a copy in memory, which outlives the process. The disk gets it from
//! another thread, so that neither a request nor an alarm ever waits for a disk.

use super::history::History;
use crate::folders::Folders;
use grainline_io::{read_text, refuse_replacing, replace_file};
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use uuid::Uuid;

const VERSION: u64 = 1;
/// Far more than a full history takes.
const MAX_BYTES: u64 = 1 << 26;

/// The contents of `alarms.json`.
#[derive(Serialize, Deserialize)]
struct Stored<H> {
    version: u64,
    /// The id of the studio whose history it is.
    node: Uuid,
    history: H,
}

/// All that can be read of a file of any version.
#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

/// What was found at the start.
pub struct Loaded {
    /// The newest history that could be read, or an empty one.
    pub history: History,
    /// What was wrong with the stored one, and where it has been put.
    pub damage: Option<String>,
}

/// The two copies of one studio's history.
pub struct Store {
    node: Uuid,
    on_disk: PathBuf,
    in_memory: PathBuf,
    /// The newest contents, until the disk has them.
    unsaved: Mutex<Option<Vec<u8>>>,
    /// It is held while the disk is written, so that an old write cannot overtake a new one.
    writing: Mutex<()>,
    /// Why the last write failed.
    error: Mutex<Option<String>>,
}

impl Store {
    /// Makes the store of the studio that has this id.
    pub fn new(folders: &Folders, node: Uuid) -> Self {
        Self {
            node,
            on_disk: folders.state.join("alarms.json"),
            in_memory: folders.running.join("alarms.json"),
            unsaved: Mutex::default(),
            writing: Mutex::default(),
            error: Mutex::default(),
        }
    }

    /// Reads the newer of the two copies. A file that cannot be read is kept under another name.
    pub fn load(&self) -> Loaded {
        let mut loaded = Loaded {
            history: History::default(),
            damage: None,
        };
        if self.on_disk.symlink_metadata().is_ok() {
            match read(&self.on_disk) {
                Ok(stored) => loaded.history = stored.history,
                Err(cause) => loaded.damage = Some(format!("{cause}; {}", self.set_aside())),
            }
        }

        // The copy in memory outlives a state folder that is removed, and is then not ours.
        if let Ok(stored) = read(&self.in_memory)
            && stored.node == self.node
            && stored.history.revision > loaded.history.revision
        {
            loaded.history = stored.history;
            self.publish(&loaded.history);
        }
        loaded
    }

    /// Gives the file on disk a name that is not in use, and says what became of it.
    fn set_aside(&self) -> String {
        let mut number = 1;
        let name = loop {
            let name = self.on_disk.with_extension(format!("unread-{number}.json"));
            if name.symlink_metadata().is_err() {
                break name;
            }
            number += 1;
        };

        match fs::rename(&self.on_disk, &name) {
            Ok(()) => format!("it is kept as {}", name.display()),
            Err(error) => format!("it cannot be kept under another name: {error}"),
        }
    }

    /// Stores the history in memory, and leaves it for the next [`Store::flush`].
    pub fn publish(&self, history: &History) {
        let stored = Stored {
            version: VERSION,
            node: self.node,
            history,
        };
        let json = serde_json::to_vec(&stored).expect("a history has only text for keys");

        // The disk still gets it, and a failure there is an alarm.
        _ = replace_file(&self.in_memory, &json);
        *lock(&self.unsaved) = Some(json);
    }

    /// Writes what the disk lacks, and waits for it. What fails is tried again by the next call.
    pub fn flush(&self) {
        let _writing = lock(&self.writing);
        let Some(json) = lock(&self.unsaved).take() else {
            return;
        };

        let error = write_durably(&self.on_disk, &json).err();
        if error.is_some() {
            lock(&self.unsaved).get_or_insert(json);
        }
        *lock(&self.error) = error.map(|error| error.to_string());
    }

    /// Returns why the disk does not have the history.
    pub fn error(&self) -> Option<String> {
        lock(&self.error).clone()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn read(path: &Path) -> Result<Stored<History>> {
    let name = path.display();
    let damaged = format!("{name} is damaged");
    let text = read_text(path, MAX_BYTES)?;

    let Versioned { version } = serde_json::from_str(&text).or_input(&damaged)?;
    if version > VERSION {
        refuse!("{name} is of version {version}, and this Grainline reads up to {VERSION}");
    }
    serde_json::from_str(&text).or_input(damaged)
}

/// Replaces a file so that a crash or a power cut leaves the old contents or the new.
fn write_durably(path: &Path, contents: &[u8]) -> Result<()> {
    let draft = path.with_extension("draft");
    let doing = format!("cannot write {}", path.display());

    refuse_replacing(&draft)?;
    let mut file = File::create(&draft).or_failed(&doing)?;
    file.write_all(contents).or_failed(&doing)?;
    file.sync_all().or_failed(&doing)?;
    fs::rename(&draft, path).or_failed(&doing)
}
