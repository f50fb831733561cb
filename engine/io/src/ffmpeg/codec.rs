//! Compressed recordings, for disks that cannot take the signal as it is.

use super::child::{Child, Launch, Pipe};
use super::{as_file, conformed, picture_input, planar, sound_input, tagged};
use crate::{Count, Sink};
use grainline_proto::media::{
    Frame, Layout, Range, Sampling, Scan, Signal, TimeSpan, VideoFormat, VideoSignal,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Result, fail, refuse};
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    /// DNxHR HQX.
    Dnxhr,
    /// ProRes 422 HQ.
    Prores,
}

struct Running {
    pictures: Pipe,
    sound: Option<Pipe>,
    child: Child,
    format: VideoFormat,
    frames: i64,
}

pub struct CodecRecorder {
    path: PathBuf,
    codec: Codec,
    signal: Signal,
    segment: Option<TimeSpan>,
    converter: Converter,
    running: Option<Running>,
    files: u64,
}

impl CodecRecorder {
    /// Refuses what [`CodecRecorder::new`] would, and touches nothing. Returns the layout that it reads.
    pub fn check(path: &Path, signal: &Signal, segmented: bool) -> Result<Layout> {
        crate::record::Recorder::check(path, signal, segmented)?;
        let Some(VideoSignal { format, .. }) = signal
            .video
            .filter(|video| video.format.width >= 256 && video.format.height >= 120)
        else {
            refuse!("DNxHR and ProRes are recorded from 256x120 up, and this is {signal}");
        };
        if !Launch::is_installed("ffmpeg") {
            fail!(
                "recording with a codec needs ffmpeg, which is not installed; on Debian, run `sudo apt install ffmpeg`"
            );
        }
        Ok(planar(&format))
    }

    pub fn new(
        path: &Path,
        codec: Codec,
        signal: &Signal,
        segment: Option<TimeSpan>,
    ) -> Result<Self> {
        let converter = Converter::new(Self::check(path, signal, segment.is_some())?);
        Ok(Self {
            path: path.to_owned(),
            codec,
            signal: *signal,
            segment,
            converter,
            running: None,
            files: 0,
        })
    }

    fn start(&mut self, first: &Frame, format: VideoFormat) -> Result<Running> {
        let (mut launch, is_mxf) = (
            Launch::ffmpeg().with("-n"),
            self.path
                .extension()
                .is_some_and(|kind| kind.eq_ignore_ascii_case("mxf")),
        );
        let pictures = launch.input(&picture_input(&format), 4)?;
        let sound = self
            .signal
            .audio
            .map(|audio| launch.input(&sound_input(&audio), 1024))
            .transpose()?;
        let coded = VideoFormat {
            sampling: Sampling::Yuv422,
            depth: 10,
            range: Range::Narrow,
            ..format
        };
        let codec = match (self.codec, format.scan) {
            (Codec::Dnxhr, _) => "-c:v dnxhd -profile:v dnxhr_hqx",
            (Codec::Prores, Scan::Interlaced) => "-c:v prores -profile:v 3 -flags +ildct",
            (Codec::Prores, _) => "-c:v prores -profile:v 3",
        };
        launch = launch
            .with("-vf")
            .word(format!("{},{}", conformed(&format, &coded), tagged(&coded)))
            .with(codec)
            .with("-c:a pcm_s24le -flush_packets 1");
        if let Some(timecode) = first.timecode {
            // FFmpeg counts every frame, also above 30 Hz.
            let (text, frames) = (
                timecode.to_string(),
                u32::from(timecode.parts()[3]) * format.rate.nominal().div_ceil(30),
            );
            launch = launch.with(&format!("-timecode {}{frames:02}", &text[..9]));
        }
        // Fragments keep a MOV readable if it is never closed.
        launch = launch.with(if is_mxf {
            "-ar 48000 -f mxf"
        } else {
            "-f mov -movflags +empty_moov+delay_moov -frag_duration 1000000"
        });
        let path = if self.segment.is_none() && self.files == 0 {
            self.path.clone()
        } else {
            crate::record::next_numbered(&self.path)
        };
        (self.converter, self.files) = (Converter::new(planar(&format)), self.files + 1);
        Ok(Running {
            pictures,
            sound,
            child: launch
                .word(as_file(&path))
                .start("recording with a codec")?,
            format,
            frames: 0,
        })
    }

    fn close(&mut self) -> Result<()> {
        let Some(Running {
            pictures,
            sound,
            mut child,
            ..
        }) = self.running.take()
        else {
            return Ok(());
        };
        drop((pictures, sound));
        child
            .finish()
            .map_err(|error| error.within(self.path.display()))
    }
}

impl Sink for CodecRecorder {
    fn layout(&self) -> Option<Layout> {
        self.signal.video.map(|video| planar(&video.format))
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            return Ok(());
        };
        let is_over = |running: &Running| {
            self.segment.is_some_and(|length| {
                running.format.rate.span_of(running.frames) + running.format.rate.period() / 2
                    > length
            })
        };
        if self
            .running
            .as_ref()
            .is_some_and(|running| running.format != picture.format || is_over(running))
        {
            self.close()?;
        }
        let running = self
            .running
            .take()
            .map_or_else(|| self.start(frame, picture.format), Ok)?;
        let (running, mut samples) = (self.running.insert(running), Vec::new());
        self.signal
            .audio
            .inspect(|&audio| frame.audio_or_silence(audio).append_to(&mut samples));
        running.frames += 1;
        let heard = running
            .sound
            .as_ref()
            .is_none_or(|pipe| pipe.send(samples).is_ok());
        if !heard
            || running
                .pictures
                .send(self.converter.bytes(picture)?.to_vec())
                .is_err()
        {
            self.close()?;
            fail!("ffmpeg has stopped writing {}", self.path.display());
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.close().map(|()| vec![Count::new("files", self.files)])
    }
}
