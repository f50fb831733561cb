//! `grainline bench`. Nothing here depends on how fast the machine is.

use grainline_tests::{Lab, Side, need};
use serde_json::json;

const LIGHT: &str = "--only timing --rate 2000 --seconds 0.5";

#[test]
fn it_runs_on_a_veth_pair_of_its_own_and_writes_files_that_others_read() {
    need!(grainline_tests::root());
    let lab = Lab::live();
    let command = "grainline bench --format 320x90p25 --sizes 64,8998 --trial 0.05 --seconds 0.5 \
         --json --junit b.xml --hdr b.hlog --html b.html";
    let run = lab
        .start(&format!(
            "{command} --limit 'latency_us.max<0' --limit 'streams.320X90p25 >= 0'"
        ))
        .finish();
    let found = run
        .assert_fails(3, "MISSED 1 of 2")
        .assert_keys(json!({"backend": "xdp", "zero_copy": false, "round_trip": false}))
        .json();
    let figure = |name: &str| {
        found["figures"][name]
            .as_f64()
            .unwrap_or_else(|| panic!("{name} of {found}"))
    };
    assert!(
        figure("throughput_pps.64") > 0.0
            && figure("throughput_gbps.8998") > 0.0
            && figure("frame_latency_us.min") > 30_000.0,
        "{found}"
    );
    assert!(
        found["clocks"]["arrival"]
            .as_str()
            .unwrap()
            .contains("eBPF")
            && found["sender"]["driver"] == "veth"
            && found["timing"]["cores"][0]["idle"].is_number()
    );
    assert_eq!(
        lab.run("xmllint --xpath 'concat(count(//testcase), count(//testcase/failure))' b.xml")
            .stdout
            .trim(),
        "21"
    );
    // HdrHistogram's own reader.
    let table = lab
        .run(
            "java -cp /usr/share/java/hdrhistogram.jar org.HdrHistogram.HistogramLogProcessor \
         -i b.hlog -outputValueUnitRatio 1000",
        )
        .stdout;
    let stated = |label: &str| {
        table
            .split(label)
            .nth(1)
            .unwrap()
            .split([',', ']'])
            .next()
            .unwrap()
            .trim_matches([' ', '='])
            .parse::<f64>()
            .unwrap()
    };
    assert_eq!(
        (stated("Total count"), stated("#[Max")),
        (
            found["timing"]["packets_received"].as_f64().unwrap(),
            figure("latency_us.max")
        ),
        "{table}"
    );
}

#[test]
fn without_root_it_uses_loopback_and_compares_with_a_saved_run() {
    let lab = Lab::live();
    let drop = if nix::unistd::geteuid().is_root() {
        "setpriv --bounding-set -all --inh-caps -all"
    } else {
        ""
    };
    let bench = format!("{drop} grainline bench {LIGHT}");
    let mut saved = lab
        .run(&format!("{bench} --json"))
        .assert_says("UDP on loopback")
        .json();
    for (latency, code, says) in [
        (
            1e9,
            0,
            "that was made passed. NOT COMPARED, since this run did not test it: streams.720p50",
        ),
        (-1e9, 3, "latency_us.p50 against the baseline"),
    ] {
        saved["figures"] = json!({"latency_us.p50": latency, "streams.720p50": 3});
        lab.write(
            "saved.json",
            format!("\u{feff}{saved:#}").replace('\n', "\r\n"),
        );
        let run = lab
            .start(&format!("{bench} --baseline saved.json"))
            .finish();

        // A sender that the host holds up proves nothing, and says so.
        if code == 0 && run.stdout.contains("the sender held only") {
            run.assert_fails(3, "NOT JUDGED");
        } else {
            run.assert_fails(code, says);
        }
    }
    lab.start(&format!("{bench} --sizes 512 --baseline saved.json"))
        .finish()
        .assert_fails(2, "use the same options");
    lab.start(&format!("{bench} --limit 'latency_us.p98<5'"))
        .finish()
        .assert_fails(2, "latency_us.p99.9");
}

#[test]
fn a_far_end_reports_or_reflects_and_loss_on_the_link_is_counted_exactly() {
    let lab = need!(Lab::veth(1500));
    for backend in ["xdp", "udp"] {
        let server = lab.listen(&format!(
            "grainline bench --serve 192.0.2.2:5004 --backend {backend}"
        ));
        let dropping = "nft 'add table t; add chain t c { type filter hook input priority 0; }; \
             add rule t c udp dport 5004 numgen inc mod 10 == 3 counter drop'";
        lab.run_at(Side::Receiver, dropping);
        let mut lost = 0;
        for (latency, round_trip) in [("auto", false), ("round-trip", true)] {
            let run = lab.run_at(
                Side::Sender,
                &format!(
                    "grainline bench --to 192.0.2.2:5004 --backend {backend} \
                     --latency {latency} {LIGHT} --json"
                ),
            );
            let found = run
                .assert_keys(json!({"backend": backend, "round_trip": round_trip}))
                .json();
            assert!(
                found["figures"]["lost_in_receiver"] == 0.0
                    && found["figures"]["latency_us.min"].as_f64() > Some(0.0),
                "{found}"
            );
            lost += found["figures"]["lost_on_link"].as_f64().unwrap() as u64;
        }
        // AF_XDP takes its packets before the firewall sees them.
        assert_eq!(lost > 0, backend == "udp");
        lab.run_at(Side::Receiver, "nft list table t; nft delete table t")
            .assert_says(&format!("counter packets {lost} "));
        server.interrupt();
    }
    lab.start_at(Side::Sender, "grainline bench --to 192.0.2.2:5004")
        .finish()
        .assert_fails(1, "--serve 192.0.2.2:5004");
}

#[test]
fn the_search_stays_below_a_known_bottleneck_and_blames_the_link() {
    const SEARCH: &str = "grainline bench --to 192.0.2.2:5004 --backend udp --sizes 1518 \
                          --format 320x48p25 --trial 0.3 --json";
    let lab = need!(Lab::veth(1500));
    let server = lab.listen("grainline bench --serve 192.0.2.2:5004 --backend udp");
    lab.run_at(
        Side::Sender,
        "tc qdisc add dev veth0 root tbf rate 20mbit burst 20k limit 50k",
    );
    let run = lab.run_at(Side::Sender, &format!("{SEARCH} --only throughput,streams"));

    // A stream is 8 Mb/s, and the bucket and the queue pass a tenth more in so short a trial.
    assert!(
        run.number_at("/figures/throughput_gbps.1518") < 0.024,
        "{run}"
    );
    assert!(run.number_at("/streams/0/streams") <= 2.0, "{run}");
    assert_eq!(run.number_at("/throughput/0/loss_above/receiver"), 0.0);

    // A sender that the host holds up shows less than the link would have carried, and says so.
    let culprit = &run.json()["throughput"][0]["limited_by"];
    assert!(culprit == "the link" || culprit == "the sender", "{run}");

    // A link that loses every other packet fails every trial, however slow the sender is.
    lab.run_at(Side::Sender, "tc qdisc del dev veth0 root");
    lab.run_at(
        Side::Receiver,
        "nft 'add table t; add chain t c { type filter hook input priority 0; }; \
         add rule t c udp dport 5004 numgen inc mod 2 == 0 drop'",
    );
    let run = lab.run_at(Side::Sender, &format!("{SEARCH} --only throughput"));
    assert_eq!(
        run.json()["throughput"][0]["limited_by"],
        "the link",
        "{run}"
    );
    assert!(
        run.number_at("/throughput/0/loss_above/link") > 0.0,
        "{run}"
    );
    assert_eq!(run.number_at("/throughput/0/packets_per_second"), 0.0);
    server.interrupt();
}

#[test]
fn it_runs_between_two_ports_of_one_machine() {
    let lab = need!(Lab::veth(1500));
    lab.run_at(
        Side::Sender,
        "ip link add p0 type veth peer name p1; for n in 0 1; \
         do ip addr add 10.0.0.1$n/24 dev p$n; ip link set p$n up; done",
    );
    let found = lab
        .run_at(
            Side::Sender,
            &format!("grainline bench --iface p0,p1 {LIGHT} --json"),
        )
        .assert_keys(json!({"link": "from p0 to p1"}))
        .json();
    assert!(
        found["timing"]["packets_received"].as_u64() > Some(0)
            && found["figures"]["lost_on_link"] == 0.0,
        "{found}"
    );
    lab.start_at(Side::Sender, "grainline bench --iface p0,p1 --sizes 4000")
        .finish()
        .assert_fails(2, "above the MTU");
}
