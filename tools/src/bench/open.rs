//! Opening the link that the options name, or making one.

use super::ends::{
    End, Opened, UDP_PORT, interface_of, open_loopback_receiver, open_receiver, open_sender,
};
use super::far::FarEnd;
use super::flows::Flows;
use super::options::{Latency, Options};
use super::protocol::{Back, Opening};
use super::rig::Rig;
use super::setup::Setup;
use super::spread::{self, Allowance, Direction};
use super::trial::Ports;
use grainline_net::host::{HugepageLoan, Link, Namespace, Role, VethPair};
use grainline_net::port::{BackendChoice, Network};
use grainline_net::runtime::{TrialReceiver, TrialSender};
use grainline_proto::{Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

const VETH_MTU: u32 = 9000;

/// How the traffic is to cross the link.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    /// The multicast group that the outward traffic goes to, if it is not unicast.
    pub group: Option<Ipv4Addr>,
    /// Whether the same traffic comes back at the same time, from a sender of its own.
    pub both_ways: bool,
    /// How many flows there are, if the cores are not to decide that.
    pub flows: Option<usize>,
    /// Whether the far end reflects, if the clocks are not to decide that.
    pub reflects: Option<bool>,
}

impl Mode {
    /// Returns the mode that the options ask for.
    pub fn of(options: &Options) -> Self {
        Self {
            group: options.multicast,
            both_ways: options.both_ways,
            flows: options.flows.map(usize::from),
            reflects: match options.latency {
                Latency::RoundTrip => Some(true),
                Latency::OneWay => Some(false),
                Latency::Auto => None,
            },
        }
    }
}

/// Opens the link that the options name, or makes one if they name none.
pub fn open(options: &Options, mode: Mode) -> Result<Rig> {
    let network = Network {
        duplex: mode.both_ways,
        ..options.network.spec().network()
    };
    if network.backend == BackendChoice::Null {
        refuse!(
            "the null port sends nothing, so there is no link to measure; use --backend auto, \
                 xdp or udp"
        );
    }

    let _loan = HugepageLoan::open();
    let opener = Opener {
        options,
        mode,
        network,
    };
    match options.to {
        Some(address) => opener.to_machine(address),
        None => opener.on_this_machine(),
    }
}

/// An interface of this machine that is one end of the link.
struct Site<'a> {
    namespace: Option<&'a Namespace>,
    interface: &'a str,
    address: Option<Ipv4Addr>,
}

impl Site<'_> {
    fn run<T: Send>(
        &self,
        network: &Network,
        work: impl FnOnce(&Network) -> Result<T> + Send,
    ) -> Result<T> {
        let network = on_interface(network, self.interface);
        match self.namespace {
            Some(namespace) => namespace.run(|| work(&network)),
            None => work(&network),
        }
    }

    fn addresses(&self, group: Option<Ipv4Addr>, flows: usize) -> Result<Vec<SocketAddrV4>> {
        let Some(ip) = group.or(self.address) else {
            refuse!(
                "{} has no IPv4 address to send to; give it one",
                self.interface
            );
        };
        spread::addresses(SocketAddrV4::new(ip, UDP_PORT), flows)
    }
}

/// Both ends of one direction, on this machine.
struct Pair {
    sender: Opened<TrialSender>,
    receiver: Opened<TrialReceiver>,
    /// Where each flow goes.
    addresses: Vec<SocketAddrV4>,
}

/// What is needed to open a link.
struct Opener<'a> {
    options: &'a Options,
    mode: Mode,
    network: Network,
}

impl Opener<'_> {
    fn allowance(&self) -> Allowance<'_> {
        let mut allowance = Allowance::of(&self.options.network, true);
        allowance.is_quartered = self.mode.both_ways;
        allowance
    }

    /// Returns the number of flows, where both ends are on this machine.
    fn flows(&self) -> Result<usize> {
        let sending = self.allowance().count(Role::Send)?;
        let receiving = self.allowance().count(Role::Receive)?;
        Ok((self.mode.flows).unwrap_or(spread::flows_for(sending, receiving)))
    }

    fn on_this_machine(&self) -> Result<Rig> {
        let backend = self.network.backend;
        let queues = self.allowance().count(Role::Send)? as u32;
        match &self.network.interfaces[..] {
            [] => match VethPair::with_queues(VETH_MTU, queues) {
                Ok(pair) => self.on_veth_pair(pair),
                Err(error) if backend == BackendChoice::Xdp => Err(error),
                Err(error) => {
                    log::info!("using UDP on loopback, not AF_XDP on a veth pair: {error}");
                    self.on_loopback()
                }
            },
            [_, _] if backend == BackendChoice::Udp => refuse!(
                "UDP between two ports of one machine would never use the link; leave out \
                 --backend udp"
            ),
            [from, to] if from != to => self.between(from, to),
            _ => refuse!(
                "a link has two ends; give --iface with two ports, such as eth1,eth2, or the far \
                 end with --to"
            ),
        }
    }

    /// Opens the link between two interfaces of this machine.
    fn between(&self, from: &str, to: &str) -> Result<Rig> {
        let site = |interface| -> Result<Site> {
            Ok(Site {
                namespace: None,
                interface,
                address: Link::usable(interface)?.addresses.first().copied(),
            })
        };
        // The kernel would deliver to its own address without using the link.
        let network = Network {
            backend: BackendChoice::Xdp,
            ..self.network.clone()
        };
        self.join(
            format!("from {from} to {to}"),
            &site(from)?,
            &site(to)?,
            &network,
        )
    }

    fn on_veth_pair(&self, pair: VethPair) -> Result<Rig> {
        let [near, far] = [&pair.sender, &pair.receiver].map(|end| Site {
            namespace: Some(&end.namespace),
            interface: end.interface,
            address: Some(end.address),
        });
        let link = format!("a veth pair between two private namespaces, MTU {VETH_MTU}");
        let rig = self.join(link, &near, &far, &self.network)?;
        Ok(rig.owning(pair))
    }

    fn join(&self, link: String, near: &Site, far: &Site, network: &Network) -> Result<Rig> {
        let flows = self.flows()?;
        let there = far.addresses(self.mode.group, flows)?;
        let outward = self.allowance();
        let back = outward.toward(Direction::Return);

        // Each receiver is opened before the sender with which it shares a socket.
        let receiver = far.run(network, |network| open_receiver(&there, network, outward))?;
        let mut return_pair = None;
        if self.mode.both_ways {
            let here = near.addresses(None, flows)?;
            return_pair = Some(Pair {
                receiver: near.run(network, |network| open_receiver(&here, network, back))?,
                sender: far.run(network, |network| open_sender(&here, network, back))?,
                addresses: here,
            });
        }
        let sender = near.run(network, |network| open_sender(&there, network, outward))?;
        let pair = Pair {
            sender,
            receiver,
            addresses: there,
        };
        Ok(self.local(link, flows, pair, return_pair))
    }

    fn on_loopback(&self) -> Result<Rig> {
        if self.mode.group.is_some() {
            refuse!("loopback carries no multicast; run it with sudo, or give --to or --iface");
        }
        let network = Network {
            backend: BackendChoice::Udp,
            ..Network::default()
        };
        let flows = self.flows()?;
        let open = |direction| -> Result<Pair> {
            let allowance = self.allowance().toward(direction);
            let (receiver, addresses) = open_loopback_receiver(flows, allowance)?;
            let sender = open_sender(&addresses, &network, allowance)?;
            Ok(Pair {
                sender,
                receiver,
                addresses,
            })
        };

        let back = self.mode.both_ways.then(|| open(Direction::Return));
        let outward = open(Direction::Outward)?;
        Ok(self.local("loopback".to_owned(), flows, outward, back.transpose()?))
    }

    /// Joins two ends that are both on this machine.
    fn local(&self, link: String, flows: usize, outward: Pair, back: Option<Pair>) -> Rig {
        let mut setup = self.setup(link, flows, outward.sender.end, outward.receiver.end);
        let mut ports = Ports::of(outward.sender.port);
        ports.receiver = Some(outward.receiver.port);
        setup.by_flow.add(Direction::Outward, &outward.addresses);
        if let Some(Pair {
            sender,
            receiver,
            addresses,
        }) = back
        {
            setup.by_flow.add(Direction::Return, &addresses);
            setup.return_ends = Some([sender.end, receiver.end]);
            ports.return_sender = Some(sender.port);
            ports.return_receiver = Some(receiver.port);
        }
        Rig::new(setup, ports, self.options)
    }

    fn to_machine(&self, address: SocketAddrV4) -> Result<Rig> {
        let Mode {
            group, both_ways, ..
        } = self.mode;
        let mut far_end = FarEnd::connect(address)?;
        if !far_end.takes_orders
            && (group.is_some() || both_ways || self.options.needs_new_far_end())
        {
            refuse!(
                "the far end is of version 0.1.0, which only counts or reflects one unicast flow; \
                 run the same Grainline at both ends"
            );
        }
        let round_trip =
            (self.mode.reflects).unwrap_or(!both_ways && far_end.clock_agreement.is_none());

        let mut allowance = self.allowance();
        allowance.is_halved = round_trip || both_ways || far_end.is_on_this_machine;
        allowance.is_quartered = false;
        let sending_cores = allowance.count(Role::Send)?;
        let flows = (self.mode.flows).unwrap_or(far_end.flows_for(sending_cores));
        let here = far_end.return_address();
        let mut network = Network {
            duplex: both_ways || (round_trip && flows > 1),
            ..self.network.clone()
        };
        if group.is_some() && network.interfaces.is_empty() {
            network = on_interface(&network, &interface_of(*here.ip())?);
        }

        // The receiver is opened before the sender, with which it shares a socket.
        let mut receiver = None;
        let mut back = Back::Nothing;
        if round_trip || both_ways {
            let mut allowance = allowance;
            back = Back::Reflection(here.port());
            if both_ways {
                back = Back::Traffic(here.port());
                allowance = allowance.toward(Direction::Return);
            }
            receiver = Some(open_receiver(
                &spread::addresses(here, flows)?,
                &network,
                allowance,
            )?);
        }
        let far = far_end.open(Opening { flows, group, back })?;
        let there = SocketAddrV4::new(group.unwrap_or(*address.ip()), address.port());
        let there = spread::addresses(there, flows)?;
        let mut sender = open_sender(&there, &network, allowance)?;
        if flows < sending_cores {
            let reason = format!("the trial has only {flows} flow(s), and each core needs one");
            log::warn!("{reason}");
            sender.end.fewer_cores = Some(reason);
        }

        let and_back = if round_trip { " and back" } else { "" };
        let link = format!("to {}{and_back}", address.ip());
        let mut setup = self.setup(link, flows, sender.end, far);
        setup.by_flow.add(Direction::Outward, &there);
        setup.round_trip = round_trip;
        setup.is_checked = far_end.takes_orders;
        self.describe_clocks(&mut setup, &far_end);

        let mut ports = Ports::of(sender.port);
        if let Some(receiver) = receiver {
            if both_ways {
                setup
                    .by_flow
                    .add(Direction::Return, &spread::addresses(here, flows)?);
                setup.return_ends = Some([far_end.read_end()?, receiver.end]);
            }
            ports.return_receiver = Some(receiver.port);
        }
        ports.is_reflected = round_trip;
        ports.far_end = Some(far_end);
        Ok(Rig::new(setup, ports, self.options))
    }

    fn describe_clocks(&self, setup: &mut Setup, far_end: &FarEnd) {
        let clocks = match &far_end.clock_agreement {
            _ if setup.round_trip => "times are round trips, all on this machine's clock",
            Some(reason) => reason,
            None => {
                // Whoever asks for one-way times vouches for the clocks.
                setup.trusts_clocks = self.mode.reflects.is_some();
                "the two clocks are NOT known to agree, so latency includes their difference"
            }
        };
        setup.clocks = clocks.to_owned();
    }

    fn setup(&self, link: String, flows: usize, sender: End, receiver: End) -> Setup {
        Setup {
            link,
            sender,
            receiver,
            is_external: self.options.names_a_link(),
            return_ends: None,
            flows,
            by_flow: Flows::default(),
            group: self.mode.group,
            round_trip: false,
            is_checked: true,
            clocks: "both ends share one clock".to_owned(),
            trusts_clocks: true,
            hardware_stamps: 0,
            corrupted: 0,
        }
    }
}

fn on_interface(network: &Network, interface: &str) -> Network {
    Network {
        interfaces: vec![interface.to_owned()],
        ..network.clone()
    }
}
