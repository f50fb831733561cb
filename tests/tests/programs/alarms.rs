//! A studio's alarms: their records and history, and those of content, PTP and the disk.

use grainline_net::host::clock;
use grainline_proto::media::TimeSpan;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, eventually, need};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use std::time::Instant;

/// Returns the newest alarm in the history that has this code and channel.
fn newest(studio: &Studio, code: &str, channel: Option<&str>) -> Option<Value> {
    let reply = studio.ask("GET", "api/alarms", "");
    if reply.status != 200 {
        return None;
    }
    let log = reply.json();
    let mut alarms = log["alarms"].as_array().expect("a list").iter();
    let is_it = |alarm: &&Value| alarm["code"] == code && alarm["channel"] == json!(channel);
    alarms.find(is_it).cloned()
}

/// Waits until such an alarm stands, and returns it.
#[track_caller]
fn standing(studio: &Studio, code: &str, channel: Option<&str>) -> Value {
    let mut found = None;
    eventually(&format!("{code} on {channel:?}"), || {
        found = newest(studio, code, channel).filter(|alarm| alarm["ended"].is_null());
        found.is_some()
    });
    found.expect("an alarm")
}

/// Waits until an alarm has ended.
#[track_caller]
fn wait_for_end(studio: &Studio, alarm: &Value) {
    eventually(&format!("the end of {alarm}"), || {
        let log = studio.get("api/alarms");
        let mut alarms = log["alarms"].as_array().expect("a list").iter();
        alarms.any(|own| own["id"] == alarm["id"] && own["ended"].is_string())
    });
}

/// Returns the alarms in the state folder, without asking the server.
fn stored(lab: &Lab) -> Vec<Value> {
    let json = std::fs::read(lab.path("state/alarms.json")).unwrap_or_default();
    let file: Value = serde_json::from_slice(&json).unwrap_or_default();
    let alarms = file["history"]["alarms"].as_array();
    alarms.cloned().unwrap_or_default()
}

/// Writes a file of one frame of one grey.
fn write_still(lab: &Lab, name: &str, luma: u8) {
    let header = b"YUV4MPEG2 W64 H36 F25:1 Ip C422\nFRAME\n";
    lab.write(
        name,
        [&header[..], &[luma; 64 * 36], &[128; 64 * 36]].concat(),
    );
}

#[test]
fn a_feed_that_goes_black_and_silent_has_alarms_and_so_has_a_still() {
    let lab = Lab::live();
    write_still(&lab, "black.y4m", 16);
    write_still(&lab, "grey.y4m", 120);
    let file = |feed: &str| {
        let soon = "black_after = 0.5\nfreeze_after = 0.5\nsilence_after = 0.5";
        format!(
            "version = 1
            [[channel]]\nname = 'feed'\n{feed}\nto = '127.0.0.1:5504'\nsdp = 'feed.sdp'
            black_after = 'off'\nsilence_after = false
            [[channel]]\nname = 'in'\nfrom = 'network'\niface = 'lo'\n{soon}
            [[channel]]\nname = 'still'\nfrom = 'grey.y4m'\nloop = true\n{soon}
            [[channel]]\nname = 'bars'\nfrom = 'bars'\nformat = '160x90p25'\naudio = 'tone'\n{soon}"
        )
    };
    let bars = "from = 'bars'\nformat = '64x36p25'\ndepth = 8\naudio = 'tone'";
    lab.write("s.toml", file(bars));
    let mut studio = Studio::start(&lab);
    let sdp_path = "api/channels/feed/senders/1/sdp";
    eventually("the SDP", || studio.ask("GET", sdp_path, "").status == 200);
    let sdp = studio.ask("GET", sdp_path, "").body;
    studio.ask("PUT", "api/channels/in/receiver", &sdp);
    studio.wait_for("in", |channel| channel["state"] == "live");

    let dead = "from = 'black.y4m'\nloop = true\naudio = 'silence'";
    lab.write("s.toml", file(dead));
    let channel = studio.wait_for("in", |channel| {
        channel["content"] == json!({"black": true, "frozen": false, "silent": true})
    });
    let texts = channel["alarms"].as_array().unwrap();
    assert!(texts.contains(&json!("the picture is black")), "{channel}");
    assert_ne!(channel["health"], "ok");
    let black = standing(&studio, "black", Some("in"));
    let silence = standing(&studio, "silence", Some("in"));
    assert_eq!([&black["flow"], &silence["flow"]], ["video", "audio"]);

    standing(&studio, "freeze", Some("still"));
    let line = r#"grainline_alarms_active{code="freeze",severity="major",channel="still"} 1"#;
    eventually("the metrics", || {
        let metrics = studio.ask("GET", "metrics", "").body;
        metrics.contains(line) && metrics.contains(r#"alarms_raised_total{code="silence"} "#)
    });

    lab.write("s.toml", file(bars));
    wait_for_end(&studio, &black);
    wait_for_end(&studio, &silence);
    for code in ["black", "freeze", "silence"] {
        assert_eq!(newest(&studio, code, Some("bars")), None);
    }
    assert_eq!(newest(&studio, "silence", Some("still")), None);
    studio.stop();
}

#[test]
fn the_history_is_kept_unwatched_and_through_restarts_and_damage_is_told() {
    let lab = Lab::live();
    write_still(&lab, "black.y4m", 16);
    let file =
        "version = 1\n[[channel]]\nname = 'a'\nfrom = 'black.y4m'\nloop = true\nblack_after = 1";
    lab.write("s.toml", file);
    let mut studio = Studio::start_with(&lab, "--state state");
    standing(&studio, "black", Some("a"));

    // Nobody asks the server while this comes and goes.
    let is_stored = |has_ended: bool| {
        let mut refusals = stored(&lab).into_iter();
        refusals.any(|own| own["code"] == "file_refused" && own["ended"].is_string() == has_ended)
    };
    lab.write("s.toml", "version = 1\nnonsense");
    eventually("the refusal", || is_stored(false));
    lab.write("s.toml", file);
    eventually("its end", || is_stored(true));

    let post = |path: &str| studio.ask("POST", &format!("api/alarms/{path}"), "");
    assert_eq!(post("999/acknowledge").status, 404);
    assert_eq!(post("first/acknowledge").status, 404);
    assert_eq!(studio.ask("GET", "api/alarms/acknowledge", "").status, 405);
    let refusal = newest(&studio, "file_refused", None).unwrap();
    let answer = post(&format!("{}/acknowledge", refusal["id"])).json();
    assert!(answer["acknowledged"].as_str() >= refusal["ended"].as_str());
    assert!(studio.get("api/status")["unacknowledged"].as_u64() > Some(0));
    assert!(post("acknowledge").json()["acknowledged"].as_u64() > Some(0));

    // The web process is killed before the disk can have the acknowledgement.
    let before = studio.get("api/alarms");
    for pid in studio.processes() {
        let input = std::fs::read_link(format!("/proc/{pid}/fd/0")).unwrap_or_default();
        if input.to_string_lossy().starts_with("socket:") {
            kill(Pid::from_raw(pid), Signal::SIGKILL).expect("to kill the web process");
        }
    }
    standing(&studio, "black", Some("a"));
    let assert_kept = |studio: &Studio| {
        let after = studio.get("api/alarms");
        for old in before["alarms"].as_array().unwrap() {
            let mut alarms = after["alarms"].as_array().unwrap().iter();
            let is_same = |new: &Value| {
                ["id", "code", "started", "acknowledged"].map(|key| &new[key])
                    == ["id", "code", "started", "acknowledged"].map(|key| &old[key])
            };
            assert!(alarms.any(is_same), "{old} is not in {after}");
        }
    };
    assert_kept(&studio);

    let black = standing(&studio, "black", Some("a"));
    studio.stop();
    let restart = Instant::now();
    studio.start_controller(&lab);
    assert_kept(&studio);
    studio.wait_for("a", |channel| channel["state"] == "live");
    // An alarm has 5 s to be found again, and a machine that is too busy for that starts a new one.
    if restart.elapsed().as_secs() < 4 {
        studio.wait_for("a", |channel| channel["frames"].as_u64() > Some(40));
        assert_eq!(standing(&studio, "black", Some("a"))["id"], black["id"]);
    }
    studio.stop();

    let cut_short = &lab.read("state/alarms.json")[..100];
    lab.write("state/alarms.json", cut_short);
    studio.start_controller(&lab);
    let damage = standing(&studio, "history_damaged", None);
    assert!(damage["text"].to_string().contains("alarms.unread-1.json"));
    assert_eq!(lab.read("state/alarms.unread-1.json"), cut_short);

    std::fs::create_dir_all(lab.path("state/other")).unwrap();
    eventually("the draft's name to be free", || {
        std::fs::rename(lab.path("state/other"), lab.path("state/alarms.draft")).is_ok()
    });
    studio.ask("POST", "api/alarms/acknowledge", "");
    wait_for_end(&studio, &damage);
    standing(&studio, "history_not_saved", None);
    studio.stop();
}

#[test]
fn a_low_disk_is_an_alarm_while_something_records() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        "version = 1\n[alarms]\ndisk_gigabytes = 4000000000\n\
         [[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '192x48p25'",
    );
    let mut studio = Studio::start(&lab);
    studio.wait_for("a", |channel| channel["state"] == "live");
    assert_eq!(newest(&studio, "disk_low", None), None);

    studio.ask("PATCH", "api/channels/a", r#"{"recording": true}"#);
    let alarm = standing(&studio, "disk_low", None);
    assert_eq!(alarm["severity"], "critical");
    studio.ask("PATCH", "api/channels/a", r#"{"recording": false}"#);
    wait_for_end(&studio, &alarm);
    studio.stop();
}

#[test]
fn a_threshold_that_cannot_be_is_refused_at_its_line() {
    let lab = Lab::offline();
    for (line, message) in [
        ("black_after = 0", "line 6: `black_after` cannot be \"0\""),
        ("freeze_after = true", "or \"off\""),
        ("silence_level = 60", "line 6: `silence_level` cannot be 60"),
        ("silent_after = 5", "did you mean `silence_after`"),
        ("[alarms]\ndisk_minute = 5", "did you mean `disk_minutes`"),
    ] {
        let channel = "[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '192x48p25'";
        lab.write("s.toml", format!("version = 1\n{channel}\n{line}"));
        let check = lab.start("grainline check s.toml").finish();
        check.assert_fails(2, message);
    }
}

#[test]
fn a_grandmaster_that_is_lost_and_a_ptp4l_that_hangs_are_alarms() {
    let lab = need!(Lab::veth(1500));
    lab.write(
        "ptp.cfg",
        "[global]\ntime_stamping software\nfree_running 1\nlogAnnounceInterval -2\n\
         announceReceiptTimeout 8\nlogSyncInterval -3\ntx_timestamp_timeout 1000\n",
    );
    // Free-running, and without the capability, so that the host's clock cannot be touched.
    let ptp4l = "exec setpriv --bounding-set=-sys_time ptp4l -q -m -f ptp.cfg";
    let follower = format!("{ptp4l} -i veth0 -s --uds_address=$PWD/follower");
    let follower = lab.start_at(Side::Sender, &follower);
    let master = format!("{ptp4l} -i veth1 --priority1=10 --uds_address=$PWD/master");
    let master = lab.start_at(Side::Receiver, &master);

    lab.write(
        "s.toml",
        "version = 1\n[[channel]]\nname = 'a'\nfrom = 'bars'\nformat = '64x36p25'\n\
         to = '127.0.0.1:5504'\nptp_socket = 'follower'",
    );
    let mut studio = Studio::start(&lab);
    let mut grandmaster = String::new();
    eventually("the grandmaster", || {
        let ptp = &studio.get("api/status")["ptp"];
        grandmaster = ptp["grandmaster"].as_str().unwrap_or_default().to_owned();
        // A machine that knows TAI is too far from that grandmaster's UTC to name it.
        let is_blamed = ptp["description"].to_string().contains("TAI offset");
        !grandmaster.is_empty() || (is_blamed && clock::tai_offset() != TimeSpan::ZERO)
    });

    drop(master);
    let lost = standing(&studio, "grandmaster_lost", None);
    assert_eq!(lost["severity"], "critical");
    assert!(lost["text"].to_string().contains(&grandmaster), "{lost}");

    follower.signal(Signal::SIGSTOP);
    standing(&studio, "ptp_unreachable", None);
    follower.signal(Signal::SIGCONT);
    wait_for_end(&studio, &lost);
    studio.stop();
}
