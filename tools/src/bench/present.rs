//! A run's results as a report, for the terminal and for the HTML page.

use super::check::{Check, Outcome, Uncompared};
use super::compare::check_name;
use super::curve::Curve;
use super::ends::End;
use super::ethernet::{FRAMING, gigabits};
use super::loss::counted;
use super::measures::PERCENTILES;
use super::plots::{self, Overlay};
use super::reach::{Delivery, Reach};
use super::results::Results;
use super::search::{Burst, Ceiling, Streams, Throughput};
use super::setup::{SENDING_CLOCK, Setup};
use super::spread::Direction;
use super::timeline::Timeline;
use super::timing::{Course, Timing};
use crate::console;
use crate::report::{Report, Section, Standing, Verdict};
use crate::units::{count, duration};
use jiff::Timestamp;

/// The losses that a report lists. JSON has more.
const LISTED_LOSSES: usize = 20;

/// Makes the report.
pub fn report(
    results: &Results,
    checks: &[Check],
    uncompared: &[Uncompared],
    verdict: Verdict,
    overlay: Overlay,
) -> Report {
    let mut sections = Vec::new();
    if !checks.is_empty() {
        sections.push(checks_section(checks, uncompared));
    }
    sections.extend(results.reach.as_ref().map(reach_section));
    if !results.throughput.is_empty() {
        sections.push(throughput_section(&results.throughput, overlay));
    }
    if !results.streams.is_empty() {
        sections.push(streams_section(&results.streams));
    }
    if !results.curves.is_empty() {
        sections.push(curves_section(&results.curves));
    }
    if !results.bursts.is_empty() {
        sections.push(bursts_section(&results.bursts));
    }
    if let Some(timing) = &results.timing {
        for course in &timing.courses {
            sections.push(timing_section(timing, course, &results.setup, overlay));
            sections.extend(flows_section(course, &results.setup));
        }
        sections.push(host_section(timing));
    }
    sections.push(setup_section(results));

    Report {
        title: format!("Link test: {}", results.setup.link),
        verdict,
        sections,
    }
}

/// Makes the report of a run that could not start.
pub fn failure(cause: &str) -> Report {
    Report {
        title: "Link test".to_owned(),
        verdict: Verdict::new(
            Standing::Bad,
            format!("FAILED, and nothing was measured: {cause}."),
        ),
        sections: vec![run_section(Timestamp::now(), &console::command_line())],
    }
}

fn run_section(date: Timestamp, command: &str) -> Section {
    let mut section = Section::new("Set-up");
    section.fact("date", date.strftime("%Y-%m-%d %H:%M:%S UTC").to_string());
    section.fact("command", command);
    section
}

fn reach_section(reach: &Reach) -> Section {
    let in_words = |delivery: &Delivery| match delivery {
        Delivery::Arrives => "arrives".to_owned(),
        Delivery::NeverArrives => "NEVER ARRIVES".to_owned(),
        Delivery::NotTested(reason) => format!("not tested: {reason}"),
    };

    let mut section = Section::new("Reach");
    section.fact("unicast, outward", in_words(&reach.outward));
    section.fact("unicast, back", in_words(&reach.back));
    section.fact(
        &format!("multicast to {}", reach.group),
        in_words(&reach.multicast),
    );
    section
}

/// Says what happened just above the figure of a search.
fn above(ceiling: &Ceiling) -> String {
    match ceiling.failure {
        _ if ceiling.is_silent => "NO PACKET ARRIVED".to_owned(),
        Some(failure) => failure.in_words(),
        None => "not tried".to_owned(),
    }
}

fn curves_section(curves: &[Curve]) -> Section {
    let mut section = Section::new("Loss against load");
    section.row([
        "frame bytes",
        "way",
        "packets/s",
        "Gb/s sent",
        "lost",
        "where",
    ]);

    for curve in curves {
        for point in &curve.points {
            let way = match point.direction {
                Direction::Outward => "out",
                Direction::Return => "back",
            };
            let mut place = point.loss.in_words();
            if let Some(growth) = point.queue_growth {
                place = format!("NOT CARRIED: a queue grew by {}; {place}", duration(growth));
            }
            section.marked_row(
                (!point.is_carried()).then_some(Standing::Doubtful),
                [
                    curve.frame_bytes.to_string(),
                    way.to_owned(),
                    count(point.packets_per_second as u64),
                    format!(
                        "{:.3}",
                        gigabits(point.packets_per_second, curve.frame_bytes - FRAMING)
                    ),
                    format!("{:.2}%", point.percent_lost()),
                    place,
                ],
            );
        }
    }
    section.plots = vec![plots::loss_curves(curves)];
    section
}

fn bursts_section(bursts: &[Burst]) -> Section {
    let mut section = Section::new("Longest burst with no loss");
    section.row([
        "frame bytes",
        "frames",
        "sent at Gb/s",
        "limited by",
        "in a longer one",
    ]);

    for found in bursts {
        section.marked_row(
            found.ceiling.is_silent.then_some(Standing::Bad),
            [
                found.frame_bytes.to_string(),
                count(found.frames),
                format!(
                    "{:.2}",
                    gigabits(found.packets_per_second, found.frame_bytes - FRAMING)
                ),
                found.ceiling.party.name().to_owned(),
                above(&found.ceiling),
            ],
        );
    }
    section
}

fn checks_section(checks: &[Check], uncompared: &[Uncompared]) -> Section {
    let mut section = Section::new("Checks");
    section.row(["check", "result", "figure"]);

    // What did not pass comes first, since a baseline gives some twenty checks.
    let mut checks: Vec<_> = checks.iter().collect();
    checks.sort_by_key(|check| check.outcome() == Outcome::Passed);
    for check in checks {
        let (result, mark) = match check.outcome() {
            Outcome::Passed => ("passed", None),
            Outcome::Missed => ("MISSED", Some(Standing::Bad)),
            Outcome::NotJudged => ("NOT JUDGED", Some(Standing::Doubtful)),
        };
        section.marked_row(mark, [check.name.as_str(), result, &check.detail]);
    }
    for left in uncompared {
        let name = check_name(&left.figure);
        section.marked_row(
            Some(Standing::Neutral),
            [&name, "NOT COMPARED", left.reason],
        );
    }
    section
}

fn throughput_section(throughput: &[Throughput], overlay: Overlay) -> Section {
    let mut section = Section::new("Highest rate with no loss");
    section.row([
        "frame bytes",
        "packets/s",
        "Gb/s on the wire",
        "of the line",
        "limited by",
        "just above",
    ]);

    for found in throughput {
        let share_of_line = match found.line_rate {
            Some(line) => format!("{:.1}%", 100.0 * found.packets_per_second / line),
            None => "-".to_owned(),
        };
        section.marked_row(
            found.ceiling.is_silent.then_some(Standing::Bad),
            [
                found.frame_bytes.to_string(),
                count(found.packets_per_second as u64),
                format!("{:.3}", found.gigabits()),
                share_of_line,
                found.ceiling.party.name().to_owned(),
                above(&found.ceiling),
            ],
        );
    }
    section.plots = vec![plots::throughput(throughput, overlay)];
    section
}

fn streams_section(streams: &[Streams]) -> Section {
    let mut section = Section::new("Streams with no loss");
    section.row([
        "format",
        "streams",
        "Gb/s each",
        "Gb/s flat out",
        "limited by",
        "with one more",
    ]);

    for found in streams {
        let in_gigabits = |rate| format!("{:.3}", gigabits(rate, found.one.bytes));
        section.marked_row(
            found.ceiling.is_silent.then_some(Standing::Bad),
            [
                found.format.name(),
                found.streams.to_string(),
                in_gigabits(found.one.packets_per_second()),
                in_gigabits(found.flat_out),
                found.ceiling.party.name().to_owned(),
                above(&found.ceiling),
            ],
        );
    }
    section
}

fn timing_section(timing: &Timing, course: &Course, setup: &Setup, overlay: Overlay) -> Section {
    let mut section = Section::new(match course.leg.direction {
        Direction::Return => "Timing, on the way back",
        Direction::Outward if setup.round_trip => "Timing, round trip",
        Direction::Outward => "Timing, one way",
    });

    let length = match timing.stopped_after {
        Some(elapsed) => format!(
            "{} of the {} planned",
            duration(elapsed),
            duration(timing.duration)
        ),
        None => duration(timing.duration),
    };
    let load = format!(
        "{}, for {length}: {}",
        timing.load.name,
        counted(course.packets_due(), "packet")
    );
    section.fact("load", load);
    add_timing_facts(&mut section, course, setup);
    if let Some(timeline) = &course.timeline {
        add_losses(&mut section, timeline);
    }

    add_percentile_table(&mut section, course);
    section.plots = plots::timing(course, overlay);
    section
}

fn add_timing_facts(section: &mut Section, course: &Course, setup: &Setup) {
    let arrivals = &course.leg.arrivals;
    let corrupted = if setup.is_checked {
        format!("{} corrupted", count(arrivals.corrupted))
    } else {
        "payloads not checked".to_owned()
    };
    let lost = format!(
        "{}; {} reordered, {}, {corrupted}",
        course.leg.loss.in_words(),
        count(arrivals.count.reordered),
        counted(arrivals.count.duplicate, "duplicate")
    );
    section.fact("lost", lost);
    if setup.round_trip {
        section.fact(
            "",
            format!("{} on the way back", count(course.leg.lost_returning)),
        );
    }

    let arrival = format!("{}; {}", setup.arrival_clock(), setup.clocks);
    section.fact("due, sending", SENDING_CLOCK);
    section.fact("arrival", arrival);

    if arrivals.meter.early > 0 {
        let warning = format!(
            "the clocks differ: {} seemed to arrive early, which counts as 0",
            counted(arrivals.meter.early, "packet")
        );
        section.fact("warning", warning);
    }
    if arrivals.unrecorded > 0 {
        let warning = format!(
            "{} gaps or intervals came too fast to be recorded; the totals above include them",
            count(arrivals.unrecorded)
        );
        section.fact("warning", warning);
    }
}

fn add_losses(section: &mut Section, timeline: &Timeline) {
    let mut label = "lost at";
    for loss in timeline.losses.iter().take(LISTED_LOSSES) {
        let time = timeline.time_of_day(loss.start);
        let seconds = loss.start.as_secs_f64();
        section.fact(
            label,
            format!("{time}, {seconds:.3} s in: {}", loss.in_words()),
        );
        label = "";
    }

    let unlisted = timeline.loss_count.saturating_sub(LISTED_LOSSES as u64);
    if unlisted > 0 {
        section.fact("", format!("and {}", counted(unlisted, "more time")));
    }
}

/// Returns the loss of each flow, if there are several.
fn flows_section(course: &Course, setup: &Setup) -> Option<Section> {
    let leg = &course.leg;
    let mut section = Section::new("Flows");
    section.row(["flow", "UDP port", "sent", "lost"]);

    let counts = leg.offered.by_flow.iter().zip(&leg.arrivals.by_flow);
    for (flow, (&sent, &arrived)) in setup.by_flow.toward(leg.direction).zip(counts) {
        let mark = match arrived {
            _ if arrived >= sent => None,
            0 => Some(Standing::Bad),
            _ => Some(Standing::Doubtful),
        };
        section.marked_row(
            mark,
            [
                flow.number.to_string(),
                flow.udp_port.to_string(),
                count(sent),
                count(sent.saturating_sub(arrived)),
            ],
        );
    }
    (leg.arrivals.by_flow.len() > 1).then_some(section)
}

fn add_percentile_table(section: &mut Section, course: &Course) {
    let mut headings = vec!["µs"];
    headings.extend(PERCENTILES.map(|percentile| percentile.name));
    headings.push("is");
    section.row(headings);

    for measure in course.histograms.measured() {
        let mut row = vec![measure.label().to_owned()];
        for percentile in PERCENTILES {
            let time = course.histograms.of(measure).at(percentile.rank);
            row.push(format!("{:.1}", time.as_micros_f64()));
        }
        row.push(measure.meaning().to_owned());
        section.row(row);
    }
}

fn host_section(timing: &Timing) -> Section {
    let mut section = Section::new("This machine");
    for stalls in &timing.stalls {
        let text = format!(
            "an idle spinning thread was stalled {} over 30 µs and {} over 1 ms in {}, for \
             {} at most",
            counted(stalls.over_30_us, "time"),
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

fn setup_section(results: &Results) -> Section {
    let setup = &results.setup;
    let mut section = run_section(results.date, &results.command);
    section.fact("link", &setup.link);
    section.fact(
        "trial length",
        format!("{} in each search", duration(results.trial)),
    );
    if !results.traffic.is_empty() {
        section.fact("traffic", &results.traffic);
    }

    let far_label = if setup.round_trip {
        "reflector"
    } else {
        "receiver"
    };
    add_end(&mut section, "sender", &setup.sender);
    add_end(&mut section, far_label, &setup.receiver);
    if let Some([sender, receiver]) = &setup.return_ends {
        add_end(&mut section, "return sender", sender);
        add_end(&mut section, "return receiver", receiver);
    }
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
