//! Multicast behind a switch that snoops IGMP, and interfaces that are a bridge's ports.

use grainline_tests::{Lab, Running, Side, eventually, need};
use serde_json::json;
use std::time::Duration;

const FORMAT: &str = "--format 320x90p25";

/// Makes `port` the one port of a snooping bridge, which floods no group.
///
/// The bridge snoops once its querier has been on for the time that hosts have to answer. That time
/// is then made 53 minutes, so that no answer to a query can stand in for a join.
fn add_switch(lab: &Lab, name: &str, port: &str, address: &str) {
    lab.run_at(
        Side::Sender,
        &format!(
            "ip link add {name} type bridge mcast_igmp_version 3 mcast_query_response_interval 1
             ip link set {name} type bridge mcast_querier 1
             ip link set {name} type bridge mcast_query_response_interval 2550
             ip addr flush {port}; ip link set {port} master {name}
             bridge link set dev {port} mcast_flood off
             ip addr add {address}/24 dev {name}; ip link set {name} up"
        ),
    );
    eventually("the switch", || {
        let state = lab.run_at(Side::Sender, &format!("ip link show {name}"));
        state.stdout.contains("state UP")
    });
}

/// Whether a switch forwards the group to this port.
fn has_joined(lab: &Lab, port: &str) -> bool {
    let table = lab.run_at(Side::Sender, "bridge mdb show").stdout;
    table.contains(&format!("port {port} grp 239.1.1.1 "))
}

/// Pulls a port's cable and puts it back, so that the switch forgets its groups.
///
/// Linux may start a bridge's port a second after the far end has its carrier. The receivers are
/// held until it has, so that their reports are heard however slow the machine is.
fn replug(lab: &Lab, port: &str, receivers: &[Running]) {
    let pids: Vec<_> = receivers.iter().map(|run| run.pid().to_string()).collect();
    let pids = pids.join(" ");

    lab.run(&format!("kill -STOP {pids}"));
    lab.run_at(
        Side::Sender,
        &format!("ip link set {port} down; ip link set {port} up"),
    );
    eventually("the port to forward", || {
        let state = lab.run_at(Side::Sender, &format!("bridge link show dev {port}"));
        state.stdout.contains("state forwarding")
    });
    lab.run(&format!("kill -CONT {pids}"));
}

#[test]
fn both_paths_are_joined_again_after_every_return_of_carrier() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    add_switch(&lab, "red", "veth0", "192.0.2.1");
    add_switch(&lab, "blue", "veth2", "198.51.100.1");
    let send = format!("grainline send --from bars {FORMAT} --to 239.1.1.1:5004 --iface red,blue");
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));
    assert!(lab.text("s.sdp").contains("a=source-filter"));

    for backend in ["xdp", "udp"] {
        let receiver = lab.listen(&format!(
            "exec grainline receive --sdp s.sdp --iface veth1,veth3 --backend {backend} --idle 600 \
             --to crc:{backend}"
        ));
        for port in ["veth0", "veth2", "veth0", "veth2"] {
            replug(&lab, port, std::slice::from_ref(&receiver));
            eventually("the new join", || has_joined(&lab, port));
        }

        // The new joins are for the SDP's sources, as the first were.
        eventually("the sources", || {
            let table = lab.run_at(Side::Sender, "bridge -d mdb show").stdout;
            table.contains("src 192.0.2.1") && table.contains("src 198.51.100.1")
        });
        let sender = lab.start_at(Side::Sender, &send);
        lab.wait_for_lines(backend, 5);
        sender.interrupt().assert_says("red is stacked");
        receiver
            .interrupt()
            .assert_says("veth3 has its carrier back");
    }
}

#[test]
fn a_port_of_a_bridge_receives_on_every_backend() {
    let lab = need!(Lab::veth(1500));
    lab.run_at(
        Side::Receiver,
        "ip link add br0 up type bridge mcast_snooping 0; ip addr flush veth1
         ip link set veth1 master br0; ip addr add 192.0.2.2/24 dev br0",
    );
    eventually("the bridge", || {
        let state = lab.run_at(Side::Receiver, "ip link show br0");
        state.stdout.contains("state UP")
    });
    lab.run(&format!(
        "grainline copy --from bars {FORMAT} --frames 5 --to crc:sent"
    ));

    for (backend, interface) in [("auto", "br0"), ("udp", "br0"), ("xdp", "veth1")] {
        let receiver = lab.listen(&format!(
            "grainline receive {FORMAT} --listen 239.1.1.1:5004 --iface veth1 --backend {backend} \
             --frames 5 --to crc:got --json"
        ));
        // Only there are the switch's queries heard.
        lab.run_at(Side::Receiver, "ip maddr show br0 | grep 239.1.1.1");
        lab.run_at(
            Side::Sender,
            &format!(
                "grainline send --from bars {FORMAT} --frames 5 --to 239.1.1.1:5004 --iface veth0"
            ),
        );
        receiver
            .succeed()
            .assert_keys(json!({"interface": interface}));
        lab.assert_same("got", "sent");
    }
}

#[test]
fn a_group_that_two_processes_have_is_joined_again() {
    let lab = need!(Lab::veth(1500));
    add_switch(&lab, "red", "veth0", "192.0.2.1");
    let receive = format!(
        "exec grainline receive {FORMAT} --listen 239.1.1.1:5004 --iface veth1 --backend udp \
         --idle 600 --to null"
    );
    let receivers = [lab.listen(&receive), lab.listen(&receive)];

    // Linux repeats the first join within a second, so only the later rounds prove anything.
    for _ in 0..3 {
        // Both must run within one pause, which a stalled machine may deny them now and then.
        eventually("a join", || {
            replug(&lab, "veth0", &receivers);
            (0..20).any(|_| {
                std::thread::sleep(Duration::from_millis(100));
                has_joined(&lab, "veth0")
            })
        });
    }
}
