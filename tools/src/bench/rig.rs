//! The two ends of the link under test, wherever they are, and one trial between them.

use super::far::Remote;
use super::{FRAMING, Latency, Options};
use crate::args::NetworkOptions;
use crate::console::{self, StatusLine};
use grainline_net::host::{Ethtool, HugepageLoan, Link, Machine, Role, Route, VethPair, clock};
use grainline_net::port::{
    Backend, BackendChoice, Incoming, Network, PortInfo, Routing, Subscription, UdpIn,
};
use grainline_net::runtime::{Offered, TrialReceiver, TrialSender};
use grainline_proto::measure::{Arrivals, Traffic};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::EXTENDED_UDP;
use grainline_proto::wire::sdp::{Description, Flow, Transport, Video};
use grainline_proto::wire::udp::{IP_HEADER, UDP_HEADER};
use grainline_proto::{Error, Result, refuse};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};

const PORT: u16 = 5004;
/// For the last packets of a trial to arrive.
const SETTLE: TimeSpan = TimeSpan::from_millis(100);

/// One end, as a report names it.
#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    pub machine: Machine,
    pub port: String,
    pub driver: String,
    pub backend: String,
    pub zero_copy: bool,
    pub core: usize,
    /// The most UDP payload that its MTU allows.
    pub largest: usize,
    pub megabits: Option<u32>,
}

impl End {
    /// Call it in the port's namespace.
    pub fn of(info: &PortInfo, core: usize) -> Self {
        let link = info.link.as_ref();
        let driver = link
            .and_then(|link| Ethtool::of(&link.device().ok()?.name).ok()?.driver())
            .map_or("loopback".to_owned(), |driver| driver.name);
        let (port, backend, megabits) = (
            info.to_string(),
            info.backend.to_string(),
            link.and_then(Link::megabits),
        );
        Self {
            machine: Machine::this(),
            port,
            driver,
            backend,
            zero_copy: info.zero_copy,
            core,
            largest: largest_udp(link) - UDP_HEADER,
            megabits,
        }
    }
}

#[derive(Clone)]
pub struct Setup {
    pub link: String,
    pub sender: End,
    /// For a round trip, that is the far end too.
    pub receiver: End,
    pub round_trip: bool,
    /// Why the two ends' times can be compared, or are not.
    pub clocks: String,
    pub hardware_stamps: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Loss {
    /// Dropped by the sending port, or never sent because the sender was too slow.
    pub sender: u64,
    pub link: u64,
    /// Dropped by a receiving card or port, for want of room.
    pub receiver: u64,
}

impl Loss {
    pub fn total(self) -> u64 {
        self.sender + self.link + self.receiver
    }

    /// Where most of it was.
    pub fn place(self) -> Option<&'static str> {
        let places = [
            (self.sender, "the sender"),
            (self.link, "the link"),
            (self.receiver, "the receiver"),
        ];
        // What a sender did not send says nothing against the link.
        places
            .into_iter()
            .skip(usize::from(self.link + self.receiver > 0))
            .max()
            .filter(|most| most.0 > 0)
            .map(|most| most.1)
    }
}

pub struct Trial {
    pub offered: Offered,
    pub arrivals: Arrivals,
    pub loss: Loss,
}

pub struct Rig {
    pub setup: Setup,
    /// The most UDP payload that both ends take.
    pub largest: usize,
    pub hardware_stamps: u64,
    pub sender: TrialSender,
    pub receiver: Option<TrialReceiver>,
    remote: Option<Remote>,
    trials: u16,
    status: StatusLine,
    _pair: Option<VethPair>,
}

fn largest_udp(link: Option<&Link>) -> usize {
    link.map_or(EXTENDED_UDP, |link| {
        link.mtu.saturating_sub(IP_HEADER).clamp(64, EXTENDED_UDP)
    })
}

/// A light flow, since only its address and its largest packet matter to a port.
fn flow_to(address: SocketAddrV4, link: Option<&Link>) -> Result<Description> {
    let essence = Video {
        max_udp: largest_udp(link),
        ..Video::of("64x8p25".parse()?)
    };
    Ok(Description {
        video: Some(Flow {
            transport: Transport::to(address),
            essence,
        }),
        ..Description::default()
    })
}

pub fn open_receiver(
    address: SocketAddrV4,
    network: &Network,
    options: &NetworkOptions,
) -> Result<(TrialReceiver, End)> {
    let (flow, placement) = (
        flow_to(address, Link::receiving(address, &[])?.as_ref())?,
        options.placement(Role::Receive)?,
    );
    let subscription = Incoming::new(
        Network {
            singly: true,
            ..network.clone()
        },
        1,
    )
    .subscribe(&flow)?;
    let end = End::of(&subscription.infos[0], placement.core);
    Ok((
        TrialReceiver {
            subscription,
            placement,
        },
        end,
    ))
}

pub fn open_sender(
    address: SocketAddrV4,
    network: &Network,
    options: &NetworkOptions,
) -> Result<(TrialSender, End)> {
    let named = network
        .interfaces
        .first()
        .map(|name| Link::usable(name))
        .transpose()?;
    let (flow, placement) = (
        flow_to(
            address,
            Some(&Route::to(*address.ip(), named.as_ref())?.link),
        )?,
        options.placement(Role::Send)?,
    );
    let outgoing = Network {
        singly: true,
        ..network.clone()
    }
    .open_sending(&flow, 0)?;
    let (routing, end) = (
        Routing::new(&flow, &outgoing.infos())?,
        End::of(&outgoing.infos()[0], placement.core),
    );
    Ok((
        TrialSender {
            outgoing,
            routing,
            largest: end.largest,
            placement,
        },
        end,
    ))
}

impl Rig {
    pub fn open(options: &Options) -> Result<Self> {
        let (network, _loan) = (options.network.network(), HugepageLoan::open());
        if network.backend == BackendChoice::Null {
            refuse!(
                "the null port sends nothing, so there is no link to measure; use --backend auto, xdp or udp"
            );
        }
        let on = |name: &str| Network {
            interfaces: vec![name.to_owned()],
            ..network.clone()
        };
        match (options.to, &network.interfaces[..]) {
            (Some(address), _) => Self::to_machine(address, &network, options),
            (None, [_, _]) if network.backend == BackendChoice::Udp => {
                refuse!(
                    "UDP between two ports of one machine would never use the link; leave out --backend udp"
                )
            }
            (None, [from, to]) if from != to => {
                let address = Link::usable(to)?.addresses.first().copied();
                let address = SocketAddrV4::new(
                    address.ok_or_else(|| {
                        Error::input(format!("{to} has no IPv4 address to send to; give it one"))
                    })?,
                    PORT,
                );
                // The kernel would deliver to its own address without using the link.
                let xdp = |name| Network {
                    backend: BackendChoice::Xdp,
                    ..on(name)
                };
                let receiver = open_receiver(address, &xdp(to), &options.network)?;
                Ok(Self::local(
                    format!("from {from} to {to}"),
                    open_sender(address, &xdp(from), &options.network)?,
                    receiver,
                    None,
                ))
            }
            (None, []) => match VethPair::new(9000) {
                Ok(pair) => {
                    let (address, [from, to]) = (
                        SocketAddrV4::new(pair.receiver.address, PORT),
                        [&pair.sender, &pair.receiver],
                    );
                    let receiver = to
                        .namespace
                        .run(|| open_receiver(address, &on(to.interface), &options.network))?;
                    let sender = from
                        .namespace
                        .run(|| open_sender(address, &on(from.interface), &options.network))?;
                    Ok(Self::local(
                        "a veth pair between two private namespaces, MTU 9000".to_owned(),
                        sender,
                        receiver,
                        Some(pair),
                    ))
                }
                Err(error) if network.backend == BackendChoice::Xdp => Err(error),
                Err(error) => {
                    log::info!("using UDP on loopback, not AF_XDP on a veth pair: {error}");
                    Self::on_loopback(&options.network)
                }
            },
            _ => {
                refuse!(
                    "a link has two ends; give --iface with two ports, such as eth1,eth2, or the far end with --to"
                )
            }
        }
    }

    fn new(setup: Setup, sender: TrialSender, receiver: Option<TrialReceiver>) -> Self {
        let largest = setup.sender.largest.min(setup.receiver.largest);
        Self {
            setup,
            largest,
            hardware_stamps: 0,
            sender,
            receiver,
            remote: None,
            trials: 0,
            status: StatusLine::default(),
            _pair: None,
        }
    }

    fn local(
        link: String,
        sender: (TrialSender, End),
        receiver: (TrialReceiver, End),
        pair: Option<VethPair>,
    ) -> Self {
        let clocks = "both ends share one clock".to_owned();
        let setup = Setup {
            link,
            sender: sender.1,
            receiver: receiver.1,
            round_trip: false,
            clocks,
            hardware_stamps: 0,
        };
        Self {
            _pair: pair,
            ..Self::new(setup, sender.0, Some(receiver.0))
        }
    }

    fn on_loopback(options: &NetworkOptions) -> Result<Self> {
        let port = UdpIn::open(
            &[&Transport::to(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).paths[0]],
            0.0,
            None,
        )?
        .singly();
        let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port.local_port().unwrap_or(PORT));
        let receiver = TrialReceiver {
            subscription: Subscription::of(Box::new(port)),
            placement: options.placement(Role::Receive)?,
        };
        let (end, network) = (
            End::of(&receiver.subscription.infos[0], receiver.placement.core),
            Network {
                backend: BackendChoice::Udp,
                ..Network::default()
            },
        );
        Ok(Self::local(
            "loopback".to_owned(),
            open_sender(address, &network, options)?,
            (receiver, end),
            None,
        ))
    }

    fn to_machine(address: SocketAddrV4, network: &Network, options: &Options) -> Result<Self> {
        let (mut remote, shared) = Remote::connect(address)?;
        let round_trip = options.latency == Latency::RoundTrip
            || (options.latency == Latency::Auto && shared.is_none());
        let back = round_trip.then(|| remote.own_address());
        // Before the sender, with which it shares a socket.
        let receiver = back
            .map(|back| open_receiver(back, network, &options.network))
            .transpose()?;
        let (far, (sender, near)) = (
            remote.prepare(back.map(|back| back.port()))?,
            open_sender(address, network, &options.network)?,
        );
        let clocks = match (round_trip, shared) {
            (true, _) => "times are round trips, all on this machine's clock".to_owned(),
            (false, Some(reason)) => reason,
            (false, None) => {
                "the two clocks are NOT known to agree, so latency includes their difference"
                    .to_owned()
            }
        };
        let link = format!(
            "to {}{}",
            address.ip(),
            if round_trip { " and back" } else { "" }
        );
        let setup = Setup {
            link,
            sender: near,
            receiver: far,
            round_trip,
            clocks,
            hardware_stamps: 0,
        };
        Ok(Self {
            remote: Some(remote),
            ..Self::new(setup, sender, receiver.map(|receiver| receiver.0))
        })
    }

    /// The backend of the port that stamps the arrivals which are timed.
    pub fn stamped_by_xdp(setup: &Setup) -> bool {
        (if setup.round_trip {
            &setup.sender
        } else {
            &setup.receiver
        })
        .backend
            == Backend::Xdp.to_string()
    }

    pub fn check_size(&self, payload: usize) -> Result<()> {
        if payload > self.largest {
            refuse!(
                "frames of {} bytes are above the MTU, which allows {}; raise it at both ends, or use smaller ones",
                payload + FRAMING,
                self.largest + FRAMING
            );
        }
        Ok(())
    }

    pub fn video(&self, video: &Video, streams: u64) -> Result<Traffic> {
        let traffic = Traffic::video(video, self.sender.outgoing.ports[0].info().fit, streams)?;
        self.check_size(traffic.bytes).map(|()| traffic)
    }

    /// Packets a second at the speed of the slower port. A virtual link has none.
    pub fn line_rate(&self, payload: usize) -> Option<f64> {
        let megabits = [self.setup.sender.megabits, self.setup.receiver.megabits]
            .into_iter()
            .flatten()
            .min()?;
        Some(f64::from(megabits) * 1e6 / wire_bits(payload))
    }

    pub fn trial(&mut self, what: &str, traffic: &Traffic, duration: TimeSpan) -> Result<Trial> {
        self.trials = self.trials.wrapping_add(1);
        self.status
            .show(|_| format!("trial {}: {what}", self.trials));
        let (number, span, sender) = (self.trials, traffic.frame_span(), &mut self.sender);
        let mut offer = || {
            sender
                .offer(number, traffic, duration, console::interrupted)
                .inspect(|_| clock::sleep(SETTLE))
        };
        self.remote
            .iter_mut()
            .try_for_each(|remote| remote.begin(number, span, duration))?;
        let (offered, near) = match &mut self.receiver {
            Some(receiver) => receiver
                .during(number, span, None, offer)
                .map(|(offered, arrivals)| (offered, Some(arrivals)))?,
            None => (offer(), None),
        };
        let (offered, far) = (offered?, self.remote.as_mut().map(Remote::end).transpose()?);
        let dropped: u64 = near
            .iter()
            .chain(&far)
            .map(|arrivals| arrivals.dropped)
            .sum();
        let arrivals = near.or(far).unwrap_or_default();
        // A port's counters take in other traffic too, so no place is blamed for more than is missing.
        let missing = offered.packets.saturating_sub(arrivals.count.packets);
        let (sender, receiver) = (
            offered.dropped.min(missing),
            dropped.min(missing.saturating_sub(offered.dropped)),
        );
        self.hardware_stamps += arrivals.hardware_stamps;
        Ok(Trial {
            loss: Loss {
                sender: sender + offered.unsent,
                link: missing - sender - receiver,
                receiver,
            },
            offered,
            arrivals,
        })
    }
}

/// With the preamble and the gap between frames.
pub fn wire_bits(payload: usize) -> f64 {
    8.0 * (payload + FRAMING + 20) as f64
}
