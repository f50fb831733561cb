//! Flows that are spread over several cores, as the kernel sees them.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Running, Side, eventually, need, two_cores};
use serde_json::{Value, json};
use std::fs;

/// The packets that AF_XDP has taken from each receive queue of veth3.
fn packets_by_queue(lab: &Lab) -> Vec<u64> {
    let statistics = lab.run_at(Side::Receiver, "ethtool -S veth3").stdout;
    let counts = statistics.lines().filter_map(|line| {
        let (name, count) = line.trim().split_once(": ")?;
        let is_wanted = name.starts_with("rx_queue_") && name.ends_with("_xdp_redirect");
        is_wanted.then(|| count.parse().unwrap())
    });
    counts.collect()
}

/// Starts a far end that seems to be another machine, so that each end uses all of its cores.
fn serve_as_another_machine(lab: &Lab, options: &str) -> Running {
    lab.write("boot_id", "another\n");
    lab.listen(&format!(
        "exec unshare -m sh -c 'mount --bind boot_id /proc/sys/kernel/random/boot_id && \
         exec grainline bench --cores 0,1 {options}'"
    ))
}

fn bench(lab: &Lab, options: &str) -> Value {
    let command = format!(
        "grainline bench --cores 0,1 --only timing --rate 500 --seconds 0.5 --json {options}"
    );
    let found = lab.run_at(Side::Sender, &command).json();

    let figure = |name: &str| found["figures"][name].as_f64().unwrap();
    let received = found["timing"]["packets_received"].as_f64().unwrap();
    assert_eq!(received + figure("lost_in_sender"), 250.0, "{found}");
    assert_eq!(figure("packets_reordered"), 0.0, "{found}");
    found
}

#[test]
fn bench_sends_a_flow_from_each_core_and_queue() {
    need!(two_cores());
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(2);
    let server = serve_as_another_machine(&lab, "--serve 198.51.100.2:5004 --backend xdp");

    let found = bench(&lab, "--to 198.51.100.2:5004 --latency one-way");
    assert_eq!(
        found["sender"]["threads"],
        json!([{"core": 1, "queue": 0, "flows": [0]}, {"core": 0, "queue": 1, "flows": [1]}])
    );
    let queues = packets_by_queue(&lab);
    assert!(queues.iter().all(|&packets| packets > 0), "{queues:?}");
    assert_eq!(found["timing"]["packets_received"], queues[0] + queues[1]);

    // A veth takes no steering rules.
    assert_eq!(
        found["receiver"]["threads"],
        json!([{"core": 0, "queue": null, "flows": [0, 1]}])
    );
    let reason = found["receiver"]["fewer_cores"].as_str().unwrap();
    assert!(reason.contains("cannot steer"), "{reason}");

    bench(&lab, "--to 198.51.100.2:5004 --latency round-trip");
    server.interrupt();
}

#[test]
fn bench_receives_on_each_core_by_udp_and_sends_on_one_with_one_queue() {
    need!(two_cores());
    let lab = need!(Lab::veth(1500));
    let server = serve_as_another_machine(&lab, "--serve 192.0.2.2:5004 --backend udp");

    let found = bench(&lab, "--to 192.0.2.2:5004 --latency one-way");
    assert_eq!(
        found["receiver"]["threads"],
        json!([{"core": 0, "queue": null, "flows": [0]}, {"core": 1, "queue": null, "flows": [1]}])
    );
    assert_eq!(
        found["sender"]["threads"],
        json!([{"core": 1, "queue": 0, "flows": [0, 1]}])
    );
    let reason = found["sender"]["fewer_cores"].as_str().unwrap();
    assert!(reason.contains("1 queue(s)"), "{reason}");
    server.interrupt();
}

/// A late link is awaited for two frame periods, so at this rate a busy host loses none.
const QUAD: &str = "--from zoneplate --format 384x96p1";

/// The cores that each of a process's threads with this name is confined to, in rising order.
fn affinities(process: &Running, name: &str) -> Vec<String> {
    let mut lists = Vec::new();
    for task in fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap() {
        let status = fs::read_to_string(task.unwrap().path().join("status")).unwrap_or_default();
        let field = |key| status.lines().find_map(|line| line.strip_prefix(key));
        if field("Name:\t") == Some(name) {
            lists.extend(field("Cpus_allowed_list:\t").map(str::to_owned));
        }
    }
    lists.sort();
    lists
}

/// Sends ten frames as four links, with both ends given both cores, and compares what arrives.
/// Returns the summaries of the sender and of the receiver.
fn send_four_links(lab: &Lab, way: &str, receiving: &str, threads: &[&str]) -> [Value; 2] {
    let send = format!("grainline send {QUAD} --split 2si {way} --pace off --sdp s.sdp");
    lab.run(&format!("grainline copy {QUAD} --frames 10 --to crc:sent"));
    lab.run_at(Side::Sender, &format!("{send} --frames 0"));

    let receiver = lab.listen(&format!(
        "exec grainline receive --sdp s.sdp {receiving} --cores 0,1 --frames 10 --queue 16 \
         --to crc:got --json"
    ));
    eventually("the receiving threads", || {
        affinities(&receiver, "receive") == threads
    });
    let sent = lab.run_at(
        Side::Sender,
        &format!("{send} --cores 0,1 --frames 10 --json"),
    );
    let received = receiver.succeed();

    lab.assert_same("got", "sent");
    [sent.json(), received.json()]
}

#[test]
fn four_links_leave_by_a_queue_for_each_core_and_arrive_whole() {
    need!(two_cores());
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(2);

    let way = "--to 239.1.1.1:5004 --iface veth2";
    let [sent, received] = send_four_links(&lab, way, "--iface veth3", &["0"]);
    assert_eq!(
        sent["threads"],
        json!([
            {"core": 1, "queues": [0], "links": [1, 3]},
            {"core": 0, "queues": [1], "links": [2, 4]},
        ])
    );
    let half = sent["packets"].as_u64().unwrap() / 2;
    assert_eq!(packets_by_queue(&lab), [half, half]);

    assert_eq!(
        received["threads"],
        json!([{"core": 0, "queues": [null], "links": [1, 2, 3, 4]}])
    );
    let reason = received["fewer_cores"].as_str().unwrap();
    assert!(reason.contains("veth3 cannot steer"), "{reason}");
}

#[test]
fn four_links_share_the_only_queue_and_are_received_on_each_core_by_udp() {
    need!(two_cores());
    let lab = need!(Lab::veth(1500));

    let way = "--to 239.1.1.1:5004 --iface veth0";
    let [sent, received] = send_four_links(&lab, way, "--iface veth1 --backend udp", &["0", "1"]);
    assert_eq!(sent["backend"], "xdp");
    assert_eq!(
        sent["threads"],
        json!([{"core": 1, "queues": [0], "links": [1, 2, 3, 4]}])
    );
    let reason = sent["fewer_cores"].as_str().unwrap();
    assert!(reason.contains("veth0 has 1 queue"), "{reason}");

    assert_eq!(
        received["threads"],
        json!([
            {"core": 0, "queues": [null], "links": [1, 3]},
            {"core": 1, "queues": [null], "links": [2, 4]},
        ])
    );
}

#[test]
fn a_sender_pins_a_thread_to_each_core_unless_it_paces_by_the_wire() {
    need!(two_cores());
    let lab = Lab::live();
    let send = "exec grainline send --from bars --format 720x576p25 --split square \
                --to 239.1.1.1:5004 --backend null --cores 0,1";

    for (pacer, threads, says) in [
        ("software", &["0", "1"][..], "core 0: link 2, 4"),
        ("wire --link-speed 1G", &["1"], "one thread for a link"),
    ] {
        let mut sender = lab.start(&format!("{send} --pacer {pacer}"));
        sender.wait_for("sending 576p25");
        eventually("the sending threads", || {
            affinities(&sender, "send") == threads
        });
        sender.interrupt().assert_says(says);
    }
}

#[test]
fn a_studio_spreads_its_senders_but_leaves_receivers_their_half() {
    need!(two_cores());
    let lab = Lab::live();
    let sender = |name: &str, port: u16| {
        format!(
            "[[channel]]\nname = '{name}'\nfrom = 'bars'\nformat = '256x144p25'\n\
             to = '127.0.0.1:{port}'\n"
        )
    };
    let senders = format!(
        "version = 1\n[network]\ncores = [0, 1]\n{}{}",
        sender("a", 5204),
        sender("b", 5214)
    );
    let receiver = "[[channel]]\nname = 'in'\nfrom = '127.0.0.1:5204'\nformat = '256x144p25'\n";
    let core_of = |studio: &Studio, channel: &str, stream: &str| {
        let pointer = format!("{stream}/threads/0/core");
        let status = studio.wait_for(channel, |status| status.pointer(&pointer).is_some());
        status.pointer(&pointer).unwrap().as_u64().unwrap()
    };

    lab.write("s.toml", &senders);
    let mut studio = Studio::start(&lab);
    let [a, b] = ["a", "b"].map(|name| core_of(&studio, name, "/senders/0"));
    assert_ne!(a, b);
    studio.stop();

    lab.write("s.toml", senders + receiver);
    let studio = Studio::start(&lab);
    let cores = ["a", "b"].map(|name| core_of(&studio, name, "/senders/0"));
    assert_eq!(cores, [1, 1]);
    assert_eq!(core_of(&studio, "in", "/receiver"), 0);
}
