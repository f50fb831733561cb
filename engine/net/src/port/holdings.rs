//! The sockets, group memberships and steering that keep a subscription's flows arriving.
//!
//! When some of a stream's flows are switched, a second subscription follows the first, and shares
//! what it holds for the flows that stay. So those never lapse, and since one thread reads both
//! subscriptions, their packets stay in order.

use super::receive_port::PortDrops;
use super::udp::FlowSocket;
use super::xdp::Claim;
use crate::host::Link;
use std::sync::Arc;

/// A handle on a subscription's flows, which keeps them arriving for as long as it lives.
///
/// It is empty for a subscription that was made from a single port, such as a capture file.
#[derive(Clone, Default)]
pub struct Holdings {
    /// One for each path, or one for both.
    pub(super) paths: Vec<HeldPath>,
}

/// What is held on one interface.
#[derive(Clone)]
pub(super) struct HeldPath {
    /// It is `None` where any interface may serve.
    pub link: Option<Link>,
    pub flows: HeldFlows,
}

#[derive(Clone)]
pub(super) enum HeldFlows {
    Steered(Arc<Claim>),
    Sockets(Vec<Arc<FlowSocket>>),
}

impl Holdings {
    /// The drops of the flows that are held here and not by `other`, where one of the two has
    /// followed the other.
    ///
    /// A subscription goes on with the counts of all that it shares with the one before. So this is
    /// what would be forgotten if these holdings were given up for the other.
    pub fn drops_beyond(&self, other: &Self) -> PortDrops {
        let pairs = self.paths.iter().zip(&other.paths);
        pairs
            .map(|(ours, theirs)| match (&ours.flows, &theirs.flows) {
                (HeldFlows::Steered(ours), HeldFlows::Steered(theirs)) => ours.drops_beyond(theirs),
                (HeldFlows::Sockets(ours), HeldFlows::Sockets(theirs)) => ours
                    .iter()
                    .filter(|socket| !theirs.iter().any(|shared| Arc::ptr_eq(socket, shared)))
                    .map(|socket| socket.drops())
                    .sum(),
                _ => unreachable!("a path keeps its backend from one subscription to the next"),
            })
            .sum()
    }

    /// The flows on each interface that is read by AF_XDP.
    pub(super) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.paths.iter().filter_map(|path| match &path.flows {
            HeldFlows::Steered(claim) => Some(claim.as_ref()),
            HeldFlows::Sockets(_) => None,
        })
    }
}
