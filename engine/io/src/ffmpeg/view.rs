//! Small pictures for people: a window, or a live MPEG-DASH proxy.

use super::child::{Child, Launch, Pipe};
use super::{AT_ONCE, as_file, sound_input};
use crate::{Count, Sink};
use grainline_proto::media::{AudioBlock, AudioFormat, Frame, Picture, Rate, Signal, VideoFormat};
use grainline_proto::pixel::{Shrinker, ShrunkSize};
use grainline_proto::{Result, fail, refuse};
use std::path::{Path, PathBuf};

const PLAYERS: [&str; 2] = ["ffplay", "mpv"];
const PROXY_WIDTH: usize = 640;
const WINDOW_WIDTH: usize = 1280;
/// A longer gap is not filled.
const MAX_REPEATS: u64 = 120;

struct Running {
    pictures: Pipe,
    sound: Option<Pipe>,
    child: Child,
    format: VideoFormat,
    /// One frame in this many is shown.
    step: u64,
    frames: u64,
}

pub struct Viewer {
    /// `None` for a window.
    manifest: Option<PathBuf>,
    audio: Option<AudioFormat>,
    shrinker: Shrinker,
    running: Option<Running>,
    next_number: u64,
    restarts: u64,
}

impl Viewer {
    pub fn check(manifest: Option<&Path>, signal: &Signal) -> Result<()> {
        if signal.video.is_none() {
            refuse!("it takes video, and the signal has only {signal}");
        }
        let (needed, purpose) = if manifest.is_some() {
            (&["ffmpeg"][..], "a DASH proxy")
        } else {
            (&PLAYERS[..], "the monitor")
        };
        if !needed.iter().any(|program| Launch::is_installed(program)) {
            fail!(
                "{purpose} needs {}, which is not installed; on Debian, run `sudo apt install ffmpeg`",
                needed.join(" or ")
            );
        }
        if manifest.is_none()
            && ["DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"]
                .iter()
                .all(|name| std::env::var_os(name).is_none())
        {
            fail!(
                "the monitor needs a desktop, and DISPLAY is not set; use a .png or .mpd sink instead"
            );
        }
        Ok(())
    }

    pub fn new(manifest: Option<&Path>, signal: &Signal) -> Result<Self> {
        Self::check(manifest, signal)?;
        let audio = signal
            .audio
            .filter(|_| manifest.is_some())
            .map(|audio| AudioFormat {
                channels: audio.channels.min(2),
                ..audio
            });
        let shrinker = Shrinker::new(if manifest.is_some() {
            PROXY_WIDTH
        } else {
            WINDOW_WIDTH
        });
        Ok(Self {
            manifest: manifest.map(Path::to_owned),
            audio,
            shrinker,
            running: None,
            next_number: 0,
            restarts: 0,
        })
    }

    fn start(&self, format: VideoFormat) -> Result<Running> {
        let (ShrunkSize { width, height, .. }, step) = (
            self.shrinker.size(&format),
            u64::from(format.rate.nominal().div_ceil(if self.manifest.is_some() {
                30
            } else {
                60
            })),
        );
        let rate = Rate::new(
            format.rate.num().into(),
            u64::from(format.rate.den()) * step,
        )
        .unwrap_or(format.rate);
        let raw = format!(
            "-f rawvideo -pixel_format rgb24 -video_size {width}x{height} -framerate {}",
            rate.fraction()
        );
        let (pictures, sound, launch) = match &self.manifest {
            Some(manifest) => {
                let mut launch = Launch::ffmpeg().with("-y");
                let (pictures, sound) = (
                    launch.input(&format!("{AT_ONCE} {raw}"), 16)?,
                    self.audio
                        .map(|audio| launch.input(&sound_input(&audio), 1024))
                        .transpose()?,
                );
                (pictures, sound, dash(launch, manifest, rate)?)
            }
            None => {
                let player = PLAYERS
                    .into_iter()
                    .find(|player| Launch::is_installed(player))
                    .unwrap_or(PLAYERS[0]);
                let mut launch = Launch::of(player);
                let (pictures, descriptor) = launch.pipe(2)?;
                let options = match player {
                    "ffplay" => format!(
                        "-v error -autoexit -window_title Grainline -probesize 32 -vf setpts=0 {raw} pipe:{descriptor}"
                    ),
                    _ => format!(
                        "--no-terminal --untimed --title=Grainline --demuxer=rawvideo --demuxer-rawvideo-mp-format=rgb24 \
                         --demuxer-rawvideo-w={width} --demuxer-rawvideo-h={height} fd://{descriptor}"
                    ),
                };
                (pictures, None, launch.with(&options))
            }
        };
        Ok(Running {
            pictures,
            sound,
            child: launch.start("the picture")?,
            format,
            step,
            frames: 0,
        })
    }

    /// Returns false if the child takes no more.
    fn show(&mut self, frame: &Frame, picture: &Picture, times: u64) -> Result<bool> {
        let running = self
            .running
            .take()
            .filter(|running| running.format == picture.format)
            .map_or_else(|| self.start(picture.format), Ok)?;
        let (running, mut image) = (self.running.insert(running), None);
        for left in (0..times).rev() {
            if let Some((pipe, audio)) = running.sound.as_ref().zip(self.audio) {
                let (all, mut bytes) = (
                    Frame {
                        audio: frame.audio.clone().filter(|_| left == 0),
                        ..frame.clone()
                    }
                    .audio_or_silence(audio),
                    Vec::new(),
                );
                let first = all
                    .samples
                    .chunks_exact(all.format.channels)
                    .flat_map(|instant| instant.iter().cycle().take(audio.channels));
                AudioBlock {
                    format: audio,
                    samples: first.copied().collect(),
                }
                .append_to(&mut bytes);
                // A child that has gone shows at its pictures.
                _ = pipe.send(bytes);
            }
            if running.frames.is_multiple_of(running.step) {
                let bytes = image.take().map_or_else(
                    || {
                        self.shrinker
                            .shrink(picture)
                            .map(|image| image.in_bt709().pixels.into_flattened())
                    },
                    Ok,
                )?;
                image = (left > 0).then(|| bytes.clone());
                if running.pictures.send(bytes).is_err() {
                    return Ok(false);
                }
            }
            running.frames += 1;
        }
        Ok(true)
    }
}

/// Segments of a second, of which the last few are kept. Those of an earlier run are removed.
fn dash(launch: Launch, manifest: &Path, rate: Rate) -> Result<Launch> {
    let stem = manifest
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let folder = std::path::absolute(manifest)
        .ok()
        .and_then(|path| Some(path.parent()?.to_owned()))
        .unwrap_or_default();
    grainline_proto::Context::or_input(
        std::fs::create_dir_all(&folder),
        format_args!("cannot create {}", folder.display()),
    )?;
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let numbers = name
            .strip_prefix(&format!("{stem}-"))
            .and_then(|rest| rest.trim_end_matches(".tmp").strip_suffix(".m4s"));
        if numbers.is_some_and(|numbers| {
            numbers
                .trim_end_matches("init")
                .chars()
                .all(|c| c.is_ascii_digit() || c == '-')
        }) {
            // One that stays only takes room.
            _ = std::fs::remove_file(entry.path());
        }
    }
    let options = format!(
        "-vf scale=ceil(iw/2)*2:ceil(ih/2)*2:out_color_matrix=bt709,format=yuv420p -colorspace bt709 -color_primaries bt709 -color_trc bt709 \
         -c:v libx264 -preset ultrafast -tune zerolatency -threads 1 -crf 24 -maxrate 2M -bufsize 2M -g {} -c:a aac -aac_coder fast -b:a 128k \
         -f dash -seg_duration 1 -window_size 8 -extra_window_size 2 \
         -init_seg_name {stem}-$RepresentationID$-init.m4s -media_seg_name {stem}-$RepresentationID$-$Number$.m4s",
        rate.nominal()
    );
    // An absolute path is no option or URL, and without a protocol in front FFmpeg renames its files into place.
    Ok(launch.with(&options).word(
        std::path::absolute(manifest).map_or_else(|_| as_file(manifest), PathBuf::into_os_string),
    ))
}

impl Sink for Viewer {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        // A proxy's timeline must keep up with the clock, so frames that were lost are stood in for.
        let missed = frame
            .number
            .saturating_sub(std::mem::replace(&mut self.next_number, frame.number + 1));
        let times = if self.manifest.is_some() && self.running.is_some() {
            1 + missed.min(MAX_REPEATS)
        } else {
            1
        };
        if !self.show(frame, picture, times)?
            && let Some(mut running) = self.running.take()
        {
            let error = running.child.failure();
            if self.manifest.is_none()
                || running.frames < 5 * u64::from(picture.format.rate.nominal())
            {
                return Err(error.within(if self.manifest.is_none() {
                    "the monitor has closed"
                } else {
                    "the proxy has stopped"
                }));
            }
            log::warn!("the proxy starts again: {error}");
            self.restarts += 1;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        if let Some(Running {
            pictures,
            sound,
            mut child,
            ..
        }) = self.running.take()
        {
            drop((pictures, sound));
            child.finish()?;
        }
        Ok(vec![Count::new("ffmpeg_restarts", self.restarts)])
    }
}
