//! Finding the flows among any packets, and measuring each, in one pass and in bounded memory.
//!
//! The [`Analyser`] sorts datagrams into flows. A flow's headers are kept until it has shown what
//! it holds, and are then measured from the first, as video, audio, ancillary data or SDI. What
//! takes all flows to decide, such as whose clock is wrong, is settled when the analyser finishes.

mod analyser;
mod ancillary;
mod audio;
mod buffer;
mod cadence;
mod clock;
mod conduct;
mod coverage;
mod departures;
mod drift;
mod flow;
mod frames;
mod header;
mod identify;
mod latency;
mod other;
mod pairs;
mod ptp;
mod sdi;
mod thumbnail;
mod timeline;
mod video;

pub use analyser::Analyser;
pub use ancillary::{AncillaryAnalysis, AncillaryType, TimecodeRange};
pub use audio::AudioAnalysis;
pub use buffer::BufferUse;
pub use clock::CaptureClock;
pub use conduct::TimeFlaw;
pub use drift::Drift;
pub use flow::{FlowAnalysis, FlowTiming, RtpSender};
pub use frames::FrameCounts;
pub use identify::Content;
pub use latency::{Latency, LatencyLimit, LatencyLimits, Lock};
pub use pairs::Pair;
pub use ptp::PtpAnalysis;
pub use sdi::{RepairAnalysis, SdiAnalysis, SdiContents, StrayStamps, Unread};
pub use timeline::{Event, Fault, History, Timeline};
pub use video::{Verdict, VideoAnalysis};
