//! `grainline selftest`, on paths and cards that are sound and on some with a planted fault.

use grainline_net::host::Namespace;
use grainline_tests::{Finished, Lab, need, root};
use serde_json::Value;

const SELFTEST: &str = "grainline selftest --json --report report.txt";
const BRIEFLY: &str = "--format 320x48p25 --seconds 0.3";

/// The interfaces `red` and `blue`, each cabled to a port of a bridge.
const SWITCHED_PAIR: &str = "
    ip link add switch up type bridge mcast_snooping 0
    for end in red:1 blue:2; do
        name=${end%:*}
        ip link add $name type veth peer name to-$name
        ip link set to-$name master switch up
        ip addr add 192.0.2.${end#*:}/24 dev $name
        ip link set $name up
    done
    until [ $(bridge link | grep -c forwarding) = 2 ]; do sleep 0.05; done
    nft 'add table bridge t; add chain bridge t c { type filter hook forward priority 0; }'";

/// Runs a script where the switched pair is, and with this rule on the bridge.
fn on_switched_pair(lab: &Lab, rule: &str, script: &str) -> Finished {
    let script = format!("{SWITCHED_PAIR}\nnft 'add rule bridge t c {rule}'\n{script}");
    let namespace = Namespace::new().unwrap();
    namespace.run(|| Ok(lab.start(&script))).unwrap().finish()
}

/// The line with this name, such as `red unicast` or `exact frames`.
#[track_caller]
fn line(run: &Finished, name: &str) -> Value {
    let name_of = |line: &Value| {
        let words = [&line["interface"], &line["test"]].map(Value::as_str);
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    };
    let report = run.json();
    let mut lines = report["lines"].as_array().unwrap().iter();
    let found = lines.find(|line| name_of(line) == name);
    found.unwrap_or_else(|| panic!("no {name}: {run}")).clone()
}

#[track_caller]
fn assert_results(run: &Finished, result: &str, names: &[&str]) {
    for name in names {
        assert_eq!(line(run, name)["result"], result, "{name} of {run}");
    }
}

#[track_caller]
fn assert_fails(run: &Finished, name: &str, found: &str, fix: &str) {
    assert_eq!(run.code, Some(3), "{run}");
    assert_results(run, "fail", &[name]);
    let line = line(run, name);
    assert!(line["found"].as_str().unwrap().contains(found), "{line}");
    assert!(line["fix"].as_str().unwrap().contains(fix), "{line}");
}

#[test]
fn a_sound_path_passes_and_the_machine_is_left_as_it_was() {
    need!(root());
    let lab = Lab::live();
    let state = "(ip -d link show red; ip -d link show blue; ip addr; ip -4 maddr; ethtool -k red)";
    let run = on_switched_pair(
        &lab,
        "counter",
        &format!(
            "sysctl -qw net.ipv6.conf.all.disable_ipv6=1
             {state} | grep -v '_timer\\|bridge_slave\\|switch' >before
             {SELFTEST} --iface red,blue {BRIEFLY} || status=$?
             {state} | grep -v '_timer\\|bridge_slave\\|switch' >after
             exit ${{status:-0}}"
        ),
    );

    let crossings = [
        "red unicast",
        "red multicast",
        "blue unicast",
        "blue multicast",
    ];
    assert_results(&run, "pass", &crossings);
    assert_results(&run, "pass", &["red link", "exact frames"]);
    let beyond_veth = [
        "red zero-copy",
        "blue steering",
        "blue timestamps",
        "software pacer, narrow",
        "wire pacer, narrow",
    ];
    assert_results(&run, "not_judged", &beyond_veth);
    // Only the rate depends on how busy the machine is.
    let is_slow = line(&run, "full rate")["result"] == "fail";
    assert_eq!(run.code, Some(if is_slow { 3 } else { 0 }), "{run}");

    lab.assert_same("before", "after");
    let report = lab.text("report.txt");
    let kernel = lab.run("uname -r").stdout;
    for fact in [kernel.trim(), "red: driver veth", "hugepages", "not judged"] {
        assert!(report.contains(fact), "no {fact} in {report}");
    }
}

#[test]
fn each_planted_fault_of_the_path_fails_its_own_line() {
    need!(root());
    let lab = Lab::live();
    let run = |rule: &str, wait: u32| {
        let command = format!("{SELFTEST} --iface red,blue {BRIEFLY} --wait {wait}");
        on_switched_pair(&lab, rule, &command)
    };

    let no_multicast = run("iif to-red ip daddr 224.0.0.0/4 drop", 3);
    assert_fails(&no_multicast, "blue multicast", "nothing", "IGMP querier");
    assert_results(&no_multicast, "pass", &["red multicast", "exact frames"]);

    let lossy = run(
        "iif to-red udp dport 52110 numgen inc mod 50 == 40 drop",
        30,
    );
    assert_fails(&lossy, "exact frames", "were lost", "cable");
    assert_results(&lossy, "pass", &["red unicast"]);
    assert_results(&lossy, "not_judged", &["full rate", "software pacer, wide"]);

    let corrupting = run(
        "udp dport 52110 numgen inc mod 50 == 40 @th,800,16 set 0",
        30,
    );
    assert_fails(&corrupting, "exact frames", "other bytes", "direct cable");
}

#[test]
fn a_dead_path_passes_nothing_and_a_link_that_is_down_stays_down() {
    need!(root());
    let lab = Lab::live();
    let command = format!("{SELFTEST} --iface red,blue --wait 0.2");

    let dead = on_switched_pair(&lab, "drop", &command);
    assert_fails(&dead, "blue unicast", "nothing", "cabled together");
    assert_results(&dead, "not_judged", &["exact frames", "full rate"]);

    let script = format!(
        "ip link set blue down; {command} || status=$?; ip link show blue >&2; exit $status"
    );
    let down = on_switched_pair(&lab, "counter", &script);
    assert_fails(&down, "blue link", "down", "ip link set blue up");
    assert_results(&down, "not_judged", &["red multicast", "exact frames"]);
    down.assert_says("state DOWN");

    let small = on_switched_pair(
        &lab,
        "counter",
        &format!("ip link set red mtu 1200; {command}"),
    );
    assert_fails(&small, "red link", "MTU is 1200", "mtu 1500");
}

#[test]
fn interfaces_that_need_no_cable_between_them_are_refused() {
    need!(root());
    let lab = Lab::offline();
    let macvlans =
        "for name in m1 m2; do ip link add $name link red up type macvlan mode bridge; done";

    for (interfaces, cause) in [("m1,m2", "stacked"), ("to-red,blue", "a port of switch")] {
        let script = format!(
            "{macvlans}; grainline host check --iface {interfaces} >findings || true
             {SELFTEST} --iface {interfaces}"
        );
        on_switched_pair(&lab, "counter", &script).assert_fails(2, cause);
        assert!(lab.text("findings").contains(cause));
    }
}

#[test]
fn a_looped_card_passes_and_a_driver_that_copies_or_a_missing_cable_fails() {
    let lab = Lab::live();
    lab.build_card_driver();
    let run = |driver: &str, wait: f64| {
        let options = format!("--decklink 0,0 --format 576i50 --seconds 0.5 --wait {wait}");
        lab.start(&format!("fake-decklink {driver} -- {SELFTEST} {options}"))
            .finish()
    };

    let sound = run("--loop", 30.0);
    assert_results(&sound, "pass", &["card pictures", "card memory"]);
    assert!(lab.text("report.txt").contains("Desktop Video 1"));

    let copying = run("--loop --ignore-allocator", 30.0);
    assert_results(&copying, "pass", &["card pictures"]);
    assert_fails(
        &copying,
        "card memory",
        "memory of its own",
        "Desktop Video",
    );

    let refusing = run("--loop --refuse 5:2", 30.0);
    assert_fails(
        &refusing,
        "card timing",
        "refused 2 frames",
        "Desktop Video",
    );

    let other_signal = run("--format 576i50", 1.0);
    assert_results(&other_signal, "fail", &["card pictures"]);
    assert_results(&other_signal, "not_judged", &["card timing"]);
}

#[test]
fn both_drivers_of_the_virtual_machine_show_zero_copy_and_exact_frames() {
    let lab = Lab::live();
    for (nic, driver) in [("igb", "igb"), ("virtio", "virtio_net")] {
        let command = format!("vm --nic {nic} {SELFTEST} --iface nic0,nic1 {BRIEFLY}");
        let run = lab.start(&command).allow_minutes(12).finish();

        let both_ways = [
            "nic0 zero-copy",
            "nic1 zero-copy",
            "nic0 multicast",
            "nic1 multicast",
        ];
        assert_results(&run, "pass", &both_ways);
        assert_results(&run, "pass", &["nic1 unicast", "exact frames"]);
        assert_eq!(run.json()["interfaces"][0]["driver"], driver);
        // No emulated NIC is a clock, and the self-test must not take one for it.
        assert_ne!(line(&run, "wire pacer, narrow")["result"], "pass", "{run}");
    }
}

#[test]
fn bad_usage_is_refused_before_anything_is_sent() {
    let lab = Lab::offline();
    for (options, cause) in [
        ("", "--iface"),
        ("--iface lo", "two ends of a path"),
        ("--iface lo,lo", "one port"),
        ("--iface lo,nonesuch", "there is no interface"),
        ("--iface lo,lo --group 192.0.2.1:5004", "multicast address"),
        ("--iface lo,lo --format 2x2p25", "pixels wide"),
        ("--decklink 0", "such as 1,0"),
    ] {
        let run = lab.start(&format!("{SELFTEST} {options}")).finish();
        run.assert_fails(2, cause);
        assert!(!lab.path("report.txt").exists());
    }
}
