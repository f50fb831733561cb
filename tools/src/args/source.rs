//! The options that name a source, and describe its video, audio and ancillary data.

use super::parsers::bounded;
use super::processing::ProcessOptions;
use grainline_proto::Result;
use grainline_proto::media::{Colorimetry, Layout, Range, Sampling, VideoFormat};
use grainline_session::spec::{
    Bounded, EssenceSpec, InputSpec, LimitSpec, Numbers, SOURCES, Seconds, SourceSpec, VideoSpec,
};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct SourceOptions {
    #[arg(long, value_name = "SOURCE", help = SOURCES)]
    from: PathBuf,
    /// Stop after this many frames. Sound alone is cut into 50 a second
    #[arg(long, value_name = "N")]
    frames: Option<u64>,
    /// Start a file again at its end. Raw video that fits in memory is read once
    #[arg(long = "loop")]
    looped: bool,
    /// Stop after this long without a frame from the bus
    #[arg(long, value_name = "SECONDS")]
    idle: Option<Seconds>,
    #[command(flatten)]
    video: FormatOptions,
    #[command(flatten)]
    essences: EssenceOptions,
    /// Add timecode that starts here: 10:00:00:00, or 10:00:00;00 for drop-frame
    #[arg(long, value_name = "START")]
    timecode: Option<String>,
    #[command(flatten)]
    processing: ProcessOptions,
}

impl SourceOptions {
    pub fn spec(self) -> SourceSpec {
        SourceSpec {
            input: InputSpec {
                from: self.from,
                looped: self.looped,
                timecode: self.timecode,
            },
            limits: LimitSpec {
                frames: self.frames,
                idle: self.idle,
            },
            video: self.video.spec(),
            essences: self.essences.spec(),
            processing: self.processing.spec(),
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Video format")]
pub struct FormatOptions {
    /// Such as 2160p59.94, 1080i50 (fields a second), 1080psf25 or 4096x2160p24
    #[arg(long)]
    format: Option<VideoFormat>,
    /// 422, 444, 420 or rgb [default: what the layout holds, or 422]
    #[arg(long)]
    sampling: Option<Sampling>,
    /// 8, 10, 12 or 16 [default: what the layout holds, or 10]
    #[arg(long, value_name = "BITS")]
    depth: Option<u8>,
    /// bt601, bt709, bt2020, bt2100-pq or bt2100-hlg [default: bt601 for SD, or bt709]
    #[arg(long)]
    colorimetry: Option<Colorimetry>,
    /// narrow or full [default: narrow]
    #[arg(long)]
    range: Option<Range>,
    /// The form of raw video in a file, a pipe or crc: pgroup, v210, uyvy422, bgra, r210, r12b,
    /// r12l, or a planar name of FFmpeg's such as yuv422p10le [default: v210 for .v210, or pgroup]
    #[arg(long)]
    layout: Option<Layout>,
}

impl FormatOptions {
    pub fn spec(&self) -> VideoSpec {
        VideoSpec {
            format: self.format,
            sampling: self.sampling,
            depth: self.depth,
            colorimetry: self.colorimetry,
            range: self.range,
            layout: self.layout,
        }
    }

    /// The format that the options name, which is 2160p60 unless they say otherwise.
    pub fn or_uhd(&self) -> Result<VideoFormat> {
        let named = match self.format {
            Some(format) => format,
            None => "2160p60".parse()?,
        };
        self.spec().applied_to(named, self.layout)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sound and data")]
pub struct EssenceOptions {
    /// tone, silence, a WAV file, or none to leave the sound out
    #[arg(long, value_name = "SOURCE")]
    audio: Option<PathBuf>,
    /// Channels to generate, capture or listen for [default: 2, and up to 16 from a card]
    #[arg(long, value_name = "N", value_parser = bounded::<1, 64>())]
    channels: Option<Bounded<1, 64>>,
    /// 48000 or 96000, for a generator or --listen [default: 48000]
    #[arg(long, value_name = "HZ")]
    audio_rate: Option<u32>,
    /// 16 or 24, for a generator, a card or --listen; 32 to --listen for AES3 [default: 24]
    #[arg(long, value_name = "BITS")]
    audio_bits: Option<u8>,
    /// Keep these channels, in this order, such as 3,4 or 2,1,5-8
    #[arg(long, value_name = "LIST")]
    select: Option<Numbers>,
    /// A .jsonl file of ancillary packets, or none to leave them out
    #[arg(long, value_name = "SOURCE")]
    anc: Option<PathBuf>,
}

impl EssenceOptions {
    pub fn spec(self) -> EssenceSpec {
        EssenceSpec {
            audio: self.audio,
            channels: self.channels,
            audio_rate: self.audio_rate,
            audio_bits: self.audio_bits,
            select: self.select,
            anc: self.anc,
        }
    }
}
