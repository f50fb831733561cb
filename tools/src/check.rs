//! `grainline check`: what an SDP file means, and what is wrong with it.

use crate::summary::{Summary, count};
use grainline_io::read_text;
use grainline_proto::Result;
use grainline_proto::stream::{Fit, traffic};
use grainline_proto::wire::sdp::{self, Departure, Description, Packing, Review, Stream};
use serde_json::{Value, json};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "The exit status is 0 if Grainline can receive or run it, and 2 if not.")]
pub struct Options {
    /// An SDP file or a channel file, or - for an SDP on standard input
    #[arg(value_parser = crate::args::or_standard("/dev/stdin"))]
    file: PathBuf,
    /// Exit with 3 if it departs from ST 2110, or has a stream that cannot be received, or does not fit this machine
    #[arg(long)]
    strict: bool,
}

pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let (text, name) = (
        read_text(&options.file, sdp::MAX_BYTES)?,
        options.file.display(),
    );
    if crate::sink::has_extension(&options.file, "toml") || text.contains("[[channel]]") {
        return crate::studio::check(&options.file, options.strict, summary);
    }
    summary.keys(json!({"receivable": false}));
    let review = Review::of(&text).map_err(|error| error.within(&name))?;
    let received = Description::read(&text)
        .map(|read| read.description)
        .and_then(|description| description.validate().map(|()| description));
    let is_quad = matches!(Description::read_quad(&text), Ok(Some(_)));
    let streams: Vec<_> = review
        .streams
        .iter()
        .map(|stream| explain(stream, received.as_ref().ok(), is_quad, summary))
        .collect();
    for Departure {
        line,
        text: departure,
    } in &review.departures
    {
        summary.row(&format!("line {line}"), format!("departs: {departure}"));
    }
    let departures: Vec<_> = review
        .departures
        .iter()
        .map(|Departure { line, text }| json!({"line": line, "message": text}))
        .collect();
    summary.missed_limit = options.strict
        && (!departures.is_empty()
            || review
                .streams
                .iter()
                .any(|stream| stream.description.is_err()));
    summary.keys(
        json!({"receivable": received.is_ok(), "streams": streams, "departures": departures}),
    );
    received.map_err(|error| error.within(name))?;
    let remark = match departures.len() {
        0 => "it keeps to ST 2110".to_owned(),
        1 => "it has 1 departure from ST 2110".to_owned(),
        many => format!("it has {many} departures from ST 2110"),
    };
    summary.row("verdict", format!("Grainline can receive it, and {remark}"));
    Ok(())
}

/// `received` is what `receive` would take of the whole file.
fn explain(
    Stream { line, description }: &Stream,
    received: Option<&Description>,
    is_quad: bool,
    summary: &mut Summary,
) -> Value {
    let label = format!("line {line}");
    let found = description
        .as_ref()
        .map(|description| (description, description.transports().next()));
    let Ok((description, Some((kind, transport)))) = found else {
        let cause = description.as_ref().err().map(ToString::to_string);
        summary.row(
            &label,
            format!(
                "cannot be received: {}",
                cause.as_deref().unwrap_or_default()
            ),
        );
        return json!({"line": line, "receivable": false, "cause": cause});
    };
    let (path, mut object) = (&transport.paths[0], json!({}));
    let mut what = "ancillary data".to_owned();
    if let Some(video) = description.video.as_ref().map(|flow| flow.essence) {
        let (format, pace) = (video.format, video.pace.map_or("unstated", sdp::Pace::name));
        let name = if video.rate_known {
            format.name()
        } else {
            format!("{}x{} at an unstated rate,", format.width, format.height)
        };
        let packing = if video.packing == Packing::Block {
            "block"
        } else {
            "general"
        };
        what = format!(
            "video, {}, {packing} packing, {pace} pacing",
            format.to_string().replacen(&format.name(), &name, 1)
        );
        object = json!({"format": video.rate_known.then(|| format.name()), "sampling": format.sampling.to_string(), "depth": format.depth, "pacing": pace});
    }
    if let Some(audio) = description.audio.as_ref().map(|flow| &flow.essence) {
        let microseconds = audio.packet_samples as u64 * 1_000_000 / u64::from(audio.format.rate);
        what = format!("audio, {}, {microseconds} µs a packet", audio.format);
        object = json!({"encoding": format!("L{}", audio.format.bits), "channels": audio.format.channels, "packet_time_us": microseconds});
    }
    summary.row(&label, what);
    let own = received
        .and_then(|all| all.transports().find(|other| other.0 == kind))
        .map(|other| &other.1.paths);
    let role = match own.and_then(|paths| paths.iter().position(|own| own == path)) {
        _ if is_quad && description.video.is_some() => "; one of four links (RP 2110-23)",
        Some(0) => "",
        Some(_) => "; the second path (ST 2022-7)",
        None => "; left out by `receive`, which takes the first of each kind",
    };
    let sources: Vec<_> = path.sources.iter().map(ToString::to_string).collect();
    summary.row(
        "",
        format!(
            "to {} from {}{role}",
            path.destination,
            if sources.is_empty() {
                "any sender".to_owned()
            } else {
                sources.join(", ")
            }
        ),
    );
    let load = traffic(description, Fit::default());
    let packets = load.packets;
    let known = packets > 0.0
        && description
            .video
            .as_ref()
            .is_none_or(|flow| flow.essence.rate_known);
    let wire = known.then(|| load.bits_per_second());
    if let Some(wire) = wire {
        let speed = if wire >= 1e9 {
            format!("{:.2} Gb/s", wire / 1e9)
        } else {
            format!("{:.2} Mb/s", wire / 1e6)
        };
        summary.row(
            "",
            format!(
                "about {speed} on the wire, in {} packets a second",
                count(packets.round() as u64)
            ),
        );
    }
    let mut common = json!({
        "line": line,
        "receivable": true,
        "kind": kind.name(),
        "destination": path.destination.to_string(),
        "sources": sources,
        "payload_type": transport.payload_type,
        "bits_per_second": wire,
        "packets_per_second": wire.map(|_| packets),
    });
    common
        .as_object_mut()
        .zip(object.as_object_mut())
        .into_iter()
        .for_each(|(common, own)| common.append(own));
    common
}
