//! Any file that FFmpeg reads, as a source. One process decodes its pictures and another its sound.

use super::child::{Child, Launch};
use super::{as_file, conformed, planar};
use crate::{Clip, ClipInput, Next, Source, Track};
use grainline_proto::media::{
    AudioBlock, AudioFormat, Colorimetry, MAX_CHANNELS, Range, Rate, Sampling, Scan, Signal,
    Timecode, VideoFormat,
};
use grainline_proto::{Context, Error, Result, refuse};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::{fs::File, io::Read};

const PURPOSE: &str = "playing a file that is not raw, Y4M, WAV or a recording of ours";
/// A playlist may name other files, and nothing else.
const LOCAL: &str = "-protocol_whitelist file";

pub struct Probed {
    path: PathBuf,
    /// As it is best sent: 4:2:0 becomes 4:2:2 at 10 bits.
    pub video: Option<VideoFormat>,
    pub audio: Option<AudioFormat>,
    pub timecode: Option<Timecode>,
    /// Each of one channel, as MXF often has them, or else the first alone.
    audio_streams: usize,
}

fn video_of(stream: &Value) -> Option<VideoFormat> {
    let (text, side) = (
        |key: &str| stream[key].as_str().unwrap_or(""),
        |key: &str| u32::try_from(stream[key].as_u64()?).ok(),
    );
    let scan = if ["tt", "bb", "tb", "bt"].contains(&text("field_order")) {
        Scan::Interlaced
    } else {
        Scan::Progressive
    };
    let rates = ["avg_frame_rate", "r_frame_rate"].map(|key| text(key).parse::<Rate>().ok());
    let rate = rates
        .into_iter()
        .flatten()
        .min_by_key(|rate| !Rate::STANDARD.contains(rate))
        .unwrap_or(Rate::whole(25));
    let (mut format, pixels) = (
        VideoFormat::new(side("width")?, side("height")?, scan, rate),
        text("pix_fmt"),
    );
    if let Some(held) = pixels
        .parse::<grainline_proto::media::Layout>()
        .ok()
        .and_then(|layout| layout.sample_format())
        .filter(|held| held.sampling != Sampling::Yuv420 && held.depth > 8)
    {
        (format.sampling, format.depth) = (held.sampling, held.depth);
    }
    format.range = if text("color_range") == "pc" || format.sampling == Sampling::Rgb {
        Range::Full
    } else {
        Range::Narrow
    };
    format.colorimetry = match (text("color_transfer"), text("color_space")) {
        ("smpte2084", _) => Colorimetry::Bt2100Pq,
        ("arib-std-b67", _) => Colorimetry::Bt2100Hlg,
        (_, "bt2020nc" | "bt2020c") => Colorimetry::Bt2020,
        (_, "bt709") => Colorimetry::Bt709,
        (_, "bt470bg" | "smpte170m") => Colorimetry::Bt601,
        _ => format.colorimetry,
    };
    Some(format)
}

impl Probed {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display();
        File::open(path).or_input(format_args!("cannot read {name}"))?;
        let mut child = Launch::of("ffprobe")
            .with("-v error -of json -show_streams -show_format")
            .with(LOCAL)
            .word(as_file(path))
            .start(PURPOSE)?;
        let found: Value =
            serde_json::from_reader(std::io::BufReader::new(child.output()?.take(16 << 20)))
                .unwrap_or_default();
        child.finish().map_err(|error| {
            Error::input(format!("{name} is not a file that FFmpeg reads ({error})"))
        })?;
        let streams = |kind: &'static str| {
            found["streams"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(move |stream| stream["codec_type"] == kind)
        };
        let video = streams("video")
            .find(|stream| stream["disposition"]["attached_pic"] != 1)
            .and_then(video_of);
        let audio_streams = streams("audio")
            .take_while(|stream| stream["channels"] == 1)
            .count()
            .clamp(1, MAX_CHANNELS);
        let audio = streams("audio").next().map(|stream| {
            let channels = (stream["channels"].as_u64().unwrap_or(2) as usize)
                .clamp(audio_streams, MAX_CHANNELS);
            AudioFormat {
                rate: if stream["sample_rate"] == "96000" {
                    96_000
                } else {
                    48_000
                },
                channels,
                bits: 24,
            }
        });
        if video.is_none() && audio.is_none() {
            refuse!("{name} has no picture and no sound");
        }
        let tag = [&found["format"]]
            .into_iter()
            .chain(streams("video"))
            .chain(streams("data"))
            .find_map(|owner| owner["tags"]["timecode"].as_str());
        let timecode = tag.zip(video).and_then(|(text, format)| {
            // FFmpeg counts every frame, also above 30 Hz.
            let (start, frames) = text.split_at_checked(9)?;
            Timecode::parse(
                &format!(
                    "{start}{}",
                    frames.parse::<u32>().ok()? / format.rate.nominal().div_ceil(30).max(1)
                ),
                format.rate,
            )
            .ok()
        });
        Ok(Self {
            path: path.to_owned(),
            video,
            audio,
            timecode,
            audio_streams,
        })
    }

    fn launch(&self, looped: bool) -> Launch {
        Launch::ffmpeg()
            .with(LOCAL)
            .with(if looped { "-stream_loop -1 -i" } else { "-i" })
            .word(as_file(&self.path))
    }

    /// Its pictures in `format`, with bars where the shape differs.
    pub fn pictures(&self, format: VideoFormat, looped: bool) -> Result<Box<dyn Source>> {
        let own = self
            .video
            .ok_or_else(|| Error::input(format!("{} has no picture", self.path.display())))?;
        let mut filters = vec![match (own.scan, format.scan) {
            (Scan::Interlaced, Scan::Interlaced) => "fieldorder=tff".to_owned(),
            (Scan::Interlaced, _) => "bwdif".to_owned(),
            _ => "null".to_owned(),
        }];
        if (own.width, own.height) != (format.width, format.height) {
            // `setsar` takes pixels of an unstated shape as square.
            filters.push(format!(
                "setsar=sar:max=65535,pad=aspect={}/{}:x=-1:y=-1",
                format.width, format.height
            ));
        }
        filters.extend([
            format!("fps={}", format.rate.fraction()),
            conformed(
                &VideoFormat {
                    range: if own.sampling == Sampling::Rgb {
                        Range::Full
                    } else {
                        own.range
                    },
                    ..own
                },
                &format,
            ),
        ]);
        let mut child = self
            .launch(looped)
            .with("-map 0:V:0 -vf")
            .word(filters.join(","))
            .with("-vsync passthrough -f rawvideo -")
            .start(PURPOSE)?;
        let input = ClipInput::of_pipe(self.path.display().to_string(), child.output()?);
        Ok(Box::new(Decoded(
            Clip::new(input, format, planar(&format), false, None)?,
            child,
        )))
    }

    pub fn sound(&self, looped: bool) -> Result<Option<Box<dyn Track>>> {
        let Some(format) = self.audio else {
            return Ok(None);
        };
        let inputs: String = (0..self.audio_streams)
            .map(|index| format!("[0:a:{index}]"))
            .collect();
        let merged = if self.audio_streams > 1 {
            format!("amerge=inputs={},", self.audio_streams)
        } else {
            String::new()
        };
        let launch = self.launch(looped).with(&format!(
            "-filter_complex {inputs}{merged}aresample={}:first_pts=0 -vn -ac {} -f s24le -",
            format.rate, format.channels
        ));
        let mut child = launch.start(PURPOSE)?;
        Ok(Some(Box::new(DecodedSound {
            pipe: child.output()?,
            child: Some(child),
            format,
        })))
    }
}

struct Decoded(Clip, Child);

impl Source for Decoded {
    fn signal(&self) -> Signal {
        self.0.signal()
    }

    fn next(&mut self) -> Result<Next> {
        match self.0.next() {
            ending @ (Ok(Next::End) | Err(_)) => self.1.finish().and(ending),
            other => other,
        }
    }
}

struct DecodedSound {
    pipe: File,
    child: Option<Child>,
    format: AudioFormat,
}

impl Track for DecodedSound {
    fn format(&self) -> AudioFormat {
        self.format
    }

    fn read(&mut self, _: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        let (mut bytes, wanted) = (Vec::new(), length * self.format.block_bytes());
        (&self.pipe)
            .take(wanted as u64)
            .read_to_end(&mut bytes)
            .or_failed("cannot read FFmpeg's sound")?;
        samples.extend(AudioBlock::from_bytes(self.format, &bytes).samples);
        self.child
            .take_if(|_| bytes.len() < wanted)
            .map_or(Ok(()), |mut child| child.finish())
    }
}
