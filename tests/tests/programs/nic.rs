//! A real driver with zero-copy: Linux's igb, on two emulated cards. One boot serves every check.

use grainline_tests::Lab;
use serde_json::{Value, json};
use std::collections::HashMap;

#[test]
fn in_the_virtual_machine() {
    let lab = Lab::live();
    let run = lab
        .start(concat!(
            "vm --file ",
            env!("CARGO_MANIFEST_DIR"),
            "/vm/checks sh checks"
        ))
        .allow_minutes(12)
        .succeed();
    let results: HashMap<_, Value> = run
        .stdout
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter_map(|(name, value)| Some((name, serde_json::from_str(value).ok()?)))
        .collect();
    let result = |name: &str| {
        results
            .get(name)
            .unwrap_or_else(|| panic!("no {name} in {run}"))
    };
    let has = |name: &str, expected: Value| {
        expected
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(key, value)| {
                assert_eq!(
                    &result(name)[key],
                    value,
                    "{key} of {name}: {}",
                    result(name)
                )
            });
    };

    for name in ["queue0", "queue1", "vlan", "tuned", "step", "wire"] {
        has(
            &format!("{name}.sent"),
            json!({"backend": "xdp", "zero_copy": true}),
        );
        has(
            &format!("{name}.received"),
            json!({"backend": "xdp", "zero_copy": true, "packets_lost": 0, "frames_damaged": 0}),
        );
        let received = result(&format!("{name}.received"));
        assert_eq!(
            result(&format!("{name}.exact")),
            "yes",
            "{name}: {received}"
        );
    }
    for queue in ["queue0.packets", "queue1.packets"] {
        assert!(
            result(queue).as_str().unwrap().parse::<u32>().unwrap() >= 25 * 28,
            "{queue}"
        );
    }
    has("wire.sent", json!({"pacer": "wire", "frames": 25}));
    assert!(result("wire.sent")["wire"]["fillers"].as_u64() > Some(0));
    assert_eq!(result("vlan_to_kernel.exact"), "yes");
    assert_eq!(
        [result("ping"), result("nic0.back"), result("nic1.back")],
        ["0% packet loss", "1", "1"]
    );
    assert!(
        result("flap.received")["frames"].as_u64() >= Some(450)
            && result("step.received")["frames"].as_u64() >= Some(450)
    );
    assert!(
        result("too_fast")["error"]
            .as_str()
            .unwrap()
            .contains("2.21 Gb/s on the wire, and nic0 runs at 1 Gb/s"),
        "{}",
        result("too_fast")
    );
    assert!(
        result("tuned.port")
            .as_str()
            .unwrap()
            .contains("zero-copy, buffers in hugepages, 2 queues, busy polling"),
        "{}",
        result("tuned.port")
    );

    let status = |report: &str, name: &str| {
        result(report)["findings"]
            .as_array()
            .unwrap()
            .iter()
            .find(|finding| finding["name"] == name)
            .unwrap()["status"]
            .clone()
    };
    for name in [
        "hugepages",
        "socket buffer",
        "nic1 MTU",
        "nic1 ring sizes",
        "nic1 IRQs",
    ] {
        assert!(
            status("host.check", name) != "ok" && status("host.apply", name) == "ok",
            "{name}: {}",
            result("host.apply")
        );
    }
    assert_eq!(result("host.same"), "check undo");

    let run = lab
        .start("vm printf '%s|' 'a b' \"it's\"; vm 'echo oops >&2; exit 7'")
        .allow_minutes(4)
        .finish();
    assert_eq!(
        (run.code, &run.stdout[..], &run.stderr[..]),
        (Some(7), "a b|it's|", "oops\n")
    );
}
