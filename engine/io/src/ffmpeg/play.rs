//! Any file that FFmpeg reads, as a source. One process decodes its pictures and another its audio.

use super::arguments::{LOCAL_FILES_ONLY, as_file, planar, read_timecode};
use super::child::{Child, Launch};
use super::colour::{conforming_filters, field_order};
use super::probe::Report;
use crate::{Clip, ClipInput, Next, Source, Track};
use grainline_proto::media::{AudioBlock, AudioFormat, Scan, Signal, Timecode, VideoFormat};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

const PURPOSE: &str = "playing a file that is not raw, Y4M, WAV or a recording of ours";

/// A file whose contents are known, and which FFmpeg can be asked to decode.
pub struct Probed {
    path: PathBuf,
    /// The format in which its video is best sent: 4:2:0 becomes 4:2:2 at 10 bits.
    pub video: Option<VideoFormat>,
    /// The format in which its audio is decoded.
    pub audio: Option<AudioFormat>,
    /// The timecode of its first frame, at the rate of `video`.
    pub timecode: Option<Timecode>,
    /// How many of its audio streams are merged into one.
    audio_streams: usize,
}

impl Probed {
    /// Asks ffprobe what a file holds, and refuses one that has neither video nor audio.
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display();
        File::open(path).or_input(format_args!("cannot read {name}"))?;

        let report = Report::of(path, PURPOSE)?;
        let video = report.video();
        let audio = report.audio();
        if video.is_none() && audio.is_none() {
            refuse!("{name} has no picture and no sound");
        }

        Ok(Self {
            path: path.to_owned(),
            video,
            audio,
            timecode: video.and_then(|format| read_timecode(report.timecode()?, format.rate)),
            audio_streams: report.audio_streams(),
        })
    }

    /// FFmpeg with the file as its input.
    fn decoder(&self, looped: bool) -> Launch {
        let mut launch = Launch::ffmpeg().options(LOCAL_FILES_ONLY);
        if looped {
            launch = launch.options("-stream_loop -1");
        }
        launch.options("-i").argument(as_file(&self.path))
    }

    /// Starts decoding its pictures into `format`, with bars where the shape differs.
    pub fn pictures(&self, format: VideoFormat, looped: bool) -> Result<Box<dyn Source>> {
        let Some(own_format) = self.video else {
            refuse!("{} has no picture", self.path.display());
        };

        let mut child = self
            .decoder(looped)
            .options("-map 0:V:0 -vf")
            .argument(picture_filters(&own_format, &format))
            .options("-vsync passthrough -f rawvideo -")
            .start(PURPOSE)?;

        let input = ClipInput::of_pipe(self.path.display().to_string(), child.output()?);
        let clip = Clip::new(input, format, planar(&format), false, None)?;
        Ok(Box::new(DecodedPictures { clip, child }))
    }

    /// Starts decoding its audio. Returns `None` if it has none.
    pub fn sound(&self, looped: bool) -> Result<Option<Box<dyn Track>>> {
        let Some(format) = self.audio else {
            return Ok(None);
        };

        let mut graph: String = (0..self.audio_streams)
            .map(|index| format!("[0:a:{index}]"))
            .collect();
        if self.audio_streams > 1 {
            graph += &format!("amerge=inputs={},", self.audio_streams);
        }
        graph += &format!("aresample={}:first_pts=0", format.rate);

        let mut child = self
            .decoder(looped)
            .options("-filter_complex")
            .argument(graph)
            .options(&format!("-vn -ac {} -f s24le -", format.channels))
            .start(PURPOSE)?;
        Ok(Some(Box::new(DecodedAudio {
            pipe: child.output()?,
            child: Some(child),
            format,
        })))
    }
}

/// The filters that bring a file's pictures to the scan, shape, rate and samples of `to`.
fn picture_filters(from: &VideoFormat, to: &VideoFormat) -> String {
    let fields = match (from.scan, to.scan) {
        (Scan::Interlaced, Scan::Interlaced) => &format!("fieldorder={}", field_order(to)),
        (Scan::Interlaced, _) => "bwdif",
        _ => "null",
    };
    let mut filters = vec![fields.to_owned()];

    if from.width != to.width || from.height != to.height {
        // `setsar` takes pixels of an unstated shape as square.
        filters.push(format!(
            "setsar=sar:max=65535,pad=aspect={}/{}:x=-1:y=-1",
            to.width, to.height
        ));
    }
    filters.push(format!("fps={}", to.rate.fraction()));
    filters.push(conforming_filters(from, to));
    filters.join(",")
}

/// The raw pictures that a decoder writes, read as a clip.
struct DecodedPictures {
    clip: Clip,
    child: Child,
}

impl Source for DecodedPictures {
    fn signal(&self) -> Signal {
        self.clip.signal()
    }

    fn next(&mut self) -> Result<Next> {
        let next = self.clip.next();
        if matches!(next, Ok(Next::End) | Err(_)) {
            // If the decoder failed, its error says more than the short pipe does.
            self.child.finish()?;
        }
        next
    }
}

/// The raw samples that a decoder writes, read as a track.
struct DecodedAudio {
    pipe: File,
    /// It is `None` once the decoder has ended.
    child: Option<Child>,
    format: AudioFormat,
}

impl Track for DecodedAudio {
    fn format(&self) -> AudioFormat {
        self.format
    }

    fn read(&mut self, _: u64, length: usize, samples: &mut Vec<i32>) -> Result<()> {
        let wanted = length * self.format.block_bytes();
        let mut bytes = Vec::new();
        (&self.pipe)
            .take(wanted as u64)
            .read_to_end(&mut bytes)
            .or_failed("cannot read FFmpeg's sound")?;
        samples.extend(AudioBlock::from_bytes(self.format, &bytes).samples);

        if bytes.len() < wanted
            && let Some(mut child) = self.child.take()
        {
            child.finish()?;
        }
        Ok(())
    }
}
