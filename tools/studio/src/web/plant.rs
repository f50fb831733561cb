//! The web process's threads that talk to the plant's registry and its System API.

use super::studio::Shared;
use crate::nmos::{NodeSnapshot, Registration, System, SystemFollower};
use grainline_net::host::clock;
use grainline_proto::media::TimeSpan;
use grainline_session::interrupt::interrupted;

/// How often the NMOS registry is brought up to date.
const REGISTRATION_INTERVAL: TimeSpan = TimeSpan::from_millis(50);
/// How often to see whether a System API is due to be asked.
const SYSTEM_INTERVAL: TimeSpan = TimeSpan::from_millis(250);

/// Keeps the node in an NMOS registry until the process is interrupted, and then takes it out.
pub fn stay_registered(shared: &Shared) {
    let studio = shared.lock();
    let mut node = NodeSnapshot::new(studio.state.id, &studio.plan, &studio.host);
    let mut registration = Registration::new(&node, studio.client.clone());
    drop(studio);

    while !interrupted() {
        let studio = shared.lock();
        node.update(&studio.plan, &studio.host, &studio.resources);
        registration.follow_system(studio.plant.system.as_ref());
        drop(studio);

        let servers = registration.poll(&node);
        let mut studio = shared.lock();
        studio.registry = registration.registry().map(str::to_owned);
        // A registry that advertises no Query API may still have one on its own port.
        studio.query_apis = match servers.query.found_by {
            Some(_) => servers.query.urls.clone(),
            None => Vec::from_iter(studio.registry.clone()),
        };
        studio.plant.registry_error = registration.error().map(str::to_owned);
        studio.plant.servers = servers;
        drop(studio);

        clock::sleep(REGISTRATION_INTERVAL);
    }
    registration.leave();
}

/// Follows the System API. It has its own thread, so that a slow one delays no heartbeat.
pub fn follow_system(shared: &Shared) {
    let client = shared.lock().client.clone();
    let mut follower = SystemFollower::new();

    while !interrupted() {
        let servers = shared.lock().plant.servers.system.urls.clone();
        follower.poll(&servers, clock::steady(), |url| System::fetch(&client, url));

        let mut studio = shared.lock();
        if let Some(error) = &follower.error
            && studio.plant.system_error.is_none()
        {
            log::warn!("{error}");
        }
        studio.plant.system.clone_from(&follower.system);
        studio.plant.system_error.clone_from(&follower.error);
        drop(studio);

        clock::sleep(SYSTEM_INTERVAL);
    }
}
