//! Channel files, the supervisor, and what the server lets in.

use grainline_tests::http::request;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;

pub const CHANNELS: &str = r#"version = 1
[[channel]]
name = "a"
label = "<img src=x onerror=alert(1)> \"A\"\nline"
from = "zoneplate"
format = "320x180p25"
audio = "tone"
timecode = "10:00:00:00"
to = "127.0.0.1:5204"
[[channel]]
name = "b"
from = "bars"
format = "256x144p50"
to = "127.0.0.1:5214"
[[channel]]
name = "in"
from = "127.0.0.1:5204"
format = "320x180p25"
channels = 2
to = "crc:got"
"#;

pub fn studio(lab: &Lab, more: &str) -> Studio {
    lab.write("s.toml", [CHANNELS, more].concat());
    let studio = Studio::start(lab);
    ["a", "b", "in"]
        .into_iter()
        .for_each(|name| drop(studio.wait_for(name, |channel| channel["state"] == "live")));
    studio
}

#[test]
fn check_names_the_line_suggests_a_fix_and_adds_up_the_needs() {
    let lab = Lab::offline();
    for (old, new, says) in [
        (
            "format = \"256",
            "fromat = \"256",
            "line 13: a channel has no key `fromat`; did you mean `format`?",
        ),
        (
            "\"bars\"",
            "\"barz\"",
            "line 12: there is no file \"barz\"; did you mean `bars`?",
        ),
        ("256x144p50", "1081p50", "line 13: "),
        ("name = \"b\"", "name = \"a\"", "line 11: the name"),
        ("5214", "5206", "line 14: another sender has 127.0.0.1:5204"),
        ("127.0.0.1:5214", "127.0.0.1", "line 14: "),
        ("channels = 2", "channels = 99", "line 19: "),
        ("\"bars\"", "“bars”", "line 12: "),
        (
            "144p50\"",
            "144i50\"\ndownscale = true",
            "line 14: channel b: `downscale`",
        ),
        ("144p50\"", "144p50\"\nfilter = 'hflipp'", "hflipp"),
        ("144p50\"", "144p50\"\nmerge = '2si'", "four sources"),
        ("127.0.0.1:5214", "b.wav", "it takes sound"),
        ("127.0.0.1:5214", "bus:b", "line 14: "),
        ("\"bars\"", "\"bus:b\"", "depends on itself"),
        ("version = 1", "version = 2", "use a later one"),
        (
            "version = 1",
            "version = 1\n[http]\nlisen = 1",
            "did you mean `listen`?",
        ),
    ] {
        lab.write("s.toml", CHANNELS.replacen(old, new, 1));
        lab.start("grainline check s.toml")
            .finish()
            .assert_fails(2, says);
    }
    lab.write("s.toml", CHANNELS.replace("256x144p50", "2160p60"));
    let plain = lab
        .run("grainline check s.toml --json")
        .assert_says("10.6")
        .json();
    assert!(
        plain["cores"] == 2 && plain["memory_bytes"].as_u64() > Some(20 * 22_118_400),
        "{plain}"
    );
    let windows = format!("\u{feff}{}", lab.text("s.toml").replace('\n', "\r\n"));
    for bytes in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        lab.write("s.toml", bytes);
        assert_eq!(lab.run("grainline check s.toml --json").json(), plain);
    }
}

#[test]
fn the_media_flows_through_reloads_and_restarts_of_the_controller() {
    let lab = Lab::live();
    // The queues between the processes hold a number of frames, so at a low rate they outlast the
    // stalls of a busy machine. With no audio the sender sleeps, and leaves its core to the others.
    let channels = CHANNELS
        .replace("320x180p25", "96x16p4")
        .replace("256x144p50", "64x16p4")
        .replace("audio = \"tone\"\n", "")
        .replace("channels = 2\n", "");
    lab.write("s.toml", &channels);
    let mut studio = Studio::start(&lab);
    for name in ["a", "b", "in"] {
        studio.wait_for(name, |channel| channel["state"] == "live");
    }
    let node = studio.get("x-nmos/node/v1.3/senders")[0]["id"].take();
    let processes = |studio: &Studio| {
        ["a", "in"].map(|name| studio.get(&format!("api/channels/{name}"))["processes"].take())
    };
    let before = processes(&studio);
    assert!(
        node.is_string()
            && before
                .iter()
                .all(|processes| processes[0]["pid"].is_number())
    );
    lab.wait_for_lines("got", 1);

    lab.write("s.toml", channels.replace("64x16p4", "48x16p5"));
    studio.wait_for("b", |channel| {
        channel["format"] == "48x16p5" && channel["senders"][0]["frames"].as_u64() > Some(0)
    });
    lab.write("s.toml", "version = 1\nnonsense");
    eventually("the refusal", || {
        studio.get("api/status")["alarms"][0]
            .as_str()
            .is_some_and(|alarm| alarm.contains("line 2"))
    });
    lab.write("s.toml", &channels);
    assert_eq!(
        studio
            .ask("PATCH", "api/channels/b", r#"{"running": false}"#)
            .json()["state"],
        "stopped"
    );
    for signal in [Signal::SIGKILL, Signal::SIGUSR1] {
        let controller = studio.controller.take().unwrap();
        controller.signal(signal);
        controller.finish();
        // The web process ends a little after its controller, and holds the port until then.
        eventually("the server to end", || {
            std::net::TcpStream::connect(&studio.url[7..]).is_err()
        });
        lab.wait_for_lines("got", lab.lines("got") + 10);
        studio.start_controller(&lab);
        studio.wait_for("in", |channel| channel["state"] == "live");
    }
    assert_eq!(
        (processes(&studio), &studio.get("api/channels/b")["running"]),
        (before, &json!(false))
    );

    // Every frame is one that the generator made, and none is missing, repeated or out of order.
    lab.wait_for_lines("got", lab.lines("got") + 5);
    let got = lab.text("got");
    let frames = got.lines().count() + 500;
    let made = lab.run(&format!(
        "grainline copy --from zoneplate --format 96x16p4 --frames {frames} --to crc:-"
    ));
    let place = |sum| {
        made.stdout
            .lines()
            .position(|own| own == sum)
            .expect("a frame that was sent")
    };
    let places: Vec<_> = got.lines().map(place).collect();
    assert!(
        places.windows(2).all(|pair| pair[1] == pair[0] + 1),
        "{places:?}"
    );

    studio.kill("a", "source");
    studio.wait_for("a", |channel| {
        channel["state"] == "live"
            && channel["processes"][0]["restarts"] == 1
            && channel["alarms"].to_string().contains("the source failed")
    });
    let other = studio
        .ask("GET", "api/channels/a/senders/1/sdp", "")
        .body
        .replace("5204", "5304");
    assert_eq!(
        studio.ask("PUT", "api/channels/in/receiver", &other).status,
        200
    );
    studio.stop();
    assert_eq!(studio.processes(), [0; 0]);
    studio.start_controller(&lab);
    assert_eq!(
        (
            &studio.get("x-nmos/node/v1.3/senders")[0]["id"],
            &studio.get("api/channels/in")["receiver"]["addresses"]
        ),
        (&node, &json!(["127.0.0.1:5304"]))
    );
    lab.start("grainline run s.toml --http 127.0.0.1:1")
        .finish()
        .assert_fails(1, "another `grainline run`");
    studio.stop();
}

#[test]
fn a_switch_that_cannot_be_saved_is_refused_and_the_media_goes_back() {
    let lab = Lab::live();
    lab.write("s.toml", CHANNELS);
    let mut studio = Studio::start_with(&lab, "--state kept");
    ["b", "in"]
        .into_iter()
        .for_each(|name| drop(studio.wait_for(name, |channel| channel["state"] == "live")));
    let other = studio.ask("GET", "api/channels/b/senders/1/sdp", "").body;
    // The draft is written and followed, and then cannot take the file's place.
    lab.run("rm kept/state.json; mkdir kept/state.json");
    let reply = studio.ask("PUT", "api/channels/in/receiver", &other);
    assert!(
        reply.status == 500 && reply.body.contains("cannot write"),
        "{}",
        reply.body
    );
    assert!(
        !lab.run("cat grainline-run.*/live.json")
            .stdout
            .contains("5214")
    );
    lab.wait_for_lines("got", lab.lines("got") + 25);
    studio.wait_for("in", |channel| {
        channel["state"] == "live" && channel["format"] == "320x180p25"
    });
    lab.run("rmdir kept/state.json");
    assert_eq!(
        studio.ask("PUT", "api/channels/in/receiver", &other).status,
        200
    );
    studio.wait_for("in", |channel| channel["format"] == "256x144p50");
    studio.stop();
}

#[test]
fn one_process_carries_all_the_flows_of_its_interfaces_on_af_xdp() {
    let lab = need!(Lab::veth(1500));
    lab.add_second_path(1);
    let channel = |name: &str, from: &str, to: &str, iface: &str| {
        format!(
            "[[channel]]\nname = '{name}'\nfrom = '{from}'\nformat = '320x180p25'\n\
             to = '{to}'\niface = [{iface}]\n"
        )
    };
    let both = "'veth0', 'veth2'";
    let far = "--format 320x180p25 --iface veth1,veth3";
    lab.write(
        "s.toml",
        [
            "version = 1\n",
            &channel("out", "bars", "239.1.1.1:5004", both),
            &channel("loop", "239.1.1.2:5004", "239.1.1.3:5004", both),
            "downscale = true",
        ]
        .concat(),
    );
    let inside = || {
        let mut studio = Studio::start(&lab);
        let _feed = lab.start_at(
            Side::Receiver,
            &format!("grainline send --from bars --to 239.1.1.2:5004 {far} --backend udp"),
        );
        for (group, format) in [(1, "320x180p25"), (3, "160x90p25")] {
            let receive = format!(
                "grainline receive --listen 239.1.1.{group}:5004 --iface veth3 --backend udp \
                 --format {format} --frames 3 --to null --json"
            );
            // Pictures of another size would be refused.
            lab.run_at(Side::Receiver, &receive)
                .assert_keys(json!({"frames": 3}));
        }
        let status = studio.wait_for("loop", |channel| {
            channel["receiver"]["paths"][1]["up"] == true
                && channel["senders"][0]["frames"].as_u64() > Some(0)
        });
        assert!(
            [&status["receiver"], &status["senders"][0]]
                .iter()
                .all(|stream| stream["port"].as_str().unwrap().starts_with("AF_XDP")),
            "{status}"
        );
        assert_eq!(
            status["processes"]
                .to_string()
                .matches("port worker of veth0 and veth2")
                .count(),
            1
        );
        lab.run_at(Side::Receiver, "ip link set veth3 down");
        studio.wait_for("loop", |channel| {
            channel["alarms"]
                .to_string()
                .contains("receiver's path 2 is down")
                && channel["state"] == "live"
        });
        studio.stop();
        Ok(())
    };
    lab.namespace(Side::Sender).run(inside).unwrap();
}

#[test]
fn the_server_refuses_other_sites_unknown_hosts_and_what_is_too_large() {
    let lab = Lab::live();
    let mut studio = studio(
        &lab,
        "[http]\norigins = ['http://listed.example']\nhosts = ['studio.example']",
    );
    let status = |method: &str, path: &str, headers: &[&str], body: &str| {
        request(method, &format!("{}/{path}", studio.url), headers, body).status
    };
    let own = format!("Origin: {}", studio.url);
    for (header, code) in [
        ("Origin: http://other.example", 403),
        ("Origin: null", 403),
        ("Origin: http://127.0.0.1:1", 403),
        ("Host: other.example", 403),
        ("Sec-Fetch-Site: cross-site", 403),
        (&own, 200),
        ("Origin: http://listed.example", 200),
        ("Host: studio.example:80", 200),
    ] {
        assert_eq!(
            [
                status("PATCH", "api/channels/a", &[header], "{}"),
                status("GET", "x-nmos/node/v1.3/self", &[header], "")
            ],
            [code; 2],
            "{header}"
        );
    }
    for path in [
        "api/channels/a/proxy/../../plan.json",
        "api/channels/a/proxy/..%2Fplan.json",
        "api/channels/..%2F/picture.png",
        "../s.toml",
    ] {
        assert_eq!(status("GET", path, &[], ""), 404, "{path}");
    }
    assert_eq!(
        [
            r#"{"recording": true, "path": "/tmp/x"}"#,
            r#"{"filter": "hflip"}"#,
            "{"
        ]
        .map(|body| status("PATCH", "api/channels/a", &[], body)),
        [400; 3]
    );
    assert_eq!(
        status(
            "PUT",
            "api/channels/in/receiver",
            &["Content-Length: 99999999"],
            ""
        ),
        413
    );
    // Connections that say nothing fill the server, and are cut.
    let _silent: Vec<_> = (0..260)
        .map(|_| std::net::TcpStream::connect(&studio.url[7..]).unwrap())
        .collect();
    lab.write("metrics", studio.ask("GET", "metrics", "").body);
    let parsed = lab
        .run(
            "/usr/bin/python3 -c 'import json, prometheus_client.parser as p; \
         print(json.dumps([s[:3] for f in \
         p.text_string_to_metric_families(open(\"metrics\").read()) for s in f.samples]))'",
        )
        .json();
    let samples = parsed.as_array().unwrap();
    assert!(samples.contains(&json!(["grainline_channel_info", {"channel": "a", "label": "<img src=x onerror=alert(1)> \"A\"\nline"}, 1.0])), "{parsed}");
    assert!(
        samples
            .iter()
            .any(|sample| sample[0] == "grainline_stream_packets_total"
                && sample[1]["stream"] == "receiver"
                && sample[2].as_f64() > Some(0.0)),
        "{parsed}"
    );

    let is_web = |pid: &i32| {
        std::fs::read_link(format!("/proc/{pid}/fd/0"))
            .is_ok_and(|input| input.to_string_lossy().starts_with("socket"))
    };
    let web = std::fs::read_to_string(format!(
        "/proc/{}/status",
        studio.processes().into_iter().find(is_web).unwrap()
    ))
    .unwrap();
    assert!(
        web.contains("CapPrm:\t0000000000000000") && web.contains("NoNewPrivs:\t1"),
        "{web}"
    );
    lab.write(
        "s.toml",
        [CHANNELS, "[http]\ntoken = 'correct-horse-1'"].concat(),
    );
    eventually("the token", || status("GET", "metrics", &[], "") == 401);
    let tries = [
        "Authorization: Bearer correct-horse-2",
        "Authorization: Bearer correct-horse-1",
        "Cookie: a=b; grainline_token=correct-horse-1",
    ];
    assert_eq!(
        (
            tries.map(|header| status("GET", "api/status", &[header], "")),
            status("GET", "?token=correct-horse-1", &[], "")
        ),
        ([401, 200, 200], 303)
    );
    studio.stop();
    lab.write("s.toml", CHANNELS);
    lab.start("grainline run s.toml --http 198.51.100.1:8080")
        .finish()
        .assert_fails(2, "--no-token");
}
