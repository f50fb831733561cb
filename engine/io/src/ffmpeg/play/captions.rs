//! The A/53 captions inside a file's pictures, read with their times.
//!
//! FFmpeg gives them out only through its `movie` source, which decodes the video once more.

use super::cdp::Triplet;
use super::input::{Input, PURPOSE};
use crate::ffmpeg::child::{Child, Launch};
use grainline_proto::{Context, Result};
use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader, Lines};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// A step in the timestamps of more than this many seconds is a splice, as it is to FFmpeg.
const MAX_STEP: f64 = 10.0;
/// Where the hexadecimal digits lie in a row of ffprobe's dump.
const HEX_COLUMNS: std::ops::Range<usize> = 10..50;

/// A running decoder of captions.
pub struct DecodedCaptions {
    lines: Lines<BufReader<File>>,
    child: Child,
    /// The second of the pass at which the latest picture is due.
    due: f64,
    /// The latest picture's own timestamp, in seconds.
    timestamp: Option<f64>,
    is_in_captions: bool,
}

impl DecodedCaptions {
    /// Starts decoding a stream whose first picture is due `start` seconds into the file.
    pub fn start(input: &Input, stream: usize, start: f64) -> Result<Self> {
        // Tiny pictures are listed too. They tell that time has passed where no captions come.
        let mut graph = b"movie=file\\\\:".to_vec();
        graph.extend(escaped(&escaped(input.path.as_os_str().as_bytes())));
        graph.extend(format!(":si={stream},crop=4:4,scale=4:4[out0+subcc]").bytes());

        let mut child = Launch::of("ffprobe")
            .options("-v error -show_data -show_entries packet=codec_type,pts_time,data")
            .options("-f lavfi -i")
            .argument(OsString::from_vec(graph))
            .start(PURPOSE)?;
        Ok(Self {
            lines: BufReader::new(child.output()?).lines(),
            child,
            due: start,
            timestamp: None,
            is_in_captions: false,
        })
    }

    /// Returns the caption data of the pictures that are due before second `end` of the pass.
    pub fn read_until(&mut self, end: f64) -> Result<Vec<Triplet>> {
        let mut bytes = Vec::new();
        while self.due < end {
            let Some(line) = self.lines.next() else {
                self.due = f64::INFINITY;
                self.child.finish()?;
                break;
            };
            let line = line.or_failed("cannot read FFmpeg's captions")?;

            if let Some(kind) = line.strip_prefix("codec_type=") {
                self.is_in_captions = kind == "subtitle";
            } else if self.is_in_captions {
                bytes.extend(dumped_bytes(&line));
            } else if let Some(Ok(timestamp)) =
                line.strip_prefix("pts_time=").map(str::parse::<f64>)
            {
                let step = timestamp - self.timestamp.replace(timestamp).unwrap_or(timestamp);
                if (0.0..MAX_STEP).contains(&step) {
                    self.due += step;
                }
            }
        }
        Ok(bytes.as_chunks().0.to_vec())
    }
}

/// The bytes of a row such as `00000000: fc94 20fd 8080    .. ...`. Any other line has none.
fn dumped_bytes(line: &str) -> Vec<u8> {
    let digits = match line.get(HEX_COLUMNS) {
        Some(columns) if line.starts_with("0000") => columns.replace(' ', ""),
        _ => return Vec::new(),
    };
    let byte_at = |at: usize| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    (0..digits.len()).step_by(2).filter_map(byte_at).collect()
}

/// Escapes text for one level of a filter graph. An option's value lies two levels deep.
fn escaped(text: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in text {
        if !byte.is_ascii_alphanumeric() {
            escaped.push(b'\\');
        }
        escaped.push(byte);
    }
    escaped
}
