//! `grainline check` on a channel file: what it runs, and what that needs of this machine.

use super::plan::{Channel, Plan};
use super::{config, jobs, store::State};
use crate::summary::Summary;
use grainline_engine::Result;
use grainline_engine::host::{Link, Load, Machine};
use grainline_engine::media::{AudioFormat, Layout, Signal, VideoFormat, available_memory};
use grainline_engine::stream::{Fit, traffic};
use grainline_engine::wire::sdp::{Audio, Description, Flow, Transport, Video};
use serde_json::json;
use std::{collections::BTreeMap, path::Path};

/// Frames that a source and its bus hold, and the memory of any process besides.
const CHANNEL_FRAMES: usize = 20;
const PROCESS_BYTES: usize = 16 << 20;
const PORT_BYTES: usize = 80 << 20;

/// What comes in and what goes out, where the file says.
fn signals(channel: &Channel) -> [Option<Signal>; 2] {
    let option = |name: &str| channel.producer.iter().flatten().find_map(|word| word.strip_prefix(name));
    let converted = |format: VideoFormat, prefix: &str| VideoFormat {
        sampling: option(&format!("{prefix}sampling=")).and_then(|text| text.parse().ok()).unwrap_or(format.sampling),
        depth: option(&format!("{prefix}depth=")).and_then(|text| text.parse().ok()).unwrap_or(format.depth),
        ..format
    };
    let received = channel
        .receiver
        .as_ref()
        .and_then(|receiver| Description::read(receiver.sdp.as_ref()?).ok())
        .map(|read| read.0.signal(None));
    let local =
        option("--format=").and_then(|text| text.parse().ok()).map(|format| converted(format, "--")).map(|format| {
            let channels = option("--channels=")
                .and_then(|text| text.parse().ok())
                .or(option("--audio=").filter(|&name| name != "none").map(|_| 2));
            Signal {
                audio: channels.map(|channels| AudioFormat { rate: 48_000, channels, bits: 24 }),
                ..Signal::of_video(format, Layout::natural(&format))
            }
        });
    let processed = |signal: Signal| {
        let (own, divisor) = (signal.video?.0, if option("--downscale").is_some() { 2 } else { 1 });
        let VideoFormat { width, height, scan, rate, .. } = option("--to-format=")
            .and_then(|text| text.parse().ok())
            .unwrap_or(VideoFormat { width: own.width / divisor, height: own.height / divisor, ..own });
        let format = converted(VideoFormat { width, height, scan, rate, ..own }, "--to-");
        Some(Signal { rate, video: Some((format, Layout::natural(&format))), ..signal })
    };
    [received.or(local), received.or(local).and_then(processed)]
}

fn load(signal: &Signal, plan: &Plan) -> Load {
    let transport = || Transport::along(&[]);
    let video = signal.video.map(|video| Flow {
        transport: transport(),
        essence: Video { max_udp: plan.network.max_udp, ..Video::of(video.0) },
    });
    let audio = signal.audio.map(|audio| Flow { transport: transport(), essence: Audio::of(audio) });
    let (packets, bytes) = traffic(&Description { video, audio, ..Description::default() }, Fit::default());
    Load { packets, bytes }
}

pub fn check(path: &Path, strict: bool, summary: &mut Summary) -> Result<()> {
    let (plan, mut links, mut problems) = (config::read(path)?, BTreeMap::<&str, [Vec<Load>; 2]>::new(), Vec::new());
    let processes = jobs::wanted(&plan, &State::default(), &Default::default(), |_| false).len() + 2;
    let mut memory =
        processes * PROCESS_BYTES + plan.workers().iter().flatten().filter(|name| *name != "lo").count() * PORT_BYTES;
    for channel in &plan.channels {
        let [input, output] = signals(channel);
        let places = channel
            .senders
            .iter()
            .map(|sender| sender.to.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and "))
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
                output
                    .map_or("a format that is found when it runs, and is not counted here".to_owned(), |signal| signal
                        .to_string()),
                places.join(", ")
            ),
        );
        memory += [input, output.filter(|_| output != input)]
            .iter()
            .flatten()
            .filter_map(|signal| signal.video)
            .map(|(format, layout)| CHANNEL_FRAMES * layout.frame_bytes(&format))
            .sum::<usize>();
        let ways = channel
            .receiver
            .iter()
            .map(|receiver| (0, &receiver.interfaces, input))
            .chain(channel.senders.iter().map(|sender| (1, &sender.interfaces, output)));
        for (way, names, signal) in ways {
            names.iter().for_each(|name| {
                links.entry(name).or_default()[way].push(signal.map(|signal| load(&signal, &plan)).unwrap_or_default())
            });
        }
    }
    let mut objects = Vec::new();
    for (name, ways) in &links {
        let (loads, link) = (ways.each_ref().map(|loads| loads.iter().copied().sum::<Load>()), Link::named(name));
        let ([inward, outward], speed) =
            (loads.map(|load| load.bits_per_second() / 1e9), link.as_ref().ok().and_then(Link::megabits));
        let of = speed.map_or(String::new(), |speed| format!(", of {} Gb/s", f64::from(speed) / 1e3));
        summary.row(name, format!("{inward:.2} Gb/s in and {outward:.2} Gb/s out on the wire{of}"));
        problems.extend(
            link.and_then(|link| loads.into_iter().try_for_each(|load| link.carry(load)))
                .err()
                .map(|error| error.to_string()),
        );
        objects
            .push(json!({"name": name, "gigabits_in": inward, "gigabits_out": outward, "megabits_per_second": speed}));
    }
    let has = |group: &[String], way: usize| {
        group.iter().any(|name| links.get(name.as_str()).is_some_and(|ways| !ways[way].is_empty()))
    };
    let cores: usize = plan.workers().iter().map(|group| usize::from(has(group, 0)) + usize::from(has(group, 1))).sum();
    let (present, free) = (Machine::this().cores, available_memory());
    summary.row("cores", format!("{cores} for packets, of {present}; {processes} processes share the rest"));
    summary.row("memory", format!("about {} MiB, of {} MiB free", memory >> 20, free >> 20));
    problems.extend(
        (cores > present).then(|| format!("it needs {cores} cores for packets, and this machine has {present}")),
    );
    problems.extend((memory > free).then(|| "it needs more memory than is free".to_owned()));
    problems.iter().for_each(|problem| summary.row("problem", problem));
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
