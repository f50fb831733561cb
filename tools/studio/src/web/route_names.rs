//! The part of a channel's status that says which source each of its flows is connected to.

use super::directory::Directory;
use super::status::Route;
use crate::endpoint::Endpoint;
use crate::plan::{Channel, Plan};
use crate::state::State;
use grainline_proto::wire::sdp::PerFlow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use uuid::Uuid;

/// Names the sources of any channel's flows.
pub struct RouteNamer<'a> {
    plan: &'a Plan,
    state: &'a State,
    directory: &'a Directory,
    /// This node's senders by id. It is made once for all the channels, and only if one needs it.
    local: OnceCell<BTreeMap<Uuid, Endpoint<'a>>>,
}

impl<'a> RouteNamer<'a> {
    /// Makes a namer for the studio as it is now.
    pub fn new(plan: &'a Plan, state: &'a State, directory: &'a Directory) -> Self {
        Self {
            plan,
            state,
            directory,
            local: OnceCell::new(),
        }
    }

    /// Returns the source of each flow that is connected, or `None` if there is no receiver.
    pub fn routes(&self, channel: &Channel) -> Option<PerFlow<Option<Route>>> {
        channel.receiver.as_ref()?;
        Some(PerFlow::from_fn(|kind| {
            self.route(&Endpoint {
                channel,
                sender: None,
                kind,
            })
        }))
    }

    fn route(&self, receiver: &Endpoint) -> Option<Route> {
        let connection = receiver.connection(self.state);
        let (_, leg) = connection.legs_in_use().next()?;
        let mut route = Route {
            source_id: connection.peer,
            label: None,
            node: None,
            address: leg.destination,
        };

        let Some(id) = connection.peer else {
            return Some(route);
        };
        if let Some(sender) = self.local_senders().get(&id) {
            route.label = Some(sender.source_label());
            route.node = Some(self.plan.name.clone());
        } else if let Some(sender) = self.directory.sender(id) {
            route.label = Some(sender.label.clone());
            route.node.clone_from(&sender.node);
        }
        Some(route)
    }

    fn local_senders(&self) -> &BTreeMap<Uuid, Endpoint<'a>> {
        self.local.get_or_init(|| {
            let all = Endpoint::all(self.plan, self.state).into_iter();
            let senders = all.filter(|endpoint| endpoint.sender.is_some());
            senders.map(|own| (own.id(self.state), own)).collect()
        })
    }
}
