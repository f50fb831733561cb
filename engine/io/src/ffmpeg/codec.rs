//! Compressed recordings, for disks that cannot take the signal as it is.

use super::arguments::{as_file, audio_input, picture_input, planar, write_timecode};
use super::child::{Consumer, Launch, is_installed, not_installed};
use super::colour::{conforming_filters, tagging_filter};
use crate::record::{AncillaryBeside, Interlude, Recorder, next_numbered, refuse_existing};
use crate::{Count, Sink};
use grainline_proto::media::{
    AudioFormat, Colorimetry, Frame, Layout, PixelAspect, Range, Sampling, Scan, Signal, TimeSpan,
    VideoFormat,
};
use grainline_proto::pixel::Converter;
use grainline_proto::{Result, fail, refuse};
use std::path::{Path, PathBuf};

const PURPOSE: &str = "recording with a codec";
const MIN_WIDTH: u32 = 256;
const MIN_HEIGHT: u32 = 120;
/// The pictures that may wait for the encoder.
const PICTURE_QUEUE: usize = 4;
/// The only rate at which FFmpeg writes audio into MXF.
const MXF_SAMPLE_RATE: u32 = 48_000;

/// The video codec of a compressed recording. Both are 4:2:2 at 10 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    /// DNxHR HQX, or its forerunner in DNxHD for interlaced 1920x1080.
    Dnxhr,
    /// ProRes 422 HQ.
    Prores,
}

impl Codec {
    /// FFmpeg's options for pictures of `format`, or why it would tag them falsely in this file.
    fn encoder_options(self, format: &VideoFormat, path: &Path) -> Result<String> {
        let is_interlaced = format.scan == Scan::Interlaced;
        let shape = format.pixel_shape();
        let is_full_hd = format.width == 1920 && format.height == 1080;

        let encoder = match self {
            Self::Prores if is_interlaced && is_mxf(path) => refuse!(
                "FFmpeg tags ProRes in MXF as progressive, and this is {format}; record a .mov \
                 file, or leave `codec` out"
            ),
            Self::Prores => "-c:v prores -profile:v 3",
            Self::Dnxhr if is_mxf(path) && shape != PixelAspect::SQUARE => refuse!(
                "FFmpeg tags DNxHR in MXF as having square pixels, and those of {format} are \
                 {shape}; record a .mov file, or leave `codec` out"
            ),
            // DNxHR has no fields. This is the profile of DNxHD that HQX took the place of.
            Self::Dnxhr if is_interlaced && is_full_hd => "-c:v dnxhd -b:v 185M",
            Self::Dnxhr if is_interlaced => refuse!(
                "DNxHR is progressive, DNxHD is interlaced only at 1920x1080, and this is {format}; \
                 record a .mov file with `codec = prores`, or leave `codec` out"
            ),
            Self::Dnxhr => "-c:v dnxhd -profile:v dnxhr_hqx",
        };

        // In a movie, `tb` and `bt` are fields whose rows alternate, with the top or bottom first.
        let fields = match (is_interlaced, format.is_bottom_field_first()) {
            (false, _) => "-field_order progressive",
            (true, false) => "-flags +ildct -field_order tb",
            (true, true) => "-flags +ildct -field_order bt",
        };
        Ok(format!("{encoder} {fields}"))
    }

    /// The filters that tag pictures of `format` for this codec.
    fn tagging_filters(self, format: &VideoFormat) -> String {
        let shape = format.pixel_shape();
        let tags = format!(
            "{},setsar=sar={}/{}:max=1000000",
            tagging_filter(format),
            shape.width(),
            shape.height()
        );

        // ProRes has one code for each curve and matrix, where FFmpeg has several names.
        match (self, format.colorimetry) {
            (Self::Prores, Colorimetry::Bt601) => {
                tags + ",setparams=color_trc=bt709:colorspace=smpte170m"
            }
            (Self::Prores, Colorimetry::Bt2020) => tags + ",setparams=color_trc=bt709",
            _ => tags,
        }
    }
}

/// The file that is being written.
struct OpenFile {
    encoder: Consumer,
    ancillary: AncillaryBeside,
    format: VideoFormat,
    frames: i64,
}

impl OpenFile {
    /// Whether it has reached `length`, to the nearest frame.
    fn has_reached(&self, length: TimeSpan) -> bool {
        let rate = self.format.rate;
        rate.span_of(self.frames) + rate.period() / 2 > length
    }
}

/// A sink that has FFmpeg write MXF or MOV files, with uncompressed audio.
///
/// A new file begins with each segment, and whenever the video format changes.
pub struct CodecRecorder {
    path: PathBuf,
    codec: Codec,
    signal: Signal,
    /// The length of each file, if the recording is cut into segments.
    segment: Option<TimeSpan>,
    converter: Converter,
    file: Option<OpenFile>,
    files_started: u64,
    interlude: Interlude,
}

impl CodecRecorder {
    /// Refuses what [`CodecRecorder::new`] would, and touches nothing. Returns the layout that the
    /// recorder reads.
    pub fn check(path: &Path, signal: &Signal, segmented: bool) -> Result<Layout> {
        Recorder::check(path, signal, segmented)?;

        let format = match signal.format() {
            Some(format) if format.width >= MIN_WIDTH && format.height >= MIN_HEIGHT => format,
            // The first picture, if one ever comes, sets the layout.
            None => return Ok(Layout::Pgroup),
            _ => refuse!(
                "DNxHR and ProRes are recorded from {MIN_WIDTH}x{MIN_HEIGHT} up, and this is \
                 {signal}"
            ),
        };
        if !is_installed("ffmpeg") {
            return Err(not_installed(PURPOSE, "ffmpeg"));
        }
        Ok(planar(&format))
    }

    /// A recorder whose first file begins with its first picture. With `segment`, it writes
    /// numbered files of that length.
    pub fn new(
        path: &Path,
        codec: Codec,
        signal: &Signal,
        segment: Option<TimeSpan>,
    ) -> Result<Self> {
        let layout = Self::check(path, signal, segment.is_some())?;
        if let Some(format) = signal.format() {
            codec.encoder_options(&format, path)?;
        }
        if segment.is_none() {
            refuse_existing(&AncillaryBeside::path(path))?;
        }
        if let Some(audio) = signal.audio
            && is_mxf(path)
            && !audio.is_pcm()
            && audio.rate != MXF_SAMPLE_RATE
        {
            refuse!(
                "a compressed MXF file has its audio resampled to 48 kHz, which would destroy any \
                 data in {audio}; record a .mov file, or leave `codec` out"
            );
        }
        Ok(Self {
            path: path.to_owned(),
            codec,
            signal: *signal,
            segment,
            converter: Converter::new(layout),
            file: None,
            files_started: 0,
            interlude: Interlude::beside(path, segment),
        })
    }

    fn container_options(&self) -> String {
        if is_mxf(&self.path) {
            format!("-ar {MXF_SAMPLE_RATE} -f mxf")
        } else {
            // Fragments keep a MOV readable if it is never closed.
            "-f mov -movflags +empty_moov+delay_moov -frag_duration 1000000".to_owned()
        }
    }

    fn next_path(&self) -> PathBuf {
        if self.segment.is_none() && self.files_started == 0 {
            self.path.clone()
        } else {
            next_numbered(&self.path)
        }
    }

    fn start_file(&mut self, first: &Frame, format: VideoFormat) -> Result<OpenFile> {
        let path = self.next_path();
        let encoder_options = self.codec.encoder_options(&format, &path)?;

        // With -n, FFmpeg never overwrites a file.
        let mut launch = Launch::ffmpeg().options("-n");
        let pictures = launch.input(&picture_input(&format), PICTURE_QUEUE)?;
        let audio = match &self.signal.audio {
            Some(audio) => {
                let options = format!("{} {}", audio_input(audio), layout_options(audio, &path));
                Some(launch.input(&options, Consumer::AUDIO_QUEUE)?)
            }
            None => None,
        };

        let coded = VideoFormat {
            sampling: Sampling::Yuv422,
            depth: 10,
            range: Range::Narrow,
            ..format
        };
        let filters = [
            conforming_filters(&format, &coded),
            self.codec.tagging_filters(&coded),
        ];
        launch = launch
            .options("-vf")
            .argument(filters.join(","))
            .options(&encoder_options)
            .options("-c:a pcm_s24le -flush_packets 1");
        if let Some(timecode) = first.timecode {
            let timecode = write_timecode(timecode, format.rate);
            launch = launch.options("-timecode").argument(timecode);
        }
        launch = launch
            .options(&self.container_options())
            .argument(as_file(&path));

        self.converter = Converter::new(planar(&format));
        self.files_started += 1;
        Ok(OpenFile {
            encoder: Consumer {
                pictures,
                audio,
                child: launch.start(PURPOSE)?,
            },
            ancillary: AncillaryBeside::new(&path, format.rate),
            format,
            frames: 0,
        })
    }

    fn close_file(&mut self) -> Result<()> {
        let Some(file) = self.file.take() else {
            return Ok(());
        };
        let finished = file.encoder.finish().and(file.ancillary.close());
        finished.map_err(|error| error.within(self.path.display()))
    }

    /// Closes the file, and says why FFmpeg took no more of it.
    fn fail_file(&mut self) -> Result<()> {
        self.close_file()?;
        fail!("ffmpeg has stopped writing {}", self.path.display())
    }
}

/// The input options that tell FFmpeg what the channels are for, where the file can say that.
fn layout_options(audio: &AudioFormat, path: &Path) -> &'static str {
    // FFmpeg would otherwise take any six channels for 5.1.
    const UNDEFINED: &str = "-guess_layout_max 2";

    let Some(order) = audio.order else {
        return UNDEFINED;
    };
    match (order.to_string().as_str(), audio.channels) {
        ("51", 6) if !is_mxf(path) => "-channel_layout 5.1",
        ("71", 8) if !is_mxf(path) => "-channel_layout 7.1",
        _ => {
            log::warn!(
                "{} keeps every audio channel, but cannot say that they are {order}; an \
                 uncompressed recording can",
                path.display()
            );
            UNDEFINED
        }
    }
}

fn is_mxf(path: &Path) -> bool {
    crate::has_extension(path, "mxf")
}

impl Sink for CodecRecorder {
    fn layout(&self) -> Option<Layout> {
        self.signal.format().map(|format| planar(&format))
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(picture) = &frame.picture else {
            self.close_file()?;
            return self.interlude.write(frame);
        };
        self.interlude.end()?;

        if let Some(file) = &self.file {
            let is_full = self.segment.is_some_and(|length| file.has_reached(length));
            if is_full || file.format != picture.format {
                self.close_file()?;
            }
        }
        let file = match self.file.take() {
            Some(file) => file,
            None => self.start_file(frame, picture.format)?,
        };
        let file = self.file.insert(file);
        file.frames += 1;
        file.ancillary.write(frame)?;

        if let Some(pipe) = &file.encoder.audio
            && let Some(format) = self.signal.audio
        {
            let mut samples = Vec::new();
            frame.audio_or_silence(format).append_to(&mut samples);
            if pipe.send(samples).is_err() {
                return self.fail_file();
            }
        }

        let bytes = self.converter.bytes(picture)?.to_vec();
        if file.encoder.pictures.send(bytes).is_err() {
            return self.fail_file();
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.close_file()?;
        self.interlude.end()?;
        Ok(vec![Count::new("files", self.files_started)])
    }
}
