//! Keeping the processes in line with the channel file and the state.

use super::plan::Plan;
use super::process::{Process, ourselves};
use super::store::{Folders, State, Watched, read_json, write_json};
use super::{Options, config, jobs};
use crate::console;
use crate::summary::Summary;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result, fail, refuse};
use nix::sys::signal::{Signal, kill};
use serde::{Deserialize, Serialize};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGUSR1};
use std::fs::{self, File};
use std::net::{SocketAddrV4, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{os::fd::OwnedFd, process::Child, time::Duration};

const TICK: TimeSpan = TimeSpan::from_millis(40);
/// A proxy stops once nobody has asked for it for this long.
const VIEWER_PATIENCE: Duration = Duration::from_secs(15);

/// What the supervisor tells the web process, and its own successor.
#[derive(Default, Serialize, Deserialize)]
pub struct Roster {
    pub processes: Vec<Process>,
    /// Why the channel file as it now is does not run.
    pub refusal: Option<String>,
}

struct Supervisor<'a> {
    options: &'a Options,
    folders: Folders,
    plan: Plan,
    state: State,
    roster: Roster,
    listener: TcpListener,
    web: Option<Child>,
    web_started: SteadyTime,
}

fn read_plan(options: &Options) -> Result<Plan> {
    let mut plan = config::read(&options.file)?;
    let http = &mut plan.http;
    (http.listen, http.token) = (
        options.http.unwrap_or(http.listen),
        std::env::var("GRAINLINE_TOKEN").ok().or(http.token.take()),
    );
    if http
        .token
        .as_deref()
        .is_some_and(|token| !config::is_token(token))
    {
        refuse!("GRAINLINE_TOKEN must be {}", config::TOKEN_FORM);
    }
    if !http.listen.ip().is_loopback()
        && http.token.is_none()
        && !http.no_token
        && !options.no_token
    {
        refuse!(
            "anyone who reaches {} could control the studio; set GRAINLINE_TOKEN or `token` under [http], or choose to go without by --no-token or `no_token = true`",
            http.listen
        );
    }
    Ok(plan)
}

/// The web process of a supervisor that was killed takes a moment to follow it.
fn listen(address: SocketAddrV4) -> Result<TcpListener> {
    let is_busy = |bound: &std::io::Result<_>| {
        bound
            .as_ref()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
    };
    let mut attempts = (0..40)
        .map(|attempt| (attempt, TcpListener::bind(address)))
        .inspect(|attempt| {
            clock::sleep(TimeSpan::from_millis(50) * i64::from(is_busy(&attempt.1)))
        });
    let bound = attempts
        .find(|(attempt, bound)| !is_busy(bound) || *attempt == 39)
        .map_or_else(|| TcpListener::bind(address), |found| found.1);
    bound.or_failed(format_args!(
        "cannot serve {address}; choose another with --http"
    ))
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let mut file = Watched::new(options.file.clone());
    file.has_changed();
    let (plan, folders) = (
        read_plan(options)?,
        Folders::create(&options.file, options.state.as_deref())?,
    );
    let lock = File::create(folders.state.join("lock")).or_failed("cannot lock the state")?;
    if lock.try_lock().is_err() {
        fail!(
            "another `grainline run` is using {}; stop it, or give --state another folder",
            folders.state.display()
        );
    }
    let (state, listener) = (State::load(&folders)?, listen(plan.http.listen)?);
    let roster = Roster {
        refusal: None,
        ..read_json(&folders.jobs_file()).unwrap_or_default()
    };
    let [reload, leave] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
    [(SIGHUP, &reload), (SIGUSR1, &leave)]
        .into_iter()
        .try_for_each(|(signal, flag)| signal_hook::flag::register(signal, flag.clone()).map(drop))
        .or_failed("cannot catch signals")?;
    console::catch_interrupts()?;
    write_json(&folders.plan_file(), &plan)?;
    let (mut state_file, mut changed) = (Watched::new(folders.state_file()), false);
    log::info!(
        "listening on http://{}/ with {} channels; the state is in {}",
        plan.http.listen,
        plan.channels.len(),
        folders.state.display()
    );
    let mut this = Supervisor {
        options,
        folders,
        plan,
        state,
        roster,
        listener,
        web: None,
        web_started: SteadyTime::EPOCH,
    };
    while !console::interrupted() && !leave.load(Relaxed) {
        // A file is read once it has stood still, since editors write in steps.
        let was_changing = std::mem::replace(&mut changed, file.has_changed());
        let reloaded = (reload.swap(false, Relaxed) || (was_changing && !changed))
            .then(|| this.reload())
            .is_some();
        state_file.update(&mut this.state);
        if this.reconcile() || reloaded {
            _ = write_json(&this.folders.jobs_file(), &this.roster)
                .inspect_err(|error| log::warn!("{error}"));
        }
        this.keep_web_running();
        clock::sleep(TICK);
    }
    this.end(leave.load(Relaxed), summary)
}

impl Supervisor<'_> {
    fn reload(&mut self) {
        let read = read_plan(self.options).and_then(|plan| {
            match plan.http.listen == self.plan.http.listen {
                true => write_json(&self.folders.plan_file(), &plan).map(|()| plan),
                false => refuse!("`listen` has changed, which takes a restart of the controller"),
            }
        });
        self.roster.refusal = read
            .as_ref()
            .err()
            .map(|error| format!("the changed channel file is not followed: {error}"));
        match read {
            Ok(plan) => self.plan = plan,
            Err(error) => {
                return log::warn!("ALARM: the changed channel file is not followed: {error}");
            }
        }
        log::info!("the channel file has been read again");
    }

    /// Returns whether the roster has changed.
    fn reconcile(&mut self) -> bool {
        let asked = |name: &str| {
            self.folders
                .file_of(name, "wanted")
                .metadata()
                .and_then(|found| found.modified())
                .ok()?
                .elapsed()
                .ok()
        };
        let wanted = jobs::wanted(&self.plan, &self.state, &self.folders, |name| {
            asked(name).is_some_and(|age| age < VIEWER_PATIENCE)
        });
        let (processes, mut changed) = (&mut self.roster.processes, false);
        processes.retain_mut(|process| {
            let gone = (process.is_stopping() || !wanted.contains(&process.job)) && process.stop();
            if let Some(channel) = process
                .job
                .channel
                .as_ref()
                .filter(|_| gone && process.job.role == "proxy")
            {
                // Its pictures would be stale when it is next wanted.
                _ = fs::remove_dir_all(self.folders.proxy(channel));
            }
            changed |= gone;
            !gone
        });
        for job in wanted {
            // A job's old process, and any worker that has one of its interfaces, must go first.
            if !processes.iter().any(|process| {
                process.job.key == job.key
                    || process
                        .job
                        .interfaces
                        .iter()
                        .any(|name| job.interfaces.contains(name))
            }) {
                // A folder that cannot be made is reported by the recorder.
                _ = (job.role == "recorder").then(|| fs::create_dir_all(&self.plan.recordings));
                processes.push(Process::new(job));
            }
        }
        processes
            .iter_mut()
            .filter(|process| !process.is_stopping())
            .fold(changed, |changed, process| {
                process.keep_running(&self.folders, &self.plan.folder) | changed
            })
    }

    fn keep_web_running(&mut self) {
        if let Some(Ok(Some(status))) = self.web.as_mut().map(Child::try_wait) {
            log::warn!("the web process ended with {status}, and is started again");
            self.web = None;
        }
        if self.web.is_none() && clock::steady() > self.web_started + TimeSpan::from_secs(1) {
            let start = |socket: TcpListener| {
                ourselves()
                    .arg("run-part")
                    .args([&self.folders.state, &self.folders.running])
                    .stdin(OwnedFd::from(socket))
                    .stdout(std::process::Stdio::null())
                    .spawn()
            };
            (self.web, self.web_started) = (
                self.listener
                    .try_clone()
                    .and_then(start)
                    .inspect_err(|error| log::warn!("cannot start the web process: {error}"))
                    .ok(),
                clock::steady(),
            );
        }
    }

    fn end(mut self, leaving_media: bool, summary: &mut Summary) -> Result<()> {
        if let Some(mut web) = self.web.take() {
            // Asked to end, it leaves the registry. Killed, it stays there for its successor.
            _ = kill(
                nix::unistd::Pid::from_raw(web.id() as i32),
                if leaving_media {
                    Signal::SIGKILL
                } else {
                    Signal::SIGTERM
                },
            );
            _ = web.wait();
        }
        let restarts: u64 = self
            .roster
            .processes
            .iter()
            .map(|process| process.restarts)
            .sum();
        summary.row(
            "ran",
            format!(
                "{} channels, with {restarts} restarts{}",
                self.plan.channels.len(),
                if leaving_media {
                    "; the media goes on"
                } else {
                    ""
                }
            ),
        );
        summary.keys(json!({"channels": self.plan.channels.len(), "restarts": restarts}));
        if leaving_media {
            return write_json(&self.folders.jobs_file(), &self.roster);
        }
        while !self.roster.processes.is_empty() {
            self.roster.processes.retain_mut(|process| !process.stop());
            clock::sleep(TimeSpan::from_millis(10));
        }
        fs::remove_dir_all(&self.folders.running).or_failed(format_args!(
            "cannot remove {}",
            self.folders.running.display()
        ))
    }
}
