//! A receiver that IS-05 has connected follows its sender into another format, or says why not.

use crate::nmos::{NODE, SINGLE, activate, id_of, transport_file};
use grainline_tests::registry::{MockRegistry, answer};
use grainline_tests::studio::{Studio, free_port};
use grainline_tests::{Lab, eventually};
use serde_json::{Value, json};

const RECEIVER: &str = "[[channel]]\nname = 'in'\nfrom = 'network'\niface = 'lo'\n";
const BEFORE: &str = "160x90p25";
const AFTER: &str = "128x72p50";

fn sender(format: &str, channels: usize) -> String {
    format!(
        "[[channel]]\nname = 'out'\nfrom = 'bars'\nformat = '{format}'\naudio = 'tone'\n\
         channels = {channels}\nto = '127.0.0.1:5404'\n"
    )
}

/// Writes the channel file, which a studio that is running reads again.
fn configure(lab: &Lab, tables: &[&str]) {
    lab.write("s.new", format!("version = 1\n{}", tables.concat()));
    std::fs::rename(lab.path("s.new"), lab.path("s.toml")).unwrap();
}

fn start_sending(lab: &Lab, tables: &[&str]) -> Studio {
    configure(lab, tables);
    let studio = Studio::start(lab);
    eventually("the senders", || {
        studio.get(&format!("{NODE}/senders")) != json!([])
    });
    studio
}

/// Connects an essence as a control system does, with or without the sender's id.
fn connect(from: &Studio, to: &Studio, essence: &str, names_sender: bool) {
    let sender = id_of(from, "senders", &format!("out {essence}"));
    let change = json!({
        "sender_id": names_sender.then_some(&sender),
        "master_enable": true,
        "transport_file": {"type": "application/sdp", "data": transport_file(from, &sender)},
    });
    activate(to, "receivers", &receiver(to, essence), change);
}

fn receiver(studio: &Studio, essence: &str) -> String {
    id_of(studio, "receivers", &format!("in {essence}"))
}

/// The video receiver's `active` or `staged` parameters.
fn parameters(studio: &Studio, which: &str) -> Value {
    let id = receiver(studio, "video");
    studio.get(&format!("{SINGLE}/receivers/{id}/{which}"))
}

fn await_signal(studio: &Studio, format: &str, channels: usize) {
    studio.wait_for("in", |channel| {
        let levels = channel["levels_db"].as_array().unwrap();
        let has_tone = |level: &Value| level.as_f64() > Some(-40.0);
        channel["format"] == format && levels.len() == channels && levels.iter().all(has_tone)
    });
}

#[track_caller]
fn await_advice(studio: &Studio, cause: &str) {
    studio.wait_for("in", |channel| {
        let alarms = channel["alarms"].as_array().unwrap();
        alarms.iter().filter_map(Value::as_str).any(|alarm| {
            alarm.starts_with("the video receiver cannot follow") && alarm.contains(cause)
        })
    });
}

#[test]
fn a_receiver_follows_a_sender_of_its_own_studio() {
    let lab = Lab::live();
    let mut studio = start_sending(&lab, &[&sender(BEFORE, 2), RECEIVER]);
    connect(&studio, &studio, "video", true);
    connect(&studio, &studio, "audio", true);
    await_signal(&studio, BEFORE, 2);
    let resource = format!("{NODE}/receivers/{}", receiver(&studio, "video"));
    let listed = studio.get(&resource);
    let mut active = parameters(&studio, "active");

    configure(&lab, &[&sender(AFTER, 8), RECEIVER]);
    await_signal(&studio, AFTER, 8);

    // Only the transport file differs, and IS-04 tells a control system to look.
    let followed = parameters(&studio, "active");
    let sdp = &followed["transport_file"]["data"];
    assert!(sdp.as_str().unwrap().contains("width=128; height=72"));
    active["transport_file"]["data"] = sdp.clone();
    assert_eq!(followed, active);
    assert_eq!(
        &parameters(&studio, "staged")["transport_file"]["data"],
        sdp
    );
    assert_ne!(studio.get(&resource)["version"], listed["version"]);
    assert_eq!(
        studio.get(&resource)["subscription"],
        listed["subscription"]
    );

    studio.stop();
    studio.start_controller(&lab);
    assert_eq!(parameters(&studio, "active"), followed);

    connect(&studio, &studio, "video", false);
    await_signal(&studio, AFTER, 8);
    configure(&lab, &[&sender(BEFORE, 8), RECEIVER]);
    await_advice(&studio, "it was connected with no sender_id");
    studio.stop();
}

#[test]
fn a_receiver_follows_another_nodes_sender_through_the_registry() {
    let near_lab = Lab::live();
    let far_lab = Lab::offline();
    let port = free_port();
    MockRegistry::start(port);
    let nmos = format!("[nmos]\nregistry = 'http://127.0.0.1:{port}'\n");

    let mut far = start_sending(&far_lab, &[&nmos, &sender(BEFORE, 2)]);
    configure(&near_lab, &[&nmos, RECEIVER]);
    let mut near = Studio::start(&near_lab);
    connect(&far, &near, "video", true);
    connect(&far, &near, "audio", true);
    await_signal(&near, BEFORE, 2);

    configure(&far_lab, &[&nmos, &sender(AFTER, 8)]);
    await_signal(&near, AFTER, 8);
    near.stop();
    far.stop();
}

#[test]
fn a_receiver_that_cannot_follow_says_why_and_follows_once_it_can() {
    let near_lab = Lab::live();
    let far_lab = Lab::offline();
    let port = free_port();
    let registry = MockRegistry::start(port);
    let url = format!("http://127.0.0.1:{port}");
    let nmos = format!("[nmos]\nregistry = '{url}'\n");
    registry.contents().manifest_href = Some(format!("{url}/manifest"));

    let mut far = start_sending(&far_lab, &[&nmos, &sender(BEFORE, 2)]);
    configure(&near_lab, &[RECEIVER]);
    let mut near = Studio::start(&near_lab);
    connect(&far, &near, "video", true);
    await_signal(&near, BEFORE, 0);
    let active = parameters(&near, "active");

    configure(&far_lab, &[&nmos, &sender(AFTER, 2)]);
    await_advice(&near, "there is no NMOS registry");
    configure(
        &near_lab,
        &[&format!("[nmos]\nquery = '{url}'\n"), RECEIVER],
    );
    await_advice(&near, "/manifest does not answer");

    let id = id_of(&far, "senders", "out video");
    let true_address = format!("{}/{SINGLE}/senders/{id}/transportfile", far.url);
    let redirect =
        format!("HTTP/1.1 302 Found\r\nLocation: {true_address}\r\nContent-Length: 0\r\n\r\n");
    let elsewhere = transport_file(&far, &id).replace("5404", "5504");
    for (bad_answer, cause) in [
        (redirect, "/manifest answers 302"),
        (
            answer(200, &"v=0\r\n".repeat(1 << 18)),
            "answers with more than",
        ),
        (answer(200, "<html>"), "SDP cannot be read"),
        (answer(200, &elsewhere), "has moved to 127.0.0.1:5504"),
    ] {
        registry.contents().manifest_answer = bad_answer;
        await_advice(&near, cause);
        assert_eq!(parameters(&near, "active"), active);
    }

    registry.contents().manifest_href = None;
    await_signal(&near, AFTER, 0);
    near.wait_for("in", |channel| {
        !channel["alarms"].to_string().contains("cannot follow")
    });
    near.stop();
    far.stop();
}
