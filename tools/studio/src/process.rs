//! One job's process, which outlives the supervisor and is found again by the next.

use crate::folders::Folders;
use crate::jobs::{Job, JobReport, Outcome};
use crate::message::{read_message, write_message};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// A process that is asked to stop has this long to close its files.
const STOP_TIMEOUT: TimeSpan = TimeSpan::from_secs(15);
/// The wait before a restart. Each failure in quick succession doubles it.
const FIRST_RESTART_DELAY: TimeSpan = TimeSpan::from_millis(100);
const MAX_DOUBLINGS: u32 = 6;
/// Failures that are further apart than this are not in quick succession.
const STREAK_GAP: TimeSpan = TimeSpan::from_secs(15);
/// A log is emptied once this much of it has been passed on.
const MAX_LOG_BYTES: u64 = 1 << 20;
/// The most of a log that is passed on at once.
const LOG_CHUNK_BYTES: u64 = 1 << 16;

/// A job, and the process that does it or is about to.
#[derive(Serialize, Deserialize)]
pub struct Process {
    /// What it does.
    pub job: Job,
    /// The process, from its start until the supervisor has seen its end.
    pub id: Option<ProcessId>,
    /// How often it has failed.
    pub restarts: u64,
    /// How many of those failures were stalls.
    #[serde(default)]
    pub stalls: u64,
    /// It came to its end, as a file does, and is not started again.
    pub finished: bool,
    /// Its latest failure.
    pub failure: Option<Failure>,
    /// When it was asked to stop.
    stopping_since: Option<SteadyTime>,
    /// How much of its log has been passed on.
    log_offset: u64,
    /// The handle on a process that this supervisor started itself.
    #[serde(skip)]
    child: Option<Child>,
}

/// Names one process for good, though the kernel uses its number again.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ProcessId {
    /// Its number.
    pub pid: u32,
    /// When it started, in the kernel's ticks since boot.
    pub start_time: u64,
}

impl ProcessId {
    /// `None` once the process has ended.
    fn of(pid: u32) -> Option<Self> {
        let stat = procfs::process::Process::new(pid as i32)
            .ok()?
            .stat()
            .ok()?;
        let is_zombie = stat.state == 'Z';
        (!is_zombie).then_some(Self {
            pid,
            start_time: stat.starttime,
        })
    }
}

/// Why and when a process ended that should not have.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    /// Its error, or how it ended.
    pub cause: String,
    /// When the supervisor saw it.
    pub time: SteadyTime,
    /// It made no progress, and was killed for that.
    #[serde(default)]
    pub is_stall: bool,
    /// How many failures came just before it.
    streak: u32,
}

impl Failure {
    fn restart_at(&self) -> SteadyTime {
        self.time + FIRST_RESTART_DELAY * (1 << self.streak.min(MAX_DOUBLINGS))
    }
}

/// A command that starts this very program as a part of the studio, even after an upgrade has
/// replaced its file.
pub fn part_command(folders: &Folders) -> Command {
    let program = std::env::current_exe().ok().filter(|path| path.exists());
    let mut command = Command::new(program.unwrap_or("/proc/self/exe".into()));
    command
        .arg0("grainline")
        .args(["run-part", "--"])
        .args([&folders.state, &folders.running])
        .stdout(Stdio::null())
        .process_group(0)
        .env_remove("GRAINLINE_TOKEN");
    command
}

impl Process {
    /// A job whose process has `id`, or has yet to be started.
    pub fn new(job: Job, id: Option<ProcessId>) -> Self {
        Self {
            job,
            id,
            restarts: 0,
            stalls: 0,
            finished: false,
            failure: None,
            stopping_since: None,
            log_offset: 0,
            child: None,
        }
    }

    fn is_running(&self) -> bool {
        self.id.is_some_and(|id| ProcessId::of(id.pid) == Some(id))
    }

    /// Whether it has a process, which has not been found stalled.
    pub fn is_progressing(&self) -> bool {
        self.id.is_some()
    }

    /// Starts it in `directory`, or starts it again, when that is due. Returns whether anything has
    /// changed.
    pub fn keep_running(&mut self, folders: &Folders, directory: &Path) -> bool {
        self.pass_log_on(&folders.file_of(&self.job.key, "log"));
        if self.is_running() || self.finished {
            return false;
        }
        if self.id.is_some() {
            self.note_end(folders);
            return true;
        }

        if self
            .failure
            .as_ref()
            .is_some_and(|failure| clock::steady() < failure.restart_at())
        {
            return false;
        }
        if let Err(error) = self.start(folders, directory) {
            self.note_failure(error.to_string());
        }
        true
    }

    fn start(&mut self, folders: &Folders, directory: &Path) -> Result<()> {
        const DOING: &str = "it cannot be started";
        let key = &self.job.key;
        write_message(&folders.job_file(key), &self.job.work)?;
        write_message(&folders.report_file(key), &JobReport::default())?;

        // It appends, so that the log can be emptied while it runs.
        let log_file = folders.file_of(key, "log");
        File::create(&log_file).or_failed(DOING)?;
        let log = File::options()
            .append(true)
            .open(&log_file)
            .or_failed(DOING)?;
        self.log_offset = 0;

        let mut command = part_command(folders);
        let child = command
            .arg(key)
            .current_dir(directory)
            .stdin(Stdio::null())
            .stderr(log)
            .spawn();
        let child = self.child.insert(child.or_failed(DOING)?);
        let has_ended_already = ProcessId {
            pid: child.id(),
            start_time: 0,
        };
        self.id = Some(ProcessId::of(child.id()).unwrap_or(has_ended_already));
        Ok(())
    }

    fn note_end(&mut self, folders: &Folders) {
        self.id = None;
        let status = self.child.take().and_then(|mut child| child.wait().ok());
        let report: JobReport =
            read_message(&folders.report_file(&self.job.key)).unwrap_or_default();

        match (report.outcome, status) {
            (Some(Outcome::ReachedEnd), _) if self.job.may_finish() => self.finished = true,
            (Some(Outcome::Failed { cause }), _) => self.note_failure(cause),
            (_, Some(status)) => self.note_failure(format!("it ended with {status}")),
            (_, None) => self.note_failure("it has ended".to_owned()),
        }
    }

    fn note_failure(&mut self, cause: String) {
        log::warn!(
            "ALARM: {} has failed, and is started again: {cause}",
            self.job.key
        );
        let time = clock::steady();
        let streak = match &self.failure {
            Some(last) if time - last.time < STREAK_GAP => last.streak + 1,
            _ => 0,
        };
        self.failure = Some(Failure {
            cause,
            time,
            is_stall: false,
            streak,
        });
        self.restarts += 1;
    }

    /// Copies what the process has logged to our own log, for people. Nothing is read into it.
    fn pass_log_on(&mut self, log: &Path) {
        let Ok(mut file) = fs::OpenOptions::new().read(true).write(true).open(log) else {
            return;
        };

        let mut bytes = Vec::new();
        if file.seek(SeekFrom::Start(self.log_offset)).is_ok()
            && (&file)
                .take(LOG_CHUNK_BYTES)
                .read_to_end(&mut bytes)
                .is_ok()
        {
            for line in String::from_utf8_lossy(&bytes).lines() {
                log::info!("{}: {line}", self.job.key);
            }
            self.log_offset += bytes.len() as u64;
        }

        if self.log_offset > MAX_LOG_BYTES && file.set_len(0).is_ok() {
            self.log_offset = 0;
        }
    }

    /// Whether it has been asked to stop.
    pub fn is_stopping(&self) -> bool {
        self.stopping_since.is_some()
    }

    /// Asks it to end, and later insists. Call it until it returns true, when the process has ended.
    pub fn stop(&mut self) -> bool {
        let (Some(id), true) = (self.id, self.is_running()) else {
            if let Some(mut child) = self.child.take() {
                _ = child.wait();
            }
            return true;
        };

        let now = clock::steady();
        let signal = match self.stopping_since {
            None => Signal::SIGTERM,
            Some(since) if now - since > STOP_TIMEOUT => Signal::SIGKILL,
            Some(_) => return false,
        };
        self.stopping_since.get_or_insert(now);
        // It may have ended this instant.
        _ = kill(Pid::from_raw(id.pid as i32), signal);
        false
    }
}
