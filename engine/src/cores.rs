//! The packet threads and ports that all of a process's senders and receivers share, since a queue has one socket.

use crate::{Options, Result};
use grainline_net::host::{Namespace, Placement, Role};
use grainline_net::port::{BackendChoice, Incoming, Subscription};
use grainline_net::runtime::{Listener, Transmitter};
use grainline_proto::wire::{sdp::Description, udp::HostAddress};
use std::collections::{BTreeMap, btree_map::Entry};

use std::sync::{Arc, Mutex, MutexGuard};

/// Senders that agree in all of this share a thread.
#[derive(PartialEq)]
struct Way {
    namespace: u64,
    origins: Vec<HostAddress>,
    choice: BackendChoice,
    core: Option<usize>,
}

struct Cores {
    users: usize,
    /// By core.
    listeners: BTreeMap<usize, Listener>,
    transmitters: Vec<(Way, Arc<Transmitter>, Placement)>,
}

static CORES: Mutex<Cores> = Mutex::new(Cores {
    users: 0,
    listeners: BTreeMap::new(),
    transmitters: Vec::new(),
});

fn cores() -> MutexGuard<'static, Cores> {
    CORES
        .lock()
        .unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// Everything stays open until the last of these is dropped, so streams may come and go in any order.
pub struct Share(());

impl Share {
    pub fn new() -> Self {
        cores().users += 1;
        Self(())
    }

    pub fn transmitter(
        &self,
        description: &Description,
        options: &Options,
    ) -> Result<(Arc<Transmitter>, Placement)> {
        let (Options { network, core, .. }, all) = (options, &mut cores().transmitters);
        let origins = network.origins(description)?;
        let way = Way {
            namespace: Namespace::current(),
            origins,
            choice: network.backend,
            core: *core,
        };
        if let Some((_, transmitter, placement)) = all.iter().find(|known| known.0 == way) {
            return Ok((transmitter.clone(), placement.clone()));
        }
        let shares_interface = |Way {
                                    namespace,
                                    origins,
                                    choice,
                                    ..
                                }: &Way| {
            (*namespace == way.namespace && *choice != BackendChoice::Udp)
                && origins
                    .iter()
                    .any(|theirs| way.origins.iter().any(|ours| ours.mac == theirs.mac))
        };
        let queue = all
            .iter()
            .filter(|known| shares_interface(&known.0))
            .count() as u32;
        let placement = Placement::nth(Role::Send, core.as_slice(), all.len())?;
        let transmitter = Arc::new(Transmitter::start(
            network.open_sending(description, queue)?,
            placement.clone(),
        )?);
        all.push((way, transmitter.clone(), placement.clone()));
        Ok((transmitter, placement))
    }

    /// For one whose port has failed. The next sender opens it afresh.
    pub fn forget(&self, transmitter: &Arc<Transmitter>) {
        cores()
            .transmitters
            .retain(|known| !Arc::ptr_eq(&known.1, transmitter));
    }

    /// Steers the flows to `core`, or to the one that already reads their interface if the card cannot steer, and has
    /// `add` give them to that core's thread.
    pub fn listen<T>(
        &self,
        description: &Description,
        options: &Options,
        core: usize,
        add: impl FnOnce(&Listener, Subscription) -> Result<T>,
    ) -> Result<T> {
        let all = &mut cores().listeners;
        let mut subscription =
            Incoming::on_core(options.network.clone(), core).subscribe(description)?;
        let listener = match all.entry(std::mem::take(&mut subscription.core)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let placement = Placement::choose(Role::Receive, &[*new.key()])?;
                new.insert(Listener::start([Some(placement)])?)
            }
        };
        add(listener, subscription)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut cores = cores();
        cores.users -= 1;
        if cores.users == 0 {
            cores.transmitters.clear();
            cores.listeners.clear();
        }
    }
}
