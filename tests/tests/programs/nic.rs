//! Real drivers on emulated NICs: igb and virtio_net, on the newest kernel and on Linux 6.1.
//!
//! A boot is slow, so each serves several of the subjects in `tests/vm`.

use grainline_tests::Lab;
use serde_json::{Value, json};
use std::collections::HashMap;

/// What the checks in one virtual machine reported.
struct Checks {
    results: HashMap<String, Value>,
    output: String,
}

impl Checks {
    /// Boots a machine with these options of `tools/vm`, and runs these subjects in it.
    fn run(options: &str, subjects: &str) -> Self {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/vm");
        let mut command = format!("vm {options} --file {folder}/checks");
        for subject in subjects.split(' ') {
            command += &format!(" --file {folder}/{subject}");
        }

        let lab = Lab::live();
        let run = lab
            .start(&format!("{command} sh checks {subjects}"))
            .allow_minutes(16)
            .succeed();
        let results = run
            .stdout
            .lines()
            .filter_map(|line| line.split_once(' '))
            .filter_map(|(name, value)| Some((name.to_owned(), serde_json::from_str(value).ok()?)))
            .collect();
        Self {
            results,
            output: run.to_string(),
        }
    }

    #[track_caller]
    fn result(&self, name: &str) -> &Value {
        match self.results.get(name) {
            Some(value) => value,
            None => panic!("no {name} in {}", self.output),
        }
    }

    #[track_caller]
    fn assert_has(&self, name: &str, expected: Value) {
        let found = self.result(name);
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&found[key], value, "{key} of {name}: {found}");
        }
    }

    /// Asserts that a stream arrived whole and exact, and what each end reported of its backend.
    #[track_caller]
    fn assert_stream(&self, name: &str, sender: Value, receiver: Value) {
        let received = format!("{name}.received");
        self.assert_has(&format!("{name}.sent"), sender);
        self.assert_has(&received, receiver);
        self.assert_has(&received, json!({"packets_lost": 0, "frames_damaged": 0}));

        let exact = self.result(&format!("{name}.exact"));
        assert_eq!(exact, "yes", "{name}: {}", self.result(&received));
    }
}

fn zero_copy() -> Value {
    json!({"backend": "xdp", "zero_copy": true})
}

fn copy_mode() -> Value {
    json!({"backend": "xdp", "zero_copy": false})
}

fn udp_on(interface: &str) -> Value {
    json!({"backend": "udp", "interface": interface})
}

#[test]
fn in_the_virtual_machine() {
    let vm = Checks::run("", "queues disturbances vlan pacing host");

    for name in ["queue0", "queue1", "vlan", "tuned", "step", "wire"] {
        vm.assert_stream(name, zero_copy(), zero_copy());
    }
    for queue in ["queue0.packets", "queue1.packets"] {
        assert!(
            vm.result(queue).as_str().unwrap().parse::<u32>().unwrap() >= 25 * 28,
            "{queue}"
        );
    }
    vm.assert_has("wire.sent", json!({"pacer": "wire", "frames": 25}));
    assert!(vm.result("wire.sent")["wire"]["fillers"].as_u64() > Some(0));
    assert_eq!(vm.result("vlan_to_kernel.exact"), "yes");
    assert_eq!(
        [
            vm.result("ping"),
            vm.result("nic0.back"),
            vm.result("nic1.back")
        ],
        ["0% packet loss", "1", "1"]
    );
    assert!(
        vm.result("flap.received")["frames"].as_u64() >= Some(325)
            && vm.result("step.received")["frames"].as_u64() >= Some(325)
    );
    assert!(
        vm.result("too_fast")["error"]
            .as_str()
            .unwrap()
            .contains("2.21 Gb/s on the wire, and nic0 runs at 1 Gb/s"),
        "{}",
        vm.result("too_fast")
    );
    assert!(
        vm.result("tuned.port")
            .as_str()
            .unwrap()
            .contains("zero-copy, buffers in hugepages, 2 queues, busy polling"),
        "{}",
        vm.result("tuned.port")
    );

    let status = |report: &str, name: &str| {
        vm.result(report)["findings"]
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
            vm.result("host.apply")
        );
    }
    assert_eq!(vm.result("host.same"), "check undo");
}

#[test]
fn auto_ends_in_a_stream_on_stacked_interfaces_and_across_a_reset() {
    let vm = Checks::run("", "refused_program snooping stacked");

    vm.assert_stream("copied", copy_mode(), copy_mode());

    assert_eq!(vm.result("snooped.auto.joins_after_attach"), "1");
    vm.assert_has("snooped.auto.received", zero_copy());
    assert_eq!(vm.result("snooped.auto.back"), "1");
    assert_eq!(vm.result("snooped.udp.back"), "1");

    for (name, interface) in [
        ("bond", "bond0"),
        ("port", "bond0"),
        ("vlan_on_bond", "tagged1"),
        ("macvlan", "virtual1"),
    ] {
        vm.assert_stream(&format!("to_{name}"), zero_copy(), udp_on(interface));
        vm.assert_stream(&format!("from_{name}"), udp_on(interface), zero_copy());
    }
    vm.assert_stream("to_bond_by_xdp", zero_copy(), copy_mode());
}

#[test]
fn virtio_runs_in_zero_copy() {
    let vm = Checks::run("--nic virtio", "plain");

    vm.assert_stream("multicast", zero_copy(), zero_copy());
    vm.assert_stream("unicast", zero_copy(), zero_copy());
}

#[test]
fn jumbo_frames_arrive_on_linux_6_1() {
    let vm = Checks::run("--kernel 6.1", "jumbo");

    // The receiver has no SDP, one with MAXUDP, and one that leaves it out.
    for name in ["unstated", "stated", "understated"] {
        vm.assert_stream(name, json!({"largest_udp": 4828}), udp_on("nic1"));
    }
    vm.assert_stream("both_auto", copy_mode(), udp_on("nic1"));
    vm.assert_stream("standard", copy_mode(), copy_mode());

    let refusal = vm.result("too_large")["error"].as_str().unwrap();
    assert!(refusal.contains("before Linux 6.6"), "{refusal}");
}

#[test]
fn the_machine_passes_on_arguments_output_and_status() {
    let lab = Lab::live();
    let run = lab
        .start("vm printf '%s|' 'a b' \"it's\"; vm 'echo oops >&2; exit 7'")
        .allow_minutes(4)
        .finish();
    assert_eq!(
        (run.code, &run.stdout[..], &run.stderr[..]),
        (Some(7), "a b|it's|", "oops\n")
    );
}
