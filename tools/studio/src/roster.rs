//! The supervisor's list of processes, which the web process and the next supervisor read.

use crate::folders::Folders;
use crate::jobs::{Job, Role, Work};
use crate::message::{read_message, write_message};
use crate::plan::Channel;
use crate::process::{Failure, Process};
use crate::process_id::ProcessId;
use grainline_proto::Result;
use serde::{Deserialize, Serialize};

/// Every process of a studio but the supervisor and the web process.
#[derive(Default, Serialize, Deserialize)]
pub struct Roster {
    /// Those that are running, waiting to be started again, or stopping.
    pub processes: Vec<Process>,
    /// Why the channel file as it now is does not run.
    pub refusal: Option<String>,
    /// The latest failure of the web process, for the next one to show.
    #[serde(default)]
    pub web_failure: Option<Failure>,
}

impl Roster {
    /// The latest that has been written, or an empty one.
    pub fn read(folders: &Folders) -> Self {
        read_message(&folders.roster_file()).unwrap_or_default()
    }

    /// The processes that the supervisor before has left running.
    pub fn inherit(folders: &Folders) -> Self {
        let file = folders.roster_file();
        let processes = match read_message::<Self>(&file) {
            Some(roster) => roster.processes,
            None => FirstRoster::processes_in(&std::fs::read(file).unwrap_or_default()),
        };
        Self {
            processes,
            ..Self::default()
        }
    }

    /// A channel's own processes, and the port workers of its NICs.
    pub fn working_for(&self, channel: &Channel) -> impl Iterator<Item = &Process> {
        self.processes.iter().filter(|process| {
            let mut interfaces = channel.interface_sets().flatten();
            process.job.channel.as_ref() == Some(&channel.name)
                || interfaces.any(|name| process.job.interfaces().contains(name))
        })
    }

    /// Tells the other processes.
    pub fn write(&self, folders: &Folders) -> Result<()> {
        write_message(&folders.roster_file(), self)
    }
}

/// As much of a roster of version 1 as it takes to stop its processes. Left running, they would
/// keep their bus channels and interfaces from the new ones.
#[derive(Default, Deserialize)]
struct FirstRoster {
    processes: Vec<FirstProcess>,
}

#[derive(Deserialize)]
struct FirstProcess {
    job: FirstJob,
    /// It was written as a pair, which serde reads into the struct's fields in order.
    pid: Option<ProcessId>,
}

#[derive(Deserialize)]
struct FirstJob {
    key: String,
    channel: Option<String>,
    interfaces: Vec<String>,
}

impl FirstRoster {
    fn processes_in(json: &[u8]) -> Vec<Process> {
        let migrate = |FirstProcess { job, pid }| {
            let role = match job.channel {
                Some(_) => Role::Processing,
                None => Role::PortWorker(job.interfaces),
            };
            Process::new(
                Job {
                    key: job.key,
                    role,
                    channel: job.channel,
                    work: Work::OfEarlierRelease,
                },
                pid,
            )
        };
        let roster: Self = serde_json::from_slice(json).unwrap_or_default();
        roster.processes.into_iter().map(migrate).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_processes_of_version_1_are_found_and_match_no_job() {
        let json = br#"{"processes":[{"job":{"key":"port@lo","role":"port worker of lo","channel":null,
            "interfaces":["lo"],"arguments":["run-part","a","b","lo"],"settings":"{}"},"pid":[41,9000],
            "restarts":0,"finished":false,"failure":null,"streak":0,"stopping":null,"logged":0}],
            "refusal":null}"#;

        let [process] = &FirstRoster::processes_in(json)[..] else {
            panic!("not one process")
        };
        assert!(
            process.id
                == Some(ProcessId {
                    pid: 41,
                    start_time: 9000
                })
        );
        assert!(process.job.interfaces() == ["lo"] && process.job.work == Work::OfEarlierRelease);
    }
}
