//! Pixel kernels: between a frame in memory and RFC 4175 pixel groups, from any group of any line.
//!
//! To *pack* is to read a frame and write the wire's bytes, and to *unpack* is the reverse. A *run*
//! is some consecutive pixel groups of one line, such as one packet holds. A [`Kernel`] gives the
//! whole units of a run to vector code where the processor has it, and the ragged ends to the
//! scalar code, which can do everything alone.
//!
//! The rest is built on kernels: a [`Converter`] changes a picture's layout, a [`Halver`] and a
//! [`Shrinker`] its size, and a [`Quad`] divides it among four links.

mod convert;
mod divisor;
mod geometry;
mod halve;
mod kernel;
mod level;
mod quad;
mod rgb;
mod scalar;
mod shrink;
mod strand;
#[cfg(target_arch = "x86_64")]
#[path = "x86/mod.rs"]
mod vector;
#[cfg(not(target_arch = "x86_64"))]
#[path = "portable.rs"]
mod vector;

pub use convert::{Converter, black_groups, encode_line, fill_black};
pub(crate) use divisor::Divisor;
pub use halve::Halver;
pub use kernel::Kernel;
pub use level::Level;
pub use quad::{Division, Quad};
pub use rgb::{RgbImage, ToRgb, decode_groups};
pub use shrink::{Shrinker, ShrunkSize};
pub use vector::prefetch_for_writing;
pub(crate) use vector::prefetch_later_packet;
pub(crate) use vector::widened;
