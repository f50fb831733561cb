//! What ffprobe says about a file.

use super::child::Launch;
use grainline_proto::media::MAX_CHANNELS;
use grainline_proto::{Error, Result};
use serde::Deserialize;
use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{BufReader, Read};

const MAX_REPORT_BYTES: u64 = 16 << 20;
/// The packets that are decoded at first, to learn what only a frame tells.
const FIRST_PACKETS: usize = 4;
/// The video packets that are decoded on each further try. A stream that was cut in mid-GOP gives
/// no picture until its next key frame.
const FURTHER_PACKETS: [usize; 3] = [16, 80, 640];

/// The parts of ffprobe's JSON that we use. It leaves out whatever it does not know.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Report {
    pub streams: Vec<Stream>,
    pub format: Container,
    /// The first few decoded frames, of any stream.
    frames: Vec<DecodedFrame>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Container {
    pub format_name: String,
    /// How sure FFmpeg is of `format_name`, up to 100.
    pub probe_score: u8,
    /// In seconds.
    pub duration: String,
    tags: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Stream {
    pub index: usize,
    pub codec_type: StreamKind,
    pub codec_name: String,
    pub disposition: Disposition,
    pub tags: HashMap<String, String>,
    pub side_data_list: Vec<SideData>,

    pub width: u32,
    pub height: u32,
    pub sample_aspect_ratio: String,
    pub field_order: String,
    pub avg_frame_rate: String,
    pub r_frame_rate: String,
    pub pix_fmt: String,
    pub color_range: String,
    pub color_transfer: String,
    pub color_primaries: String,
    pub color_space: String,
    pub closed_captions: u8,

    pub channels: usize,
    pub channel_layout: String,
    pub sample_rate: String,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StreamKind {
    Video,
    Audio,
    Subtitle,
    Data,
    #[default]
    #[serde(other)]
    Other,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Disposition {
    /// It is 1 for a still such as an album's cover.
    attached_pic: u8,
    /// It is 1 for the stream of its kind that a player should choose.
    default: u8,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct DecodedFrame {
    stream_index: usize,
    pub interlaced_frame: u8,
    pub top_field_first: u8,
    pub side_data_list: Vec<SideData>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct SideData {
    pub side_data_type: String,
    /// The degrees by which a display matrix turns the picture.
    pub rotation: Option<f64>,
}

impl Report {
    /// Runs ffprobe with the arguments that name an input, which errors call `name`. If ffprobe is
    /// missing, the error says that `purpose` needs it.
    pub fn of(input: &[OsString], name: &str, purpose: &str) -> Result<Self> {
        let run = |options: String| {
            let mut child = Launch::of("ffprobe")
                .options("-v error -of json -show_streams -show_format -show_frames")
                .options(&options)
                .arguments(input)
                .start(purpose)?;
            let json = BufReader::new(child.output()?.take(MAX_REPORT_BYTES));
            let report: Self = serde_json::from_reader(json).unwrap_or_default();

            child.finish().map_err(|error| {
                Error::input(format!("{name} is not a file that FFmpeg reads ({error})"))
            })?;
            Ok::<_, Error>(report)
        };

        let mut report = run(format!("-read_intervals %+#{FIRST_PACKETS}"))?;
        for packets in FURTHER_PACKETS {
            let Some(video) = report.video() else { break };
            if report.frames_of(video).next().is_some() {
                break;
            }
            let index = video.index;
            report.frames = run(format!(
                "-select_streams {index} -read_intervals %+#{packets}"
            ))?
            .frames;
        }
        Ok(report)
    }

    /// Whether anything at all could be decoded.
    pub fn has_frames(&self) -> bool {
        !self.frames.is_empty()
    }

    /// The first decoded frames of a stream.
    pub fn frames_of(&self, stream: &Stream) -> impl Iterator<Item = &DecodedFrame> {
        let index = stream.index;
        self.frames
            .iter()
            .filter(move |frame| frame.stream_index == index)
    }

    fn streams(&self, kind: StreamKind) -> impl Iterator<Item = &Stream> {
        let all = self.streams.iter();
        all.filter(move |stream| stream.codec_type == kind)
    }

    /// The moving picture that is played: the first that is marked as the default, or the first.
    pub fn video(&self) -> Option<&Stream> {
        self.streams(StreamKind::Video)
            .filter(|stream| stream.disposition.attached_pic != 1)
            .min_by_key(|stream| (stream.width == 0, stream.disposition.default != 1))
    }

    /// The audio streams that are played: all the first ones that have one channel each, as MXF
    /// often has them, or else the default or the first alone.
    pub fn audio(&self) -> Vec<&Stream> {
        let usable = || {
            self.streams(StreamKind::Audio)
                .filter(|stream| stream.channels > 0)
        };
        let mono: Vec<_> = usable()
            .take_while(|stream| stream.channels == 1)
            .take(MAX_CHANNELS)
            .collect();
        if mono.len() > 1 {
            return mono;
        }
        Vec::from_iter(usable().min_by_key(|stream| stream.disposition.default != 1))
    }

    /// The first frame's timecode in FFmpeg's form, wherever the container keeps it.
    pub fn timecode(&self) -> Option<&str> {
        let streams = self
            .streams(StreamKind::Video)
            .chain(self.streams(StreamKind::Data));
        std::iter::once(&self.format.tags)
            .chain(streams.map(|stream| &stream.tags))
            .find_map(|tags| tags.get("timecode"))
            .map(String::as_str)
    }

    /// Describes each stream that is not played.
    pub fn unplayed(&self) -> Vec<String> {
        let mut played = self.audio();
        played.extend(self.video());

        let mut unplayed = Vec::new();
        for stream in &self.streams {
            let kind = match stream.codec_type {
                _ if played.iter().any(|other| other.index == stream.index) => continue,
                StreamKind::Video if stream.disposition.attached_pic == 1 => "a cover picture",
                StreamKind::Video => "further video",
                StreamKind::Audio => "further audio",
                StreamKind::Subtitle => "subtitles",
                StreamKind::Data if stream.tags.contains_key("timecode") => continue,
                StreamKind::Data => "data",
                StreamKind::Other => continue,
            };
            let codec = match stream.codec_name.as_str() {
                "" => "of an unknown kind",
                name => name,
            };
            unplayed.push(format!("{kind} (stream {}, {codec})", stream.index));
        }
        unplayed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_read_past_covers_and_unknown_streams() {
        let json = r#"{"streams": [
            {"index": 0, "codec_type": "video", "width": 600, "disposition": {"attached_pic": 1}},
            {"index": 1, "codec_type": "attachment"},
            {"index": 2, "codec_type": "video", "width": 1920},
            {"index": 3, "codec_type": "audio", "channels": 1},
            {"index": 4, "codec_type": "audio", "channels": 1},
            {"index": 5, "codec_type": "data", "tags": {"timecode": "10:00:00:00"}}
        ]}"#;
        let report: Report = serde_json::from_str(json).unwrap();

        assert_eq!(report.video().unwrap().index, 2);
        assert_eq!(report.audio().len(), 2);
        assert_eq!(report.timecode(), Some("10:00:00:00"));
        assert_eq!(report.unplayed().len(), 1);
    }
}
