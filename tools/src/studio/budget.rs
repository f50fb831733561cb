//! `grainline check` on a channel file: what it runs, and what that needs of this machine.

use super::{config, jobs, plan::Plan, rehearsal, store::State};
use crate::summary::Summary;
use grainline_net::host::{Link, Load, Machine, Placement, Role};
use grainline_net::memory::available_memory;
use grainline_proto::media::Signal;
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{Audio, Description, Flow, Transport, Video};
use grainline_proto::{Context, ErrorKind, Result};
use serde_json::json;
use std::{collections::BTreeMap, path::Path};

/// Frames that a source and its bus hold, and the memory of any process besides.
const CHANNEL_FRAMES: usize = 20;
const PROCESS_BYTES: usize = 16 << 20;
const PORT_BYTES: usize = 80 << 20;

fn load(signal: &Signal, plan: &Plan) -> Load {
    let transport = || Transport::along(&[]);
    let video = signal.video.map(|video| Flow {
        transport: transport(),
        essence: Video {
            max_udp: plan.network.max_udp,
            ..Video::of(video.format)
        },
    });
    let audio = signal.audio.map(|audio| Flow {
        transport: transport(),
        essence: Audio::of(audio),
    });
    traffic(
        &Description {
            video,
            audio,
            ..Description::default()
        },
        Fit::default(),
    )
}

pub fn check(path: &Path, strict: bool, summary: &mut Summary) -> Result<()> {
    let (plan, mut links, mut problems) = (
        config::read(path)?,
        BTreeMap::<&str, [Vec<Load>; 2]>::new(),
        Vec::new(),
    );
    let processes =
        jobs::wanted(&plan, &State::default(), &Default::default(), |_| false).len() + 2;
    let mut memory = processes * PROCESS_BYTES
        + plan
            .workers()
            .iter()
            .flatten()
            .filter(|name| *name != "lo")
            .count()
            * PORT_BYTES;
    std::env::set_current_dir(&plan.folder)
        .or_input(format_args!("cannot enter {}", plan.folder.display()))?;
    problems.extend(
        Placement::choose(Role::Send, &plan.network.cores)
            .err()
            .map(|error| error.to_string().replace("--cores", "`cores`")),
    );
    for channel in &plan.channels {
        let place = format!(
            "{}: {}: channel {}",
            path.display(),
            channel.line,
            channel.name
        );
        let signals = match rehearsal::signals(&plan, channel).map_err(|error| error.within(place))
        {
            Err(error) if error.kind() == ErrorKind::Input => return Err(error),
            found => found
                .inspect_err(|error| problems.push(error.to_string()))
                .ok()
                .flatten(),
        };
        let [input, output] = signals.map_or([None; 2], |both| both.map(Some));
        let places = channel
            .senders
            .iter()
            .map(|sender| {
                sender
                    .to
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join(" and ")
            })
            .chain(channel.sinks.iter().cloned());
        let places = [format!("bus:{}", channel.name)]
            .into_iter()
            .chain(places)
            .chain(channel.record.then(|| "a recording".to_owned()))
            .collect::<Vec<_>>();
        summary.row(
            &channel.name,
            format!(
                "{}; to {}",
                output.map_or(
                    "a format that is found when it runs, and is not counted here".to_owned(),
                    |signal| signal.to_string()
                ),
                places.join(", ")
            ),
        );
        memory += [input, output.filter(|_| output != input)]
            .iter()
            .flatten()
            .filter_map(|signal| signal.video)
            .map(|video| CHANNEL_FRAMES * video.layout.frame_bytes(&video.format))
            .sum::<usize>();
        let ways = channel
            .receiver
            .iter()
            .map(|receiver| (0, &receiver.interfaces, input))
            .chain(
                channel
                    .senders
                    .iter()
                    .map(|sender| (1, &sender.interfaces, output)),
            );
        for (way, names, signal) in ways {
            names.iter().for_each(|name| {
                links.entry(name).or_default()[way].push(
                    signal
                        .map(|signal| load(&signal, &plan))
                        .unwrap_or_default(),
                )
            });
        }
    }
    let mut objects = Vec::new();
    for (name, ways) in &links {
        let (loads, link) = (
            ways.each_ref()
                .map(|loads| loads.iter().copied().sum::<Load>()),
            Link::named(name),
        );
        let ([inward, outward], speed) = (
            loads.map(|load| load.bits_per_second() / 1e9),
            link.as_ref().ok().and_then(Link::megabits),
        );
        let of = speed.map_or(String::new(), |speed| {
            format!(", of {} Gb/s", f64::from(speed) / 1e3)
        });
        summary.row(
            name,
            format!("{inward:.2} Gb/s in and {outward:.2} Gb/s out on the wire{of}"),
        );
        problems.extend(
            link.and_then(|link| loads.into_iter().try_for_each(|load| link.carry(load)))
                .err()
                .map(|error| error.to_string()),
        );
        objects
            .push(json!({"name": name, "gigabits_in": inward, "gigabits_out": outward, "megabits_per_second": speed}));
    }
    let has = |group: &[String], way: usize| {
        group.iter().any(|name| {
            links
                .get(name.as_str())
                .is_some_and(|ways| !ways[way].is_empty())
        })
    };
    let cores: usize = plan
        .workers()
        .iter()
        .map(|group| usize::from(has(group, 0)) + usize::from(has(group, 1)))
        .sum();
    let (present, free) = (Machine::this().cores, available_memory());
    summary.row(
        "cores",
        format!("{cores} for packets, of {present}; {processes} processes share the rest"),
    );
    summary.row(
        "memory",
        format!("about {} MiB, of {} MiB free", memory >> 20, free >> 20),
    );
    problems
        .extend((cores > present).then(|| {
            format!("it needs {cores} cores for packets, and this machine has {present}")
        }));
    problems.extend((memory > free).then(|| "it needs more memory than is free".to_owned()));
    problems
        .iter()
        .for_each(|problem| summary.row("problem", problem));
    summary.row(
        "verdict",
        if problems.is_empty() {
            "the file is valid, and fits this machine"
        } else {
            "the file is valid, and does not fit this machine"
        },
    );
    summary.keys(json!({"channels": plan.channels.iter().map(|channel| &channel.name).collect::<Vec<_>>(), "cores": cores, "memory_bytes": memory, "links": objects, "problems": problems}));
    summary.missed_limit = strict && !problems.is_empty();
    Ok(())
}
