//! A channel takes the options of the command line as keys, and its processes report typed alarms.

use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};
use serde_json::{Value, json};

/// The lines of an SDP that do not depend on the time.
fn without_origin(sdp: &str) -> Vec<&str> {
    sdp.lines().filter(|line| !line.starts_with("o=")).collect()
}

#[test]
fn a_senders_keys_mean_what_its_flags_do() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        r#"version = 1
        [[channel]]
        name = "a"
        from = "bars"
        format = "320x180p25"
        audio = "tone"
        timecode = "10:00:00:00"
        to = "127.0.0.1:5504"
        audio_to = "127.0.0.1:5520"
        anc_to = "127.0.0.1:5530"
        packet_time = "125us"
        channel_order = "ST"
        nmos_extensions = true
        max_udp = 1200
        pace = "Wide"
        dscp = "34"
        delay = 1
        audio_delay = 10
        sdp = "channel.sdp"
        [[channel]]
        name = "in"
        from = "flags.sdp"
        skew = 20
        queue = 6
        to = "got.wav"
        "#,
    );
    lab.run(
        "grainline send --from bars --format 320x180p25 --audio tone --timecode 10:00:00:00 --to 127.0.0.1:5504 \
         --audio-to 127.0.0.1:5520 --anc-to 127.0.0.1:5530 --packet-time 125us --channel-order ST \
         --nmos-extensions --max-udp 1200 --pace wide --dscp 34 --frames 0 --sdp flags.sdp",
    );

    let mut studio = Studio::start(&lab);
    studio.wait_for("in", |channel| {
        channel["timecode"].is_string() && channel["levels_db"][0].as_f64() > Some(-30.0)
    });
    let flags = lab.text("flags.sdp");
    assert!(
        flags.contains("m=audio 5520") && flags.contains("ptime:0.125"),
        "{flags}"
    );
    assert_eq!(
        without_origin(&lab.text("channel.sdp")),
        without_origin(&flags)
    );

    let served = studio.ask("GET", "api/channels/a/senders/1/sdp", "").body;
    assert_eq!(without_origin(&served), without_origin(&flags));
    studio.stop();
}

#[test]
fn a_channel_sends_and_receives_four_links_and_a_limit_ends_its_source() {
    let lab = Lab::live();
    let source = "--from zoneplate --format 384x96p25";
    lab.run(&format!(
        "grainline send {source} --split 2si --to 127.0.0.1:5504 --frames 0 --sdp quad.sdp"
    ));
    lab.write(
        "s.toml",
        r#"version = 1
        [[channel]]
        name = "a"
        from = "zoneplate"
        format = "384x96p25"
        split = "2si"
        to = "127.0.0.1:5504"
        [[channel]]
        name = "in"
        from = "quad.sdp"
        skew = 150
        to = "crc:got"
        [[channel]]
        name = "short"
        from = "bars"
        format = "192x48p25"
        frames = 5
        "#,
    );

    let mut studio = Studio::start(&lab);
    studio.wait_for("in", |channel| channel["format"] == "384x96p25");
    studio.wait_for("short", |channel| channel["state"] == "ended");
    let made = lab
        .run(&format!("grainline copy {source} --frames 2000 --to crc:-"))
        .stdout;
    eventually("ten whole frames", || {
        lab.lines("got") > 0
            && lab
                .text("got")
                .lines()
                .filter(|sum| made.contains(sum))
                .count()
                >= 10
    });
    assert!(
        studio
            .ask("GET", "api/channels/a/senders/1/sdp", "")
            .body
            .contains("a=group:MULTI-2SI")
    );
    studio.stop();
}

#[test]
fn a_key_that_is_wrong_or_would_do_nothing_is_refused_by_its_own_name() {
    let lab = Lab::offline();
    let sender = "to = '127.0.0.1:5504'";
    for (keys, says) in [
        ("skew = 20", "line 6: `skew` is for a receiver"),
        (
            "packet_time = '1ms'",
            "line 6: `packet_time` is for a sender",
        ),
        (
            "delay = 2",
            "line 6: `delay` is for a sender, or playout to a card",
        ),
        (
            "split = '2si'",
            "line 6: `split` is for a sender, or four sinks",
        ),
        (
            "afd = 16",
            "line 6: `afd` cannot be \"16\": it must be a whole number from 0 to 15",
        ),
        (
            "loop = 'often'",
            "line 6: `loop` cannot be \"often\": it must be true or false",
        ),
        ("packing = 'tight'", "it must be one of general, block"),
        ("audio-to = '127.0.0.1:5520'", "did you mean `audio_to`?"),
        (
            &format!("{sender}\naudio_to = '127.0.0.1'"),
            "line 7: `audio_to` cannot be",
        ),
        (
            &format!("{sender}\naudio = 'tone'\nchannels = 16\npacket_time = '1ms'"),
            "`packet_time",
        ),
        (
            "to = ['127.0.0.1:5504', '127.0.0.1:5604']\nsdp = 'a.sdp'",
            "line 7: `sdp` is for one sender",
        ),
        ("to_depth = 9", "channel a: "),
        (
            &format!(
                "{sender}\npacer = 'wire'\n[[channel]]\nname = 'b'\nfrom = 'network'\niface = 'lo'"
            ),
            "line 8: a wire pacer fills lo",
        ),
        (
            &format!("{sender}\nsdp = 's.toml'"),
            "s.toml is both read and written",
        ),
        (
            &format!("{sender}\npcap = 'no/such.pcap'"),
            "in a folder that exists",
        ),
        (&format!("{sender}\nsdp = '-'"), "no standard output"),
        (
            &format!("{sender}\nwire_depth = 900"),
            "line 7: channel a: `wire_depth` is for the wire pacer; leave it out, or add \
             `pacer = \"wire\"`",
        ),
        (
            &format!("{sender}\ntroff = 50000"),
            "line 7: channel a: `troff` is 50000 µs",
        ),
        (
            &format!("{sender}\nbackend = 'udp'\npacer = 'wire'"),
            "line 8: `pacer = \"wire\"` needs AF_XDP",
        ),
        (
            &format!("{sender}\npacer = 'wire'\npcap = 'a.pcap'"),
            "line 7: `pacer = \"wire\"` needs the link's speed, and a capture file has none",
        ),
        (
            &format!("{sender}\npacer = 'wire'\nbackend = 'null'"),
            "as in `link_speed = \"25G\"`",
        ),
        (
            "to = '239.0.0.1:5004'\niface = 'lo'\nbackend = 'udp'\nvlan = 7",
            "line 9: a UDP socket cannot tag",
        ),
        (
            &format!("{sender}\nvlan = 7"),
            "line 7: a UDP socket cannot tag",
        ),
        (
            "bus_group = 'nosuch'",
            "line 6: there is no group \"nosuch\"",
        ),
    ] {
        lab.write(
            "s.toml",
            format!(
                "version = 1\n[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '320x180p25'\n{keys}"
            ),
        );
        let refused = lab.start("grainline check s.toml").finish();
        refused.assert_fails(2, says);
        assert!(
            !refused.stderr.contains("--"),
            "a flag is named: {}",
            refused.stderr
        );
    }
}

#[test]
fn the_senders_of_one_wire_must_agree_and_fit_it_together() {
    let lab = Lab::offline();
    let check = |first: &str, second: &str| {
        let channel = |number: u8, keys: &str| {
            format!(
                "[[channel]]\nname = 'c{number}'\nfrom = 'bars'\nformat = '576i50'\n\
                 to = '239.0.0.{number}:5004'\npacer = 'wire'\n{keys}\n"
            )
        };
        let file = format!("version = 1\n{}{}", channel(1, first), channel(2, second));
        lab.write("s.toml", file);
        lab.start("grainline check s.toml")
    };

    let usual = "iface = 'nic0'\nlink_speed = '1G'";
    check(usual, &format!("{usual}\ntroff = 900")).succeed();
    check(usual, "iface = 'nic1'\nlink_speed = '10G'").succeed();
    for (keys, line, key) in [
        ("iface = 'nic0'\nlink_speed = '10G'", 17, "link_speed"),
        ("iface = 'nic0,nic1'\nlink_speed = '1G'", 16, "iface"),
        (&format!("{usual}\nwire_depth = 900"), 18, "wire_depth"),
        (&format!("{usual}\nfiller_to = 'reserved'"), 18, "filler_to"),
        (&format!("{usual}\nbackend = 'xdp'"), 18, "backend"),
        (&format!("{usual}\ncores = 0"), 18, "cores"),
    ] {
        let says =
            format!("line {line}: one wire pacer fills nic0, and channel c1 has another `{key}`");
        check(usual, keys).finish().assert_fails(2, &says);
    }

    // Their mean rates fit this link, and so does either's peak alone.
    let slow = "iface = 'nic0'\nlink_speed = '460M'";
    check(slow, slow)
        .finish()
        .assert_fails(2, "line 17: channel c2: `link_speed` is 460 Mb/s");
    let linear = format!("{slow}\npace = 'linear'");
    check(&linear, &linear).succeed();
}

#[test]
fn a_value_may_be_a_number_a_text_or_a_list() {
    let lab = Lab::offline();
    let checked = |keys: &str| {
        let channel =
            "[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '320x180p25'\naudio = 'tone'";
        lab.write("s.toml", format!("version = 1\n{channel}\n{keys}"));
        lab.run("grainline check s.toml")
            .stdout
            .lines()
            .next()
            .unwrap()
            .to_owned()
    };

    let plain = checked(
        "sampling = '444'\ndepth = 12\nchannels = 8\nselect = '1,2,5-6'\nloop = true\nsegment = 60",
    );
    assert!(
        plain.contains("4:4:4 12-bit") && plain.contains("4-channel"),
        "{plain}"
    );
    assert_eq!(
        checked(
            "sampling = 444\ndepth = ' 12'\nchannels = '8'\nselect = [1, 2, '5-6']\nloop = 'TRUE'\nsegment = 6e1\nanc = ''"
        ),
        plain
    );
}

#[test]
fn an_alarm_in_a_source_reaches_the_status_by_its_code() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'a'\nfrom = 'bus:feed'\nfilter = 'hflip'",
    );
    let _feed = lab.start("grainline copy --from bars --format 192x48p25 --to bus:feed");
    let mut studio = Studio::start(&lab);
    let channel = studio.wait_for("a", |channel| channel["state"] == "live");
    assert_eq!(channel["alarms"], json!([]));

    lab.run(&format!(
        "pkill -KILL -P {} ffmpeg",
        channel["processes"][0]["pid"]
    ));
    let has_alarm = |channel: &Value| {
        channel["alarms"]
            .to_string()
            .contains("source: the filter starts again")
    };
    studio.wait_for("a", has_alarm);

    studio
        .controller
        .as_mut()
        .unwrap()
        .wait_for("a.source: the filter runs again");
    let report = lab.run("cat grainline-run.*/a.source.report").json();
    assert_eq!(
        report["message"]["alarms"][0]["alarm"]["code"],
        "filter_restarting"
    );
    assert_eq!(studio.get("api/channels/a")["processes"][0]["restarts"], 0);
    studio.stop();
}

#[test]
fn no_channel_may_write_over_the_source_of_any() {
    let lab = Lab::offline();
    lab.run("grainline copy --from bars --format 64x48p25 --frames 2 --to clip.y4m");
    for output in [
        "to = 'clip.y4m'",
        "to = 'crc:./clip.y4m'",
        "to = '127.0.0.1:5504'\nsdp = 'clip.y4m'",
        "to = '127.0.0.1:5504'\npcap = 'clip.y4m'",
    ] {
        let writer =
            format!("[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '64x48p25'\n{output}");
        lab.write(
            "s.toml",
            format!("version = 1\n{writer}\n[[channel]]\nname = 'b'\nfrom = 'clip.y4m'"),
        );
        let refused = lab.start("grainline check s.toml").finish();
        refused.assert_fails(2, "clip.y4m is both read and written");
    }
}
