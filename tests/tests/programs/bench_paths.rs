//! `grainline bench` on paths of known behaviour. A busy host may slow its sender, which it must
//! then say, but may never make it claim too much or blame the wrong party.

use grainline_tests::{Bed, Finished, Side, need};
use nix::sys::signal::Signal;
use serde_json::json;
use std::time::Duration;

const LIGHT: &str = "--only timing --rate 2000 --seconds 0.5";

fn figure(run: &Finished, name: &str) -> f64 {
    run.number_at(&format!("/figures/{name}"))
}

#[test]
fn a_rate_limit_is_measured_back_behind_a_shallow_or_a_deep_queue() {
    let bed = need!(Bed::new());
    for limit in ["32k", "2m"] {
        bed.at_bridge(&format!(
            "tc qdisc replace dev out root tbf rate 20mbit burst 16k limit {limit}"
        ));
        let run = bed
            .bench("--only throughput --sizes 1518 --trial 1")
            .succeed();

        // The bucket counts 1514 bytes of each frame.
        let share = figure(&run, "throughput_pps.1518") / (20e6 / 8.0 / 1514.0);
        assert!(share < 1.05, "{run}");
        assert!(share > 0.0, "{run}");
        let party = run.json()["throughput"][0]["limited_by"].clone();
        assert!(party == "the link" || party == "the sender", "{run}");
    }
}

#[test]
fn loss_agrees_with_iperf3_and_has_its_times() {
    let bed = need!(Bed::new());
    let one_in_1000 = "udp length > 1000 numgen inc mod 1000 == 499 drop";

    bed.filter(Side::Receiver, one_in_1000);
    let mut server = (bed.lab).start_at(
        Side::Receiver,
        "exec iperf3 -s -1 -B 192.0.2.2 --forceflush",
    );
    server.wait_for("listening");
    let iperf = "iperf3 -c 192.0.2.2 -u -b 20M -l 1400 -k 2000 -J";
    let theirs = bed
        .lab
        .run_at(Side::Sender, iperf)
        .number_at("/end/sum/lost_packets");

    bed.filter(Side::Receiver, one_in_1000);
    let run = bed
        .bench("--only soak --rate 2000 --seconds 1 --interval 0.25")
        .finish();
    run.assert_fails(3, "LOST 1 packet");
    if figure(&run, "lost_in_sender") == 0.0 {
        assert_eq!(figure(&run, "lost_on_link"), 2.0, "{run}");
        assert_eq!(
            run.number_at("/timing/losses/1/start_seconds"),
            0.7495,
            "{run}"
        );
        assert_eq!(run.number_at("/timing/intervals/2/lost"), 1.0, "{run}");
    }
    // iperf3 also counts what its own socket has no room for, on a busy host.
    assert!(theirs >= 2.0, "iperf3 lost {theirs}");
}

#[test]
fn a_long_path_loses_nothing() {
    let bed = need!(Bed::new());
    let options = "--only timing --rate 100 --sizes 128 --seconds 0.5";
    let run = bed
        .bench_with_delay(|_| Duration::from_millis(600), options)
        .succeed();

    assert_eq!(figure(&run, "lost_on_link"), 0.0, "{run}");
    assert!(figure(&run, "transit_us.min") > 599_000.0, "{run}");
}

#[test]
fn what_never_arrives_is_named_and_fails() {
    let bed = need!(Bed::new());
    bed.at_bridge("ip link set out mtu 1400");
    let run = bed
        .bench(&format!("{LIGHT} --limit lost_in_receiver=0"))
        .finish();
    run.assert_fails(3, "no frame of 1518 bytes arrived")
        .assert_says("the path's MTU is 140");
    assert_eq!(run.json()["checks"][1]["outcome"], "not_judged", "{run}");

    bed.filter(Side::Receiver, "ip daddr 224.0.0.0/4 drop");
    bed.filter(Side::Sender, "ip protocol udp drop");
    let reach = json!({"outward": "arrives", "back": "never_arrives",
                       "multicast": "never_arrives", "group": "239.255.21.10"});
    (bed.bench("--only reach").finish())
        .assert_fails(3, "the return path is dead")
        .assert_keys(json!({"verdict": "missed", "reach": reach}));

    bed.at_bridge("ip link set out nomaster");
    (bed.bench("--junit b.xml").finish()).assert_fails(1, "the link is down");
    assert!(bed.lab.text("b.xml").contains("<error"));
}

#[test]
fn corruption_is_counted_in_noise_and_in_pixels() {
    let bed = need!(Bed::new());
    for load in [
        LIGHT,
        "--only timing --format 320x48p25 --seconds 0.5 --pixels",
    ] {
        bed.filter(
            Side::Receiver,
            "ip protocol udp numgen inc mod 20 == 0 @th,1600,32 set 7",
        );
        let run = bed.bench(load).finish();

        run.assert_fails(3, "arrived corrupted");
        let received = run.number_at("/timing/packets_received");
        assert_eq!(
            figure(&run, "packets_corrupted"),
            (received / 20.0).ceil(),
            "{run}"
        );
    }
}

#[test]
fn loss_is_told_apart_by_direction_with_many_flows_of_multicast() {
    let bed = need!(Bed::new());
    bed.filter(
        Side::Sender,
        "udp length > 1000 numgen inc mod 10 == 0 drop",
    );
    let options = format!("{LIGHT} --both-ways --flows 3 --multicast 239.1.1.1");
    let run = bed.bench(&options).succeed();

    let sent_back =
        run.number_at("/timing/return/packets") - run.number_at("/timing/return/loss/sender");
    assert_eq!(
        run.number_at("/timing/return/loss/link"),
        (sent_back / 10.0).ceil(),
        "{run}"
    );
    assert_eq!(run.number_at("/timing/loss/link"), 0.0, "{run}");
    assert!(run.number_at("/timing/received_by_flow/2") > 0.0, "{run}");
}

#[test]
fn the_longest_burst_is_the_queue_and_the_curve_rises_past_the_limit() {
    let bed = need!(Bed::new());
    bed.at_bridge("tc qdisc add dev out root tbf rate 2mbit burst 3028 limit 30280");
    let run = bed
        .bench("--only burst,curve --sizes 1518 --trial 0.3")
        .succeed();

    // The queue holds 20 frames, and more drain if the sender stalls in the burst.
    assert!(
        (20.0..100.0).contains(&figure(&run, "burst_frames.1518")),
        "{run}"
    );
    assert_eq!(run.json()["bursts"][0]["limited_by"], "the link", "{run}");
    assert!(
        run.number_at("/curves/0/points/0/percent_lost") > 0.0,
        "{run}"
    );
}

#[test]
fn a_sender_that_is_stopped_again_and_again_loses_nothing_on_the_link() {
    let bed = need!(Bed::new());
    bed.at_bridge("tc qdisc add dev out root tbf rate 200mbit burst 32k limit 64k");
    let mut running = bed.bench("--only timing --rate 4000 --seconds 2");

    // Each stop leaves 200 packets overdue, and the queue holds 43.
    while running.is_running() {
        running.signal(Signal::SIGSTOP);
        std::thread::sleep(Duration::from_millis(50));
        running.signal(Signal::SIGCONT);
        std::thread::sleep(Duration::from_millis(250));
    }

    let run = running.finish();
    assert!(figure(&run, "latency_us.max") > 40_000.0, "{run}");
    assert_eq!(figure(&run, "lost_on_link"), 0.0, "{run}");
}

#[test]
fn a_baseline_whose_sender_fell_short_passes_nothing() {
    let bed = need!(Bed::new());
    let mut saved = bed.bench(LIGHT).finish().json();
    saved["timing"]["sender_shortfall"] = json!("the sender held only 50% of the load's rate");
    bed.lab.write("baseline.json", saved.to_string());

    let run = bed
        .bench(&format!("{LIGHT} --baseline baseline.json"))
        .finish();
    run.assert_fails(3, "held only 50% of the load's rate; save another");
}

#[test]
fn a_flow_that_never_arrives_is_named_with_its_port() {
    let bed = need!(Bed::new());
    bed.filter(Side::Receiver, "udp dport 5005 drop");

    let run = bed
        .bench("--only timing --rate 200 --seconds 0.5 --flows 4")
        .finish();
    run.assert_fails(3, "no packet of flow 1, to UDP port 5005, arrived");
}

#[test]
fn a_soak_does_not_pass_while_a_queue_fills() {
    let bed = need!(Bed::new());
    bed.at_bridge("tc qdisc add dev out root tbf rate 1mbit burst 3028 limit 2m");

    // The link carries 82 of these frames a second.
    let run = bed.bench("--only soak --rate 200 --seconds 0.7").finish();

    // The queue drains while the host holds the sender up, and that is no pass either.
    if run.json()["timing"]["sender_shortfall"].is_null() {
        run.assert_fails(3, "the delay does not grow in the soak");
    } else {
        run.assert_fails(3, "the sender held only");
    }
}
