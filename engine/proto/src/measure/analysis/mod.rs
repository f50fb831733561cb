//! Finding the flows among any packets, and measuring each, in one pass and in bounded memory.
//!
//! The [`Analyser`] sorts datagrams into flows. A flow's headers are kept until it has shown what
//! it holds, and are then measured from the first, as video, audio or ancillary data.

mod analyser;
mod ancillary;
mod audio;
mod buffer;
mod clock;
mod flow;
mod header;
mod identify;
mod other;
mod pairs;
mod ptp;
mod thumbnail;
mod video;

pub use analyser::Analyser;
pub use ancillary::{AncillaryAnalysis, AncillaryType, TimecodeRange};
pub use audio::AudioAnalysis;
pub use buffer::BufferUse;
pub use clock::CaptureClock;
pub use flow::{FlowAnalysis, FlowTiming, RtpSender};
pub use identify::Content;
pub use pairs::Pair;
pub use ptp::PtpAnalysis;
pub use video::{Verdict, VideoAnalysis};
