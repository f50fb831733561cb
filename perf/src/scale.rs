//! A studio of many channels: its memory, its processor time and its API, and the same overloaded.

use crate::table::{Table, Target};
use grainline_tests::scale::{Usage, frame_counts, predicted_mib, sent_bars, write_channels};
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};
use std::time::{Duration, Instant};

const SMALL: &str = "160x90p25";
/// The time between two requests of the API, as from a page that is open.
const ASKING_INTERVAL: Duration = Duration::from_millis(250);
/// How far a prediction of memory may be from the measurement.
const PREDICTION_ERROR: f64 = 0.25;
/// How much an overloaded studio's memory may rise, since its queues fill and empty.
const GROWTH: f64 = 0.05;
/// The alarms that say that frames are being lost.
const LOSS_CODES: [&str; 3] = ["dropping_frames", "source_slow", "bus_reader_slow"];

/// What a studio did over some seconds, once all its streams ran.
struct Run {
    before: Usage,
    after: Usage,
    predicted_mib: f64,
    cores: f64,
    slowest_answer: Duration,
    /// The frames a second of the stream that carried the fewest.
    lowest_rate: f64,
    /// The channels that had an alarm about lost frames at the end.
    channels_that_tell: usize,
}

impl Run {
    fn of(channels: usize, template: &str, seconds: usize) -> Self {
        let lab = Lab::live();
        write_channels(&lab, channels, template);
        let predicted_mib = predicted_mib(&lab);
        let mut studio = Studio::start(&lab);
        eventually("every stream's frames", || {
            std::thread::sleep(ASKING_INTERVAL);
            frame_counts(&studio).iter().all(|&frames| frames >= 25)
        });

        let before = Usage::of(&studio);
        let frames_before = frame_counts(&studio);
        let start = Instant::now();
        let mut slowest_answer = Duration::ZERO;
        while start.elapsed().as_secs() < seconds as u64 {
            std::thread::sleep(ASKING_INTERVAL);
            let asked = Instant::now();
            studio.get("api/status");
            slowest_answer = slowest_answer.max(asked.elapsed());
        }
        let frames = frame_counts(&studio).into_iter().zip(frames_before);
        let elapsed = start.elapsed().as_secs_f64();
        let after = Usage::of(&studio);

        let fewest = frames.map(|(now, before)| now.saturating_sub(before)).min();
        let channels_that_tell = channels_that_tell(&studio);
        studio.stop();
        Self {
            before,
            after,
            predicted_mib,
            cores: (after.processor_seconds - before.processor_seconds) / elapsed,
            slowest_answer,
            lowest_rate: fewest.expect("a stream") as f64 / elapsed,
            channels_that_tell,
        }
    }

    fn add_prediction(&self, table: &mut Table, shape: &str) {
        let measured = self.after.total_mib();
        let error = self.predicted_mib / measured - 1.0;
        table.row(
            &format!("the memory that `check` predicts for {shape}"),
            &format!("{:.0} MiB", self.predicted_mib),
            &format!("measured, {measured:.0} MiB"),
            &format!("{:+.0}%", 100.0 * error),
            Some(Target::new("within 25%", error.abs() <= PREDICTION_ERROR)),
        );
    }
}

fn channels_that_tell(studio: &Studio) -> usize {
    let status = studio.get("api/status");
    let channels = status["channels"].as_array().expect("channels").iter();
    channels
        .map(|channel| channel["active_alarms"].to_string())
        .filter(|alarms| LOSS_CODES.iter().any(|code| alarms.contains(code)))
        .count()
}

/// Adds the rows for many channels.
pub fn run(table: &mut Table) {
    ten_times_the_channels(table);
    other_shapes(table);
    overloaded(table);
}

fn ten_times_the_channels(table: &mut Table) {
    let seconds = table.seconds(30);
    let [four, forty] = [4, 40].map(|count| Run::of(count, &sent_bars(SMALL, ""), seconds));

    let memory = forty.after.total_mib();
    let ratio = memory / four.after.total_mib();
    table.row(
        &format!("the memory of 40 channels of {SMALL}, each sent on loopback"),
        &format!(
            "{memory:.0} MiB; RSS adds up to {:.0}",
            forty.after.resident_mib
        ),
        &format!("4 channels, {:.0} MiB", four.after.total_mib()),
        &format!("{ratio:.1} ×"),
        Some(Target::new(
            "≤ 10 ×, < 800 MiB",
            ratio <= 10.0 && memory < 800.0,
        )),
    );

    let ratio = forty.cores / four.cores;
    table.row(
        "their processor time",
        &format!("{:.2} cores", forty.cores),
        &format!("4 channels, {:.2} cores", four.cores),
        &format!("{ratio:.1} ×"),
        Some(Target::new("≤ 10 ×", ratio <= 10.0)),
    );

    // The counts at each end are up to a third of a second old.
    let least_rate = 25.0 * (1.0 - 0.5 / seconds as f64);
    table.row(
        "the rate of their slowest sender",
        &format!("{:.1} frames/s", forty.lowest_rate),
        &format!("4 channels, {:.1} frames/s", four.lowest_rate),
        "",
        Some(Target::new("25", forty.lowest_rate >= least_rate)),
    );
    table.row(
        "the slowest answer of the API",
        &format!("{} ms", forty.slowest_answer.as_millis()),
        &format!("4 channels, {} ms", four.slowest_answer.as_millis()),
        "",
        Some(Target::new(
            "< 500 ms",
            forty.slowest_answer.as_millis() < 500,
        )),
    );

    four.add_prediction(table, "the 4");
    forty.add_prediction(table, "the 40");
}

fn other_shapes(table: &mut Table) {
    let receiver =
        |keys: &str| format!("[[channel]]\nname = 'r{{n}}'\nfrom = '{{address}}'\n{keys}");
    let sent_and_received = sent_bars(SMALL, "audio = 'tone'")
        + &receiver(&format!("format = '{SMALL}'\nchannels = 2"));
    let audio_only = "[[channel]]\nname = 'c{n}'\nfrom = 'tone'\nto = '{address}'".to_owned();

    for (shape, count, template) in [
        ("100 such channels", 100, sent_bars(SMALL, "")),
        ("10 with audio, sent and received", 10, sent_and_received),
        (
            "10 that are recorded",
            10,
            sent_bars(SMALL, "record = true"),
        ),
        ("20 of audio alone", 20, audio_only),
        ("10 of 640x360p25", 10, sent_bars("640x360p25", "")),
        ("2 of 1080p25", 2, sent_bars("1080p25", "")),
    ] {
        Run::of(count, &template, 4).add_prediction(table, shape);
    }
}

/// Each sender alone would take a good part of a core, and they all share one.
fn overloaded(table: &mut Table) {
    const CHANNELS: usize = 16;
    let run = Run::of(CHANNELS, &sent_bars("1080p60", ""), table.seconds(60));

    let growth = run.after.total_mib() / run.before.total_mib() - 1.0;
    table.row(
        &format!("the memory of {CHANNELS} channels of 1080p60, which is too many"),
        &format!("{:.0} MiB", run.after.total_mib()),
        &format!("at the start, {:.0} MiB", run.before.total_mib()),
        &format!("{:+.1}%", 100.0 * growth),
        Some(Target::new("≤ 5% more", growth <= GROWTH)),
    );

    let is_overloaded = run.lowest_rate < 57.0;
    table.row(
        "those that say that they lose frames",
        &run.channels_that_tell.to_string(),
        &format!("the slowest sends {:.1} frames/s", run.lowest_rate),
        if is_overloaded { "" } else { "not overloaded" },
        is_overloaded.then(|| Target::new("all", run.channels_that_tell == CHANNELS)),
    );
    run.add_prediction(table, "them");
}
