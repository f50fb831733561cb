//! Reading what a stream holds from its `rtpmap` and `fmtp` lines.

use super::essence::{Ancillary, Audio, Pace, Packing, Video};
use crate::media::{AudioFormat, Colorimetry, Range, Rate, Scan, TimeSpan, VideoFormat, squeeze};
use crate::wire::udp::{EXTENDED_UDP, STANDARD_UDP};
use crate::{Error, Result, refuse};

/// The rate that stands in until the true one is found from the timestamps.
const ASSUMED_RATE: Rate = Rate::whole(25);
/// Bounds what a wild `a=ptime` can make a receiver allocate.
const MAX_PACKET_SAMPLES: usize = 4096;

/// The `name=value` items of an `fmtp` line.
pub(super) struct Parameters<'a> {
    items: Vec<Parameter<'a>>,
}

struct Parameter<'a> {
    name: &'a str,
    /// Empty for a bare name, such as `interlace`.
    value: &'a str,
}

impl<'a> Parameters<'a> {
    /// Splits what follows the line's payload type.
    pub fn new(line: &'a str) -> Self {
        let items = line.split(';').map(|item| {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            Parameter {
                name: name.trim(),
                value: value.trim().trim_matches('"'),
            }
        });
        Self {
            items: items.collect(),
        }
    }

    /// The value of the first item of this name, in any case.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.items
            .iter()
            .find(|item| item.name.eq_ignore_ascii_case(name))
            .map(|item| item.value)
    }

    /// Each item's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let items = self.items.iter().filter(|item| !item.name.is_empty());
        items.map(|item| (item.name, item.value))
    }

    /// A value in lower case and without punctuation, or nothing.
    fn word(&self, name: &str) -> String {
        squeeze(self.get(name).unwrap_or(""))
    }

    /// Whether the name is there, and its value does not deny it.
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

/// Reads raw video. `frame_rate` is the value of `a=framerate`, for want of `exactframerate`.
pub(super) fn video(parameters: &Parameters, frame_rate: Option<&str>) -> Result<Video> {
    let rate = parameters
        .get("exactframerate")
        .or(frame_rate)
        .map(str::parse::<Rate>)
        .transpose()?;
    let format = video_format(parameters, rate.unwrap_or(ASSUMED_RATE))?;

    let packing = match parameters.word("pm").as_str() {
        "2110bpm" => Packing::Block,
        _ => Packing::General,
    };
    let max_udp = parameters.number("maxudp").unwrap_or(STANDARD_UDP);

    Ok(Video {
        format,
        rate_known: rate.is_some(),
        packing,
        pace: pace(parameters),
        max_udp: max_udp.min(EXTENDED_UDP),
        read_offset: read_offset(parameters),
        send_delay: None,
        sdi: None,
    })
}

/// Reads an SDI signal, whose format is only in its packets (ST 2022-8 §7.1).
pub(super) fn sdi(parameters: &Parameters) -> Video {
    Video {
        pace: pace(parameters),
        read_offset: read_offset(parameters),
        ..Video::of_unknown_sdi()
    }
}

fn pace(parameters: &Parameters) -> Option<Pace> {
    match parameters.word("tp").as_str() {
        "2110tpn" => Some(Pace::Narrow),
        "2110tpnl" => Some(Pace::Linear),
        "2110tpw" => Some(Pace::Wide),
        _ => None,
    }
}

fn read_offset(parameters: &Parameters) -> Option<TimeSpan> {
    let micros = parameters.number::<u32>("troff").ok()?;
    Some(TimeSpan::from_micros(micros.into()))
}

fn video_format(parameters: &Parameters, rate: Rate) -> Result<VideoFormat> {
    let scan = if parameters.flag("segmented") {
        Scan::Segmented
    } else if parameters.flag("interlace") || parameters.flag("interlaced") {
        Scan::Interlaced
    } else {
        Scan::Progressive
    };
    let width = parameters.number("width")?;
    let height = parameters.number("height")?;

    let mut format = VideoFormat::new(width, height, scan, rate);
    format.sampling = parameters.required("sampling")?.parse()?;
    format.depth = parameters.number("depth")?;

    // A range or colorimetry that we do not know is no reason to refuse the stream.
    format.range = parameters.word("range").parse().unwrap_or(Range::Narrow);
    let transfer = parameters.word("tcs");
    let colorimetry = parameters.word("colorimetry");
    format.colorimetry = match (transfer.as_str(), colorimetry.as_str()) {
        ("pq", _) => Colorimetry::Bt2100Pq,
        ("hlg", _) => Colorimetry::Bt2100Hlg,
        (_, "bt2100") => Colorimetry::Bt2020,
        (_, other) => other.parse().unwrap_or(format.colorimetry),
    };

    let pixel_aspect = parameters.get("par").and_then(|ratio| ratio.parse().ok());

    format.validate()?;
    Ok(format.with_pixel_aspect(pixel_aspect))
}

/// Reads audio. `encoding` is such as `L24/48000/2`, and `packet_time` is the value of
/// `a=ptime`.
pub(super) fn audio(
    encoding: &str,
    parameters: &Parameters,
    packet_time: Option<&str>,
) -> Result<Audio> {
    let mut parts = encoding.split('/').map(str::trim);
    let name = parts.next().unwrap_or("");
    let rate = parts.next().unwrap_or("").parse();
    let channels = parts.next().unwrap_or("1").parse();
    let (Ok(rate), Ok(channels)) = (rate, channels) else {
        refuse!("{encoding:?} must give a rate and a channel count, as in L24/48000/2");
    };
    let bits = match name.to_lowercase().as_str() {
        "l16" => 16,
        "am824" => AudioFormat::AES3_BITS,
        _ => 24,
    };
    let format = AudioFormat {
        rate,
        channels,
        bits,
        order: None,
    };
    format.validate()?;

    // 125 µs may be written 0.12, so the time is rounded to whole samples.
    let milliseconds: f64 = packet_time
        .and_then(|time| time.replace(',', ".").parse().ok())
        .filter(|&time: &f64| time > 0.0 && time.is_finite())
        .unwrap_or(1.0);
    let packet_samples = (milliseconds * f64::from(rate) / 1000.0).round() as usize;

    // The groups stand in brackets, as in SMPTE2110.(51,ST).
    let order = parameters
        .get("channel-order")
        .and_then(|order| order.split(['(', ')']).nth(1));

    Ok(Audio {
        format: format.with_order(order.and_then(|order| order.parse().ok())),
        packet_samples: packet_samples.clamp(1, MAX_PACKET_SAMPLES),
        channel_order: order.map(str::to_owned),
    })
}

/// Reads ancillary data. A frame rate that no video has is ignored.
pub(super) fn ancillary(parameters: &Parameters) -> Ancillary {
    let rate = parameters
        .get("exactframerate")
        .and_then(|rate| rate.parse::<Rate>().ok());
    Ancillary {
        rate: rate.filter(|rate| (1.0..=1000.0).contains(&rate.as_f64())),
    }
}

/// The error for an encoding, in lower case, that we cannot receive.
pub(super) fn unsupported(encoding: &str) -> Error {
    let found = match encoding {
        "" => "has no a=rtpmap line to name its encoding".to_owned(),
        "jxsv" => "is JPEG XS (ST 2110-22)".to_owned(),
        other => format!("is {:?}", other.to_uppercase()),
    };
    Error::input(format!(
        "the stream {found}; Grainline receives raw video, L16, L24 and AM824 audio, smpte291 \
         data, and SMPTE2022-6"
    ))
}
