//! The web process: the page, its API, the metrics and NMOS. It has no privileges, and changes only the state.

mod api;
mod guard;
mod metrics;
mod monitor;
mod server;
mod status;

pub use server::{Reply, Request};

use super::nmos::{self, Nmos};
use super::plan::Plan;
use super::store::{Folders, State, Watched};
use crate::console;
use grainline_io::SignalSpec;
use grainline_net::host::{self, Link, clock, ptp_state};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Origin, Ptp};
use grainline_proto::wire::udp::HostAddress;
use grainline_proto::{Context, Result};
use monitor::Monitor;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};

pub struct Studio {
    pub folders: Folders,
    pub plan: Plan,
    pub state: State,
    pub links: Vec<Link>,
    /// Or why the clock is free-running.
    pub clock: Result<Ptp, String>,
    pub nmos: Nmos,
    monitors: BTreeMap<String, Monitor>,
    status: status::Cache,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Studio>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Studio> {
        self.0
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Studio {
    /// No change stays unless it has been saved.
    pub fn change(&mut self, edit: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = self.state.clone();
        edit(&mut state);
        if state != self.state {
            state
                .save(&self.folders)
                .inspect_err(|_| _ = self.state.publish(&self.folders))?;
            self.state = state;
            self.status.expire();
            nmos::refresh(self);
        }
        Ok(())
    }

    pub fn address_of(&self, interface: &str) -> Ipv4Addr {
        self.links
            .iter()
            .find(|link| link.name == interface)
            .and_then(|link| link.addresses.first().copied())
            .unwrap_or(Ipv4Addr::UNSPECIFIED)
    }

    pub fn origin(&self, interfaces: &[String], version: u64) -> Origin {
        let source = |name: &String| HostAddress {
            mac: self
                .links
                .iter()
                .find(|link| link.name == *name)
                .map_or([0; 6], |link| link.mac),
            ip: self.address_of(name),
        };
        // Its offset would make every copy of an SDP differ.
        let ptp = self.clock.as_ref().ok().map(|&ptp| Ptp {
            offset: TimeSpan::ZERO,
            ..ptp
        });
        Origin {
            sources: interfaces.iter().map(source).collect(),
            version,
            ttl: self.plan.network.ttl,
            drop_frame: false,
            ptp,
        }
    }

    /// Starts and ends the monitors as channels come and go, and keeps what they have seen.
    fn follow_channels(&mut self) {
        self.monitors
            .retain(|name, _| self.plan.channel(name).is_some());
        self.plan.channels.iter().for_each(|channel| {
            _ = self
                .monitors
                .entry(channel.name.clone())
                .or_insert_with_key(|name| Monitor::start(name))
        });
        let seen: Vec<_> = self
            .monitors
            .iter()
            .filter_map(|(name, monitor)| {
                Some((name.clone(), SignalSpec::of(&monitor.view().signal?)))
            })
            .collect();
        // It is tried again at the next turn.
        _ = self.change(|state| state.signals.extend(seen));
    }
}

pub fn run(folders: Folders) -> Result<()> {
    host::renounce_privileges()?;
    console::catch_interrupts()?;
    let listener = TcpListener::from(
        std::io::stdin()
            .as_fd()
            .try_clone_to_owned()
            .or_failed("cannot take the socket")?,
    );
    let (mut plan, mut plan_file, state) = (
        Plan::default(),
        Watched::new(folders.plan_file()),
        State::load(&folders)?,
    );
    plan_file.update(&mut plan);
    let (links, clock, nmos, monitors, status) = (
        Link::all()?,
        ptp_state(None),
        Nmos::default(),
        BTreeMap::new(),
        status::Cache::default(),
    );
    let shared = Shared(Arc::new(Mutex::new(Studio {
        folders,
        plan,
        state,
        links,
        clock,
        nmos,
        monitors,
        status,
    })));
    // The first answers should list the senders, which takes a frame of each.
    let knows_senders = |studio: &Studio| {
        studio.plan.channels.iter().all(|channel| {
            channel.senders.is_empty()
                || channel.receiver.is_some()
                || studio.state.signals.contains_key(&channel.name)
        })
    };
    for _ in (0..100).take_while(|_| !knows_senders(&shared.lock())) {
        shared.lock().follow_channels();
        clock::sleep(TimeSpan::from_millis(20));
    }
    nmos::refresh(&mut shared.lock());
    server::start(listener, shared.clone())?;
    let registration = nmos::start_registration(shared.clone());
    let (mut next_look, mut next_survey): (SteadyTime, SteadyTime) = Default::default();
    while !console::interrupted() {
        let now = clock::steady();
        let surveyed = (now >= next_survey).then(|| (Link::all(), ptp_state(None)));
        let mut studio = shared.lock();
        let changed = now >= next_look && plan_file.update(&mut studio.plan);
        if now >= next_look {
            next_look = now + TimeSpan::from_millis(100);
            studio.follow_channels();
        }
        if let Some((links, clock)) = &surveyed {
            next_survey = now + TimeSpan::from_secs(2);
            (studio.links, studio.clock) = (links.clone().unwrap_or_default(), clock.clone());
        }
        if changed || surveyed.is_some() {
            nmos::refresh(&mut studio);
        }
        nmos::activate_due(&mut studio);
        drop(studio);
        clock::sleep(TimeSpan::from_millis(4));
    }
    // A registry that does not answer forgets us by itself.
    (0..100)
        .take_while(|_| !registration.is_finished())
        .for_each(|_| clock::sleep(TimeSpan::from_millis(20)));
    Ok(())
}
