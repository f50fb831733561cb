//! NMOS against AMWA's schemas, and against a registry that restarts.

use crate::studio::studio;
use grainline_tests::registry::MockRegistry;
use grainline_tests::studio::{Studio, free_port};
use grainline_tests::{Lab, eventually, need, sample};
use serde_json::{Value, json};

pub const NODE: &str = "x-nmos/node/v1.3";
pub const SINGLE: &str = "x-nmos/connection/v1.1/single";

pub fn id_of(studio: &Studio, group: &str, label: &str) -> String {
    let all = studio.get(&format!("{NODE}/{group}"));
    all.as_array()
        .unwrap()
        .iter()
        .find(|resource| resource["label"] == label)
        .unwrap()["id"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// Stages a change to one of the `group`, and activates it at once.
#[track_caller]
pub fn activate(studio: &Studio, group: &str, id: &str, mut change: Value) {
    change["activation"] = json!({"mode": "activate_immediate"});
    let path = format!("{SINGLE}/{group}/{id}/staged");
    let reply = studio.ask("PATCH", &path, &change.to_string());
    assert_eq!(reply.status, 200, "{}", reply.body);
}

pub fn transport_file(studio: &Studio, sender: &str) -> String {
    let path = format!("{SINGLE}/senders/{sender}/transportfile");
    studio.ask("GET", &path, "").body
}

#[test]
fn every_reply_fits_its_schema_and_activations_switch_the_media() {
    let lab = Lab::live();
    let schemas = need!(sample("nmos-schemas"));
    let mut studio = studio(&lab, "");
    let mut checks: Vec<(String, Value)> = Vec::new();
    let mut expect = |schema: &str, method: &str, path: &str, body: Value, status: u16| {
        let reply = studio.ask(method, path, &body.to_string());
        assert_eq!(reply.status, status, "{path}: {}", reply.body);
        checks.push((
            format!(
                "{}/{schema}.json",
                if path.starts_with(NODE) {
                    "is-04-v1.3"
                } else {
                    "is-05-v1.1"
                }
            ),
            reply.json(),
        ));
        reply.json()
    };
    for (schema, path) in [("nodeapi-base", ""), ("node", "self")] {
        expect(schema, "GET", &format!("{NODE}/{path}"), Value::Null, 200);
    }
    for group in ["devices", "sources", "flows", "senders", "receivers"] {
        let all = expect(group, "GET", &format!("{NODE}/{group}/"), Value::Null, 200);
        expect(
            group.trim_end_matches('s'),
            "GET",
            &format!("{NODE}/{group}/{}", all[0]["id"].as_str().unwrap()),
            Value::Null,
            200,
        );
    }
    expect(
        "error",
        "GET",
        &format!("{NODE}/flows/none"),
        Value::Null,
        404,
    );
    for (schema, path) in [
        ("connectionapi-base", ""),
        ("connectionapi-bulk", "bulk"),
        ("connectionapi-single", "single"),
    ] {
        expect(
            schema,
            "GET",
            &format!("x-nmos/connection/v1.1/{path}"),
            Value::Null,
            200,
        );
    }
    for role in ["sender", "receiver"] {
        for id in expect(
            "sender-receiver-base",
            "GET",
            &format!("{SINGLE}/{role}s"),
            Value::Null,
            200,
        )
        .as_array()
        .unwrap()
        {
            let own = format!("connectionapi-{role}");
            let response = format!("{role}-response-schema");
            for (schema, path) in [
                (&*own, ""),
                ("constraints-schema", "constraints"),
                (&response, "staged"),
                (&response, "active"),
                ("transporttype-response-schema", "transporttype"),
            ] {
                expect(
                    schema,
                    "GET",
                    &format!("{SINGLE}/{role}s/{}{path}", id.as_str().unwrap()),
                    Value::Null,
                    200,
                );
            }
        }
    }

    let sender = id_of(&studio, "senders", "b video");
    let receiver = id_of(&studio, "receivers", "in video");
    let staged = format!("{SINGLE}/receivers/{receiver}/staged");
    let now = json!({"mode": "activate_immediate"});
    let moved = json!([{"id": sender, "params": {"transport_params": [{"destination_port": 5314}], "activation": now}}, {"id": receiver, "params": {}}]);
    let codes = expect(
        "bulk-response-schema",
        "POST",
        "x-nmos/connection/v1.1/bulk/senders",
        moved,
        200,
    );
    assert_eq!([&codes[0]["code"], &codes[1]["code"]], [200, 404]);
    let sdp = studio
        .ask(
            "GET",
            &format!("{SINGLE}/senders/{sender}/transportfile"),
            "",
        )
        .body;
    let later = |time: &str| json!({"sender_id": sender, "transport_file": {"type": "application/sdp", "data": sdp}, "activation": {"mode": "activate_scheduled_relative", "requested_time": time}});
    expect(
        "error",
        "PATCH",
        &staged,
        json!({"transport_params": [{"multicast_ip": "192.0.2.1"}]}),
        400,
    );
    expect(
        "receiver-response-schema",
        "PATCH",
        &staged,
        later("1000:0"),
        202,
    );
    expect(
        "error",
        "PATCH",
        &staged,
        json!({"master_enable": false}),
        423,
    );
    expect(
        "receiver-response-schema",
        "PATCH",
        &staged,
        json!({"activation": {"mode": null}}),
        200,
    );
    assert_eq!(studio.get("api/channels/in")["format"], "320x180p25");
    expect(
        "receiver-response-schema",
        "PATCH",
        &staged,
        later("0:200000000"),
        202,
    );
    studio.wait_for("in", |channel| {
        channel["format"] == "256x144p50" && channel["receiver"]["addresses"][0] == "127.0.0.1:5314"
    });
    assert_eq!(
        studio.get(&format!("{NODE}/receivers/{receiver}"))["subscription"],
        json!({"sender_id": sender, "active": true})
    );
    expect(
        "sender-response-schema",
        "PATCH",
        &format!("{SINGLE}/senders/{sender}/staged"),
        json!({"master_enable": false, "activation": now}),
        200,
    );
    // That sender is the video's, and the channel's other flows go on.
    studio.wait_for("in", |channel| {
        channel["receiver"]["flows"]["video"]["missing"] == true
    });
    studio.stop();

    let mut commands = std::collections::BTreeMap::<_, String>::new();
    for (index, (schema, reply)) in checks.iter().enumerate() {
        lab.write(&format!("{index}.json"), reply.to_string());
        *commands.entry(schemas.join(schema)).or_default() += &format!(" -i {index}.json");
    }
    commands.iter().for_each(|(schema, replies)| {
        drop(lab.run(&format!(
            "/usr/bin/python3 -m jsonschema --base-uri file://{} {replies} {schema:?}",
            schema.display()
        )))
    });
}

#[test]
fn it_registers_keeps_up_and_registers_again_when_the_registry_restarts() {
    let lab = Lab::live();
    let port = free_port();
    let mut studio = studio(
        &lab,
        &format!("[nmos]\nregistry = 'http://127.0.0.1:{port}/'"),
    );
    let registry = MockRegistry::start(port);
    let count = |kind| registry.count(kind);
    for _restart in 0..2 {
        registry.contents().posted.clear();
        eventually("the registration", || {
            count("receiver") == 3 && count("sender") == 4
        });
    }
    studio.ask("DELETE", "api/channels/in/receiver", "");
    eventually("the change", || {
        count("receiver") == 6
            && registry.contents().posted.last().unwrap()["data"]["subscription"]["active"] == false
    });
    studio.stop();
    assert_eq!(count("node"), 0);
}
