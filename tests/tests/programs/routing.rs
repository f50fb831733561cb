//! Routing by name, from this studio and from another that is found through a mock registry.

use crate::nmos::{NODE, SINGLE, activate, id_of, transport_file};
use grainline_tests::browser::Browser;
use grainline_tests::http::Reply;
use grainline_tests::registry::{MockRegistry, answer};
use grainline_tests::studio::{Studio, free_port};
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::{Value, json};

/// Each source can be told from what arrives: by its raster, or by its audio channels.
const NEAR: &str = r#"
[[channel]]
name = "cam"
label = "Camera 1"
from = "zoneplate"
format = "96x54p25"
audio = "tone"
timecode = "10:00:00:00"
to = "239.7.0.2:5604"
iface = "lo"
[[channel]]
name = "in"
label = "Programme"
from = "network"
iface = "lo"
"#;

const FAR: &str = r#"
[[channel]]
name = "ob"
label = "<b>Stadium</b>"
from = "zoneplate"
format = "64x36p25"
audio = "tone"
channels = 4
to = "127.0.0.1:5614"
"#;

/// Two studios in one registry.
struct Plant {
    near: Studio,
    far: Studio,
    registry: MockRegistry,
    registry_url: String,
    far_lab: Lab,
    near_lab: Lab,
}

impl Plant {
    /// `more` is added to the near studio's channels.
    fn start(more: &str) -> Self {
        let near_lab = Lab::live();
        let far_lab = Lab::offline();
        let port = free_port();
        let registry = MockRegistry::start(port);
        let registry_url = format!("http://127.0.0.1:{port}");

        let start = |lab: &Lab, name: &str, channels: &str| {
            let nmos = format!("[nmos]\nregistry = '{registry_url}'");
            let file = format!("version = 1\nname = '{name}'\n{nmos}{channels}");
            lab.write("s.toml", file);
            Studio::start(lab)
        };
        let plant = Self {
            far: start(&far_lab, "Truck", FAR),
            near: start(&near_lab, "Gallery", &[NEAR, more].concat()),
            registry,
            registry_url,
            far_lab,
            near_lab,
        };
        plant.source("Camera 1 video");
        plant.source("<b>Stadium</b> video");
        plant.source("<b>Stadium</b> audio");
        plant
    }

    /// Waits until the near studio lists a source, and returns it.
    fn source(&self, label: &str) -> Value {
        let mut found = None;
        eventually(label, || {
            let listed = self.near.get("api/sources");
            let mut sources = listed["sources"].as_array().unwrap().iter();
            found = sources.find(|source| source["label"] == label).cloned();
            found.is_some()
        });
        found.unwrap()
    }

    /// Asks for a take, and asks again if only a loaded machine made another node too slow.
    fn put_routes(&self, channel: &str, routes: &Value) -> Reply {
        let path = format!("api/channels/{channel}/routes");
        let is_hanging = self.registry.contents().is_query_hanging;
        let mut last = None;
        eventually("an answer in time", || {
            let reply = last.insert(self.near.ask("PUT", &path, &routes.to_string()));
            is_hanging || !reply.body.contains("timeout")
        });
        last.unwrap()
    }

    #[track_caller]
    fn take(&self, channel: &str, routes: Value) -> Value {
        let reply = self.put_routes(channel, &routes);
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.json()
    }

    /// Asserts that a take is refused for this reason, and changes no connection.
    #[track_caller]
    fn refuses(&self, channel: &str, routes: Value, status: u16, reason: &str) {
        let before = self.near.get(&format!("{NODE}/receivers"));
        let reply = self.put_routes(channel, &routes);
        assert_eq!(reply.status, status, "{}", reply.body);
        assert!(reply.body.contains(reason), "{}", reply.body);
        assert_eq!(self.near.get(&format!("{NODE}/receivers")), before);
    }

    /// Waits until this picture arrives, with a tone in each of so many channels.
    #[track_caller]
    fn await_signal(&self, format: Value, channels: usize) -> Value {
        self.near.wait_for("in", |channel| {
            let levels = channel["levels_db"].as_array().unwrap();
            let has_tone = |level: &Value| level.as_f64() > Some(-40.0);
            channel["format"] == format && levels.len() == channels && levels.iter().all(has_tone)
        })
    }
}

#[test]
fn each_flow_is_taken_by_name_as_is_05_would_and_is_kept_and_followed() {
    let mut plant = Plant::start("");
    let camera = plant.source("Camera 1 video");
    let data = plant.source("Camera 1 ancillary");
    let stadium = plant.source("<b>Stadium</b> audio");
    let expected = json!({
        "id": id_of(&plant.far, "senders", "<b>Stadium</b> audio"), "flow": "audio",
        "label": "<b>Stadium</b> audio", "node": "Truck", "is_local": false, "channel": null,
        "format": "4-channel L24 at 48 kHz", "active": true,
    });
    assert_eq!(stadium, expected);
    assert!(camera["is_local"] == true && camera["format"] == "96x54p25");
    assert_eq!(plant.near.get("api/channels/cam")["routes"], Value::Null);

    // The registry lists this studio's senders too, and each is offered once.
    eventually("the registration", || plant.registry.count("receiver") == 3);
    eventually("a whole list", || {
        let listed = plant.near.get("api/sources");
        listed["error"].is_null() && listed["sources"].as_array().unwrap().len() == 5
    });

    // Audio alone makes a signal, and a later take leaves it as it is.
    plant.take("in", json!({"audio": stadium["id"]}));
    plant.await_signal(Value::Null, 4);
    let receiver = id_of(&plant.near, "receivers", "Programme audio");
    let active_path = format!("{SINGLE}/receivers/{receiver}/active");
    let active = plant.near.get(&active_path);
    let taken = plant.take(
        "in",
        json!({"video": camera["id"], "ancillary": data["id"]}),
    );
    plant.await_signal(json!("96x54p25"), 4);
    plant
        .near
        .wait_for("in", |channel| channel["timecode"].is_string());
    assert_eq!(plant.near.get(&active_path), active);

    let route = json!({
        "source_id": stadium["id"], "label": "<b>Stadium</b> audio", "node": "Truck",
        "address": "127.0.0.1:5616",
    });
    assert_eq!(taken["routes"]["audio"], route);
    assert_eq!(taken["routes"]["video"]["label"], "Camera 1 video");

    let sdp = transport_file(&plant.far, stadium["id"].as_str().unwrap());
    assert_eq!(active["transport_file"]["data"], sdp);
    assert_eq!(active["sender_id"], stadium["id"]);
    assert_eq!(active["activation"]["mode"], "activate_immediate");
    assert_eq!(
        plant.near.get(&format!("{NODE}/receivers/{receiver}"))["subscription"],
        json!({"sender_id": stadium["id"], "active": true})
    );

    // The routes outlive the controller, and the audio follows its sender into another format.
    plant.near.stop();
    plant.near.start_controller(&plant.near_lab);
    let wider = plant.far_lab.text("s.toml").replace("= 4", "= 6");
    plant.far_lab.write("s.new", wider);
    std::fs::rename(plant.far_lab.path("s.new"), plant.far_lab.path("s.toml")).unwrap();
    plant.await_signal(json!("96x54p25"), 6);
    plant.source("<b>Stadium</b> audio");
    plant
        .near
        .wait_for("in", |channel| channel["routes"]["audio"] == route);

    let taken = plant.take("in", json!({"audio": null}));
    assert_eq!(taken["routes"]["audio"], Value::Null);
    plant.await_signal(json!("96x54p25"), 0);
    assert_eq!(plant.near.get(&active_path)["sender_id"], Value::Null);
}

#[test]
fn a_source_that_would_not_arrive_is_refused_and_nothing_changes() {
    let more = "[[channel]]\nname = 'gate'\nfrom = 'network'\niface = 'lo'\nselect = '3,4'\n\
                to = '127.0.0.1:5624'\n";
    let plant = Plant::start(more);
    let id = |label| plant.source(label)["id"].clone();
    let video = id("Camera 1 video");
    let audio = id("Camera 1 audio");
    let far_video = id("<b>Stadium</b> video");
    plant.take("in", json!({"video": video}));
    plant.take("gate", json!({"audio": id("<b>Stadium</b> audio")}));

    let unknown = "00000000-0000-4000-8000-000000000000";
    for (routes, status, reason) in [
        (json!({}), 400, "must be an object with video"),
        (json!({"data": null}), 400, "there is no flow"),
        (json!({"video": "cam"}), 400, "must be the id"),
        (json!({"video": audio}), 409, "audio\\\" is audio"),
        (json!({"audio": far_video}), 409, "its SDP has no audio"),
        // The first of these could be taken.
        (
            json!({"video": far_video, "audio": unknown}),
            409,
            "does not list the sender",
        ),
        (
            json!({"video": null, "audio": id("<b>Stadium</b> audio")}),
            409,
            "which the channel gate receives",
        ),
    ] {
        plant.refuses("in", routes, status, reason);
    }
    plant.refuses("cam", json!({"video": null}), 409, "is not the network");
    plant.refuses("gate", json!({"audio": audio}), 409, "needs 4 channels");
    let own = json!({"audio": id("gate audio")});
    plant.refuses("gate", own, 409, "would feed itself");

    // What another node gives as its SDP.
    let sdp = transport_file(&plant.far, far_video.as_str().unwrap());
    plant.registry.contents().manifest_href = Some(format!("{}/manifest", plant.registry_url));
    for (manifest, reason) in [
        (sdp.replace("raw/", "jxsv/"), "JPEG XS"),
        (
            sdp.replace("127.0.0.1", "127.0.0.9"),
            "127.0.0.9:5614 alone",
        ),
        ("<html>".to_owned(), "is not an SDP"),
    ] {
        plant.registry.contents().manifest_answer = answer(200, &manifest);
        plant.refuses("in", json!({"video": far_video}), 409, reason);
    }

    // A registry that hangs is told of, and this studio's sources can still be taken.
    plant.registry.contents().is_query_hanging = true;
    plant.refuses("in", json!({"video": far_video}), 409, "does not answer");
    eventually("the error", || {
        let listed = plant.near.get("api/sources");
        listed["error"].to_string().contains("cannot be read")
    });
    assert_eq!(id("<b>Stadium</b> video"), far_video);
    plant.take("in", json!({"audio": audio}));
    plant.await_signal(json!("96x54p25"), 2);
}

/// A two-path multicast sender on AF_XDP, whose first path is cabled back to `back`.
const CABLED: &str = r#"version = 1
[network]
backend = "xdp"
[[channel]]
name = "cam"
from = "zoneplate"
format = "96x54p25"
to = "239.7.0.1:5004"
iface = ["out", "veth0"]
[[channel]]
name = "first"
from = "network"
iface = "back"
[[channel]]
name = "second"
from = "network"
iface = "back"
[[channel]]
name = "beside"
from = "network"
iface = "out"
[[channel]]
name = "looped"
from = "network"
iface = "lo"
"#;

#[test]
fn a_local_group_is_shared_where_it_arrives_and_refused_where_it_cannot() {
    let lab = need!(Lab::veth(1500));
    lab.write("s.toml", CABLED);
    lab.run_at(
        Side::Sender,
        "ip link add out type veth peer name back; ip addr add 203.0.113.1/24 dev out; \
         ip addr add 203.0.113.2/24 dev back; ip link set out up; ip link set back up",
    );

    let inside = || {
        let studio = Studio::start(&lab);
        studio.wait_for("cam", |channel| {
            channel["senders"][0]["frames"].as_u64() > Some(0)
        });
        let source = || studio.get("api/sources")["sources"][0]["id"].clone();
        eventually("the source", || source().is_string());
        let routes = json!({"video": source()}).to_string();
        let take = |name| studio.ask("PUT", &format!("api/channels/{name}/routes"), &routes);

        // A take starts a channel that is stopped.
        studio.ask("PATCH", "api/channels/second", r#"{"running": false}"#);
        for name in ["first", "second"] {
            let reply = take(name);
            assert_eq!(reply.status, 200, "{}", reply.body);
            studio.wait_for(name, |channel| channel["format"] == "96x54p25");
        }

        for (name, reason) in [("beside", "by AF_XDP"), ("looped", "loopback reaches no")] {
            let reply = take(name);
            assert!(reply.body.contains(reason), "{}", reply.body);
            assert_eq!(reply.status, 409);
        }
        Ok(())
    };
    lab.namespace(Side::Sender).run(inside).unwrap();
}

/// The alarms that a loaded machine can raise on a healthy channel.
const ALARMS_OF_LOAD: [&str; 8] = [
    "audio_late",
    "dropping_frames",
    "flow_shifted",
    "losing_packets",
    "sink_slow",
    "timestamps_irregular",
    "wrong_frame_rate",
    "wrong_sample_rate",
];

/// Waits until the routed channel has just these alarms, each as `CODE FLOW`, and the page shows
/// the same texts as the API.
#[track_caller]
fn await_alarms(studio: &Studio, browser: &Browser, expected: &[&str]) {
    let rows = "[...document.querySelectorAll('#detail .alarms li')].map(row => row.textContent)";
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();

    studio.wait_for("in", |channel| {
        let standing = channel["active_alarms"].as_array().unwrap();
        let mut faults = Vec::new();
        for alarm in standing {
            let code = text(&alarm["code"]);
            if !ALARMS_OF_LOAD.contains(&code.as_str()) {
                faults.push(format!("{code} {}", text(&alarm["flow"])));
            }
        }

        let shown = browser.ask(rows);
        let shown = shown.as_array().unwrap();
        let is_shown = |alarm: &Value| {
            let mut rows = shown.iter();
            // The page names the stream in its own way, with the flow.
            let said = text(&alarm["text"]);
            rows.any(|row| text(row).contains(said.trim_start_matches("receiver: ")))
        };
        faults == expected && shown.len() == standing.len() && standing.iter().all(is_shown)
    });
}

#[test]
fn an_operator_routes_two_senders_on_the_page_loses_one_and_sees_the_right_alarm() {
    const ENTER: &str = "\u{e007}";
    let plant = Plant::start("");
    let browser = Browser::open(&plant.near_lab, &format!("{}/#in", plant.near.url));
    let row = |label| format!("input[value={}]", plant.source(label)["id"]);
    let shows = |flow: &str, part: &str, text: &str| {
        browser.wait_for_text(&format!("[data-flow={flow}] .routing-{part}"), text);
    };

    // The video is chosen by touch, and the audio by the keyboard from a filtered list.
    let camera = row("Camera 1 video");
    browser.tap(&camera);
    browser.keys(".routing-filter", "truck stadium");
    browser.wait_for(&format!("!document.querySelector({camera:?})"));
    browser.keys(&row("<b>Stadium</b> audio"), " ");
    browser.wait_for_text(
        ".routing-summary",
        "Camera 1 video · Audio ← <b>Stadium</b>",
    );
    assert_eq!(plant.near.get("api/channels/in")["state"], "unconnected");

    // On a loaded machine a take can time out, and the operator then takes again.
    browser.keys(".routing-take", ENTER);
    eventually("the take", || {
        let error = browser.ask("document.querySelector('.routing .error').textContent");
        let error = error.as_str().unwrap();
        let is_late = error.contains("timeout") || error.contains("does not answer");
        assert!(error.is_empty() || is_late, "{error}");
        if is_late {
            // The button does nothing while a take is under way.
            browser.ask("document.querySelector('.routing-take').click()");
        }
        plant.near.get("api/channels/in")["routes"]["audio"].is_object()
    });
    plant.await_signal(json!("96x54p25"), 4);
    browser.wait_for_text(".routing-summary", "Choose a source");
    shows("video", "current", "Camera 1 video");
    shows("audio", "place", "Truck");
    shows("audio", "health", "OK");
    await_alarms(&plant.near, &browser, &[]);

    let run_stadium = |running: bool| {
        let body = json!({"running": running}).to_string();
        assert_eq!(plant.far.ask("PATCH", "api/channels/ob", &body).status, 200);
    };
    run_stadium(false);
    await_alarms(&plant.near, &browser, &["flow_missing audio"]);
    browser.wait_for_text("#detail .alarms", "Receiver, audio: the audio is missing");
    shows("audio", "health", "Missing");
    shows("audio", "current", "<b>Stadium</b> audio");
    shows("audio", "list", "not sending");
    shows("video", "health", "OK");
    shows("ancillary", "health", "Off");

    run_stadium(true);
    plant.await_signal(json!("96x54p25"), 4);
    await_alarms(&plant.near, &browser, &[]);
    // The list is made anew when it hears of that, and a row must not go while it is being chosen.
    browser.wait_for("!document.querySelector('[data-flow=audio] .routing-source.idle')");

    // Taking a flow off air needs a second yes.
    browser.keys("[data-flow=audio] input[value=none]", " ");
    browser.keys(".routing-take", ENTER);
    browser.wait_for_text("dialog p", "The audio of Programme will go off air");
    browser.keys("dialog .cancel", ENTER);
    browser.wait_for("!document.querySelector('dialog')");
    assert!(plant.near.get("api/channels/in")["routes"]["audio"].is_object());

    browser.keys(".routing-take", ENTER);
    browser.keys("dialog .proceed", ENTER);
    plant.await_signal(json!("96x54p25"), 0);
    shows("audio", "health", "Off");
}

#[test]
fn the_node_has_asset_tags_and_each_receiver_says_what_it_takes() {
    let lab = Lab::live();
    let configure = |more: &str| {
        let channel = "[[channel]]\nname = 'in'\nfrom = 'network'\niface = 'lo'";
        lab.write("s.new", format!("version = 1\n{channel}\n{more}"));
        std::fs::rename(lab.path("s.new"), lab.path("s.toml")).unwrap();
    };
    configure("");
    let studio = Studio::start(&lab);

    let node = studio.get(&format!("{NODE}/self"));
    let mut tags = json!({
        "urn:x-nmos:tag:asset:manufacturer/v1.0": ["Grainline"],
        "urn:x-nmos:tag:asset:product/v1.0": ["Grainline studio"],
        "urn:x-nmos:tag:asset:instance-id/v1.0": [node["id"]],
    });
    assert_eq!(node["tags"], tags);
    tags["urn:x-nmos:tag:asset:function/v1.0"] = json!(["Multiviewer", "ST 2110 receiver"]);
    assert_eq!(studio.get(&format!("{NODE}/devices"))[0]["tags"], tags);

    let id = id_of(&studio, "receivers", "in audio");
    let receiver = || studio.get(&format!("{NODE}/receivers/{id}"));
    let fewest = |receiver: &Value| {
        let pcm = &receiver["caps"]["constraint_sets"][0];
        pcm["urn:x-nmos:cap:format:channel_count"]["minimum"].clone()
    };
    let first = receiver();
    assert_eq!(first["caps"]["version"], first["version"]);
    assert_eq!(fewest(&first), 1);

    // The capabilities' version rises only when they change.
    activate(&studio, "receivers", &id, json!({"master_enable": false}));
    assert_ne!(receiver()["version"], first["version"]);
    assert_eq!(receiver()["caps"], first["caps"]);
    configure("select = '7,8'");
    eventually("the new capabilities", || fewest(&receiver()) == 8);
    assert_eq!(receiver()["caps"]["version"], receiver()["version"]);
}
