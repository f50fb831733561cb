//! IS-05 switches one flow of a live sender at a time, and tshark judges what the others did.

use crate::nmos::{NODE, activate, id_of, transport_file};
use grainline_tests::captures::{Tcpdump, flow, read_frames};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const VIDEO: &str = "239.1.1.1:5004";
const AUDIO: &str = "239.1.1.1:5006";
const ANCILLARY: &str = "239.1.1.1:5008";
const MOVED_VIDEO: &str = "192.0.2.2:5010";
const MOVED_AUDIO: &str = "239.1.1.1:5012";
const FIRST_PATH: &str = "veth1.pcap";
const SECOND_PATH: &str = "veth3.pcap";

/// An RTP packet, as tshark reads it.
struct Rtp {
    destination: String,
    ssrc: String,
    sequence: u16,
    timestamp: u32,
    marker: bool,
}

fn dissect(lab: &Lab, capture: &str) -> Vec<Rtp> {
    let listing = lab.run(&format!(
        "tshark -r {capture} -d udp.port==5004-5012,rtp -Y 'rtp && !icmp' -T fields -e ip.dst \
         -e udp.dstport -e rtp.ssrc -e rtp.seq -e rtp.timestamp -e rtp.marker"
    ));
    let read = |line: &str| {
        let fields: Vec<_> = line.split('\t').collect();
        Rtp {
            destination: format!("{}:{}", fields[0], fields[1]),
            ssrc: fields[2].to_owned(),
            sequence: fields[3].parse().unwrap(),
            timestamp: fields[4].parse().unwrap(),
            marker: matches!(fields[5], "1" | "True"),
        }
    };
    listing.stdout.lines().map(read).collect()
}

/// The packets to any of these addresses, which must have one SSRC and an unbroken sequence.
#[track_caller]
fn unbroken<'a>(packets: &'a [Rtp], addresses: &[&str]) -> Vec<&'a Rtp> {
    let is_ours = |packet: &&Rtp| addresses.contains(&packet.destination.as_str());
    let flow: Vec<_> = packets.iter().filter(is_ours).collect();
    assert!(flow.len() > 3, "{addresses:?}");
    for pair in flow.windows(2) {
        assert_eq!(pair[0].ssrc, pair[1].ssrc, "{addresses:?}");
        assert_eq!(
            pair[0].sequence.wrapping_add(1),
            pair[1].sequence,
            "{addresses:?}"
        );
        assert!(pair[1].timestamp.wrapping_sub(pair[0].timestamp) as i32 >= 0);
    }
    flow
}

/// A studio that sends video, audio and ancillary data on two paths, which are being captured.
struct Plant<'a> {
    lab: &'a Lab,
    studio: Studio,
}

impl<'a> Plant<'a> {
    /// Call it in the sender's namespace.
    fn start(lab: &'a Lab, backend: &str) -> Self {
        // Otherwise veth would pass a UDP socket's batch on as one packet.
        lab.run("ip link set veth0 gso_max_segs 1; ip link set veth2 gso_max_segs 1");
        lab.write(
            "s.toml",
            format!(
                "version = 1\n[network]\nbackend = '{backend}'\n[[channel]]\nname = 'a'\n\
                 from = 'bars'\nformat = '160x90p50'\naudio = 'tone'\ntimecode = '10:00:00:00'\n\
                 to = '{VIDEO}'\niface = ['veth0', 'veth2']\n"
            ),
        );
        let studio = Studio::start(lab);
        studio.wait_for("a", |channel| {
            channel["senders"][0]["frames"].as_u64() > Some(3)
        });
        eventually("the senders", || {
            studio
                .get(&format!("{NODE}/senders"))
                .as_array()
                .unwrap()
                .len()
                == 3
        });
        Self { lab, studio }
    }

    fn patch(&self, essence: &str, change: Value) {
        let id = id_of(&self.studio, "senders", &format!("a {essence}"));
        activate(&self.studio, "senders", &id, change);
    }

    /// Sends the first leg of an essence to another address.
    fn move_to(&self, essence: &str, address: &str) {
        let (ip, port) = address.split_once(':').unwrap();
        let leg = json!({"destination_ip": ip, "destination_port": port.parse::<u16>().unwrap()});
        self.patch(essence, json!({"transport_params": [leg, {}]}));
    }

    /// An essence's IS-04 resource, which has its version, and its SDP.
    fn published(&self, essence: &str) -> (Value, String) {
        let id = id_of(&self.studio, "senders", &format!("a {essence}"));
        let resource = self.studio.get(&format!("{NODE}/senders/{id}"));
        (resource, transport_file(&self.studio, &id))
    }

    fn count(&self, capture: &str, address: &str) -> usize {
        flow(&read_frames(self.lab, capture), address).len()
    }

    fn await_packets(&self, capture: &str, address: &str) {
        let before = self.count(capture, address);
        eventually(address, || self.count(capture, address) > before + 3);
    }

    /// Waits until some frames of ancillary data pass with no packet to this address.
    fn await_silence(&self, capture: &str, address: &str) {
        eventually(address, || {
            let before = self.count(capture, address);
            self.await_packets(capture, ANCILLARY);
            self.count(capture, address) == before
        });
    }

    fn await_alarm(&self, text: &str, is_raised: bool) {
        self.studio.wait_for("a", |channel| {
            channel["alarms"].to_string().contains(text) == is_raised
        });
    }

    fn switch_each_flow(&self) {
        self.await_packets(FIRST_PATH, VIDEO);
        self.move_to("video", MOVED_VIDEO);
        self.await_packets(FIRST_PATH, MOVED_VIDEO);
        self.move_to("audio", MOVED_AUDIO);
        self.await_packets(FIRST_PATH, MOVED_AUDIO);

        // The audio is left only its second leg, and its SDPs say so.
        self.patch(
            "audio",
            json!({"transport_params": [{"rtp_enabled": false}, {}]}),
        );
        self.await_silence(FIRST_PATH, MOVED_AUDIO);
        let source = "239.1.1.1 198.51.100.1";
        assert!(self.published("audio").1.contains(source));
        let whole = self
            .studio
            .ask("GET", "api/channels/a/senders/1/sdp", "")
            .body;
        assert_eq!(whole.matches(source).count(), 3, "{whole}");

        self.patch("video", json!({"master_enable": false}));
        self.await_silence(SECOND_PATH, VIDEO);
        self.patch("video", json!({"master_enable": true}));
        self.await_packets(FIRST_PATH, MOVED_VIDEO);
    }

    fn give_the_video_bad_addresses(&self) {
        for (address, cause) in [
            ("192.0.2.1:5010", "the route to it is by lo"),
            (ANCILLARY, "the ancillary data goes there"),
            ("192.0.2.77:5010", "it does not answer ARP"),
        ] {
            self.move_to("video", address);
            self.await_alarm(
                &format!("the video is not sent to {address}: {cause}"),
                true,
            );
            self.await_packets(SECOND_PATH, VIDEO);
        }

        self.lab
            .run_at(Side::Receiver, "ip addr add 192.0.2.77/24 dev veth1");
        self.await_packets(FIRST_PATH, "192.0.2.77:5010");
        self.await_alarm("is not sent", false);
    }
}

fn assert_flows_are_switched_alone(backend: &str) {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    let inside = || {
        // tcpdump loses packets while it sets its filter, so it starts first.
        let captures = ["veth1", "veth3"].map(|name| Tcpdump::start(&lab, name));
        let mut plant = Plant::start(&lab, backend);
        let published = plant.published("ancillary");

        plant.switch_each_flow();
        plant.give_the_video_bad_addresses();
        assert_eq!(plant.published("ancillary"), published);

        for capture in captures {
            capture.stop_after(1, ANCILLARY);
        }
        plant.studio.stop();
        Ok(())
    };
    lab.namespace(Side::Sender).run(inside).unwrap();

    let first = dissect(&lab, FIRST_PATH);
    let second = dissect(&lab, SECOND_PATH);
    unbroken(&first, &[AUDIO, MOVED_AUDIO]);
    unbroken(&second, &[AUDIO]);
    unbroken(&second, &[VIDEO]);
    unbroken(&first, &[ANCILLARY]);
    let ancillary = unbroken(&second, &[ANCILLARY]);

    // The video moved and stopped only after a frame's last packet.
    let video = unbroken(&first, &[VIDEO, MOVED_VIDEO]);
    for pair in video.windows(2) {
        let is_same_frame = pair[0].timestamp == pair[1].timestamp;
        assert_eq!(pair[0].marker, !is_same_frame);
        assert!(pair[0].marker || pair[0].destination == pair[1].destination);
    }

    // A busy machine may skip a frame on all flows, so the untouched one tells which there were.
    let pictures: BTreeSet<_> = video.iter().map(|packet| packet.timestamp).collect();
    let mut has_picture: Vec<_> = ancillary
        .iter()
        .map(|data| pictures.contains(&data.timestamp))
        .collect();
    has_picture.dedup();
    let stretches = has_picture.iter().filter(|&&is_on| is_on).count();
    assert_eq!(stretches, 2, "only the stop may leave a gap");
}

#[test]
fn one_flow_is_switched_and_the_others_go_on_unbroken_on_af_xdp() {
    assert_flows_are_switched_alone("xdp");
}

#[test]
fn one_flow_is_switched_and_the_others_go_on_unbroken_on_udp() {
    assert_flows_are_switched_alone("udp");
}

#[test]
fn a_flow_whose_only_leg_loses_its_link_holds_up_no_other() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    let inside = || {
        let capture = Tcpdump::start(&lab, "veth1");
        let mut plant = Plant::start(&lab, "xdp");
        plant.patch(
            "video",
            json!({"transport_params": [{"rtp_enabled": false}, {}]}),
        );
        plant.await_silence(FIRST_PATH, VIDEO);

        // This is more than the port's ring holds.
        lab.run("ip link set veth2 down");
        plant.studio.wait_for("a", |channel| {
            channel["senders"][0]["packets_lost"].as_u64() > Some(3000)
        });
        plant.await_packets(FIRST_PATH, AUDIO);
        capture.stop_after(1, AUDIO);
        plant.studio.stop();
        Ok(())
    };
    lab.namespace(Side::Sender).run(inside).unwrap();
    unbroken(&dissect(&lab, FIRST_PATH), &[AUDIO]);
}
