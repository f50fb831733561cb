//! Whether a machine is set up for a stream, and the changes that would make it so.

mod interface;
mod machine;
mod setting;

pub use setting::{Change, Restored, Setting, Undo};

use super::{Link, Placement, Role};
use grainline_proto::Result;
use serde::Serialize;
use std::path::PathBuf;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Ok,
    /// The stream runs, but slower or less steadily.
    Advice,
    /// It cannot run.
    Problem,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub name: String,
    #[serde(rename = "status")]
    pub standing: Standing,
    pub found: String,
    pub needed: String,
    pub fix: String,
    /// The fix, where `apply` can make it.
    #[serde(skip)]
    pub changes: Vec<Change>,
}

/// What the machine is to do.
pub struct Needs {
    pub interfaces: Vec<Link>,
    pub cores: Vec<usize>,
    pub frame_bytes: usize,
    /// The largest IP packet.
    pub packet_bytes: usize,
    pub load: super::Load,
    pub ptp_socket: Option<PathBuf>,
}

impl Finding {
    fn new(
        name: impl Into<String>,
        ok: bool,
        found: impl ToString,
        needed: impl ToString,
        fix: impl ToString,
    ) -> Self {
        let standing = if ok { Standing::Ok } else { Standing::Advice };
        Self {
            name: name.into(),
            standing,
            found: found.to_string(),
            needed: needed.to_string(),
            fix: fix.to_string(),
            changes: Vec::new(),
        }
    }

    fn vital(self) -> Self {
        Self {
            standing: if self.standing == Standing::Ok {
                Standing::Ok
            } else {
                Standing::Problem
            },
            ..self
        }
    }

    fn by(self, changes: impl IntoIterator<Item = (Setting, String)>) -> Self {
        let changes = changes
            .into_iter()
            .filter(|_| self.standing != Standing::Ok)
            .map(|(setting, value)| Change { setting, value });
        Self {
            changes: changes.collect(),
            ..self
        }
    }
}

pub fn examine(needs: &Needs) -> Result<Vec<Finding>> {
    let ends = [
        Placement::choose(Role::Receive, &needs.cores)?,
        Placement::choose(Role::Send, &needs.cores)?,
    ];
    let mut cores = if needs.cores.is_empty() {
        ends.iter().map(|end| end.core).collect()
    } else {
        needs.cores.clone()
    };
    cores.dedup();
    let interfaces = needs
        .interfaces
        .iter()
        .flat_map(|link| interface::examine(link, needs, &cores, ends[0].dedicated));
    Ok(machine::examine(needs, &cores)
        .into_iter()
        .chain(interfaces)
        .collect())
}

fn read(path: &str) -> Option<String> {
    std::fs::read_to_string(path)
        .ok()
        .map(|text| text.trim().to_owned())
}

fn read_number(path: &str) -> Option<usize> {
    read(path)?.parse().ok()
}

/// A list of cores as the kernel writes it.
fn read_cores(path: &str) -> Vec<usize> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    read(path)
        .unwrap_or_default()
        .split(',')
        .filter_map(range)
        .flatten()
        .collect()
}

fn listed(cores: &[usize]) -> String {
    if cores.is_empty() {
        "none".to_owned()
    } else {
        cores
            .iter()
            .map(usize::to_string)
            .collect::<Vec<_>>()
            .join(",")
    }
}
