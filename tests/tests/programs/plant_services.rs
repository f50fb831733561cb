//! A studio among a plant's services: dnsmasq, multicast DNS, a System API, ptp4l and lldpd.

use crate::nmos::NODE;
use grainline_tests::dnsmasq::{IS_04, Zone};
use grainline_tests::registry::{MockRegistry, answer};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use mdns_sd::{ServiceDaemon, ServiceInfo};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::time::Duration;

const CHANNEL: &str = "[[channel]]\nname = 'in'\nfrom = 'network'\niface = 'veth0'\n";

/// Runs a test where veth0 is, so that nothing it starts can reach another network.
pub fn in_namespace(lab: &Lab, test: impl FnOnce() + Send) {
    let outcome = lab.namespace(Side::Sender).run(|| {
        test();
        Ok(())
    });
    outcome.expect("the namespace");
}

/// Gives a command the lab's own `/run` and `resolv.conf`, in place of the machine's.
fn confined(command: &str) -> String {
    format!(
        "mkdir -p -m 755 run; touch resolv.conf
         exec unshare -m sh -ec 'mount --bind resolv.conf /etc/resolv.conf
                                 mount --bind run /run; exec {command}'"
    )
}

fn start_studio(lab: &Lab, address: &str, tables: &str) -> Studio {
    lab.write("s.toml", format!("version = 1\n{tables}\n{CHANNEL}"));
    let command = confined(&format!("grainline run s.toml --no-token --http {address}"));
    Studio::start_by(lab, &command, &format!("http://{address}"))
}

/// Waits until what is at a JSON pointer in the status is so, and returns the whole status.
#[track_caller]
pub fn await_status(studio: &Studio, pointer: &str, condition: impl Fn(&Value) -> bool) -> Value {
    let mut status = Value::Null;
    let mut shown = Value::Null;
    eventually(pointer, || {
        status = studio.get("api/status");
        let value = status.pointer(pointer).unwrap_or(&Value::Null);
        if *value != shown {
            // The harness shows this only if the test fails.
            println!("{pointer} is {value}");
            shown = value.clone();
        }
        condition(value)
    });
    status
}

/// Returns whether a value, written as JSON, holds the text.
pub fn says(text: &str) -> impl Fn(&Value) -> bool {
    move |value| value.to_string().contains(text)
}

fn global(heartbeat_interval: u32, domain: u8) -> String {
    let global = json!({
        "id": "3b8be755-0000-4000-8000-000000000001", "version": "1:0", "label": "Studio 4",
        "is04": {"heartbeat_interval": heartbeat_interval},
        "ptp": {"announce_receipt_timeout": 3, "domain_number": domain},
        "syslog": {"hostname": "log.plant.example"},
    });
    answer(200, &global.to_string())
}

/// Advertises a registry and its Query API by multicast DNS, on port 8001 of veth0.
fn advertise_by_multicast() -> ServiceDaemon {
    let daemon = ServiceDaemon::new().unwrap();
    let keys = [("api_ver", "v1.3"), ("api_proto", "http"), ("pri", "0")];
    for service in ["_nmos-register._tcp.local.", "_nmos-query._tcp.local."] {
        let advert = ServiceInfo::new(service, "m", "m.local.", "192.0.2.1", 8001, &keys[..]);
        let mut advert = advert.unwrap();
        advert.set_requires_probe(false);
        daemon.register(advert).unwrap();
    }
    daemon
}

#[test]
fn unicast_dns_is_preferred_to_multicast_and_its_changes_are_followed() {
    let lab = need!(Lab::veth(1500));
    in_namespace(&lab, || {
        // Nothing is at the first server, and nothing is in the first domain.
        let resolv_conf =
            "nameserver 127.0.0.9\nnameserver 127.0.0.1\nsearch empty.example plant.example\n";
        lab.write("resolv.conf", resolv_conf);
        let _by_multicast = MockRegistry::start_at("192.0.2.1", 8001);
        let responder = advertise_by_multicast();
        let studio = start_studio(&lab, "192.0.2.1:8080", "");

        await_status(&studio, "/nmos/registry", says("http://192.0.2.1:8001"));
        let status = await_status(&studio, "/nmos/servers/query/urls", says(":8001"));
        let found = &status["nmos"]["servers"]["registration"];
        assert_eq!(found["found_by"], "multicast");
        assert!(says("cannot be reached")(&found["problems"]), "{found}");

        let best = MockRegistry::start(8002);
        best.contents().system_answer = global(1, 127);
        let mut zone = Zone::default();
        zone.add("register", 8003, &format!("{IS_04} pri=20"))
            .add("register", 8002, &format!("{IS_04} PRI=10"))
            .add("register", 8004, &format!("{IS_04} pri=5"))
            .add("query", 8003, &format!("{IS_04} pri=0"))
            .add("system", 8002, "api_ver=v1.0 api_proto=http pri=0");
        // So many do not fit a datagram, and come only over TCP.
        for port in 9000..9030 {
            zone.add("register", port, "api_ver=v1.2 api_proto=http pri=0");
        }
        let dns = zone.serve(&lab, 53);

        let status = await_status(&studio, "/nmos/registry", says("http://127.0.0.1:8002"));
        let found = &status["nmos"]["servers"]["registration"];
        assert_eq!(found["found_by"], "unicast");
        let urls = [8004, 8002, 8003].map(|port| format!("http://127.0.0.1:{port}"));
        assert_eq!(found["urls"], json!(urls));
        await_status(&studio, "/nmos/servers/registration/problems", |problems| {
            problems.to_string().matches("lacks v1.3").count() == 30
        });
        await_status(&studio, "/nmos/servers/query/urls", says(":8003"));
        await_status(&studio, "/nmos/system/label", says("Studio 4"));
        eventually("the node", || best.count("receiver") >= 3);

        // Only the System API's 1 s brings two heartbeats closer than IS-04's 5 s.
        best.contents().heartbeats.clear();
        eventually("the plant's heartbeat interval", || {
            let heartbeats = &best.contents().heartbeats;
            let mut gaps = heartbeats.windows(2).map(|pair| pair[1] - pair[0]);
            gaps.any(|gap| gap < Duration::from_secs(3))
        });

        let next = MockRegistry::start(8003);
        drop(dns);
        let mut zone = Zone::default();
        zone.add("register", 8003, &format!("{IS_04} pri=20"));
        eventually("the old server's port", || {
            std::net::TcpListener::bind("127.0.0.1:53").is_ok()
        });
        let _dns = zone.serve(&lab, 53);
        eventually("the move", || next.count("receiver") >= 3);
        responder.shutdown().unwrap();
    });
}

#[test]
fn the_system_api_is_checked_against_ptp4l_and_its_faults_are_said() {
    let lab = need!(Lab::veth(1500));
    in_namespace(&lab, || {
        // Free-running, and without the capability, so that the host's clock cannot be touched.
        let _ptp4l = lab.start(&confined(
            "setpriv --bounding-set=-sys_time ptp4l -q -S -s -i veth0 --free_running=1 \
             --domainNumber=42",
        ));
        let server = MockRegistry::start(8002);
        server.contents().system_answer = global(0, 127);
        let settings = "[nmos]\nsystem = 'http://127.0.0.1:8002/x-nmos/system/v1.0'";
        let studio = start_studio(&lab, "127.0.0.1:8080", settings);

        await_status(
            &studio,
            "/nmos/system_error",
            says("heartbeat_interval is not"),
        );
        let status = await_status(&studio, "/active_alarms", says("system_api_failed"));
        assert_eq!(status["nmos"]["system"], Value::Null);

        server.contents().system_answer = global(8, 127);
        let status = await_status(&studio, "/active_alarms", says("wrong_ptp_domain"));
        assert!(says("domain 42, and the plant's System API gives 127")(
            &status["alarms"]
        ));
        await_status(&studio, "/ptp/domain", |domain| domain == 42);
        let system = &status["nmos"]["system"];
        assert_eq!(system["heartbeat_interval"], 8);
        assert_eq!(
            system["unused"],
            json!(["ptp.announce_receipt_timeout", "syslog"])
        );
    });
}

#[test]
fn the_switch_port_comes_from_lldpd_which_may_hang_or_be_absent() {
    let lab = need!(Lab::veth(1500));
    in_namespace(&lab, || {
        lab.run("ip link set veth0 address 02:00:00:00:00:0a");
        lab.run_at(
            Side::Receiver,
            "ip link set veth1 address 02:00:00:00:00:0b",
        );
        let studio = start_studio(&lab, "127.0.0.1:8080", "");
        let interface = || studio.get(&format!("{NODE}/self"))["interfaces"][0].clone();
        await_status(&studio, "/lldp/error", says("lldpd is not running"));
        assert_eq!(interface().get("attached_network_device"), None);

        // lldpd reads its configuration as its own user.
        lab.run("echo configure lldp tx-interval 1 >run/lldp.conf; chmod 644 run/lldp.conf");
        let lldpd = lab.start(&confined("lldpd -d -O /run/lldp.conf"));
        let switch = confined("lldpd -d -O /run/lldp.conf -u /run/switch.socket");
        let _switch = lab.start_at(Side::Receiver, &switch);

        let mut expected = json!({
            "name": "veth0",
            "chassis_id": "02-00-00-00-00-0a",
            "port_id": "02-00-00-00-00-0a",
            "attached_network_device": {
                "chassis_id": "02-00-00-00-00-0b",
                "port_id": "02-00-00-00-00-0b",
            },
        });
        eventually("the switch", || interface() == expected);

        let rename = "lldpcli -u /run/switch.socket configure lldp portidsubtype local Ethernet7";
        lab.run_at(Side::Receiver, &confined(rename));
        expected["attached_network_device"]["port_id"] = json!("Ethernet7");
        eventually("the port's new name", || interface() == expected);

        lldpd.signal(Signal::SIGSTOP);
        await_status(&studio, "/lldp/error", says("does not answer"));
        assert_eq!(interface().get("attached_network_device"), None);
    });
}
