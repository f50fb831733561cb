//! The web process's start, its main loop and its end.

use super::alarms::Store;
use super::following::Follower;
use super::https::Https;
use super::studio::{Shared, Studio};
use super::{plant, router, routing, server, staging};
use crate::folders::Folders;
use crate::lldp::Lldp;
use crate::message::Watched;
use crate::nmos::{Host, QueryClient};
use crate::plan::Plan;
use crate::progress::{WEB, start_watchdog};
use crate::state::State;
use grainline_net::host::{Link, clock, renounce_privileges};
use grainline_net::runtime::progress::{self, Activity, Actor};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Context, Result};
use grainline_session::interrupt::{catch_interrupts, interrupted};
use std::net::TcpListener;
use std::os::fd::AsFd;

/// How often scheduled activations are looked at, which bounds how late one can be.
const ACTIVATION_INTERVAL: TimeSpan = TimeSpan::from_millis(4);
/// How often the plan and the channels' signals are looked at.
const PLAN_INTERVAL: TimeSpan = TimeSpan::from_millis(100);
/// How often the NICs and PTP are looked at.
const SURVEY_INTERVAL: TimeSpan = TimeSpan::from_secs(2);
/// How often the registry is asked about the senders that our receivers are connected to.
const QUERY_INTERVAL: TimeSpan = TimeSpan::from_secs(1);

/// How often the alarms are looked for, whether or not anybody asks for the status.
const ALARM_INTERVAL: TimeSpan = TimeSpan::from_millis(250);
/// How often a history of alarms that has changed is written to the disk.
const HISTORY_INTERVAL: TimeSpan = TimeSpan::from_secs(1);

/// The longest wait for the channels' signals at the start, and for the registry at the end.
const WAIT_TIMEOUT: TimeSpan = TimeSpan::from_secs(2);
const WAIT_INTERVAL: TimeSpan = TimeSpan::from_millis(20);

/// Serves the listening socket that is its standard input, until it is interrupted.
pub fn run(folders: Folders) -> Result<()> {
    renounce_privileges()?;
    catch_interrupts()?;
    start_watchdog(&folders, WEB, false)?;
    let socket = std::io::stdin().as_fd().try_clone_to_owned();
    let listener = TcpListener::from(socket.or_failed("cannot take the socket")?);

    let state = State::load(&folders)?;
    let mut plan = Plan::default();
    let mut plan_file = Watched::new(folders.plan_file());
    plan_file.update(&mut plan);
    let host = Host::survey(
        Link::all()?,
        plan.ptp_socket().as_deref(),
        Lldp::read(&folders),
    );
    let https = Https::default();
    https.follow(plan.tls.identity.as_ref())?;
    let shared = Shared::new(Studio::new(folders, plan, state, host));

    // The first answers should list the senders, which takes a frame of each.
    wait_until(|| {
        let mut studio = shared.lock();
        studio.follow_channels();
        knows_senders(&studio)
    });
    shared.lock().refresh();

    server::start(listener, router::router(shared.clone()), https.clone())?;
    let registration = std::thread::spawn({
        let shared = shared.clone();
        move || plant::stay_registered(&shared)
    });
    std::thread::spawn({
        let shared = shared.clone();
        move || plant::follow_system(&shared)
    });
    std::thread::spawn({
        let shared = shared.clone();
        move || follow_other_nodes(&shared)
    });
    std::thread::spawn({
        let shared = shared.clone();
        move || routing::keep_listing(&shared)
    });

    std::thread::spawn({
        let shared = shared.clone();
        move || watch_alarms(&shared)
    });
    let history = shared.lock().alarms.store();
    std::thread::spawn({
        let history = history.clone();
        move || keep_history(&history)
    });

    stay_up_to_date(&shared, plan_file, &https);
    history.flush();

    // A registry that does not answer forgets the node by itself.
    wait_until(|| registration.is_finished());
    Ok(())
}

/// Waits for something that is not worth more than [`WAIT_TIMEOUT`].
fn wait_until(mut is_done: impl FnMut() -> bool) {
    let deadline = clock::steady() + WAIT_TIMEOUT;
    while !is_done() && clock::steady() < deadline {
        clock::sleep(WAIT_INTERVAL);
    }
}

/// Returns whether every channel that sends a source of its own has a known signal.
fn knows_senders(studio: &Studio) -> bool {
    studio.plan.channels.iter().all(|channel| {
        channel.senders.is_empty()
            || channel.receiver.is_some()
            || studio.state.signals.contains_key(&channel.name)
    })
}

/// Follows the plan, the channels and the machine, and makes scheduled activations.
fn stay_up_to_date(shared: &Shared, mut plan_file: Watched, https: &Https) {
    let folders = shared.lock().folders.clone();
    let mut next_plan_check = SteadyTime::EPOCH;
    let mut next_survey = SteadyTime::EPOCH;
    let mut follower = Follower::default();

    while !interrupted() {
        progress::begin(Activity::Working);
        let now = clock::steady();

        if now >= next_plan_check {
            next_plan_check = now + PLAN_INTERVAL;
            let mut studio = shared.lock();
            if plan_file.update(&mut studio.plan) {
                if let Err(error) = https.follow(studio.plan.tls.identity.as_ref()) {
                    log::warn!("the new certificate is not used: {error}");
                }
                studio.client.trust(studio.plan.tls.ca.as_deref());
                studio.refresh();
            }
            studio.follow_channels();
            follower.follow_own(&mut studio);
        }

        if now >= next_survey {
            next_survey = now + SURVEY_INTERVAL;
            // A survey can be slow, so it is made before the lock is taken.
            let ptp_socket = shared.lock().plan.ptp_socket();
            let host = Host::survey(
                Link::all().unwrap_or_default(),
                ptp_socket.as_deref(),
                Lldp::read(&folders),
            );
            let mut studio = shared.lock();
            studio.host = host;
            studio.refresh();
        }

        staging::activate_due(&mut shared.lock());
        clock::sleep(ACTIVATION_INTERVAL);
    }
}

/// Makes a status at intervals, since that is what brings the alarms up to date.
fn watch_alarms(shared: &Shared) {
    progress::watch_thread(Actor::Control);
    while !interrupted() {
        progress::begin(Activity::Working);
        shared.lock().status();
        clock::sleep(ALARM_INTERVAL);
    }
}

/// Writes the history of alarms to the disk. It has its own thread, since a disk may be slow.
fn keep_history(store: &Store) {
    while !interrupted() {
        clock::sleep(HISTORY_INTERVAL);
        store.flush();
    }
}

/// Has the receivers follow other nodes' senders. It has its own thread, since they may be slow.
fn follow_other_nodes(shared: &Shared) {
    let client = QueryClient::new(shared.lock().client.clone());
    let mut follower = Follower::default();
    while !interrupted() {
        clock::sleep(QUERY_INTERVAL);
        follower.follow_others(shared, &client);
    }
}
