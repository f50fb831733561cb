//! The memberships of one network namespace, and when and how they are renewed.

use super::join;
use crate::host::{Link, clock, joined_groups};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result};
use socket2::Socket;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The kernel reports a group only when its first socket joins. So one that another process has too
/// is left for this long, in which that process, if it is a Grainline, leaves it as well.
const SHARED_GROUP_PAUSE: TimeSpan = TimeSpan::from_millis(200);

/// The memberships, by an id.
#[derive(Default)]
pub struct Roll {
    members: Mutex<BTreeMap<u64, Member>>,
}

struct Member {
    /// A duplicate of the flow's socket.
    socket: Socket,
    group: Ipv4Addr,
    link: Link,
    /// The sources of each join. An empty list admits any sender.
    joins: Vec<Vec<Ipv4Addr>>,
    /// The connections on which the group has been reported.
    reported_on: BTreeSet<Connection>,
}

/// One unbroken spell of carrier on one interface.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Connection {
    interface: u32,
    number: u32,
}

impl Roll {
    /// Enrols a socket that has not joined yet, and returns its id.
    pub fn add(&self, socket: &Socket, group: Ipv4Addr, link: &Link) -> Result<u64> {
        let mut members = self.members();
        let reported_on = connections(link, &Link::all()?, |link| link.carrier);
        let member = Member {
            socket: socket.try_clone().or_failed("cannot keep a socket")?,
            group,
            link: link.clone(),
            joins: Vec::new(),
            reported_on,
        };

        let id = members.last_key_value().map_or(0, |(last, _)| last + 1);
        members.insert(id, member);
        Ok(id)
    }

    pub fn remove(&self, id: u64) {
        self.members().remove(&id);
    }

    /// Lets in these sources too, or all if there are none.
    pub fn widen(&self, id: u64, sources: &[Ipv4Addr]) -> Result<()> {
        let mut members = self.members();
        let member = members.get_mut(&id).expect("an id is used until removed");
        join::join(&member.socket, member.group, sources, &member.link)?;
        if !member.joins.iter().any(|known| known == sources) {
            member.joins.push(sources.to_vec());
        }
        Ok(())
    }

    /// Lets in only these sources.
    pub fn narrow(&self, id: u64, sources: &[Ipv4Addr]) -> Result<()> {
        let mut members = self.members();
        let member = members.get_mut(&id).expect("an id is used until removed");
        member.joins = vec![sources.to_vec()];
        join::narrow(&member.socket, member.group, sources, &member.link)
    }

    /// Leaves and joins again every group whose interface has had its carrier back.
    pub fn renew(&self) {
        let mut members = self.members();
        let links = match Link::all() {
            Ok(links) => links,
            Err(error) => return log::warn!("{error}"),
        };

        // Several sockets may have one group, so all leave before any joins.
        let mut due = Vec::new();
        for member in members.values_mut() {
            if member.note_return(&links) {
                _ = join::leave(&member.socket, member.group, &member.link);
                due.push(&*member);
            }
        }

        let (shared, own): (Vec<&Member>, Vec<&Member>) = due
            .iter()
            .partition(|member| joined_groups(member.link.index).contains(&member.group));
        own.into_iter().for_each(Member::rejoin);
        if !shared.is_empty() {
            clock::sleep(SHARED_GROUP_PAUSE);
            shared.into_iter().for_each(Member::rejoin);
        }

        let names: BTreeSet<_> = due.iter().map(|member| &member.link.name).collect();
        for name in names {
            log::info!("{name} has its carrier back, so its multicast groups were joined again");
        }
    }

    fn members(&self) -> MutexGuard<'_, BTreeMap<u64, Member>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Member {
    /// Returns whether there is a connection on which its group has not been reported, and from
    /// now on takes that as done.
    fn note_return(&mut self, links: &[Link]) -> bool {
        // Until the kernel has acted on the carrier, it would discard the report.
        let present = links.iter().find(|link| link.index == self.link.index);
        let Some(link) = present.filter(|link| link.running) else {
            return false;
        };

        let now = connections(link, links, |link| link.running);
        if now.is_subset(&self.reported_on) {
            return false;
        }
        self.reported_on = now;
        self.link = link.clone();
        true
    }

    fn rejoin(&self) {
        for sources in &self.joins {
            if let Err(error) = join::join(&self.socket, self.group, sources, &self.link) {
                log::warn!("{error}");
            }
        }
    }
}

/// The connections through which an interface's groups arrive.
///
/// Those under it count too. A VLAN interface can miss a short break, and a bridge keeps its
/// carrier while any port has one. A bond's do not, since it reports by itself when it fails over.
fn connections(link: &Link, all: &[Link], is_live: fn(&Link) -> bool) -> BTreeSet<Connection> {
    let device = link.vlan.map_or(link.index, |vlan| vlan.parent);
    let is_bridge = all
        .iter()
        .any(|other| other.index == device && other.is_bridge());
    // Not every port, or each container that starts would interrupt the streams.
    let is_uplink = |port: &Link| {
        let has_cable = matches!(port.kind.as_deref(), None | Some("bond" | "team" | "vlan"));
        is_bridge && port.master == Some(device) && has_cable
    };

    all.iter()
        .filter(|other| other.index == link.index || other.index == device || is_uplink(other))
        .filter(|other| is_live(other))
        .map(|other| Connection {
            interface: other.index,
            number: other.carrier_returns,
        })
        .collect()
}
