//! The frame synchroniser between two clocks, in virtual time.

use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Rate, Shared, Signal, TimeSpan};
use grainline_proto::stream::{Delays, Synchroniser};
use grainline_tests::simulation::START;

const STEREO: AudioFormat = AudioFormat {
    rate: 48_000,
    channels: 2,
    bits: 24,
    order: None,
};
const LEAD: TimeSpan = TimeSpan::from_millis(1);
const PEAK: f64 = 1e9;
/// Not a whole number of cycles in any frame.
const TURN: f64 = std::f64::consts::TAU * 997.0 / 48_000.0;

fn synchroniser(rate: Rate, delays: Delays) -> Synchroniser {
    Synchroniser::new(
        &Signal {
            rate,
            video: None,
            audio: Some(STEREO),
            ancillary: false,
        },
        LEAD,
        delays,
    )
}

fn first_sample(rate: Rate, number: u64) -> i64 {
    rate.ticks_at(number as i64, STEREO.clock())
}

/// The left channel counts the samples, and the right is a sine.
fn frame(rate: Rate, number: u64) -> Frame {
    let instants = first_sample(rate, number)..first_sample(rate, number + 1);
    let samples = instants
        .flat_map(|at| [at as i32, (PEAK * (TURN * at as f64).sin()) as i32])
        .collect();
    Frame {
        number,
        audio: Some(Shared::new(AudioBlock {
            format: STEREO,
            samples,
        })),
        ..Frame::default()
    }
}

/// Checks a series of frames for clicks, cadence and lip sync.
#[derive(Default)]
struct Listener {
    last: Option<(i64, u64, i32)>,
    /// Frames whose sound is not their own, bit for bit and within 1 ms.
    altered: u64,
    jumps: u64,
}

impl Listener {
    fn hear(&mut self, rate: Rate, frame: &Frame) {
        let slot = frame.slot.unwrap();
        let samples = &frame.audio.as_ref().unwrap().samples;
        assert_eq!(samples.len(), 2 * STEREO.samples_in(rate, slot));
        let mut level = self.last.map_or(0, |last| last.2);
        for instant in samples.chunks(2) {
            assert!(
                f64::from(instant[1].abs_diff(level)) < 1.1 * PEAK * TURN,
                "a click in frame {}",
                frame.number
            );
            level = instant[1];
        }
        let own = samples
            .chunks(2)
            .zip(i64::from(samples[0])..)
            .all(|(instant, at)| i64::from(instant[0]) == at);
        let in_sync = (i64::from(samples[0]) - first_sample(rate, frame.number)).abs() <= 48;
        if let Some((before, number, _)) = self.last.replace((slot, frame.number, level)) {
            assert!(slot > before);
            self.altered += u64::from(!(own && in_sync));
            self.jumps += u64::from(frame.number != number + 1);
        }
    }
}

#[test]
fn fifty_ppm_either_way_for_an_hour() {
    for (rate, ppm) in [
        ("59.94", 50),
        ("59.94", -50),
        ("25", 50),
        ("29.97", -50),
        ("50", 0),
    ] {
        let rate: Rate = rate.parse().unwrap();
        let mut sync = synchroniser(rate, Delays::default());
        let mut listener = Listener::default();
        let mut random = fastrand::Rng::with_seed(7);
        let frames = 3600 * u64::from(rate.nominal());
        let mut late_allocations = 0;
        for number in 0..frames {
            let on_time = rate.span_of(number as i64);
            let now = START + on_time - on_time / 1_000_000 * ppm
                + TimeSpan::from_nanos(random.i64(0..500_000));
            let input = frame(rate, number);
            let grown = crate::allocation::growth(|| {
                sync.push(input, now, &mut |frame| {
                    let slack = rate.time_of(frame.slot.unwrap()) - now;
                    assert!(
                        (TimeSpan::ZERO..rate.period() * 2).contains(&slack),
                        "slack {slack:?} at frame {number}"
                    );
                    listener.hear(rate, &frame);
                });
            });
            late_allocations += if number > frames / 2 { grown } else { 0 };
        }
        let counted = sync.counters.dropped + sync.counters.repeated;
        let drift = frames as f64 * ppm as f64 / 1e6;
        assert!(
            (sync.counters.dropped as f64 - sync.counters.repeated as f64 - drift).abs() < 1.6,
            "{:?}",
            sync.counters
        );
        assert_eq!(
            sync.counters.dropped.min(sync.counters.repeated) + sync.counters.restarts,
            0,
            "it hunts"
        );
        assert_eq!(
            (listener.jumps, listener.altered, late_allocations),
            (counted, counted, 0),
            "{rate} {ppm}"
        );
    }
}

#[test]
fn a_stall_changes_nothing_and_an_outage_or_a_lost_frame_does_not_click() {
    let rate = Rate::whole(50);
    let run = |arrival: &dyn Fn(i64) -> Option<TimeSpan>| {
        let mut sync = synchroniser(rate, Delays::default());
        let mut listener = Listener::default();
        for (number, now) in
            (0..200).filter_map(|number| Some((number as u64, START + arrival(number)?)))
        {
            sync.push(frame(rate, number), now, &mut |frame| {
                listener.hear(rate, &frame)
            });
        }
        (
            sync.counters.dropped,
            sync.counters.repeated,
            sync.counters.restarts,
        )
    };
    assert_eq!(
        run(&|number| Some(rate.span_of(if (50..54).contains(&number) {
            54
        } else {
            number
        }))),
        (0, 0, 0)
    );
    assert_eq!(
        run(&|number| (number != 50).then(|| rate.span_of(number))),
        (0, 1, 0)
    );
    assert_eq!(
        run(&|number| Some(rate.span_of(if number < 50 { number } else { number + 500 }))),
        (0, 0, 1)
    );
}

#[test]
fn signal_loss_fades_to_silence_and_back() {
    let rate = Rate::whole(50);
    let mut listener = Listener::default();
    let mut sync = synchroniser(rate, Delays::default());
    for number in 0..30 {
        let input = if (10..20).contains(&number) {
            Frame {
                number,
                ..Frame::default()
            }
        } else {
            frame(rate, number)
        };
        sync.push(input, START + rate.span_of(number as i64), &mut |frame| {
            listener.hear(rate, &frame);
            assert_eq!(
                frame
                    .audio
                    .unwrap()
                    .samples
                    .iter()
                    .all(|&sample| sample == 0),
                (11..20).contains(&number)
            );
        });
    }
}

#[test]
fn each_delay_moves_only_its_own() {
    let rate = Rate::whole(50);
    let twentieth = |delays| {
        let mut sync = synchroniser(rate, delays);
        let mut last = None;
        (0..=20).for_each(|number| {
            sync.push(
                frame(rate, number),
                START + rate.span_of(number as i64),
                &mut |frame| last = Some(frame),
            )
        });
        let last = last.unwrap();
        (
            last.slot.unwrap() - rate.index_at(START),
            last.number,
            last.audio.unwrap().samples[0],
        )
    };
    assert_eq!(twentieth(Delays::default()), (21, 20, 20 * 960));
    assert_eq!(
        twentieth(Delays {
            frames: 3,
            ..Delays::default()
        }),
        (24, 20, 20 * 960)
    );
    assert_eq!(
        twentieth(Delays {
            video_frames: 3,
            ..Delays::default()
        }),
        (21, 17, 20 * 960)
    );
    assert_eq!(
        twentieth(Delays {
            audio: TimeSpan::from_millis(25),
            ..Delays::default()
        }),
        (21, 20, 20 * 960 - 1200)
    );
}
