//! `grainline copy`: from a source to sinks.

use crate::sink::{self, Sinks, SlowSinks, Timing};
use crate::sound::DelayOptions;
use crate::source::SourceOptions;
use crate::target::SinkOptions;
use crate::{console, summary::Summary, summary::count};
use grainline_io::Source;
use grainline_io::process::SplitLink;
use grainline_net::runtime::{Copying, Fanout, Feed, FeedEnd, SinkReport};
use grainline_proto::media::{Layout, Signal};
use grainline_proto::pixel::Division;
use grainline_proto::{Result, refuse};
use serde_json::json;
use std::path::PathBuf;

/// Frames that wait for each sink. A source has few buffers, and the sinks must not hold them all.
const DEPTH: usize = 2;
/// Behind a source that cannot wait for a sink.
const LIVE_DEPTH: usize = 8;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_name = "SINK", required = true, num_args = 1.., help = sink::HELP, display_order = 1)]
    to: Vec<PathBuf>,
    /// The layout of the sinks, where it differs from the source's --layout
    #[arg(long, value_name = "LAYOUT", display_order = 10)]
    to_layout: Option<Layout>,
    /// Divide the picture among four sinks, one for each link: 2si or square
    #[arg(long, value_name = "DIVISION", display_order = 10)]
    split: Option<Division>,
    #[command(flatten)]
    pub source: SourceOptions,
    #[command(flatten)]
    sinks: SinkOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

pub struct Copied {
    signal: Signal,
    frames: u64,
    tally: Vec<(&'static str, u64)>,
    sinks: Vec<SinkReport>,
    outcome: Result<()>,
}

pub fn depth(live: bool) -> usize {
    if live { LIVE_DEPTH } else { DEPTH }
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    grainline_net::host::drop_privileges(false);
    let layout = options.to_layout.or(options.source.format.layout);
    let sinks = Sinks::parse(
        &options.to,
        layout,
        &options.sinks,
        &options.source.files(),
        summary,
    )?;
    let timing = Timing {
        live: options.source.is_live(),
        delays: options.delays.delays(sinks.has_card())?,
    };
    if options.split.is_some() && options.to.len() != 4 {
        refuse!(
            "--split makes four links, and there are {} sinks; give --to one for each",
            options.to.len()
        );
    }
    let held = depth(timing.live)
        + timing.delays.frames
        + timing.delays.video_frames
        + sinks.lent_frames();
    let source = options.source.open(sinks.named_layout(), held)?;
    let Some(division) = options.split else {
        let fanout = Fanout::start(
            sinks.open(&source.signal(), timing)?,
            depth(timing.live),
            None,
        )?;
        console::catch_interrupts()?;
        return pump(source, fanout, options.source.frames, true)?.summarise(&sinks, summary);
    };
    let links = SplitLink::all(source, division, options.source.frames)?;
    let opened = sinks.open_each(|index| links[index].signal(), timing)?;
    console::catch_interrupts()?;
    let run = |index, link, sink| {
        pump(
            Box::new(link),
            Fanout::start(vec![sink], depth(timing.live), None)?,
            None,
            index == 0,
        )
    };
    let mut all = std::thread::scope(|scope| {
        let threads: Vec<_> = links
            .into_iter()
            .zip(opened)
            .enumerate()
            .map(|(index, (link, sink))| scope.spawn(move || run(index, link, sink)))
            .collect();
        threads
            .into_iter()
            .map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect::<Result<Vec<_>>>()
    })?;
    let first = all.remove(0);
    let join = |all: Copied, one: Copied| Copied {
        sinks: [all.sinks, one.sinks].concat(),
        outcome: all.outcome.and(one.outcome),
        ..all
    };
    all.into_iter().fold(first, join).summarise(&sinks, summary)
}

/// Copies until the source ends, starting afresh each time that its signal changes.
pub fn pump(
    mut source: Box<dyn Source>,
    mut fanout: Fanout,
    limit: Option<u64>,
    shown: bool,
) -> Result<Copied> {
    let (mut frames, mut dropped, mut slow) = (0, 0, SlowSinks::default());
    loop {
        let signal = source.signal();
        let mut task = Copying::between(
            Feed::start(source, limit.map(|limit| limit - frames), None)?,
            fanout,
        )?;
        let line = |status: grainline_net::runtime::CopyStatus, _| {
            if shown {
                format!("{} frames", count(frames + status.frames))
            } else {
                String::new()
            }
        };
        console::watch_until(&mut task, line, |status| {
            slow.watch(status.sink_dropped);
            false
        });
        let grainline_net::runtime::CopyReport {
            frames: copied,
            source: report,
            fanout: open,
        } = task.wait();
        (frames, dropped, fanout) = (frames + copied, dropped + report.dropped, open);
        let outcome = match report.end {
            FeedEnd::Changed(changed) if !console::interrupted() => {
                source = changed;
                continue;
            }
            FeedEnd::Failed(error) => Err(error),
            _ => Ok(()),
        };
        let tally = [
            &[("source_frames_dropped", dropped)],
            &crate::summary::pairs(&report.tally)[..],
        ]
        .concat();
        return Ok(Copied {
            signal,
            frames,
            tally,
            sinks: fanout.finish(),
            outcome,
        });
    }
}

impl Copied {
    pub fn summarise(self, sinks: &Sinks, summary: &mut Summary) -> Result<()> {
        summary.signal(&self.signal);
        summary.row("copied", format!("{} frames", count(self.frames)));
        summary.keys(json!({"frames": self.frames}));
        summary.counts("source", &self.tally);
        sinks.summarise(self.sinks, summary).and(self.outcome)
    }
}
