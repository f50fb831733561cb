//! What is asked of a machine, and what is found on each point.

use super::setting::Change;
use crate::host::link::Link;
use grainline_proto::stream::Load;
use serde::Serialize;
use std::path::PathBuf;

/// What the machine is to do.
pub struct Needs {
    /// The interfaces that are to carry the stream.
    pub interfaces: Vec<Link>,
    /// The cores of the packet threads. If it is empty, they are the ones that would be chosen.
    pub cores: Vec<usize>,
    /// The size of one video frame in memory.
    pub frame_bytes: usize,
    /// The size of the largest IP packet.
    pub packet_bytes: usize,
    /// The traffic on each interface.
    pub load: Load,
    /// The management socket of `ptp4l`, if it is not at one of its usual places.
    pub ptp_socket: Option<PathBuf>,
}

/// How much a finding matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// The need is met.
    Ok,
    /// The stream runs, but slower or less steadily.
    Advice,
    /// The stream cannot run.
    Problem,
}

impl Standing {
    /// The standing of a need without which the stream still runs.
    pub(super) fn advised(is_met: bool) -> Self {
        if is_met { Self::Ok } else { Self::Advice }
    }

    /// The standing of a need without which the stream cannot run.
    pub(super) fn required(is_met: bool) -> Self {
        if is_met { Self::Ok } else { Self::Problem }
    }
}

/// How the machine stands on one point.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    /// What was looked at, such as `hugepages` or `eth0 MTU`.
    pub name: String,
    /// Whether the need is met, and how much it matters if not.
    #[serde(rename = "status")]
    pub standing: Standing,
    /// What the machine has, in words.
    pub found: String,
    /// What it should have, in words.
    pub needed: String,
    /// What an operator can do about it.
    pub fix: String,
    /// The fix as changes of settings, where it is wanted and can be made that way.
    #[serde(skip)]
    pub changes: Vec<Change>,
}

impl Finding {
    /// Drops the changes if the need is met already.
    pub(super) fn without_needless_changes(mut self) -> Self {
        if self.standing == Standing::Ok {
            self.changes.clear();
        }
        self
    }
}
