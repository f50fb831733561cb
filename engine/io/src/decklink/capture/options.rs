//! How a card captures.

use grainline_net::alarm::Alarms;
use grainline_proto::media::{Colorimetry, Range, VideoFormat};

/// How a card captures. By default it takes all that it finds at its input.
#[derive(Clone, Default)]
pub struct CaptureOptions {
    /// The format to expect, until the card detects something else. If it is PsF, so is every
    /// input that looks like 1080i.
    pub format: Option<VideoFormat>,
    /// The depth to capture at, in place of the signal's own.
    pub depth: Option<u8>,
    /// The colorimetry to state, in place of the one that the signal states.
    pub colorimetry: Option<Colorimetry>,
    /// The range to state, in place of the one that cards use for the sampling and depth.
    pub range: Option<Range>,
    /// How many audio channels to deliver. `None` takes up to 16, and 0 takes no audio.
    pub channels: Option<usize>,
    /// The bits of each audio sample. `None` means 24.
    pub audio_bits: Option<u8>,
    /// Whether to leave out the ancillary packets. Frames still have their timecode.
    pub no_ancillary: bool,
    /// How many frames the user will hold beyond the usual few.
    pub held: usize,
    /// Where the loss of the input signal is reported.
    pub alarms: Alarms,
}
