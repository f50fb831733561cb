//! The condition of a disk that the recordings are about to fill.

use super::condition::{Condition, Fault, Severity};
use crate::alarm_settings::AlarmSettings;

const BYTES_PER_GIGABYTE: f64 = 1e9;
const SECONDS_PER_MINUTE: f64 = 60.0;
/// The alarm is critical below this part of either threshold.
const CRITICAL_PART: f64 = 0.1;
/// The time left wavers with the rate, so a level is left only this many times above its threshold.
const RECOVERY_FACTOR: f64 = 1.2;

/// The room for recordings.
#[derive(Clone, Copy)]
pub struct Room {
    /// What may still be written.
    pub free_bytes: u64,
    /// How long that lasts at the present rate, once the rate is known.
    pub seconds_left: Option<f64>,
}

/// Remembers how low the disk was.
#[derive(Default)]
pub struct DiskWatch {
    severity: Option<Severity>,
}

impl DiskWatch {
    /// Returns the condition, if the disk is low. There is a `room` only while something records.
    pub fn condition(&mut self, room: Option<Room>, settings: &AlarmSettings) -> Option<Condition> {
        let before = self.severity.take();
        let room = room?;
        let gigabytes = room.free_bytes as f64 / BYTES_PER_GIGABYTE;
        let minutes = room.seconds_left.map(|left| left / SECONDS_PER_MINUTE);

        let is_at = |severity: Severity, mut part: f64| {
            if before.is_some_and(|before| before <= severity) {
                part *= RECOVERY_FACTOR;
            }
            gigabytes < part * f64::from(settings.disk_gigabytes)
                || minutes.is_some_and(|left| left < part * f64::from(settings.disk_minutes))
        };
        let severity = if is_at(Severity::Critical, CRITICAL_PART) {
            Severity::Critical
        } else if is_at(Severity::Major, 1.0) {
            Severity::Major
        } else {
            return None;
        };
        self.severity = Some(severity);

        let mut text = format!("the disk of the recordings has {gigabytes:.1} GB free");
        if let Some(minutes) = minutes {
            text += &format!(", which lasts {minutes:.0} min");
        }
        Some(Condition {
            severity,
            ..Condition::new(Fault::DiskLow, text)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_disk_is_low_by_time_or_by_bytes_and_does_not_flap_at_a_threshold() {
        let mut watch = DiskWatch::default();
        let settings = AlarmSettings::default();
        let mut severity = |megabytes: u64, minutes: Option<f64>| {
            let room = Room {
                free_bytes: megabytes * 1_000_000,
                seconds_left: minutes.map(|left| left * 60.0),
            };
            let found = watch.condition(Some(room), &settings);
            found.map(|condition| condition.severity)
        };

        assert_eq!(severity(900_000, Some(31.0)), None);
        assert_eq!(severity(900_000, Some(29.0)), Some(Severity::Major));
        assert_eq!(severity(900_000, Some(31.0)), Some(Severity::Major));
        assert_eq!(severity(900_000, Some(2.9)), Some(Severity::Critical));
        assert_eq!(severity(900_000, Some(3.1)), Some(Severity::Critical));
        assert_eq!(severity(900_000, Some(37.0)), None);
        assert_eq!(severity(1900, None), Some(Severity::Major));
        assert_eq!(severity(190, Some(500.0)), Some(Severity::Critical));
        assert!(watch.condition(None, &settings).is_none());
    }
}
