//! Opening a channel's source, processing and sinks without running them, to learn its signals and its mistakes.

use super::plan::{Channel, Plan};
use crate::args::{Cli, Command, bus_channel};
use crate::target::{SinkOptions, Target, is_recording};
use clap::Parser;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Context, Result, refuse};
use std::path::Path;

/// What comes in and what goes out, where that can be known. Paths count from the current folder.
pub fn signals(plan: &Plan, channel: &Channel) -> Result<Option<[Signal; 2]>> {
    let found = produced(plan, channel, 0)?;
    for (name, [_, output]) in channel
        .sinks
        .iter()
        .filter(|name| !is_recording(Path::new(name)))
        .zip(found.iter().cycle())
    {
        let target = Target::parse(Path::new(name), None, &SinkOptions::default())?;
        target.check(output).map_err(|error| error.within(name))?;
    }
    Ok(found)
}

/// `depth` channels already wait for this one's signal.
fn produced(plan: &Plan, channel: &Channel, depth: usize) -> Result<Option<[Signal; 2]>> {
    if depth > plan.channels.len() {
        refuse!("its source depends on itself; take `from` or `with` from another channel");
    }
    let sdp = channel
        .receiver
        .as_ref()
        .and_then(|receiver| Description::read(receiver.sdp.as_ref()?).ok());
    let received = sdp.map(|read| read.description.signal(None));
    let Some(options) = &channel.producer else {
        return Ok(received.map(|signal| [signal; 2]));
    };
    let words = ["grainline", "copy", "--to=null"]
        .into_iter()
        .chain(options.iter().map(String::as_str));
    let Command::Copy(copy) = Cli::try_parse_from(words)
        .or_input("its keys do not go together")?
        .command
    else {
        return Ok(None);
    };
    copy.source.rehearse(&|path| {
        let is = |name: &str| {
            bus_channel(path)
                .is_some_and(|bus| bus.is_ok_and(|bus| bus.to_string() == format!("bus:{name}")))
        };
        match plan.channels.iter().find(|other| is(&other.name)) {
            Some(other) => Ok(produced(plan, other, depth + 1)?.map(|[_, output]| output)),
            None => Ok(received.filter(|_| is(&channel.received_bus()))),
        }
    })
}
