//! Compiling plain loops once for each level.

use crate::pixel::level::Level;

/// Runs plain loops as this level's vector code. `work` and all that it calls must be
/// `#[inline(always)]`.
#[inline(always)]
pub fn widened(level: Level, work: impl FnOnce()) {
    #[target_feature(enable = "avx512bw,avx512vl,avx512vbmi")]
    fn with_avx512(work: impl FnOnce()) {
        work();
    }
    #[target_feature(enable = "avx2")]
    fn with_avx2(work: impl FnOnce()) {
        work();
    }

    // SAFETY: the processor has the level.
    unsafe {
        match level.min(Level::supported()) {
            Level::Avx512 => with_avx512(work),
            Level::Avx2 => with_avx2(work),
            Level::Scalar => work(),
        }
    }
}
