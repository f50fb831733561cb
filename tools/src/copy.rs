//! `grainline copy`: from a source to sinks.

use crate::sink::{self, Sinks, Timing};
use crate::sound::DelayOptions;
use crate::source::SourceOptions;
use crate::{console, summary::Summary, summary::count};
use grainline_engine::Result;
use grainline_engine::media::Layout;
use grainline_engine::runtime::{Copying, Fanout, Feed, FeedEnd};
use serde_json::json;
use std::path::PathBuf;

/// Frames that wait for each sink. A source has few buffers, and the sinks must not hold them all.
const DEPTH: usize = 2;
/// Behind a card, which cannot wait for a sink.
const LIVE_DEPTH: usize = 8;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_name = "SINK", required = true, num_args = 1.., help = sink::HELP, display_order = 1)]
    to: Vec<PathBuf>,
    /// The layout of the sinks, where it differs from the source's --layout
    #[arg(long, value_name = "LAYOUT", display_order = 10)]
    to_layout: Option<Layout>,
    #[command(flatten)]
    source: SourceOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    grainline_engine::host::drop_privileges(false);
    let layout = options.to_layout.or(options.source.format.layout);
    let sinks = Sinks::parse(&options.to, layout, &options.source.files(), summary)?;
    let timing = Timing { live: options.source.is_card(), delays: options.delays.delays(sinks.has_card())? };
    let depth = if timing.live { LIVE_DEPTH } else { DEPTH };
    let mut source =
        options.source.open(sinks.named_layout(), depth + timing.delays.frames + timing.delays.video_frames)?;
    let mut fanout = Fanout::start(sinks.open(&source.signal(), timing)?, depth, None)?;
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
