//! The headers of YUV4MPEG2. The `y4m` crate has no 16-bit form and reads pictures into memory of its own.

use grainline_proto::media::{Range, Sampling, Scan, VideoFormat};
use grainline_proto::{Error, Result, refuse};

pub const MAGIC: &[u8] = b"YUV4MPEG2 ";
pub const FRAME: &[u8] = b"FRAME\n";

pub fn parse_header(line: &str) -> Result<VideoFormat> {
    let item = |tag: &str| {
        line.split_whitespace()
            .skip(1)
            .find_map(|item| item.strip_prefix(tag))
    };
    let missing = |what| Error::input(format!("the Y4M header has no usable {what}"));
    let side = |tag, what| {
        item(tag)
            .and_then(|value| value.parse().ok())
            .ok_or_else(|| missing(what))
    };
    let rate = item("F")
        .and_then(|rate| rate.parse().ok())
        .ok_or_else(|| missing("frame rate (F)"))?;
    let scan = match item("I") {
        Some("t") => Scan::Interlaced,
        Some("b") => {
            refuse!(
                "the Y4M is bottom field first, and ST 2110 sends the top first; add -vf fieldorder=tff to FFmpeg"
            )
        }
        _ => Scan::Progressive,
    };
    let mut format = VideoFormat::new(
        side("W", "width (W)")?,
        side("H", "height (H)")?,
        scan,
        rate,
    );
    let colour = item("C").unwrap_or("420");
    let form = colour
        .split_at_checked(3)
        .and_then(|(sampling, rest)| match rest {
            "" | "jpeg" | "mpeg2" | "paldv" => Some((sampling.parse().ok()?, 8)),
            _ => Some((
                sampling.parse().ok()?,
                rest.strip_prefix('p')?.parse().ok()?,
            )),
        });
    let Some((sampling, depth)) = form else {
        refuse!(
            "the Y4M holds {colour:?}; it must be 420, 422 or 444 without alpha, such as FFmpeg's yuv422p10le"
        );
    };
    (format.sampling, format.depth) = (sampling, depth);
    format.range = item("XCOLORRANGE=")
        .and_then(|range| range.parse().ok())
        .unwrap_or(Range::Narrow);
    format.validate()?;
    Ok(format)
}

pub fn header(format: &VideoFormat) -> Result<String> {
    let sampling = match format.sampling {
        Sampling::Yuv420 if format.depth == 8 => "420mpeg2",
        Sampling::Yuv420 => "420",
        Sampling::Yuv422 => "422",
        Sampling::Yuv444 => "444",
        Sampling::Rgb => {
            refuse!("Y4M cannot hold RGB; write a raw file with a --layout such as gbrp10le")
        }
    };
    let VideoFormat {
        width,
        height,
        rate,
        depth,
        ..
    } = *format;
    let depth = if depth > 8 {
        format!("p{depth}")
    } else {
        String::new()
    };
    let scan = if format.scan == Scan::Interlaced {
        't'
    } else {
        'p'
    };
    let range = if format.range == Range::Full {
        "FULL"
    } else {
        "LIMITED"
    };
    let (num, den) = (rate.num(), rate.den());
    Ok(format!(
        "YUV4MPEG2 W{width} H{height} F{num}:{den} I{scan} A0:0 C{sampling}{depth} XCOLORRANGE={range}\n"
    ))
}
