//! Everything that a copy session is built from.

use super::sink::{DelaySpec, SinkSpec};
use super::source::SourceSpec;
use super::value::text;
use grainline_proto::pixel::Division;
use serde::{Deserialize, Serialize};

/// The settings of a [`CopySession`](crate::CopySession).
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CopySpec {
    /// What is copied.
    pub source: SourceSpec,
    /// Divides the picture among four sinks, one for each link.
    #[serde(with = "text")]
    pub split: Option<Division>,
    /// Where the frames go.
    pub sinks: SinkSpec,
    /// How playout to a card is delayed.
    pub delays: DelaySpec,
}
