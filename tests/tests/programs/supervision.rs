//! Stalls, files that a restart must keep, and edits that cannot work.

use grainline_tests::studio::{Studio, free_port};
use grainline_tests::{Lab, eventually};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;

const BARS: &str = "from = 'bars'\nformat = '96x16p5'";

fn channel(name: &str, keys: &str) -> String {
    format!("[[channel]]\nname = '{name}'\n{keys}\n")
}

fn write_channels(lab: &Lab, channels: &[String]) {
    lab.write("s.toml", format!("version = 1\n{}", channels.concat()));
}

/// The status of the process that has this role in a channel, or null.
fn process(channel: &Value, role: &str) -> Value {
    let mut all = channel["processes"].as_array().into_iter().flatten();
    let found = all.find(|process| process["role"].as_str().unwrap().starts_with(role));
    found.cloned().unwrap_or_default()
}

fn pid_of(studio: &Studio, channel: &str, role: &str) -> i32 {
    let status = studio.wait_for(channel, |status| process(status, role)["pid"].is_i64());
    process(&status, role)["pid"].as_i64().unwrap() as i32
}

fn signal(pid: i32, signal: Signal) {
    kill(Pid::from_raw(pid), signal).unwrap();
}

/// The state and the parent of a process.
fn stat(pid: i32) -> Option<(String, i32)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = text.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.to_owned(), fields.next()?.parse().ok()?))
}

fn children_of(parent: i32) -> Vec<i32> {
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| stat(pid).is_some_and(|(_, own)| own == parent))
        .collect()
}

/// The web process is the one that is given no job's key after its two folders.
fn web_process(studio: &Studio) -> i32 {
    let is_web = |pid: &i32| {
        let words = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        words.contains("run-part") && words.split_terminator('\0').count() == 5
    };
    studio.processes().into_iter().find(is_web).unwrap()
}

fn has_bytes(lab: &Lab, name: &str, bytes: u64) -> bool {
    lab.path(name)
        .metadata()
        .is_ok_and(|file| file.len() > bytes)
}

/// Waits for an alarm with this code and these words to be in the history.
#[track_caller]
fn await_alarm(studio: &Studio, code: &str, words: &str) {
    eventually(words, || {
        let reply = studio.ask("GET", "api/alarms", "");
        reply.status == 200
            && (reply.json()["alarms"].as_array().unwrap().iter())
                .any(|alarm| alarm["code"] == code && alarm["text"].to_string().contains(words))
    });
}

#[test]
fn whatever_stalls_is_replaced_and_whatever_waits_is_not() {
    let lab = Lab::live();
    lab.run("mkfifo unread.y4m unopened.y4m unread.pcap silent.y4m");
    let hold_open = |name| File::options().read(true).write(true).open(lab.path(name));
    let _pipes = ["unread.y4m", "unread.pcap", "silent.y4m"].map(|name| hold_open(name).unwrap());
    let large = "from = 'zoneplate'\nformat = '256x144p5'";
    write_channels(
        &lab,
        &[
            channel(
                "a",
                &format!("{BARS}\nrecord = true\nto = '127.0.0.1:5204'"),
            ),
            channel("filtered", &format!("{BARS}\nfilter = 'hflip'")),
            channel(
                "piped",
                &format!("{large}\nto = ['unread.y4m', 'unopened.y4m']"),
            ),
            channel(
                "captured",
                &format!("{large}\nto = '239.1.1.1:5004'\niface = 'x0'\npcap = 'unread.pcap'"),
            ),
            channel(
                "idle",
                "from = 'silent.y4m'\nrecord = true\nto = ['null', '239.1.1.2:5004']\niface = 'x1'\nbackend = 'null'",
            ),
        ],
    );
    let mut studio = Studio::start(&lab);
    // One frame, after which the source blocks in reading the next.
    lab.run("grainline copy --from bars --format 96x16p5 --frames 1 --to silent.y4m");
    eventually("a recording", || {
        has_bytes(&lab, "recordings/a-0001.mxf", 50_000)
    });
    studio.wait_for("filtered", |status| status["state"] == "live");

    // The processes are then no children of the supervisor that watches them.
    let first = studio.controller.take().unwrap();
    first.signal(Signal::SIGUSR1);
    first.finish();
    studio.start_controller(&lab);

    let ffmpeg = children_of(pid_of(&studio, "filtered", "source"))[0];
    let stopped = [
        pid_of(&studio, "a", "recorder"),
        pid_of(&studio, "a", "port worker"),
        ffmpeg,
        web_process(&studio),
    ];
    stopped
        .into_iter()
        .for_each(|pid| signal(pid, Signal::SIGSTOP));

    for (name, role) in [
        ("a", "recorder"),
        ("a", "port worker"),
        ("filtered", "source"),
        ("piped", "sink unread"),
        ("piped", "sink unopened"),
        ("captured", "port worker"),
    ] {
        studio.wait_for(name, |status| {
            let process = process(status, role);
            process["stalls"].as_u64() > Some(0) && process["progressing"] == true
        });
    }
    let metrics = studio.ask("GET", "metrics", "").body;
    let stalls = r#"grainline_process_stalls_total{channel="a",role="recorder"} "#;
    let count = metrics.lines().find_map(|line| line.strip_prefix(stalls));
    assert!(count.is_some_and(|count| count != "0"), "{metrics}");

    await_alarm(&studio, "process_stalled", "the web process");
    await_alarm(&studio, "process_stalled", "the recorder");
    await_alarm(&studio, "process_stalled", "its ffmpeg has been stopped");
    eventually("the stopped processes to be gone", || {
        (stopped.iter()).all(|&pid| stat(pid).is_none_or(|(state, _)| state == "Z"))
    });

    eventually("the next recording", || {
        has_bytes(&lab, "recordings/a-0002.mxf", 0)
    });
    let log = studio.controller.as_mut().unwrap();
    log.wait_for("a-0001.mxf was left open, and has been closed");
    log.wait_for("its media thread has been blocked");

    let idle = studio.get("api/channels/idle");
    for role in ["source", "sink", "recorder", "port worker"] {
        assert_eq!(process(&idle, role)["restarts"], 0, "{idle}");
    }
}

#[test]
fn a_paused_supervisor_is_reported_and_then_kills_nothing() {
    let lab = Lab::live();
    write_channels(&lab, &[channel("a", &format!("{BARS}\nto = 'crc:got'"))]);
    let mut studio = Studio::start(&lab);
    lab.wait_for_lines("got", 1);

    let supervisor = stat(web_process(&studio)).unwrap().1;
    let paused = [
        supervisor,
        pid_of(&studio, "a", "source"),
        pid_of(&studio, "a", "sink"),
    ];
    paused
        .into_iter()
        .for_each(|pid| signal(pid, Signal::SIGSTOP));
    await_alarm(&studio, "process_stalled", "the supervisor");

    // It has looked at the others at least once before they go on.
    signal(supervisor, Signal::SIGCONT);
    eventually("the alarm's end", || {
        studio.get("api/status")["alarms"][0].is_null()
    });
    paused
        .into_iter()
        .for_each(|pid| signal(pid, Signal::SIGCONT));
    lab.wait_for_lines("got", lab.lines("got") + 2);
    studio.stop().assert_says("with 0 restarts");

    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_nonblocking(true).unwrap();
    let port = free_port();
    studio.controller = Some(lab.start(&format!(
        "NOTIFY_SOCKET=$PWD/notify grainline run s.toml --http 127.0.0.1:{port}"
    )));
    let mut message = [0; 10];
    for _ in 0..2 {
        eventually("a word to systemd", || systemd.recv(&mut message).is_ok());
        assert_eq!(&message, b"WATCHDOG=1");
    }
}

#[test]
fn no_restart_overwrites_a_file() {
    let lab = Lab::live();
    let files = [
        "log.wav", "b.y4m", "c.raw", "d.jsonl", "e.png", "sums", "f.pcap",
    ];
    let numbered = |name: &str, number: u32| match name.split_once('.') {
        Some((stem, ending)) => format!("{stem}-{number:04}.{ending}"),
        None => format!("{name}-{number:04}"),
    };
    let with_channels = |count: u32| {
        let keys = format!(
            "{BARS}\naudio = 'tone'\nchannels = {count}\ntimecode = '10:00:00:00'\npcap = 'f.pcap'\n\
             to = ['log.wav', 'b.y4m', 'c.raw', 'd.jsonl', 'e.png', 'crc:sums', '/dev/null', \
             '127.0.0.1:5204']"
        );
        write_channels(&lab, &[channel("a", &keys.replace("p5", "p25"))]);
    };
    with_channels(2);
    let mut studio = Studio::start(&lab);
    eventually("audio", || has_bytes(&lab, "log.wav", 1000));

    with_channels(8);
    eventually("a second file", || has_bytes(&lab, "log-0001.wav", 1000));
    let channels_of = |name| {
        lab.read(name)[..]
            .windows(4)
            .position(|id| id == b"fmt ")
            .map(|at| lab.read(name)[at + 10])
    };
    assert_eq!(
        ["log.wav", "log-0001.wav"].map(channels_of),
        [Some(2), Some(8)]
    );
    eventually("every file", || {
        files.iter().all(|name| has_bytes(&lab, name, 0))
    });
    studio
        .stop()
        .assert_says("log.wav is kept, and log-0001.wav is written");

    let contents = || {
        let mut all = Vec::from(files.map(|name| lab.read(name)));
        all.extend(["log-0001.wav", "c.raw.json"].map(|name| lab.read(name)));
        all
    };
    let before = contents();
    studio.start_controller(&lab);
    eventually("the next files", || {
        has_bytes(&lab, "log-0002.wav", 0)
            && files
                .iter()
                .all(|name| has_bytes(&lab, &numbered(name, 1), 0))
    });
    assert_eq!(
        process(&studio.get("api/channels/a"), "sink /dev/null")["restarts"],
        0
    );
    assert!(contents() == before);
}

#[test]
fn an_edit_that_cannot_work_is_refused_and_the_channel_stays_on_air() {
    let lab = Lab::live();
    lab.write("junk.mov", "no movie");
    // What is wrong from the start must not hold up the edit of another channel.
    let broken = channel("b", &format!("{BARS}\nto = '239.1.1.1:5004'\niface = 'x0'"));
    let edit = |keys: &str| write_channels(&lab, &[channel("a", keys), broken.clone()]);
    edit(BARS);
    let studio = Studio::start(&lab);
    let source = pid_of(&studio, "a", "source");

    let sender = "to = '127.0.0.1:5204'";
    for (keys, says) in [
        (format!("{BARS}\nfilter = 'nonsense'"), "nonsense"),
        ("from = 'junk.mov'".to_owned(), "junk.mov"),
        (format!("{BARS}\nto = 'a.wav'"), "it takes sound"),
        (format!("{BARS}\nrecord = true\ncodec = 'dnxhr'"), "DNxHR"),
        (format!("{BARS}\n{sender}\niface = 'x1'"), "x1"),
        (format!("{BARS}\n{sender}\ncores = 999"), "core 999"),
        (format!("{BARS}\nto = 'none/a.y4m'"), "no folder"),
        (
            format!("{BARS}\nto = 'decklink:7'"),
            "line 6: channel a: `to`",
        ),
        (format!("{BARS}\nto = 'bus:b'"), "cannot be shared"),
        (format!("{BARS}\nto = '239.1.1.2;5004'"), "239.1.1.2:5004"),
    ] {
        edit(&keys.replace("96x16", "96x32"));
        eventually(says, || {
            let alarms = studio.get("api/status")["alarms"].to_string();
            alarms.contains("is not followed") && alarms.contains(says)
        });
        assert_eq!(pid_of(&studio, "a", "source"), source, "{keys}");
    }

    edit("from = 'bars'\nformat = '64x16p5'");
    studio.wait_for("a", |status| status["format"] == "64x16p5");
}

#[test]
fn a_mistyped_address_is_no_file_and_an_idle_key_is_warned_of() {
    let lab = Lab::offline();
    let check = |keys: &str| {
        write_channels(&lab, &[channel("a", keys)]);
        lab.start("grainline check s.toml").finish()
    };
    let copy = "grainline copy --format 96x16p5 --frames 1";

    for name in [
        "239.1.1.2;5004",
        "239.1.1.2",
        "239.1.1.2:99999",
        "host:5004",
        "decklink0",
        "bus;x",
        "Null",
    ] {
        let way_out = format!("\"./{name}\"");
        check(&format!("{BARS}\nto = '{name}'")).assert_fails(2, &way_out);
        check(&format!("from = '{name}'")).assert_fails(2, &way_out);
        lab.start(&format!("{copy} --from bars --to '{name}'"))
            .finish()
            .assert_fails(2, &way_out);
        lab.start(&format!("{copy} --from '{name}' --to null"))
            .finish()
            .assert_fails(2, &way_out);
        assert!(!lab.path(name).exists());
    }
    lab.run(&format!(
        "{copy} --from bars --to ./Null; {copy} --from ./Null --to null"
    ));

    check(&format!(
        "{BARS}\ncodec = 'prores'\nfrom_iface = 'lo'\nto = '127.0.0.1:5204'\naudio_to = '127.0.0.1:5304'"
    ))
    .assert_says("line 6: channel a: `codec` does nothing")
    .assert_says("line 7: channel a: `from_iface` does nothing")
    .assert_says("line 9: channel a: `audio_to` does nothing");
}
