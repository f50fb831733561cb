//! A file whose contents are known, and the ways to play it.

use super::audio::FileAudio;
use super::cdp::CdpWriter;
use super::changes::Changes;
use super::conversion::Conversion;
use super::input::{Input, PURPOSE};
use super::pass::Plan;
use super::player::{Player, most_kept_frames};
use super::video::FileVideo;
use crate::ffmpeg::arguments::read_timecode;
use crate::ffmpeg::probe::Report;
use crate::{Source, Track};
use grainline_proto::media::{Colorimetry, Rate, Scan, Timecode, VideoFormat};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::path::Path;

/// FFmpeg itself doubts a guess at a container that scores no more than this.
const DOUBTFUL_SCORE: u8 = 25;
/// The demuxers that go by a file's name, or take nearly any bytes.
const CREDULOUS: [&str; 10] = [
    "rawvideo",
    "v210",
    "v210x",
    "bitpacked",
    "tty",
    "bin",
    "adf",
    "idf",
    "image2",
    "data",
];

/// How a file's video is to be played.
#[derive(Debug, Clone, Copy)]
pub struct Playing {
    /// The format to convert it to.
    pub format: VideoFormat,
    /// The colorimetry of the file, in case it states none.
    pub assumed_colorimetry: Option<Colorimetry>,
    /// Whether it starts again at its end.
    pub looped: bool,
    /// Whether the file's audio goes with it.
    pub audio: bool,
    /// Whether the file's captions go with it.
    pub captions: bool,
}

/// A file whose contents are known, and which FFmpeg can be asked to decode.
pub struct Probed {
    input: Input,
    report: Report,
    video: Option<FileVideo>,
    audio: Option<FileAudio>,
}

impl Probed {
    /// Asks ffprobe what a file holds, and refuses one that has neither video nor audio.
    pub fn open(path: &Path) -> Result<Self> {
        File::open(path).or_input(format_args!("cannot read {}", path.display()))?;
        Self::of(Input::new(path, None))
    }

    /// Opens numbered images such as `frame%04d.png`, to be shown at `rate`.
    pub fn open_sequence(pattern: &Path, rate: Rate) -> Result<Self> {
        Self::of(Input::new(pattern, Some(rate)))
    }

    fn of(mut input: Input) -> Result<Self> {
        let name = input.name();
        let report = Report::of(&input.arguments(), &name, PURPOSE)?;
        input.share_timeline(&report);

        let video = FileVideo::of(&report);
        let audio = FileAudio::of(&report);
        if video.is_none() && audio.is_none() {
            refuse!("{name} has no picture and no sound");
        }
        if video.as_ref().is_some_and(|video| video.format.width == 0) {
            refuse!("{name} is not a file that FFmpeg reads: none of its pictures can be decoded");
        }
        Ok(Self {
            input,
            report,
            video,
            audio,
        })
    }

    /// Whether FFmpeg knew the file by its contents and has decoded some of it, so that it is not
    /// raw video that happens to look like something.
    pub fn is_certain(&self) -> bool {
        let container = &self.report.format;
        container.probe_score > DOUBTFUL_SCORE
            && !CREDULOUS.contains(&container.format_name.as_str())
            && self.report.has_frames()
    }

    /// Whether it is one image.
    pub fn is_still(&self) -> bool {
        let container = &self.report.format.format_name;
        self.input.image_rate.is_none() && (container == "image2" || container.ends_with("_pipe"))
    }

    /// The format in which its video is best sent, if it has any.
    pub fn video_format(&self) -> Option<VideoFormat> {
        self.video.as_ref().map(|video| video.format)
    }

    /// The frames that it has in `format`, if they are so few that a loop is played from memory.
    pub fn frames_if_kept(&self, format: &VideoFormat) -> Option<usize> {
        if self.is_still() {
            return Some(1);
        }
        let seconds: f64 = self.report.format.duration.parse().ok()?;
        let frames = (seconds * format.rate.as_f64()).round() as usize;
        (frames <= most_kept_frames(format)).then_some(frames)
    }

    /// The timecode of its first frame, at this rate.
    pub fn timecode(&self, rate: Rate) -> Option<Timecode> {
        let own_rate = self.video_format()?.rate;
        Some(read_timecode(self.report.timecode()?, own_rate)?.converted(own_rate, rate))
    }

    /// Starts playing its video, and warns of all that the output will lack.
    pub fn play(&self, playing: Playing) -> Result<Box<dyn Source>> {
        let Some(video) = &self.video else {
            refuse!("{} has no picture", self.input.name());
        };
        let format = playing.format;
        let conversion = Conversion::new(video, playing.assumed_colorimetry, format);
        self.warn_of_streams(playing.audio);
        self.warn_of_pictures(video, &conversion, &format);

        // The whole file is moved so that its first picture starts on a frame of the output, which
        // keeps the audio in step to the sample. With no audio, that is the very first frame.
        let mut own_start = 0.0;
        if !self.is_still() {
            own_start = self.input.start_of(video.index)?;
        }
        let mut start = 0.0;
        if self.audio.is_some() {
            start = (own_start * format.rate.as_f64()).round() / format.rate.as_f64();
        }
        let shift = start - own_start;

        let mut plan = Plan {
            input: self.input.clone(),
            format,
            video_index: video.index,
            filters: format!(
                "settb=AVTB,setpts=PTS+round({shift}/TB),{}",
                conversion.filters()
            ),
            audio: None,
            audio_start: 0.0,
            captions_start: None,
        };
        if playing.audio
            && let Some(audio) = &self.audio
        {
            plan.audio_start = self.input.start_of(audio.index)? + shift;
            plan.audio = Some(audio.clone());
        }

        let mut captions = None;
        if playing.captions && video.has_captions {
            captions = CdpWriter::new(format.rate);
            if captions.is_some() {
                plan.captions_start = Some(start);
            } else {
                self.warn(&format!(
                    "captions, which are dropped: ST 334 has none at {} frames a second",
                    format.rate
                ));
            }
        }

        let awaits_captions = playing.captions && !video.has_captions;
        let follows_scan = video.frames_state_order && video.field_order.is_some();
        let changes = Changes::new(self.input.name(), follows_scan, awaits_captions);
        Ok(Box::new(Player::new(
            plan,
            captions,
            changes,
            playing.looped,
        )?))
    }

    /// Starts decoding its audio alone.
    pub fn sound(&self, looped: bool) -> Result<Box<dyn Track>> {
        let Some(audio) = &self.audio else {
            refuse!("{} has no sound", self.input.name());
        };
        self.warn_of_streams(true);

        Ok(Box::new(if looped {
            audio.decode_looped(&self.input)?
        } else {
            audio.decode(&self.input, 0.0)?
        }))
    }

    fn warn(&self, what: &str) {
        log::warn!("{} has {what}", self.input.name());
    }

    fn warn_of_streams(&self, plays_audio: bool) {
        let unplayed = self.report.unplayed();
        if !unplayed.is_empty() {
            self.warn(&format!(
                "streams that are dropped: {}",
                unplayed.join(", ")
            ));
        }
        if plays_audio
            && let Some(layout) = self
                .audio
                .as_ref()
                .and_then(|audio| audio.lost_layout.as_ref())
        {
            self.warn(&format!(
                "the channel layout {layout}, which is dropped: the channels keep their order, and \
                 are undefined unless `channel_order` names them"
            ));
        }
    }

    fn warn_of_pictures(&self, video: &FileVideo, conversion: &Conversion, to: &VideoFormat) {
        if video.samples.has_alpha {
            self.warn("alpha, which is dropped: the picture is laid over black");
        }
        if conversion.narrows_colours() {
            self.warn(&format!(
                "the HDR or wide gamut of {}, which is reduced to {}",
                video.format.colorimetry, to.colorimetry
            ));
        }
        if !self.is_still() && instants(&video.format) > instants(to) * 1.01 {
            self.warn(&format!(
                "the motion of {}, of which {} drops a part",
                video.format.name(),
                to.name()
            ));
        }

        let Some(stream) = self.report.video() else {
            return;
        };
        if ["smpte431", "smpte432", "smpte428"].contains(&stream.color_primaries.as_str()) {
            self.warn(&format!(
                "P3 or XYZ primaries, which are taken as those of {}",
                video.format.colorimetry
            ));
        }
        let of_frames = self
            .report
            .frames_of(stream)
            .flat_map(|frame| &frame.side_data_list);
        let has_hdr_metadata = of_frames.chain(&stream.side_data_list).any(|data| {
            ["Mastering", "Content light", "DOVI", "HDR"]
                .iter()
                .any(|kind| data.side_data_type.contains(kind))
        });
        if has_hdr_metadata {
            self.warn("HDR metadata, which is dropped");
        }
    }
}

/// The instants of motion that a format has in a second.
fn instants(format: &VideoFormat) -> f64 {
    match format.scan {
        Scan::Interlaced => format.rate.doubled().as_f64(),
        Scan::Progressive | Scan::Segmented => format.rate.as_f64(),
    }
}
