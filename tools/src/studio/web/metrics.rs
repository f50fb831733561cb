//! The status in Prometheus's text format.

use serde_json::Value;

type Samples<'a> = Vec<(String, &'a Value)>;

fn label(name: &str, value: &str) -> String {
    format!(
        "{name}=\"{}\"",
        value
            .replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('\n', r"\n")
            .replace(char::is_control, " ")
    )
}

fn items(list: &Value) -> impl Iterator<Item = (usize, &Value)> {
    (1..).zip(list.as_array().into_iter().flatten())
}

/// `key` is a pointer into each sample's object, and its number is multiplied by `scale`. A list counts its items.
fn family(name: &str, help: &str, samples: &Samples, key: &str, scale: f64) -> String {
    let number = |value: &Value| {
        value
            .as_f64()
            .or(value.as_bool().map(f64::from))
            .or(value.as_array().map(|list| list.len() as f64))
            .or(value.as_str().map(|_| 1.0))
    };
    let line = |(labels, object): &(String, &Value)| {
        let value = if key == "/state" {
            f64::from(object["state"] == "live")
        } else {
            object
                .pointer(key)
                .map(|value| number(value).or((key == "/nmos/registry").then_some(0.0)))??
        };
        Some(format!(
            "grainline_{name}{} {}\n",
            if labels.is_empty() {
                String::new()
            } else {
                format!("{{{labels}}}")
            },
            value * scale
        ))
    };
    let kind = if name.ends_with("_total") {
        "counter"
    } else {
        "gauge"
    };
    format!(
        "# HELP grainline_{name} {help}\n# TYPE grainline_{name} {kind}\n{}",
        samples.iter().filter_map(line).collect::<String>()
    )
}

/// The items of a list in each object, each with one more label.
fn within<'a>(
    outer: &Samples<'a>,
    key: &str,
    inner: impl Fn(usize, &Value) -> String,
) -> Samples<'a> {
    outer
        .iter()
        .flat_map(|(labels, object)| {
            items(&object[key])
                .map(|(index, item)| (format!("{labels},{}", inner(index, item)), item))
                .collect::<Vec<_>>()
        })
        .collect()
}

pub fn text(status: &Value) -> String {
    let (whole, named) = (
        vec![(String::new(), status)],
        |name: &str, value: &Value| label(name, value.as_str().unwrap_or_default()),
    );
    let channels: Samples = items(&status["channels"])
        .map(|(_, channel)| (named("channel", &channel["name"]), channel))
        .collect();
    let labelled: Samples = channels
        .iter()
        .map(|(labels, channel)| {
            (
                format!("{labels},{}", named("label", &channel["label"])),
                *channel,
            )
        })
        .collect();
    let receivers = channels
        .iter()
        .filter(|entry| entry.1["receiver"].is_object())
        .map(|(labels, channel)| {
            (
                format!("{labels},{}", label("stream", "receiver")),
                &channel["receiver"],
            )
        });
    let streams: Samples = receivers
        .chain(within(&channels, "senders", |index, _| {
            label("stream", &format!("sender{index}"))
        }))
        .collect();
    let paths = within(&streams, "paths", |index, _| {
        label("path", &index.to_string())
    });
    let levels = within(&channels, "levels_db", |index, _| {
        label("audio_channel", &index.to_string())
    });
    let processes = within(&channels, "processes", |_, process| {
        named("role", &process["role"])
    });
    [
        family(
            "ptp_locked",
            "Whether the clock is locked to PTP, or is its grandmaster.",
            &whole,
            "/ptp/locked",
            1.0,
        ),
        family(
            "ptp_offset_seconds",
            "The clock's offset from the grandmaster.",
            &whole,
            "/ptp/offset_ns",
            1e-9,
        ),
        family(
            "nmos_registered",
            "Whether the node is in a registry.",
            &whole,
            "/nmos/registry",
            1.0,
        ),
        family(
            "alarms",
            "Alarms of no one channel.",
            &whole,
            "/alarms",
            1.0,
        ),
        family(
            "channel_info",
            "Each channel's label.",
            &labelled,
            "/name",
            1.0,
        ),
        family(
            "channel_running",
            "Whether the channel is started.",
            &channels,
            "/running",
            1.0,
        ),
        family(
            "channel_live",
            "Whether frames are coming.",
            &channels,
            "/state",
            1.0,
        ),
        family(
            "channel_recording",
            "Whether it is being recorded.",
            &channels,
            "/recording",
            1.0,
        ),
        family("channel_alarms", "Its alarms.", &channels, "/alarms", 1.0),
        family(
            "channel_frames_total",
            "Frames seen on its bus.",
            &channels,
            "/frames",
            1.0,
        ),
        family(
            "channel_latency_seconds",
            "From a frame's time to its arrival.",
            &channels,
            "/latency_us",
            1e-6,
        ),
        family(
            "channel_jitter_seconds",
            "RFC 3550's jitter of that.",
            &channels,
            "/jitter_us",
            1e-6,
        ),
        family(
            "channel_audio_peak_dbfs",
            "The peak level.",
            &levels,
            "",
            1.0,
        ),
        family(
            "stream_frames_total",
            "Frames sent or received.",
            &streams,
            "/frames",
            1.0,
        ),
        family(
            "stream_packets_total",
            "Packets sent or received.",
            &streams,
            "/packets",
            1.0,
        ),
        family(
            "stream_bytes_total",
            "Their UDP payload.",
            &streams,
            "/bytes",
            1.0,
        ),
        family(
            "stream_packets_lost_total",
            "Packets that never came, or never left.",
            &streams,
            "/packets_lost",
            1.0,
        ),
        family(
            "stream_frames_damaged_total",
            "Frames received with parts missing.",
            &streams,
            "/frames_damaged",
            1.0,
        ),
        family(
            "stream_frames_dropped_total",
            "Frames lost for want of time or a buffer.",
            &streams,
            "/frames_dropped",
            1.0,
        ),
        family(
            "path_up",
            "Whether one of two paths is up.",
            &paths,
            "/up",
            1.0,
        ),
        family(
            "path_packets_lost_total",
            "Packets lost on it.",
            &paths,
            "/packets_lost",
            1.0,
        ),
        family(
            "process_restarts_total",
            "Times that a process has failed.",
            &processes,
            "/restarts",
            1.0,
        ),
    ]
    .concat()
}
