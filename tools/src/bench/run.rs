//! One run, from checking the options to writing the files.

use super::baseline::Baseline;
use super::ethernet::FRAMING;
use super::options::{Options, Test};
use super::results::Results;
use super::rig::Rig;
use super::timing::Load;
use super::{figures, json, outputs, present, search, serve, timing};
use crate::console;
use crate::summary::Summary;
use grainline_proto::wire::sdp::Video;
use grainline_proto::{Result, fail, refuse};
use grainline_session::files::{check_distinct, check_writable};

/// Runs `grainline bench`, as the near end or as the far one.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    console::catch_interrupts()?;
    if let Some(address) = options.serve {
        return serve::serve(address, &options.network);
    }

    // Whatever can be refused is refused before a long run is spent on it.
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
    if options.hdr.is_some() && !options.runs(Test::Timing) {
        refuse!("--hdr writes the histograms of the timing test; add timing to --only");
    }

    let rig = Rig::open(options)?;
    let plan = Plan::new(options, videos, &rig)?;
    if let Some(baseline) = &baseline {
        baseline.check_setup(&rig.setup, plan.load.as_ref())?;
    }

    let results = plan.run(rig, options)?;
    conclude(options, &results, baseline.as_ref(), summary)
}

fn check_files(options: &Options) -> Result<()> {
    let outputs: Vec<_> = [&options.html, &options.junit, &options.hdr]
        .into_iter()
        .filter_map(|path| path.as_deref())
        .collect();
    check_distinct(options.baseline.as_deref().as_slice(), &outputs)?;
    check_writable(&outputs)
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
        if options.runs(Test::Throughput) {
            plan.frame_sizes = options.frame_sizes(rig.largest_payload() + FRAMING);
            for size in &plan.frame_sizes {
                rig.check_size(size - FRAMING)?;
            }
        }
        if options.runs(Test::Streams) {
            for video in &videos {
                rig.video(video, 1)?;
            }
            plan.videos = videos;
        }
        Ok(plan)
    }

    /// Runs the tests, and closes the link.
    fn run(self, mut rig: Rig, options: &Options) -> Result<Results> {
        let mut throughput = Vec::new();
        for size in self.frame_sizes {
            throughput.push(search::throughput(&mut rig, size, options.trial)?);
        }

        let mut streams = Vec::new();
        for video in &self.videos {
            streams.push(search::streams(&mut rig, video, options.trial)?);
        }

        let timing = match self.load {
            Some(load) => Some(timing::measure(&mut rig, load, options.seconds)?),
            None => None,
        };

        Ok(Results {
            setup: rig.setup.clone(),
            throughput,
            streams,
            timing,
        })
    }
}

/// Judges the results, and reports them.
fn conclude(
    options: &Options,
    results: &Results,
    baseline: Option<&Baseline>,
    summary: &mut Summary,
) -> Result<()> {
    let figures = figures::of(results);

    let mut checks = Vec::new();
    for limit in &options.limit {
        let figure = figures.iter().find(|figure| figure.name == limit.figure);
        checks.push(limit.judge(figure.map(|figure| figure.value)));
    }
    if let Some(baseline) = baseline {
        checks.extend(baseline.judge(&figures, f64::from(options.tolerance) / 100.0));
    }

    let report = present::report(results, &checks, &options.limit);
    summary.text(report.text());
    summary.keys(json::of(results, &figures, &checks));
    summary.missed_limit = checks.iter().any(|check| !check.passed);

    if let Some(path) = &options.html {
        report.write_page(path)?;
    }
    if let Some(path) = &options.junit {
        outputs::write_junit(path, &checks, &figures)?;
    }
    if let Some(path) = &options.hdr
        && let Some(timing) = &results.timing
    {
        outputs::write_histograms(path, timing)?;
    }

    if console::interrupted() {
        fail!("it was interrupted, so these figures are incomplete");
    }
    Ok(())
}
