//! When staged parameters take effect, in IS-05's terms.

use super::time::{now, timestamp};
use crate::connection::Activation;

/// The mode in which parameters take effect at once.
pub const IMMEDIATE: &str = "activate_immediate";
/// The mode in which parameters take effect at the requested time.
pub const SCHEDULED_ABSOLUTE: &str = "activate_scheduled_absolute";
/// The mode in which parameters take effect after the requested delay.
pub const SCHEDULED_RELATIVE: &str = "activate_scheduled_relative";

/// Returns the record of an activation that takes effect at this moment.
pub fn immediate_activation() -> Activation {
    Activation {
        mode: Some(IMMEDIATE.to_owned()),
        requested_time: None,
        activation_time: Some(timestamp(now())),
    }
}
