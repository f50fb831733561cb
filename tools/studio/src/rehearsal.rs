//! Opening a channel's source, processing and sinks without running them, to learn its signals and
//! its mistakes.

use crate::config::received_bus;
use crate::plan::{Channel, Plan};
use grainline_io::bus;
use grainline_proto::media::Signal;
use grainline_proto::{Result, refuse};
use grainline_session::spec::{CopySpec, is_recording};
use grainline_session::{Flows, Rehearsal, Streams, check_sinks, rehearse_source};

/// What comes in and what goes out, where that can be known. Paths count from the current folder.
pub fn rehearse(plan: &Plan, channel: &Channel) -> Result<Option<Rehearsal>> {
    let Some(rehearsal) = produced(plan, channel, 0)? else {
        return Ok(None);
    };

    // Any signal can be recorded, and what a link carries is checked when it is divided.
    let needs_check = |spec: &&CopySpec| {
        spec.split.is_none() && !spec.sinks.to.iter().any(|name| is_recording(name))
    };
    for spec in channel.sinks.iter().filter(needs_check) {
        check_sinks(&spec.sinks, Some(&rehearsal.output))?;
    }
    for sender in &channel.senders {
        Flows::of(&sender.spec, &rehearsal.output)?;
    }
    Ok(Some(rehearsal))
}

/// The signals of a channel for which `depth` others already wait.
fn produced(plan: &Plan, channel: &Channel, depth: usize) -> Result<Option<Rehearsal>> {
    if depth > plan.channels.len() {
        refuse!("its source depends on itself; take `from` or `with` from another channel");
    }
    let sdp = channel
        .receiver
        .as_ref()
        .and_then(|receiver| receiver.sdp.as_deref());
    let received = sdp
        .and_then(|text| Streams::from_sdp(text).ok())
        .map(|streams| streams.signal(None));
    let Some(producer) = &channel.producer else {
        return Ok(received.map(|signal| Rehearsal {
            input: signal,
            output: signal,
        }));
    };

    let on_bus = |bus: &bus::Channel| -> Result<Option<Signal>> {
        if let Some(other) = plan.channel(bus.name()) {
            return Ok(produced(plan, other, depth + 1)?.map(|theirs| theirs.output));
        }
        Ok(if bus.name() == received_bus(&channel.name) {
            received
        } else {
            None
        })
    };
    rehearse_source(&producer.source, &on_bus)
}
