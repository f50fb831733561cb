//! A file as the input of FFmpeg's decoders, which all give its streams one timeline.

use crate::ffmpeg::arguments::{LOCAL_FILES_ONLY, as_file};
use crate::ffmpeg::child::Launch;
use crate::ffmpeg::probe::Report;
use grainline_proto::media::Rate;
use grainline_proto::{Context, Result};
use std::ffi::OsString;
use std::io::read_to_string;
use std::path::{Path, PathBuf};

pub const PURPOSE: &str = "playing a file that is not raw, Y4M, WAV or a recording of ours";

/// Lets FFmpeg look as far as the next key frame of a long GOP. It stops when it knows enough.
const PROBING: &str = "-analyzeduration 15M -probesize 100M";
/// The containers whose timeline does not depend on which streams are read.
const INDEXED: [&str; 4] = ["mov", "matroska", "mxf", "avi"];

/// A file, or a numbered sequence of images.
#[derive(Clone)]
pub struct Input {
    pub path: PathBuf,
    /// The rate at which images are shown, if this is a sequence.
    pub image_rate: Option<Rate>,
    /// The streams that every decoder must read.
    timeline_streams: Vec<usize>,
}

impl Input {
    pub fn new(path: &Path, image_rate: Option<Rate>) -> Self {
        Self {
            path: path.to_owned(),
            image_rate,
            timeline_streams: Vec::new(),
        }
    }

    /// What messages call it.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// The arguments that name it to FFmpeg or ffprobe.
    pub fn arguments(&self) -> Vec<OsString> {
        let mut options = format!("{LOCAL_FILES_ONLY} {PROBING}");
        if let Some(rate) = self.image_rate {
            // By itself FFmpeg looks only for a first number below 5.
            options += &format!(
                " -f image2 -start_number_range 200000 -framerate {}",
                rate.fraction()
            );
        }

        let mut arguments: Vec<_> = options.split(' ').map(OsString::from).collect();
        arguments.extend(["-i".into(), as_file(&self.path)]);
        arguments
    }

    /// Has every decoder read both the video and the audio, where that matters.
    ///
    /// In a transport stream and its like, FFmpeg takes the start of time, and the size of each jump
    /// in the timestamps, from the streams that it reads.
    pub fn share_timeline(&mut self, report: &Report) {
        let container = &report.format.format_name;
        if let Some(video) = report.video()
            && let Some(audio) = report.audio().first()
            && !INDEXED.iter().any(|name| container.starts_with(name))
        {
            self.timeline_streams = vec![video.index, audio.index];
        }
    }

    /// FFmpeg with this input, and ready for the options of an output.
    pub fn decoder(&self) -> Launch {
        let mut launch = self.opened();
        if !self.timeline_streams.is_empty() {
            launch = launch
                .options(&self.timeline_maps())
                .options("-c copy -f null /dev/null");
        }
        launch
    }

    fn opened(&self) -> Launch {
        // A player goes on through any amount of damage.
        Launch::ffmpeg()
            .options("-max_error_rate 1")
            .arguments(&self.arguments())
    }

    fn timeline_maps(&self) -> String {
        let maps = self.timeline_streams.iter();
        maps.map(|index| format!("-map 0:{index} ")).collect()
    }

    /// The second at which the first frame that can be decoded from a stream is due.
    pub fn start_of(&self, stream: usize) -> Result<f64> {
        let mut launch = self
            .opened()
            .options(&format!("-map 0:{stream} {}", self.timeline_maps()));
        for copied in 1..=self.timeline_streams.len() {
            launch = launch.options(&format!("-c:{copied} copy"));
        }
        let mut child = launch
            .options("-vsync passthrough -enc_time_base:0 -1 -frames:0 1 -f framecrc -")
            .start(PURPOSE)?;
        let listing = read_to_string(child.output()?).or_failed("cannot read FFmpeg's output")?;
        child.finish().map_err(|error| error.within(self.name()))?;

        // A stream with no frame has nothing that could be out of place.
        Ok(first_time_in(&listing).unwrap_or(0.0))
    }
}

/// Reads the first stream's time base, and the timestamp of its first frame.
fn first_time_in(listing: &str) -> Option<f64> {
    let after = |start: &str| listing.lines().find_map(|line| line.strip_prefix(start));
    let number = |text: &str| text.trim().parse::<f64>().ok();

    let (numerator, denominator) = after("#tb 0:")?.split_once('/')?;
    let timestamp = after("0,")?.split(',').nth(1)?;
    Some(number(timestamp)? * number(numerator)? / number(denominator)?)
}
