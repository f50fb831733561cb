//! The settings of the host that can be read and changed, each with its value as text.

use crate::host::ethtool::{Ethtool, RingSizes};
use crate::host::link::Link;
use crate::host::{sysfs, timestamps};
use serde::{Deserialize, Serialize};
use std::{fmt, fs, io};

/// One setting of the kernel or of a NIC.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    /// The file at this path, under `/sys` or `/proc`.
    File(String),
    /// The MTU of the interface with this name.
    Mtu(String),
    /// That interface's ring sizes. The value is two numbers, for receiving and for sending.
    Rings(String),
    /// Whether that interface's ntuple rules are on. The value is `1` or `0`.
    Ntuple(String),
    /// That interface's filter for receive timestamps. The value is the kernel's number for it.
    Timestamps(String),
}

/// A value for a setting.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The setting that is to be changed.
    pub setting: Setting,
    /// The value that it is to have.
    pub value: String,
}

impl Change {
    pub(super) fn new(setting: Setting, value: impl ToString) -> Self {
        Self {
            setting,
            value: value.to_string(),
        }
    }

    pub(super) fn of_file(path: impl Into<String>, value: impl ToString) -> Self {
        Self::new(Setting::File(path.into()), value)
    }
}

impl Setting {
    /// Returns its value, or `None` if its file or interface is not there.
    pub(super) fn read(&self) -> Option<String> {
        match self {
            Self::File(path) => sysfs::read(path),
            Self::Mtu(name) => Some(Link::named(name).ok()?.mtu.to_string()),
            Self::Rings(name) => {
                let sizes = Ethtool::of(name).ok()?.rings()?.current;
                Some(format!("{} {}", sizes.receive, sizes.send))
            }
            Self::Ntuple(name) => Some(u8::from(Ethtool::of(name).ok()?.has_ntuple()).to_string()),
            Self::Timestamps(name) => Some(Ethtool::of(name).ok()?.timestamp_filter()?.to_string()),
        }
    }

    pub(super) fn write(&self, value: &str) -> io::Result<()> {
        match self {
            Self::File(path) if is_kernel_file(path) => fs::write(path, value),
            // A state file that someone has edited must not write anywhere else.
            Self::File(_) => Err(io::ErrorKind::InvalidInput.into()),
            Self::Mtu(name) => {
                let link = Link::named(name).map_err(io::Error::other)?;
                link.set_mtu(nth_number(value, 0)?)
            }
            Self::Rings(name) => Ethtool::of(name)?.set_rings(RingSizes {
                receive: nth_number(value, 0)?,
                send: nth_number(value, 1)?,
            }),
            Self::Ntuple(name) => Ethtool::of(name)?.set_ntuple(value == "1"),
            Self::Timestamps(name) => timestamps::set_filter(name, nth_number(value, 0)?),
        }
    }
}

fn is_kernel_file(path: &str) -> bool {
    (path.starts_with("/sys/") || path.starts_with("/proc/")) && !path.contains("..")
}

/// Reads one of the numbers in a value, which are parted by spaces.
fn nth_number(value: &str, index: usize) -> io::Result<u32> {
    let word = value.split(' ').nth(index).unwrap_or_default();
    word.parse().map_err(|_| io::ErrorKind::InvalidData.into())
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
