//! One job's process, which outlives the supervisor and is found again by the next.

use crate::folders::Folders;
use crate::jobs::{Job, JobReport, Outcome};
use crate::message::{read_message, write_message};
use crate::process_id::ProcessId;
use crate::progress::{NOTIFY_VARIABLE, Vigil};
use crate::strays::{KILL_TIMEOUT, Strays};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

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
    /// When it was killed, for a stall or because it would not stop.
    #[serde(default)]
    killed_at: Option<SteadyTime>,
    /// How much of its log has been passed on.
    log_offset: u64,
    /// The handle on a process that this supervisor started itself.
    #[serde(skip)]
    child: Option<Child>,
    #[serde(skip)]
    vigil: Vigil,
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
    /// One that has just been seen.
    pub fn new(cause: String, is_stall: bool) -> Self {
        Self {
            cause,
            time: clock::steady(),
            is_stall,
            streak: 0,
        }
    }

    fn restart_at(&self) -> SteadyTime {
        // Finding a stall has taken long enough.
        let doublings = if self.is_stall { 0 } else { self.streak };
        self.time + FIRST_RESTART_DELAY * (1 << doublings.min(MAX_DOUBLINGS))
    }
}

/// The words for the log, which follow the process's name.
impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let verb = if self.is_stall { "stalled" } else { "failed" };
        write!(f, "has {verb}, and is started again: {}", self.cause)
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
        .env_remove(NOTIFY_VARIABLE)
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
            killed_at: None,
            vigil: Vigil::default(),
        }
    }

    /// One that outlives SIGKILL counts as ended, so that its job can go on without it.
    fn is_running(&self) -> bool {
        let is_left_behind = self
            .killed_at
            .is_some_and(|time| clock::steady() - time > KILL_TIMEOUT);
        self.id.is_some_and(ProcessId::is_running) && !is_left_behind
    }

    /// Whether it has a process, which has not been found stalled.
    pub fn is_progressing(&self) -> bool {
        self.id.is_some() && self.killed_at.is_none()
    }

    /// Starts it in `directory`, or starts it again, when that is due. Returns whether anything has
    /// changed.
    pub fn keep_running(
        &mut self,
        folders: &Folders,
        directory: &Path,
        strays: &mut Strays,
    ) -> bool {
        let is_running = self.is_running();
        self.pass_log_on(folders);
        if is_running {
            return self.kill_if_stalled(folders);
        }
        if self.finished {
            return false;
        }
        if self.id.is_some() {
            self.note_end(folders, strays);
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
            self.note_failure(Failure::new(error.to_string(), false));
        }
        true
    }

    /// Returns whether it has been killed just now.
    fn kill_if_stalled(&mut self, folders: &Folders) -> bool {
        let (Some(id), None) = (self.id, self.killed_at) else {
            return false;
        };
        let Some(cause) = self.vigil.stall(folders, &self.job.key, id.pid) else {
            return false;
        };

        let failure = Failure::new(cause.to_owned(), true);
        self.note_failure(failure);
        self.stalls += 1;
        self.kill(id);
        true
    }

    fn kill(&mut self, id: ProcessId) {
        id.signal(Signal::SIGKILL);
        self.killed_at = Some(clock::steady());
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
        self.id = Some(ProcessId::of_child(child.id()));
        Ok(())
    }

    /// Lets go of a process that no longer runs. Returns its status, if the kernel has that for us.
    fn release(&mut self, folders: &Folders, strays: &mut Strays) -> Option<ExitStatus> {
        let id = self.id.take()?;
        self.vigil = Vigil::default();
        self.killed_at = None;
        strays.add_if_held(id);
        strays.add_orphans(Vigil::children(folders, &self.job.key, id.pid));

        let status = self.child.as_mut()?.try_wait().ok().flatten();
        strays.reap(self.child.take());
        status
    }

    fn note_end(&mut self, folders: &Folders, strays: &mut Strays) {
        let is_noted = self.killed_at.is_some();
        let status = self.release(folders, strays);
        if is_noted {
            return;
        }

        let report: JobReport =
            read_message(&folders.report_file(&self.job.key)).unwrap_or_default();
        let cause = match (report.outcome, status) {
            (Some(Outcome::ReachedEnd), _) if self.job.may_finish() => {
                self.finished = true;
                return;
            }
            (Some(Outcome::Failed { cause }), _) => cause,
            (_, Some(status)) => format!("it ended with {status}"),
            (_, None) => "it has ended".to_owned(),
        };
        self.note_failure(Failure::new(cause, false));
    }

    fn note_failure(&mut self, mut failure: Failure) {
        log::warn!("ALARM: {} {failure}", self.job.key);
        if let Some(last) = &self.failure
            && failure.time - last.time < STREAK_GAP
        {
            failure.streak = last.streak + 1;
        }
        self.failure = Some(failure);
        self.restarts += 1;
    }

    /// Copies what the process has logged to our own log, for people. Nothing is read into it.
    ///
    /// Call it after asking whether the process runs, so that its last words are not missed.
    fn pass_log_on(&mut self, folders: &Folders) {
        let log = folders.file_of(&self.job.key, "log");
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
    pub fn stop(&mut self, folders: &Folders, strays: &mut Strays) -> bool {
        let is_running = self.is_running();
        self.pass_log_on(folders);
        let (Some(id), true) = (self.id, is_running) else {
            self.release(folders, strays);
            return true;
        };

        let now = clock::steady();
        match self.stopping_since {
            None => {
                self.stopping_since = Some(now);
                id.signal(Signal::SIGTERM);
                // A process that has been stopped would not see that.
                id.signal(Signal::SIGCONT);
            }
            Some(since) if now - since > STOP_TIMEOUT && self.killed_at.is_none() => self.kill(id),
            Some(_) => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::{Role, Work};

    #[test]
    fn a_process_that_outlives_its_killing_is_left_behind() {
        let job = Job {
            key: "a.source".to_owned(),
            role: Role::Source,
            channel: None,
            work: Work::OfEarlierRelease,
        };
        let mut child = Command::new("sleep").arg("600").spawn().unwrap();
        let mut process = Process::new(job, ProcessId::of(child.id()));
        process.killed_at = Some(clock::steady() - KILL_TIMEOUT * 2);

        let mut strays = Strays::default();
        let has_stopped = process.stop(&Folders::default(), &mut strays);
        let is_waited_for = strays.are_worth_waiting_for();
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(has_stopped && !is_waited_for);
        assert!(strays.sweep(), "its end is not noticed");
    }
}
