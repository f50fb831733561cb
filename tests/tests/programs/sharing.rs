//! Many flows on one port, one core and one program, through the library.

use grainline_io::{Generator, Pattern, Verifier};
use grainline_net::host::{Link, Placement, Role};
use grainline_net::memory;
use grainline_net::port::{BackendChoice, Incoming, Network, Routing};
use grainline_net::runtime::{Fanout, Feed, Limits, Listener, Receiving, Sending, Transmitter};
use grainline_proto::media::{Layout, TaiTime};
use grainline_proto::stream::{Outlet, Receiver, Sender};
use grainline_proto::wire::sdp::{Description, Kind, Video};
use grainline_tests::simulation::{describe, format};
use grainline_tests::{Lab, Side, eventually, need};

fn flow(group: u8) -> Description {
    let mut description = describe(Video::of(format("160x48p50")));
    description.video.as_mut().unwrap().transport.paths[0]
        .destination
        .set_ip([239, 1, 1, group].into());
    description
}

fn generator() -> Generator {
    Generator::new(Pattern::ZonePlate, format("160x48p50"), Layout::V210).unwrap()
}

fn network(interface: &str) -> Network {
    Network {
        interfaces: vec![interface.to_owned()],
        backend: BackendChoice::Xdp,
        ..Network::default()
    }
}

struct Receivers<'a> {
    lab: &'a Lab,
    side: Side,
    incoming: Incoming,
    listener: Listener,
}

impl<'a> Receivers<'a> {
    fn new(lab: &'a Lab, side: Side, interface: &str) -> Self {
        Self {
            lab,
            side,
            incoming: Incoming::new(network(interface), 2),
            listener: Listener::start([None, None]).unwrap(),
        }
    }

    fn add(&mut self, group: u8, frames: u64) -> Receiving {
        let subscription = self
            .lab
            .namespace(self.side)
            .run(|| self.incoming.subscribe(&flow(group)))
            .unwrap();
        let fanout = Fanout::start(vec![Box::new(Verifier::new(generator()))], 64, None).unwrap();
        let receiver = Receiver::new(
            &flow(group),
            Layout::V210,
            fanout.held() + 1,
            memory::allocate_frames,
        )
        .unwrap();
        self.listener
            .add(
                subscription,
                receiver,
                fanout,
                Limits {
                    frames: Some(frames),
                },
            )
            .unwrap()
    }
}

fn transmitter(lab: &Lab, side: Side, interface: &str, queue: u32) -> Transmitter {
    let outgoing = lab
        .namespace(side)
        .run(|| network(interface).open_sending(&flow(1), queue))
        .unwrap();
    Transmitter::start(
        outgoing,
        Placement::nth(Role::Send, &[], queue as usize).unwrap(),
    )
    .unwrap()
}

fn send(transmitter: &Transmitter, group: u8, frames: u64) -> Sending {
    let sender = Sender::new(&flow(group), Layout::V210, transmitter.fit()).unwrap();
    let routing = transmitter
        .route(&sender, &flow(group), Default::default())
        .unwrap();
    transmitter
        .add(
            Feed::start(Box::new(generator()), Some(frames), None).unwrap(),
            sender,
            &routing,
        )
        .unwrap()
}

fn exact(receiving: Receiving) -> u64 {
    eventually("a receiver to end", || receiving.is_finished());
    receiving.wait().fanout.finish()[0].tally[0].value
}

#[test]
fn flows_come_and_go_on_one_program_and_each_reaches_all_who_want_it() {
    let lab = need!(Lab::veth(1500));
    let mut receivers = Receivers::new(&lab, Side::Receiver, "veth1");
    let transmitter = transmitter(&lab, Side::Sender, "veth0", 0);
    let program = || {
        lab.run_at(Side::Receiver, "ip link show veth1 | grep prog/xdp")
            .stdout
    };
    // More groups than one socket may join, and a second receiver of the first, which leaves early.
    let brief = receivers.add(1, 3);
    let all = (1..=24)
        .map(|group| receivers.add(group, 25))
        .collect::<Vec<_>>();
    let attached = program();
    let senders = (1..=24)
        .map(|group| send(&transmitter, group, 25))
        .collect::<Vec<_>>();
    assert_eq!(exact(brief), 3);
    let late = receivers.add(99, 5);
    let late_sender = send(&transmitter, 99, 5);
    assert!(all.into_iter().all(|receiving| exact(receiving) == 25) && exact(late) == 5);
    assert!(
        senders
            .into_iter()
            .chain([late_sender])
            .all(|sending| sending.wait().error.is_none())
    );
    assert_eq!(program(), attached);
    assert!(
        !lab.run_at(Side::Receiver, "ip maddr show veth1")
            .stdout
            .contains("239.1.1.")
    );
}

#[test]
fn more_cores_send_on_more_queues_and_one_process_sends_and_receives_on_one_interface() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(2);
    let ends = [(Side::Sender, "veth2"), (Side::Receiver, "veth3")];
    let mut receivers = ends.map(|(side, interface)| Receivers::new(&lab, side, interface));
    let receiving = [
        receivers[0].add(1, 5),
        receivers[1].add(2, 5),
        receivers[1].add(3, 5),
    ];
    let transmitters = ends.map(|(side, interface)| transmitter(&lab, side, interface, 0));
    let _sending = [
        send(&transmitters[1], 1, 5),
        send(&transmitters[0], 2, 5),
        send(&transmitters[0], 3, 5),
    ];
    assert_eq!(receiving.map(exact), [5; 3]);
    drop((_sending, transmitters, receivers));

    let mut receivers = Receivers::new(&lab, Side::Receiver, "veth3");
    let receiving = [receivers.add(1, 5), receivers.add(2, 5)];
    let _sending = [0, 1].map(|queue| {
        send(
            &transmitter(&lab, Side::Sender, "veth2", queue),
            1 + queue as u8,
            5,
        )
    });
    assert_eq!(receiving.map(exact), [5; 2]);
}

#[test]
fn one_queue_is_closed_and_bound_fifty_times() {
    let lab = need!(Lab::veth(1500));
    for _ in 0..50 {
        lab.namespace(Side::Sender)
            .run(|| network("veth0").open_sending(&flow(1), 0))
            .unwrap();
    }
}

#[test]
fn a_hundred_queued_packets_all_leave_on_one_flush() {
    let lab = need!(Lab::veth(1500));
    let mut outgoing = lab
        .namespace(Side::Sender)
        .run(|| network("veth0").open_sending(&flow(1), 0))
        .unwrap();
    let routing = Routing::new(&flow(1), &outgoing.infos()).unwrap();
    let mut receivers = Receivers::new(&lab, Side::Receiver, "veth1");
    let mut receiving = receivers.add(1, 1);
    (0..100).for_each(|_| {
        outgoing
            .outlet(&routing)
            .packet(Kind::Video, TaiTime::EPOCH, 20)
            .unwrap()
            .take(20)
            .fill(0)
    });
    assert!(outgoing.flush());
    eventually("100 packets", || {
        receiving.status().counters.flows.video.malformed == 100
    });
}

#[test]
fn the_program_that_reads_a_cards_timestamps_loads_and_attaches() {
    let lab = need!(Lab::veth(1500));
    let attach = || {
        let index = Link::named("veth1")?.index;
        let mut steering = grainline_bpf::Steering::load_for(index).unwrap();
        Ok(steering
            .attach(index, grainline_bpf::Mode::Native)
            .map(|()| steering)
            .unwrap())
    };
    let _attached = lab.namespace(Side::Receiver).run(attach).unwrap();
    lab.run_at(Side::Sender, "ping -c 1 192.0.2.2");
}
