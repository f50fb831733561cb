//! Reading format names such as `2160p59.94`, in the spellings that engineers type.

use super::rate::Rate;
use super::video::{Raster, Scan, VideoFormat};
use crate::{Error, Result};
use std::str::FromStr;

/// Other names for a raster. Where one starts another, the longer comes first.
const ALIASES: [(&str, Raster); 13] = [
    ("uhdtv1", Raster::new(3840, 2160)),
    ("uhdtv2", Raster::new(7680, 4320)),
    ("uhd", Raster::new(3840, 2160)),
    ("4kdci", Raster::new(4096, 2160)),
    ("dci4k", Raster::new(4096, 2160)),
    ("2kdci", Raster::new(2048, 1080)),
    ("dci2k", Raster::new(2048, 1080)),
    ("dci", Raster::new(4096, 2160)),
    ("4k", Raster::new(3840, 2160)),
    ("8k", Raster::new(7680, 4320)),
    ("hd", Raster::new(1920, 1080)),
    ("525", Raster::new(720, 486)),
    ("625", Raster::new(720, 576)),
];

/// The letters for each scan. Where one starts another, the longer comes first.
const SCANS: [(&str, Scan); 4] = [
    ("psf", Scan::Segmented),
    ("sf", Scan::Segmented),
    ("p", Scan::Progressive),
    ("i", Scan::Interlaced),
];

impl FromStr for VideoFormat {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = text
            .to_lowercase()
            .replace('×', "x")
            .replace([' ', '_', '-', '@'], "");
        let name = match name.trim_end_matches("fps").trim_end_matches("hz") {
            "pal" => "576i50",
            "ntsc" => "486i59.94",
            other => other,
        };

        let format = parse(name).ok_or_else(|| {
            Error::input(format!(
                "{text:?} is not a format; give the height \
                 (480, 486, 576, 720, 1080, 2160, 4320) or WIDTHxHEIGHT, then p, i or psf, \
                 then the rate: 2160p59.94, 1080i50, 1080psf25 or 4096x2160p24"
            ))
        })?;
        format.validate()?;
        Ok(format)
    }
}

/// Reads a raster, a scan and a rate from a name in lower case and without separators.
fn parse(name: &str) -> Option<VideoFormat> {
    let (raster, rest) = split_raster(name)?;
    let (scan, rest) = split_scan(rest);
    let mut rate: Rate = rest.trim_start_matches('/').parse().ok()?;

    // An interlaced name counts fields. But no interlaced system has fewer than 47 fields a second,
    // so 1080i25 counts frames, as the EBU writes it.
    if scan == Scan::Interlaced && rate.as_f64() > 47.0 {
        rate = rate.halved();
    }
    Some(VideoFormat::new(raster.width, raster.height, scan, rate))
}

/// The raster that `name` starts with, and the rest of it.
fn split_raster(name: &str) -> Option<(Raster, &str)> {
    if let Some((first, rest)) = split_number(name) {
        if let Some((height, rest)) = rest.strip_prefix('x').and_then(split_number) {
            return Some((Raster::new(first, height), rest));
        }
        if let Some(&raster) = Raster::NAMED_BY_HEIGHT
            .iter()
            .find(|raster| raster.height == first)
        {
            return Some((raster, rest));
        }
    }

    ALIASES
        .iter()
        .find_map(|&(alias, raster)| Some((raster, name.strip_prefix(alias)?)))
}

/// The scan that `text` starts with, which is progressive if it names none, and the rest of it.
fn split_scan(text: &str) -> (Scan, &str) {
    for (letters, scan) in SCANS {
        if let Some(rest) = text.strip_prefix(letters) {
            return (scan, rest);
        }
    }
    (Scan::Progressive, text)
}

/// The number that `text` starts with, and the rest of it.
fn split_number(text: &str) -> Option<(u32, &str)> {
    let end = text
        .find(|c: char| !c.is_ascii_digit())
        .unwrap_or(text.len());
    let (digits, rest) = text.split_at(end);
    Some((digits.parse().ok()?, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_read_as_their_plain_name() {
        for (typed, plain) in [
            ("2160p5994", "2160p59.94"),
            ("UHD60", "2160p60"),
            ("1080i25", "1080i50"),
            ("1080i/29.97", "1080i59.94"),
            ("1920x1080i60000/1001", "1080i59.94"),
            ("1080PsF23.976", "1080psf23.98"),
            ("4K DCI 24", "4096x2160p24"),
            ("8k119.88", "4320p119.88"),
            ("PAL", "576i50"),
            ("525i59.94", "486i59.94"),
            ("64×48p25 Hz", "64x48p25"),
        ] {
            assert_eq!(typed.parse::<VideoFormat>().unwrap().name(), plain);
        }
    }

    #[test]
    fn nonsense_and_giants_are_refused_with_the_cause() {
        for (typed, cause) in [
            ("1081p50", "not a format"),
            ("1080p", "not a format"),
            ("1080p0", "not a format"),
            ("99999x99999p60", "each side"),
            ("1080p5000", "frame rate"),
        ] {
            assert!(
                typed
                    .parse::<VideoFormat>()
                    .unwrap_err()
                    .to_string()
                    .contains(cause),
                "{typed}"
            );
        }
    }
}
