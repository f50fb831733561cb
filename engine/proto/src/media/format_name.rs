//! Format names such as `2160p59.94`, in the spellings that engineers type.

use super::{Rate, Scan, VideoFormat};
use crate::{Error, Result};
use std::str::FromStr;

/// Rasters that their height alone names.
const RASTERS: [(u32, u32); 7] = [
    (720, 480),
    (720, 486),
    (720, 576),
    (1280, 720),
    (1920, 1080),
    (3840, 2160),
    (7680, 4320),
];

/// Other names for a raster. Where one starts another, the longer comes first.
const ALIASES: [(&str, u32, u32); 13] = [
    ("uhdtv1", 3840, 2160),
    ("uhdtv2", 7680, 4320),
    ("uhd", 3840, 2160),
    ("4kdci", 4096, 2160),
    ("dci4k", 4096, 2160),
    ("2kdci", 2048, 1080),
    ("dci2k", 2048, 1080),
    ("dci", 4096, 2160),
    ("4k", 3840, 2160),
    ("8k", 7680, 4320),
    ("hd", 1920, 1080),
    ("525", 720, 486),
    ("625", 720, 576),
];

impl VideoFormat {
    /// The name that `--format` takes. An interlaced name counts fields.
    pub fn name(&self) -> String {
        let Self {
            width,
            height,
            rate,
            ..
        } = *self;
        let raster = if RASTERS.contains(&(width, height)) {
            height.to_string()
        } else {
            format!("{width}x{height}")
        };
        match self.scan {
            Scan::Progressive => format!("{raster}p{rate}"),
            Scan::Interlaced => format!("{raster}i{}", rate.doubled()),
            Scan::Segmented => format!("{raster}psf{rate}"),
        }
    }
}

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
                "{text:?} is not a format; give the height (480, 486, 576, 720, 1080, 2160, 4320) or WIDTHxHEIGHT, \
                 then p, i or psf, then the rate: 2160p59.94, 1080i50, 1080psf25 or 4096x2160p24"
            ))
        })?;
        format.validate()?;
        Ok(format)
    }
}

fn parse(name: &str) -> Option<VideoFormat> {
    let (width, height, rest) = raster(name)?;
    let scans = [
        ("psf", Scan::Segmented),
        ("sf", Scan::Segmented),
        ("p", Scan::Progressive),
        ("i", Scan::Interlaced),
    ];
    let (scan, rest) = scans
        .into_iter()
        .find_map(|(letters, scan)| Some((scan, rest.strip_prefix(letters)?)))
        .unwrap_or((Scan::Progressive, rest));
    let rate: Rate = rest.trim_start_matches('/').parse().ok()?;
    // No interlaced system has fewer than 47 fields a second, so 1080i25 counts frames, as the EBU writes it.
    let counts_fields = scan == Scan::Interlaced && rate.as_f64() > 47.0;
    Some(VideoFormat::new(
        width,
        height,
        scan,
        if counts_fields { rate.halved() } else { rate },
    ))
}

fn raster(name: &str) -> Option<(u32, u32, &str)> {
    if let Some((first, rest)) = number(name) {
        if let Some((height, rest)) = rest.strip_prefix('x').and_then(number) {
            return Some((first, height, rest));
        }
        if let Some(&(width, height)) = RASTERS.iter().find(|raster| raster.1 == first) {
            return Some((width, height, rest));
        }
    }
    ALIASES
        .iter()
        .find_map(|&(alias, width, height)| Some((width, height, name.strip_prefix(alias)?)))
}

fn number(text: &str) -> Option<(u32, &str)> {
    let (digits, rest) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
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
