//! Flows that are spread over several cores, as the kernel sees them.

use grainline_tests::{Lab, Running, Side, need, two_cores};
use serde_json::{Value, json};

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
