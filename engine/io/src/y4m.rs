//! The headers of YUV4MPEG2 (Y4M).
//!
//! A file is one header line, and then for each frame a `FRAME` line and its planes. The header's
//! parameters are separated by spaces, and each is a tag followed at once by its value:
//!
//! ```text
//! YUV4MPEG2 W1920 H1080 F25:1 It A0:0 C422p10 XCOLORRANGE=LIMITED
//! ```
//!
//! The `y4m` crate is not used, since it has no 16-bit form and reads pictures into memory of its
//! own.

use crate::field_order::FieldOrder;
use grainline_proto::media::{Range, Sampling, Scan, VideoFormat};
use grainline_proto::{Error, Result, refuse};
use std::str::FromStr;

/// The bytes that a file starts with.
pub const MAGIC: &[u8] = b"YUV4MPEG2 ";
/// The line that we write before each frame.
pub const FRAME: &[u8] = b"FRAME\n";

/// Reads the format from a file's first line.
pub fn parse_header(line: &str) -> Result<VideoFormat> {
    let rate = required(line, "F", "frame rate")?;
    let scan = match parameter(line, "I") {
        Some("t" | "b") => Scan::Interlaced,
        _ => Scan::Progressive,
    };
    let width = required(line, "W", "width")?;
    let height = required(line, "H", "height")?;

    let colour = parameter(line, "C").unwrap_or("420");
    let (Some(sampling), Some(depth)) = (sampling_of(colour), depth_of(colour)) else {
        refuse!(
            "the Y4M holds {colour:?}; it must be 420, 422 or 444 without alpha, \
             such as FFmpeg's yuv422p10le"
        );
    };
    let range = range(line).unwrap_or(Range::Narrow);

    let format = VideoFormat {
        sampling,
        depth,
        range,
        ..VideoFormat::new(width, height, scan, rate)
    };
    format.validate()?;
    let aspect = parameter(line, "A").and_then(|ratio| ratio.parse().ok());

    if parameter(line, "I") == Some("b") && !format.is_bottom_field_first() {
        refuse!(
            "the Y4M is bottom field first, and ST 2110 sends the top first; \
             add -vf fieldorder=tff to FFmpeg"
        );
    }
    Ok(format.with_pixel_aspect(aspect))
}

/// The range that the first line of a file states.
pub fn range(line: &str) -> Option<Range> {
    parameter(line, "XCOLORRANGE=")?.parse().ok()
}

/// The field order that the first line of a file states.
pub fn field_order(line: &str) -> Option<FieldOrder> {
    match parameter(line, "I")? {
        "t" => Some(FieldOrder::TopFirst),
        "b" => Some(FieldOrder::BottomFirst),
        _ => None,
    }
}

/// Whether this first line is as Grainline 0.1.0 wrote it, which called every picture top first.
pub fn is_of_first_release(line: &str, format: &VideoFormat) -> bool {
    header(format).is_ok_and(|ours| ours.replace(" Ib ", " It ") == line)
}

/// The value of the first parameter that has this tag.
fn parameter<'a>(line: &'a str, tag: &str) -> Option<&'a str> {
    line.split_whitespace()
        .skip(1)
        .find_map(|item| item.strip_prefix(tag))
}

/// The value of a parameter that must be there. An error calls it `name`.
fn required<T: FromStr>(line: &str, tag: &str, name: &str) -> Result<T> {
    parameter(line, tag)
        .and_then(|value| value.parse().ok())
        .ok_or_else(|| Error::input(format!("the Y4M header has no usable {name} ({tag})")))
}

/// The sampling of a colour parameter such as `422p10`, which is its first three digits.
fn sampling_of(colour: &str) -> Option<Sampling> {
    colour.get(..3)?.parse().ok()
}

/// The bit depth of a colour parameter such as `422p10`.
fn depth_of(colour: &str) -> Option<u8> {
    match colour.get(3..)? {
        // These say where 4:2:0 chroma is sited, and exist only at 8 bits.
        "" | "jpeg" | "mpeg2" | "paldv" => Some(8),
        suffix => suffix.strip_prefix('p')?.parse().ok(),
    }
}

/// The first line of a file of this format.
pub fn header(format: &VideoFormat) -> Result<String> {
    let sampling = match format.sampling {
        Sampling::Yuv420 if format.depth == 8 => "420mpeg2",
        Sampling::Yuv420 => "420",
        Sampling::Yuv422 => "422",
        Sampling::Yuv444 => "444",
        Sampling::Rgb => {
            refuse!("Y4M cannot hold RGB; write a raw file with a `layout` such as gbrp10le")
        }
    };
    let depth = if format.depth > 8 {
        format!("p{}", format.depth)
    } else {
        String::new()
    };
    let scan = match format.scan {
        Scan::Interlaced if format.is_bottom_field_first() => 'b',
        Scan::Interlaced => 't',
        Scan::Progressive | Scan::Segmented => 'p',
    };
    let range = match format.range {
        Range::Full => "FULL",
        Range::Narrow => "LIMITED",
    };

    let aspect = match format.pixel_aspect {
        Some(aspect) => aspect.to_string(),
        None => "0:0".to_owned(),
    };

    Ok(format!(
        "YUV4MPEG2 W{} H{} F{}:{} I{scan} A{aspect} C{sampling}{depth} XCOLORRANGE={range}\n",
        format.width,
        format.height,
        format.rate.num(),
        format.rate.den(),
    ))
}
