//! A signal as JSON, for recordings and the bus.

use grainline_proto::media::{AudioFormat, Layout, Scan, Signal, VideoFormat, VideoSignal};
use grainline_proto::{Error, Result};
use serde::{Deserialize, Serialize};

const SCANS: [(Scan, &str); 3] = [
    (Scan::Progressive, "progressive"),
    (Scan::Interlaced, "interlaced"),
    (Scan::Segmented, "segmented"),
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SignalSpec {
    /// Frames a second, as a fraction.
    rate: String,
    video: Option<VideoSpec>,
    audio: Option<AudioSpec>,
    #[serde(default)]
    ancillary: bool,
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
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct AudioSpec {
    rate: u32,
    channels: usize,
    bits: u8,
}

impl SignalSpec {
    pub fn of(signal: &Signal) -> Self {
        let video = signal
            .video
            .map(|VideoSignal { format, layout }| VideoSpec {
                width: format.width,
                height: format.height,
                scan: SCANS[format.scan as usize].1.to_owned(),
                sampling: format.sampling.to_string(),
                depth: format.depth,
                colorimetry: format.colorimetry.to_string(),
                range: ["narrow", "full"][format.range as usize].to_owned(),
                layout: layout.to_string(),
            });
        let audio = signal.audio.map(
            |AudioFormat {
                 rate,
                 channels,
                 bits,
             }| AudioSpec {
                rate,
                channels,
                bits,
            },
        );
        Self {
            rate: format!("{}/{}", signal.rate.num(), signal.rate.den()),
            video,
            audio,
            ancillary: signal.ancillary,
        }
    }

    pub fn signal(&self) -> Result<Signal> {
        let rate = self.rate.parse()?;
        let video = |spec: &VideoSpec| -> Result<VideoSignal> {
            let scan = SCANS
                .iter()
                .find(|scan| scan.1.eq_ignore_ascii_case(spec.scan.trim()));
            let scan = scan
                .ok_or_else(|| {
                    Error::input(format!(
                        "the scan is {:?}; it must be progressive, interlaced or segmented",
                        spec.scan
                    ))
                })?
                .0;
            let (sampling, colorimetry, range, layout) = (
                spec.sampling.parse()?,
                spec.colorimetry.parse()?,
                spec.range.parse()?,
                spec.layout.parse::<Layout>()?,
            );
            let format = VideoFormat {
                width: spec.width,
                height: spec.height,
                scan,
                rate,
                sampling,
                depth: spec.depth,
                colorimetry,
                range,
            };
            format
                .validate()
                .and_then(|()| layout.check(&format))
                .map(|()| VideoSignal { format, layout })
        };
        let audio = self.audio.as_ref().map(
            |&AudioSpec {
                 rate,
                 channels,
                 bits,
             }| AudioFormat {
                rate,
                channels,
                bits,
            },
        );
        audio.iter().try_for_each(AudioFormat::validate)?;
        Ok(Signal {
            rate,
            video: self.video.as_ref().map(video).transpose()?,
            audio,
            ancillary: self.ancillary,
        })
    }
}
