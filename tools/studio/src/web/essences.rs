//! Comparing the video, audio and ancillary data that are asked for with what really comes.

use super::alarms::flow_in_other_format;
use super::facts::Facts;
use super::status::{ChannelState, ChannelStatus, Essence};
use crate::endpoint::Endpoint;
use crate::folders::Folders;
use crate::jobs::{JobReport, Role};
use crate::message::read_message;
use crate::plan::{Channel, Plan};
use crate::roster::Roster;
use crate::state::State;
use crate::worker::StreamStatus;
use grainline_io::has_extension;
use grainline_proto::media::Signal;
use grainline_proto::wire::sdp::{Kind, PerFlow};
use grainline_session::Alarm;
use grainline_session::spec::{EssenceSpec, bus_channel, pattern};
use std::iter::successors;
use std::path::Path;

/// Returns how each flow of a running channel's sender or receiver is doing.
pub fn of_stream(
    endpoints: &[Endpoint; 3],
    state: &State,
    reported: &StreamStatus,
) -> PerFlow<Essence> {
    let mut essences = PerFlow::default();
    for endpoint in endpoints {
        if endpoint.kind != Kind::Video && is_in_sdi(endpoint, state, reported) {
            essences[endpoint.kind] = essences.video;
        } else if !reported.has_ended && is_asked_for(endpoint, state) {
            essences[endpoint.kind] = match judge_flow(endpoint.kind, reported) {
                Essence::Missing if is_only_hoped_for(endpoint, state, reported) => Essence::Off,
                essence => essence,
            };
        }
    }
    essences
}

/// Returns whether an essence travels in the stream's SDI signal, and so fares as that does.
pub fn is_in_sdi(endpoint: &Endpoint, state: &State, reported: &StreamStatus) -> bool {
    let Endpoint { channel, kind, .. } = *endpoint;
    let (None, Some(receiver)) = (endpoint.sender, &channel.receiver) else {
        return endpoint.is_mux() && expected_flows(channel, state)[kind];
    };
    if !reported.with_sdi[kind] {
        return false;
    }

    // A flow that is connected by itself takes the place of the embedded one.
    let connection = endpoint.connection(state);
    kind == Kind::Video
        || connection.legs_in_use().next().is_none()
        || receiver.is_guess(connection.sdp.as_deref())
}

/// Returns whether a connection is of a flow that the stream has. A sender's are enabled for all
/// three, whatever its channel carries.
pub fn is_carried(endpoint: &Endpoint, state: &State) -> bool {
    endpoint.sender.is_none() || expected_flows(endpoint.channel, state)[endpoint.kind]
}

fn is_asked_for(endpoint: &Endpoint, state: &State) -> bool {
    let Endpoint { channel, kind, .. } = *endpoint;
    let is_wanted = match (endpoint.sender, &channel.receiver) {
        (None, Some(receiver)) => !omits(&receiver.spec.essences, kind),
        _ => last_flows(channel, state).is_none_or(|flows| flows[kind]),
    };
    is_wanted && endpoint.connection(state).legs_in_use().next().is_some()
}

/// Returns whether a flow is listened for only in case it comes, and has not been missed.
fn is_only_hoped_for(endpoint: &Endpoint, state: &State, reported: &StreamStatus) -> bool {
    let flow = endpoint.kind;
    let (None, Some(receiver)) = (endpoint.sender, &endpoint.channel.receiver) else {
        return false;
    };
    flow == Kind::Ancillary
        && receiver.is_guess(endpoint.connection(state).sdp.as_deref())
        && !reported.alarms.contains(&Alarm::FlowMissing { flow })
}

fn judge_flow(kind: Kind, reported: &StreamStatus) -> Essence {
    let mut alarms = reported.alarms.iter();
    // Some senders send ancillary data only when they have any, and the receiver allows for that.
    let timing = reported.alignment.as_ref();
    let data = timing.and_then(|timing| timing.flows.ancillary.as_ref());
    let is_pausing = kind == Kind::Ancillary && data.is_some_and(|flow| flow.delay_us.is_some());

    if reported.alarms.contains(&Alarm::FlowMissing { flow: kind }) {
        Essence::Missing
    } else if alarms.any(|alarm| flow_in_other_format(alarm) == Some(kind)) {
        Essence::WrongFormat
    } else if reported.moving[kind] || is_pausing {
        Essence::Ok
    } else {
        Essence::Missing
    }
}

/// Fills in the `essences` and `has_video` of a channel whose state and streams are known.
pub fn describe(status: &mut ChannelStatus, channel: &Channel, facts: &Facts, roster: &Roster) {
    let flows = expected_flows(channel, facts.state);
    status.has_video = flows.video;

    let is_expected = matches!(status.state, ChannelState::Live | ChannelState::NoSignal);
    let is_coming =
        status.state == ChannelState::Live && !lacks_input(channel, facts.folders, roster);
    let own = channel.producer.as_ref().map(|spec| &spec.source.essences);

    for kind in Kind::ALL {
        let received = match &status.receiver {
            Some(receiver) if !own.is_some_and(|own| replaces(own, kind)) => {
                Some(receiver.essences[kind])
            }
            _ => None,
        };
        status.essences[kind] = match received {
            _ if !is_expected => Essence::Off,
            Some(Essence::Ok) if !is_coming => Essence::Missing,
            Some(essence) => essence,
            None if !flows[kind] => Essence::Off,
            None if is_coming => Essence::Ok,
            None => Essence::Missing,
        };

        // A sender is not to blame for what its channel is not meant to have.
        if status.essences[kind] == Essence::Off {
            for sender in &mut status.senders {
                if sender.essences[kind] == Essence::Missing {
                    sender.essences[kind] = Essence::Off;
                }
            }
        }
    }
}

/// Passes on what a channel lacks to those that read its bus, since they get the same filled frames.
///
/// `statuses` are those of the plan's channels, in their order.
pub fn inherit(statuses: &mut [ChannelStatus], plan: &Plan) {
    for (index, channel) in plan.channels.iter().enumerate() {
        for kind in Kind::ALL {
            if statuses[index].essences[kind] != Essence::Ok {
                continue;
            }

            let first = feeder_of(channel, kind, plan);
            let feeders = successors(first, |&own| feeder_of(&plan.channels[own], kind, plan));
            // The bound ends a circle of channels that read each other.
            let fault = (feeders.take(plan.channels.len()))
                .map(|feeder| statuses[feeder].essences[kind])
                .find(|essence| matches!(essence, Essence::Missing | Essence::WrongFormat));
            statuses[index].essences[kind] = fault.unwrap_or(Essence::Ok);
        }
    }
}

/// Returns the index of the channel from whose bus this one takes a flow.
fn feeder_of(channel: &Channel, kind: Kind, plan: &Plan) -> Option<usize> {
    let source = &channel.producer.as_ref()?.source;
    if replaces(&source.essences, kind) {
        return None;
    }
    let bus = bus_channel(&source.input.from)?.ok()?;
    plan.channels.iter().position(|own| own.name == bus.name())
}

/// Returns whether the channel's capture card has no signal, and gives black and silence instead.
fn lacks_input(channel: &Channel, folders: &Folders, roster: &Roster) -> bool {
    let source = roster.processes.iter().find(|process| {
        process.job.role == Role::Source && process.job.channel.as_ref() == Some(&channel.name)
    });
    let report =
        source.and_then(|own| read_message::<JobReport>(&folders.report_file(&own.job.key)));
    let mut alarms = report.into_iter().flat_map(|report| report.alarms);
    alarms.any(|raised| raised.is_active && matches!(raised.alarm, Alarm::NoInputSignal { .. }))
}

/// Returns the flows that a channel is meant to have, by its connections, its last signal or its
/// file.
fn expected_flows(channel: &Channel, state: &State) -> PerFlow<bool> {
    let mut flows = last_flows(channel, state).unwrap_or(PerFlow {
        video: true,
        ..PerFlow::default()
    });

    if channel.receiver.is_some() {
        let endpoints = Endpoint::of(channel, None);
        let connected = endpoints.map(|own| own.connection(state).enabled);
        let configured = endpoints.map(|own| own.configured().enabled);
        // One that waits to be connected may be given anything.
        let mut known = [connected, configured].into_iter();
        flows.video = (known.find(|all| all.contains(&true))).is_none_or(|[video, ..]| video);
    } else if let Some(producer) = &channel.producer {
        let from = &producer.source.input.from;
        if pattern(from).is_some() {
            flows.video = true;
        } else if is_audio_alone(from) {
            flows.video = false;
            flows.audio = true;
        }
    }

    if let Some(producer) = &channel.producer {
        let own = &producer.source.essences;
        for kind in Kind::ALL {
            if replaces(own, kind) {
                flows[kind] = !omits(own, kind);
            }
        }
    }
    flows
}

fn last_flows(channel: &Channel, state: &State) -> Option<PerFlow<bool>> {
    let signal: Signal = state.signals.get(&channel.name)?.signal().ok()?;
    Some(PerFlow {
        video: signal.video.is_some(),
        audio: signal.audio.is_some(),
        ancillary: signal.ancillary,
    })
}

fn is_audio_alone(from: &Path) -> bool {
    let is_named = |word: &&str| from.as_os_str().eq_ignore_ascii_case(word);
    ["tone", "silence"].iter().any(is_named) || has_extension(from, "wav")
}

/// Returns whether the settings put something else, or nothing, in the place of the source's flow.
fn replaces(settings: &EssenceSpec, kind: Kind) -> bool {
    match kind {
        Kind::Video => false,
        Kind::Audio => settings.audio.is_some(),
        Kind::Ancillary => settings.anc.is_some(),
    }
}

fn omits(settings: &EssenceSpec, kind: Kind) -> bool {
    match kind {
        Kind::Video => false,
        Kind::Audio => settings.omits_audio(),
        Kind::Ancillary => settings.omits_ancillary(),
    }
}
