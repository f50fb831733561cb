//! One pass through a file: its decoders, read in step, a frame at a time.

use super::audio::{DecodedAudio, FileAudio};
use super::captions::DecodedCaptions;
use super::cdp::Triplet;
use super::changes::{self, Changes};
use super::input::{Input, PURPOSE};
use crate::Track;
use crate::ffmpeg::arguments::planar;
use crate::ffmpeg::child::Child;
use grainline_net::memory;
use grainline_proto::media::{Buffer, Pool, Shared, Unique, VideoFormat};
use grainline_proto::{Context, Result, refuse};
use std::fs::File;
use std::io::{ErrorKind, Read};

/// Audio that outlasts the pictures by less than this part of a second is a codec's padding.
const PADDING_DIVISOR: usize = 20;

/// All that is needed to start a pass.
pub struct Plan {
    pub input: Input,
    /// The format of the pictures that come out.
    pub format: VideoFormat,
    /// The place of the video among the file's streams.
    pub video_index: usize,
    /// The filters that give pictures of `format`.
    pub filters: String,
    pub audio: Option<FileAudio>,
    /// The second at which the first sample is due.
    pub audio_start: f64,
    /// The second at which the first picture is due, if captions are to be read.
    pub captions_start: Option<f64>,
}

/// What a file has for one frame of the output.
#[derive(Clone)]
pub struct Period {
    pub picture: Shared<Buffer>,
    /// Interleaved audio, which falls short where the file's has ended.
    pub samples: Vec<i32>,
    pub captions: Vec<Triplet>,
}

/// The running decoders of one pass. It lasts as long as the longer of the video and the audio.
pub struct Pass {
    name: String,
    format: VideoFormat,
    /// The decoder of the pictures, until they end.
    decoder: Option<Child>,
    pictures: File,
    audio: Option<DecodedAudio>,
    captions: Option<DecodedCaptions>,
    /// The latest picture, which is held while the audio goes on.
    latest: Option<Shared<Buffer>>,
    /// The frames that have been given out.
    frames: i64,
    /// What the decoder of the pictures complained of, once it has ended.
    pub complaints: Option<String>,
}

impl Pass {
    /// Starts the decoders, which then wait until they are read. `changes` watches the pictures.
    pub fn start(plan: &Plan, changes: Option<Changes>) -> Result<Self> {
        let input = &plan.input;
        let mut launch = input.decoder();
        let mut filters = plan.filters.clone();
        if let Some(mut changes) = changes {
            launch = launch.listen(move |line| changes.read(line));
            filters = format!("{},{filters}", changes::FILTER);
        }

        // With `cfr`, the first picture also fills the time before it is due.
        let mut decoder = launch
            .options(&format!("-map 0:{} -vf", plan.video_index))
            .argument(filters)
            .options(&format!(
                "-vsync cfr -r {} -f rawvideo -",
                plan.format.rate.fraction()
            ))
            .start(PURPOSE)?;

        let audio = plan
            .audio
            .as_ref()
            .map(|audio| audio.decode(input, plan.audio_start));
        let captions = plan
            .captions_start
            .map(|start| DecodedCaptions::start(input, plan.video_index, start));
        Ok(Self {
            name: input.name(),
            format: plan.format,
            pictures: decoder.output()?,
            decoder: Some(decoder),
            audio: audio.transpose()?,
            captions: captions.transpose()?,
            latest: None,
            frames: 0,
            complaints: None,
        })
    }

    /// Reads the next frame, with `length` samples of each channel. It is `None` at the end.
    pub fn next(&mut self, length: usize, pool: &mut Pool<Buffer>) -> Result<Option<Period>> {
        let was_holding = self.decoder.is_none();
        if !was_holding {
            self.read_picture(pool)?;
        }
        let Some(picture) = self.latest.clone() else {
            let cause = self
                .complaints
                .as_deref()
                .unwrap_or("FFmpeg gives no cause");
            refuse!("{} has no picture that can be decoded ({cause})", self.name);
        };

        if self.decoder.is_none() {
            let Some(audio) = &mut self.audio else {
                return Ok(None);
            };
            let padding = audio.format().rate as usize / PADDING_DIVISOR;
            if !audio.has_left(if was_holding { 1 } else { padding })? {
                return Ok(None);
            }
        }

        let mut period = Period {
            picture,
            samples: Vec::new(),
            captions: Vec::new(),
        };
        if let Some(audio) = &mut self.audio {
            audio.read(0, length, &mut period.samples)?;
        }
        if let Some(captions) = &mut self.captions {
            // A picture is shown in the frame whose start is nearest to it.
            let end = (self.frames as f64 + 0.5) / self.format.rate.as_f64();
            period.captions = captions.read_until(end)?;
        }
        self.frames += 1;
        Ok(Some(period))
    }

    /// Makes the decoder's next picture the latest, or sees the decoder out.
    fn read_picture(&mut self, pool: &mut Pool<Buffer>) -> Result<()> {
        let bytes = planar(&self.format).frame_bytes(&self.format);
        let mut buffer = match pool.take() {
            Some(buffer) => buffer,
            None => Unique::new(memory::allocate_one(bytes)?),
        };
        self.decoder.iter().for_each(|child| child.set_due(true));
        let read = self.pictures.read_exact(&mut buffer[..bytes]);
        self.decoder.iter().for_each(|child| child.set_due(false));
        // Sharing is what returns a buffer to the pool, so an unfilled one is shared too.
        let buffer = pool.share(buffer);

        if read
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::UnexpectedEof)
            && let Some(mut decoder) = self.decoder.take()
        {
            decoder.finish().map_err(|error| error.within(&self.name))?;
            self.complaints = decoder.complaints();
            return Ok(());
        }
        read.or_failed("cannot read FFmpeg's pictures")?;
        self.latest = Some(buffer);
        Ok(())
    }
}
