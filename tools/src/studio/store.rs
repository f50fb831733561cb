//! The files through which the processes speak, and the state that outlives them.

use super::endpoint::Connection;
use grainline_io::{SignalSpec, read_text, replace_file};
use grainline_proto::{Context, Result, fail, refuse};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::{ffi::OsStrExt, fs::DirBuilderExt, fs::MetadataExt};
use std::path::{Path, PathBuf};
use uuid::Uuid;

const VERSION: u32 = 1;

#[derive(Clone, Default)]
pub struct Folders {
    pub state: PathBuf,
    /// In memory, for what a reboot may lose.
    pub running: PathBuf,
}

fn fingerprint(path: &Path) -> String {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, path.as_os_str().as_bytes())
        .simple()
        .to_string()[..12]
        .to_owned()
}

impl Folders {
    pub fn create(file: &Path, state: Option<&Path>) -> Result<Self> {
        let (variable, file) = (
            |name| std::env::var_os(name).map(PathBuf::from),
            fs::canonicalize(file).or_input(format_args!("cannot read {}", file.display()))?,
        );
        let homes = [
            variable("XDG_STATE_HOME"),
            variable("HOME").map(|home| home.join(".local/state")),
            Some(std::env::temp_dir()),
        ];
        let usual = homes.into_iter().flatten().map(|home| {
            home.join(format!(
                "grainline/{}-{}",
                file.file_stem().unwrap_or_default().display(),
                fingerprint(&file)
            ))
        });
        let make = |folder: &Path| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .and_then(|()| fs::canonicalize(folder))
        };
        let chosen = state
            .map(Path::to_owned)
            .or_else(|| usual.into_iter().find(|folder| make(folder).is_ok()))
            .unwrap_or_default();
        let state = make(&chosen).or_input(format_args!(
            "cannot keep the state in {}; give --state a folder",
            chosen.display()
        ))?;
        let running = variable("GRAINLINE_BUS_DIR")
            .unwrap_or("/dev/shm".into())
            .join(format!("grainline-run.{}", fingerprint(&state)));
        let found = make(&running)
            .and_then(|_| running.symlink_metadata())
            .or_failed(format_args!("cannot create {}", running.display()))?;
        if !found.is_dir()
            || found.uid() != nix::unistd::geteuid().as_raw()
            || found.mode() & 0o077 != 0
        {
            fail!("{} is not this user's alone; remove it", running.display());
        }
        Ok(Self {
            state,
            running: std::path::absolute(&running).unwrap_or(running),
        })
    }

    pub fn state_file(&self) -> PathBuf {
        self.state.join("state.json")
    }

    /// The state as the port workers follow it, which does not wait for the disk.
    pub fn live_state_file(&self) -> PathBuf {
        self.running.join("live.json")
    }

    pub fn plan_file(&self) -> PathBuf {
        self.running.join("plan.json")
    }

    pub fn jobs_file(&self) -> PathBuf {
        self.running.join("jobs.json")
    }

    /// Of a job or a port worker's stream.
    pub fn file_of(&self, key: &str, kind: &str) -> PathBuf {
        self.running.join(format!("{key}.{kind}"))
    }

    /// A proxy runs while the page keeps its `wanted` file fresh.
    pub fn proxy(&self, channel: &str) -> PathBuf {
        self.running.join(format!("{channel}.dash"))
    }
}

/// What operators and NMOS have changed. Only the web process writes it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    version: u32,
    /// The node's, from which every other id is derived.
    pub id: Uuid,
    pub stopped: BTreeSet<String>,
    /// Where it differs from the channel file.
    pub recording: BTreeMap<String, bool>,
    pub connections: BTreeMap<Uuid, Connection>,
    /// Each channel's last, so that its senders are known while it is stopped.
    pub signals: BTreeMap<String, SignalSpec>,
}

impl State {
    /// Starts a new one if there is none. One that cannot be read is left as it is.
    pub fn load(folders: &Folders) -> Result<Self> {
        let path = &folders.state_file();
        if !path.exists() {
            let state = Self {
                version: VERSION,
                id: Uuid::new_v4(),
                ..Self::default()
            };
            return state.save(folders).map(|()| state);
        }
        let doing = format!(
            "{} is damaged; restore it, or remove it to start with new ids and no connections",
            path.display()
        );
        let value: serde_json::Value =
            serde_json::from_str(&read_text(path, 1 << 28)?).or_input(&doing)?;
        if value["version"].as_u64() > Some(VERSION.into()) {
            refuse!(
                "{} is of version {}, and this Grainline reads up to {VERSION}; use a later one",
                path.display(),
                value["version"]
            );
        }
        let state: Self = serde_json::from_value(value).or_input(doing)?;
        state.publish(folders).map(|()| state)
    }

    /// Has the port workers follow it.
    pub fn publish(&self, folders: &Folders) -> Result<()> {
        write_json(&folders.live_state_file(), self)
    }

    /// A crash or a power cut leaves the old state or the new. It is published once the disk has found room for it,
    /// and before the flush, which can take many frames. So after a failure the old one must be published again.
    pub fn save(&self, folders: &Folders) -> Result<()> {
        let path = folders.state_file();
        let (draft, doing) = (
            path.with_extension("draft"),
            format!("cannot write {}", path.display()),
        );
        let mut file = File::create(&draft).or_failed(&doing)?;
        file.write_all(&serde_json::to_vec_pretty(self).or_failed(&doing)?)
            .or_failed(&doing)?;
        self.publish(folders)?;
        file.sync_all()
            .and_then(|()| fs::rename(&draft, path))
            .or_failed(&doing)
    }
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    replace_file(
        path,
        serde_json::to_vec(value).or_failed("cannot word a file")?,
    )
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

/// Tells when a file has been written or replaced.
pub struct Watched {
    path: PathBuf,
    seen: Option<(u64, i64, i64, u64)>,
}

impl Watched {
    pub fn new(path: PathBuf) -> Self {
        Self { path, seen: None }
    }

    pub fn has_changed(&mut self) -> bool {
        let now = self
            .path
            .metadata()
            .ok()
            .map(|found| (found.ino(), found.ctime(), found.ctime_nsec(), found.len()));
        std::mem::replace(&mut self.seen, now) != now
    }

    /// Reads it into `value` if it has changed, and says whether it has.
    pub fn update<T: DeserializeOwned>(&mut self, value: &mut T) -> bool {
        self.has_changed()
            .then(|| read_json(&self.path))
            .flatten()
            .map(|new| *value = new)
            .is_some()
    }
}
