//! What studio networks and other processes do to a stream.

use crate::live::SMALL;
use grainline_tests::{Lab, Side, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;

const GROUP: &str = "239.1.1.1:5004";

fn with_expected(lab: Lab, frames: u32) -> Lab {
    lab.run(&format!(
        "grainline copy --from bars {SMALL} --frames {frames} --to crc:sent"
    ));
    lab
}

#[test]
fn of_two_senders_on_one_group_only_the_filters_is_seen() {
    let lab = with_expected(need!(Lab::veth(1500)), 10);
    let send = format!("grainline send {SMALL} --to {GROUP} --iface veth0 --frames");
    lab.run_at(Side::Sender, &format!("{send} 0 --from bars --sdp s.sdp"));
    for backend in ["xdp", "udp"] {
        let receiver = lab.listen(&format!(
            "grainline receive --sdp s.sdp --backend {backend} --frames 10 --to crc:got --json"
        ));
        lab.run_at(Side::Receiver, "cat /proc/thread-self/net/mcfilter")
            .assert_says("0xef010101 0xc0000201");
        // The other sender is this one's link under another address.
        let other = format!(
            "ip addr flush veth0; ip addr add 192.0.2.9/24 dev veth0; {send} 3 --from ramp \
             --json; ip addr flush veth0; ip addr add 192.0.2.1/24 dev veth0"
        );
        let foreign = lab.run_at(Side::Sender, &other).json()["packets"].clone();
        lab.run_at(Side::Sender, &format!("{send} 10 --from bars"));
        receiver.succeed().assert_keys(
            json!({"packets_foreign": if backend == "xdp" { foreign } else { 0.into() }, "sender_restarts": 0}),
        );
        lab.assert_same("got", "sent");
    }
}

#[test]
fn a_second_process_falls_back_or_is_refused_with_the_reason() {
    let lab = with_expected(need!(Lab::veth(1500)), 5);
    let receive = format!("grainline receive {SMALL} --iface veth1 --frames 5 --json --listen");
    let first = lab.listen(&format!("{receive} {GROUP} --to crc:first"));
    let second = lab.listen(&format!("{receive} 239.1.1.2:5004 --to crc:second"));
    for options in ["", "--backend udp", "--backend xdp"] {
        lab.start_at(
            Side::Receiver,
            &format!("{receive} {GROUP} --to null {options}"),
        )
        .finish()
        .assert_fails(1, "already steers 239.1.1.1:5004");
    }
    lab.run_at(
        Side::Sender,
        &format!(
            "for to in {GROUP} 239.1.1.2:5004; do grainline send --from bars {SMALL} \
         --iface veth0 --frames 5 --to $to; done"
        ),
    );
    first.succeed().assert_keys(json!({"backend": "xdp"}));
    second
        .succeed()
        .assert_keys(json!({"backend": "udp"}))
        .assert_says("another Grainline process owns the AF_XDP port of veth1");
    lab.assert_same("first", "sent");
    lab.assert_same("second", "sent");
}

#[test]
fn of_two_udp_processes_on_one_group_one_stops_and_the_other_loses_nothing() {
    let lab = with_expected(need!(Lab::veth(1500)), 30);
    let receive =
        format!("grainline receive {SMALL} --iface veth1 --listen {GROUP} --backend udp --frames");
    let receivers = [
        lab.listen(&format!("{receive} 3 --to null")),
        lab.listen(&format!("{receive} 30 --to crc:got")),
    ];
    lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars {SMALL} --iface veth0 --frames 30 --to {GROUP}"),
    );
    receivers
        .into_iter()
        .for_each(|receiver| drop(receiver.succeed()));
    lab.assert_same("got", "sent");
}

#[test]
fn another_xdp_program_is_never_replaced() {
    let lab = with_expected(need!(Lab::veth(1500)), 3);
    lab.write(
        "pass.c",
        "__attribute__((section(\"xdp\"))) int theirs(void *context) { return 2; }",
    );
    let theirs = || {
        lab.run_at(
            Side::Receiver,
            "ip link show veth1 | grep prog/xdp | grep -o 'id [0-9]*'",
        )
        .stdout
    };
    for mode in ["xdpdrv", "xdpgeneric"] {
        lab.run_at(
            Side::Receiver,
            &format!(
                "clang -O2 -target bpf -c pass.c; ip link set veth1 {mode} obj pass.o sec xdp"
            ),
        );
        let before = theirs();
        let receiver = lab.listen(&format!(
            "grainline receive {SMALL} --listen 192.0.2.2:5004 --frames 3 --to crc:got --json"
        ));
        lab.run_at(
            Side::Sender,
            &format!("grainline send --from bars {SMALL} --frames 3 --to 192.0.2.2:5004"),
        );
        receiver
            .succeed()
            .assert_keys(json!({"backend": "udp"}))
            .assert_says("another XDP program");
        lab.assert_same("got", "sent");
        assert_eq!(theirs(), before);
        lab.run_at(Side::Receiver, &format!("ip link set veth1 {mode} off"));
    }
}

#[test]
fn after_kill_9_nothing_is_attached_and_both_start_again() {
    let lab = with_expected(need!(Lab::veth(1500)), 5);
    let receive =
        format!("grainline receive {SMALL} --listen 192.0.2.2:5004 --backend xdp --to crc:got");
    let send = format!("grainline send --from bars {SMALL} --to 192.0.2.2:5004 --backend xdp");
    let both = [lab.listen(&receive), lab.start_at(Side::Sender, &send)];
    lab.wait_for_lines("got", 2);
    for process in both {
        process.signal(Signal::SIGKILL);
        process.finish();
    }
    assert!(
        !lab.run_at(Side::Receiver, "ip link show veth1")
            .stdout
            .contains("xdp")
    );
    let receiver = lab.listen(&format!("{receive} --frames 5"));
    lab.run_at(Side::Sender, &format!("{send} --frames 5"));
    receiver.succeed();
    lab.assert_same("got", "sent");
}

#[test]
fn an_interface_with_no_native_xdp_gets_generic_mode_and_a_line_that_says_so() {
    let lab = with_expected(need!(Lab::veth(1500)), 5);
    lab.run_at(
        Side::Receiver,
        "ip link add br0 up type bridge; ip addr flush veth1; \
         ip link set veth1 master br0; ip addr add 192.0.2.2/24 dev br0",
    );
    let receiver = lab.listen(&format!(
        "grainline receive {SMALL} --listen 192.0.2.2:5004 --frames 5 --to crc:got --json"
    ));
    lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars {SMALL} --frames 5 --to 192.0.2.2:5004"),
    );
    receiver
        .succeed()
        .assert_keys(json!({"backend": "xdp"}))
        .assert_says("generic mode");
    lab.assert_same("got", "sent");
}

#[test]
fn multicast_passes_a_snooping_bridge_and_arrives_on_any_queue() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(4);
    // The bridge floods no group, so only a join brings one.
    lab.run_at(
        Side::Sender,
        "ip link add br0 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_query_response_interval 10
         ip link add in type veth peer name port; ip addr flush veth2; ip addr add 198.51.100.1/24 dev in
         for link in port veth2; do ip link set $link master br0; done; for link in br0 port in; do ip link set $link up; done
         ip link set br0 type bridge mcast_querier 1; bridge link set dev veth2 mcast_flood off",
    );
    lab.run(&format!(
        "grainline copy --from bars {SMALL} --frames 5 --to crc:sent"
    ));
    let on_other_queues = || {
        let statistics = lab.run_at(
            Side::Receiver,
            "ethtool -S veth3 | grep -E 'rx_queue_[1-3]_xdp_redirect' | grep -v ': 0$' || true",
        );
        !statistics.stdout.is_empty()
    };
    // The queue follows from a hash of the flow.
    let found = (1..30).any(|group| {
        let to = format!("239.1.1.{group}:5004");
        let receiver = lab.listen(&format!(
            "grainline receive {SMALL} --listen {to} --iface veth3 --backend xdp --to crc:got"
        ));
        eventually("the join", || {
            lab.run_at(Side::Sender, "bridge mdb show")
                .stdout
                .contains(&format!("port veth2 grp 239.1.1.{group} "))
        });
        std::thread::sleep(std::time::Duration::from_millis(200));
        lab.run_at(
            Side::Sender,
            &format!("grainline send --from bars {SMALL} --frames 5 --to {to} --iface in"),
        );
        lab.wait_for_lines("got", 5);
        let elsewhere = on_other_queues();
        receiver.interrupt().assert_says("4 queues");
        lab.assert_same("got", "sent");
        elsewhere
    });
    assert!(found);
}

#[test]
fn vlan_dscp_and_ttl_are_on_the_wire_and_a_router_is_found() {
    let lab = with_expected(need!(Lab::veth(1500)), 1);
    lab.run_at(Side::Sender, "ip route add 203.0.113.0/24 via 192.0.2.2");
    let mac = lab
        .run_at(
            Side::Receiver,
            "ip link set veth1 address 02:00:00:00:00:07; echo 02:00:00:00:00:07",
        )
        .stdout;
    let send = format!("grainline send --from bars {SMALL} --frames 1 --dscp 34 --ttl 7");
    for (options, vlan) in [
        ("--backend xdp --vlan 77", "77"),
        ("--backend xdp", ""),
        ("--backend udp", ""),
    ] {
        let mut tshark = lab.start_at(
            Side::Receiver,
            "tshark -i veth1 -c 1 -f 'udp port 5004 or (vlan and udp port 5004)' -T fields \
             -e vlan.id -e ip.dsfield.dscp -e ip.ttl -e eth.dst",
        );
        eventually("a packet", || {
            lab.run_at(
                Side::Sender,
                &format!("{send} --to 203.0.113.5:5004 {options}"),
            );
            !tshark.is_running()
        });
        assert_eq!(tshark.succeed().stdout, format!("{vlan}\t34\t7\t{mac}"));
    }
    let receiver = lab.listen(&format!(
        "grainline receive {SMALL} --listen {GROUP} --iface veth1 --frames 1 --to crc:got"
    ));
    lab.run_at(
        Side::Sender,
        &format!("{send} --to {GROUP} --iface veth0 --vlan 77 --sdp s.sdp"),
    );
    receiver.succeed();
    lab.assert_same("got", "sent");
    assert!(lab.text("s.sdp").contains("c=IN IP4 239.1.1.1/7\r"));
    lab.start_at(
        Side::Sender,
        &format!("{send} --to {GROUP} --iface veth0 --vlan 77 --backend udp"),
    )
    .finish()
    .assert_fails(2, "type vlan id 77");
}

#[test]
fn capabilities_do_in_place_of_root_and_are_given_up() {
    let lab = need!(Lab::veth(1500));
    let caps = "+net_raw,+net_admin,+bpf,+ipc_lock,+sys_nice";
    lab.run("cp \"$(command -v grainline)\" .; chmod 777 .");
    let user = format!(
        "exec setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps {caps} \
         --ambient-caps {caps} ./grainline"
    );
    let receiver = lab.listen(&format!(
        "{user} receive {SMALL} --listen 192.0.2.2:5004 --to crc:got --json"
    ));
    let sender = lab.start_at(
        Side::Sender,
        &format!("{user} send --from bars {SMALL} --to 192.0.2.2:5004 --json"),
    );
    lab.wait_for_lines("got", 2);
    for process in [sender, receiver] {
        let held = lab.run(&format!(
            "grep -hE '^Cap(Inh|Prm|Eff|Amb)' /proc/{}/task/*/status | cut -f2 | sort -u",
            process.pid()
        ));
        assert_eq!(held.stdout, "0000000000000000\n");
        assert!(
            lab.run(&format!(
                "cut -d' ' -f19 /proc/{}/task/*/stat",
                process.pid()
            ))
            .stdout
            .contains("-20")
        );
        process.interrupt().assert_keys(json!({"backend": "xdp"}));
    }
}

#[test]
fn host_check_gives_found_needed_and_fix_and_holds_no_stream_to_veths_speed() {
    let lab = need!(Lab::veth(1500));
    let report = lab
        .start_at(
            Side::Sender,
            "grainline host check --iface veth0 --format 4320p60 --max-udp 8960 --json",
        )
        .finish();
    let findings = report.json()["findings"].as_array().unwrap().clone();
    assert!(findings.iter().all(|finding| {
        ["found", "needed", "fix"]
            .iter()
            .all(|key| finding[key].as_str().is_some_and(|text| !text.is_empty()))
    }));
    let problems: Vec<_> = findings
        .iter()
        .filter(|finding| finding["status"] == "problem")
        .map(|finding| &finding["name"])
        .collect();
    assert_eq!(
        (report.code, problems),
        (Some(3), vec![&json!("veth0 MTU")])
    );
    lab.run_at(
        Side::Sender,
        "grainline send --from bars --format 2160p120 --to 192.0.2.2:5004 --frames 1 --backend udp",
    );
}

#[test]
fn a_next_hop_that_changes_its_address_is_followed() {
    let lab = need!(Lab::veth(1500));
    let stream = "192.0.2.2:5004 --format 320x90p25";
    let receiver = lab.listen(&format!(
        "grainline receive --listen {stream} --backend udp --to crc:got"
    ));
    let sender = lab.start_at(
        Side::Sender,
        &format!("grainline send --from bars --to {stream} --backend xdp"),
    );
    lab.wait_for_lines("got", 5);
    lab.run_at(
        Side::Receiver,
        "ip link set veth1 address 02:00:00:00:00:77",
    );
    lab.run_at(Side::Sender, "ip neigh flush dev veth0");
    lab.wait_for_lines("got", lab.lines("got") + 10);
    drop((sender.interrupt(), receiver.interrupt()));
}

#[test]
fn a_group_sent_from_the_same_interface_is_received_or_refused_with_the_reason() {
    let lab = need!(Lab::veth(1500));
    for backend in ["udp", "xdp"] {
        let send = format!(
            "grainline send --from bars --format 320x90p25 --to 239.1.1.1:5004 --iface veth0 \
             --sdp s.sdp --backend {backend}"
        );
        let mut sender = lab.start_at(Side::Sender, &send);
        sender.wait_for("sending");
        let received = lab
            .start_at(
                Side::Sender,
                "grainline receive --sdp s.sdp --iface veth0 --frames 3 --to null",
            )
            .finish();
        match backend {
            "udp" => received.assert_fails(0, "3 frames"),
            _ => received.assert_fails(1, "is sent from veth0 by AF_XDP"),
        };
        sender.interrupt();
    }
}

#[test]
fn a_veth_whose_peer_is_read_by_a_thread_loses_nothing() {
    let lab = need!(Lab::veth(1500));
    let stream = "--format 1080p25 --frames 4 --backend xdp --json";
    let receiver = lab.listen(&format!(
        "grainline receive --listen 192.0.2.2:5004 {stream} --idle 20 --to null"
    ));
    // On the sender's own core the thread is always behind.
    lab.run_at(
        Side::Receiver,
        "unshare -m sh -ec 'mount -t sysfs none /sys; \
         echo 1 >/sys/class/net/veth1/threaded'; taskset -pc 0 $(pgrep -n ^napi/veth1)",
    );
    let sent = lab.run_at(
        Side::Sender,
        &format!("grainline send --from bars --to 192.0.2.2:5004 {stream} --pace off --cores 0"),
    );
    assert_eq!(receiver.succeed().number("packets"), sent.number("packets"));
}
