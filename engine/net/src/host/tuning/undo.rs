//! Changing settings, with each old value saved first so that the change can be undone.

use super::setting::Change;
use grainline_proto::{Context, Result, fail, refuse};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The version of the file that we write, and the latest that we read.
const VERSION: u32 = 1;

/// The contents of the file.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    /// The value that each setting had before its first change, in the order of those changes.
    originals: Vec<Change>,
}

/// A file of the values that settings had at first. It exists only while it holds any.
pub struct Undo {
    saved: Saved,
    path: PathBuf,
}

/// An attempt to put one setting back.
#[derive(Debug)]
pub struct Restored {
    /// The setting, and the value that it had at first.
    pub change: Change,
    /// Whether that value could be written.
    pub outcome: Result<()>,
}

impl Undo {
    /// Reads the file at `path`, or starts with nothing saved if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        let doing = format!("cannot read the saved settings in {}", path.display());
        let saved = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Saved {
                version: VERSION,
                originals: Vec::new(),
            },
            read => serde_json::from_slice(&read.or_failed(&doing)?).or_input(&doing)?,
        };

        if saved.version > VERSION {
            refuse!(
                "{doing}: their version is {}, and this Grainline reads up to {VERSION}; \
                 upgrade it",
                saved.version
            );
        }
        Ok(Self {
            saved,
            path: path.to_owned(),
        })
    }

    /// Makes a change, and returns the value that the setting had just before.
    ///
    /// The original value is in the file before the setting is touched, so a crash cannot lose it.
    pub fn apply(&mut self, change: &Change) -> Result<String> {
        let Change { setting, value } = change;
        let Some(before) = setting.read() else {
            fail!("cannot read {setting}");
        };

        let originals = &mut self.saved.originals;
        let is_first_change = originals.iter().all(|old| old.setting != *setting);
        if is_first_change {
            originals.push(Change::new(setting.clone(), &before));
            if let Err(error) = self.save() {
                self.saved.originals.pop();
                return Err(error);
            }
        }

        let written = setting.write(value);
        if written.is_err() && is_first_change {
            self.saved.originals.pop();
            self.save()?;
        }
        written.or_failed(format_args!("cannot set {setting} to {value}"))?;
        Ok(before)
    }

    /// Puts each setting back, the latest first. One that fails stays saved.
    pub fn undo(mut self) -> Result<Vec<Restored>> {
        let originals = std::mem::take(&mut self.saved.originals);

        let mut attempts = Vec::new();
        for change in originals.into_iter().rev() {
            // What no longer exists has nothing to put back.
            let Change { setting, value } = &change;
            if setting.read().is_none() {
                continue;
            }

            let outcome = setting
                .write(value)
                .or_failed(format_args!("cannot set {setting} back to {value}"));
            if outcome.is_err() {
                self.saved.originals.insert(0, change.clone());
            }
            attempts.push(Restored { change, outcome });
        }

        self.save()?;
        Ok(attempts)
    }

    fn save(&self) -> Result<()> {
        self.write_file().or_failed(format_args!(
            "cannot save the old settings in {}, which needs root",
            self.path.display()
        ))
    }

    fn write_file(&self) -> io::Result<()> {
        if self.saved.originals.is_empty() {
            if self.path.exists() {
                fs::remove_file(&self.path)?;
            }
            return Ok(());
        }

        if let Some(folder) = self.path.parent() {
            fs::create_dir_all(folder)?;
        }
        // The rename replaces the file in one step, so it is never seen half written.
        let draft = self
            .path
            .with_extension(format!("{}.tmp", std::process::id()));
        fs::write(&draft, serde_json::to_vec_pretty(&self.saved)?)?;
        fs::rename(draft, &self.path)
    }
}
