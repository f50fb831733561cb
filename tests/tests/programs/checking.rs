//! What `check` and the trial of an edit find before anything goes off air.

use grainline_tests::studio::{Studio, free_port};
use grainline_tests::{Finished, Lab, Side, eventually};

const BARS: &str = "from = 'bars'\nformat = '160x90p25'";
const NETWORK: &str = "from = 'network'\niface = 'lo'";

/// Writes a file of channels that are named c0, c1 and so on.
fn write_channels(lab: &Lab, channels: &[&str]) {
    let mut text = "version = 1\n".to_owned();
    for (index, keys) in channels.iter().enumerate() {
        text += &format!("[[channel]]\nname = 'c{index}'\n{keys}\n");
    }
    lab.write("s.toml", text);
}

fn check(lab: &Lab, channels: &[&str]) -> Finished {
    write_channels(lab, channels);
    lab.start("grainline check --json s.toml").finish()
}

/// The problems of a file that is valid.
fn problems(lab: &Lab, channels: &[&str]) -> String {
    check(lab, channels).json()["problems"].to_string()
}

fn receiver(address: &str) -> String {
    format!("from = '{address}'\nformat = '160x90p25'\niface = 'lo'")
}

#[test]
fn a_filter_that_works_in_no_format_is_refused_though_the_format_is_unknown() {
    let lab = Lab::offline();
    let with_filter = |filter| check(&lab, &[&format!("{NETWORK}\nfilter = '{filter}'")]);

    for filter in ["hflop", "hflip=nonsense=1", "[a][b]hstack"] {
        with_filter(filter).assert_fails(2, "the filter does not work");
    }
    // It needs a large picture, which may well come.
    with_filter("crop=3000:2000").assert_says("\"problems\"");
}

#[test]
fn a_sink_is_called_what_the_file_calls_it_and_is_no_word_for_a_source() {
    let lab = Lab::offline();
    let with_keys = |keys: &str| check(&lab, &[&format!("{BARS}\n{keys}")]);

    for word in ["network", "bars", "tone"] {
        with_keys(&format!("to = '{word}'")).assert_fails(2, &format!("\"./{word}\""));
    }
    with_keys("to = './network'").assert_says("\"problems\"");
    lab.run("grainline copy --from bars --format 160x90p25 --frames 1 --to network")
        .assert_says("is a word for a source");

    with_keys("record = true\ncodec = 'dnxhr'")
        .assert_fails(2, "line 6: channel c0: `record`: DNx");
    with_keys("to = 'takes/a.mov'").assert_fails(2, "channel c0: takes/a.mov: DNx");
}

#[test]
fn what_a_port_would_refuse_is_a_problem() {
    let lab = Lab::offline();
    let sender = |keys: &str| format!("{BARS}\nto = '127.0.0.1:5004'\n{keys}");
    let first = receiver("127.0.0.1:5004");

    for (second, says) in [
        (first.clone(), "c0 receives 127.0.0.1:5004"),
        (receiver("0.0.0.0:5004"), "c0 receives 127.0.0.1:5004"),
        (receiver("127.0.0.1:5008"), "c0 receives 127.0.0.1:5008"),
        (receiver("192.0.2.55:6004"), "not an address of this"),
        (format!("{NETWORK}\nbackend = 'null'"), "only sends"),
        (receiver("127.0.0.1:6004") + "\nbackend = 'xdp'", "Ethernet"),
        (sender("backend = 'xdp'"), "this machine's own"),
        (
            sender("").replace(":5004", ":5004,127.0.0.1:5004"),
            "both paths",
        ),
    ] {
        let found = problems(&lab, &[&first, &second]);
        assert!(found.contains(says), "{second}: {found}");
    }

    assert!(problems(&lab, &[&sender("pacer = 'wire'")]).contains("to another machine"));

    let group = receiver("239.1.1.1:5004");
    let beside = receiver("127.0.0.1:5010");
    let found = problems(&lab, &[&first, &sender(""), &beside, &group, &group]);
    assert!(!found.contains("channel"), "{found}");
}

#[test]
fn an_interface_must_suit_the_address_the_packets_and_the_pacer() {
    let Some(lab) = Lab::veth(1500) else { return };
    let run = |script: &str| lab.start_at(Side::Sender, script).finish();

    for (keys, says) in [
        ("to = '127.0.0.1:5004'", "is a loopback address"),
        ("to = '239.1.1.1:5004'\nmax_udp = 8000", "above the MTU"),
        ("to = '239.1.1.1:5004'\npacer = 'wire'", "no wire to count"),
    ] {
        write_channels(
            &lab,
            &[&format!(
                "from = 'bars'\nformat = '720p25'\niface = 'veth0'\n{keys}"
            )],
        );
        run("grainline check --strict s.toml").assert_says(says);
    }
    run("grainline send --from bars --format 160x90p25 --frames 1 --to 127.0.0.1:5004 --iface veth0")
        .assert_fails(2, "is a loopback address");
}

#[test]
fn an_edit_is_tried_on_the_signal_that_is_on_air() {
    let lab = Lab::live();
    // With no `format` in the file, only the running studio knows what this channel has.
    let _writer = lab.start("grainline copy --from bars --format 160x90p25 --to bus:outside");
    let reader = "from = 'bus:outside'";
    // A channel that is wrong from the start holds up no edit.
    let broken = format!("{NETWORK}\nfilter = 'hflop'");
    write_channels(&lab, &[reader, &broken]);
    let studio = Studio::start(&lab);
    studio.wait_for("c0", |status| status["format"] == "160x90p25");
    eventually("the stored signal", || {
        let state = lab.run("cat grainline/*/state.json").json();
        state["signals"]["c0"].is_object()
    });

    for (keys, says) in [
        ("filter = 'crop=3000:2000'", "the filter does not work"),
        ("to = 'a.mov'", "DNxHR"),
    ] {
        write_channels(
            &lab,
            &[reader, &broken, &format!("from = 'bus:c0'\n{keys}")],
        );
        eventually(says, || {
            let alarms = studio.get("api/status")["alarms"].to_string();
            alarms.contains("is not followed") && alarms.contains(says)
        });
    }

    write_channels(&lab, &[reader, &broken, "from = 'bus:c0'"]);
    studio.wait_for("c2", |status| status["format"] == "160x90p25");
}

#[test]
fn an_ffmpeg_that_sleeps_on_a_picture_is_a_stall() {
    let lab = Lab::live();
    lab.run("ffmpeg -v error -f lavfi -i testsrc=s=160x90:d=1 -c:v ffv1 clip.mkv; mkdir fake");
    // It passes a filter's trial, and hangs when pictures are wanted.
    lab.write(
        "fake/ffmpeg",
        "#!/bin/sh\ncase \"$*\" in *'-f rawvideo -') exec sleep 60;; esac\n",
    );
    lab.run("chmod +x fake/ffmpeg");
    write_channels(
        &lab,
        &[&format!("{BARS}\nfilter = 'hflip'"), "from = 'clip.mkv'"],
    );

    let address = format!("127.0.0.1:{}", free_port());
    let command = format!("PATH=$PWD/fake:$PATH exec grainline run s.toml --http {address}");
    let studio = Studio::start_by(&lab, &command, &format!("http://{address}"));
    for name in ["c0", "c1"] {
        studio.wait_for(name, |status| {
            status["processes"][0]["stalls"].as_u64() > Some(0)
        });
    }
}
