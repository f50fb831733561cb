//! The controller: a full-rate stream while the server is polled hard, and switching a receiver.

use crate::live;
use crate::table::{Table, median};
use grainline_io::bus::{BusReader, Channel};
use grainline_io::{Next, Source};
use grainline_net::alarm::Alarms;
use grainline_net::host::clock;
use grainline_proto::media::{Picture, TaiTime, TimeSpan};
use grainline_proto::pixel::Kernel;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, Side, http::request};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub fn run(table: &mut Table) {
    polled(table);
    switching(table, "the same", 640);
    switching(table, "another", 480);
}

fn polled(table: &mut Table) {
    let Some((lab, _loan)) = live::lab(table, "the controller") else {
        return;
    };
    let (seconds, stream) = (table.seconds(30), "--format 2160p60 --layout v210");
    lab.write(
        "s.toml",
        "version = 1\n[network]\nmax_udp = 8960\n[[channel]]\nname = 'in'\nfrom = '192.0.2.2:5004'\nformat = '2160p60'",
    );
    let inside = || {
        let mut studio = Studio::start(&lab);
        studio.wait_for("in", |channel| channel["receiver"]["port"].is_string());
        let mut sender = lab.start_at(
            Side::Sender,
            &format!(
                "grainline send --from zoneplate {stream} --max-udp 8960 --to 192.0.2.2:5004 --frames {} --json",
                60 * seconds
            ),
        );
        let (requests, done) = (AtomicUsize::new(0), AtomicBool::new(false));
        let poll = |path: &str| {
            while !done.load(Relaxed) {
                requests.fetch_add(
                    (request("GET", &format!("{}/{path}", studio.url), &[], "").status == 200)
                        .into(),
                    Relaxed,
                );
            }
        };
        std::thread::scope(|scope| {
            ["api/status", "metrics", "api/channels/in/picture.png"]
                .into_iter()
                .for_each(|path| _ = scope.spawn(move || poll(path)));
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
    let (lost, whole) = (
        sent.number("packets") - number("packets"),
        number("frames") - number("frames_damaged") - number("frames_dropped"),
    );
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
        Some((
            "full rate, 0 lost",
            sent.number("periods_skipped") == 0.0 && lost == 0.0 && whole == sent.number("frames"),
        )),
    );
}

/// From the request to the start of the first whole frame of the other sender, and the frames between the two.
fn switching(table: &mut Table, which: &str, other_width: u32) {
    let (lab, name) = (Lab::live(), format!("perf-{}", std::process::id()));
    let sender = |name: &str, from: &str, width: u32, port: u16| {
        format!(
            "[[channel]]\nname = '{name}'\nfrom = '{from}'\nformat = '{width}x360p50'\nto = '127.0.0.1:{port}'\n"
        )
    };
    lab.write(
        "s.toml",
        format!(
            "version = 1\n{}{}[[channel]]\nname = '{name}'\nfrom = '127.0.0.1:5404'\nformat = '640x360p50'",
            sender("a", "bars", 640, 5404),
            sender("b", "ramp", other_width, 5414)
        ),
    );
    let mut studio = Studio::start(&lab);
    studio.wait_for(&name, |channel| channel["state"] == "live");
    let link = std::path::Path::new("/dev/shm").join(format!("grainline-bus.{name}"));
    std::os::unix::fs::symlink(lab.path(&format!("grainline-bus.{name}")), &link)
        .expect("a link to the lab's bus");
    let mut reader = BusReader::open(
        Channel::named(&name).expect("a name"),
        Alarms::default(),
        |_| true,
    )
    .expect("the bus");
    std::fs::remove_file(link).expect("to remove it");
    let (mut last, mut delays, mut gaps) = (TaiTime::EPOCH, Vec::new(), Vec::new());
    // The bars begin with white, and the ramp with black.
    let is_white = |picture: &Picture| {
        let mut group = [0; 5];
        Kernel::new(&picture.format, picture.layout)
            .expect("a kernel")
            .pack(picture.bytes(), 0, 0, &mut group);
        group[1] & 0x20 != 0
    };
    for (other, white) in [("b", false), ("a", true)].into_iter().cycle().take(20) {
        let (sdp, at) = (
            studio
                .ask("GET", &format!("api/channels/{other}/senders/1/sdp"), "")
                .body,
            clock::tai() + TimeSpan::from_nanos(fastrand::i64(200_000_000..250_000_000)),
        );
        // The request has a thread of its own, since its answer waits for the disk and the reader must not.
        let ask = || {
            clock::sleep(at - clock::tai());
            let asked = clock::tai();
            assert_eq!(
                request(
                    "PUT",
                    &format!("{}/api/channels/{name}/receiver", studio.url),
                    &[],
                    &sdp
                )
                .status,
                200
            );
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
                    delays
                        .push((time - asking.join().expect("an answer")).as_nanos() as f64 * 50e-9);
                    break gaps.push(((time - before).as_nanos() as f64 * 50e-9).round() - 1.0);
                }
            }
        });
    }
    studio.stop();
    let (worst, gap) = (
        delays.iter().copied().fold(0.0, f64::max),
        gaps.iter().copied().fold(0.0, f64::max),
    );
    let result = format!("{worst:.2} at worst of 20, with at most {gap} frame(s) between");
    table.row(
        &format!("switching to {which} format, from the request to the first new frame's start, 360p50 on loopback"),
        &format!("{:.2} frames", median(delays)),
        "",
        &result,
        Some(("≤ 2 frames", worst <= 2.0 && gap <= 2.0)),
    );
}
