//! `grainline copy`: from a source to sinks.

use crate::args::FormatOptions;
use crate::sink::{self, Sinks};
use crate::source::SourceOptions;
use crate::{console, summary::Summary, summary::count};
use grainline_engine::Result;
use grainline_engine::media::Layout;
use grainline_engine::runtime::{Copying, Fanout, Feed, FeedEnd};
use serde_json::json;
use std::path::PathBuf;

/// Frames that wait for each sink. A source has few buffers, and the sinks must not hold them all.
const DEPTH: usize = 2;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    source: SourceOptions,
    #[arg(long, value_name = "SINK", required = true, num_args = 1.., help = sink::HELP)]
    to: Vec<PathBuf>,
    /// The layout of the sinks, where it differs from the source's --layout
    #[arg(long, value_name = "LAYOUT")]
    to_layout: Option<Layout>,
    #[command(flatten)]
    format: FormatOptions,
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let layout = options.to_layout.or(options.format.layout);
    let sinks = Sinks::parse(&options.to, layout, &options.source.files(), summary)?;
    let mut source = options.source.open(&options.format, sinks.named_layout())?;
    let mut fanout = Fanout::start(sinks.open(&source.signal())?, DEPTH, None)?;
    console::catch_interrupts()?;
    let (mut frames, mut dropped) = (0, 0);
    let (signal, tally, outcome) = loop {
        let signal = source.signal();
        let feed = Feed::start(source, options.source.frames.map(|limit| limit - frames), None)?;
        let mut task = Copying::between(feed, fanout)?;
        console::watch(&mut task, |copied, _| format!("{} frames", count(frames + copied)));
        let (copied, report, open) = task.wait();
        (frames, dropped, fanout) = (frames + copied, dropped + report.dropped, open);
        match report.end {
            FeedEnd::Changed(changed) if !console::interrupted() => source = changed,
            FeedEnd::Failed(error) => break (signal, report.tally, Err(error)),
            _ => break (signal, report.tally, Ok(())),
        }
    };
    summary.signal(&signal);
    summary.row("copied", format!("{} frames", count(frames)));
    summary.keys(json!({"frames": frames}));
    summary.counts("source", &[&[("source_frames_dropped", dropped)], &tally[..]].concat());
    sinks.summarise(fanout.finish(), summary).and(outcome)
}
