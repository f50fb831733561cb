//! One run, from checking the options to writing the files.

use super::baseline::Baseline;
use super::check::{Check, Outcome};
use super::ethernet::FRAMING;
use super::open::{Mode, open};
use super::options::{Options, Test};
use super::plots::Overlay;
use super::reach::{self, Reach};
use super::results::{Results, Silence};
use super::rig::Rig;
use super::timing::Load;
use super::{curve, faults, figures, json, outputs, present, search, serve, timing, verdict};
use crate::console;
use crate::summary::Summary;
use crate::wording::worded;
use grainline_proto::wire::sdp::Video;
use grainline_proto::{Error, ErrorKind, Result, fail};
use grainline_session::files::{check_distinct, check_writable};
use jiff::Timestamp;

/// The name of the check that a run which is cut short does not pass.
const WHOLE_RUN: &str = "the run is complete";

/// Runs `grainline bench`, as the near end or as the far one.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    console::catch_interrupts()?;
    if let Some(address) = options.serve {
        return serve::serve(address, &options.network);
    }

    // Whatever can be refused is refused before a long run is spent on it.
    options.check()?;
    check_files(options)?;
    let videos = options.videos()?;
    let baseline = options
        .baseline
        .as_deref()
        .map(Baseline::read)
        .transpose()?;
    let names = figures::names(options, &videos);
    for limit in &options.limit {
        limit.check_name(&names)?;
    }

    let date = Timestamp::now();
    let (reach, mut rig) = match start(options) {
        Ok(started) => started,
        Err(error) => return Err(report_failure_to_start(options, error, summary)),
    };
    let plan = Plan::new(options, videos, &rig)?;
    if let Some(baseline) = &baseline {
        baseline.check_setup(&rig.setup, &options.traffic(), plan.load.as_ref())?;
    }

    let mut results = Results {
        date,
        command: console::command_line(),
        trial: options.trial,
        traffic: options.traffic(),
        setup: rig.setup.clone(),
        reach,
        throughput: Vec::new(),
        streams: Vec::new(),
        curves: Vec::new(),
        bursts: Vec::new(),
        timing: None,
        is_soak: options.runs(Test::Soak),
        silences: Vec::new(),
        cut_short: None,
    };
    let outcome = plan.run(&mut rig, options, &mut results);
    results.setup = rig.setup.clone();
    results.cut_short = outcome
        .as_ref()
        .err()
        .map(|error| worded(&error.to_string()));
    drop(rig);

    conclude(options, &results, &names, baseline.as_ref(), summary)?;
    outcome
}

fn check_files(options: &Options) -> Result<()> {
    let outputs: Vec<_> = [&options.html, &options.junit, &options.hdr]
        .into_iter()
        .filter_map(|path| path.as_deref())
        .collect();
    check_distinct(options.baseline.as_deref().as_slice(), &outputs)?;
    check_writable(&outputs)
}

/// Runs the test that opens ports of its own, and then opens those of the others.
fn start(options: &Options) -> Result<(Option<Reach>, Rig)> {
    let reach = options
        .runs(Test::Reach)
        .then(|| reach::test(options))
        .transpose()?;
    check_not_interrupted()?;

    // What is sent while a link comes up, or before a switch has heard the join, is no fair trial.
    let mut rig = open(options, Mode::of(options))?;
    if rig.setup.group.is_some() || rig.line_rate(0).is_some() {
        reach::await_link(&mut rig)?;
    }
    Ok((reach, rig))
}

/// Replaces the files of an earlier run, which would otherwise be taken for this one's.
fn report_failure_to_start(options: &Options, error: Error, summary: &mut Summary) -> Error {
    if error.kind() == ErrorKind::Input {
        return error;
    }
    let cause = worded(&error.to_string());
    let report = present::failure(&cause);
    summary.keys(json::verdict("incomplete", &report.verdict));

    let checks = [Check::new(WHOLE_RUN, Outcome::NotJudged, cause)];
    let page = options.html.as_ref().map(|path| report.write_page(path));
    let junit = options
        .junit
        .as_ref()
        .map(|path| outputs::write_junit(path, &checks, &[], &[], &report.verdict));
    for unwritten in page.into_iter().chain(junit).filter_map(Result::err) {
        log::warn!("{unwritten}");
    }
    error
}

fn check_not_interrupted() -> Result<()> {
    if console::interrupted() {
        fail!("it was interrupted, so these figures are incomplete");
    }
    Ok(())
}

/// Returns what a search found, unless it was interrupted and so proves nothing.
fn whole<T>(found: Result<T>) -> Result<T> {
    check_not_interrupted().and(found)
}

/// The work of each test. That of a test which is not to run is empty.
#[derive(Default)]
struct Plan {
    frame_sizes: Vec<usize>,
    videos: Vec<Video>,
    load: Option<Load>,
}

impl Plan {
    /// Refuses packets that the link cannot carry.
    fn new(options: &Options, videos: Vec<Video>, rig: &Rig) -> Result<Self> {
        let mut plan = Self::default();

        if options.runs(Test::Timing) {
            plan.load = Some(Load::of(options, &videos[0], rig)?);
        }
        if [Test::Throughput, Test::Curve, Test::Burst]
            .iter()
            .any(|&test| options.runs(test))
        {
            plan.frame_sizes = options.frame_sizes(rig.largest_payload() + FRAMING);
            for size in &plan.frame_sizes {
                rig.check_size(size - FRAMING)?;
            }
        }
        if options.runs(Test::Streams) {
            for video in &videos {
                rig.video(&video.format, 1)?;
            }
            plan.videos = videos;
        }
        Ok(plan)
    }

    /// Runs the tests. What they have found stays in `results` if one of them fails.
    fn run(self, rig: &mut Rig, options: &Options, results: &mut Results) -> Result<()> {
        for size in self.frame_sizes {
            let mut is_silent = false;
            if options.runs(Test::Throughput) {
                let found = whole(search::throughput(rig, size, options.trial))?;
                is_silent |= found.ceiling.is_silent;
                results.throughput.push(found);
            }
            if options.runs(Test::Curve) {
                let found = whole(curve::measure(rig, size, options.trial))?;
                is_silent |= found.points.is_empty();
                results.curves.push(found);
            }
            if options.runs(Test::Burst) {
                let found = whole(search::burst(rig, size, options.trial))?;
                is_silent |= found.ceiling.is_silent;
                results.bursts.push(found);
            }
            if is_silent {
                note_silence(rig, size, results)?;
            }
        }

        for video in &self.videos {
            let found = whole(search::streams(rig, &video.format, options.trial))?;
            if found.ceiling.is_silent {
                note_silence(rig, found.one.bytes + FRAMING, results)?;
            }
            results.streams.push(found);
        }

        if let Some(load) = self.load {
            let size = load.frame_bytes;
            let timing = results.timing.insert(timing::measure(rig, load, options)?);
            check_not_interrupted()?;
            if timing
                .courses
                .iter()
                .any(|course| course.leg.arrivals.count.packets == 0)
            {
                note_silence(rig, size, results)?;
            }
        }
        Ok(())
    }
}

/// Records that no frame of this size arrived, and looks for the cause.
fn note_silence(rig: &mut Rig, frame_bytes: usize, results: &mut Results) -> Result<()> {
    if results
        .silences
        .iter()
        .all(|silence| silence.frame_bytes != frame_bytes)
    {
        let cause = whole(reach::explain_silence(rig, frame_bytes))?;
        results.silences.push(Silence { frame_bytes, cause });
    }
    Ok(())
}

/// Judges the results, and reports them. `names` are those of the figures that it was to find.
fn conclude(
    options: &Options,
    results: &Results,
    names: &[String],
    baseline: Option<&Baseline>,
    summary: &mut Summary,
) -> Result<()> {
    let figures = figures::of(results);

    let mut gate = Vec::new();
    for limit in &options.limit {
        gate.push(limit.judge(figures.iter().find(|figure| figure.name == limit.figure)));
    }
    if let Some(baseline) = baseline {
        gate.extend(baseline.judge(names, &figures, f64::from(options.tolerance) / 100.0));
    }

    let uncompared = baseline.map_or(Vec::new(), |saved| saved.uncompared(names, &figures));

    let mut checks = faults::of(results);
    let conclusion = verdict::conclude(results, &checks, &gate, &uncompared);
    checks.extend(gate);
    if let Some(cause) = &results.cut_short {
        let doubted = |check: Check| check.unless(Some("the run was cut short"));
        checks = checks.into_iter().map(doubted).collect();
        checks.push(Check::new(WHOLE_RUN, Outcome::NotJudged, cause));
    }

    let overlay = Overlay {
        limits: &options.limit,
        baseline,
    };
    summary.keys(json::of(results, &figures, &checks, &uncompared));
    summary.keys(json::verdict(conclusion.word, &conclusion.verdict));
    summary.missed_limit = checks
        .iter()
        .any(|check| check.outcome() != Outcome::Passed);
    let report = present::report(results, &checks, &uncompared, conclusion.verdict, overlay);
    summary.text(report.text());

    if let Some(path) = &options.html {
        report.write_page(path)?;
    }
    if let Some(path) = &options.junit {
        outputs::write_junit(path, &checks, &uncompared, &figures, &report.verdict)?;
    }
    if let Some(path) = &options.hdr
        && let Some(timing) = &results.timing
    {
        outputs::write_histograms(path, timing)?;
    }
    Ok(())
}
