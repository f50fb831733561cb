//! `grainline copy`: from a source to sinks.

use crate::args::{DelayOptions, SinkOptions, SourceOptions};
use crate::console;
use crate::summary::Summary;
use crate::units::count;
use grainline_net::host::drop_privileges;
use grainline_proto::Result;
use grainline_proto::pixel::Division;
use grainline_session::CopySession;
use grainline_session::spec::CopySpec;

#[derive(clap::Args)]
pub struct Options {
    /// Divide the picture among four sinks, one for each link: 2si or square
    #[arg(long, value_name = "DIVISION", display_order = 10)]
    split: Option<Division>,
    #[command(flatten)]
    source: SourceOptions,
    #[command(flatten)]
    sinks: SinkOptions,
    #[command(flatten)]
    delays: DelayOptions,
}

impl Options {
    fn spec(self) -> CopySpec {
        CopySpec {
            source: self.source.spec(),
            split: self.split,
            sinks: self.sinks.spec(),
            delays: self.delays.spec(),
        }
    }
}

pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    let spec = options.spec();
    for _ in 0..spec.sinks.standard_outputs() {
        summary.yield_output()?;
    }

    drop_privileges(false);
    let mut session = CopySession::open(&spec)?;
    console::catch_interrupts()?;
    session.start()?;
    console::watch(&mut session, |session, _| {
        format!("{} frames", count(session.status().frames))
    });

    let report = session.finish();
    summary.signal(&report.source.signal);
    summary.copied(&report.source);
    summary.sinks(&report.sinks);
    summary.alarms(&report.alarms);
    report.error.map_or(Ok(()), Err)
}
