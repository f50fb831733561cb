//! Reading what a stream holds from its `rtpmap` and `fmtp` lines.

use super::{Ancillary, Audio, Pace, Packing, Video};
use crate::media::{AudioFormat, Colorimetry, Range, Rate, Scan, TimeSpan, VideoFormat, squeeze};
use crate::wire::{EXTENDED_UDP, STANDARD_UDP};
use crate::{Error, Result, refuse};

/// The `name=value` items of an `fmtp` line.
pub(super) struct Parameters<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Parameters<'a> {
    pub fn new(line: &'a str) -> Self {
        let items = line
            .split(';')
            .map(|item| item.split_once('=').unwrap_or((item, "")));
        Self(
            items
                .map(|(name, value)| (name.trim(), value.trim().trim_matches('"')))
                .collect(),
        )
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0
            .iter()
            .find(|item| item.0.eq_ignore_ascii_case(name))
            .map(|item| item.1)
    }

    /// A value in lower case and without punctuation, or nothing.
    fn word(&self, name: &str) -> String {
        squeeze(self.get(name).unwrap_or(""))
    }

    fn flag(&self, name: &str) -> bool {
        self.get(name).is_some() && !["0", "false", "no"].contains(&self.word(name).as_str())
    }

    fn required(&self, name: &str) -> Result<&'a str> {
        self.get(name).ok_or_else(|| {
            Error::input(format!(
                "raw video needs {name}= in its a=fmtp line, and has none"
            ))
        })
    }

    fn number<T: std::str::FromStr>(&self, name: &str) -> Result<T> {
        let value = self.required(name)?;
        value.parse().map_err(|_| {
            Error::input(format!(
                "{name} is {value:?}; it must be a whole number within range"
            ))
        })
    }
}

pub(super) fn video(parameters: &Parameters, frame_rate: Option<&str>) -> Result<Video> {
    let scan = match (
        parameters.flag("segmented"),
        parameters.flag("interlace") || parameters.flag("interlaced"),
    ) {
        (true, _) => Scan::Segmented,
        (false, true) => Scan::Interlaced,
        (false, false) => Scan::Progressive,
    };
    let rate = parameters
        .get("exactframerate")
        .or(frame_rate)
        .map(str::parse::<Rate>)
        .transpose()?;
    let (width, height) = (parameters.number("width")?, parameters.number("height")?);
    let mut format = VideoFormat::new(width, height, scan, rate.unwrap_or(Rate::whole(25)));
    format.sampling = parameters.required("sampling")?.parse()?;
    format.depth = parameters.number("depth")?;
    format.range = parameters.word("range").parse().unwrap_or(Range::Narrow);
    format.colorimetry = match (
        parameters.word("tcs").as_str(),
        parameters.word("colorimetry").as_str(),
    ) {
        ("pq", _) => Colorimetry::Bt2100Pq,
        ("hlg", _) => Colorimetry::Bt2100Hlg,
        (_, "bt2100") => Colorimetry::Bt2020,
        (_, other) => other.parse().unwrap_or(format.colorimetry),
    };
    format.validate()?;
    let pace = match parameters.word("tp").as_str() {
        "2110tpn" => Some(Pace::Narrow),
        "2110tpnl" => Some(Pace::Linear),
        "2110tpw" => Some(Pace::Wide),
        _ => None,
    };
    Ok(Video {
        format,
        rate_known: rate.is_some(),
        packing: if parameters.word("pm") == "2110bpm" {
            Packing::Block
        } else {
            Packing::General
        },
        pace,
        max_udp: parameters
            .number("maxudp")
            .unwrap_or(STANDARD_UDP)
            .min(EXTENDED_UDP),
        read_offset: parameters
            .get("troff")
            .and_then(|microseconds| microseconds.parse::<u32>().ok())
            .map(|microseconds| TimeSpan::from_micros(microseconds.into())),
    })
}

pub(super) fn audio(
    encoding: &str,
    parameters: &Parameters,
    packet_time: Option<&str>,
) -> Result<Audio> {
    let mut parts = encoding.split('/').map(str::trim);
    let bits = if parts.next().is_some_and(|name| name.ends_with("16")) {
        16
    } else {
        24
    };
    let (Some(Ok(rate)), Ok(channels)) = (
        parts.next().map(str::parse),
        parts.next().unwrap_or("1").parse(),
    ) else {
        refuse!("{encoding:?} must give a rate and a channel count, as in L24/48000/2");
    };
    let format = AudioFormat {
        rate,
        channels,
        bits,
    };
    format.validate()?;
    let milliseconds: f64 = packet_time
        .and_then(|time| time.replace(',', ".").parse().ok())
        .unwrap_or(1.0);
    let order = parameters
        .get("channel-order")
        .and_then(|order| order.split(['(', ')']).nth(1));
    let packet_samples = (milliseconds * f64::from(rate) / 1000.0).round() as usize;
    Ok(Audio {
        format,
        packet_samples: packet_samples.clamp(1, 4096),
        channel_order: order.map(str::to_owned),
    })
}

pub(super) fn ancillary(parameters: &Parameters) -> Ancillary {
    let rate = parameters
        .get("exactframerate")
        .and_then(|rate| rate.parse::<Rate>().ok());
    Ancillary {
        rate: rate.filter(|rate| (1.0..=1000.0).contains(&rate.as_f64())),
    }
}

pub(super) fn unsupported(encoding: &str) -> Error {
    let found = match encoding {
        "" => "has no a=rtpmap line to name its encoding".to_owned(),
        "jxsv" => "is JPEG XS (ST 2110-22)".to_owned(),
        "smpte2022-6" => "is SDI over IP (ST 2022-6)".to_owned(),
        "am824" => "is AES3 audio (AM824, ST 2110-31)".to_owned(),
        other => format!("is {:?}", other.to_uppercase()),
    };
    Error::input(format!(
        "the stream {found}; Grainline receives raw video, L16 and L24 audio, and smpte291 data"
    ))
}
