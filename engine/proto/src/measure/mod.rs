//! Measurement as pure logic: the analyser of flows, and the test traffic of a link.

mod analysis;
mod count;
mod series;
mod traffic;

pub use analysis::{
    Analyser, AncillaryAnalysis, AncillaryType, AudioAnalysis, BufferUse, CaptureClock, Content,
    Drift, Event, Fault, FlowAnalysis, FlowTiming, FrameCounts, History, Latency, LatencyLimit,
    LatencyLimits, Lock, Pair, PtpAnalysis, RepairAnalysis, RtpSender, SdiAnalysis, SdiContents,
    StrayStamps, TimeFlaw, TimecodeRange, Timeline, Unread, Verdict, VideoAnalysis,
};
pub use count::{Count, Counter};
pub use series::{Extent, Point, Series};
pub use traffic::{
    Arrivals, Cadence, Due, Entry, FlowTally, Gap, PARTS, Payload, STAMP_BYTES, TestPacket, Tick,
    Traffic, TrialPlan,
};
