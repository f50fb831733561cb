//! The controller: a full-rate stream while the server is polled hard, and switching a receiver.

use crate::live;
use crate::table::{Table, Target, median};
use grainline_io::bus::{BusReader, Channel};
use grainline_io::{Next, Source};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::media::{Picture, TaiTime, TimeSpan};
use grainline_proto::pixel::Kernel;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, http::request};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Adds the rows of the controller.
pub fn run(table: &mut Table) {
    polled(table);
    switching(table, "the same", 640);
    switching(table, "another", 480);
}

/// Receives at the full rate while three clients ask the server for all that they can.
fn polled(table: &mut Table) {
    let Some((lab, _loan)) = live::lab(table, "the controller") else {
        return;
    };
    let seconds = table.seconds(30);
    let stream = "--format 2160p60 --layout v210";
    lab.write(
        "s.toml",
        "version = 1\n[network]\nmax_udp = 8960\n\
         [[channel]]\nname = 'in'\nfrom = '192.0.2.2:5004'\nformat = '2160p60'",
    );

    let inside = || {
        let mut studio = Studio::start(&lab);
        studio.wait_for("in", |channel| channel["receiver"]["port"].is_string());
        let mut sender = lab.start_at(
            Side::Sender,
            &format!(
                "grainline send --from zoneplate {stream} --max-udp 8960 --catch-up burst \
                 --to 192.0.2.2:5004 --frames {} --json",
                60 * seconds
            ),
        );
        let requests = AtomicUsize::new(0);
        let done = AtomicBool::new(false);
        let poll = |path: &str| {
            while !done.load(Relaxed) {
                let reply = request("GET", &format!("{}/{path}", studio.url), &[], "");
                if reply.status == 200 {
                    requests.fetch_add(1, Relaxed);
                }
            }
        };
        std::thread::scope(|scope| {
            for path in ["api/status", "metrics", "api/channels/in/picture.png"] {
                scope.spawn(move || poll(path));
            }
            while sender.is_running() {
                clock::sleep(TimeSpan::from_millis(100));
            }
            done.store(true, Relaxed);
        });
        clock::sleep(TimeSpan::from_secs(1));
        let received = studio.get("api/channels/in")["receiver"].take();
        studio.stop();
        Ok((sender.succeed(), received, requests.into_inner()))
    };
    let (sent, received, requests) = lab
        .namespace(Side::Receiver)
        .run(inside)
        .expect("the namespace");

    let number = |key: &str| received[key].as_f64().expect("a number");
    let lost = sent.number("packets") - number("packets");
    let whole = number("frames") - number("frames_damaged") - number("frames_dropped");
    table.row(
        &format!("2160p60 into a channel over AF_XDP, with three clients polling, {seconds} s"),
        &format!(
            "{:.2} frames/s",
            sent.number("frames") / sent.number("seconds")
        ),
        &format!("{} requests a second", requests / seconds),
        &format!(
            "{lost} lost, {whole} of {} frames whole",
            sent.number("frames")
        ),
        Some(Target::new(
            "full rate, 0 lost",
            sent.number("periods_skipped") == 0.0 && lost == 0.0 && whole == sent.number("frames"),
        )),
    );
}

/// Reads a channel of the lab's bus from this process, which looks for buses in /dev/shm.
fn open_bus(lab: &Lab, name: &str) -> BusReader {
    let file = format!("grainline-bus.{name}");
    let link = std::path::Path::new("/dev/shm").join(&file);
    std::os::unix::fs::symlink(lab.path(&file), &link).expect("a link to the lab's bus");
    let channel = Channel::named(name).expect("a name");
    let reader = BusReader::open(channel, Alarms::default(), |_| true).expect("the bus");
    std::fs::remove_file(link).expect("to remove it");
    reader
}

/// Tells the two senders apart: the bars begin with white, and the ramp with black.
fn is_white(picture: &Picture) -> bool {
    let kernel = Kernel::new(&picture.format, picture.layout).expect("a kernel");
    let mut group = [0; 5];
    kernel.pack(picture.bytes(), 0, 0, &mut group);
    // This is the top bit of the first luma sample.
    group[1] & 0x20 != 0
}

/// A time in frames at 50 Hz.
fn in_frames(span: TimeSpan) -> f64 {
    span.as_secs_f64() * 50.0
}

/// Switches a receiver between two senders. It measures the time from each request to the start of
/// the first whole frame of the other sender, and the frames between the two.
fn switching(table: &mut Table, which: &str, other_width: u32) {
    let lab = Lab::live();
    let name = format!("perf-{}", std::process::id());
    let sender = |name: &str, from: &str, width: u32, port: u16| {
        format!(
            "[[channel]]\nname = '{name}'\nfrom = '{from}'\n\
             format = '{width}x360p50'\nto = '127.0.0.1:{port}'\n"
        )
    };
    lab.write(
        "s.toml",
        format!(
            "version = 1\n{}{}[[channel]]\nname = '{name}'\n\
             from = '127.0.0.1:5404'\nformat = '640x360p50'",
            sender("a", "bars", 640, 5404),
            sender("b", "ramp", other_width, 5414)
        ),
    );

    let mut studio = Studio::start(&lab);
    studio.wait_for(&name, |channel| channel["state"] == "live");

    let mut reader = open_bus(&lab, &name);
    let mut last = TaiTime::EPOCH;
    let mut delays = Vec::new();
    let mut gaps = Vec::new();

    for (other, white) in [("b", false), ("a", true)].into_iter().cycle().take(20) {
        let sdp = studio
            .ask("GET", &format!("api/channels/{other}/senders/1/sdp"), "")
            .body;
        let at = clock::tai() + TimeSpan::from_nanos(fastrand::i64(200_000_000..250_000_000));
        // The request has a thread of its own, since its answer waits for the disk and the reader
        // must not.
        let ask = || {
            clock::sleep(at - clock::tai());
            let asked = clock::tai();
            let url = format!("{}/api/channels/{name}/receiver", studio.url);
            assert_eq!(request("PUT", &url, &[], &sdp).status, 200);
            asked
        };
        std::thread::scope(|scope| {
            let asking = scope.spawn(ask);
            loop {
                let Ok(Next::Frame(frame)) = reader.next() else {
                    continue;
                };
                let time = frame.time.expect("a time");
                let before = std::mem::replace(&mut last, time);
                if frame
                    .picture
                    .is_some_and(|picture| is_white(&picture) == white)
                    && !frame.damaged
                {
                    let asked = asking.join().expect("an answer");
                    delays.push(in_frames(time - asked));
                    gaps.push(in_frames(time - before).round() - 1.0);
                    break;
                }
            }
        });
    }
    studio.stop();

    let worst = delays.iter().copied().fold(0.0, f64::max);
    let gap = gaps.iter().copied().fold(0.0, f64::max);
    let result = format!("{worst:.2} at worst of 20, with at most {gap} frame(s) between");
    table.row(
        &format!(
            "switching to {which} format, from the request to the first new frame's start, \
             360p50 on loopback"
        ),
        &format!("{:.2} frames", median(delays)),
        "",
        &result,
        Some(Target::new("≤ 2 frames", worst <= 2.0 && gap <= 2.0)),
    );
}
