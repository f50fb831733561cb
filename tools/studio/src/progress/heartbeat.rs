//! The message by which a process says, once a second, how it is getting on.

use crate::folders::Folders;
use crate::message::{read_message, write_message};
use crate::process_id::ProcessId;
use grainline_proto::media::TimeSpan;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// The time between two heartbeats.
pub const HEARTBEAT_INTERVAL: TimeSpan = TimeSpan::from_secs(1);
/// So many seconds without progress are a stall.
pub const STALL_SECONDS: u32 = 6;

/// The key of the supervisor's heartbeat. No job's key is a bare word.
pub const SUPERVISOR: &str = "supervisor";
/// The key of the web process's heartbeat.
pub const WEB: &str = "web";

/// What a process last said.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat {
    /// The process, since the file may still be that of the one before it.
    pub pid: u32,
    /// It rises with each heartbeat.
    pub count: u64,
    /// Which of its parts is stuck, if one is.
    pub stall: Option<String>,
    /// Its children, which must not outlive it.
    pub children: Vec<ProcessId>,
}

impl Heartbeat {
    /// The latest of the process `pid`, which has this key.
    pub fn read(folders: &Folders, key: &str, pid: u32) -> Option<Self> {
        read_message(&file_of(folders, key)).filter(|beat: &Self| beat.pid == pid)
    }
}

fn file_of(folders: &Folders, key: &str) -> PathBuf {
    folders.file_of(key, "heartbeat")
}

/// Writes this process's heartbeats.
pub struct Heart {
    file: PathBuf,
    count: u64,
}

impl Heart {
    /// The heart of the process that has this key.
    pub fn new(folders: &Folders, key: &str) -> Self {
        Self {
            file: file_of(folders, key),
            count: 0,
        }
    }

    /// Writes the next heartbeat.
    pub fn beat(&mut self, stall: Option<String>, children: Vec<ProcessId>) {
        self.count += 1;
        let beat = Heartbeat {
            pid: std::process::id(),
            count: self.count,
            stall,
            children,
        };
        // A process that cannot write it is judged by what the kernel says of it.
        _ = write_message(&self.file, &beat);
    }
}
