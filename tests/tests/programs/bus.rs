//! The frame bus between real processes.

use grainline_tests::browser::Browser;
use grainline_tests::{Lab, Side, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;

const SOURCE: &str = "--from zoneplate --format 320x180p25";

/// Where each line of `name` is among those of `all`.
#[track_caller]
fn places(lab: &Lab, name: &str, all: &str) -> Vec<usize> {
    let all = lab.text(all);
    lab.text(name)
        .lines()
        .map(|line| {
            all.lines()
                .position(|own| own == line)
                .unwrap_or_else(|| panic!("{name} has a frame that was never written"))
        })
        .collect()
}

#[test]
fn a_stopped_or_killed_reader_costs_the_others_nothing_and_never_sees_a_torn_frame() {
    let lab = need!(Lab::veth(1500));
    // A receiver lends its own buffers, and reuses them.
    let writer = lab.listen(
        "grainline receive --listen 192.0.2.2:5004 --format 320x180p25 --channels 2 \
         --to bus:cam crc:all all.wav all.jsonl --json",
    );
    let readers = ["steady", "stopped", "killed"].map(|name| {
        lab.start(&format!(
            "grainline copy --from bus:cam --to crc:{name} {name}.wav {name}.jsonl --json"
        ))
    });
    let sender = lab.start_at(
        Side::Sender,
        &format!("grainline send {SOURCE} --audio tone --timecode 10:00:00:00 --to 192.0.2.2:5004"),
    );
    ["steady", "stopped", "killed"]
        .into_iter()
        .for_each(|name| lab.wait_for_lines(name, 5));
    lab.run("grainline devices")
        .assert_says("bus:cam")
        .assert_says("320x180p25");
    let [steady, stopped, killed] = readers;
    stopped.signal(Signal::SIGSTOP);
    killed.signal(Signal::SIGKILL);
    lab.wait_for_lines("steady", lab.lines("steady") + 60);
    stopped.signal(Signal::SIGCONT);
    lab.wait_for_lines("stopped", lab.lines("stopped") + 30);
    steady
        .interrupt()
        .assert_keys(json!({"bus_frames_missed": 0, "audio_channels": 2}));
    assert!(stopped.interrupt().number("bus_frames_missed") > 0.0);
    sender.interrupt();
    let written = writer
        .interrupt()
        .assert_keys(json!({"frames_dropped": 0}))
        .json();
    assert!(
        written["sinks"][0]["frames_copied"].as_f64().unwrap()
            < written["frames"].as_f64().unwrap() / 1.2,
        "{written}"
    );
    let steady = places(&lab, "steady", "all");
    let stopped = places(&lab, "stopped", "all");
    assert!(
        steady.windows(2).all(|pair| pair[1] == pair[0] + 1) && stopped.is_sorted(),
        "{steady:?} {stopped:?}"
    );
    assert!(
        lab.read("all.wav")[80 + steady[0] * 1920 * 6..].starts_with(&lab.read("steady.wav")[80..])
    );
    assert_eq!(lab.lines("steady.jsonl"), steady.len());
}

#[test]
fn a_restarted_writer_is_picked_up_and_a_second_one_refused() {
    let lab = Lab::live();
    let first = lab.start(&format!("grainline copy {SOURCE} --to bus:cam"));
    let mut reader = lab.start("grainline copy --from bus:cam --to crc:got --json");
    lab.wait_for_lines("got", 3);
    lab.start(&format!("grainline copy {SOURCE} --to bus:cam"))
        .finish()
        .assert_fails(1, "has a writer already");
    first.signal(Signal::SIGKILL);
    reader.wait_for("has gone");
    let second = lab.start("grainline copy --from bars --format 640x360p50 --to bus:cam");
    lab.wait_for_lines("got", lab.lines("got") + 5);
    reader
        .interrupt()
        .assert_keys(json!({"format": "640x360p50"}));
    second.signal(Signal::SIGKILL);
    second.finish();
    lab.run("grainline devices --json")
        .assert_keys(json!({"bus": []}));
    assert!(!lab.path("grainline-bus.cam").exists());
    lab.start("grainline copy --from bus:cam --idle 0.2 --to null")
        .finish()
        .assert_fails(1, "has no writer");
    lab.start("grainline copy --from bus:../x --to null")
        .finish()
        .assert_fails(2, "letters, digits");
}

#[test]
fn other_users_have_no_access_unless_their_group_is_granted_it() {
    need!(grainline_tests::root());
    let lab = Lab::live();
    lab.run("chmod 755 .; cp $GRAINLINE_BINARY program");
    let _writers = ["private", "granted --bus-group 4242"]
        .map(|rest| lab.start(&format!("grainline copy {SOURCE} --to bus:{rest}")));
    lab.run("grainline copy --from bus:private --frames 1 --to null");
    for (name, group, code, says) in [
        ("private", 4242, 1, "another user's"),
        ("granted", 4243, 1, "--bus-group"),
        ("granted", 4242, 0, "2 frames"),
    ] {
        lab.start(&format!(
            "setpriv --reuid 65534 --regid {group} --clear-groups ./program copy \
             --from bus:{name} --frames 2 --to null"
        ))
        .finish()
        .assert_fails(code, says);
    }
}

#[test]
fn a_card_feeds_a_sender_a_recorder_and_a_proxy_and_any_can_be_killed() {
    let lab = need!(Lab::veth(1500));
    lab.run(
        "grainline copy --from zoneplate --format 576i50 --layout v210 --frames 50 \
         --to clip.v210 crc:clip",
    );
    lab.build_card_driver();
    let receiver = lab.listen(
        "grainline receive --listen 192.0.2.2:5004 --format 576i50 --layout v210 --to crc:aired",
    );
    let card = lab.start(
        "fake-decklink --format 576i50 --input clip.v210 -- grainline copy \
         --from decklink:0 --channels 2 --to bus:cam --json",
    );
    let send = || {
        lab.start_at(
            Side::Sender,
            "grainline send --from bus:cam --delay 8 --to 192.0.2.2:5004",
        )
    };
    let record = |name: &str| {
        lab.start(&format!(
            "grainline copy --from bus:cam --to {name}.mxf crc:{name} --json"
        ))
    };
    let proxy = || lab.start("grainline copy --from bus:cam --to live/p.mpd");
    let wait = |name: &str| lab.wait_for_lines(name, lab.lines(name) + 15);
    // A checksum is written at once, and its frame waits for the disk.
    let wait_for_disk = |name: &str| {
        eventually(name, || {
            lab.path(name)
                .metadata()
                .is_ok_and(|file| file.len() > 15 * 1920 * 576)
        });
    };
    let sender = send();
    let recorder = record("first");
    let first_proxy = proxy();
    eventually("the proxy", || lab.path("live/p.mpd").exists());
    first_proxy.signal(Signal::SIGKILL);
    ["first", "aired"].into_iter().for_each(wait);
    wait_for_disk("first.mxf");
    recorder.signal(Signal::SIGKILL);
    let recorder = record("second");
    ["second", "aired"].into_iter().for_each(wait);
    wait_for_disk("second.mxf");
    sender.signal(Signal::SIGKILL);
    wait("second");
    let recorded = recorder.interrupt().json();
    let captured = card
        .interrupt()
        .assert_keys(json!({"frames_outside_pool": 0}))
        .json();
    drop(receiver.interrupt());
    lab.run(
        "for name in first second; do grainline copy --from $name.mxf --layout v210 \
         --to crc:$name; done",
    );
    if captured["signal_losses"].as_u64().unwrap() > 0 {
        // A host that stalls for half a second silences the card, and black is sent in its place.
        lab.write(
            "black.v210",
            [0x2001_0200u32, 0x0408_0040]
                .map(u32::to_le_bytes)
                .as_flattened()
                .repeat(240 * 576),
        );
        lab.run("grainline copy --from black.v210 --format 576i50 --to crc:black");
        lab.run("sed -i \"/^$(cat black)$/d\" first second aired");
    }
    for name in ["first", "second", "aired"] {
        let mut found = places(&lab, name, "clip");
        // A host that stalls makes the card miss frames, and a slow disk the recorder. Only one
        // recorder lived to tell.
        found.dedup();
        let steps = || found.windows(2).map(|pair| (pair[1] + 50 - pair[0]) % 50);
        assert!(
            found.len() >= 10 && steps().all(|step| step < 40),
            "{name}: {found:?}"
        );
        let counted = [
            &captured["card_frames_missed"],
            &captured["source_frames_dropped"],
            &captured["sinks"][0]["frames_dropped"],
            &recorded["bus_frames_missed"],
            &recorded["source_frames_dropped"],
            &recorded["sinks"][0]["frames_dropped"],
        ];
        let gaps = steps().filter(|&step| step > 1).count();
        let counted = counted.map(|count| count.as_u64().unwrap());
        assert!(
            name != "second" || gaps as u64 <= counted.iter().sum(),
            "{found:?} with {counted:?} lost"
        );
    }
}

#[test]
fn a_public_player_plays_the_proxy_and_old_segments_go() {
    let lab = Lab::live();
    let player = need!(grainline_tests::dash_player());
    lab.run(&format!(
        "mkdir www; cp {player:?} www/dash.js; touch www/p-0-999.m4s www/other.m4s"
    ));
    lab.write(
        "www/index.html",
        "<video id=v muted></video><script \
         src=dash.js></script><script>dashjs.MediaPlayer().create().initialize(v, 'p.mpd', \
         true)</script>",
    );
    let proxy = lab.start(
        "grainline copy --from bars --format 720p25 --audio tone --channels 8 --to www/p.mpd",
    );
    let mut server =
        lab.start("exec python3 -u -m http.server --bind 127.0.0.1 --directory www 0 >served");
    eventually("segments and the server", || {
        server.is_running() && lab.lines("served") > 0 && lab.path("www/p-0-3.m4s").exists()
    });
    let browser = Browser::open(
        &lab,
        &format!(
            "http://127.0.0.1:{}/",
            lab.text("served").split_whitespace().nth(5).unwrap()
        ),
    );
    browser.wait_for(
        "v.getVideoPlaybackQuality().totalVideoFrames > 25 && v.webkitAudioDecodedByteCount > \
         0 && v.videoWidth == 640",
    );
    let red = browser.ask(
        "(c => (c.drawImage(v, 0, 0, 80, 45), [...c.getImageData(55, 10, 1, \
         1).data]))(document.createElement('canvas').getContext('2d'))",
    );
    assert!(
        red[0].as_u64() > Some(240)
            && red[1].as_u64().unwrap() < 25
            && red[2].as_u64().unwrap() < 25,
        "{red}"
    );
    eventually("the first segment to go", || {
        !lab.path("www/p-0-1.m4s").exists()
    });
    proxy.interrupt();
    assert!(!lab.path("www/p-0-999.m4s").exists() && lab.path("www/other.m4s").exists());
}

#[test]
fn a_sink_that_is_too_slow_is_told_of_at_once_and_counted() {
    let lab = Lab::live();
    let _writer = lab.start(&format!("grainline copy {SOURCE} --to bus:cam"));
    let mut reader =
        lab.start("mkfifo disk; exec 3<>disk; exec grainline copy --from bus:cam --to disk --json");
    reader.wait_for("ALARM: a sink is too slow");
    let _drain = lab.start("cat disk >/dev/null");
    assert!(reader.interrupt().json()["sinks"][0]["frames_dropped"].as_u64() > Some(0));
}
