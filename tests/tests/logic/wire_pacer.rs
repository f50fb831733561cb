//! The wire pacer on a modelled NIC, judged by the times at which its packets are on the wire.

use grainline_net::runtime::check_link_rate;
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, TimeSpan};
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Description, Kind, Video};
use grainline_tests::judge::Verdict;
use grainline_tests::modelled_nic::{DownRing, ModelledNic, NicModel, Outage, VirtualClock};
use grainline_tests::simulation::{describe, format, noise, whole_signal};
use grainline_tests::wire_rig::{DEPTH, WireRig, link};

const GIGABITS: [u32; 3] = [10, 25, 100];
/// Nine tenths of the depth.
const LONGEST_STALL: TimeSpan = TimeSpan::from_nanos(DEPTH.as_nanos() / 10 * 9);
/// The servo locks, and the first frame's period comes, within this time.
const START_UP: TimeSpan = TimeSpan::from_millis(150);
/// How long after its timestamp a packet of audio or ancillary data may arrive. An audio packet's
/// own samples take 1 ms of that.
const LONGEST_DELAY: TimeSpan = TimeSpan::from_millis(2);
const SECOND: TimeSpan = TimeSpan::from_secs(1);

/// A stream's description, and the frames that it repeats.
struct Source {
    description: Description,
    frames: Vec<Frame>,
}

impl Source {
    fn video(name: &str) -> Self {
        Self {
            description: describe(Video::of(format(name))),
            frames: vec![noise(format(name), Layout::Pgroup, 0)],
        }
    }

    /// Video, audio and ancillary data. Five frames hold the audio's cadence at 59.94 Hz.
    fn whole(name: &str) -> Self {
        let (description, mut frames) = whole_signal(format(name), Layout::Pgroup, 8, 5);
        let picture = frames[0].picture.clone();
        for frame in &mut frames {
            frame.picture.clone_from(&picture);
        }
        Self {
            description,
            frames,
        }
    }

    /// Returns the part of a link that it takes.
    fn share_of(&self, gigabits: u32) -> f64 {
        // The Ethernet, IP and UDP headers, and Ethernet's framing.
        const OVERHEAD: f64 = 42.0 + 24.0;
        let load = traffic(&self.description, Fit::default());
        (load.bytes + load.packets * OVERHEAD) * 8.0 / (f64::from(gigabits) * 1e9)
    }
}

/// Makes a rig whose thread stalls for up to nearly the depth.
fn stalling_rig(gigabits: u32, nics: &[NicModel], sources: &[&Source]) -> WireRig {
    let mut rig = WireRig::new(link(gigabits), nics);
    rig.longest_stall = LONGEST_STALL;
    for source in sources {
        rig.add(&source.description, &source.frames);
    }
    rig
}

/// Returns the fewest frames that one of a rig's streams must send in `span`.
fn frames_in(span: TimeSpan, rig: &WireRig, stream: usize) -> u64 {
    let rate = rig.streams[stream].description.rate().unwrap();
    (span.as_secs_f64() * rate.as_f64()) as u64 - 1
}

/// Fails unless every frame since the start has been narrow on a path, and none has been left out.
#[track_caller]
fn assert_all_narrow(rig: &WireRig, path: usize, case: &str) {
    for (stream, verdict) in rig.verdicts(path).into_iter().enumerate() {
        let counters = rig.streams[stream].sender.counters();
        assert!(
            verdict.compliant_frames == verdict.frames
                && verdict.cinst <= verdict.cmax
                && verdict.frames >= frames_in(rig.clock.elapsed() - START_UP, rig, stream)
                && counters.periods_skipped == 0,
            "{case}, stream {stream}, path {path}: {verdict:?}, {:?}",
            rig.pacer.counters()
        );
    }
}

/// Fails unless the pacer and the senders also know that all has been well.
#[track_caller]
fn assert_no_fault_reported(rig: &WireRig, case: &str) {
    let counters = rig.pacer.counters();
    assert!(
        counters.underruns == 0 && counters.clock_steps == 0,
        "{case}: {counters:?}"
    );
    for (stream, verdict) in rig.streams.iter().zip(rig.verdicts(0)) {
        assert_eq!(
            stream.sender.counters().frames_on_time,
            verdict.frames,
            "{case}"
        );
    }
}

/// Runs for `span`, and fails unless every frame that ends in it is narrow on every path.
#[track_caller]
fn assert_narrow_for(span: TimeSpan, rig: &mut WireRig, case: &str) {
    let paths = 0..rig.outgoing.ports.len();
    let before: Vec<Vec<Verdict>> = paths.map(|path| rig.verdicts(path)).collect();
    rig.run(span);

    for (path, before) in before.iter().enumerate() {
        for (stream, after) in rig.verdicts(path).into_iter().enumerate() {
            let frames = after.frames - before[stream].frames;
            let narrow = after.compliant_frames - before[stream].compliant_frames;
            assert!(
                narrow == frames && frames >= frames_in(span, rig, stream),
                "{case}, stream {stream}, path {path}: {narrow} of {frames} frames, {after:?}"
            );
        }
    }
}

/// Sends each format alone on a link, with the NIC's clock at each end of its tolerance.
fn check_each_format(gigabits: u32) {
    let names = [
        "480i59.94",
        "576i50",
        "720p59.94",
        "1080psf23.98",
        "1080i50",
        "1080i59.94",
        "1080p50",
        "1080p60",
        "2160p30",
        "2160p50",
        "2160p60",
    ];
    for name in names {
        let source = Source::video(name);
        // The gapped schedule sends 4% faster than the mean.
        if source.share_of(gigabits) > 0.95 {
            continue;
        }

        for clock_ppm in [-100.0, 100.0] {
            let case = format!("{name} on {gigabits} GbE at {clock_ppm} ppm");
            let mut rig = stalling_rig(gigabits, &[NicModel::with_clock(clock_ppm)], &[&source]);
            rig.run(SECOND * 2);
            assert_all_narrow(&rig, 0, &case);
            assert_no_fault_reported(&rig, &case);
        }
    }
}

#[test]
fn every_format_is_narrow_on_10_gbe() {
    check_each_format(10);
}

#[test]
fn every_format_is_narrow_on_25_gbe() {
    check_each_format(25);
}

#[test]
fn every_format_is_narrow_on_100_gbe() {
    check_each_format(100);
}

/// Fills 90% of a link with streams of video, audio and ancillary data in many formats.
fn check_full_link(gigabits: u32, clock_ppm: f64) {
    let names = [
        "2160p59.94",
        "1080p50",
        "1080p59.94",
        "1080i50",
        "720p59.94",
        "576i50",
    ];
    let sources = names.map(Source::whole);
    let mut chosen = Vec::new();
    let mut share = 0.0;
    for source in sources.iter().cycle().take(200) {
        if share + source.share_of(gigabits) < 0.925 && share < 0.9 {
            share += source.share_of(gigabits);
            chosen.push(source);
        }
    }
    assert!(share >= 0.9, "the link is only {share} full");

    let case = format!("{} streams on {gigabits} GbE", chosen.len());
    let mut rig = stalling_rig(gigabits, &[NicModel::with_clock(clock_ppm)], &chosen);
    rig.run(SECOND * 2);
    assert_all_narrow(&rig, 0, &case);
    assert_no_fault_reported(&rig, &case);

    for stream in &rig.streams {
        for (kind, transport) in stream.description.transports() {
            if kind == Kind::Video {
                continue;
            }
            let delays = rig.outgoing.ports[0]
                .monitor
                .delays(transport.paths[0].destination);
            assert!(
                delays.packets > 0
                    && delays.packets == stream.sender.counters().flows[kind].packets
                    && delays.least >= TimeSpan::ZERO
                    && delays.greatest < LONGEST_DELAY,
                "{case}, {kind:?}: {delays:?}"
            );
        }
    }
}

#[test]
fn mixed_streams_are_narrow_on_a_full_10_gbe_link() {
    check_full_link(10, -100.0);
}

#[test]
fn mixed_streams_are_narrow_on_a_full_25_gbe_link() {
    check_full_link(25, 100.0);
}

#[test]
fn mixed_streams_are_narrow_on_a_full_100_gbe_link() {
    check_full_link(100, -100.0);
}

#[test]
fn two_paths_are_narrow_on_nics_whose_clocks_differ() {
    let sources = [&Source::video("2160p60"), &Source::whole("1080i50")];
    let mut rig = stalling_rig(25, &[100.0, -100.0].map(NicModel::with_clock), &sources);
    rig.run(SECOND * 3);

    assert_all_narrow(&rig, 0, "two paths");
    assert_all_narrow(&rig, 1, "two paths");
    assert_no_fault_reported(&rig, "two paths");
}

/// Takes each path down in turn. The other must not notice, and both must be narrow afterwards.
fn check_outage(ring: DownRing) {
    let sources = [&Source::video("1080p60"), &Source::whole("1080i50")];
    for failing in [0, 1] {
        let case = format!("path {failing} is down with its ring {ring:?}");
        let mut nics = [80.0, -60.0].map(NicModel::with_clock);
        nics[failing].outage = Some(Outage {
            from: TimeSpan::from_millis(507),
            until: TimeSpan::from_millis(1013),
            ring,
        });
        let mut rig = stalling_rig(10, &nics, &sources);

        rig.run(TimeSpan::from_millis(1300));
        assert_narrow_for(SECOND, &mut rig, &case);
        assert_all_narrow(&rig, 1 - failing, &case);

        let survivor = rig.verdicts(1 - failing)[0];
        let failed = rig.verdicts(failing)[0];
        assert!(
            failed.compliant_frames + 25 < survivor.frames,
            "{case}: it lost nothing"
        );
    }
}

#[test]
fn a_path_that_stops_does_not_disturb_the_other_and_comes_back() {
    check_outage(DownRing::Held);
}

#[test]
fn a_path_that_discards_does_not_disturb_the_other_and_comes_back() {
    check_outage(DownRing::Discarded);
}

#[test]
fn a_stall_beyond_the_depth_is_counted_and_causes_no_burst() {
    const STALL_MICROS: [i64; 6] = [2_100, 2_500, 4_000, 8_000, 30_000, 250_000];

    for (name, gigabits) in [
        ("576i50", 10),
        ("1080i59.94", 100),
        ("1080p50", 10),
        ("2160p60", 25),
    ] {
        let mut rig = stalling_rig(
            gigabits,
            &[NicModel::with_clock(70.0)],
            &[&Source::video(name)],
        );
        rig.longest_stall = TimeSpan::ZERO;
        rig.run(START_UP);

        for (earlier, micros) in STALL_MICROS.into_iter().enumerate() {
            let case = format!("{name} on {gigabits} GbE after a stall of {micros} µs");
            rig.clock.advance(TimeSpan::from_micros(micros));
            // A backlog shrinks by about a tenth of the time that passes.
            rig.run(TimeSpan::from_micros(150_000 + 12 * micros.min(30_000)));
            assert_eq!(rig.pacer.counters().underruns, earlier as u64 + 1, "{case}");
            assert_narrow_for(TimeSpan::from_millis(203), &mut rig, &case);

            let verdict = rig.verdicts(0)[0];
            let claimed = rig.streams[0].sender.counters().frames_on_time;
            assert!(verdict.cinst <= verdict.cmax, "{case}: {verdict:?}");
            assert!(
                claimed <= verdict.compliant_frames,
                "{case}: {claimed} claimed, {verdict:?}"
            );
        }

        let verdict = rig.verdicts(0)[0];
        assert!(
            verdict.compliant_frames < verdict.frames,
            "{name}: the stalls did no harm"
        );
    }
}

#[test]
fn a_thread_that_can_never_keep_the_ring_full_still_sends_and_says_that_it_is_late() {
    let mut rig = stalling_rig(
        10,
        &[NicModel::with_clock(0.0)],
        &[&Source::video("576i50")],
    );
    rig.longest_stall = TimeSpan::ZERO;
    rig.turn_nanos = 300_000..400_000;
    rig.run(TimeSpan::from_secs(2));

    let counters = rig.streams[0].sender.counters();
    assert!(counters.frames > 0, "{counters:?}");
    assert_eq!(counters.frames_on_time, 0);
    assert!(rig.pacer.counters().underruns > 0);
}

/// Runs the check that is made at the start, on a NIC that should have this speed.
fn check_nic(gigabits: u32, model: NicModel) -> Result<()> {
    let settings = link(gigabits);
    let clock = VirtualClock::default();
    let mut nic = ModelledNic::new(&settings, model, &clock);
    check_link_rate(&mut nic, &settings, || {
        clock.advance(TimeSpan::from_micros(3));
        clock.now()
    })
}

#[test]
fn a_link_that_runs_at_its_speed_is_accepted() {
    for gigabits in GIGABITS {
        for clock_ppm in [-100.0, 0.0, 100.0] {
            check_nic(gigabits, NicModel::with_clock(clock_ppm)).unwrap();
        }
    }
}

#[test]
fn a_nic_that_drops_the_fillers_is_refused() {
    let model = NicModel {
        drops_fillers: true,
        ..NicModel::with_clock(0.0)
    };
    for gigabits in GIGABITS {
        assert!(check_nic(gigabits, model).is_err(), "{gigabits} GbE");
    }
}

#[test]
fn a_link_that_is_slower_than_it_says_is_refused() {
    for gigabits in GIGABITS {
        for percent_slow in [5.0, 60.0] {
            let model = NicModel::with_clock(-percent_slow * 1e4);
            assert!(
                check_nic(gigabits, model).is_err(),
                "{gigabits} GbE, {percent_slow}% slow"
            );
        }
    }
}
