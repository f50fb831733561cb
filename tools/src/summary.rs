//! What a command reports at its end: rows for people, and the same facts as one JSON object.

use crate::console::printable;
use crate::units::count;
use crate::wording::worded;
use grainline_io::Count;
use grainline_net::port::PortInfo;
use grainline_proto::media::{Signal, VideoFormat, VideoSignal};
use grainline_proto::{Error, Result, refuse};
use grainline_session::{Alarm, NamedSinkReport, PumpReport, Spread};
use serde_json::{Map, Value, json};
use std::io::{Write, stderr, stdout};

/// Rises only if a key changes its meaning. New keys do not raise it.
const REPORT_VERSION: u32 = 1;

struct Row {
    label: String,
    text: String,
}

/// The report that a command fills in, and that is printed once it has ended.
pub struct Summary {
    rows: Vec<Row>,
    /// Comes after the rows, as it is.
    text: String,
    object: Map<String, Value>,
    json: bool,
    /// A sink or a file writes to standard output.
    output_taken: bool,
    /// The command ran, and what it measured missed a limit.
    pub missed_limit: bool,
}

impl Summary {
    /// With `json` the object goes to standard output, and the rows to standard error.
    pub fn new(json: bool) -> Self {
        Self {
            rows: Vec::new(),
            text: String::new(),
            object: Map::from_iter([("report_version".to_owned(), REPORT_VERSION.into())]),
            json,
            output_taken: false,
            missed_limit: false,
        }
    }

    /// Leaves standard output to a sink or a file. Only one thing can have it.
    pub fn yield_output(&mut self) -> Result<()> {
        if self.json || self.output_taken {
            refuse!(
                "standard output is wanted twice, by `-` and by --json or another `-`; send one of \
                 them to a file"
            );
        }
        self.output_taken = true;
        Ok(())
    }

    /// Adds a row for people.
    pub fn row(&mut self, label: &str, text: impl Into<String>) {
        self.rows.push(Row {
            label: printable(label),
            text: text.into(),
        });
    }

    /// Sets the text that follows the rows.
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
    pub fn counts(&mut self, label: &str, counts: &[Count]) {
        self.object.extend(counts_object(counts));
        self.counts_row(label, counts);
    }

    fn counts_row(&mut self, label: &str, counts: &[Count]) {
        let shown: Vec<_> = counts
            .iter()
            .filter(|each| each.value > 0)
            .map(|each| format!("{}: {}", each.name.replace('_', " "), count(each.value)))
            .collect();
        if !shown.is_empty() {
            self.row(label, shown.join(", "));
        }
    }

    /// Shows how a format's name was read, where that is not how we write it.
    pub fn typed_format(&mut self, typed: &str) {
        if let Ok(format) = typed.parse::<VideoFormat>()
            && format.name() != typed
        {
            self.row("format", format!("{typed} is read as {}", format.name()));
        }
    }

    /// The formats of the video and the audio.
    pub fn signal(&mut self, signal: &Signal) {
        if let Some(VideoSignal { format, layout }) = signal.video {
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
            self.keys(json!({
                "audio_channels": audio.channels,
                "audio_rate": audio.rate,
                "audio_bits": audio.bits,
                "audio_encoding": audio.encoding(),
            }));
        }
    }

    /// With a port for each path, the keys are the first's, and zero-copy means both.
    pub fn ports(&mut self, ports: &[PortInfo]) {
        let Some(first) = ports.first() else { return };
        for port in ports {
            self.row("port", port.to_string());
        }
        self.keys(json!({
            "backend": first.backend.to_string(),
            "zero_copy": ports.iter().all(|port| port.zero_copy),
            "interface": first.interface(),
        }));
    }

    /// Which cores and queues carry a stream, and why there are no more.
    pub fn spread(&mut self, spread: &Spread) {
        for thread in &spread.threads {
            self.row("thread", thread.to_string());
        }
        if let Some(reason) = &spread.fewer_cores {
            self.row("", crate::wording::worded(reason));
        }
        self.keys(json!(spread));
    }

    /// What a source lost, and the counts that it and its stages keep.
    pub fn source(&mut self, dropped: u64, counts: &[Count]) {
        self.counts(
            "source",
            &[&[Count::new("source_frames_dropped", dropped)], counts].concat(),
        );
    }

    /// What a source, or a chain of stages, delivered to the sinks.
    pub fn copied(&mut self, report: &PumpReport) {
        self.row("copied", format!("{} frames", count(report.frames)));
        self.keys(json!({"frames": report.frames}));
        self.source(report.source_dropped, &report.counts);
    }

    /// What each sink did.
    pub fn sinks(&mut self, sinks: &[NamedSinkReport]) {
        let mut objects = Vec::new();
        for NamedSinkReport { name, report } in sinks {
            let lost = match report.dropped {
                0 => String::new(),
                dropped => format!(", {dropped} lost because it was too slow"),
            };
            self.row("sink", format!("{name}: {} frames{lost}", report.frames));
            self.counts_row("", &report.tally);
            if let Some(error) = &report.error
                && sinks.len() > 1
            {
                self.row("", format!("failed: {error}"));
            }

            let mut object = counts_object(&[
                Count::new("frames", report.frames),
                Count::new("frames_dropped", report.dropped),
            ]);
            object.extend(counts_object(&report.tally));
            object.insert("name".to_owned(), json!(name));
            if let Some(error) = &report.error {
                object.insert("error".to_owned(), json!(error.to_string()));
            }
            objects.push(object);
        }
        self.keys(json!({"sinks": objects}));
    }

    /// The alarms that were still raised at the end, each with its code.
    pub fn alarms(&mut self, alarms: &[Alarm]) {
        self.keys(json!({"alarms": alarms}));
    }

    /// The JSON object of a command line that could not be parsed.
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

    /// Prints everything. The rows go to standard output unless something else has it.
    pub fn print(&mut self, error: Option<&Error>) {
        let width = self
            .rows
            .iter()
            .map(|row| row.label.len())
            .max()
            .unwrap_or(0);
        let mut rows = String::new();
        for Row { label, text } in &self.rows {
            rows += &format!("{label:width$}  {}\n", printable(text));
        }
        rows += &self.text;

        // A reader that has gone is no failure of the run.
        if self.json || self.output_taken {
            _ = stderr().write_all(rows.as_bytes());
        } else {
            _ = stdout().write_all(rows.as_bytes());
        }

        if let Some(error) = error {
            log::error!("{error}");
            self.keys(json!({"error": worded(&error.to_string())}));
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

fn counts_object(counts: &[Count]) -> Map<String, Value> {
    counts
        .iter()
        .map(|each| (each.name.to_owned(), each.value.into()))
        .collect()
}
