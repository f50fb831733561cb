//! Media types and time: what a signal is, apart from how it is stored or carried.

mod ancillary;
mod audio;
mod buffer;
mod format_name;
mod frame;
mod layout;
mod pool;
mod rate;
mod time;
mod timecode;
mod video;

pub use ancillary::{AncPacket, Ancillary, Field, MAX_ANC_PACKETS, TimecodeKind};
pub use audio::{AudioBlock, AudioFormat, MAX_CHANNELS};
pub use buffer::{Allocator, Buffer, Lendable, PageKind};
pub use frame::{Frame, GrainDuration, Identity, Picture, Signal, VideoSignal};
pub use layout::{Layout, Plane};
pub use pool::{Pool, Shared, Unique};
pub use rate::{Rate, VIDEO_CLOCK};
pub use time::{SteadyTime, TaiTime, TimeSpan};
pub use timecode::Timecode;
pub use video::{
    ChromaBlock, Colorimetry, LumaWeights, PixelGroup, Range, SampleFormat, Sampling, Scan,
    VideoFormat,
};

/// Lower-case letters and digits only, so that `YCbCr-4:2:2` and `ycbcr422` compare equal.
pub fn squeeze(text: &str) -> String {
    text.chars()
        .filter(char::is_ascii_alphanumeric)
        .map(|c| c.to_ascii_lowercase())
        .collect()
}

pub(crate) fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
