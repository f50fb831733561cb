//! From the settings of one `[[channel]]` to the sessions that it runs.

use super::keys::{Keys, suggestion};
use super::settings::{FecKey, Settings};
use super::streams::{StreamReader, parse_addresses};
use crate::plan::{Channel, Plan};
use grainline_io::bus;
use grainline_proto::Result;
use grainline_proto::media::{TimeSpan, Timecode};
use grainline_session::check_sinks;
use grainline_session::spec::{
    CopySpec, DelaySpec, EssenceSpec, FecName, LimitSpec, Seconds, SinkSpec, SourceSpec,
    bus_channel, card_index, check_file_name, is_recording, pattern,
};
use std::path::{Path, PathBuf};

const MAX_NAME_BYTES: usize = 40;
/// A recording always has numbered files, so that its name is never in use. This is their length.
const USUAL_SEGMENT: Seconds = Seconds(TimeSpan::from_secs(3600));
/// The names of sources that are no files.
const SOURCE_WORDS: [&str; 9] = [
    "bars",
    "ramp",
    "zoneplate",
    "lipsync",
    "tone",
    "silence",
    "none",
    "network",
    "decklink:0",
];

/// The bus channel that a receiver writes, if its channel processes what it receives.
pub fn received_bus(channel: &str) -> String {
    format!("{channel}.in")
}

fn on_bus(channel: &str) -> PathBuf {
    format!("bus:{channel}").into()
}

/// A source that reads a bus channel, and waits for it for as long as it takes.
fn bus_source(channel: &str) -> SourceSpec {
    let mut source = SourceSpec::default();
    source.input.from = on_bus(channel);
    source.limits.idle = Some(Seconds::FOREVER);
    source
}

/// Reads one channel. `plan` has the channels before it.
pub fn read_channel(keys: &Keys, plan: &Plan) -> Result<Channel> {
    let settings = Settings::read(keys)?;
    let name = required(keys, "name", &settings.own.name, "camera1")?;
    // A list is several SDP files, or else its items with commas between them, such as two paths.
    let joined = (!settings.own.from.is_empty()).then(|| settings.own.from.join(","));
    let from = required(keys, "from", &joined, "bars")?;
    check_name(keys, name, plan)?;

    let streams = StreamReader {
        keys,
        settings: &settings,
        plan,
    };
    let mut receiver = streams.receiver(from)?;
    let local_source = if receiver.is_some() { None } else { Some(from) };
    check_sources(keys, &settings.source, local_source, &plan.folder)?;

    if let Some(group) = &settings.sinks.bus_group {
        keys.at("bus_group", bus::find_group(group))?;
    }
    let producer = producer(name, &settings, receiver.is_some());
    if let Some(receiver) = &mut receiver {
        let bus = if producer.is_some() {
            received_bus(name)
        } else {
            name.to_owned()
        };
        receiver.spec.sinks.to = vec![on_bus(&bus)];
    }

    let mut senders = Vec::new();
    let mut sink_names = Vec::new();
    for to in &settings.own.to {
        let is_split = settings.flows.split.is_some();
        match keys.at("to", parse_addresses(to, if is_split { 4 } else { 2 }))? {
            Some(addresses) => {
                // With no frame on the bus, only the source itself can say what the SDP is to be.
                let source = if receiver.is_none() && settings.source.limits.frames == Some(0) {
                    settings.source.clone()
                } else {
                    bus_source(name)
                };
                senders.push(streams.sender(source, addresses, &senders)?)
            }
            None if sink_names.contains(&PathBuf::from(to)) && settings.flows.split.is_none() => {
                return keys.refuse("to", format!("{to:?} is listed twice; leave one out"));
            }
            None => sink_names.push(checked_sink(keys, name, to)?),
        }
    }

    let channel = Channel {
        line: keys.start.clone(),
        key_lines: keys.lines(),
        name: name.to_owned(),
        label: settings.own.label.clone().unwrap_or(name.to_owned()),
        receiver,
        producer,
        senders,
        sinks: sinks(name, &settings, sink_names),
        recorder: CopySpec {
            source: bus_source(name),
            sinks: recording(&settings),
            ..CopySpec::default()
        },
        record: settings.own.record,
        content: settings.content,
    };
    refuse_unused_keys(keys, &settings, &channel)?;
    Ok(channel)
}

fn required<'a>(
    keys: &Keys,
    key: &str,
    value: &'a Option<String>,
    example: &str,
) -> Result<&'a str> {
    match value {
        Some(value) => Ok(value),
        None => keys.refuse(
            key,
            format!("the channel needs `{key}`, such as {key} = \"{example}\""),
        ),
    }
}

fn check_name(keys: &Keys, name: &str, plan: &Plan) -> Result<()> {
    // A dot parts a channel's name from the rest of a job's key.
    let is_well_formed =
        name.len() <= MAX_NAME_BYTES && !name.contains('.') && bus::Channel::named(name).is_ok();
    if !is_well_formed || plan.channel(name).is_some() {
        return keys.refuse(
            "name",
            format!(
                "the name {name:?} must be the channel's own, of up to {MAX_NAME_BYTES} letters, \
                 digits, dashes and underscores; a `label` can say more"
            ),
        );
    }
    Ok(())
}

/// Refuses files that do not exist, and a format or a timecode that cannot be.
fn check_sources(
    keys: &Keys,
    source: &SourceSpec,
    local: Option<&str>,
    folder: &Path,
) -> Result<()> {
    let SourceSpec {
        input,
        video,
        essences,
        processing,
        ..
    } = source;
    let named = [
        ("from", local.map(Path::new)),
        ("audio", essences.audio.as_deref()),
        ("anc", essences.anc.as_deref()),
        ("filter_file", processing.filter_file.as_deref()),
    ];
    let others = processing
        .with
        .iter()
        .map(|name| ("with", Some(name.as_path())));
    for (key, name) in named.into_iter().chain(others) {
        if let Some(name) = name {
            keys.at(key, check_exists(name, folder))?;
        }
    }

    let Some(named) = video.format else {
        if local.is_some_and(|from| pattern(Path::new(from)).is_some()) {
            required(keys, "format", &None, "1080p50")?;
        }
        return Ok(());
    };
    let format = keys.at("depth", video.applied_to(named, video.layout))?;
    if let Some(start) = &input.timecode {
        keys.at("timecode", Timecode::parse(start, format.rate))?;
    }
    Ok(())
}

fn check_exists(name: &Path, folder: &Path) -> Result<()> {
    if let Some(index) = card_index(name) {
        return index.and(Ok(()));
    }
    if let Some(channel) = bus_channel(name) {
        return channel.and(Ok(()));
    }

    check_file_name(name)?;
    let text = name.to_string_lossy();
    if !SOURCE_WORDS.contains(&text.to_lowercase().as_str()) && !folder.join(name).exists() {
        grainline_proto::refuse!(
            "there is no file {text:?}{}",
            suggestion(&text, SOURCE_WORDS.into_iter())
        );
    }
    Ok(())
}

/// What writes the channel's bus, unless its receiver can do that alone.
fn producer(name: &str, settings: &Settings, is_received: bool) -> Option<CopySpec> {
    let own = &settings.source;
    let bus_group = settings.sinks.bus_group.clone();

    let source = if is_received {
        // The keys on format, and the limits, are the receiver's.
        let untouched = bus_source(&received_bus(name));
        let mut source = untouched.clone();
        source.input.looped = own.input.looped;
        source.input.timecode.clone_from(&own.input.timecode);
        source.processing = own.processing.clone();
        source.essences = EssenceSpec {
            channels: None,
            audio_rate: None,
            audio_bits: None,
            ..own.essences.clone()
        };
        if source == untouched && bus_group.is_none() {
            return None;
        }
        source
    } else {
        let idle = own.limits.idle.or(Some(Seconds::FOREVER));
        SourceSpec {
            limits: LimitSpec { idle, ..own.limits },
            ..own.clone()
        }
    };

    let sinks = SinkSpec {
        to: vec![on_bus(name)],
        bus_group,
        ..SinkSpec::default()
    };
    Some(CopySpec {
        source,
        sinks,
        ..CopySpec::default()
    })
}

fn checked_sink(keys: &Keys, channel: &str, to: &str) -> Result<PathBuf> {
    if to == "-" {
        return keys.refuse("to", "a channel has no standard output to write to");
    }
    if Path::new(to) == on_bus(channel) {
        return keys.refuse(
            "to",
            format!("every channel is on {to} already; leave that out"),
        );
    }
    let alone = SinkSpec {
        to: vec![to.into()],
        segment: Some(USUAL_SEGMENT),
        ..SinkSpec::default()
    };
    keys.at("to", check_sinks(&alone, None))?;
    Ok(to.into())
}

/// The settings of any recording of the channel.
fn recording(settings: &Settings) -> SinkSpec {
    let SinkSpec { segment, codec, .. } = settings.sinks;
    SinkSpec {
        segment: segment.or(Some(USUAL_SEGMENT)),
        codec,
        ..SinkSpec::default()
    }
}

/// A copy session for each sink, or with `split` one for all four.
fn sinks(channel: &str, settings: &Settings, names: Vec<PathBuf>) -> Vec<CopySpec> {
    let copy_to = |to: Vec<PathBuf>| {
        let has_card = to.iter().any(|name| card_index(name).is_some());
        let has_recording = to.iter().any(|name| is_recording(name));
        let mut sinks = if has_recording {
            recording(settings)
        } else {
            SinkSpec::default()
        };
        if has_card {
            sinks.sdi_link = settings.sinks.sdi_link;
            sinks.sdi_level = settings.sinks.sdi_level;
            sinks.preroll = settings.sinks.preroll;
        }
        CopySpec {
            source: bus_source(channel),
            split: None,
            sinks: SinkSpec {
                to,
                to_layout: settings.sinks.to_layout,
                ..sinks
            },
            delays: if has_card {
                settings.delays
            } else {
                DelaySpec::default()
            },
        }
    };

    if settings.flows.split.is_some() && names.len() == 4 {
        return vec![CopySpec {
            split: settings.flows.split,
            ..copy_to(names)
        }];
    }
    names.into_iter().map(|name| copy_to(vec![name])).collect()
}

/// Refuses a key that would do nothing in this channel, or whose one value several senders would
/// fight over.
fn refuse_unused_keys(keys: &Keys, settings: &Settings, channel: &Channel) -> Result<()> {
    let has_sender = !channel.senders.is_empty();
    let has_receiver = channel.receiver.is_some();
    let splits_sinks = channel.sinks.iter().any(|sink| sink.split.is_some());
    let sets_up_card = channel.sinks.iter().any(|sink| sink.sinks.sets_up_card());
    let delays_playout = channel
        .sinks
        .iter()
        .any(|sink| sink.delays != DelaySpec::default());

    for key in keys
        .all
        .iter()
        .map(|key| key.name.as_str())
        .filter(|name| keys.has(name))
    {
        let for_sender = settings.sender_keys.contains(&key);
        let for_receiver = settings.receiver_keys.contains(&key);
        let lacking = match key {
            // Files of version 1 may have it in any channel.
            "pace" => None,
            "split" if splits_sinks || has_sender => None,
            "split" => Some("a sender, or four sinks"),
            "delay" | "video_delay" | "audio_delay" if settings.delays != DelaySpec::default() => {
                (!has_sender && !delays_playout).then_some("a sender, or playout to a card")
            }
            "sdi_link" | "sdi_level" | "preroll" if !sets_up_card => Some("playout to a card"),
            "fec" => match settings.own.fec {
                Some(FecKey::Sent(_)) if !has_sender => Some("a sender when it is a matrix"),
                Some(FecKey::Received(FecName::Auto)) if !has_receiver => {
                    Some("a receiver when it is auto")
                }
                _ => (!has_sender && !has_receiver).then_some("a sender or a receiver"),
            },
            "to_layout" if channel.sinks.is_empty() => Some("a sink"),
            "backend" | "cores" if !has_sender && !has_receiver => Some("a sender or a receiver"),
            _ if (for_sender && has_sender) || (for_receiver && has_receiver) => None,
            _ if for_sender && for_receiver => Some("a sender or a receiver"),
            _ if for_sender => Some("a sender"),
            _ if for_receiver => Some("a receiver"),
            _ => None,
        };
        if let Some(user) = lacking {
            return keys.refuse(
                key,
                format!("`{key}` is for {user}, and the channel has none; leave it out"),
            );
        }

        if ["audio_to", "anc_to", "sdp", "pcap"].contains(&key) && channel.senders.len() > 1 {
            let message = format!(
                "`{key}` is for one sender, and the channel has {}; give each a channel of its \
                 own, with from = \"bus:{}\"",
                channel.senders.len(),
                channel.name
            );
            return keys.refuse(key, message);
        }
    }
    Ok(())
}
