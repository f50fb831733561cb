//! The conditions of a channel's content: lasting black, a frozen picture and silence.

use super::condition::{Condition, Fault};
use crate::alarm_settings::ContentSettings;
use crate::web::content::ContentOnsets;
use crate::web::status::Essence;
use grainline_proto::wire::sdp::{Kind, PerFlow};

/// Returns the conditions that hold, and that the channel has not switched off.
pub fn conditions(
    mut onsets: ContentOnsets,
    settings: &ContentSettings,
    essences: &PerFlow<Essence>,
) -> Vec<Condition> {
    // What stands in for a flow that is missing or off is no fault of its own.
    if essences.video != Essence::Ok {
        onsets.black = None;
        onsets.frozen = None;
    }
    if essences.audio != Essence::Ok {
        onsets.silent = None;
    }

    let mut conditions = Vec::new();
    if let (Some(since), Some(delay)) = (onsets.black, settings.black_after.0) {
        let black = Condition::new(Fault::Black, "the picture is black");
        conditions.push(black.of_flow(Kind::Video).lasting(since, delay));
    }
    if let (Some(since), Some(delay)) = (onsets.frozen, settings.freeze_after.0) {
        let frozen = Condition::new(Fault::Freeze, "the picture is frozen");
        conditions.push(frozen.of_flow(Kind::Video).lasting(since, delay));
    }
    if let (Some(since), Some(delay)) = (onsets.silent, settings.silence_after.0) {
        let silent = Condition::new(Fault::Silence, "the audio is silent");
        conditions.push(silent.of_flow(Kind::Audio).lasting(since, delay));
    }
    conditions
}
