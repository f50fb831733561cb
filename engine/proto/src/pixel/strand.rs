//! Strands: the form in which the downscaler keeps a line of 4:2:2 video.
//!
//! A line is dealt to four strands of 16-bit samples, by whether a sample's number is even or odd:
//!
//! ```text
//! wire order:  Cb0 Y0 Cr0 Y1  Cb1 Y2 Cr1 Y3  Cb2 Y4 Cr2 Y5 …
//! strand 0:    Cb0 Cr0 Cb2 Cr2 …
//! strand 1:    Cb1 Cr1 Cb3 Cr3 …
//! strand 2:    Y0 Y2 Y4 Y6 …
//! strand 3:    Y1 Y3 Y5 Y7 …
//! ```
//!
//! Halving steps two samples along a line for each that it makes. In a strand that is one step, so
//! each tap of the filter reads consecutive samples.

/// The bits of fraction in a strand's samples.
pub(super) const FRACTION: u32 = 4;
/// Lines are dealt in steps of this many bytes of v210.
pub(super) const STEP_BYTES: usize = 64;
/// The pixels in one step. Each strand gets half as many samples from it.
pub(super) const STEP_PIXELS: usize = 24;

/// Which sample of a line, in the order of the wire, has this place in a strand.
pub(super) const fn strand_sample(strand: usize, at: usize) -> usize {
    if strand < 2 {
        // Every eight samples of the wire give this strand one Cb, and the Cr two further on.
        at / 2 * 8 + strand * 4 + at % 2 * 2
    } else {
        // Even luma is second of every four samples of the wire, and odd luma is fourth.
        at * 4 + strand * 2 - 3
    }
}
