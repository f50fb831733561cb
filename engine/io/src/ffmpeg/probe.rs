//! What ffprobe says about a file, and the formats that we make of it.

use super::arguments::{LOCAL_FILES_ONLY, as_file};
use super::child::Launch;
use grainline_proto::media::{
    AudioFormat, Colorimetry, Layout, MAX_CHANNELS, Range, Rate, Sampling, Scan, VideoFormat,
};
use grainline_proto::{Error, Result};
use serde::Deserialize;
use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::path::Path;

const MAX_REPORT_BYTES: u64 = 16 << 20;
/// The rate of a video stream that states none.
const FALLBACK_RATE: Rate = Rate::whole(25);

/// The parts of ffprobe's JSON that we use. It leaves out whatever it does not know.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Report {
    streams: Vec<Stream>,
    format: Container,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Container {
    tags: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Stream {
    codec_type: StreamKind,
    disposition: Disposition,
    tags: HashMap<String, String>,

    width: Option<u32>,
    height: Option<u32>,
    field_order: String,
    avg_frame_rate: String,
    r_frame_rate: String,
    pix_fmt: String,
    color_range: String,
    color_transfer: String,
    color_space: String,

    channels: Option<usize>,
    sample_rate: String,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StreamKind {
    Video,
    Audio,
    Data,
    #[default]
    #[serde(other)]
    Other,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Disposition {
    /// It is 1 for a still such as an album's cover.
    attached_pic: u8,
}

impl Report {
    /// Runs ffprobe on a file. If ffprobe is missing, the error says that `purpose` needs it.
    pub fn of(path: &Path, purpose: &str) -> Result<Self> {
        let mut child = Launch::of("ffprobe")
            .options("-v error -of json -show_streams -show_format")
            .options(LOCAL_FILES_ONLY)
            .argument(as_file(path))
            .start(purpose)?;
        let json = BufReader::new(child.output()?.take(MAX_REPORT_BYTES));
        let report = serde_json::from_reader(json).unwrap_or_default();

        child.finish().map_err(|error| {
            let name = path.display();
            Error::input(format!("{name} is not a file that FFmpeg reads ({error})"))
        })?;
        Ok(report)
    }

    fn streams(&self, kind: StreamKind) -> impl Iterator<Item = &Stream> {
        let all = self.streams.iter();
        all.filter(move |stream| stream.codec_type == kind)
    }

    /// The format in which the first moving picture is best sent.
    pub fn video(&self) -> Option<VideoFormat> {
        self.streams(StreamKind::Video)
            .find(|stream| stream.disposition.attached_pic != 1)?
            .video_format()
    }

    /// How many audio streams are played: all the first ones that have one channel each, as MXF
    /// often has them, or else the first alone.
    pub fn audio_streams(&self) -> usize {
        self.streams(StreamKind::Audio)
            .take_while(|stream| stream.channels == Some(1))
            .count()
            .clamp(1, MAX_CHANNELS)
    }

    /// The format in which the audio is sent: 24 bits, at 48 kHz unless it is at 96 kHz.
    pub fn audio(&self) -> Option<AudioFormat> {
        let first = self.streams(StreamKind::Audio).next()?;
        let channels = first.channels.unwrap_or(2);
        Some(AudioFormat {
            rate: match first.sample_rate.as_str() {
                "96000" => 96_000,
                _ => 48_000,
            },
            channels: channels.clamp(self.audio_streams(), MAX_CHANNELS),
            bits: 24,
            order: None,
        })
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
}

impl Stream {
    fn video_format(&self) -> Option<VideoFormat> {
        let mut format = VideoFormat::new(self.width?, self.height?, self.scan(), self.rate());

        // Anything else, such as 4:2:0 or 8 bits, is sent as the usual 4:2:2 at 10 bits.
        if let Ok(layout) = self.pix_fmt.parse::<Layout>()
            && let Some(samples) = layout.sample_format()
            && samples.sampling != Sampling::Yuv420
            && samples.depth > 8
        {
            format.sampling = samples.sampling;
            format.depth = samples.depth;
        }

        format.range = if self.color_range == "pc" || format.sampling == Sampling::Rgb {
            Range::Full
        } else {
            Range::Narrow
        };
        format.colorimetry = self.colorimetry().unwrap_or(format.colorimetry);
        Some(format)
    }

    fn scan(&self) -> Scan {
        match self.field_order.as_str() {
            "tt" | "bb" | "tb" | "bt" => Scan::Interlaced,
            _ => Scan::Progressive,
        }
    }

    /// Of the two rates that ffprobe gives, a standard one is preferred, and then the average.
    fn rate(&self) -> Rate {
        [&self.avg_frame_rate, &self.r_frame_rate]
            .into_iter()
            .filter_map(|text| text.parse().ok())
            .min_by_key(|rate| !Rate::STANDARD.contains(rate))
            .unwrap_or(FALLBACK_RATE)
    }

    fn colorimetry(&self) -> Option<Colorimetry> {
        match (self.color_transfer.as_str(), self.color_space.as_str()) {
            ("smpte2084", _) => Some(Colorimetry::Bt2100Pq),
            ("arib-std-b67", _) => Some(Colorimetry::Bt2100Hlg),
            (_, "bt2020nc" | "bt2020c") => Some(Colorimetry::Bt2020),
            (_, "bt709") => Some(Colorimetry::Bt709),
            (_, "bt470bg" | "smpte170m") => Some(Colorimetry::Bt601),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_read_past_covers_and_unknown_streams() {
        let json = r#"{"streams": [
            {"codec_type": "video", "width": 600, "height": 600,
             "disposition": {"attached_pic": 1}},
            {"codec_type": "subtitle"},
            {"codec_type": "video", "width": 1920, "height": 1080, "field_order": "tt",
             "avg_frame_rate": "0/0", "r_frame_rate": "25/1", "pix_fmt": "yuv420p"},
            {"codec_type": "audio", "channels": 1, "sample_rate": "44100"},
            {"codec_type": "audio", "channels": 1},
            {"codec_type": "data", "tags": {"timecode": "10:00:00:00"}}
        ]}"#;
        let report: Report = serde_json::from_str(json).unwrap();

        assert_eq!(report.video(), "1080i50".parse().ok());
        let audio = report.audio().unwrap();
        assert_eq!(audio.rate, 48_000);
        assert_eq!(audio.channels, 2);
        assert_eq!(report.timecode(), Some("10:00:00:00"));
    }
}
