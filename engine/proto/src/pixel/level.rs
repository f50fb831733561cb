//! Which vector instructions to use: found once, and capped by `GRAINLINE_SIMD`.

use std::{fmt, sync::OnceLock};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Scalar,
    Avx2,
    /// With VBMI: Ice Lake, Zen 4 and later.
    Avx512,
}

impl Level {
    pub const ALL: [Level; 3] = [Self::Scalar, Self::Avx2, Self::Avx512];

    /// The most that this processor has.
    pub fn supported() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            let vbmi =
                is_x86_feature_detected!("avx512vbmi") && is_x86_feature_detected!("avx512bw");
            return if vbmi && is_x86_feature_detected!("avx512vl") {
                Self::Avx512
            } else {
                Self::Avx2
            };
        }
        Self::Scalar
    }

    /// The most that this processor has and the user allows.
    pub fn best() -> Self {
        static BEST: OnceLock<Level> = OnceLock::new();
        *BEST.get_or_init(|| {
            let Ok(name) = std::env::var("GRAINLINE_SIMD") else {
                return Self::supported();
            };
            let named = |level: &Level| {
                crate::media::squeeze(&level.to_string()) == crate::media::squeeze(&name)
            };
            let cap = Self::ALL.into_iter().find(named).unwrap_or_else(|| {
                log::warn!(
                    "GRAINLINE_SIMD is {name:?}, which is ignored; it takes scalar, avx2 or avx512"
                );
                Self::Avx512
            });
            cap.min(Self::supported())
        })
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
