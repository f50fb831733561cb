//! What the values of samples mean: the colour system, and the range of codes.

use super::spelling::squeeze;
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// A colour system: its primaries, its matrix and its transfer function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Colorimetry {
    /// ITU-R BT.601, for SD.
    Bt601,
    /// ITU-R BT.709, for HD.
    Bt709,
    /// ITU-R BT.2020: wide gamut, with standard dynamic range.
    Bt2020,
    /// ITU-R BT.2100 with the perceptual quantizer.
    Bt2100Pq,
    /// ITU-R BT.2100 with hybrid log-gamma.
    Bt2100Hlg,
}

/// The weights of red and blue in luma. Green has the rest.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LumaWeights {
    /// The weight of red, Kr.
    pub red: f64,
    /// The weight of blue, Kb.
    pub blue: f64,
}

impl Colorimetry {
    /// Every colour system that we carry.
    pub const ALL: [Colorimetry; 5] = [
        Self::Bt601,
        Self::Bt709,
        Self::Bt2020,
        Self::Bt2100Pq,
        Self::Bt2100Hlg,
    ];

    /// The weights of red and blue in luma.
    pub fn luma_weights(self) -> LumaWeights {
        match self {
            Self::Bt601 => LumaWeights {
                red: 0.299,
                blue: 0.114,
            },
            Self::Bt709 => LumaWeights {
                red: 0.2126,
                blue: 0.0722,
            },
            Self::Bt2020 | Self::Bt2100Pq | Self::Bt2100Hlg => LumaWeights {
                red: 0.2627,
                blue: 0.0593,
            },
        }
    }
}

impl fmt::Display for Colorimetry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Bt601 => "BT.601",
            Self::Bt709 => "BT.709",
            Self::Bt2020 => "BT.2020",
            Self::Bt2100Pq => "BT.2100 PQ",
            Self::Bt2100Hlg => "BT.2100 HLG",
        })
    }
}

impl FromStr for Colorimetry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let word = squeeze(text);
        Ok(
            match word.trim_start_matches("bt").trim_start_matches("rec") {
                // RFC 4175 adds the edition: BT601-5 and BT709-2.
                "601" | "6015" => Self::Bt601,
                "709" | "7092" => Self::Bt709,
                "2020" => Self::Bt2020,
                "pq" | "2100pq" => Self::Bt2100Pq,
                "hlg" | "2100hlg" => Self::Bt2100Hlg,
                _ => refuse!(
                    "the colorimetry is {text:?}; it must be bt601, bt709, bt2020, bt2100-pq or \
                     bt2100-hlg"
                ),
            },
        )
    }
}

/// The codes that lie between black and white.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Range {
    /// The range of SDI: 64 to 940 at 10 bits.
    Narrow,
    /// Every code, from zero up.
    Full,
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Narrow => "narrow",
            Self::Full => "full",
        })
    }
}

impl FromStr for Range {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match squeeze(text).as_str() {
            "narrow" | "limited" => Self::Narrow,
            "full" | "fullprotect" => Self::Full,
            _ => refuse!("the range is {text:?}; it must be narrow or full"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_read_back_from_its_name() {
        for range in [Range::Narrow, Range::Full] {
            assert_eq!(range.to_string().parse(), Ok(range));
        }
    }
}
