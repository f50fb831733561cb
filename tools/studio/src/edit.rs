//! Trying an edited channel file with the checks of `check`, while the old plan stays on air.
//!
//! A trial opens files, drivers and FFmpeg, any of which may hang or crash. So it is a process of
//! its own, which a thread of the supervisor waits for.

use crate::budget::Budget;
use crate::config;
use crate::folders::Folders;
use crate::jobs::{JobReport, Outcome, Work};
use crate::message::{read_message, write_message};
use crate::on_air::OnAir;
use crate::plan::Plan;
use crate::process::part_command;
use grainline_net::host::{clock, drop_privileges};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Error, Result, fail, refuse};
use nix::sys::{prctl, signal::Signal};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

const TIMEOUT_SECONDS: i64 = 120;
const POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(5);

/// An edit that is being tried. Dropping it ends the trial.
pub struct Trial {
    thread: JoinHandle<Result<Plan>>,
    /// The thread goes on only while this exists.
    _interest: Arc<()>,
}

impl Trial {
    /// Starts trying `file`, which `read` reads. `number` is this trial's own.
    pub fn start(
        folders: Folders,
        file: PathBuf,
        number: u64,
        read: impl FnOnce() -> Result<Plan> + Send + 'static,
    ) -> Result<Self> {
        let interest = Arc::new(());
        let held = Arc::downgrade(&interest);
        let work = move || {
            let plan = read()?;
            let key = format!("trial@{number}");
            write_message(&folders.job_file(&key), &Work::Trial { file })?;
            let verdict = await_verdict(&folders, &key, || held.strong_count() > 0);

            // Files that stay only take room.
            _ = std::fs::remove_file(folders.job_file(&key));
            _ = std::fs::remove_file(folders.report_file(&key));
            verdict.and(Ok(plan))
        };

        let thread = thread::Builder::new().name("trial".to_owned()).spawn(work);
        Ok(Self {
            thread: thread.or_failed("cannot start a thread")?,
            _interest: interest,
        })
    }

    /// Whether [`Trial::finish`] need not wait.
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// The new plan, or why it cannot work.
    pub fn finish(self) -> Result<Plan> {
        let panicked = |_| Err(Error::failed("reading it has failed"));
        self.thread.join().unwrap_or_else(panicked)
    }
}

fn await_verdict(folders: &Folders, key: &str, is_wanted: impl Fn() -> bool) -> Result<()> {
    const DOING: &str = "it cannot be tried";
    let mut command = part_command(folders);
    // A refusal comes in the report, and would otherwise be logged twice.
    command.arg(key).stdin(Stdio::null()).stderr(Stdio::null());
    let mut child = command.spawn().or_failed(DOING)?;

    let deadline = clock::steady() + TimeSpan::from_secs(TIMEOUT_SECONDS);
    while child.try_wait().or_failed(DOING)?.is_none() {
        if !is_wanted() || clock::steady() > deadline {
            _ = child.kill();
            thread::spawn(move || child.wait());
            fail!(
                "trying it took more than {TIMEOUT_SECONDS} s; see where `grainline check` stops"
            );
        }
        clock::sleep(POLL_INTERVAL);
    }

    let report: JobReport = read_message(&folders.report_file(key)).unwrap_or_default();
    match report.outcome {
        Some(Outcome::ReachedEnd) => Ok(()),
        Some(Outcome::Failed { cause }) => Err(Error::input(cause)),
        Some(Outcome::Stopped) | None => fail!("{DOING}; see what `grainline check` says"),
    }
}

/// The trial's process. It fails if the file cannot work, in a way in which the running plan does.
pub fn try_file(folders: &Folders, file: &Path) -> Result<Outcome> {
    drop_privileges(false);
    prctl::set_pdeathsig(Signal::SIGKILL).or_failed("it cannot be tried")?;

    let on_air = OnAir {
        plan: read_message(&folders.plan_file()).unwrap_or_default(),
        state: read_message(&folders.live_state_file()).unwrap_or_default(),
    };
    let edited = Budget::of_plan(&config::read(file)?, file, &on_air)?;
    if edited.problems.is_empty() {
        return Ok(Outcome::ReachedEnd);
    }

    // What is wrong already, such as another channel's unplugged NIC, must not hold up every edit.
    let running = Budget::of_plan(&on_air.plan, file, &on_air).ok();
    let known = running.as_ref().map_or(&[][..], |budget| &budget.faults);
    for fault in &edited.faults {
        if !known.iter().any(|old| unplaced(old) == unplaced(fault)) {
            refuse!("{}", config::with_toml_values(fault));
        }
    }

    // The memory that the running plan holds is the new one's to use.
    let held = running.map_or(0, |budget| budget.memory_bytes);
    if edited.memory_bytes > held + edited.memory_free {
        refuse!(
            "it needs {} MiB more memory, and {} MiB are free",
            (edited.memory_bytes - held) >> 20,
            edited.memory_free >> 20
        );
    }
    Ok(Outcome::ReachedEnd)
}

/// A fault without its line, which an edit elsewhere may have moved, and without the addresses in
/// FFmpeg's messages, which differ in every run.
fn unplaced(fault: &str) -> Vec<&str> {
    let rest = fault
        .split_once(": channel ")
        .map_or(fault, |(_, rest)| rest);
    let words = rest.split(' ');
    words.filter(|word| !word.starts_with("0x")).collect()
}
