//! Measurement as pure logic: the analyser of flows, and the test traffic of a link.

mod analysis;
mod count;
mod series;
mod traffic;

pub use analysis::{
    Analyser, AncillaryAnalysis, AudioAnalysis, BufferUse, CaptureClock, Content, FlowAnalysis,
    Pair, PtpAnalysis, VideoAnalysis,
};
pub use count::{Count, Counter};
pub use series::{Extent, Series};
pub use traffic::{Arrivals, Cadence, STAMP_BYTES, TestPacket, Traffic};
