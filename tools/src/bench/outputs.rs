//! Files for other programs: JUnit XML, and HdrHistogram's log.

use super::check::{Check, Outcome, Uncompared};
use super::compare::check_name;
use super::figure::Figure;
use super::measures::Measure;
use super::timing::Timing;
use crate::console::printable;
use crate::report::Verdict;
use grainline_io::replace_file;
use grainline_net::host::clock;
use grainline_proto::{Context, Result};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use quick_junit::{NonSuccessKind, Property, Report, TestCase, TestCaseStatus, TestSuite};
use std::path::Path;
use std::time::UNIX_EPOCH;

/// The log gives each interval's greatest value in milliseconds, as its readers expect.
const NANOS_PER_MILLI: f64 = 1e6;

/// Writes one suite, with a test case for each check and a property for each figure.
pub fn write_junit(
    path: &Path,
    checks: &[Check],
    uncompared: &[Uncompared],
    figures: &[Figure],
    verdict: &Verdict,
) -> Result<()> {
    let text = junit_report(checks, uncompared, figures, verdict)
        .to_string()
        .or_failed(format_args!("cannot write {}", path.display()))?;
    replace_file(path, &text)
}

fn junit_report(
    checks: &[Check],
    uncompared: &[Uncompared],
    figures: &[Figure],
    verdict: &Verdict,
) -> Report {
    let mut suite = TestSuite::new("grainline bench");
    for figure in figures {
        suite.add_property(Property::new(&figure.name, figure.value.to_string()));
    }
    suite.set_system_out(printable(&verdict.text));
    suite.add_test_cases(checks.iter().map(test_case));
    suite.add_test_cases(uncompared.iter().map(skipped_case));

    let mut report = Report::unnamed();
    report.add_test_suite(suite);
    report
}

fn skipped_case(uncompared: &Uncompared) -> TestCase {
    let mut status = TestCaseStatus::skipped();
    status.set_message(format!("not compared: {}", uncompared.reason));

    let mut case = TestCase::new(printable(&check_name(&uncompared.figure)), status);
    case.set_classname("grainline.bench");
    case
}

fn test_case(check: &Check) -> TestCase {
    let mut case = TestCase::new(&check.name, TestCaseStatus::success());
    case.set_classname("grainline.bench");

    // The detail may hold a file's name, and so any character.
    let detail = printable(&check.detail);
    match check.outcome() {
        Outcome::Passed => {
            case.set_system_out(detail);
        }
        Outcome::Missed => {
            case.status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            case.status.set_message(detail);
        }
        // A skipped case would read as a pass.
        Outcome::NotJudged => {
            case.status = TestCaseStatus::non_success(NonSuccessKind::Error);
            case.status.set_message(format!("not judged: {detail}"));
        }
    }
    case
}

/// Writes the histograms of the outward direction, with each part of the run as an interval.
pub fn write_histograms(path: &Path, timing: &Timing) -> Result<()> {
    let doing = format!("cannot write {}", path.display());
    let course = timing.outward();
    let start = course.leg.offered.start.unwrap_or(timing.start);
    let part_length = course.leg.offered.elapsed / course.parts.len() as i64;
    let start_in_utc = UNIX_EPOCH + (start.since_epoch() - clock::tai_offset()).to_duration();

    let mut text = Vec::new();
    let mut serializer = V2DeflateSerializer::new();
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment(
            "Grainline. Values are nanoseconds; the untagged histograms are packet latency.",
        )
        .with_start_time(start_in_utc)
        .with_base_time(start_in_utc)
        .with_max_value_divisor(NANOS_PER_MILLI)
        .begin_log_with(&mut text, &mut serializer)
        .or_failed(&doing)?;

    for (index, part) in (0..).zip(&course.parts) {
        for measure in Measure::ALL {
            // Packet latency has no tag, so that tools show it unasked.
            let tag = match measure {
                Measure::Latency => None,
                _ => Tag::new(measure.key()),
            };
            log.write_histogram(
                part.of(measure).histogram(),
                (part_length * index).to_duration(),
                part_length.to_duration(),
                tag,
            )
            .or_failed(&doing)?;
        }
    }
    replace_file(path, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_junit_file_has_the_names_that_ci_jobs_read() {
        let checks = [
            Check::new("a < 9", Outcome::Passed, "it is 7"),
            Check::new("b = 1", Outcome::Missed, "it is 7"),
            Check::new("c = 7", Outcome::NotJudged, "it is 7"),
        ];
        let verdict = Verdict::new(crate::report::Standing::Bad, "MISSED");
        let uncompared = [Uncompared {
            figure: "d".to_owned(),
            reason: "it is new",
        }];
        let report = junit_report(
            &checks,
            &uncompared,
            &[Figure::new("latency_us.p99", 7.0)],
            &verdict,
        );

        let text = report.to_string().unwrap();
        for part in [
            r#"<testsuite name="grainline bench" tests="4" skipped="1" errors="1" failures="1">"#,
            r#"<property name="latency_us.p99" value="7"/>"#,
            r#"<testcase name="a &lt; 9" classname="grainline.bench">"#,
            r#"<system-out>it is 7</system-out>"#,
            r#"<error message="not judged: it is 7"/>"#,
            r#"<skipped message="not compared: it is new"/>"#,
            r#"<failure message="it is 7"/>"#,
        ] {
            assert!(text.contains(part), "{part} in {text}");
        }
    }
}
