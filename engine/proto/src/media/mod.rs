//! Media types and time: what a signal is, apart from how it is stored or carried.

pub mod aes3;
mod ancillary;
mod aspect;
mod audio;
mod buffer;
mod channel_order;
mod colour;
mod data_bursts;
mod format_name;
mod frame;
mod layout;
mod pool;
mod rate;
mod sampling;
mod spelling;
mod time;
mod timecode;
mod video;

pub use ancillary::{AncPacket, Ancillary, Field, MAX_ANC_PACKETS, TimecodeKind};
pub use aspect::PixelAspect;
pub use audio::{AudioBlock, AudioFormat, MAX_CHANNELS};
pub use buffer::{Allocator, Buffer, Lendable, PageKind};
pub use channel_order::{ChannelGroup, ChannelOrder};
pub use colour::{Colorimetry, LumaWeights, Range};
pub use data_bursts::DataDetector;
pub use frame::{Frame, GrainDuration, Identity, Picture, Signal, VideoSignal};
pub use layout::{Layout, Plane};
pub use pool::{Pool, Shared, Unique};
pub(crate) use rate::gcd;
pub use rate::{Rate, VIDEO_CLOCK};
pub use sampling::{ChromaBlock, PixelGroup, SampleFormat, Sampling};
pub use spelling::squeeze;
pub use time::{SteadyTime, TaiTime, TimeSpan};
pub use timecode::Timecode;
pub use video::{Scan, VideoFormat};
