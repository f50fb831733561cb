//! Keeping the processes in line with the channel file and the state.

use crate::config;
use crate::edit::Trial;
use crate::folders::Folders;
use crate::jobs::{self, Job, Role};
use crate::lldp::LldpWatch;
use crate::message::{Watched, write_message};
use crate::plan::Plan;
use crate::process::Process;
use crate::process_id::ProcessId;
use crate::progress::{HEARTBEAT_INTERVAL, Heart, SUPERVISOR, Systemd};
use crate::recovery::Recoveries;
use crate::roster::Roster;
use crate::state::State;
use crate::strays::Strays;
use crate::web_child::WebChild;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result, fail, refuse};
use grainline_session::interrupt::{catch_interrupts, interrupted};
use nix::sys::signal::Signal;
use signal_hook::consts::{SIGHUP, SIGUSR1};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::{SocketAddrV4, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const TICK: TimeSpan = TimeSpan::from_millis(40);
/// A proxy stops once nobody has asked for it for this long.
const VIEWER_TIMEOUT: Duration = Duration::from_secs(15);
/// The web process of a supervisor that was killed takes a moment to let go of its address.
const BIND_TIMEOUT: TimeSpan = TimeSpan::from_secs(2);

/// What a studio is run with, besides its channel file.
#[derive(Clone)]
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
    strays: Strays,
    web: WebChild,
    /// The edit that is being tried, and how many have been.
    trial: Option<Trial>,
    trials: u64,
    heart: Heart,
    systemd: Option<Systemd>,
    next_heartbeat: SteadyTime,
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
        web: WebChild::new(listen(plan.http.listen)?),
        roster: Roster::inherit(&folders),
        recoveries: Recoveries::default(),
        strays: Strays::default(),
        trial: None,
        trials: 0,
        heart: Heart::new(&folders, SUPERVISOR),
        systemd: Systemd::find(),
        next_heartbeat: SteadyTime::EPOCH,
        folders,
        plan,
    };
    let reload_asked = flag_for(SIGHUP)?;
    let leave_asked = flag_for(SIGUSR1)?;
    catch_interrupts()?;
    supervisor.announce()?;
    supervisor.warn_of_idle_keys();
    supervisor.recoveries.start(&supervisor.plan);

    let mut lldp = LldpWatch::start();
    let mut was_changing = false;
    while !interrupted() && !leave_asked.load(Relaxed) {
        // A file is read once it has stood still, since editors write in steps.
        let is_changing = file.has_changed() | supervisor.has_named_file_changed();
        let must_reload = reload_asked.swap(false, Relaxed) || (was_changing && !is_changing);
        was_changing = is_changing;
        if must_reload {
            supervisor.start_trial();
        } else if is_changing {
            // It may have read one text and tried another.
            supervisor.trial = None;
        }
        state_file.update(&mut supervisor.state);

        let mut has_changed = supervisor.conclude_trial();
        has_changed |= supervisor.reconcile();
        has_changed |= supervisor.keep_web_running();
        if has_changed && let Err(error) = supervisor.roster.write(&supervisor.folders) {
            log::warn!("{error}");
        }
        supervisor.prove_progress();
        lldp.publish(&supervisor.folders);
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
            "listening on {}://{}/ with {} channels; the state is in {}",
            self.plan.http.scheme(),
            self.plan.http.listen,
            self.plan.channels.len(),
            self.folders.state.display()
        );
        Ok(())
    }

    /// Whether any receiver's SDP file, certificate or key differs from the last look.
    fn has_named_file_changed(&mut self) -> bool {
        let channels = self.plan.channels.iter_mut();
        let receivers = channels.filter_map(|channel| channel.receiver.as_mut());

        let mut has_changed = false;
        let sdp_files = receivers.flat_map(|receiver| &mut receiver.sdp_files);
        for file in sdp_files.chain(&mut self.plan.tls.watched) {
            has_changed |= file.has_changed();
        }
        has_changed
    }

    /// Starts trying the channel file and its SDP files, in place of any earlier trial.
    fn start_trial(&mut self) {
        let settings = self.settings.clone();
        let listen = self.plan.http.listen;
        let read = move || {
            let plan = read_plan(&settings)?;
            if plan.http.listen != listen {
                refuse!("`listen` has changed, which takes a restart of the controller");
            }
            Ok(plan)
        };

        self.trials += 1;
        let file = self.settings.file.clone();
        match Trial::start(self.folders.clone(), file, self.trials, read) {
            Ok(trial) => self.trial = Some(trial),
            Err(error) => log::warn!("the changed channel file is not followed: {error}"),
        }
    }

    /// Follows an edit that has passed its trial. One that has not raises an alarm, and the old
    /// plan goes on. Returns whether a trial has ended.
    fn conclude_trial(&mut self) -> bool {
        let Some(trial) = self.trial.take_if(|trial| trial.is_finished()) else {
            return false;
        };
        let publish = |plan| write_message(&self.folders.plan_file(), &plan).and(Ok(plan));

        match trial.finish().and_then(publish) {
            Ok(plan) => {
                self.plan = plan;
                self.roster.refusal = None;
                log::info!("the channel file has been read again");
                self.warn_of_idle_keys();
            }
            Err(error) => {
                let refusal = format!("the changed channel file is not followed: {error}");
                log::warn!("ALARM: {refusal}");
                self.roster.refusal = Some(refusal);
            }
        }
        true
    }

    fn warn_of_idle_keys(&self) {
        for channel in &self.plan.channels {
            for warning in config::idle_keys(channel, None) {
                log::warn!("{warning}");
            }
        }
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
            has_changed |= process.keep_running(&self.folders, &self.plan.folder, &mut self.strays);
        }

        let remaining = self.recorders();
        // A stray may be an encoder, or a recorder that could not die, and has held a file open.
        if self.strays.sweep() || recorders.iter().any(|id| !remaining.contains(id)) {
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
            (process.is_stopping() || !wanted.contains(&process.job))
                && process.stop(&self.folders, &mut self.strays)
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
        if job.role == Role::Recorder && !self.plan.recordings.is_dir() {
            // A folder that cannot be made is reported by the recorder.
            _ = fs::create_dir_all(&self.plan.recordings);
        }
        self.roster.processes.push(Process::new(job, None));
    }

    /// Returns whether it has just failed.
    fn keep_web_running(&mut self) -> bool {
        let failure = self.web.keep_running(&self.folders, &mut self.strays);
        let has_failed = failure.is_some();
        if has_failed {
            self.roster.web_failure = failure;
        }
        has_failed
    }

    /// Shows the web process and systemd that this loop still turns.
    fn prove_progress(&mut self) {
        if clock::steady() < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = clock::steady() + HEARTBEAT_INTERVAL;
        self.heart.beat(None, Vec::new());
        if let Some(systemd) = &self.systemd {
            systemd.reassure();
        }
    }

    fn end(mut self, media_goes_on: bool) -> Result<RunReport> {
        self.trial = None;
        // Asked to end, it leaves the registry. Killed, it stays there for its successor.
        self.web.end(if media_goes_on {
            Signal::SIGKILL
        } else {
            Signal::SIGTERM
        });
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

        while !self.roster.processes.is_empty() || self.strays.are_worth_waiting_for() {
            let processes = &mut self.roster.processes;
            processes.retain_mut(|process| !process.stop(&self.folders, &mut self.strays));
            self.strays.sweep();
            self.prove_progress();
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
