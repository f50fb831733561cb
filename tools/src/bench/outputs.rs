//! Files for other programs: JUnit XML, and HdrHistogram's log.

use super::figures::Figure;
use super::gate::Check;
use super::timing::{MEASURES, Timing};
use crate::report::escape;
use grainline_io::replace_file;
use grainline_net::host::clock;
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::{Context, Result};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use std::path::Path;
use std::time::UNIX_EPOCH;

/// Before a long run is spent on them.
pub fn write_junit(path: &Path, checks: &[Check], figures: &[Figure]) -> Result<()> {
    let case = |check: &Check| {
        let inner = if check.passed {
            format!("<system-out>{}</system-out>", escape(&check.detail))
        } else {
            format!("<failure message=\"{}\"/>", escape(&check.detail))
        };
        format!(
            "    <testcase classname=\"grainline.bench\" name=\"{}\">{inner}</testcase>\n",
            escape(&check.name)
        )
    };
    let properties: String = figures
        .iter()
        .map(|figure| {
            format!(
                "      <property name=\"{}\" value=\"{}\"/>\n",
                escape(&figure.name),
                figure.value
            )
        })
        .collect();
    let (tests, failures) = (
        checks.len(),
        checks.iter().filter(|check| !check.passed).count(),
    );
    let text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  <testsuite name=\"grainline bench\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\">\n    \
         <properties>\n{properties}    </properties>\n{}  </testsuite>\n</testsuites>\n",
        checks.iter().map(case).collect::<String>()
    );
    replace_file(path, &text)
}

/// Each part of the run is an interval. Packet latency has no tag, so that tools show it unasked.
pub fn write_histograms(path: &Path, timing: &Timing) -> Result<()> {
    let (doing, first) = (
        format!("cannot write {}", path.display()),
        timing
            .parts
            .first()
            .map_or(TaiTime::EPOCH, |part| part.start),
    );
    let (mut text, mut serializer, span) = (
        Vec::new(),
        V2DeflateSerializer::new(),
        TimeSpan::to_duration,
    );
    let (start, mut builder) = (
        UNIX_EPOCH + span(first.since_epoch() - clock::tai_offset()),
        IntervalLogWriterBuilder::new(),
    );
    builder.add_comment(
        "Grainline. Values are nanoseconds; the untagged histograms are packet latency.",
    );
    let mut log = builder
        .with_start_time(start)
        .with_base_time(start)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut text, &mut serializer)
        .or_failed(&doing)?;
    for part in &timing.parts {
        for (index, values) in part.measures.iter().enumerate() {
            let tag = Tag::new(MEASURES[index].0).filter(|_| index > 0);
            log.write_histogram(
                values.histogram(),
                span(part.start - first),
                span(part.duration),
                tag,
            )
            .or_failed(&doing)?;
        }
    }
    replace_file(path, text)
}
