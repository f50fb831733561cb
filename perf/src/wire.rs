//! The wire pacer on a modelled NIC: what it costs, and whether it stays narrow for an hour.

use crate::table::{Table, Target, median};
use grainline_proto::media::{Frame, Layout, TimeSpan};
use grainline_proto::wire::sdp::Video;
use grainline_tests::modelled_nic::NicModel;
use grainline_tests::simulation::{describe, format, noise, pixels, receive_each};
use grainline_tests::wire_rig::{DEPTH, WireRig, link};
use std::time::Instant;

/// The frames that each stream repeats. Together they are larger than the last-level cache.
const FRAMES: u64 = 4;
/// How many spans of the wire are timed, and how long each is.
const ROUNDS: usize = 21;
const ROUND: TimeSpan = TimeSpan::from_millis(100);
/// The servo locks, and every buffer is touched, within this time.
const WARM_UP: TimeSpan = TimeSpan::from_millis(200);

/// Adds the rows of one core that fills a link.
pub fn cost(table: &mut Table) {
    let sources = [0, FRAMES].map(|first| {
        let seeds = first..first + FRAMES;
        seeds
            .map(|seed| noise(format("2160p60"), Layout::V210, seed))
            .collect()
    });
    fill_link(table, 25, &sources, Some(0.5));
    fill_link(table, 100, &sources, None);
}

/// Times two 2160p60 streams and their fillers. The model's own work and the judge's are included.
fn fill_link(table: &mut Table, gigabits: u32, sources: &[Vec<Frame>; 2], limit: Option<f64>) {
    let nic = NicModel {
        has_real_memory: true,
        ..NicModel::with_clock(100.0)
    };
    let mut rig = WireRig::new(link(gigabits), &[nic]);
    for frames in sources {
        rig.add(&describe(Video::of(format("2160p60"))), frames);
    }
    rig.run(WARM_UP);

    let shares = (0..ROUNDS).map(|_| {
        let start = Instant::now();
        rig.run(ROUND);
        start.elapsed().as_secs_f64() / ROUND.as_secs_f64()
    });
    let share = median(shares.collect());
    verify(&mut rig, sources);

    let ring = link(gigabits).ring_frames();
    table.row(
        &format!("wire pacer, two 2160p60 from v210, modelled {gigabits} GbE, ring of {ring}"),
        &format!("{:.1} ms", share * ROUND.as_secs_f64() * 1e3),
        &format!("the wire's {:.0} ms", ROUND.as_secs_f64() * 1e3),
        &format!("{share:.2} of a core"),
        limit.map(|limit| Target::new(format!("≤ {limit}"), share <= limit)),
    );
}

/// Checks that every frame was narrow, and that the next ones arrive with the right pixels.
fn verify(rig: &mut WireRig, sources: &[Vec<Frame>; 2]) {
    rig.outgoing.ports[0].monitor.recording = Some(Vec::new());
    rig.run(TimeSpan::from_millis(55));
    let packets = rig.outgoing.ports[0]
        .monitor
        .recording
        .take()
        .expect("a recording");

    for verdict in rig.verdicts(0) {
        assert!(
            verdict.frames > 0 && verdict.compliant_frames == verdict.frames,
            "{verdict:?}"
        );
    }
    for (stream, sent) in rig.streams.iter().zip(sources) {
        let mut exact = 0;
        receive_each(&stream.description, Layout::V210, &packets, |frame| {
            exact += usize::from(sent.iter().any(|sent| pixels(sent) == pixels(frame)));
        });
        assert!(exact >= 2, "the frames are wrong");
    }
}

/// Adds the row of one simulated hour, in which every frame is judged.
pub fn hour(table: &mut Table) {
    let seconds = table.seconds(3600);
    let video = format("480i59.94");
    let mut rig = WireRig::new(link(10), &[NicModel::with_clock(-100.0)]);
    rig.longest_stall = DEPTH * 9 / 10;
    // A slower loop makes the hour pass sooner, and only makes completions harder to time.
    rig.turn_nanos = 2_000..12_000;
    rig.add(
        &describe(Video::of(video)),
        &[noise(video, Layout::Pgroup, 0)],
    );
    rig.run(WARM_UP + TimeSpan::from_secs(seconds as i64));

    let verdict = rig.verdicts(0)[0];
    let periods = (seconds as f64 * video.rate.as_f64()) as u64;
    let is_narrow = verdict.compliant_frames == verdict.frames && verdict.frames >= periods;
    table.row(
        &format!("wire pacer, 480i59.94 for {seconds} s on a modelled 10 GbE NIC, with stalls"),
        &format!("CINST {}, VRX {}", verdict.cinst, verdict.vrx),
        &format!("CMAX {}, VRXFULL {}", verdict.cmax, verdict.vrx_full),
        &format!(
            "{} of {} frames narrow",
            verdict.compliant_frames, verdict.frames
        ),
        Some(Target::new("every frame", is_narrow)),
    );
}
