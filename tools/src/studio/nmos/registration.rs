//! Keeping a registry's copy of the node true: registration, heartbeats, and moving on when one fails.

use super::discovery::Discovery;
use super::resources::{Resource, TYPES, public_address};
use crate::console;
use crate::studio::web::Shared;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TaiTime, TimeSpan};
use serde_json::json;
use std::collections::BTreeMap;
use std::{thread::JoinHandle, time::Duration};
use uuid::Uuid;

const HEARTBEAT: TimeSpan = TimeSpan::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(3);
/// Once every registry has failed.
const RETRY: TimeSpan = TimeSpan::from_secs(2);

struct Client {
    agent: ureq::Agent,
    node: Uuid,
    /// What the registry has: each resource's type and version. Registries of one plant share that.
    held: BTreeMap<Uuid, (usize, TaiTime)>,
    next_heartbeat: SteadyTime,
}

/// A registry that is not there, or is in trouble.
struct Unusable(String);

impl Client {
    /// Returns the status. `body` is for a POST that has one.
    fn call(
        &self,
        registry: &str,
        method: &str,
        path: &str,
        body: Option<String>,
    ) -> Result<u16, Unusable> {
        let url = format!("{registry}/x-nmos/registration/v1.3/{path}");
        let answer = match (method, body) {
            ("DELETE", _) => self.agent.delete(&url).call(),
            (_, Some(body)) => self
                .agent
                .post(&url)
                .content_type("application/json")
                .send(body),
            (_, None) => self.agent.post(&url).send(&[][..]),
        };
        match answer.map(|reply| reply.status().as_u16()) {
            Ok(status @ ..500) => Ok(status),
            Ok(status) => Err(Unusable(format!("it answers {status}"))),
            Err(error) => Err(Unusable(error.to_string())),
        }
    }

    fn delete(&self, registry: &str, kind: usize, id: &Uuid) -> Result<u16, Unusable> {
        self.call(
            registry,
            "DELETE",
            &format!("resource/{}s/{id}", TYPES[kind].0),
            None,
        )
    }

    fn synchronise(&mut self, registry: &str, resources: &[Resource]) -> Result<(), Unusable> {
        if self.held.contains_key(&self.node) && clock::steady() >= self.next_heartbeat {
            self.next_heartbeat = clock::steady() + HEARTBEAT;
            if self.call(
                registry,
                "POST",
                &format!("health/nodes/{}", self.node),
                None,
            )? != 200
            {
                // It has restarted, or has given us up.
                self.held.clear();
            }
        }
        for resource in resources {
            if self
                .held
                .get(&resource.id)
                .is_some_and(|held| held.1 == resource.version)
            {
                continue;
            }
            let post = || {
                self.call(
                    registry,
                    "POST",
                    "resource",
                    Some(
                        json!({"type": TYPES[resource.kind].0, "data": resource.json()})
                            .to_string(),
                    ),
                )
            };
            let (mut status, is_first) = (post()?, self.held.is_empty());
            if is_first && status == 200 {
                // What it has is from an earlier run, and may hold resources that are gone.
                status = self.delete(registry, 0, &self.node).and_then(|_| post())?;
            }
            if ![200, 201].contains(&status) {
                self.held.clear();
                return Err(Unusable(format!(
                    "it refuses our {} with {status}",
                    TYPES[resource.kind].0
                )));
            }
            self.next_heartbeat = if is_first {
                clock::steady() + TimeSpan::from_secs(1)
            } else {
                self.next_heartbeat
            };
            self.held
                .insert(resource.id, (resource.kind, resource.version));
        }
        let mut gone: Vec<_> = self
            .held
            .iter()
            .filter(|held| resources.iter().all(|resource| resource.id != *held.0))
            .map(|(id, held)| (held.0, *id))
            .collect();
        gone.sort();
        gone.iter().rev().try_for_each(|(kind, id)| {
            self.delete(registry, *kind, id)
                .map(|_| _ = self.held.remove(id))
        })
    }
}

pub fn start(shared: Shared) -> JoinHandle<()> {
    std::thread::spawn(move || run(&shared))
}

fn run(shared: &Shared) {
    let agent = ureq::Agent::config_builder()
        .timeout_global(Some(PATIENCE))
        .http_status_as_error(false)
        .proxy(None)
        .max_redirects(0)
        .max_idle_connections(0)
        .build()
        .into();
    let mut client = Client {
        agent,
        node: shared.lock().state.id,
        held: BTreeMap::new(),
        next_heartbeat: SteadyTime::EPOCH,
    };
    let (mut discovery, mut current, mut failed, mut retry_at) =
        (None, None::<String>, Vec::new(), SteadyTime::EPOCH);
    let (mut latest, mut seen, mut told) = (Vec::new(), None, None);
    while !console::interrupted() {
        let studio = shared.lock();
        let (settings, address, changes) = (
            studio.plan.nmos.clone(),
            public_address(&studio),
            studio.nmos.changes,
        );
        if seen.replace(changes) != Some(changes) {
            latest.clone_from(&studio.nmos.resources);
        }
        drop(studio);
        let discovers =
            settings.discover && settings.registry.is_none() && !address.ip().is_loopback();
        discovery = discovery.filter(|_| discovers).or_else(|| {
            discovers
                .then(|| Discovery::start(address, client.node).ok())
                .flatten()
        });
        let named = settings.registry.map(|url| {
            url.split("/x-nmos")
                .next()
                .unwrap_or_default()
                .trim_end_matches('/')
                .to_owned()
        });
        let candidates: Vec<_> = named
            .iter()
            .cloned()
            .chain(discovery.iter_mut().flat_map(Discovery::registries))
            .collect();
        if candidates.iter().all(|url| failed.contains(url)) && clock::steady() >= retry_at {
            failed.clear();
        }
        current = current
            .filter(|url| discovers || candidates.contains(url))
            .or_else(|| candidates.into_iter().find(|url| !failed.contains(url)));
        discovery
            .iter_mut()
            .for_each(|discovery| discovery.announce(current.is_none().then_some(changes)));
        match current
            .as_deref()
            .map(|url| client.synchronise(url, &latest))
        {
            Some(Err(Unusable(cause))) => {
                if told.replace((current.clone(), false)) != Some((current.clone(), false)) {
                    log::warn!(
                        "the NMOS registry {} is not usable: {cause}",
                        current.as_deref().unwrap_or_default()
                    );
                }
                failed.extend(current.take());
                (client.next_heartbeat, retry_at) = (SteadyTime::EPOCH, clock::steady() + RETRY);
            }
            Some(Ok(()))
                if told.replace((current.clone(), true)) != Some((current.clone(), true)) =>
            {
                log::info!("registered with {}", current.as_deref().unwrap_or_default())
            }
            _ => {}
        }
        shared.lock().nmos.registry.clone_from(&current);
        clock::sleep(TimeSpan::from_millis(50));
    }
    _ = current.map(|url| client.delete(&url, 0, &client.node));
}
