//! Faults in a live stream. Each ends in recovery or in a clear error, with true counters.

use grainline_tests::{Finished, Lab, Running, Side, need};
use nix::sys::signal::Signal;
use serde_json::json;
use std::{io::Write, thread::sleep, time::Duration};

const FORMAT: &str = "--format 320x48p50";

struct Stream<'a> {
    lab: &'a Lab,
    sender: Running,
    receiver: Running,
}

impl<'a> Stream<'a> {
    fn start(lab: &'a Lab, backend: &str) -> Self {
        let receiver = lab.listen(&format!(
            "grainline receive --listen 192.0.2.2:5004 {FORMAT} --backend {backend} \
             --queue 500 --to crc:got --json"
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

    /// Lets it run on, ends it, and checks the counters. Returns the frames that were not exact,
    /// and the receiver's report.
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
    let lab = need!(Lab::veth(1500));
    let stream = "--format 1080p25 --backend xdp --json";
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
        sleep(Duration::from_millis(500));

        // The sender waits, so that the outage is no longer for a receiver that is slow to see it.
        stream.sender.signal(Signal::SIGSTOP);
        stream.receiver.wait_for("the link of veth1 is down");
        lab.run_at(Side::Receiver, "ip link set veth1 up");
        stream.sender.signal(Signal::SIGCONT);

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
                "mkdir small; unshare -m sh -c 'mount -t tmpfs -o size=400k none small; \
                 {receive} small/got --json'"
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

/// A packet of random bytes. Every other one starts as our RTP does.
fn rubbish(random: &mut fastrand::Rng, index: usize) -> Vec<u8> {
    let mut bytes = vec![0; random.usize(1..1400)];
    random.fill(&mut bytes);
    if index.is_multiple_of(2) {
        for (byte, start) in bytes.iter_mut().zip([0x80, 96]) {
            *byte = start;
        }
    }
    bytes
}

/// The sender reads its frames from a pipe, and is given the next only when the last has been
/// delivered. That shows that the receiver has read the rubbish before it too, so its ring never
/// holds more than two rounds, however slow it is.
#[test]
fn a_flood_of_rubbish_is_counted_and_harms_no_frame() {
    const ROUNDS: usize = 200;
    const RUBBISH_EACH_ROUND: usize = 100;
    let lab = need!(Lab::veth(1500));
    lab.run(&format!(
        "grainline copy --from zoneplate {FORMAT} --layout v210 --frames {} --to clip crc:sent; \
         mkfifo pipe",
        ROUNDS + 2
    ));
    let clip = lab.read("clip");
    let open_socket = || Ok(std::net::UdpSocket::bind("192.0.2.1:0").unwrap());
    let socket = lab.namespace(Side::Sender).run(open_socket).unwrap();

    for backend in ["xdp", "udp"] {
        let common = format!("{FORMAT} --layout v210 --backend {backend} --json");
        let receiver = lab.listen(&format!(
            "grainline receive --listen 192.0.2.2:5004 {common} --to crc:got"
        ));
        let sender = lab.start_at(
            Side::Sender,
            &format!("grainline send --from - --to 192.0.2.2:5004 {common} <pipe"),
        );
        let mut pipe = std::fs::File::create(lab.path("pipe")).unwrap();
        let mut random = fastrand::Rng::with_seed(1);

        for (round, frame) in clip.chunks(clip.len() / (ROUNDS + 2)).enumerate() {
            pipe.write_all(frame).unwrap();
            // The first frame goes alone so that the receiver knows its sender, and the last so
            // that it follows all the rubbish.
            let is_alone = round == 0 || round == ROUNDS + 1;
            let count = if is_alone { 0 } else { RUBBISH_EACH_ROUND };
            for index in 0..count {
                socket
                    .send_to(&rubbish(&mut random, index), "192.0.2.2:5004")
                    .unwrap();
                // This spreads it among the frame's packets.
                sleep(Duration::from_micros(200));
            }
            lab.wait_for_lines("got", round + 1);
        }
        drop(pipe);
        sender.succeed();

        let received = receiver.interrupt();
        lab.assert_same("got", "sent");
        let counted = received.number("packets_malformed")
            + received.number("packets_foreign")
            + received.number("packets_rtcp");
        assert_eq!(counted as usize, ROUNDS * RUBBISH_EACH_ROUND, "{received}");
        received.assert_keys(json!({"packets_lost": 0, "frames_damaged": 0, "sender_restarts": 0}));
    }
}
