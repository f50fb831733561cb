//! How a card plays.

use grainline_proto::stream::Delays;

/// How many SDI cables carry one picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SdiLink {
    /// One.
    Single,
    /// Two.
    Dual,
    /// Four.
    Quad,
}

/// How 3G-SDI maps a picture onto its link (ST 425-1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SdiLevel {
    /// Directly.
    A,
    /// As the two halves of a dual link.
    B,
}

/// How a card plays.
#[derive(Debug, Clone, Copy, Default)]
pub struct PlayoutOptions {
    /// Whether frames come on a clock of their own. Others are waited for, and made to wait.
    pub live: bool,
    /// The delays that are added on purpose.
    pub delays: Delays,
    /// The cables. `None` means one, or four for 8K.
    pub link: Option<SdiLink>,
    /// The level of 3G-SDI. `None` leaves it as Desktop Video Setup has it.
    pub level: Option<SdiLevel>,
    /// The frames that wait behind the one that is showing. `None` means
    /// [`PlayoutOptions::USUAL_PREROLL`], or the card's least preroll if that is more.
    pub preroll: Option<usize>,
}

impl PlayoutOptions {
    /// The frames that programs which run on real cards keep scheduled ahead. With the frame that
    /// is showing, the card then has four frames of audio.
    pub const USUAL_PREROLL: usize = 3;
}
