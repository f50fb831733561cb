//! A signal as JSON, for recordings, the bus and the studio's state.

use grainline_proto::media::{AudioFormat, Range, Rate, Scan, Signal, VideoFormat, VideoSignal};
use grainline_proto::{Result, refuse};
use serde::{Deserialize, Serialize};

/// A [`Signal`] in the form in which it is stored and sent.
///
/// Names stay as text until [`SignalSpec::signal`] checks them. So a name that this release does
/// not know spoils only that signal, and not the file or message that holds it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SignalSpec {
    /// Frames a second, as a fraction.
    rate: String,
    video: Option<VideoSpec>,
    audio: Option<AudioSpec>,
    #[serde(default)]
    ancillary: bool,
}

impl SignalSpec {
    /// The stored form of `signal`.
    pub fn of(signal: &Signal) -> Self {
        Self {
            rate: format!("{}/{}", signal.rate.num(), signal.rate.den()),
            video: signal.video.as_ref().map(VideoSpec::of),
            audio: signal.audio.as_ref().map(AudioSpec::of),
            ancillary: signal.ancillary,
        }
    }

    /// The signal that is described, or why it is not one that we can carry.
    pub fn signal(&self) -> Result<Signal> {
        let rate = self.rate.parse()?;
        let audio = self.audio.as_ref().map(AudioSpec::format).transpose()?;
        let video = self
            .video
            .as_ref()
            .map(|video| video.signal(rate))
            .transpose()?;

        Ok(Signal {
            rate,
            video,
            audio,
            ancillary: self.ancillary,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct VideoSpec {
    width: u32,
    height: u32,
    scan: String,
    sampling: String,
    depth: u8,
    colorimetry: String,
    range: String,
    layout: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pixel_aspect: Option<String>,
}

impl VideoSpec {
    fn of(video: &VideoSignal) -> Self {
        let format = &video.format;
        let scan = match format.scan {
            Scan::Progressive => "progressive",
            Scan::Interlaced => "interlaced",
            Scan::Segmented => "segmented",
        };
        let range = match format.range {
            Range::Narrow => "narrow",
            Range::Full => "full",
        };

        Self {
            width: format.width,
            height: format.height,
            scan: scan.to_owned(),
            sampling: format.sampling.to_string(),
            depth: format.depth,
            colorimetry: format.colorimetry.to_string(),
            range: range.to_owned(),
            layout: video.layout.to_string(),
            pixel_aspect: format.pixel_aspect.map(|aspect| aspect.to_string()),
        }
    }

    fn signal(&self, rate: Rate) -> Result<VideoSignal> {
        let scan = match self.scan.trim().to_ascii_lowercase().as_str() {
            "progressive" => Scan::Progressive,
            "interlaced" => Scan::Interlaced,
            "segmented" => Scan::Segmented,
            _ => refuse!(
                "the scan is {:?}; it must be progressive, interlaced or segmented",
                self.scan
            ),
        };
        let video = VideoSignal {
            format: VideoFormat {
                width: self.width,
                height: self.height,
                scan,
                rate,
                sampling: self.sampling.parse()?,
                depth: self.depth,
                colorimetry: self.colorimetry.parse()?,
                range: self.range.parse()?,
                pixel_aspect: None,
            }
            .with_pixel_aspect(self.pixel_aspect.as_deref().map(str::parse).transpose()?),
            layout: self.layout.parse()?,
        };

        video.format.validate()?;
        video.layout.check(&video.format)?;
        Ok(video)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct AudioSpec {
    rate: u32,
    channels: usize,
    bits: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    channel_order: Option<String>,
}

impl AudioSpec {
    fn of(format: &AudioFormat) -> Self {
        Self {
            rate: format.rate,
            channels: format.channels,
            bits: format.bits,
            channel_order: format.order.map(|order| order.to_string()),
        }
    }

    fn format(&self) -> Result<AudioFormat> {
        let format = AudioFormat {
            rate: self.rate,
            channels: self.channels,
            bits: self.bits,
            order: None,
        };
        format.validate()?;

        let order = self.channel_order.as_deref().map(str::parse).transpose()?;
        Ok(format.with_order(order))
    }
}
