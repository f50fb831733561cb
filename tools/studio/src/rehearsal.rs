//! Opening a channel's source, processing and sinks without running them, to learn its signals and
//! its mistakes.

use crate::config::received_bus;
use crate::jobs;
use crate::plan::{Channel, Plan, Receiver};
use grainline_io::bus;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{Kind, Reading, SdpText};
use grainline_proto::{Result, refuse};
use grainline_session::spec::{SinkSpec, is_recording};
use grainline_session::{Flows, Rehearsal, Streams, check_sinks, rehearse_source};

/// What comes in and what goes out, where that can be known. Paths count from the current folder.
pub fn rehearse(plan: &Plan, channel: &Channel) -> Result<Option<Rehearsal>> {
    let Some(rehearsal) = produced(plan, channel, 0)? else {
        return Ok(None);
    };

    // What a link carries is checked when it is divided.
    let undivided = channel.sinks.iter().filter(|spec| spec.split.is_none());
    let recorder = channel.record.then(|| jobs::recorder(plan, channel));
    for spec in undivided.chain(&recorder) {
        check_sinks(&in_any_folder(&spec.sinks), Some(&rehearsal.output))?;
    }
    for sender in &channel.senders {
        Flows::of(&sender.spec, &rehearsal.output)?;
    }
    Ok(Some(rehearsal))
}

/// The sinks with each recording in a folder that can be written. Whether its own can is a matter
/// of the machine, and not of the file.
fn in_any_folder(sinks: &SinkSpec) -> SinkSpec {
    let mut sinks = sinks.clone();
    for name in sinks.to.iter_mut().filter(|name| is_recording(name)) {
        *name = std::env::temp_dir().join(name.file_name().unwrap_or_default());
    }
    sinks
}

/// The signals of a channel for which `depth` others already wait.
fn produced(plan: &Plan, channel: &Channel, depth: usize) -> Result<Option<Rehearsal>> {
    if depth > plan.channels.len() {
        refuse!("its source depends on itself; take `from` or `with` from another channel");
    }
    let received = channel.receiver.as_ref().and_then(received_signal);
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

/// What a receiver's SDPs describe, if it has any.
fn received_signal(receiver: &Receiver) -> Option<Signal> {
    let text_of = |kind| {
        Some(SdpText {
            only: Some(kind),
            ..SdpText::new("", receiver.sdp_of(kind)?)
        })
    };
    let texts: Vec<_> = Kind::ALL.into_iter().filter_map(text_of).collect();
    if texts.is_empty() {
        return None;
    }
    Some(Streams::from(Reading::of(&texts).ok()?).signal(None))
}
