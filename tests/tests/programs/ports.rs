//! Ports that outlive their streams, and what belongs to each stream on a shared port.

use grainline_io::{Generator, Pattern, Verifier};
use grainline_net::host::{Placement, Role};
use grainline_net::memory;
use grainline_net::port::{BackendChoice, Incoming, Network, Routing, SilentHop};
use grainline_net::runtime::{
    Fanout, Feed, Limits, Listener, Receiving, Router, Sending, Transmitter,
};
use grainline_proto::Result;
use grainline_proto::media::{Layout, TaiTime};
use grainline_proto::stream::{Outlet, Receiver, Sender};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Kind, Transport, Video};
use grainline_proto::wire::udp::Marking;
use grainline_tests::simulation::{self, describe, format};
use grainline_tests::{Lab, Side, eventually, locked_memory_limit, need};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

const FORMAT: &str = "160x48p50";
/// More frames than any test waits for.
const ENDLESS: u64 = u64::MAX;

fn flow_along(addresses: &[&str]) -> Description {
    let to = |address: &&str| SocketAddrV4::new(address.parse().unwrap(), 5004);
    let destinations: Vec<_> = addresses.iter().map(to).collect();
    let mut description = describe(Video::of(format(FORMAT)));
    description.video.as_mut().unwrap().transport = Transport::along(&destinations);
    description
}

fn group(number: u8) -> Description {
    flow_along(&[&format!("239.1.1.{number}")])
}

fn generator() -> Generator {
    Generator::new(Pattern::ZonePlate, format(FORMAT), Layout::V210).unwrap()
}

/// One end of a veth pair, as a process that both sends and receives there would use it.
struct End<'a> {
    lab: &'a Lab,
    side: Side,
    network: Network,
}

impl<'a> End<'a> {
    fn new(lab: &'a Lab, side: Side, interface: &str) -> Self {
        let network = Network {
            interfaces: vec![interface.to_owned()],
            backend: BackendChoice::Xdp,
            duplex: true,
            ..Network::default()
        };
        Self { lab, side, network }
    }

    fn with_backend(mut self, backend: BackendChoice) -> Self {
        self.network.backend = backend;
        self
    }

    fn inside<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.lab.namespace(self.side).run(work)
    }

    fn incoming(&self) -> Incoming {
        Incoming::new(self.network.clone(), 1)
    }

    fn transmitter(&self, queue: u32) -> Transmitter {
        let groups = vec![Ipv4Addr::new(239, 1, 1, 0); self.network.interfaces.len()];
        let open = || self.network.open_send_ports(&groups, STANDARD_UDP, queue);
        let placement = Placement::nth(Role::Send, &[], queue as usize).unwrap();
        Transmitter::start(self.inside(open).unwrap(), placement).unwrap()
    }

    fn route(
        &self,
        transmitter: &Transmitter,
        flow: &Description,
        marking: Marking,
    ) -> Result<Router> {
        let sender = Sender::new(flow, Layout::V210, transmitter.fit())?;
        self.inside(|| transmitter.route(&sender, flow, marking))
    }

    fn send_marked(
        &self,
        transmitter: &Transmitter,
        flow: &Description,
        frames: u64,
        marking: Marking,
    ) -> Sending {
        let router = self.route(transmitter, flow, marking).unwrap();
        let sender = Sender::new(flow, Layout::V210, transmitter.fit()).unwrap();
        let feed = Feed::start(Box::new(generator()), Some(frames), None).unwrap();
        transmitter.add(feed, sender, &router).unwrap()
    }

    fn send(&self, transmitter: &Transmitter, flow: &Description, frames: u64) -> Sending {
        self.send_marked(transmitter, flow, frames, Marking::default())
    }

    fn receive(&self, listener: &Listener, flow: &Description, frames: u64) -> Receiving {
        let subscription = self.inside(|| self.incoming().subscribe(flow)).unwrap();
        let fanout = Fanout::start(vec![Box::new(Verifier::new(generator()))], 64, None).unwrap();
        let held = fanout.held() + 1;
        let receiver = Receiver::new(flow, Layout::V210, held, memory::allocate_frames).unwrap();
        let limits = Limits {
            frames: Some(frames),
        };
        listener
            .add(subscription, receiver, fanout, limits)
            .unwrap()
    }
}

fn both_ends(lab: &Lab) -> (End<'_>, End<'_>) {
    (
        End::new(lab, Side::Sender, "veth0"),
        End::new(lab, Side::Receiver, "veth1"),
    )
}

fn listener() -> Listener {
    Listener::start([None]).unwrap()
}

/// Waits for a receiver to end, and gives the frames that were exactly what was sent.
fn exact_frames(receiving: Receiving) -> u64 {
    eventually("a receiver to end", || receiving.is_finished());
    receiving.wait().fanout.finish()[0].tally[0].value
}

/// The ids of this process's receiving packet threads.
fn receive_threads() -> Vec<String> {
    let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let is_receiver = |task: &std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name == "receive\n")
    };
    let ids = tasks.filter(is_receiver).map(|task| task.file_name());
    ids.map(|id| id.into_string().unwrap()).collect()
}

/// The processor time that a thread has used, in clock ticks of 10 ms.
fn ticks_used(thread: &str) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/self/task/{thread}/stat")).unwrap();
    let user_and_system = stat.split(' ').skip(13).take(2);
    user_and_system
        .map(|ticks| ticks.parse::<u64>().unwrap())
        .sum()
}

#[test]
fn packets_go_from_address_to_address_with_no_description() {
    let lab = need!(Lab::veth(1500));
    let address: SocketAddrV4 = "192.0.2.2:5004".parse().unwrap();

    for backend in [BackendChoice::Udp, BackendChoice::Xdp] {
        let (near, far) = both_ends(&lab);
        let near = near.with_backend(backend);
        let far = far.with_backend(backend);
        let subscribe = || far.incoming().subscribe_address(address, STANDARD_UDP);
        let mut subscription = far.inside(subscribe).unwrap();
        let open = || {
            near.network
                .open_send_ports(&[*address.ip()], STANDARD_UDP, 0)
        };
        let mut outgoing = near.inside(open).unwrap();
        let infos = outgoing.infos();
        let routing = near
            .inside(|| Routing::to_address(address, &infos))
            .unwrap();

        let mut outlet = outgoing.outlet(&routing);
        let mut packet = outlet.packet(Kind::Video, TaiTime::EPOCH, 5).unwrap();
        packet.take(5).copy_from_slice(b"hello");
        drop(outlet);

        let mut arrived = Vec::new();
        eventually("the packet", || {
            outgoing.flush();
            subscription
                .poll(&mut |_, datagram, _| arrived.push(datagram.payload.head().to_vec()))
                .unwrap();
            !arrived.is_empty()
        });
        assert_eq!(arrived, [b"hello"], "{backend:?}");
    }
}

#[test]
fn a_held_interface_idles_and_keeps_its_program_while_streams_come_and_go() {
    let lab = need!(Lab::veth(1500));
    let (near, far) = both_ends(&lab);
    let program = || lab.run_at(Side::Receiver, "ip link show veth1").stdout;
    let open = |end: &End| end.inside(|| end.incoming().open_interface(STANDARD_UDP));

    assert!(open(&End::new(&lab, Side::Receiver, "lo").with_backend(BackendChoice::Auto)).is_err());
    assert!(open(&both_ends(&lab).1.with_backend(BackendChoice::Udp)).is_err());

    let other_threads = receive_threads();
    let mut placement = Placement::choose(Role::Receive, &[]).unwrap();
    placement.dedicated = true;
    let listener = Listener::start([Some(placement)]).unwrap();
    listener.hold(open(&far).unwrap()).unwrap();
    let attached = program();
    assert!(attached.contains("prog/xdp"), "{attached}");

    std::thread::sleep(Duration::from_millis(500));
    let mut threads = receive_threads();
    threads.retain(|thread| !other_threads.contains(thread));
    assert!(threads.iter().any(|thread| ticks_used(thread) < 5));

    let transmitter = near.transmitter(0);
    for _ in 0..2 {
        let receiving = far.receive(&listener, &group(1), 5);
        let _sending = near.send(&transmitter, &group(1), 5);
        assert_eq!(exact_frames(receiving), 5);
    }
    assert_eq!(program(), attached);

    drop(listener);
    assert!(!program().contains("prog/xdp"));
}

#[test]
fn receivers_and_senders_replace_each_other_on_one_interface_in_any_order() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(3);
    let near = End::new(&lab, Side::Sender, "veth2");
    let far = End::new(&lab, Side::Receiver, "veth3");

    // A veth delivers on the queue that it was sent on, so this tries each queue in each direction.
    let exchange = |from: &End, transmitters: &[Transmitter], to: &End, listener: &Listener| {
        for transmitter in transmitters {
            let receiving = to.receive(listener, &group(1), 3);
            let sending = from.send(transmitter, &group(1), 3);
            assert_eq!(exact_frames(receiving), 3);
            assert_eq!(sending.wait().status.port_dropped, [0, 0]);
        }
    };

    // The near end sends first, and the far end receives first.
    let mut near_senders = vec![near.transmitter(1)];
    let far_listener = listener();
    exchange(&near, &near_senders, &far, &far_listener);
    let far_senders = [0, 1, 2].map(|queue| far.transmitter(queue));
    let near_listener = listener();
    exchange(&far, &far_senders, &near, &near_listener);

    // Senders are replaced under a receiver, and then the receiver under them.
    near_senders.clear();
    near_senders.extend([0, 1, 2].map(|queue| near.transmitter(queue)));
    exchange(&near, &near_senders, &far, &far_listener);
    drop(near_listener);
    exchange(&far, &far_senders, &near, &listener());
}

#[test]
fn a_duplex_sender_that_is_refused_the_memory_still_sends_and_can_receive() {
    let lab = need!(Lab::veth(1500));
    let (near, far) = both_ends(&lab);
    // This admits the small socket and refuses the large. It is Linux's usual limit, and the
    // privileged threads of other tests are not held to it.
    const LIMIT: u64 = 8 << 20;
    let (soft, hard) = getrlimit(Resource::RLIMIT_MEMLOCK).unwrap();
    need!(locked_memory_limit(LIMIT, hard.max(LIMIT)));

    let open = || {
        caps::drop(
            None,
            caps::CapSet::Effective,
            caps::Capability::CAP_IPC_LOCK,
        )
        .unwrap();
        near.network.open_sending(&group(1), 0)
    };
    let placement = Placement::choose(Role::Send, &[]).unwrap();
    let opened = near.inside(open);
    setrlimit(Resource::RLIMIT_MEMLOCK, soft, hard).unwrap();
    let near_sender = Transmitter::start(opened.unwrap(), placement).unwrap();

    let listeners = [listener(), listener()];
    let receiving = [
        far.receive(&listeners[0], &group(1), 3),
        near.receive(&listeners[1], &group(2), 3),
    ];
    let _sending = [
        near.send(&near_sender, &group(1), 3),
        far.send(&far.transmitter(0), &group(2), 3),
    ];
    assert_eq!(receiving.map(exact_frames), [3, 3]);
}

#[test]
fn a_refused_packet_is_counted_against_its_own_stream() {
    let lab = need!(Lab::veth(1500));
    // A veth drops what is over its peer's MTU, and a socket what is sent to a broadcast address.
    lab.run_at(Side::Receiver, "ip link set veth1 mtu 1000");
    let mut small = group(1);
    small.video.as_mut().unwrap().essence.max_udp = 900;
    let mut large = group(2);
    large.video.as_mut().unwrap().essence.max_udp = 1240;

    for (backend, refused) in [
        (BackendChoice::Xdp, large),
        (BackendChoice::Udp, flow_along(&["192.0.2.255"])),
    ] {
        let near = both_ends(&lab).0.with_backend(backend);
        let transmitter = near.transmitter(0);
        let [first, losing, last] =
            [&small, &refused, &small].map(|flow| near.send(&transmitter, flow, 10));

        let losing = losing.wait().status;
        let packets = losing.counters.packets;
        assert!(packets > 0);
        assert_eq!(losing.port_dropped, [packets, 0], "{backend:?}");
        assert_eq!(losing.followed_by(losing).port_dropped, [2 * packets, 0]);

        let later = near.send(&transmitter, &small, 2);
        for sound in [first, last, later] {
            assert_eq!(sound.wait().status.port_dropped, [0, 0], "{backend:?}");
        }
    }
}

#[test]
fn a_path_that_is_down_loses_only_the_packets_of_streams_that_take_it() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    let mut near = both_ends(&lab).0;
    near.network.interfaces.push("veth2".to_owned());
    let transmitter = near.transmitter(0);
    lab.run_at(Side::Sender, "ip link set veth2 down");

    let mut doubled = near.send(&transmitter, &simulation::doubled(group(1)), ENDLESS);
    let mut single = near.send(&transmitter, &group(2), ENDLESS);
    eventually("the second path to fill", || {
        doubled.status().port_dropped[1] > 100
    });
    assert_eq!(doubled.status().port_dropped[0], 0);
    assert_eq!(single.status().port_dropped, [0, 0]);
}

#[test]
fn a_subscription_counts_only_its_own_flows_drops_and_only_from_its_start() {
    let lab = need!(Lab::veth(1500));
    let (near, far) = both_ends(&lab);
    let subscribe = |flow: &Description| far.inside(|| far.incoming().subscribe(flow)).unwrap();
    let mut from_a_stranger = group(1);
    let path = &mut from_a_stranger.video.as_mut().unwrap().transport.paths[0];
    path.sources.push(Ipv4Addr::new(192, 0, 2, 99));

    let filtering = subscribe(&from_a_stranger);
    let neighbour = subscribe(&group(2));
    let sent = near.send(&near.transmitter(0), &group(1), 3).wait().status;

    eventually("every packet to be filtered", || {
        filtering.drops().filtered == sent.counters.packets
    });
    assert_eq!(neighbour.drops(), Default::default());
    assert_eq!(subscribe(&from_a_stranger).drops(), Default::default());
    assert_eq!(filtering.drops().filtered, sent.counters.packets);
}

#[test]
fn streams_on_one_port_keep_their_own_markings() {
    let lab = need!(Lab::veth(1500));
    let marking = |vlan, dscp, ttl| Marking { vlan, dscp, ttl };

    for (backend, vlan) in [(BackendChoice::Xdp, Some(7)), (BackendChoice::Udp, None)] {
        let mut near = both_ends(&lab).0.with_backend(backend);
        near.network.marking = marking(None, 10, 20);
        let transmitter = near.transmitter(0);
        let _sending = [
            near.send_marked(&transmitter, &group(1), ENDLESS, near.network.marking),
            near.send_marked(&transmitter, &group(2), ENDLESS, marking(vlan, 46, 5)),
            near.send_marked(&transmitter, &group(3), ENDLESS, Marking::default()),
        ];

        let seen = lab.run_at(
            Side::Receiver,
            "tshark -n -i veth1 -f 'udp port 5004' -c 600 -T fields -E separator=, \
             -e ip.dst -e vlan.id -e ip.dsfield.dscp -e ip.ttl | sort -u",
        );
        let tag = vlan.map(|id| id.to_string()).unwrap_or_default();
        assert_eq!(
            seen.stdout,
            format!("239.1.1.1,,10,20\n239.1.1.2,{tag},46,5\n239.1.1.3,,0,64\n")
        );

        let tagged = near.route(&transmitter, &group(4), marking(Some(7), 0, 64));
        assert_eq!(tagged.is_ok(), backend == BackendChoice::Xdp);
    }
}

#[test]
fn a_group_is_known_to_be_sent_for_as_long_as_any_stream_sends_it() {
    let lab = need!(Lab::veth(1500));
    let near = both_ends(&lab).0;
    let transmitter = near.transmitter(0);
    let refusal = || near.inside(|| near.incoming().subscribe(&group(2))).err();
    let route = || {
        near.route(&transmitter, &group(2), Marking::default())
            .unwrap()
    };

    let old = route();
    let new = route();
    drop(old);
    assert!(
        refusal()
            .unwrap()
            .to_string()
            .contains("is sent from veth0")
    );
    drop(new);
    assert_eq!(refusal(), None);
}

#[test]
fn a_router_names_the_next_hop_that_is_silent_until_it_answers() {
    let lab = need!(Lab::veth(1500));
    let near = both_ends(&lab).0;
    let flow = flow_along(&["192.0.2.2", "192.0.2.3"]);
    let mut router = near
        .route(&near.transmitter(0), &flow, Marking::default())
        .unwrap();

    let silent = SilentHop {
        address: Ipv4Addr::new(192, 0, 2, 3),
        interface: "veth0".to_owned(),
    };
    assert_eq!(router.silent_hops(), [silent]);

    lab.run_at(Side::Receiver, "ip addr add 192.0.2.3/24 dev veth1");
    eventually("the answer", || {
        let follow = || {
            router.follow();
            Ok(router.silent_hops().is_empty())
        };
        near.inside(follow).unwrap()
    });
}

#[test]
fn a_concluded_receiver_delivers_the_frame_that_a_stopped_one_leaves_out() {
    let lab = need!(Lab::veth(1500));
    let (near, far) = both_ends(&lab);
    let frames = [1, 2].map(|seed| simulation::noise(format(FORMAT), Layout::V210, seed));
    let mut packets = simulation::send(&group(1), &frames);
    packets.pop();

    let listener = listener();
    let mut outgoing = near
        .inside(|| near.network.open_sending(&group(1), 0))
        .unwrap();
    let routing = Routing::new(&group(1), &outgoing.infos()).unwrap();
    let mut frames_after = |end: fn(&Receiving)| {
        let mut receiving = far.receive(&listener, &group(1), ENDLESS);
        for packet in &packets {
            let payload = packet.payload();
            let mut outlet = outgoing.outlet(&routing);
            let mut room = outlet
                .packet(Kind::Video, packet.time, payload.len())
                .unwrap();
            room.take(payload.len()).copy_from_slice(payload);
        }
        eventually("the packets", || {
            outgoing.flush();
            receiving.status().counters.flows.video.packets == packets.len() as u64
        });
        end(&receiving);
        receiving.wait().status.counters.frames
    };

    assert_eq!(frames_after(Receiving::stop), 1);
    assert_eq!(frames_after(Receiving::conclude), 2);
}
