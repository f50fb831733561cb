//! The packet threads and ports that a worker's streams share.

use crate::studio::plan::{NetworkSettings, Plan};
use grainline_net::host::{Link, Placement, Role};
use grainline_net::memory;
use grainline_net::port::{BackendChoice, Incoming, Network, Subscription};
use grainline_net::runtime::{Fanout, Limits, Listener, Receiving, Transmitter};
use grainline_proto::Result;
use grainline_proto::media::Layout;
use grainline_proto::stream::Receiver;
use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};
use grainline_proto::wire::udp::Marking;
use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::sync::{Arc, Mutex};

/// Where nothing is expected.
const UNUSED_PORT: u16 = 65_533;

type Placed = (Arc<Transmitter>, Placement);

pub struct Ports {
    settings: NetworkSettings,
    /// Which worker this is, so that each takes other cores.
    index: usize,
    pub receiving: Placement,
    pub listener: Listener,
    /// By the interfaces of their paths.
    transmitters: Mutex<BTreeMap<Vec<String>, Placed>>,
    _anchors: Vec<Receiving>,
}

impl Ports {
    pub fn open(plan: &Plan, interfaces: &[String]) -> Result<Self> {
        let (settings, index) = (
            plan.network.clone(),
            plan.workers()
                .iter()
                .position(|group| group == interfaces)
                .unwrap_or(0),
        );
        let receiving = Placement::nth(Role::Receive, &settings.cores, index)?;
        let mut ports = Self {
            listener: Listener::start([Some(receiving.clone())])?,
            settings,
            index,
            receiving,
            transmitters: Mutex::default(),
            _anchors: Vec::new(),
        };
        // A stream that needs a port which does not open here says why.
        ports._anchors = interfaces
            .iter()
            .filter(|_| ports.settings.on(&[]).backend != BackendChoice::Udp)
            .filter_map(|name| ports.anchor(name).ok()?)
            .collect();
        Ok(ports)
    }

    /// Opens an interface's AF_XDP port for receiving, which cannot be done once a sender has its queue.
    fn anchor(&self, name: &str) -> Result<Option<Receiving>> {
        let Some(address) = Link::named(name)
            .map(|link| link.addresses.first().copied().filter(|_| link.ethernet))?
        else {
            return Ok(None);
        };
        let essence = Video {
            max_udp: self.settings.max_udp,
            ..Video::of("8x8p25".parse()?)
        };
        let description = Description {
            video: Some(Flow {
                transport: Transport::to(SocketAddrV4::new(address, UNUSED_PORT)),
                essence,
            }),
            ..Description::default()
        };
        let subscription = Incoming::new(
            Network {
                backend: BackendChoice::Xdp,
                ..self.settings.on(&[name.to_owned()])
            },
            1,
        )
        .subscribe(&description)?;
        self.listener
            .add(
                subscription,
                Receiver::new(&description, Layout::V210, 1, memory::allocate_frames)?,
                Fanout::start(Vec::new(), 1, None)?,
                Limits::default(),
            )
            .map(Some)
    }

    pub fn marking(&self) -> Marking {
        self.settings.on(&[]).marking
    }

    pub fn subscribe(
        &self,
        description: &Description,
        interfaces: &[String],
    ) -> Result<Subscription> {
        let paths = description.first_paths()?.len();
        Incoming::new(
            self.settings.on(&interfaces[..paths.min(interfaces.len())]),
            1,
        )
        .subscribe(description)
    }

    pub fn transmitter(
        &self,
        description: &Description,
        interfaces: &[String],
    ) -> Result<(Arc<Transmitter>, Placement)> {
        let mut all = self
            .transmitters
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some(known) = all.get(interfaces) {
            return Ok(known.clone());
        }
        let placement = Placement::nth(Role::Send, &self.settings.cores, self.index + all.len())?;
        let queue = all
            .keys()
            .filter(|other| other.iter().any(|name| interfaces.contains(name)))
            .count() as u32;
        let transmitter = Transmitter::start(
            self.settings
                .on(interfaces)
                .open_sending(description, queue)?,
            placement.clone(),
        )?;
        Ok(all
            .entry(interfaces.to_vec())
            .or_insert((Arc::new(transmitter), placement))
            .clone())
    }

    /// For a port that has failed, as when its interface has gone. The next stream opens it afresh.
    pub fn forget(&self, interfaces: &[String]) {
        self.transmitters
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
            .remove(interfaces);
    }
}
