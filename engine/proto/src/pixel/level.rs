//! Which vector instructions to use: found once, and capped by `GRAINLINE_SIMD`.

use crate::media::squeeze;
use std::{fmt, sync::OnceLock};

/// A set of vector instructions. Each level has all of those below it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// No vector kernels, on any processor.
    Scalar,
    /// The 256-bit vectors of x86-64.
    Avx2,
    /// 512-bit vectors with VBMI: Ice Lake, Zen 4 and later.
    Avx512,
}

impl Level {
    /// Every level, from the lowest up.
    pub const ALL: [Level; 3] = [Self::Scalar, Self::Avx2, Self::Avx512];

    /// The most that this processor has.
    pub fn supported() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            let has_avx512 = is_x86_feature_detected!("avx512vbmi")
                && is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512vl");
            return if has_avx512 { Self::Avx512 } else { Self::Avx2 };
        }
        Self::Scalar
    }

    /// The most that this processor has and the user allows.
    pub fn best() -> Self {
        static BEST: OnceLock<Level> = OnceLock::new();
        *BEST.get_or_init(|| Self::allowed().min(Self::supported()))
    }

    /// The most that `GRAINLINE_SIMD` allows.
    fn allowed() -> Self {
        let Ok(name) = std::env::var("GRAINLINE_SIMD") else {
            return Self::Avx512;
        };

        for level in Self::ALL {
            if squeeze(&level.to_string()) == squeeze(&name) {
                return level;
            }
        }
        log::warn!("GRAINLINE_SIMD is {name:?}, which is ignored; it takes scalar, avx2 or avx512");
        Self::Avx512
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Scalar => "scalar",
            Self::Avx2 => "AVX2",
            Self::Avx512 => "AVX-512",
        })
    }
}
