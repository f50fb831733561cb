//! Dividing a list of cores among those who were all given it.

use crate::spec::NetworkSpec;
use grainline_net::host::{Cores, Placement, Role};

/// Streams that cannot share a packet thread with any others: the senders with the same
/// interfaces and backend, or the receivers of one process.
#[derive(Debug, Clone, PartialEq)]
pub struct CoreUser {
    /// Whether they send or receive.
    pub role: Role,
    /// Their settings. For receivers it has every interface of the process.
    pub network: NetworkSpec,
}

impl CoreUser {
    fn includes(&self, stream: &NetworkSpec) -> bool {
        match self.role {
            Role::Send => self.network == *stream,
            Role::Receive => stream
                .iface
                .iter()
                .all(|name| self.network.iface.contains(name)),
        }
    }
}

/// A stream's part of a list of cores.
#[derive(Debug, PartialEq)]
pub(super) struct Share {
    /// Its user's place among those who take the cores in turn.
    pub index: usize,
    users: usize,
    /// Whether the other direction wants some of the same cores.
    is_halved: bool,
}

impl Share {
    /// A stream that none of the `users` includes gets one core, `first_core` in from its end.
    pub fn of(role: Role, stream: &NetworkSpec, users: &[CoreUser], first_core: usize) -> Self {
        let listed = stream.listed_cores();
        let is_halved = users.iter().any(|user| {
            let mut theirs = user.network.listed_cores().iter();
            user.role != role && theirs.any(|core| listed.contains(core))
        });

        let is_peer = |user: &&CoreUser| user.role == role && user.network.listed_cores() == listed;
        let peers: Vec<_> = users.iter().filter(is_peer).collect();
        let (index, users) = match peers.iter().position(|peer| peer.includes(stream)) {
            Some(index) => (index, peers.len()),
            None if users.is_empty() => (first_core, 1),
            None => (first_core, usize::MAX),
        };
        Self {
            index,
            users,
            is_halved,
        }
    }

    /// The places that the stream may have. There is at least one.
    pub fn places(&self, cores: &Cores) -> Vec<Placement> {
        if self.is_halved {
            cores.clone().halved().share(self.index, self.users)
        } else {
            cores.share(self.index, self.users)
        }
    }
}
