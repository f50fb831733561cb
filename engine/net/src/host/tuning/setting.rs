//! Changing a setting, with the old value saved first so that it can be undone.

use crate::host::{Ethtool, Link, RingSizes};
use grainline_proto::{Context, Error, Result, refuse};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

const VERSION: u32 = 1;

/// All but a file are named by their interface.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    File(String),
    Mtu(String),
    Rings(String),
    Ntuple(String),
    Timestamps(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub setting: Setting,
    pub value: String,
}

/// An attempt to put one setting back.
#[derive(Debug)]
pub struct Restored {
    /// The setting, and the value that it had at first.
    pub change: Change,
    /// Whether that value could be written.
    pub outcome: Result<()>,
}

impl Setting {
    fn read(&self) -> Option<String> {
        match self {
            Self::File(path) => super::read(path),
            Self::Mtu(name) => Some(Link::named(name).ok()?.mtu.to_string()),
            Self::Rings(name) => Ethtool::of(name)
                .ok()?
                .rings()
                .map(|rings| format!("{} {}", rings.current.receive, rings.current.send)),
            Self::Ntuple(name) => Some(u8::from(Ethtool::of(name).ok()?.has_ntuple()).to_string()),
            Self::Timestamps(name) => Some(Ethtool::of(name).ok()?.timestamp_filter()?.to_string()),
        }
    }

    fn write(&self, value: &str) -> io::Result<()> {
        let number = |index| {
            value
                .split(' ')
                .nth(index)
                .and_then(|word| word.parse().ok())
                .ok_or(io::ErrorKind::InvalidData)
        };
        match self {
            // A state file that someone has edited must not write anywhere else.
            Self::File(path)
                if path.contains("..")
                    || !(path.starts_with("/sys/") || path.starts_with("/proc/")) =>
            {
                Err(io::ErrorKind::InvalidInput.into())
            }
            Self::File(path) => fs::write(path, value),
            Self::Mtu(name) => Link::named(name)
                .map_err(io::Error::other)?
                .set_mtu(number(0)?),
            Self::Rings(name) => Ethtool::of(name)?.set_rings(RingSizes {
                receive: number(0)?,
                send: number(1)?,
            }),
            Self::Ntuple(name) => Ethtool::of(name)?.set_ntuple(value == "1"),
            Self::Timestamps(name) => Ethtool::of(name)?.set_timestamp_filter(number(0)?),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => f.write_str(path),
            Self::Mtu(name) => write!(f, "the MTU of {name}"),
            Self::Rings(name) => write!(f, "the rings of {name}"),
            Self::Ntuple(name) => write!(f, "ntuple on {name}"),
            Self::Timestamps(name) => write!(f, "the timestamp filter of {name}"),
        }
    }
}

/// The values that settings had before the first change to each.
#[derive(Serialize, Deserialize)]
pub struct Undo {
    version: u32,
    originals: Vec<Change>,
    #[serde(skip)]
    path: PathBuf,
}

impl Undo {
    pub fn open(path: &Path) -> Result<Self> {
        let doing = format!("cannot read the saved settings in {}", path.display());
        let undo = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self {
                version: VERSION,
                originals: Vec::new(),
                path: PathBuf::new(),
            },
            read => serde_json::from_slice(&read.or_failed(&doing)?).or_input(&doing)?,
        };
        if undo.version > VERSION {
            refuse!(
                "{doing}: their version is {}, and this Grainline reads up to {VERSION}; upgrade it",
                undo.version
            );
        }
        Ok(Self {
            path: path.to_owned(),
            ..undo
        })
    }

    fn save(&self) -> Result<()> {
        let write = || {
            if self.originals.is_empty() {
                return if self.path.exists() {
                    fs::remove_file(&self.path)
                } else {
                    Ok(())
                };
            }
            let draft = self.path.with_extension("tmp");
            self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(&draft, serde_json::to_vec_pretty(self)?)
                .and_then(|()| fs::rename(draft, &self.path))
        };
        write().or_failed(format_args!(
            "cannot save the old settings in {}, which needs root",
            self.path.display()
        ))
    }

    /// Returns the value that it had.
    pub fn apply(&mut self, Change { setting, value }: &Change) -> Result<String> {
        let before = setting
            .read()
            .ok_or_else(|| Error::failed(format!("cannot read {setting}")))?;
        let first = self
            .originals
            .iter()
            .all(|original| original.setting != *setting);
        if first {
            self.originals.push(Change {
                setting: setting.clone(),
                value: before.clone(),
            });
            self.save().inspect_err(|_| drop(self.originals.pop()))?;
        }
        let written = setting
            .write(value)
            .or_failed(format_args!("cannot set {setting} to {value}"));
        if written.is_err() && first {
            self.originals.pop();
            self.save()?;
        }
        written.map(|()| before)
    }

    /// Puts each setting back, the latest first. One that fails stays saved.
    pub fn undo(mut self) -> Result<Vec<Restored>> {
        let restore = |old: &Change| {
            old.setting.write(&old.value).or_failed(format_args!(
                "cannot set {} back to {}",
                old.setting, old.value
            ))
        };
        // What no longer exists has nothing to put back.
        let existing = self
            .originals
            .drain(..)
            .rev()
            .filter(|old| old.setting.read().is_some());
        let outcomes: Vec<_> = existing
            .map(|old| Restored {
                outcome: restore(&old),
                change: old,
            })
            .collect();
        self.originals = outcomes
            .iter()
            .rev()
            .filter(|outcome| outcome.outcome.is_err())
            .map(|outcome| outcome.change.clone())
            .collect();
        self.save().map(|()| outcomes)
    }
}
