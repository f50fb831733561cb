//! A run's results as a report, for the terminal and for the HTML page.

use super::ends::End;
use super::ethernet::gigabits;
use super::limit::{Check, Limit};
use super::loss::Loss;
use super::measures::{Measure, PERCENTILES};
use super::results::Results;
use super::rig::{SENDING_CLOCK, Setup};
use super::search::{Streams, Throughput};
use super::timing::Timing;
use crate::report::{Plot, Report, Section, Standing, Verdict};
use crate::units::{count, duration};

/// The plots are in microseconds, and the histograms in nanoseconds.
const NANOS_PER_MICRO: f64 = 1e3;
/// A limit is drawn no lower than this, since a logarithmic axis has no zero.
const LOWEST_LIMIT: f64 = 1e-3;

/// Makes the report. `limits` are drawn on its plots.
pub fn report(results: &Results, checks: &[Check], limits: &[Limit]) -> Report {
    let mut sections = Vec::new();
    if !checks.is_empty() {
        sections.push(checks_section(checks));
    }
    if !results.throughput.is_empty() {
        sections.push(throughput_section(&results.throughput));
    }
    if !results.streams.is_empty() {
        sections.push(streams_section(&results.streams));
    }
    if let Some(timing) = &results.timing {
        sections.push(timing_section(timing, &results.setup, limits));
        sections.push(host_section(timing));
    }
    sections.push(setup_section(&results.setup));

    Report {
        title: format!("Link test: {}", results.setup.link),
        verdict: verdict(results, checks),
        sections,
    }
}

/// Sums the run up: the first check that was missed, or else the headline of each test.
fn verdict(results: &Results, checks: &[Check]) -> Verdict {
    let missed: Vec<_> = checks.iter().filter(|check| !check.passed).collect();
    if let Some(first) = missed.first() {
        let text = format!(
            "MISSED {} of {} checks, first {} ({}).",
            missed.len(),
            checks.len(),
            first.name,
            first.detail
        );
        return Verdict::new(Standing::Bad, text);
    }

    let mut standing = Standing::Neutral;
    let mut sentences = Vec::new();
    if !checks.is_empty() {
        standing = Standing::Good;
        sentences.push("Every check passed.".to_owned());
    }

    if !results.streams.is_empty() {
        let in_words = |found: &Streams| format!("{} × {}", found.streams, found.format.name());
        let streams: Vec<_> = results.streams.iter().map(in_words).collect();
        sentences.push(format!("The link carries {}.", streams.join(", or ")));
    }

    let rates = results.throughput.iter().map(Throughput::gigabits);
    if let Some(best) = rates.reduce(f64::max) {
        sentences.push(format!("It loses nothing up to {best:.2} Gb/s."));
    }
    if is_limited_by_sender(results) {
        sentences.push("The sender, not the link, sets that limit.".to_owned());
    }

    if let Some(timing) = &results.timing {
        sentences.push(timing_headline(timing, &results.setup));
    }
    Verdict::new(standing, sentences.join(" "))
}

/// Returns whether the searches lost packets in the sender, and nowhere else.
fn is_limited_by_sender(results: &Results) -> bool {
    let mut loss = Loss::default();
    for found in &results.streams {
        loss += found.loss;
    }
    for found in &results.throughput {
        loss += found.loss;
    }
    loss.sender > 0 && loss.sender == loss.total()
}

fn timing_headline(timing: &Timing, setup: &Setup) -> String {
    let latency = &timing.histograms.latency;
    if latency.is_empty() {
        return "No packet arrived.".to_owned();
    }

    format!(
        "{} latency is {} at the median and {} at p99, with {} packets lost.",
        if setup.round_trip {
            "Round-trip"
        } else {
            "One-way"
        },
        duration(latency.at(50.0)),
        duration(latency.at(99.0)),
        count(timing.loss.total())
    )
}

fn loss_in_words(loss: Loss) -> String {
    format!(
        "{} in the sender, {} on the link, {} in the receiver",
        count(loss.sender),
        count(loss.link),
        count(loss.receiver)
    )
}

fn checks_section(checks: &[Check]) -> Section {
    let mut section = Section::new("Checks");
    section.row(["check", "result", "figure"]);

    for check in checks {
        let result = if check.passed { "passed" } else { "MISSED" };
        section.row([check.name.as_str(), result, &check.detail]);
    }
    section
}

fn throughput_section(throughput: &[Throughput]) -> Section {
    let mut section = Section::new("Highest rate with no loss");
    section.row([
        "frame bytes",
        "packets/s",
        "Gb/s on the wire",
        "of the line",
        "limited by",
    ]);

    for found in throughput {
        let share_of_line = match found.line_rate {
            Some(line) => format!("{:.1}%", 100.0 * found.packets_per_second / line),
            None => "-".to_owned(),
        };
        section.row([
            found.frame_bytes.to_string(),
            count(found.packets_per_second as u64),
            format!("{:.2}", found.gigabits()),
            share_of_line,
            found.limited_by().to_owned(),
        ]);
    }
    section
}

fn streams_section(streams: &[Streams]) -> Section {
    let mut section = Section::new("Streams with no loss");
    section.row([
        "format",
        "streams",
        "Gb/s each",
        "Gb/s flat out",
        "packets lost with one more",
    ]);

    for found in streams {
        let in_gigabits = |rate| format!("{:.2}", gigabits(rate, found.one.bytes));
        let with_one_more = match found.loss.total() {
            0 => "not tried".to_owned(),
            _ => loss_in_words(found.loss),
        };
        section.row([
            found.format.name(),
            found.streams.to_string(),
            in_gigabits(found.one.packets_per_second()),
            in_gigabits(found.flat_out),
            with_one_more,
        ]);
    }
    section
}

fn timing_section(timing: &Timing, setup: &Setup, limits: &[Limit]) -> Section {
    let mut section = Section::new(if setup.round_trip {
        "Timing, round trip"
    } else {
        "Timing, one way"
    });

    add_timing_facts(&mut section, timing, setup);
    add_percentile_table(&mut section, timing);
    section.plots = timing_plots(timing, limits);
    section
}

fn add_timing_facts(section: &mut Section, timing: &Timing, setup: &Setup) {
    let load = format!("{}: {} packets", timing.load.name, count(timing.offered));
    section.fact("load", load);

    let lost = format!(
        "{}; {} reordered, {} duplicates",
        loss_in_words(timing.loss),
        count(timing.count.reordered),
        count(timing.count.duplicate)
    );
    section.fact("lost", lost);

    let arrival = format!("{}; {}", setup.arrival_clock(), setup.clocks);
    section.fact("due, sending", SENDING_CLOCK);
    section.fact("arrival", arrival);

    if timing.early > 0 {
        let warning = format!(
            "{} packets seem to arrive before they were due, and count as 0: the clocks differ",
            count(timing.early)
        );
        section.fact("warning", warning);
    }
}

fn add_percentile_table(section: &mut Section, timing: &Timing) {
    let mut headings = vec!["µs"];
    headings.extend(PERCENTILES.map(|percentile| percentile.name));
    headings.push("is");
    section.row(headings);

    for measure in timing.histograms.measured() {
        let mut row = vec![measure.label().to_owned()];
        for percentile in PERCENTILES {
            let time = timing.histograms.of(measure).at(percentile.rank);
            row.push(format!("{:.1}", time.as_micros_f64()));
        }
        row.push(measure.meaning().to_owned());
        section.row(row);
    }
}

fn timing_plots(timing: &Timing, limits: &[Limit]) -> Vec<Plot> {
    use Measure::{DelayVariation, FrameLatency, Gap, Jitter, Latency, ScheduleError, Transit};

    let percentiles = |title, measures: &[Measure]| {
        let curves: Vec<_> = measures
            .iter()
            .map(|&measure| (measure.label(), timing.histograms.of(measure)))
            .collect();
        let plot = Plot::percentiles(title, NANOS_PER_MICRO, &curves);
        with_limits(plot, measures, limits)
    };
    let over_time = Plot::series(
        "Packet latency over time, µs",
        NANOS_PER_MICRO,
        &timing.latency_series,
    );

    vec![
        percentiles("Latency, µs", &[Latency, Transit, ScheduleError]),
        percentiles("Variation, µs", &[DelayVariation, Jitter, Gap]),
        percentiles("Whole frames, µs", &[FrameLatency]),
        with_limits(over_time, &[Latency], limits),
    ]
}

/// Draws on a plot the limits on the measures that it shows.
fn with_limits(mut plot: Plot, shown: &[Measure], limits: &[Limit]) -> Plot {
    for limit in limits {
        let is_limited = |measure: &Measure| limit.figure.starts_with(&measure.figure_prefix());
        if shown.iter().any(is_limited) {
            plot = plot.limit(&limit.figure, limit.value.max(LOWEST_LIMIT));
        }
    }
    plot
}

fn host_section(timing: &Timing) -> Section {
    let mut section = Section::new("This machine");
    for stalls in &timing.stalls {
        let text = format!(
            "an idle spinning thread was stalled {} times over 30 µs and {} over 1 ms in {}, for \
             {} at most",
            count(stalls.over_30_us),
            stalls.over_1_ms,
            duration(stalls.duration),
            duration(stalls.longest)
        );
        section.fact(&format!("core {}", stalls.core), text);
    }

    section.row(["core", "in programs", "in the kernel", "idle", "stolen"]);
    for shares in &timing.cores {
        section.row([
            shares.core.to_string(),
            format!("{:.0}%", shares.user),
            format!("{:.0}%", shares.kernel),
            format!("{:.0}%", shares.idle),
            format!("{:.0}%", shares.stolen),
        ]);
    }
    section
}

fn setup_section(setup: &Setup) -> Section {
    let mut section = Section::new("Set-up");
    section.fact("link", &setup.link);

    let far_label = if setup.round_trip {
        "reflector"
    } else {
        "receiver"
    };
    add_end(&mut section, "sender", &setup.sender);
    add_end(&mut section, far_label, &setup.receiver);
    section
}

fn add_end(section: &mut Section, label: &str, end: &End) {
    let port = format!("{}; driver {}, core {}", end.port, end.driver, end.core);
    section.fact(label, port);

    if end.threads.iter().any(|thread| thread.flows != [0]) {
        for thread in &end.threads {
            let queue = thread.queue.map(|queue| format!(", queue {queue}"));
            let flows: Vec<_> = thread.flows.iter().map(usize::to_string).collect();
            let place = format!("core {}{}", thread.core, queue.unwrap_or_default());
            section.fact("", format!("{place}: flow {}", flows.join(", ")));
        }
    }
    if let Some(reason) = &end.fewer_cores {
        section.fact("", reason);
    }
    section.fact("", end.machine.to_string());
}
