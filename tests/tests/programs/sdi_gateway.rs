//! A studio as a gateway between ST 2110 and ST 2022-6, and `check` on such channel files.

use crate::nmos::{NODE, SINGLE, activate, id_of, transport_file};
use grainline_tests::studio::Studio;
use grainline_tests::{Finished, Lab, eventually, need, sample};
use serde_json::{Value, json};

/// ST 2110 becomes ST 2022-6 in `up`, and ST 2110 again in `down`. Large packets and a large
/// matrix keep the three streams light.
const GATEWAY: &str = r#"version = 1
network.max_udp = 8960
[[channel]]
name = "cam"
from = "bars"
format = "576i50"
audio = "tone"
timecode = "10:00:00:00"
to = "127.0.0.1:5704"
pace = "wide"
[[channel]]
name = "up"
from = "127.0.0.1:5704"
format = "576i50"
channels = 2
to = "127.0.0.1:5714"
pace = "wide"
transport = "2022-6"
fec = "100x10+rows"
[[channel]]
name = "down"
from = "network"
from_transport = "2022-6"
channels = 4
iface = "lo"
to = "127.0.0.1:5724"
pace = "wide"
[[channel]]
name = "plain"
from = "network"
iface = "lo"
"#;

fn route(studio: &Studio, channel: &str, routes: Value) -> (u16, String) {
    let path = format!("api/channels/{channel}/routes");
    let reply = studio.ask("PUT", &path, &routes.to_string());
    (reply.status, reply.body)
}

/// Waits until a channel has the camera's audio and timecode out of an SDI signal.
fn wait_for_camera(studio: &Studio, channel: &str) -> Value {
    let all_ok = json!({"video": "ok", "audio": "ok", "ancillary": "ok"});
    studio.wait_for(channel, |status| {
        let timecode = status["timecode"].as_str().unwrap_or("");
        status["essences"] == all_ok
            && timecode.starts_with("10:0")
            && status["levels_db"][0].as_f64() > Some(-30.0)
            && status["receiver"]["sdi"]["fec"] == "100x10+rows"
    })
}

/// Has AMWA's schemas judge the IS-04 resources, and the IS-05 documents of these two.
fn check_schemas(lab: &Lab, studio: &Studio, schemas: &std::path::Path, ends: [&str; 2]) {
    let mut checks = Vec::new();
    for group in ["sources", "flows", "senders", "receivers"] {
        checks.push((format!("is-04-v1.3/{group}"), format!("{NODE}/{group}")));
    }
    for (role, id) in ["sender", "receiver"].into_iter().zip(ends) {
        let response = format!("{role}-response-schema");
        for (schema, name) in [
            ("constraints-schema", "constraints"),
            (&response, "staged"),
            (&response, "active"),
        ] {
            let path = format!("{SINGLE}/{role}s/{id}/{name}");
            checks.push((format!("is-05-v1.1/{schema}"), path));
        }
    }

    let check = |(schema, path): &(String, String)| {
        json!([schemas.join(format!("{schema}.json")), studio.get(path)])
    };
    lab.write(
        "checks.json",
        Value::from_iter(checks.iter().map(check)).to_string(),
    );
    lab.write(
        "validate.py",
        "import json, jsonschema
for path, reply in json.load(open('checks.json')):
    schema = json.load(open(path))
    resolver = jsonschema.RefResolver('file://' + path, schema)
    jsonschema.Draft4Validator(schema, resolver=resolver).validate(reply)
",
    );
    lab.run("/usr/bin/python3 validate.py");
}

#[test]
fn a_studio_is_a_gateway_both_ways() {
    let lab = Lab::live();
    let schemas = need!(sample("nmos-schemas"));
    lab.write("s.toml", GATEWAY);
    let mut studio = Studio::start(&lab);

    // The SDI sender is one mux, and so is the receiver that takes nothing else.
    let find = |group: &str, prefix: &str| -> Vec<Value> {
        let all = studio.get(&format!("{NODE}/{group}"));
        let is_named = |own: &&Value| own["label"].as_str().unwrap().starts_with(prefix);
        all.as_array()
            .unwrap()
            .iter()
            .filter(is_named)
            .cloned()
            .collect()
    };
    eventually("the SDI sender", || !find("senders", "up ").is_empty());
    for (group, prefix) in [("sources", "up "), ("flows", "up "), ("receivers", "down ")] {
        let [only] = &find(group, prefix)[..] else {
            panic!("{group} has several");
        };
        assert_eq!(only["format"], "urn:x-nmos:format:mux");
    }
    assert_eq!(find("senders", "up ").len(), 1);
    assert_eq!(find("flows", "up ")[0]["media_type"], "video/SMPTE2022-6");

    let sdi = id_of(&studio, "senders", "up SDI");
    let camera = id_of(&studio, "senders", "cam video");
    let receiver = id_of(&studio, "receivers", "down SDI");
    let (status, cause) = route(&studio, "down", json!({"audio": sdi}));
    assert!(status == 409 && cause.contains("as its video"), "{cause}");
    let raw = transport_file(&studio, &camera);
    let reply = studio.ask("PUT", "api/channels/down/receiver", &raw);
    assert!(reply.status == 400 && reply.body.contains("only ST 2022-6"));

    assert_eq!(route(&studio, "down", json!({"video": sdi})).0, 200);
    let down = wait_for_camera(&studio, "down");
    assert_eq!(down["format"], "576i50");
    assert_eq!(down["levels_db"].as_array().unwrap().len(), 4);
    assert_eq!(down["routes"]["video"]["label"], "up SDI");
    assert!(!down["active_alarms"].to_string().contains("flow_missing"));
    studio.wait_for("down", |own| own["senders"][0]["frames"].as_u64() > Some(0));
    studio.wait_for("up", |own| own["senders"][0]["essences"]["audio"] == "ok");

    let metrics = studio.ask("GET", "metrics", "").body;
    let sample = r#"grainline_stream_crc_errors_total{channel="down",stream="receiver"} 0"#;
    assert!(metrics.contains(sample), "{metrics}");
    check_schemas(&lab, &studio, &schemas, [&sdi, &receiver]);

    // The ports of its FEC are taken too, until the sender moves, and its FEC with it.
    let staged = format!("{SINGLE}/senders/{sdi}/staged");
    let move_to = |port: u16| {
        let mut legs = studio.get(&staged)["transport_params"].take();
        legs[0]["destination_port"] = port.into();
        activate(&studio, "senders", &sdi, json!({"transport_params": legs}));
    };
    move_to(5718);
    let (status, cause) = route(&studio, "plain", json!({"video": sdi}));
    assert!(status == 409 && cause.contains("down receives"), "{cause}");

    move_to(5734);
    let active = studio.get(&format!("{SINGLE}/senders/{sdi}/active"));
    assert_eq!(
        active["transport_params"][0]["fec2D_destination_port"],
        5738
    );
    let unprotected = json!({"transport_params": [{"fec_enabled": false}]});
    assert_eq!(
        studio
            .ask("PATCH", &staged, &unprotected.to_string())
            .status,
        400
    );

    // Any receiver takes the SDP. What is embedded goes missing with its signal.
    let sdp = transport_file(&studio, &sdi);
    assert_eq!(
        studio
            .ask("PUT", "api/channels/plain/receiver", &sdp)
            .status,
        200
    );
    wait_for_camera(&studio, "plain");
    studio.wait_for("down", |own| {
        own["receiver"]["essences"]["audio"] == "missing"
    });
    studio.stop();
}

fn check(lab: &Lab, channels: &[&str]) -> Finished {
    let mut text = "version = 1\n".to_owned();
    for (index, keys) in channels.iter().enumerate() {
        text += &format!("[[channel]]\nname = 'c{index}'\n{keys}\n");
    }
    lab.write("s.toml", text);
    lab.start("grainline check --json s.toml").finish()
}

#[test]
fn check_counts_an_sdi_signals_ports_load_and_memory() {
    let lab = Lab::offline();
    let sender = "from = 'bars'\nformat = '1080i50'\nto = '127.0.0.1:5004'\ntransport = '2022-6'";
    let receiver = |port: u16, keys: &str| {
        format!("from = '127.0.0.1:{port}'\niface = 'lo'\ntransport = '2022-6'\n{keys}")
    };

    let protected = format!("{sender}\nfec = '10x10+rows'");
    let report = check(&lab, &[&protected, &receiver(5004, "format = '1080i50'")]).json();
    let gigabits = |way: &str| (report["links"][0][way].as_f64().unwrap() * 100.0).round();
    assert_eq!(
        [gigabits("gigabits_in"), gigabits("gigabits_out")],
        [158.0, 190.0]
    );

    let problems = |keys: &str| {
        let report = check(&lab, &[&receiver(5004, keys), &receiver(5008, "")]).json();
        report["problems"].to_string()
    };
    assert!(problems("").contains("c0 receives 127.0.0.1:5008"));
    assert!(!problems("fec = 'off'").contains("c0 receives"));

    let memory = |keys: &str| {
        let channel = format!("from = 'network'\niface = 'lo'\n{keys}");
        check(&lab, &[&channel]).json()["memory_bytes"]
            .as_u64()
            .unwrap()
            >> 20
    };
    assert_eq!(memory("transport = '2022-6'") - memory(""), 33);
    let late = "from_iface = ['lo', 'lo']\nskew = 150";
    assert_eq!(
        memory(&format!("{late}\ntransport = '2022-6'")) - memory(late),
        105
    );

    // Its SDP states no format, so none is made up for the sums.
    lab.run(
        "grainline send --from bars --format 1080i50 --to 127.0.0.1:5004 --transport 2022-6 \
         --fec 8x8 --frames 0 --sdp sdi.sdp",
    );
    lab.run("grainline check --strict sdi.sdp")
        .assert_says("FEC (ST 2022-5) to 127.0.0.1:5006");
    let report = check(&lab, &["from = 'sdi.sdp'\nselect = [15, 16]"]).json();
    assert_eq!(report["links"][0]["gigabits_in"], 0.0);
}

#[test]
fn a_key_of_sdi_that_does_not_suit_its_channel_is_refused_at_its_line() {
    let lab = Lab::offline();
    let bars = "from = 'bars'\nformat = '576i50'";
    let network = "from = 'network'\niface = 'lo'";
    let to = "to = '127.0.0.1:5004'";
    lab.run(
        "grainline send --from bars --format 576i50 --to 127.0.0.1:5004 --frames 0 --sdp raw.sdp",
    );

    for (keys, cause) in [
        (
            format!("{network}\nfec = '8x8'"),
            "line 6: `fec` is for a sender",
        ),
        (format!("{network}\nfec = 'on'"), "auto or off"),
        (
            format!("{network}\nfec = '8x8'\n{to}"),
            "line 6: `fec` protects only",
        ),
        (
            format!("{bars}\nfec = 'auto'\n{to}"),
            "`fec` is for a receiver",
        ),
        (
            format!("{bars}\ntransport = '2022-6'"),
            "a sender or a receiver",
        ),
        (
            format!("{bars}\nfrom_transport = '2022-6'\n{to}"),
            "is for a receiver",
        ),
        (
            "from = 'raw.sdp'\ntransport = '2022-6'".to_owned(),
            "line 4: the SDP has ST 2110",
        ),
    ] {
        check(&lab, &[&keys]).assert_fails(2, cause);
    }

    let both = format!("{network}\nfrom_fec = 'off'\n{to}\ntransport = '2022-6'\nfec = '8x8'");
    check(&lab, &[&both]).assert_says("\"problems\"");
}
