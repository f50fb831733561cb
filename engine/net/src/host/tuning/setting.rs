//! The settings of the host that can be read and changed, each with its value as text.

use crate::host::coalescing::{Coalescing, Delay};
use crate::host::ethtool::{Ethtool, RingSizes};
use crate::host::link::Link;
use crate::host::{rss, sysfs, timestamps};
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
    /// That interface's interrupt coalescing. The value is the microseconds for receiving and for
    /// sending, and then `1` or `0` for whether each adapts.
    Coalescing(String),
    /// That interface's RSS table. The value is the list of queues that repeats in it.
    Rss(String),
    /// Whether that interface's large receive offload is on. The value is `1` or `0`.
    Lro(String),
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
            Self::Coalescing(name) => {
                let coalescing = Coalescing::read(&Ethtool::of(name).ok()?).ok()?;
                Some(coalescing_value(coalescing))
            }
            Self::Rss(name) => Some(list_value(&rss::read(&Ethtool::of(name).ok()?).ok()?)),
            Self::Lro(name) => Some(u8::from(Ethtool::of(name).ok()?.has_lro()).to_string()),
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
            Self::Coalescing(name) => parse_coalescing(value)?.write(&Ethtool::of(name)?),
            Self::Rss(name) => {
                let nic = Ethtool::of(name)?;
                rss::write(&nic, &parse_list(value)?, nic.queues().unwrap_or(0))
            }
            Self::Lro(name) => Ethtool::of(name)?.set_lro(value == "1"),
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

/// Writes a list of queues, with a run of one queue as `QUEUE*COUNT`. igb's table has long runs.
pub(super) fn list_value(queues: &[u32]) -> String {
    let word = |run: &[u32]| match run.len() {
        1 => run[0].to_string(),
        count => format!("{}*{count}", run[0]),
    };
    let words: Vec<_> = queues.chunk_by(u32::eq).map(word).collect();
    words.join(" ")
}

fn parse_list(value: &str) -> io::Result<Vec<u32>> {
    let mut queues = Vec::new();
    for word in value.split(' ') {
        let (queue, count) = word.split_once('*').unwrap_or((word, "1"));
        let count: u16 = count.parse().map_err(|_| io::ErrorKind::InvalidData)?;
        queues.extend(std::iter::repeat_n(nth_number(queue, 0)?, count.into()));
    }
    Ok(queues)
}

pub(super) fn coalescing_value(Coalescing { receive, send }: Coalescing) -> String {
    let modes = [receive.adapts, send.adapts].map(u8::from);
    format!(
        "{} {} {} {}",
        receive.micros, send.micros, modes[0], modes[1]
    )
}

fn parse_coalescing(value: &str) -> io::Result<Coalescing> {
    let delay = |index| {
        io::Result::Ok(Delay {
            micros: nth_number(value, index)?,
            adapts: nth_number(value, index + 2)? != 0,
        })
    };
    Ok(Coalescing {
        receive: delay(0)?,
        send: delay(1)?,
    })
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => f.write_str(path),
            Self::Mtu(name) => write!(f, "the MTU of {name}"),
            Self::Rings(name) => write!(f, "the rings of {name}"),
            Self::Coalescing(name) => write!(
                f,
                "the coalescing of {name} (rx µs, tx µs, and whether each adapts)"
            ),
            Self::Rss(name) => write!(f, "the RSS table of {name} (QUEUE*ENTRIES)"),
            Self::Lro(name) => write!(f, "LRO on {name}"),
            Self::Ntuple(name) => write!(f, "ntuple on {name}"),
            Self::Timestamps(name) => write!(f, "the timestamp filter of {name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saved_values_read_back_as_they_were() {
        let queues = [0, 0, 0, 1, 2, 2];
        assert_eq!(list_value(&queues), "0*3 1 2*2");
        assert_eq!(parse_list("0*3 1 2*2").unwrap(), queues);
        assert!(parse_list("0*many").is_err());

        let coalescing = parse_coalescing("50 8 1 0").unwrap();
        assert_eq!((coalescing.send.micros, coalescing.send.adapts), (8, false));
        assert_eq!(coalescing_value(coalescing), "50 8 1 0");
    }
}
