//! The analyser beside tshark, and what measuring costs a receiver.

use crate::paths::Replay;
use crate::table::{RING, Table, Target, compare, median};
use grainline_proto::media::Layout;
use grainline_proto::stream::{Fit, Probe, Sender};
use grainline_proto::wire::sdp::Video;
use grainline_tests::Lab;
use grainline_tests::simulation::{describe, format, noise};
use std::time::Instant;

/// Adds the rows of the analyser and of the probe.
pub fn run(table: &mut Table) {
    analysing(table);
    probing(table);
}

/// Analyses a large capture, beside tshark's list of RTP streams.
fn analysing(table: &mut Table) {
    let lab = Lab::offline();
    let sent = lab.run(
        "grainline send --from zoneplate --format 2160p60 --frames 92 \
         --to 239.1.1.1:5004 --pcap big.pcap --json; sync big.pcap",
    );
    let timed = |command: &str| {
        let start = Instant::now();
        (lab.run(command), start.elapsed().as_secs_f64())
    };

    let (theirs, tshark) = timed("tshark -r big.pcap -d udp.port==5004,rtp -q -z rtp,streams");
    theirs.assert_says(&format!(" {} ", sent.number("packets")));
    let ours = median(Vec::from([(); 5].map(|()| {
        let (found, seconds) =
            timed("/usr/bin/time -f %M -o peak grainline analyze big.pcap --html big.html --json");
        let flow = &found.json()["flows"][0];
        assert!(
            flow["packets"] == sent.number("packets") && flow["pacing"] == "narrow",
            "{found}"
        );
        seconds
    })));

    let size = std::fs::metadata(lab.path("big.pcap"))
        .expect("the capture")
        .len();
    let peak = lab.text("peak").trim().parse::<f64>().expect("KiB") / 1024.0;
    table.row(
        &format!(
            "analysing a capture of {:.1} GB, from the page cache",
            size as f64 / 1e9
        ),
        &format!("{ours:.2} s, {peak:.0} MiB"),
        &format!("tshark {tshark:.1} s"),
        &format!("{:.1} × as fast", tshark / ours),
        Some(Target::new(
            "≥ 20 ×, ≤ 100 MiB",
            tshark / ours >= 20.0 && peak <= 100.0,
        )),
    );
}

/// Receives with a probe, which times every packet, beside receiving with none.
fn probing(table: &mut Table) {
    let format = format("2160p60");
    let description = describe(Video::of(format));
    let frames: Vec<_> = (0..RING as u64)
        .map(|seed| noise(format, Layout::V210, seed))
        .collect();
    let schedule = Sender::new(&description, Layout::V210, Fit::default())
        .ok()
        .and_then(|sender| sender.video())
        .expect("a schedule")
        .schedule;

    let [mut measured, mut plain] = [(); 2].map(|()| Replay::new(&description, &frames, 1));
    for receiver in &mut measured.receivers {
        receiver.probe = Some(Probe::new(schedule, format.rate).into());
    }
    let timing = compare(
        |round| measured.receive(round),
        |round| plain.receive(round),
    );

    let recorded = measured.receivers[0]
        .probe
        .as_mut()
        .expect("the probe")
        .meter()
        .latency
        .histogram()
        .len();
    assert_eq!(recorded, (RING * schedule.reads.packets) as u64);
    measured.verify(&frames);
    table.timed(
        "the receive path, with latency, gap and jitter of every packet",
        "without",
        timing,
        Some(1.1),
    );
}
