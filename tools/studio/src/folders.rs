//! Where a studio keeps its state, and the files through which its processes speak.

use grainline_proto::{Context, Result, fail};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use uuid::Uuid;

/// The two folders of one studio.
#[derive(Clone, Default)]
pub struct Folders {
    /// On disk, for what must outlast a reboot.
    pub state: PathBuf,
    /// In memory, for what a reboot may lose.
    pub running: PathBuf,
}

/// A short name that is a path's own.
fn fingerprint(path: &Path) -> String {
    let id = Uuid::new_v5(&Uuid::NAMESPACE_URL, path.as_os_str().as_bytes());
    id.simple().to_string()[..12].to_owned()
}

fn path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from)
}

/// Makes a folder that only this user can enter, unless it exists. Returns its canonical path.
fn make_private(folder: &Path) -> io::Result<PathBuf> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    fs::canonicalize(folder)
}

/// The first of the usual places in which the state of a channel file can be kept.
fn usual_state_folder(file: &Path) -> PathBuf {
    let name = format!(
        "grainline/{}-{}",
        file.file_stem().unwrap_or_default().display(),
        fingerprint(file)
    );
    let homes = [
        path_in("XDG_STATE_HOME"),
        path_in("HOME").map(|home| home.join(".local/state")),
        Some(std::env::temp_dir()),
    ];
    let mut folders = homes.into_iter().flatten().map(|home| home.join(&name));
    folders
        .find(|folder| make_private(folder).is_ok())
        .unwrap_or_default()
}

impl Folders {
    /// Makes the folders of a channel file, with the state in `state` if that is given.
    pub(crate) fn create(file: &Path, state: Option<&Path>) -> Result<Self> {
        let file =
            fs::canonicalize(file).or_input(format_args!("cannot read {}", file.display()))?;
        let chosen = state.map_or_else(|| usual_state_folder(&file), Path::to_owned);
        let state = make_private(&chosen).or_input(format_args!(
            "cannot keep the state in {}; give --state a folder",
            chosen.display()
        ))?;

        // Its parent is open to all, so somebody else may have made it, or a link of its name.
        let parent = path_in("GRAINLINE_BUS_DIR").unwrap_or("/dev/shm".into());
        let running = parent.join(format!("grainline-run.{}", fingerprint(&state)));
        let found = make_private(&running)
            .and_then(|_| running.symlink_metadata())
            .or_failed(format_args!("cannot create {}", running.display()))?;
        let is_ours_alone =
            found.uid() == nix::unistd::geteuid().as_raw() && found.mode() & 0o077 == 0;
        if !found.is_dir() || !is_ours_alone {
            fail!("{} is not this user's alone; remove it", running.display());
        }
        Ok(Self {
            state,
            running: std::path::absolute(&running).unwrap_or(running),
        })
    }

    /// The stored [`State`](crate::state::State).
    pub(crate) fn state_file(&self) -> PathBuf {
        self.state.join("state.json")
    }

    /// The state as the other processes follow it, which does not wait for the disk.
    pub(crate) fn live_state_file(&self) -> PathBuf {
        self.running.join("live.json")
    }

    /// The channel file, once it has been checked.
    pub(crate) fn plan_file(&self) -> PathBuf {
        self.running.join("plan.json")
    }

    /// What lldpd last told the supervisor.
    pub(crate) fn lldp_file(&self) -> PathBuf {
        self.running.join("lldp.json")
    }

    /// The supervisor's list of processes.
    pub(crate) fn roster_file(&self) -> PathBuf {
        self.running.join("jobs.json")
    }

    /// What a job's process is to do.
    pub(crate) fn job_file(&self, job: &str) -> PathBuf {
        self.file_of(job, "job")
    }

    /// What a job's process says of itself.
    pub(crate) fn report_file(&self, job: &str) -> PathBuf {
        self.file_of(job, "report")
    }

    /// A file of a job, a stream or a channel, by its key and its ending.
    pub(crate) fn file_of(&self, key: &str, ending: &str) -> PathBuf {
        self.running.join(format!("{key}.{ending}"))
    }

    /// The folder of a channel's proxy, which runs while the page keeps its `wanted` file fresh.
    pub(crate) fn proxy(&self, channel: &str) -> PathBuf {
        self.running.join(format!("{channel}.dash"))
    }
}
