//! One job's process, which outlives the supervisor and is found again by the next.

use super::jobs::Job;
use super::store::Folders;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// A process that is asked to stop has this long to close its files.
const GRACE: TimeSpan = TimeSpan::from_secs(15);
const MAX_LOG: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
pub struct Process {
    pub job: Job,
    /// With its time of starting, since numbers are used again.
    pub pid: Option<(u32, u64)>,
    pub restarts: u64,
    /// It came to its end, as a file does, and is not started again.
    pub finished: bool,
    /// Its last, and when, on the steady clock.
    pub failure: Option<(String, SteadyTime)>,
    /// Failures in quick succession, each of which doubles the wait.
    streak: u32,
    /// When it was asked to stop.
    stopping: Option<SteadyTime>,
    /// How much of its log has been passed on.
    logged: u64,
    #[serde(skip)]
    child: Option<Child>,
}

/// `None` once it has ended.
fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields
        .next()
        .filter(|&state| state != "Z")
        .and_then(|_| fields.nth(18)?.parse().ok())
}

/// This very program, even after an upgrade has replaced its file.
pub fn ourselves() -> Command {
    let path = std::env::current_exe()
        .ok()
        .filter(|path| path.exists())
        .unwrap_or("/proc/self/exe".into());
    let mut command = Command::new(path);
    command
        .arg0("grainline")
        .process_group(0)
        .env_remove("GRAINLINE_TOKEN");
    command
}

pub fn last_line(log: &Path) -> Option<String> {
    let (mut file, mut bytes) = (File::open(log).ok()?, Vec::new());
    file.seek(SeekFrom::Start(
        file.metadata().ok()?.len().saturating_sub(2048),
    ))
    .and_then(|_| file.take(4096).read_to_end(&mut bytes))
    .ok()?;
    String::from_utf8_lossy(&bytes)
        .lines()
        .next_back()
        .map(str::to_owned)
}

impl Process {
    pub fn new(job: Job) -> Self {
        Self {
            job,
            pid: None,
            restarts: 0,
            finished: false,
            failure: None,
            streak: 0,
            stopping: None,
            logged: 0,
            child: None,
        }
    }

    pub fn is_running(&self) -> bool {
        self.pid
            .is_some_and(|(pid, started)| start_time(pid) == Some(started))
    }

    /// Starts it, or starts it again, when that is due. Returns whether anything has changed.
    pub fn keep_running(&mut self, folders: &Folders, directory: &Path) -> bool {
        let (log, now) = (folders.file_of(&self.job.key, "log"), clock::steady());
        self.pass_log_on(&log);
        if self.pid.is_some() && !self.is_running() {
            let status = self.child.take().and_then(|mut child| child.wait().ok());
            let asked = self.stopping.take().is_some();
            // A source that is a file comes to an end. Anything else that leaves has been sent a signal.
            let is_file = self.job.role == "source"
                && !self
                    .job
                    .arguments
                    .iter()
                    .any(|word| word == "--loop" || word.starts_with("--from=decklink"));
            let is_generator = self.job.arguments.iter().any(|word| {
                word.strip_prefix("--from=")
                    .is_some_and(|name| !directory.join(name).exists())
            });
            (self.pid, self.finished) = (
                None,
                !asked && is_file && !is_generator && status.is_some_and(|status| status.success()),
            );
            if !asked && !self.finished {
                let said =
                    last_line(&log).and_then(|line| Some(line.strip_prefix("error: ")?.to_owned()));
                self.fail(
                    said.or(status.map(|status| format!("it ended with {status}")))
                        .unwrap_or("it has ended".to_owned()),
                );
            }
            return true;
        }
        let due = self.failure.as_ref().map_or(SteadyTime::EPOCH, |failure| {
            failure.1 + TimeSpan::from_millis(100 << self.streak.min(6))
        });
        if self.pid.is_some() || self.finished || now < due {
            return false;
        }
        self.logged = 0;
        let output = File::create(&log).and_then(|_| File::options().append(true).open(&log));
        match output.and_then(|log| {
            ourselves()
                .args(&self.job.arguments)
                .current_dir(directory)
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(log)
                .spawn()
        }) {
            Ok(child) => {
                (self.pid, self.child) = (
                    Some((child.id(), start_time(child.id()).unwrap_or(0))),
                    Some(child),
                )
            }
            Err(error) => self.fail(format!("it cannot be started: {error}")),
        }
        true
    }

    fn fail(&mut self, cause: String) {
        let now = clock::steady();
        self.streak = if self
            .failure
            .as_ref()
            .is_some_and(|last| now - last.1 < TimeSpan::from_secs(15))
        {
            self.streak + 1
        } else {
            0
        };
        log::warn!(
            "ALARM: {} has failed, and is started again: {cause}",
            self.job.key
        );
        (self.failure, self.restarts) = (Some((cause, now)), self.restarts + 1);
    }

    fn pass_log_on(&mut self, log: &Path) {
        let (Ok(mut file), mut bytes) =
            (File::options().read(true).write(true).open(log), Vec::new())
        else {
            return;
        };
        if file
            .seek(SeekFrom::Start(self.logged))
            .and_then(|_| (&file).take(1 << 16).read_to_end(&mut bytes))
            .is_ok()
        {
            String::from_utf8_lossy(&bytes)
                .lines()
                .for_each(|line| log::info!("{}: {line}", self.job.key));
            self.logged += bytes.len() as u64;
        }
        if self.logged > MAX_LOG && file.set_len(0).is_ok() {
            self.logged = 0;
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    /// Asks it to end, and later insists. Returns whether it has.
    pub fn stop(&mut self) -> bool {
        let Some((pid, _)) = self.pid.filter(|_| self.is_running()) else {
            _ = self.child.take().map(|mut child| child.wait());
            return true;
        };
        let signal = self.stopping.map_or(Some(Signal::SIGTERM), |since| {
            (clock::steady() - since > GRACE).then_some(Signal::SIGKILL)
        });
        self.stopping.get_or_insert_with(clock::steady);
        // It may have ended this instant.
        _ = signal.map(|signal| kill(Pid::from_raw(pid as i32), signal));
        false
    }
}
