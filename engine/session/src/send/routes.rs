//! Where a controller has each flow sent.
//!
//! A run is made for every flow of its signal on every path, whichever of them are on. So its
//! source, its ports and its RTP state outlast any change of routes.

use super::flows::{Flows, link_addresses};
use crate::spec::SendSpec;
use grainline_net::port::{Destinations, Network};
use grainline_net::runtime::Unreached;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use std::net::SocketAddrV4;

/// A controller's routes, without those that would spoil another flow or can never work.
pub struct Routes {
    /// Those of each link.
    pub links: Vec<Destinations>,
    /// What has been left out.
    pub refused: Vec<Unreached>,
}

impl Routes {
    /// The routes in `spec` of the flows in `whole`, or `None` if no controller has given any.
    ///
    /// Of two flows that are given one address, the one that had it `before` keeps it.
    pub fn of(spec: &SendSpec, whole: &Flows, before: Option<&Self>) -> Option<Self> {
        let given = spec.routes.as_ref()?;
        let first = PerFlow::from_fn(|kind| {
            let paths = whole.links[0].transport(kind);
            let count = paths.map_or(0, |transport| transport.paths.len());
            given[kind].iter().copied().take(count).collect()
        });
        let mut routes = Self {
            links: vec![first],
            refused: Vec::new(),
        };

        if whole.division.is_some() {
            routes.add_other_links(spec);
        }
        routes.refuse_shared_addresses(before);
        Some(routes)
    }

    /// A controller sees only the first of four links. The video of the others follows its video.
    fn add_other_links(&mut self, spec: &SendSpec) {
        self.links.resize(4, Destinations::default());
        let Some(&Some(first)) = self.links[0].video.first() else {
            return;
        };

        match link_addresses(spec) {
            Ok(addresses) => {
                for (link, address) in self.links.iter_mut().zip(addresses) {
                    link.video = vec![Some(address)];
                }
            }
            Err(error) => self.refuse(Kind::Video, first, error.to_string()),
        }
    }

    fn refuse_shared_addresses(&mut self, before: Option<&Self>) {
        let had = |kind, address| before.is_some_and(|old| old.addresses(kind).contains(&address));

        for (index, earlier) in Kind::ALL.into_iter().enumerate() {
            for &later in &Kind::ALL[index + 1..] {
                for address in self.addresses(earlier) {
                    if !self.addresses(later).contains(&address) {
                        continue;
                    }
                    let [keeper, loser] = if had(later, address) {
                        [later, earlier]
                    } else {
                        [earlier, later]
                    };
                    let cause = format!("the {} goes there; each needs its own", keeper.noun());
                    self.refuse(loser, address, cause);
                }
            }
        }
    }

    /// Takes an address from a flow. Four links are of no use unless all are sent.
    fn refuse(&mut self, flow: Kind, address: SocketAddrV4, cause: String) {
        let is_divided = self.links.len() > 1;
        for route in self.links.iter_mut().flat_map(|link| &mut link[flow]) {
            route.take_if(|own| is_divided || *own == address);
        }
        self.refused.push(Unreached {
            flow,
            address,
            cause,
            has_route: false,
        });
    }

    /// Where one flow goes, on all links and paths.
    fn addresses(&self, flow: Kind) -> Vec<SocketAddrV4> {
        let routes = self.links.iter().flat_map(|link| &link[flow]);
        routes.flatten().copied().collect()
    }

    /// How many addresses there are in all.
    pub fn count(&self) -> usize {
        let each = Kind::ALL.map(|flow| self.addresses(flow).len());
        each.iter().sum()
    }

    /// The flows that are on, for the SDP, or `None` if none is. `signals` has each link's.
    pub fn flows(&self, spec: &SendSpec, signals: &[Signal]) -> Option<Flows> {
        let routed = SendSpec {
            routes: Some(self.links[0].clone()),
            ..spec.clone()
        };
        // Without its video, a divided signal is only the first link's other flows.
        let links = if routed.division().is_some() {
            signals
        } else {
            &signals[..1]
        };
        Flows::of_links(&routed, links).ok()
    }

    /// `whole`, with an address on each path by which that path's port is to be chosen.
    ///
    /// One of this machine's own addresses gets a port that reaches no other, so it comes last.
    pub fn for_ports(&self, whole: &Description, network: &Network) -> Description {
        let mut description = whole.clone();
        let paths = whole.first_paths().map_or(0, <[_]>::len);

        for path in 0..paths {
            let routed = self.links[0].iter().filter_map(|routes| {
                let address = (*routes.get(path)?)?;
                Some((address, network.route(path, *address.ip()).ok()?))
            });
            let Some((address, _)) = routed.min_by_key(|(_, route)| route.local) else {
                continue;
            };

            for kind in Kind::ALL {
                if let Some(transport) = description.transport_mut(kind) {
                    transport.paths[path].destination = address;
                }
            }
        }
        description
    }
}
