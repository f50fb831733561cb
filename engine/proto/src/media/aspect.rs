//! The shape of a pixel.

use super::rate::gcd;
use crate::{Error, Result, refuse};
use std::{fmt, str::FromStr};

/// No pixel is more than this many times as wide as it is high, or as high as it is wide.
const MAX_STRETCH: u64 = 100;

/// A pixel's width over its height, in lowest terms. It is written as in an SDP: `4:3`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PixelAspect {
    width: u32,
    height: u32,
}

impl PixelAspect {
    /// The pixels of HD, and of all that is larger.
    pub const SQUARE: Self = Self {
        width: 1,
        height: 1,
    };

    /// The ratio of two numbers. It is `None` if either is zero, or if no picture has such pixels.
    pub fn new(width: u64, height: u64) -> Option<Self> {
        let shorter = width.min(height);
        if shorter == 0 || width.max(height) / shorter > MAX_STRETCH {
            return None;
        }

        let common = gcd(width, height);
        Some(Self {
            width: (width / common).try_into().ok()?,
            height: (height / common).try_into().ok()?,
        })
    }

    /// The first number of the ratio.
    pub fn width(self) -> u32 {
        self.width
    }

    /// The second number of the ratio.
    pub fn height(self) -> u32 {
        self.height
    }

    /// The ratio as one number.
    pub fn as_f64(self) -> f64 {
        f64::from(self.width) / f64::from(self.height)
    }
}

impl fmt::Display for PixelAspect {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.width, self.height)
    }
}

impl FromStr for PixelAspect {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((width, height)) = text.split_once(':')
            && let Ok(width) = width.trim().parse()
            && let Ok(height) = height.trim().parse()
            && let Some(aspect) = Self::new(width, height)
        {
            return Ok(aspect);
        }
        refuse!(
            "the pixel aspect ratio is {text:?}; it must be two whole numbers above zero, as in 4:3"
        )
    }
}
