//! A run's results as a report.

use super::figures::POINTS;
use super::gate::{Check, Limit};
use super::rig::{End, Loss, Rig, Setup, wire_bits};
use super::timing::{MEASURES, Timing};
use super::{FRAMING, Results};
use crate::report::{Plot, Report, Section, Standing, Verdict};
use crate::summary::{count, duration};

pub const SENDING_CLOCK: &str = "the sender's CLOCK_TAI, read before each batch";

pub fn arrival_clock(setup: &Setup) -> &'static str {
    match (setup.hardware_stamps, Rig::stamped_by_xdp(setup)) {
        (1.., _) => "the receiving card's own clock",
        (_, true) => "CLOCK_TAI, read in eBPF as the driver hands the packet over",
        (_, false) => "the kernel's socket timestamp, moved to TAI",
    }
}

fn places(loss: Loss) -> String {
    format!(
        "{} in the sender, {} on the link, {} in the receiver",
        count(loss.sender),
        count(loss.link),
        count(loss.receiver)
    )
}

fn gigabits(packets: f64, payload: usize) -> String {
    format!("{:.2}", packets * wire_bits(payload) / 1e9)
}

pub fn report(results: &Results, checks: &[Check], limits: &[Limit]) -> Report {
    let mut gate = Section::new("Checks");
    gate.row(["check", "result", "figure"]);
    checks.iter().for_each(|check| {
        gate.row([
            &*check.name,
            if check.passed { "passed" } else { "MISSED" },
            &check.detail,
        ])
    });
    let (mut rates, mut streams) = (
        Section::new("Highest rate with no loss"),
        Section::new("Streams with no loss"),
    );
    rates.row([
        "frame bytes",
        "packets/s",
        "Gb/s on the wire",
        "of the line",
        "limited by",
    ]);
    for found in &results.throughput {
        let (rate, share) = (found.packets_per_second, |line: f64| {
            format!("{:.1}%", 100.0 * found.packets_per_second / line)
        });
        rates.row([
            found.frame_bytes.to_string(),
            count(rate as u64),
            gigabits(rate, found.frame_bytes - FRAMING),
            found.line_rate.map_or("-".to_owned(), share),
            found.limited_by().to_owned(),
        ]);
    }
    streams.row([
        "format",
        "streams",
        "Gb/s each",
        "Gb/s flat out",
        "packets lost with one more",
    ]);
    for found in &results.streams {
        let [each, flat_out] = [found.one.packets_per_second(), found.flat_out]
            .map(|rate| gigabits(rate, found.one.bytes));
        streams.row([
            found.format.name(),
            found.streams.to_string(),
            each,
            flat_out,
            if found.loss.total() > 0 {
                places(found.loss)
            } else {
                "not tried".to_owned()
            },
        ]);
    }
    let mut sections: Vec<_> = [gate, rates, streams]
        .into_iter()
        .filter(|section| section.table.len() > 1)
        .collect();
    sections.extend(
        results
            .timing
            .iter()
            .flat_map(|found| [timing(found, &results.setup, limits), host(found)]),
    );
    sections.push(setup(&results.setup));
    Report {
        title: format!("Link test: {}", results.setup.link),
        verdict: verdict(results, checks),
        sections,
    }
}

fn verdict(results: &Results, checks: &[Check]) -> Verdict {
    let missed: Vec<_> = checks
        .iter()
        .filter(|check| !check.passed)
        .map(|check| format!("{} ({})", check.name, check.detail))
        .collect();
    if let Some(first) = missed.first() {
        return Verdict::new(
            Standing::Bad,
            format!(
                "MISSED {} of {} checks, first {first}.",
                missed.len(),
                checks.len()
            ),
        );
    }
    let best = results
        .throughput
        .iter()
        .map(|found| found.packets_per_second * wire_bits(found.frame_bytes - FRAMING) / 1e9)
        .reduce(f64::max);
    let streams: Vec<_> = results
        .streams
        .iter()
        .map(|found| format!("{} × {}", found.streams, found.format.name()))
        .collect();
    let timed = |timing: &Timing| {
        let (way, latency) = (
            if results.setup.round_trip {
                "Round-trip"
            } else {
                "One-way"
            },
            &timing.measures[0],
        );
        let times = format!(
            "{way} latency is {} at the median and {} at p99",
            duration(latency.at(50.0)),
            duration(latency.at(99.0))
        );
        if latency.is_empty() {
            "No packet arrived.".to_owned()
        } else {
            format!("{times}, with {} packets lost.", count(timing.loss.total()))
        }
    };
    let mut losses = results
        .streams
        .iter()
        .map(|found| found.loss)
        .chain(results.throughput.iter().map(|found| found.loss));
    let is_sender_bound = losses.clone().any(|loss| loss.sender > 0)
        && losses.all(|loss| loss.total() == loss.sender);
    let sentences = [
        (!checks.is_empty()).then(|| "Every check passed.".to_owned()),
        (!streams.is_empty()).then(|| format!("The link carries {}.", streams.join(", or "))),
        best.map(|best| format!("It loses nothing up to {best:.2} Gb/s.")),
        is_sender_bound.then(|| "The sender, not the link, sets that limit.".to_owned()),
        results.timing.as_ref().map(timed),
    ];
    Verdict::new(
        if checks.is_empty() {
            Standing::Neutral
        } else {
            Standing::Good
        },
        sentences
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" "),
    )
}

fn timing(timing: &Timing, setup: &Setup, limits: &[Limit]) -> Section {
    let mut section = Section::new(if setup.round_trip {
        "Timing, round trip"
    } else {
        "Timing, one way"
    });
    section.fact(
        "load",
        format!("{}: {} packets", timing.load.name, count(timing.offered)),
    );
    section.fact(
        "lost",
        format!(
            "{}; {} reordered, {} duplicates",
            places(timing.loss),
            count(timing.count.reordered),
            count(timing.count.duplicate)
        ),
    );
    section.fact("due, sending", SENDING_CLOCK);
    section.fact(
        "arrival",
        format!("{}; {}", arrival_clock(setup), setup.clocks),
    );
    if timing.early > 0 {
        section.fact(
            "warning",
            format!(
                "{} packets seem to arrive before they were due, and count as 0: the clocks differ",
                count(timing.early)
            ),
        );
    }
    section.row(
        ["µs"]
            .into_iter()
            .chain(POINTS.map(|point| point.0))
            .chain(["is"]),
    );
    for ((_, name, meaning), values) in MEASURES
        .iter()
        .zip(&timing.measures)
        .filter(|entry| !entry.1.is_empty())
    {
        let figures = POINTS.map(|point| format!("{:.1}", values.at(point.1).as_micros_f64()));
        section.row(
            [(*name).to_owned()]
                .into_iter()
                .chain(figures)
                .chain([(*meaning).to_owned()]),
        );
    }
    let with_limits = |plot: Plot, shown: &[usize]| {
        let on_it = |limit: &&Limit| {
            shown.iter().any(|&index| {
                limit
                    .figure
                    .starts_with(&format!("{}_us.", MEASURES[index].0))
            })
        };
        limits.iter().filter(on_it).fold(plot, |plot, limit| {
            plot.limit(&limit.figure, limit.value.max(1e-3))
        })
    };
    for (title, shown) in [
        ("Latency, µs", &[0, 2, 3][..]),
        ("Variation, µs", &[4, 5, 6]),
        ("Whole frames, µs", &[1]),
    ] {
        let curves: Vec<_> = shown
            .iter()
            .map(|&index| (MEASURES[index].1, &timing.measures[index]))
            .collect();
        section
            .plots
            .push(with_limits(Plot::percentiles(title, 1e3, &curves), shown));
    }
    section.plots.push(with_limits(
        Plot::series("Packet latency over time, µs", 1e3, &timing.latency_series),
        &[0],
    ));
    section
}

fn host(timing: &Timing) -> Section {
    let mut section = Section::new("This machine");
    for (core, stalls) in &timing.stalls {
        let (span, longest) = (duration(stalls.duration), duration(stalls.longest));
        let text = format!(
            "an idle spinning thread was stalled {} times over 30 µs and {} over 1 ms in {span}, for {longest} at most",
            count(stalls.over_30_us),
            stalls.over_1_ms
        );
        section.fact(&format!("core {core}"), text);
    }
    section.row(["core", "in programs", "in the kernel", "idle", "stolen"]);
    timing.cores.iter().for_each(|(core, shares)| {
        section.row(
            [core.to_string()]
                .into_iter()
                .chain(shares.map(|share| format!("{share:.0}%"))),
        )
    });
    section
}

fn setup(setup: &Setup) -> Section {
    let (mut section, describe) = (Section::new("Set-up"), |end: &End| {
        format!("{}; driver {}, core {}", end.port, end.driver, end.core)
    });
    section.fact("link", &setup.link);
    for (label, end) in [
        ("sender", &setup.sender),
        (
            if setup.round_trip {
                "reflector"
            } else {
                "receiver"
            },
            &setup.receiver,
        ),
    ] {
        section.fact(label, describe(end));
        section.fact("", end.machine.to_string());
    }
    section
}
