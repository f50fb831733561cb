//! The conditions of a channel's content: lasting black, a frozen picture and silence.

use super::condition::{Condition, Fault};
use crate::alarm_settings::ContentSettings;
use crate::web::content::ContentOnsets;
use crate::web::status::Essence;
use grainline_proto::media::SteadyTime;
use grainline_proto::wire::sdp::{Kind, PerFlow};

/// Remembers when each flow was last missing or off. What stands in for it then is no fault of its
/// own, and that time is no part of a later one.
#[derive(Default)]
pub struct Absences(PerFlow<Option<SteadyTime>>);

impl Absences {
    /// Returns the conditions that hold, and that the channel has not switched off.
    pub fn conditions(
        &mut self,
        onsets: ContentOnsets,
        settings: &ContentSettings,
        essences: &PerFlow<Essence>,
        now: SteadyTime,
    ) -> Vec<Condition> {
        for kind in Kind::ALL {
            if essences[kind] != Essence::Ok {
                self.0[kind] = Some(now);
            }
        }
        let onset_in = |kind: Kind, onset: Option<SteadyTime>| match essences[kind] {
            Essence::Ok => onset.map(|since| since.max(self.0[kind].unwrap_or(since))),
            _ => None,
        };

        let mut conditions = Vec::new();
        if let (Some(since), Some(delay)) =
            (onset_in(Kind::Video, onsets.black), settings.black_after.0)
        {
            let black = Condition::new(Fault::Black, "the picture is black");
            conditions.push(black.of_flow(Kind::Video).lasting(since, delay));
        }
        if let (Some(since), Some(delay)) = (
            onset_in(Kind::Video, onsets.frozen),
            settings.freeze_after.0,
        ) {
            let frozen = Condition::new(Fault::Freeze, "the picture is frozen");
            conditions.push(frozen.of_flow(Kind::Video).lasting(since, delay));
        }
        if let (Some(since), Some(delay)) = (
            onset_in(Kind::Audio, onsets.silent),
            settings.silence_after.0,
        ) {
            let silent = Condition::new(Fault::Silence, "the audio is silent");
            conditions.push(silent.of_flow(Kind::Audio).lasting(since, delay));
        }
        conditions
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::media::TimeSpan;

    #[test]
    fn silence_counts_only_from_when_the_audio_came_back() {
        let at = |seconds| SteadyTime::EPOCH + TimeSpan::from_secs(seconds);
        let onsets = ContentOnsets {
            silent: Some(at(1)),
            ..ContentOnsets::default()
        };
        let mut absences = Absences::default();
        let mut since = |essence, seconds| {
            let essences = PerFlow::from_fn(|_| essence);
            let found =
                absences.conditions(onsets, &ContentSettings::default(), &essences, at(seconds));
            Some(found.first()?.onset?.since)
        };

        assert_eq!(since(Essence::Ok, 20), Some(at(1)));
        assert_eq!(since(Essence::Missing, 30), None);
        assert_eq!(since(Essence::Ok, 31), Some(at(30)));
        assert_eq!(since(Essence::Ok, 50), Some(at(30)));
    }
}
