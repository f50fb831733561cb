//! The two ends of the link under test, wherever they are, and one trial between them.

use super::ends::{End, Opened, UDP_PORT, open_loopback_receiver, open_receiver, open_sender};
use super::ethernet::{FRAMING, wire_bits};
use super::far::FarEnd;
use super::loss::Loss;
use super::options::{Latency, Options};
use super::spread::{self, Allowance};
use crate::console::{self, StatusLine};
use grainline_net::host::{HugepageLoan, Link, Placement, Role, VethPair, clock};
use grainline_net::port::{Backend, BackendChoice, Network};
use grainline_net::runtime::{Offered, TrialReceiver, TrialSender};
use grainline_proto::measure::{Arrivals, Traffic};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::Video;
use grainline_proto::{Result, refuse};
use std::net::SocketAddrV4;

const VETH_MTU: u32 = 9000;
/// The wait for the last packets of a trial to arrive.
const SETTLING_TIME: TimeSpan = TimeSpan::from_millis(100);

/// Names the clock that due times and sending times are read from.
pub const SENDING_CLOCK: &str = "the sender's CLOCK_TAI, read before each batch";

/// What a run was made on, as its report says.
#[derive(Clone)]
pub struct Setup {
    /// The link, in words.
    pub link: String,
    /// The near end.
    pub sender: End,
    /// The other end. In a round trip it is the reflector.
    pub receiver: End,
    /// Whether packets are timed when they come back.
    pub round_trip: bool,
    /// Why the two ends' times can be compared, or are not.
    pub clocks: String,
    /// The packets so far whose arrival was timed by a NIC's own clock.
    pub hardware_stamps: u64,
}

impl Setup {
    /// Names the clock that the times of arrival were read from.
    pub fn arrival_clock(&self) -> &'static str {
        let timing_end = if self.round_trip {
            &self.sender
        } else {
            &self.receiver
        };

        if self.hardware_stamps > 0 {
            "the receiving card's own clock"
        } else if timing_end.backend == Backend::Xdp.to_string() {
            "CLOCK_TAI, read in eBPF as the driver hands the packet over"
        } else {
            "the kernel's socket timestamp, moved to TAI"
        }
    }
}

/// The outcome of offering one load for one length of time.
pub struct Trial {
    /// What the sender did.
    pub offered: Offered,
    /// What arrived at the end that times the packets.
    pub arrivals: Arrivals,
    /// Where the rest was lost.
    pub loss: Loss,
}

impl Trial {
    /// Returns the packets that were sent each second.
    pub fn sent_rate(&self) -> f64 {
        self.per_second(self.offered.packets)
    }

    /// Returns the packets that arrived for each second of sending.
    pub fn arrival_rate(&self) -> f64 {
        self.per_second(self.arrivals.count.packets)
    }

    fn per_second(&self, packets: u64) -> f64 {
        packets as f64 * 1e9 / self.offered.elapsed.as_nanos().max(1) as f64
    }
}

/// A link with its ports open. It has a receiver here, a far end, or for a round trip both.
pub struct Rig {
    /// The description of the link and its ends.
    pub setup: Setup,
    sender: TrialSender,
    receiver: Option<TrialReceiver>,
    far_end: Option<FarEnd>,
    /// The number of the last trial.
    trials: u16,
    status: StatusLine,
    /// The link itself, if we made it.
    _veth_pair: Option<VethPair>,
}

impl Rig {
    /// Opens the link that the options name, or makes one if they name none.
    pub fn open(options: &Options) -> Result<Self> {
        let network = options.network.spec().network();
        if network.backend == BackendChoice::Null {
            refuse!(
                "the null port sends nothing, so there is no link to measure; use --backend auto, \
                 xdp or udp"
            );
        }

        let _loan = HugepageLoan::open();
        if let Some(address) = options.to {
            return Self::to_machine(address, &network, options);
        }

        let allowance = Allowance {
            options: &options.network,
            is_halved: true,
        };
        let sending_cores = allowance.count(Role::Send)?;
        let flows = spread::flows_for(sending_cores, allowance.count(Role::Receive)?);

        match &network.interfaces[..] {
            [] => match VethPair::with_queues(VETH_MTU, sending_cores as u32) {
                Ok(pair) => Self::on_veth_pair(pair, &network, flows, allowance),
                Err(error) if network.backend == BackendChoice::Xdp => Err(error),
                Err(error) => {
                    log::info!("using UDP on loopback, not AF_XDP on a veth pair: {error}");
                    Self::on_loopback(flows, allowance)
                }
            },
            [_, _] if network.backend == BackendChoice::Udp => refuse!(
                "UDP between two ports of one machine would never use the link; leave out \
                 --backend udp"
            ),
            [from, to] if from != to => Self::between(from, to, &network, flows, allowance),
            _ => refuse!(
                "a link has two ends; give --iface with two ports, such as eth1,eth2, or the far \
                 end with --to"
            ),
        }
    }

    /// Opens the link between two interfaces of this machine.
    fn between(
        from: &str,
        to: &str,
        network: &Network,
        flows: usize,
        allowance: Allowance,
    ) -> Result<Self> {
        let Some(&ip) = Link::usable(to)?.addresses.first() else {
            refuse!("{to} has no IPv4 address to send to; give it one");
        };
        let addresses = spread::addresses(SocketAddrV4::new(ip, UDP_PORT), flows)?;

        // The kernel would deliver to its own address without using the link.
        let xdp_on = |interface| Network {
            backend: BackendChoice::Xdp,
            ..on_interface(network, interface)
        };
        let receiver = open_receiver(&addresses, &xdp_on(to), allowance)?;
        let sender = open_sender(&addresses, &xdp_on(from), allowance)?;
        Ok(Self::local(
            format!("from {from} to {to}"),
            sender,
            receiver,
        ))
    }

    fn on_veth_pair(
        pair: VethPair,
        network: &Network,
        flows: usize,
        allowance: Allowance,
    ) -> Result<Self> {
        let first = SocketAddrV4::new(pair.receiver.address, UDP_PORT);
        let addresses = spread::addresses(first, flows)?;

        let receiver = pair.receiver.namespace.run(|| {
            let network = on_interface(network, pair.receiver.interface);
            open_receiver(&addresses, &network, allowance)
        })?;
        let sender = pair.sender.namespace.run(|| {
            let network = on_interface(network, pair.sender.interface);
            open_sender(&addresses, &network, allowance)
        })?;

        let link = format!("a veth pair between two private namespaces, MTU {VETH_MTU}");
        Ok(Self {
            _veth_pair: Some(pair),
            ..Self::local(link, sender, receiver)
        })
    }

    fn on_loopback(flows: usize, allowance: Allowance) -> Result<Self> {
        let network = Network {
            backend: BackendChoice::Udp,
            ..Network::default()
        };
        let (receiver, addresses) = open_loopback_receiver(flows, allowance)?;
        let sender = open_sender(&addresses, &network, allowance)?;
        Ok(Self::local("loopback".to_owned(), sender, receiver))
    }

    /// Joins two ends that are both on this machine.
    fn local(link: String, sender: Opened<TrialSender>, receiver: Opened<TrialReceiver>) -> Self {
        let setup = Setup {
            link,
            sender: sender.end,
            receiver: receiver.end,
            round_trip: false,
            clocks: "both ends share one clock".to_owned(),
            hardware_stamps: 0,
        };
        Self::new(setup, sender.port, Some(receiver.port), None)
    }

    fn to_machine(address: SocketAddrV4, network: &Network, options: &Options) -> Result<Self> {
        let mut far_end = FarEnd::connect(address)?;
        let round_trip = match options.latency {
            Latency::RoundTrip => true,
            Latency::OneWay => false,
            Latency::Auto => far_end.clock_agreement.is_none(),
        };

        let allowance = Allowance {
            options: &options.network,
            is_halved: round_trip || far_end.is_on_this_machine,
        };
        let sending_cores = allowance.count(Role::Send)?;
        let flows = far_end.flows_for(sending_cores);
        let network = &Network {
            duplex: round_trip && flows > 1,
            ..network.clone()
        };

        // The receiver is opened before the sender, with which it shares a socket.
        let mut receiver = None;
        let mut reflect_to = None;
        if round_trip {
            let back = far_end.return_address();
            let addresses = spread::addresses(back, flows)?;
            receiver = Some(open_receiver(&addresses, network, allowance)?.port);
            reflect_to = Some(back.port());
        }
        let far = far_end.prepare(flows, reflect_to)?;
        let mut sender = open_sender(&spread::addresses(address, flows)?, network, allowance)?;
        if flows < sending_cores {
            let reason = format!("the far end takes only {flows} flow(s), and each core needs one");
            log::warn!("{reason}");
            sender.end.fewer_cores = Some(reason);
        }

        let clocks = match &far_end.clock_agreement {
            _ if round_trip => "times are round trips, all on this machine's clock",
            Some(reason) => reason,
            None => "the two clocks are NOT known to agree, so latency includes their difference",
        };
        let and_back = if round_trip { " and back" } else { "" };
        let setup = Setup {
            link: format!("to {}{and_back}", address.ip()),
            sender: sender.end,
            receiver: far,
            round_trip,
            clocks: clocks.to_owned(),
            hardware_stamps: 0,
        };
        Ok(Self::new(setup, sender.port, receiver, Some(far_end)))
    }

    fn new(
        setup: Setup,
        sender: TrialSender,
        receiver: Option<TrialReceiver>,
        far_end: Option<FarEnd>,
    ) -> Self {
        Self {
            setup,
            sender,
            receiver,
            far_end,
            trials: 0,
            status: StatusLine::default(),
            _veth_pair: None,
        }
    }

    /// Returns the place of each packet thread on this machine, with no core twice.
    pub fn placements(&self) -> Vec<&Placement> {
        let sending = self.sender.cores.iter().map(|core| &core.placement);
        let mut placements: Vec<_> = sending.collect();
        for core in self.receiver.iter().flat_map(|receiver| &receiver.cores) {
            if placements
                .iter()
                .all(|other| other.core != core.placement.core)
            {
                placements.push(&core.placement);
            }
        }
        placements
    }

    /// Returns the most UDP payload that both ends take.
    pub fn largest_payload(&self) -> usize {
        self.setup.sender.largest.min(self.setup.receiver.largest)
    }

    /// Refuses a UDP payload that is too large for either end.
    pub fn check_size(&self, payload: usize) -> Result<()> {
        if payload > self.largest_payload() {
            refuse!(
                "frames of {} bytes are above the MTU, which allows {}; raise it at both ends, or \
                 use smaller ones",
                payload + FRAMING,
                self.largest_payload() + FRAMING
            );
        }
        Ok(())
    }

    /// Returns the traffic of this many streams of a video, as the sender's port would carry them.
    pub fn video(&self, video: &Video, streams: u64) -> Result<Traffic> {
        let fit = self.sender.cores[0].outgoing.ports[0].info().fit;
        let traffic = Traffic::video(video, fit, streams)?;
        self.check_size(traffic.bytes)?;
        Ok(traffic)
    }

    /// Returns the packets a second at the speed of the slower NIC. A virtual link has no speed.
    pub fn line_rate(&self, payload: usize) -> Option<f64> {
        let speeds = [self.setup.sender.megabits, self.setup.receiver.megabits];
        let megabits = speeds.into_iter().flatten().min()?;
        Some(f64::from(megabits) * 1e6 / wire_bits(payload))
    }

    /// Offers some traffic to the link, and counts what arrives. `label` is for the status line.
    pub fn trial(&mut self, label: &str, traffic: &Traffic, duration: TimeSpan) -> Result<Trial> {
        self.trials = self.trials.wrapping_add(1);
        let number = self.trials;
        self.status.show(|_| format!("trial {number}: {label}"));

        if let Some(far_end) = &mut self.far_end {
            far_end.begin(number, traffic.frame_span(), duration)?;
        }
        let mut offer = || -> Result<Offered> {
            let offered = self
                .sender
                .offer(number, traffic, duration, console::interrupted)?;
            clock::sleep(SETTLING_TIME);
            Ok(offered)
        };
        let mut here = None;
        let offered = match &mut self.receiver {
            Some(receiver) => {
                let (offered, arrivals) = receiver.during(number, traffic.frame_span(), offer)?;
                here = Some(arrivals);
                offered?
            }
            None => offer()?,
        };
        let there = self.far_end.as_mut().map(FarEnd::end).transpose()?;

        // In a round trip either end may drop packets, and those that come back are the ones timed.
        let dropped = here.iter().chain(&there).map(|end| end.dropped).sum();
        let arrivals = here.or(there).unwrap_or_default();
        self.setup.hardware_stamps += arrivals.hardware_stamps;

        Ok(Trial {
            loss: Loss::attribute(&offered, arrivals.count.packets, dropped),
            offered,
            arrivals,
        })
    }
}

fn on_interface(network: &Network, interface: &str) -> Network {
    Network {
        interfaces: vec![interface.to_owned()],
        ..network.clone()
    }
}
