//! What the threads of the web process share.

use super::alarms::{AlarmWatch, Record};
use super::counters::Resets;
use super::directory::Directory;
use super::facts::Facts;
use super::monitor::Monitor;
use super::reply::ApiError;
use super::report::Reporter;
use super::status::{PlantStatus, Status};
use super::thumbnails::Thumbnails;
use crate::connection::Connection;
use crate::endpoint::{Endpoint, connections, send_spec};
use crate::folders::Folders;
use crate::nmos::{self, Host, HttpClient, Resources, Staged};
use crate::plan::{Channel, Plan};
use crate::state::State;
use axum::http::StatusCode;
use grainline_io::SignalSpec;
use grainline_proto::Result;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{Kind, PerFlow};
use grainline_session::Flows;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use uuid::Uuid;

/// Everything that the web process knows of the studio.
pub struct Studio {
    /// Where the studio's files are.
    pub folders: Folders,
    /// The channel file, as the supervisor last passed it on.
    pub plan: Plan,
    /// What operators and NMOS have changed. Only [`Studio::change`] may change it.
    pub state: State,
    /// The machine's NICs and clock.
    pub host: Host,
    /// The IS-04 resources, which [`Studio::refresh`] makes from the three above.
    pub resources: Resources,
    /// The IS-05 staged parameters by id, where they may differ from the active ones.
    pub staged: BTreeMap<Uuid, Staged>,
    /// The URL of the NMOS registry that the node is in.
    pub registry: Option<String>,
    /// The URLs at which the registry's Query API may be, the best first.
    pub query_apis: Vec<String>,
    /// The senders that the registry lists.
    pub directory: Directory,
    /// What else is known of the plant's servers.
    pub plant: PlantStatus,
    /// The client through which they are reached.
    pub client: HttpClient,
    /// Why a receiver cannot follow the format of the sender that it names, by the receiver's id.
    pub unfollowed: BTreeMap<Uuid, String>,
    /// Each channel's monitor, by the channel's name.
    pub monitors: BTreeMap<String, Monitor>,
    /// What makes the channels' small pictures.
    pub thumbnails: Thumbnails,
    /// The alarms that stand, and their history.
    pub alarms: AlarmWatch,
    reporter: Reporter,
}

impl Studio {
    /// Makes a studio that has no monitors and no IS-04 resources yet.
    pub fn new(folders: Folders, plan: Plan, state: State, host: Host) -> Self {
        let client = HttpClient::default();
        client.trust(plan.tls.ca.as_deref());

        Self {
            thumbnails: Thumbnails::start(),
            alarms: AlarmWatch::load(&folders, state.id, &plan),
            folders,
            plan,
            state,
            host,
            resources: Resources::default(),
            staged: BTreeMap::new(),
            registry: None,
            query_apis: Vec::new(),
            directory: Directory::default(),
            plant: PlantStatus::default(),
            client,
            unfollowed: BTreeMap::new(),
            monitors: BTreeMap::new(),
            reporter: Reporter::default(),
        }
    }

    /// Edits the state and saves it. No change stays unless it has been saved.
    pub fn change(&mut self, edit: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = self.state.clone();
        edit(&mut state);
        if state == self.state {
            return Ok(());
        }

        if let Err(error) = state.save(&self.folders) {
            // The port workers may have followed the new state already, and must go back.
            _ = self.state.publish(&self.folders);
            return Err(error);
        }

        self.state = state;
        self.refresh();
        Ok(())
    }

    /// Brings the status and the IS-04 resources into line with the plan, the state and the host.
    pub fn refresh(&mut self) {
        self.reporter.expire();
        let fresh = nmos::describe(&self.plan, &self.state, &self.host);
        self.resources.replace(fresh);
    }

    /// Starts and ends the monitors as channels come and go, and saves the signals that they see.
    pub fn follow_channels(&mut self) {
        self.monitors
            .retain(|name, _| self.plan.channel(name).is_some());

        let mut signals = Vec::new();
        for channel in &self.plan.channels {
            let entry = self.monitors.entry(channel.name.clone());
            let monitor = entry.or_insert_with(|| Monitor::start(&channel.name));
            let mut view = monitor.view();
            view.content.settings = channel.content;
            if let Some(signal) = view.signal {
                signals.push((channel.name.clone(), SignalSpec::of(&signal)));
            }
        }

        // A save that fails is tried again at the next call.
        _ = self.change(|state| state.signals.extend(signals));
    }

    /// Returns how everything is doing.
    pub fn status(&mut self) -> Arc<Status> {
        let facts = Facts {
            folders: &self.folders,
            plan: &self.plan,
            state: &self.state,
            host: &self.host,
            registry: self.registry.as_deref(),
            directory: &self.directory,
            plant: &self.plant,
            unfollowed: &self.unfollowed,
            monitors: &self.monitors,
        };
        self.reporter.status(&facts, &mut self.alarms)
    }

    /// Acknowledges the alarms that `is_meant` picks, and returns how many had not been before.
    pub fn acknowledge(&mut self, is_meant: impl Fn(&Record) -> bool) -> usize {
        self.reporter.expire();
        self.alarms.acknowledge(is_meant)
    }

    /// Resets the loss counters of one channel, or with `None` of all.
    pub fn reset_counters(&mut self, channel: Option<&str>) -> Result<()> {
        self.reporter.expire();
        Resets::reset(&self.folders, &self.plan, channel)
    }

    /// Returns the last signal that a channel had, even if it is stopped now.
    pub fn last_signal(&self, channel: &Channel) -> Option<Signal> {
        self.state.signals.get(&channel.name)?.signal().ok()
    }

    /// Returns the SDP of a whole sender, or `None` if it sends nothing or has had no signal.
    pub fn sender_sdp(&self, channel: &Channel, sender_index: usize) -> Option<String> {
        let endpoints = Endpoint::of(channel, Some(sender_index));
        let versions = endpoints.map(|endpoint| self.sdp_version(&endpoint));
        let newest = versions.into_iter().max().unwrap_or(0);

        let active = connections(channel, Some(sender_index), &self.state);
        self.write_sdp(channel, sender_index, &active, newest)
    }

    /// Returns the SDP of one essence of a sender, as it is sent or would be if it were enabled.
    ///
    /// There is none if all of its legs are off.
    pub fn essence_sdp(&self, endpoint: &Endpoint) -> Option<String> {
        let mut alone = connections(endpoint.channel, endpoint.sender, &self.state);
        for kind in Kind::ALL {
            alone[kind].enabled = kind == endpoint.kind;
        }
        self.write_sdp(
            endpoint.channel,
            endpoint.sender?,
            &alone,
            self.sdp_version(endpoint),
        )
    }

    fn sdp_version(&self, endpoint: &Endpoint) -> u64 {
        self.resources.sdp_version(endpoint.id(&self.state))
    }

    /// Describes the flows just as the sender's session does.
    fn write_sdp(
        &self,
        channel: &Channel,
        sender_index: usize,
        connections: &PerFlow<Connection>,
        version: u64,
    ) -> Option<String> {
        let spec = send_spec(&channel.senders[sender_index], connections);
        let flows = Flows::of(&spec, &self.last_signal(channel)?).ok()?;
        let origin = self
            .host
            .sdp_origin(&spec.network.iface, version, spec.marking.marking().ttl);
        Some(flows.sdp(&origin))
    }
}

/// A handle to the one [`Studio`].
#[derive(Clone)]
pub struct Shared(Arc<Mutex<Studio>>);

impl Shared {
    /// Shares a studio among threads.
    pub fn new(studio: Studio) -> Self {
        Self(Arc::new(Mutex::new(studio)))
    }

    /// Locks the studio. A panic in one request does not make it unusable for the next.
    pub fn lock(&self) -> MutexGuard<'_, Studio> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does a request's work on the locked studio, on a thread that may block.
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Studio) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let shared = self.clone();
        blocking(move || work(&mut shared.lock())).await?
    }
}

/// Does work that may wait for a lock or a disk, away from the thread that serves connections.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(|_panic| {
        ApiError::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the request could not be answered",
        )
    })
}
