//! Opening a channel's source, processing and sinks without running them, to learn its signals and
//! its mistakes.

use crate::config::received_bus;
use crate::jobs;
use crate::on_air::OnAir;
use crate::plan::{Channel, Plan, Receiver};
use grainline_io::bus;
use grainline_proto::media::{AudioFormat, Layout, Signal, VideoSignal};
use grainline_proto::sdi::MAX_EMBEDDED_CHANNELS;
use grainline_proto::wire::sdp::{Kind, Reading, SdpText};
use grainline_proto::{Error, ErrorKind, Result, refuse};
use grainline_session::spec::{ReceiveSpec, SinkSpec, check_sink_name, is_recording};
use grainline_session::{Flows, Rehearsal, Streams, check_sinks, rehearse_source};
use std::path::{Path, PathBuf};

/// What comes in and what goes out, where that can be known. Paths count from the current folder.
pub fn rehearse(plan: &Plan, channel: &Channel, on_air: &OnAir) -> Result<Option<Rehearsal>> {
    for name in channel.sinks.iter().flat_map(|spec| &spec.sinks.to) {
        check_sink_name(name).map_err(|error| error.within("`to`"))?;
    }
    let Some(rehearsal) = produced(plan, channel, on_air, 0)? else {
        return Ok(None);
    };

    // What a link carries is checked when it is divided.
    let undivided = channel.sinks.iter().filter(|spec| spec.split.is_none());
    for spec in undivided {
        try_sinks(&spec.sinks, &rehearsal.output, |name| {
            name.display().to_string()
        })?;
    }
    if channel.record {
        let recorder = jobs::recorder(plan, channel);
        try_sinks(&recorder.sinks, &rehearsal.output, |_| {
            "`record`".to_owned()
        })?;
    }
    for sender in &channel.senders {
        Flows::of(&sender.spec, &rehearsal.output)?;
    }
    Ok(Some(rehearsal))
}

/// Checks the sinks as if each recording were in a folder that can be written. Whether its own can
/// is a matter of the machine, and not of the file. `called` gives a recording's name in an error.
fn try_sinks(sinks: &SinkSpec, signal: &Signal, called: impl Fn(&Path) -> String) -> Result<()> {
    let mut moved = sinks.clone();
    for name in moved.to.iter_mut().filter(|name| is_recording(name)) {
        *name = in_any_folder(name);
    }
    let Err(error) = check_sinks(&moved, Some(signal)) else {
        return Ok(());
    };

    let mut message = error.to_string();
    for name in sinks.to.iter().filter(|name| is_recording(name)) {
        message = message.replace(&*in_any_folder(name).to_string_lossy(), &called(name));
    }
    Err(match error.kind() {
        ErrorKind::Input => Error::input(message),
        _ => Error::failed(message),
    })
}

fn in_any_folder(name: &Path) -> PathBuf {
    std::env::temp_dir().join(name.file_name().unwrap_or_default())
}

/// The signals of a channel for which `depth` others already wait.
fn produced(
    plan: &Plan,
    channel: &Channel,
    on_air: &OnAir,
    depth: usize,
) -> Result<Option<Rehearsal>> {
    if depth > plan.channels.len() {
        refuse!("its source depends on itself; take `from` or `with` from another channel");
    }
    let received = match (on_air.received_by(channel), &channel.receiver) {
        (None, Some(receiver)) => expected_signal(receiver)?,
        (known, _) => known,
    };
    let Some(producer) = &channel.producer else {
        return Ok(received.map(|signal| Rehearsal {
            input: signal,
            output: signal,
        }));
    };

    let on_bus = |bus: &bus::Channel| -> Result<Option<Signal>> {
        if let Some(other) = plan.channel(bus.name()) {
            let theirs = produced(plan, other, on_air, depth + 1)?;
            let known = || on_air.output_of(other).filter(|_| !on_air.has(channel));
            return Ok(theirs.map(|theirs| theirs.output).or_else(known));
        }
        Ok(if bus.name() == received_bus(&channel.name) {
            received
        } else {
            on_air.read_by(channel, bus)
        })
    };
    rehearse_source(&producer.source, &on_bus, on_air.captured_by(channel))
}

/// What a receiver will deliver, if its SDPs or its keys tell.
fn expected_signal(receiver: &Receiver) -> Result<Option<Signal>> {
    let described = received_reading(receiver).map(|reading| Streams::from(reading).signal(None));
    if sdi_links(receiver) == 0 {
        return Ok(described);
    }

    // No SDP states the format of an SDI signal.
    let ReceiveSpec {
        video, essences, ..
    } = &receiver.spec;
    let Some(named) = video.format else {
        return Ok(None);
    };
    let format = video.applied_to(named, None)?;
    let embedded = AudioFormat {
        channels: essences.channel_count().unwrap_or(MAX_EMBEDDED_CHANNELS),
        ..essences.audio_format()?
    };
    Ok(Some(Signal {
        rate: format.rate,
        video: Some(VideoSignal {
            format,
            layout: Layout::natural(&format),
        }),
        audio: described.and_then(|signal| signal.audio).or(Some(embedded)),
        ancillary: true,
    }))
}

/// The links of SDI (ST 2022-6) that the channel file has a receiver take: none, one or four.
pub fn sdi_links(receiver: &Receiver) -> usize {
    match received_reading(receiver) {
        Some(reading) if reading.description.sdi().is_some() => Streams::from(reading).links.len(),
        Some(_) => 0,
        None => receiver.is_mux.into(),
    }
}

/// What a receiver's SDPs describe, if it has any.
pub fn received_reading(receiver: &Receiver) -> Option<Reading> {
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
    Reading::of(&texts).ok()
}
