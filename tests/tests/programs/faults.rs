//! Faults in a live stream. Each ends in recovery or in a clear error, with true counters.

use grainline_tests::{Finished, Lab, Running, Side, need};
use nix::sys::signal::Signal;
use std::{thread::sleep, time::Duration};

const FORMAT: &str = "--format 320x48p50";

struct Stream<'a> {
    lab: &'a Lab,
    sender: Running,
    receiver: Running,
}

impl<'a> Stream<'a> {
    fn start(lab: &'a Lab, backend: &str) -> Self {
        let receiver = lab.listen(&format!(
            "grainline receive --listen 192.0.2.2:5004 {FORMAT} --backend {backend} --queue 500 --to crc:got --json"
        ));
        let sender = lab.start_at(
            Side::Sender,
            &format!(
                "grainline send --from bars {FORMAT} --backend {backend} --to 192.0.2.2:5004 --json"
            ),
        );
        lab.wait_for_lines("got", 5);
        Self {
            lab,
            sender,
            receiver,
        }
    }

    /// Lets it run on, ends it, and checks the counters. Returns the frames that were not exact, and the receiver's report.
    fn conclude(self) -> (Vec<usize>, Finished) {
        let lab = self.lab;
        lab.wait_for_lines("got", lab.lines("got") + 120);
        let sent = self.sender.interrupt();
        lab.wait_for_lines("got", sent.number("frames") as usize);
        let received = self.receiver.interrupt();
        lab.run(&format!(
            "grainline copy --from bars {FORMAT} --frames {} --to crc:sent",
            sent.number("frames")
        ));
        let wrong: Vec<_> = lab
            .text("got")
            .lines()
            .zip(lab.text("sent").lines())
            .enumerate()
            .filter(|pair| pair.1.0 != pair.1.1)
            .map(|pair| pair.0)
            .collect();
        assert_eq!(
            received.number("packets") + received.number("packets_lost"),
            sent.number("packets"),
            "{received}"
        );
        assert_eq!(
            received.number("frames"),
            sent.number("frames"),
            "{received}"
        );
        // A mended frame of still bars may come out right.
        assert!(
            (wrong.len()..=wrong.len() + 2).contains(&(received.number("frames_damaged") as usize)),
            "{wrong:?} {received}"
        );
        (wrong, received)
    }
}

#[test]
fn either_process_may_stop_for_a_second() {
    let lab = need!(Lab::veth(1500));
    for backend in ["xdp", "udp"] {
        let stream = Stream::start(&lab, backend);
        for process in [&stream.sender, &stream.receiver] {
            process.signal(Signal::SIGSTOP);
            sleep(Duration::from_secs(1));
            process.signal(Signal::SIGCONT);
            lab.wait_for_lines("got", lab.lines("got") + 5);
        }
        let (wrong, received) = stream.conclude();
        assert_eq!((wrong.len(), received.number("packets_lost")), (0, 0.0));
    }
}

#[test]
fn what_a_stopped_receiver_had_no_room_for_is_counted() {
    let (lab, stream) = (
        need!(Lab::veth(1500)),
        "--format 1080p25 --backend xdp --json",
    );
    let receiver = lab.listen(&format!(
        "grainline receive --listen 192.0.2.2:5004 {stream} --idle 3 --to null"
    ));
    receiver.signal(Signal::SIGSTOP);
    let sent = lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars --to 192.0.2.2:5004 {stream} --frames 15"),
    );
    receiver.signal(Signal::SIGCONT);
    let received = receiver.succeed();
    assert!(received.number("port_overflows") > 0.0, "{received}");
    assert_eq!(
        received.number("packets") + received.number("port_overflows"),
        sent.number("packets"),
        "{received}"
    );
}

#[test]
fn after_the_link_comes_back_only_frames_that_lost_packets_are_wrong() {
    let lab = need!(Lab::veth(1500));
    for backend in ["xdp", "udp"] {
        let mut stream = Stream::start(&lab, backend);
        lab.run_at(Side::Receiver, "ip link set veth1 down");
        stream.receiver.wait_for("the link of veth1 is down");
        sleep(Duration::from_millis(200));
        lab.run_at(Side::Receiver, "ip link set veth1 up");
        let (wrong, received) = stream.conclude();
        let lost_frames = received.number("packets_lost") * received.number("frames")
            / (received.number("packets") + received.number("packets_lost"));
        assert!(
            !wrong.is_empty() && (wrong[wrong.len() - 1] - wrong[0]) as f64 <= lost_frames + 1.0,
            "{wrong:?} {received}"
        );
    }
}

#[test]
fn a_deleted_interface_ends_both_with_its_name() {
    for backend in ["xdp", "udp"] {
        let lab = need!(Lab::veth(1500));
        let stream = Stream::start(&lab, backend);
        lab.run_at(Side::Sender, "ip link del veth0");
        stream
            .sender
            .finish()
            .assert_fails(1, "the interface veth0 has gone");
        assert_eq!(
            stream
                .receiver
                .finish()
                .assert_fails(1, "the interface veth1 has gone")
                .number("frames"),
            lab.lines("got") as f64
        );
    }
}

#[test]
fn a_full_disk_and_a_closed_pipe_are_named_with_the_frames_that_were_written() {
    let lab = need!(Lab::veth(1500));
    let _sender = lab.start_at(
        Side::Sender,
        &format!("grainline send --from bars {FORMAT} --to 239.1.1.1:5004 --iface veth0"),
    );
    let receive = format!("grainline receive --listen 239.1.1.1:5004 --iface veth1 {FORMAT} --to");
    let full = lab
        .start_at(
            Side::Receiver,
            &format!(
                "mkdir small; unshare -m sh -c 'mount -t tmpfs -o size=400k none small; {receive} small/got --json'"
            ),
        )
        .finish();
    assert_eq!(
        full.assert_fails(1, "cannot write to small/got: No space left")
            .json()["sinks"][0]["frames"],
        409_600 / 38_400
    );
    lab.start_at(
        Side::Receiver,
        &format!("{receive} - | head -c 100000 >/dev/null"),
    )
    .finish()
    .assert_fails(1, "cannot write to standard output: Broken pipe");
}

#[test]
fn a_flood_of_rubbish_is_counted_and_harms_no_frame() {
    const FLOOD: usize = 20_000;
    let lab = need!(Lab::veth(1500));
    for backend in ["xdp", "udp"] {
        let (stream, mut random) = (Stream::start(&lab, backend), fastrand::Rng::with_seed(1));
        let socket = lab
            .namespace(Side::Sender)
            .run(|| Ok(std::net::UdpSocket::bind("192.0.2.1:0").unwrap()))
            .unwrap();
        for index in 0..FLOOD {
            let mut bytes = vec![0; random.usize(1..1400)];
            random.fill(&mut bytes);
            // Half of it starts as our RTP does.
            bytes
                .iter_mut()
                .zip([0x80, 96])
                .filter(|_| index % 2 == 0)
                .for_each(|(byte, start)| *byte = start);
            socket.send_to(&bytes, "192.0.2.2:5004").unwrap();
        }
        let (wrong, received) = stream.conclude();
        let counted: f64 = ["packets_malformed", "packets_foreign", "packets_rtcp"]
            .map(|key| received.number(key))
            .iter()
            .sum();
        assert_eq!(
            (wrong.len(), counted, received.number("sender_restarts")),
            (0, FLOOD as f64, 0.0)
        );
    }
}
