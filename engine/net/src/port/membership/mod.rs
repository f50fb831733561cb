//! Multicast memberships that outlast a loss of carrier.
//!
//! A switch that snoops IGMP forgets a port's groups when its link drops. Linux reports them again
//! when an interface is brought up, but not when its carrier returns (6.12, net/ipv4/igmp.c,
//! `igmp_netdev_event`). The stream would stay away until the next query, by default for up to
//! 125 s. So a thread watches the interfaces, and leaves and joins each group again, which is the
//! one way to have a report sent that needs no privilege.

mod join;
mod roll;

use crate::host::{Link, LinkWatch, Namespace};
use grainline_proto::wire::sdp::Path;
use grainline_proto::{Context, Result};
use roll::Roll;
use socket2::Socket;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// One socket's membership of its flow's group. A unicast flow's does nothing.
pub struct Membership {
    entry: Option<Entry>,
}

/// A place on a keeper's roll.
struct Entry {
    id: u64,
    keeper: Arc<Keeper>,
}

/// The memberships of one network namespace, with the thread that renews them.
struct Keeper {
    namespace: u64,
    roll: Arc<Roll>,
    _watch: LinkWatch,
}

impl Membership {
    /// That of a socket which has joined nothing yet.
    pub const NONE: Self = Self { entry: None };

    /// Joins a flow, for its sources alone if it names them. A second join widens the first.
    pub fn join(&mut self, socket: &Socket, path: &Path, link: &Link) -> Result<()> {
        let group = *path.destination.ip();
        if !group.is_multicast() {
            return Ok(());
        }

        let entry = match self.entry.take() {
            Some(known) => known,
            None => {
                let keeper = Keeper::current()?;
                let id = keeper.roll.add(socket, group, link)?;
                Entry { id, keeper }
            }
        };
        let entry = self.entry.insert(entry);
        entry.keeper.roll.widen(entry.id, &path.sources)
    }

    /// Narrows it to these sources. The socket may miss packets meanwhile.
    pub fn narrow(&self, sources: &[Ipv4Addr]) -> Result<()> {
        match &self.entry {
            Some(entry) => entry.keeper.roll.narrow(entry.id, sources),
            None => Ok(()),
        }
    }

    /// Renews now what the thread would renew soon, for a caller that has just reset a link.
    pub fn renew_if_due(&self) {
        if let Some(entry) = &self.entry {
            entry.keeper.roll.renew();
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.keeper.roll.remove(self.id);
    }
}

impl Keeper {
    /// That of the calling thread's namespace, which lasts as long as any membership there.
    fn current() -> Result<Arc<Self>> {
        static KEEPERS: Mutex<Vec<Weak<Keeper>>> = Mutex::new(Vec::new());

        let namespace = Namespace::current();
        let mut keepers = KEEPERS.lock().unwrap_or_else(PoisonError::into_inner);
        keepers.retain(|keeper| keeper.strong_count() > 0);
        let mut living = keepers.iter().filter_map(Weak::upgrade);
        if let Some(known) = living.find(|keeper| keeper.namespace == namespace) {
            return Ok(known);
        }

        let roll = Arc::new(Roll::default());
        let watched = roll.clone();
        let watch = LinkWatch::start(move || watched.renew())
            .or_failed("cannot watch the network interfaces")?;
        let keeper = Arc::new(Self {
            namespace,
            roll,
            _watch: watch,
        });
        keepers.push(Arc::downgrade(&keeper));
        Ok(keeper)
    }
}
