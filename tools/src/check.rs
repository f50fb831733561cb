//! `grainline check`: what an SDP file means, and what is wrong with it.

use crate::summary::Summary;
use crate::units::count;
use grainline_io::read_text;
use grainline_proto::Result;
use grainline_proto::stream::{Fit, Load, traffic};
use grainline_proto::wire::sdp::{
    self, Audio, Departure, Description, Kind, Pace, Packing, Review, Stream, Video,
};
use serde::Serialize;
use serde_json::json;
use std::path::{Path, PathBuf};

/// What ST 2022-6 makes of 270 Mb/s, 1.485 Gb/s and 2.97 Gb/s.
const SDI_LOADS: &str =
    "about 0.29 Gb/s on the wire for SD, 1.58 for HD and 3.16 for 3G, before any FEC";

/// The arguments of `grainline check`.
#[derive(clap::Args)]
#[command(after_help = "The exit status is 0 if Grainline can receive or run it, and 2 if not.")]
pub struct Options {
    /// An SDP file or a channel file, or - for an SDP on standard input
    #[arg(value_parser = crate::args::or_standard("/dev/stdin"))]
    file: PathBuf,
    /// Exit with 3 if it departs from ST 2110 or ST 2022-8, or has a stream that cannot be received,
    /// or does not fit this machine
    #[arg(long)]
    strict: bool,
}

/// What `--json` says about one stream of an SDP.
#[derive(Serialize)]
struct StreamReport {
    line: usize,
    receivable: bool,
    #[serde(flatten)]
    details: Details,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Details {
    Refused {
        cause: Option<String>,
    },
    Receivable {
        kind: Kind,
        destination: String,
        sources: Vec<String>,
        payload_type: Option<u8>,
        bits_per_second: Option<f64>,
        packets_per_second: Option<f64>,
        #[serde(flatten)]
        essence: Essence,
    },
}

/// The keys that depend on the kind of a stream.
#[derive(Serialize)]
#[serde(untagged)]
enum Essence {
    Video {
        /// It has no name unless the SDP states the rate.
        format: Option<String>,
        sampling: String,
        depth: u8,
        pacing: &'static str,
    },
    Sdi {
        transport: &'static str,
        /// It is always null, since only the packets state it.
        format: Option<String>,
        pacing: &'static str,
        /// The addresses of its FEC.
        fec: Vec<String>,
    },
    Audio {
        encoding: String,
        channels: usize,
        packet_time_us: u64,
    },
    Ancillary {},
}

/// What `receive` would make of the whole file.
struct Reception {
    /// The streams that it would take, or why it would refuse the file.
    description: Result<Description>,
    is_quad_link: bool,
    /// What it would warn of.
    warnings: Vec<String>,
}

impl Reception {
    fn of(text: &str) -> Self {
        match Description::read(text) {
            Ok(reading) => Self {
                description: reading.description.validate().map(|()| reading.description),
                is_quad_link: reading.quad.is_some(),
                warnings: reading.warnings,
            },
            Err(error) => Self {
                description: Err(error),
                is_quad_link: false,
                warnings: Vec::new(),
            },
        }
    }

    /// A remark on the part that a stream plays, which is empty for a first path.
    fn role_of(&self, kind: Kind, path: &sdp::Path) -> &'static str {
        if self.is_quad_link && kind == Kind::Video {
            return "; one of four links (RP 2110-23)";
        }
        match self.path_index(kind, path) {
            Some(0) => "",
            Some(_) => "; the second path (ST 2022-7)",
            None => "; left out by `receive`, which takes the first of each kind",
        }
    }

    /// Which of the paths of the received flow of this kind it is, if any.
    fn path_index(&self, kind: Kind, path: &sdp::Path) -> Option<usize> {
        let description = self.description.as_ref().ok()?;
        let (_, transport) = description.transports().find(|&(own, _)| own == kind)?;
        transport.paths.iter().position(|own| own == path)
    }
}

/// Explains an SDP stream by stream, or hands a channel file to the studio's own check.
pub fn run(options: &Options, summary: &mut Summary) -> Result<()> {
    let name = options.file.display();
    let text = read_text(&options.file, sdp::MAX_BYTES)?;
    if is_channel_file(&options.file, &text) {
        return crate::studio::check(&options.file, options.strict, summary);
    }

    // This is the answer if the text turns out to be no SDP at all.
    summary.keys(json!({"receivable": false}));
    let review = Review::of(&text).map_err(|error| error.within(&name))?;
    let reception = Reception::of(&text);

    let mut streams = Vec::new();
    for stream in &review.streams {
        streams.push(explain_stream(stream, &reception, summary));
    }
    let mut departures = Vec::new();
    for Departure { line, text } in &review.departures {
        summary.row(&format!("line {line}"), format!("departs: {text}"));
        departures.push(json!({
            "line": line,
            "message": text,
        }));
    }
    for warning in &reception.warnings {
        summary.row("warning", warning);
    }

    let has_refused_stream = review
        .streams
        .iter()
        .any(|stream| stream.description.is_err());
    summary.missed_limit = options.strict && (has_refused_stream || !departures.is_empty());
    summary.keys(json!({
        "receivable": reception.description.is_ok(),
        "streams": streams,
        "departures": departures,
        "warnings": reception.warnings,
    }));
    let description = reception.description.map_err(|error| error.within(name))?;
    let standard = match description.sdi() {
        Some(_) => "ST 2022-8",
        None => "ST 2110",
    };

    let remark = match departures.len() {
        0 => format!("it keeps to {standard}"),
        1 => format!("it has 1 departure from {standard}"),
        many => format!("it has {many} departures from {standard}"),
    };
    summary.row("verdict", format!("Grainline can receive it, and {remark}"));
    Ok(())
}

fn is_channel_file(path: &Path, text: &str) -> bool {
    let extension = path.extension().unwrap_or_default();
    extension.eq_ignore_ascii_case("toml") || text.contains("[[channel]]")
}

/// Adds a stream's rows to the summary: what it holds, where it goes, and its load.
fn explain_stream(stream: &Stream, reception: &Reception, summary: &mut Summary) -> StreamReport {
    let description = match &stream.description {
        Ok(description) => description,
        Err(error) => return explain_refusal(stream.line, Some(error.to_string()), summary),
    };
    let Some((kind, transport)) = description.transports().next() else {
        return explain_refusal(stream.line, None, summary);
    };

    let label = format!("line {}", stream.line);
    let path = &transport.paths[0];
    let essence = if let Some(flow) = &description.video {
        match flow.essence.sdi {
            Some(_) => explain_sdi(&label, &flow.essence, path, summary),
            None => explain_video(&label, &flow.essence, summary),
        }
    } else if let Some(flow) = &description.audio {
        explain_audio(&label, &flow.essence, summary)
    } else {
        summary.row(&label, "ancillary data");
        Essence::Ancillary {}
    };

    let sources: Vec<_> = path.sources.iter().map(ToString::to_string).collect();
    let mut senders = if sources.is_empty() {
        "any sender".to_owned()
    } else {
        sources.join(", ")
    };
    for excluded in &transport.excluded_sources {
        senders += &format!(", not {excluded}");
    }
    let role = match transport.paths.len() {
        1 => reception.role_of(kind, path),
        _ => "; two copies, by their SSRCs (RFC 7104)",
    };
    summary.row("", format!("to {} from {senders}{role}", path.destination));
    if let Essence::Sdi { fec, .. } = &essence
        && !fec.is_empty()
    {
        summary.row("", format!("its FEC (ST 2022-5) to {}", fec.join(" and ")));
    }

    let load = known_load(description);
    if let Some(load) = load {
        summary.row("", load_text(load));
    } else if description.sdi().is_some() {
        summary.row("", SDI_LOADS);
    }

    StreamReport {
        line: stream.line,
        receivable: true,
        details: Details::Receivable {
            kind,
            destination: path.destination.to_string(),
            sources,
            payload_type: transport.payload_type,
            bits_per_second: load.map(|load| load.bits_per_second()),
            packets_per_second: load.map(|load| load.packets),
            essence,
        },
    }
}

fn explain_refusal(line: usize, cause: Option<String>, summary: &mut Summary) -> StreamReport {
    let text = format!("cannot be received: {}", cause.as_deref().unwrap_or(""));
    summary.row(&format!("line {line}"), text);
    StreamReport {
        line,
        receivable: false,
        details: Details::Refused { cause },
    }
}

fn explain_video(label: &str, video: &Video, summary: &mut Summary) -> Essence {
    let format = video.format;
    let mut text = format.to_string();
    if !video.rate_known {
        // The format's name would state a rate that is only a guess.
        let size = format!("{}x{} at an unstated rate,", format.width, format.height);
        text = text.replacen(&format.name(), &size, 1);
    }
    let packing = match video.packing {
        Packing::Block => "block",
        Packing::General => "general",
    };
    let pacing = video.pace.map_or("unstated", Pace::name);
    summary.row(
        label,
        format!("video, {text}, {packing} packing, {pacing} pacing"),
    );

    Essence::Video {
        format: video.rate_known.then(|| format.name()),
        sampling: format.sampling.to_string(),
        depth: format.depth,
        pacing,
    }
}

fn explain_sdi(label: &str, video: &Video, path: &sdp::Path, summary: &mut Summary) -> Essence {
    let pacing = video.pace.map_or("unstated", Pace::name);
    summary.row(
        label,
        format!("SDI (ST 2022-6), in the format that its packets state, {pacing} pacing"),
    );

    Essence::Sdi {
        transport: "2022-6",
        format: None,
        pacing,
        fec: path.repair.iter().map(ToString::to_string).collect(),
    }
}

fn explain_audio(label: &str, audio: &Audio, summary: &mut Summary) -> Essence {
    let format = audio.format;
    let packet_time_us = audio.packet_samples as u64 * 1_000_000 / u64::from(format.rate);
    summary.row(
        label,
        format!("audio, {format}, {packet_time_us} µs a packet"),
    );

    Essence::Audio {
        encoding: format.encoding().to_owned(),
        channels: format.channels,
        packet_time_us,
    }
}

/// What a stream puts on the network, if the SDP says enough to tell.
fn known_load(description: &Description) -> Option<Load> {
    if let Some(flow) = &description.video
        && !flow.essence.rate_known
    {
        return None;
    }
    let load = traffic(description, Fit::default());
    (load.packets > 0.0).then_some(load)
}

fn load_text(load: Load) -> String {
    let bits = load.bits_per_second();
    let speed = if bits >= 1e9 {
        format!("{:.2} Gb/s", bits / 1e9)
    } else {
        format!("{:.2} Mb/s", bits / 1e6)
    };
    let packets = count(load.packets.round() as u64);
    format!("about {speed} on the wire, in {packets} packets a second")
}
