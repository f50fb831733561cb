//! What a command reports at its end: rows for people, and the same facts as one JSON object.

use crate::console::printable;
use grainline_io::Count;
use grainline_net::port::PortInfo;
use grainline_proto::media::{Identity, Signal, TimeSpan, Timecode, VideoFormat};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result, refuse};
use serde_json::{Map, Value, json};
use std::io::{Write, stderr, stdout};

/// Rises only if a key changes its meaning. New keys do not raise it.
const REPORT_VERSION: u32 = 1;

pub struct Summary {
    rows: Vec<(String, String)>,
    /// Comes after the rows, as it is.
    text: String,
    object: Map<String, Value>,
    json: bool,
    /// A sink writes to standard output.
    output_taken: bool,
    pub missed_limit: bool,
}

impl Summary {
    pub fn new(json: bool) -> Self {
        let object = Map::from_iter([("report_version".to_owned(), REPORT_VERSION.into())]);
        Self {
            rows: Vec::new(),
            text: String::new(),
            object,
            json,
            output_taken: false,
            missed_limit: false,
        }
    }

    /// Leaves standard output to a sink.
    pub fn yield_output(&mut self) -> Result<()> {
        if self.json || self.output_taken {
            refuse!(
                "standard output is wanted twice, by `-` and by --json or another `-`; send one of them to a file"
            );
        }
        self.output_taken = true;
        Ok(())
    }

    pub fn row(&mut self, label: &str, text: impl Into<String>) {
        self.rows.push((printable(label), text.into()));
    }

    pub fn text(&mut self, text: String) {
        self.text = text;
    }

    /// Adds the keys of a JSON object.
    pub fn keys(&mut self, object: Value) {
        if let Value::Object(keys) = object {
            self.object.extend(keys);
        }
    }

    /// Every count goes into the JSON. A row shows those that are not zero, if any is.
    pub fn counts(&mut self, label: &str, counts: &[(&str, u64)]) {
        self.object.extend(
            counts
                .iter()
                .map(|&(key, value)| (key.to_owned(), value.into())),
        );
        self.tally_row(label, counts);
    }

    pub fn tally_row(&mut self, label: &str, counts: &[(&str, u64)]) {
        let shown = counts.iter().filter(|entry| entry.1 > 0);
        let shown: Vec<_> = shown
            .map(|&(key, value)| format!("{}: {}", key.replace('_', " "), count(value)))
            .collect();
        if !shown.is_empty() {
            self.row(label, shown.join(", "));
        }
    }

    /// Shows how a format's name was read, where that is not how we write it.
    pub fn typed_format(&mut self, typed: &str) {
        if let Some(name) = typed
            .parse()
            .ok()
            .map(|format: VideoFormat| format.name())
            .filter(|name| name != typed)
        {
            self.row("format", format!("{typed} is read as {name}"));
        }
    }

    pub fn signal(&mut self, signal: &Signal) {
        if let Some(grainline_proto::media::VideoSignal { format, layout }) = signal.video {
            let size = format!(
                "{}×{}, {} frames/s",
                format.width,
                format.height,
                format.rate.fraction()
            );
            self.row("video", format!("{format} ({size}), held as {layout}"));
            self.keys(json!({
                "format": format.name(),
                "sampling": format.sampling.to_string(),
                "depth": format.depth,
                "colorimetry": format.colorimetry.to_string(),
                "layout": layout.to_string(),
            }));
        }
        if let Some(audio) = signal.audio {
            self.row("audio", audio.to_string());
            self.keys(json!({"audio_channels": audio.channels, "audio_rate": audio.rate, "audio_bits": audio.bits}));
        }
    }

    /// What the stream said of its latest frame.
    pub fn identity(&mut self, identity: &Identity, timecode: Option<Timecode>) {
        if let Some(timecode) = timecode {
            self.row("timecode", timecode.to_string());
            self.keys(json!({"timecode": timecode.to_string()}));
        }
        let time = |time: grainline_proto::media::TaiTime| {
            format!(
                "{}:{:09}",
                time.since_epoch().as_secs(),
                time.as_nanos() % 1_000_000_000
            )
        };
        let items = [
            ("flow_id", identity.flow.map(|id| id.to_string())),
            ("source_id", identity.source.map(|id| id.to_string())),
            ("origin_timestamp", identity.origin.map(time)),
            ("sync_timestamp", identity.sync.map(time)),
            (
                "duration",
                identity.duration.map(|duration| duration.to_string()),
            ),
        ];
        let items: Map<_, _> = items
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value?.into())))
            .collect();
        for (index, (key, value)) in items.iter().enumerate() {
            self.row(
                if index == 0 { "NMOS" } else { "" },
                format!("{} {}", key.replace('_', " "), value.as_str().unwrap_or("")),
            );
        }
        if !items.is_empty() {
            self.keys(json!({"nmos": items}));
        }
    }

    /// With a port for each path, the keys are the first's, and zero-copy means both.
    pub fn ports(&mut self, infos: &[PortInfo]) {
        infos
            .iter()
            .for_each(|info| self.row("port", info.to_string()));
        let zero_copy = infos.iter().all(|info| info.zero_copy);
        self.keys(
            json!({"backend": infos[0].backend.to_string(), "zero_copy": zero_copy, "interface": infos[0].interface()}),
        );
    }

    pub fn print_usage_error(message: &str) {
        let cause = message
            .split("\n\n")
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ");
        _ = writeln!(
            stdout(),
            "{}",
            json!({"report_version": REPORT_VERSION, "error": cause})
        );
    }

    /// The summary goes to standard output unless something else has it.
    pub fn print(&mut self, error: Option<&Error>) {
        let width = self.rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        let rows: String = self
            .rows
            .iter()
            .map(|(label, text)| format!("{label:width$}  {}\n", printable(text)))
            .collect();
        let rows = rows + &self.text;
        // A reader that has gone is no failure of the run.
        _ = if self.json || self.output_taken {
            stderr().write_all(rows.as_bytes())
        } else {
            stdout().write_all(rows.as_bytes())
        };
        if let Some(error) = error {
            log::error!("{error}");
            self.keys(json!({"error": error.to_string()}));
        }
        if self.json {
            _ = writeln!(
                stdout(),
                "{}",
                Value::Object(std::mem::take(&mut self.object))
            );
        }
    }
}

pub fn pairs(tally: &[Count]) -> Vec<(&'static str, u64)> {
    tally
        .iter()
        .map(|count| (count.name, count.value))
        .collect()
}

pub fn tally_object(tally: &[Count]) -> Map<String, Value> {
    tally
        .iter()
        .map(|count| (count.name.to_owned(), count.value.into()))
        .collect()
}

pub fn addresses(description: &Description) -> String {
    let paths = description
        .transports()
        .flat_map(|(_, transport)| &transport.paths);
    paths
        .map(|path| path.destination.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

/// With commas between the thousands.
pub fn count(value: u64) -> String {
    if value < 1000 {
        value.to_string()
    } else {
        format!("{},{:03}", count(value / 1000), value % 1000)
    }
}

pub fn bit_rate(bytes: u64, elapsed: TimeSpan) -> String {
    match gigabits(bytes, elapsed) {
        rate @ 1.0.. => format!("{rate:.2} Gb/s"),
        rate => format!("{:.2} Mb/s", rate * 1000.0),
    }
}

pub fn gigabits(bytes: u64, elapsed: TimeSpan) -> f64 {
    let elapsed = elapsed.as_nanos();
    if elapsed > 0 {
        bytes as f64 * 8.0 / elapsed as f64
    } else {
        0.0
    }
}

pub fn duration(time: TimeSpan) -> String {
    let time = time.as_nanos();
    match (time.unsigned_abs(), time as f64) {
        (1_000_000_000.., time) => format!("{:.2} s", time / 1e9),
        (1_000_000.., time) => format!("{:.2} ms", time / 1e6),
        (1000.., time) => format!("{:.1} µs", time / 1e3),
        _ => format!("{time} ns"),
    }
}
