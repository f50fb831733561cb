//! The eBPF program, on crafted packets, through the kernel's test run.

use grainline_bpf::{Steering, TestRun};
use grainline_proto::wire::udp::{Endpoint, HEADERS, Template};
use grainline_tests::{need, root};
use std::net::Ipv4Addr;

const FLOW: &str = "239.1.1.1:5004";

fn packet(from: &str, to: &str) -> Vec<u8> {
    let mut bytes = vec![0; HEADERS + 32];
    Template::new(
        Endpoint {
            mac: [2; 6],
            socket: format!("{from}:9").parse().unwrap(),
        },
        Endpoint {
            mac: [2; 6],
            socket: to.parse().unwrap(),
        },
        Default::default(),
    )
    .write(32, &mut bytes);
    bytes
}

/// The flow's packet, with some bytes inserted and then some replaced.
fn edited(at: usize, inserted: &[u8], replaced: &[(usize, u8)]) -> Vec<u8> {
    let mut bytes = packet("192.0.2.1", FLOW);
    bytes.splice(at..at, inserted.iter().copied());
    replaced.iter().for_each(|&(at, byte)| bytes[at] = byte);
    bytes
}

#[test]
fn only_listed_flows_are_steered() {
    need!(root());
    for (name, frame, steered) in [
        ("the flow", edited(0, &[], &[]), true),
        ("a VLAN tag", edited(12, &[0x81, 0, 0, 5], &[]), true),
        (
            "two tags",
            edited(12, &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 5], &[]),
            true,
        ),
        ("IP options", edited(34, &[1; 8], &[(14, 0x47)]), true),
        (
            "the most IP options",
            edited(34, &[1; 40], &[(14, 0x4f)]),
            true,
        ),
        ("another port", packet("192.0.2.1", "239.1.1.1:5006"), false),
        (
            "another group",
            packet("192.0.2.1", "239.1.1.2:5004"),
            false,
        ),
        ("ARP", edited(0, &[], &[(13, 6)]), false),
        ("TCP", edited(0, &[], &[(23, 6)]), false),
        ("a first fragment", edited(0, &[], &[(20, 0x20)]), false),
        ("a later fragment", edited(0, &[], &[(21, 1)]), false),
        (
            "a header length of zero",
            edited(0, &[], &[(14, 0x40)]),
            false,
        ),
        (
            "options beyond the packet",
            edited(0, &[], &[(14, 0x4f)]),
            false,
        ),
        (
            "half a UDP header",
            edited(0, &[], &[])[..38].to_vec(),
            false,
        ),
    ] {
        let TestRun { passed, counters } =
            Steering::test_run(FLOW.parse().unwrap(), &[], &frame).unwrap();
        // With no socket to take it, a steered packet is dropped and counted.
        assert_eq!(
            (passed, counters.no_socket),
            (!steered, steered.into()),
            "{name}"
        );
    }
}

#[test]
fn a_source_filter_admits_only_its_senders() {
    need!(root());
    let sources = [1, 7].map(|host| Ipv4Addr::new(192, 0, 2, host));
    for (from, admitted) in [
        ("192.0.2.1", true),
        ("192.0.2.7", true),
        ("192.0.2.8", false),
        ("0.0.0.0", false),
    ] {
        let TestRun { passed, counters } =
            Steering::test_run(FLOW.parse().unwrap(), &sources, &packet(from, FLOW)).unwrap();
        assert_eq!(
            (passed, counters.filtered),
            (!admitted, (!admitted).into()),
            "{from}"
        );
    }
}
