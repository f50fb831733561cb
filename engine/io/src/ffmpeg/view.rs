//! Small pictures for people: a window, or a live MPEG-DASH proxy.

use super::arguments::{NO_PROBING, audio_input};
use super::audio_proxy::AudioProxy;
use super::child::{Consumer, Launch, is_installed, not_installed};
use super::dash;
use crate::{Count, Sink};
use grainline_proto::media::{
    AudioBlock, AudioFormat, DataDetector, Frame, Picture, Rate, Signal, VideoFormat,
};
use grainline_proto::pixel::{Shrinker, ShrunkSize};
use grainline_proto::{Result, fail, refuse};
use std::path::{Path, PathBuf};

const PURPOSE: &str = "the picture";

const WINDOW_WIDTH: usize = 1280;
const WINDOW_MAX_RATE: u32 = 60;
/// The pictures that may wait for a player.
const WINDOW_QUEUE: usize = 2;
/// If none of these is set, there is no desktop to open a window on.
const DESKTOP_VARIABLES: [&str; 3] = ["DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"];

const PROXY_WIDTH: usize = 640;
const PROXY_MAX_RATE: u32 = 30;
const PROXY_MAX_CHANNELS: usize = 2;
/// The pictures that may wait for the proxy's encoder.
const PROXY_QUEUE: usize = 16;
/// The most frames of a gap that are filled in a proxy.
const MAX_REPEATS: u64 = 120;
/// A proxy goes on with audio alone once this many frames in a row have had no picture.
const MAX_FRAMES_WITHOUT_PICTURE: u64 = 25;
/// A proxy that fails within this many seconds is not started again.
const MIN_SECONDS_TO_RESTART: u64 = 5;

/// The raw pictures that a child is given: shrunk, in 8-bit RGB, and perhaps at a lower rate.
struct SmallVideo {
    width: usize,
    height: usize,
    rate: Rate,
}

impl SmallVideo {
    fn input_options(&self) -> String {
        format!(
            "-f rawvideo -pixel_format rgb24 -video_size {}x{} -framerate {}",
            self.width,
            self.height,
            self.rate.fraction()
        )
    }
}

/// One run of the player or the encoder, which lasts while the format does.
struct Run {
    consumer: Consumer,
    format: VideoFormat,
    /// One frame in this many is shown.
    step: u64,
    frames: u64,
}

/// A sink that shows shrunk pictures in a window, or writes them with audio as a DASH proxy.
pub struct Viewer {
    /// The proxy's manifest, or `None` for a window.
    manifest: Option<PathBuf>,
    /// The format of the proxy's audio. A window has none.
    audio: Option<AudioFormat>,
    detector: DataDetector,
    shrinker: Shrinker,
    run: Option<Run>,
    /// It takes the place of `run` while a proxy's signal has no video.
    audio_alone: Option<AudioProxy>,
    frames_without_picture: u64,
    /// The number that the next frame has if none is lost.
    next_number: u64,
    restarts: u64,
}

impl Viewer {
    /// Refuses what [`Viewer::new`] would, and touches nothing.
    pub fn check(manifest: Option<&Path>, signal: &Signal) -> Result<()> {
        if signal.video.is_none() && (manifest.is_none() || signal.audio.is_none()) {
            refuse!("it takes video, and the signal has only {signal}");
        }
        match manifest {
            Some(_) if is_installed("ffmpeg") => Ok(()),
            Some(_) => Err(not_installed("a DASH proxy", "ffmpeg")),
            None => check_window(),
        }
    }

    /// A proxy with this manifest, or else a window. Either starts with the first frame.
    pub fn new(manifest: Option<&Path>, signal: &Signal) -> Result<Self> {
        Self::check(manifest, signal)?;

        let is_proxy = manifest.is_some();
        let audio = match signal.audio {
            Some(audio) if is_proxy => Some(proxy_format(audio)),
            _ => None,
        };
        Ok(Self {
            manifest: manifest.map(Path::to_owned),
            audio,
            detector: DataDetector::default(),
            shrinker: Shrinker::new(if is_proxy { PROXY_WIDTH } else { WINDOW_WIDTH }),
            run: None,
            audio_alone: None,
            frames_without_picture: 0,
            next_number: 0,
            restarts: 0,
        })
    }

    fn is_proxy(&self) -> bool {
        self.manifest.is_some()
    }

    fn start(&self, format: VideoFormat) -> Result<Run> {
        let max_rate = match self.manifest {
            Some(_) => PROXY_MAX_RATE,
            None => WINDOW_MAX_RATE,
        };
        let step = u64::from(format.rate.nominal().div_ceil(max_rate));
        let rate = Rate::new(
            format.rate.num().into(),
            u64::from(format.rate.den()) * step,
        );
        let ShrunkSize { width, height, .. } = self.shrinker.size(&format);
        let video = SmallVideo {
            width,
            height,
            rate: rate.unwrap_or(format.rate),
        };

        let consumer = match &self.manifest {
            Some(manifest) => start_proxy(manifest, &video, self.audio)?,
            None => start_window(&video)?,
        };
        Ok(Run {
            consumer,
            format,
            step,
            frames: 0,
        })
    }

    /// Gives the child a frame, after `repeats` silent copies of its picture. Returns false if the
    /// child takes no more.
    fn show(&mut self, frame: &Frame, picture: &Picture, repeats: u64) -> Result<bool> {
        self.run.take_if(|run| run.format != picture.format);
        let run = match self.run.take() {
            Some(run) => run,
            None => self.start(picture.format)?,
        };
        let run = self.run.insert(run);

        // The picture is shrunk at most once, and only if it is shown.
        let mut shrunk: Option<Vec<u8>> = None;
        for turn in 0..=repeats {
            let is_repeat = turn < repeats;

            if let Some(pipe) = &run.consumer.audio
                && let Some(format) = self.audio
            {
                let mut frame = frame.clone();
                if is_repeat {
                    frame.audio = None;
                }
                // A child that has gone shows at its pictures.
                _ = pipe.send(proxy_audio(&frame, format, &mut self.detector));
            }

            if run.frames.is_multiple_of(run.step) {
                let bytes = match shrunk.take() {
                    Some(bytes) => bytes,
                    None => {
                        let image = self.shrinker.shrink(picture)?;
                        image.in_bt709().pixels.into_flattened()
                    }
                };
                if is_repeat {
                    shrunk = Some(bytes.clone());
                }
                if run.consumer.pictures.send(bytes).is_err() {
                    return Ok(false);
                }
            }
            run.frames += 1;
        }
        Ok(true)
    }

    /// Gives a proxy the audio of a frame that has no picture.
    fn play_audio_alone(&mut self, frame: &Frame) -> Result<()> {
        let (Some(manifest), Some(audio)) = (&self.manifest, &frame.audio) else {
            return Ok(());
        };

        // Audio that only outlasts the pictures a little must not cost the proxy its segments.
        self.frames_without_picture += 1;
        if self.run.is_some() && self.frames_without_picture < MAX_FRAMES_WITHOUT_PICTURE {
            return Ok(());
        }
        self.run = None;

        let format = proxy_format(audio.format);
        self.audio = Some(format);
        self.audio_alone.take_if(|proxy| proxy.format != format);
        let mut missed = frame.number.saturating_sub(self.next_number);
        self.next_number = frame.number + 1;

        let proxy = match &mut self.audio_alone {
            Some(proxy) => proxy,
            None => {
                missed = 0;
                self.audio_alone
                    .insert(AudioProxy::start(manifest, format)?)
            }
        };
        let samples = proxy_audio(frame, format, &mut self.detector);
        proxy.write(samples, missed.min(MAX_REPEATS))
    }

    /// Ends a run whose child has gone. A proxy that had been working starts again with the next
    /// frame, and anything else is an error.
    fn recover(&mut self) -> Result<()> {
        let Some(mut run) = self.run.take() else {
            return Ok(());
        };
        let error = run.consumer.child.failure();

        if !self.is_proxy() {
            return Err(error.within("the monitor has closed"));
        }
        if run.frames < MIN_SECONDS_TO_RESTART * u64::from(run.format.rate.nominal()) {
            return Err(error.within("the proxy has stopped"));
        }
        log::warn!("the proxy starts again: {error}");
        self.restarts += 1;
        Ok(())
    }
}

impl Sink for Viewer {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return self.play_audio_alone(frame);
        };
        self.audio_alone = None;
        self.frames_without_picture = 0;

        let missed = frame.number.saturating_sub(self.next_number);
        self.next_number = frame.number + 1;

        // A proxy's timeline must keep up with the clock, so lost frames are stood in for.
        let repeats = if self.is_proxy() && self.run.is_some() {
            missed.min(MAX_REPEATS)
        } else {
            0
        };
        if !self.show(frame, picture, repeats)? {
            self.recover()?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        if let Some(run) = self.run.take() {
            run.consumer.finish()?;
        }
        if let Some(proxy) = self.audio_alone.take() {
            proxy.finish()?;
        }
        Ok(vec![Count::new("ffmpeg_restarts", self.restarts)])
    }
}

fn check_window() -> Result<()> {
    if !is_installed("ffplay") && !is_installed("mpv") {
        return Err(not_installed("the monitor", "ffplay or mpv"));
    }
    let is_set = |name| std::env::var_os(name).is_some();
    if !DESKTOP_VARIABLES.into_iter().any(is_set) {
        fail!(
            "the monitor needs a desktop, and DISPLAY is not set; use a .png or .mpd sink instead"
        );
    }
    Ok(())
}

/// Starts ffplay, or mpv if there is only that. Either shows each picture as soon as it comes.
fn start_window(video: &SmallVideo) -> Result<Consumer> {
    let use_mpv = !is_installed("ffplay") && is_installed("mpv");
    let mut launch = Launch::of(if use_mpv { "mpv" } else { "ffplay" });
    let (pictures, descriptor) = launch.pipe(WINDOW_QUEUE)?;

    let options = if use_mpv {
        format!(
            "--no-terminal --untimed --title=Grainline --demuxer=rawvideo \
             --demuxer-rawvideo-mp-format=rgb24 --demuxer-rawvideo-w={} --demuxer-rawvideo-h={} \
             fd://{descriptor}",
            video.width, video.height
        )
    } else {
        format!(
            "-v error -autoexit -window_title Grainline -probesize 32 -vf setpts=0 {} \
             pipe:{descriptor}",
            video.input_options()
        )
    };
    Ok(Consumer {
        pictures,
        audio: None,
        child: launch.options(&options).start(PURPOSE)?,
    })
}

fn start_proxy(
    manifest: &Path,
    video: &SmallVideo,
    audio: Option<AudioFormat>,
) -> Result<Consumer> {
    let mut launch = Launch::ffmpeg().options("-y");
    let picture_input = format!("{NO_PROBING} {}", video.input_options());
    let pictures = launch.input(&picture_input, PROXY_QUEUE)?;
    let audio = match &audio {
        Some(format) => Some(launch.input(&audio_input(format), Consumer::AUDIO_QUEUE)?),
        None => None,
    };

    Ok(Consumer {
        pictures,
        audio,
        child: dash::add_output(launch, manifest, Some(video.rate))?.start(PURPOSE)?,
    })
}

fn proxy_format(audio: AudioFormat) -> AudioFormat {
    AudioFormat {
        channels: audio.channels.min(PROXY_MAX_CHANNELS),
        ..audio.as_pcm()
    }
}

/// The bytes of a frame's first audio channels, as many as `format` has. If the frame has fewer,
/// they are repeated. A channel of data is silent, since it would play as noise at full scale.
fn proxy_audio(frame: &Frame, format: AudioFormat, detector: &mut DataDetector) -> Vec<u8> {
    let all = frame.audio_or_silence(format);
    detector.watch(&all);

    let mut samples = Vec::new();
    for instant in all.samples.chunks_exact(all.format.channels) {
        for (channel, &sample) in instant.iter().enumerate().cycle().take(format.channels) {
            samples.push(if detector.is_data(channel) { 0 } else { sample });
        }
    }

    let mut bytes = Vec::new();
    AudioBlock { format, samples }.append_to(&mut bytes);
    bytes
}
