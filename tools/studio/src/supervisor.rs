//! Keeping the processes in line with the channel file and the state.

use crate::config;
use crate::folders::Folders;
use crate::jobs::{self, Job, Role};
use crate::message::{Watched, write_message};
use crate::plan::Plan;
use crate::process::{Process, ProcessId, part_command};
use crate::recovery::Recoveries;
use crate::roster::Roster;
use crate::state::State;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result, fail, refuse};
use grainline_session::interrupt::{catch_interrupts, interrupted};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGUSR1};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::{SocketAddrV4, TcpListener};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const TICK: TimeSpan = TimeSpan::from_millis(40);
/// A proxy stops once nobody has asked for it for this long.
const VIEWER_TIMEOUT: Duration = Duration::from_secs(15);
/// The web process of a supervisor that was killed takes a moment to let go of its address.
const BIND_TIMEOUT: TimeSpan = TimeSpan::from_secs(2);
/// The web process is started no more often than this.
const WEB_RESTART_DELAY: TimeSpan = TimeSpan::from_secs(1);

/// What a studio is run with, besides its channel file.
pub struct RunSettings {
    /// The channel file.
    pub file: PathBuf,
    /// Where to serve HTTP, in place of the file's address.
    pub http: Option<SocketAddrV4>,
    /// Serves an address other than loopback with no token.
    pub no_token: bool,
    /// The folder of the state, in place of the usual one.
    pub state: Option<PathBuf>,
}

/// What a supervisor did.
pub struct RunReport {
    /// The channels of the last plan.
    pub channels: usize,
    /// How often processes were started again.
    pub restarts: u64,
    /// It ended alone, and left the other processes running.
    pub media_goes_on: bool,
}

struct Supervisor<'a> {
    settings: &'a RunSettings,
    folders: Folders,
    plan: Plan,
    state: State,
    roster: Roster,
    recoveries: Recoveries,
    /// It is held here, so that the address stays served while the web process restarts.
    listener: TcpListener,
    web: Option<Child>,
    next_web_start: SteadyTime,
}

/// Runs a studio until Ctrl-C or SIGTERM ends it, or SIGUSR1 ends the supervisor alone.
pub fn run(settings: &RunSettings) -> Result<RunReport> {
    let mut file = Watched::new(settings.file.clone());
    file.has_changed();
    let plan = read_plan(settings)?;
    let folders = Folders::create(&settings.file, settings.state.as_deref())?;
    let _lock = lock_state(&folders)?;
    let mut state_file = Watched::new(folders.live_state_file());

    let mut supervisor = Supervisor {
        settings,
        state: State::load(&folders)?,
        listener: listen(plan.http.listen)?,
        roster: Roster::inherit(&folders),
        recoveries: Recoveries::default(),
        folders,
        plan,
        web: None,
        next_web_start: SteadyTime::EPOCH,
    };
    let reload_asked = flag_for(SIGHUP)?;
    let leave_asked = flag_for(SIGUSR1)?;
    catch_interrupts()?;
    supervisor.announce()?;
    supervisor.recoveries.start(&supervisor.plan);

    let mut was_changing = false;
    while !interrupted() && !leave_asked.load(Relaxed) {
        // A file is read once it has stood still, since editors write in steps.
        let is_changing = file.has_changed() | supervisor.has_sdp_file_changed();
        let must_reload = reload_asked.swap(false, Relaxed) || (was_changing && !is_changing);
        was_changing = is_changing;
        if must_reload {
            supervisor.reload();
        }
        state_file.update(&mut supervisor.state);

        let has_changed = supervisor.reconcile();
        if (has_changed || must_reload)
            && let Err(error) = supervisor.roster.write(&supervisor.folders)
        {
            log::warn!("{error}");
        }
        supervisor.keep_web_running();
        clock::sleep(TICK);
    }
    supervisor.end(leave_asked.load(Relaxed))
}

/// Reads the channel file, with what the command line and the environment say over it.
fn read_plan(settings: &RunSettings) -> Result<Plan> {
    let mut plan = config::read(&settings.file)?;
    let http = &mut plan.http;
    if let Some(address) = settings.http {
        http.listen = address;
    }
    if let Ok(token) = std::env::var("GRAINLINE_TOKEN") {
        if !config::is_token(&token) {
            refuse!("GRAINLINE_TOKEN must be {}", config::TOKEN_FORM);
        }
        http.token = Some(token);
    }

    let is_open_to_all = !http.listen.ip().is_loopback() && http.token.is_none();
    if is_open_to_all && !http.no_token && !settings.no_token {
        refuse!(
            "anyone who reaches {} could control the studio; set GRAINLINE_TOKEN or `token` under \
             [http], or choose to go without by --no-token or `no_token = true`",
            http.listen
        );
    }
    Ok(plan)
}

/// No other supervisor can use the state while the result is open.
fn lock_state(folders: &Folders) -> Result<File> {
    let lock = File::options()
        .append(true)
        .create(true)
        .open(folders.state.join("lock"))
        .or_failed("cannot lock the state")?;
    if lock.try_lock().is_err() {
        fail!(
            "another `grainline run` is using {}; stop it, or give --state another folder",
            folders.state.display()
        );
    }
    Ok(lock)
}

fn listen(address: SocketAddrV4) -> Result<TcpListener> {
    let deadline = clock::steady() + BIND_TIMEOUT;
    loop {
        match TcpListener::bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && clock::steady() < deadline => {
                clock::sleep(TICK)
            }
            bound => {
                return bound.or_failed(format_args!(
                    "cannot serve {address}; choose another with --http"
                ));
            }
        }
    }
}

/// A flag that is set whenever this process gets the signal.
fn flag_for(signal: i32) -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal, flag.clone()).or_failed("cannot catch signals")?;
    Ok(flag)
}

impl Supervisor<'_> {
    fn announce(&self) -> Result<()> {
        write_message(&self.folders.plan_file(), &self.plan)?;
        self.roster.write(&self.folders)?;
        log::info!(
            "listening on http://{}/ with {} channels; the state is in {}",
            self.plan.http.listen,
            self.plan.channels.len(),
            self.folders.state.display()
        );
        Ok(())
    }

    /// Whether any receiver's SDP file differs from the last look.
    fn has_sdp_file_changed(&mut self) -> bool {
        let channels = self.plan.channels.iter_mut();
        let receivers = channels.filter_map(|channel| channel.receiver.as_mut());

        let mut has_changed = false;
        for file in receivers.flat_map(|receiver| &mut receiver.sdp_files) {
            has_changed |= file.has_changed();
        }
        has_changed
    }

    /// Follows the channel file and its SDP files. A faulty one raises an alarm, and the old plan goes on.
    fn reload(&mut self) {
        match self.publish_new_plan() {
            Ok(plan) => {
                self.plan = plan;
                self.roster.refusal = None;
                log::info!("the channel file has been read again");
            }
            Err(error) => {
                let refusal = format!("the changed channel file is not followed: {error}");
                log::warn!("ALARM: {refusal}");
                self.roster.refusal = Some(refusal);
            }
        }
    }

    fn publish_new_plan(&self) -> Result<Plan> {
        let plan = read_plan(self.settings)?;
        if plan.http.listen != self.plan.http.listen {
            refuse!("`listen` has changed, which takes a restart of the controller");
        }
        write_message(&self.folders.plan_file(), &plan)?;
        Ok(plan)
    }

    fn has_viewer(&self, channel: &str) -> bool {
        let asked = self
            .folders
            .file_of(channel, "wanted")
            .metadata()
            .and_then(|found| found.modified());
        asked.is_ok_and(|time| time.elapsed().is_ok_and(|age| age < VIEWER_TIMEOUT))
    }

    /// Stops what is no longer wanted, and starts what is. Returns whether the roster has changed.
    fn reconcile(&mut self) -> bool {
        let wanted = jobs::wanted(&self.plan, &self.state, &self.folders, |channel| {
            self.has_viewer(channel)
        });
        let recorders = self.recorders();
        let mut has_changed = self.stop_all_but(&wanted);
        for job in wanted {
            self.enrol(job);
        }

        for process in self
            .roster
            .processes
            .iter_mut()
            .filter(|process| !process.is_stopping())
        {
            has_changed |= process.keep_running(&self.folders, &self.plan.folder);
        }

        let remaining = self.recorders();
        if recorders.iter().any(|id| !remaining.contains(id)) {
            self.recoveries.start(&self.plan);
        }
        has_changed
    }

    /// The ids of the running processes that may be writing a recording.
    fn recorders(&self) -> Vec<ProcessId> {
        let processes = self.roster.processes.iter();
        processes
            .filter(|process| matches!(process.job.role, Role::Recorder | Role::Sink(_)))
            .filter_map(|process| process.id)
            .collect()
    }

    /// Returns whether any process has ended.
    fn stop_all_but(&mut self, wanted: &[Job]) -> bool {
        let has_ended = |process: &mut Process| {
            (process.is_stopping() || !wanted.contains(&process.job)) && process.stop()
        };
        let ended: Vec<Process> = self.roster.processes.extract_if(.., has_ended).collect();

        for Process { job, .. } in &ended {
            if let (Role::Proxy, Some(channel)) = (&job.role, &job.channel) {
                // Its pictures would be stale when it is next wanted.
                _ = fs::remove_dir_all(self.folders.proxy(channel));
            }
        }
        !ended.is_empty()
    }

    /// Adds a job, once its old process and any worker that has one of its interfaces have gone.
    fn enrol(&mut self, job: Job) {
        let is_in_the_way = |other: &Job| {
            other.key == job.key
                || other
                    .interfaces()
                    .iter()
                    .any(|name| job.interfaces().contains(name))
        };
        if self
            .roster
            .processes
            .iter()
            .any(|process| is_in_the_way(&process.job))
        {
            return;
        }
        if job.role == Role::Recorder {
            // A folder that cannot be made is reported by the recorder.
            _ = fs::create_dir_all(&self.plan.recordings);
        }
        self.roster.processes.push(Process::new(job, None));
    }

    fn keep_web_running(&mut self) {
        if let Some(web) = &mut self.web
            && let Ok(Some(status)) = web.try_wait()
        {
            log::warn!("the web process ended with {status}, and is started again");
            self.web = None;
        }
        if self.web.is_some() || clock::steady() < self.next_web_start {
            return;
        }

        self.next_web_start = clock::steady() + WEB_RESTART_DELAY;
        // It takes the listening socket as its standard input.
        let start = |socket: TcpListener| {
            part_command(&self.folders)
                .stdin(OwnedFd::from(socket))
                .spawn()
        };
        match self.listener.try_clone().and_then(start) {
            Ok(web) => self.web = Some(web),
            Err(error) => log::warn!("cannot start the web process: {error}"),
        }
    }

    fn end(mut self, media_goes_on: bool) -> Result<RunReport> {
        if let Some(mut web) = self.web.take() {
            // Asked to end, it leaves the registry. Killed, it stays there for its successor.
            let signal = if media_goes_on {
                Signal::SIGKILL
            } else {
                Signal::SIGTERM
            };
            _ = kill(Pid::from_raw(web.id() as i32), signal);
            _ = web.wait();
        }
        let report = RunReport {
            channels: self.plan.channels.len(),
            restarts: self
                .roster
                .processes
                .iter()
                .map(|process| process.restarts)
                .sum(),
            media_goes_on,
        };
        if media_goes_on {
            self.roster.write(&self.folders)?;
            return Ok(report);
        }

        while !self.roster.processes.is_empty() {
            self.roster.processes.retain_mut(|process| !process.stop());
            clock::sleep(TimeSpan::from_millis(10));
        }
        // A recorder that would not stop has been killed.
        self.recoveries.start(&self.plan);
        self.recoveries.finish();

        let running = &self.folders.running;
        fs::remove_dir_all(running)
            .or_failed(format_args!("cannot remove {}", running.display()))?;
        Ok(report)
    }
}
