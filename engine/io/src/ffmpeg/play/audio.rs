//! A file's audio: the format in which it is sent, and the process that decodes it.

use super::input::{Input, PURPOSE};
use crate::Track;
use crate::ffmpeg::child::{Child, Launch};
use crate::ffmpeg::probe::{Report, Stream};
use grainline_proto::media::{AudioBlock, AudioFormat, MAX_CHANNELS};
use grainline_proto::{Context, Result};
use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;

/// Audio that is further than this many seconds from its timestamps is cut or filled with silence.
const MAX_DRIFT: f64 = 0.02;
/// The same for codecs whose timestamps wander by a whole block, with no gap in the audio.
const MAX_DRIFT_OF_LOOSE_CODECS: f64 = 0.1;
const LOOSE_CODECS: [&str; 3] = ["wma", "vorbis", "cook"];
/// FFmpeg has the rear pair of 7.1 before the side pair, and ST 2110-30 has it after.
const SIDES_FIRST: &str = "channelmap=map=0|1|2|3|6|7|4|5:channel_layout=7.1";

/// The audio of a file.
#[derive(Clone)]
pub struct FileAudio {
    /// The format in which it is sent: 24 bits, at 48 kHz unless it is at 96 kHz.
    pub format: AudioFormat,
    /// The place of its first stream among the file's.
    pub index: usize,
    /// FFmpeg's name for its layout, if it has one that ST 2110-30 is not told.
    pub lost_layout: Option<String>,
    /// The filter graph that gives the samples.
    graph: String,
    /// Whether the graph itself holds the channels to one layout.
    has_layout: bool,
}

impl FileAudio {
    /// Describes the audio that is played, if the file has any.
    pub fn of(report: &Report) -> Option<Self> {
        let streams = report.audio();
        let first = streams.first()?;
        let rate = match first.sample_rate.as_str() {
            "96000" => 96_000,
            _ => 48_000,
        };
        let is_loose = LOOSE_CODECS
            .iter()
            .any(|codec| first.codec_name.starts_with(codec));
        let drift = if is_loose {
            MAX_DRIFT_OF_LOOSE_CODECS
        } else {
            MAX_DRIFT
        };

        let mut graph: String = streams
            .iter()
            .map(|stream| format!("[0:{}]", stream.index))
            .collect();
        if streams.len() > 1 {
            graph += &format!("amerge=inputs={},", streams.len());
        }
        graph += &format!("aresample={rate}");
        if report.video().is_some() {
            graph += &format!(":async=1:min_hard_comp={drift}");
        }

        // A broadcast may change its layout on the way, and is then mixed to the first.
        let layout = first.channel_layout.as_str();
        let has_layout =
            streams.len() == 1 && !["", "unknown"].contains(&layout) && !layout.contains(' ');
        if has_layout {
            graph += &format!(",aformat=channel_layouts={layout}");
        }
        let order = if has_layout { order_of(first) } else { None };
        if order == Some("71") {
            graph += &format!(",{SIDES_FIRST}");
        }

        let format = AudioFormat {
            rate,
            channels: first.channels.clamp(streams.len(), MAX_CHANNELS),
            bits: 24,
            order: None,
        };
        let is_lost = has_layout && order.is_none() && first.channels > 2;
        Some(Self {
            format: format.with_order(order.and_then(|order| order.parse().ok())),
            index: first.index,
            lost_layout: is_lost.then(|| layout.to_owned()),
            graph,
            has_layout,
        })
    }

    /// Starts decoding. The first sample is due `start` seconds into the file.
    pub fn decode(&self, input: &Input, start: f64) -> Result<DecodedAudio> {
        let mut decoded = self.run(input.decoder(), input)?;

        let offset = (start.abs() * f64::from(self.format.rate)).round() as usize;
        if start >= 0.0 {
            decoded.silence = offset * self.format.channels;
        } else {
            decoded.read(0, offset, &mut Vec::new())?;
        }
        Ok(decoded)
    }

    /// Starts decoding over and over, with no gap, for audio that has no pictures to keep up with.
    pub fn decode_looped(&self, input: &Input) -> Result<DecodedAudio> {
        let launch = Launch::ffmpeg()
            .options("-stream_loop -1")
            .arguments(&input.arguments());
        self.run(launch, input)
    }

    fn run(&self, launch: Launch, input: &Input) -> Result<DecodedAudio> {
        let mut launch = launch
            .options("-filter_complex")
            .argument(format!("{}[played]", self.graph))
            .options("-map [played]");
        if !self.has_layout {
            launch = launch.options(&format!("-ac {}", self.format.channels));
        }

        let mut child = launch.options("-f s24le -").start(PURPOSE)?;
        Ok(DecodedAudio {
            name: input.name(),
            pipe: child.output()?,
            child: Some(child),
            format: self.format,
            silence: 0,
            ahead: VecDeque::new(),
        })
    }
}

/// The groups of ST 2110-30 that a stream's layout amounts to.
fn order_of(stream: &Stream) -> Option<&'static str> {
    match stream.channel_layout.as_str() {
        "5.1" | "5.1(side)" => Some("51"),
        "downmix" => Some("LtRt"),
        // FFmpeg tags any eight channels of PCM as 7.1, so those must stay in their order.
        "7.1" if !stream.codec_name.starts_with("pcm_") => Some("71"),
        _ => None,
    }
}

/// The samples that a decoder writes, read as a track.
pub struct DecodedAudio {
    name: String,
    pipe: File,
    /// It is `None` once the decoder has ended.
    child: Option<Child>,
    format: AudioFormat,
    /// The samples of silence, over all channels, that are still to come before the decoder's.
    silence: usize,
    /// Interleaved samples that have been read, and not given out.
    ahead: VecDeque<i32>,
}

impl DecodedAudio {
    /// Whether at least `length` more samples of each channel will come.
    pub fn has_left(&mut self, length: usize) -> Result<bool> {
        let wanted = length * self.format.channels;
        let silence = self.silence.min(wanted.saturating_sub(self.ahead.len()));
        self.ahead.extend(std::iter::repeat_n(0, silence));
        self.silence -= silence;

        let missing = wanted.saturating_sub(self.ahead.len()) / self.format.channels;
        let mut bytes = Vec::new();
        (&self.pipe)
            .take((missing * self.format.block_bytes()) as u64)
            .read_to_end(&mut bytes)
            .or_failed("cannot read FFmpeg's sound")?;
        self.ahead
            .extend(AudioBlock::from_bytes(self.format, &bytes).samples);

        let has_enough = self.ahead.len() >= wanted;
        if !has_enough && let Some(mut child) = self.child.take() {
            child.finish().map_err(|error| error.within(&self.name))?;
        }
        Ok(has_enough)
    }
}

impl Track for DecodedAudio {
    fn format(&self) -> AudioFormat {
        self.format
    }

    fn read(&mut self, _: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        self.has_left(length)?;
        let count = self.ahead.len().min(length * self.format.channels);
        samples.extend(self.ahead.drain(..count));
        Ok(())
    }
}
