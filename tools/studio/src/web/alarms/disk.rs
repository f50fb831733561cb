//! The condition of a disk that the recordings are about to fill.

use super::condition::{Condition, Fault, Severity};
use crate::alarm_settings::AlarmSettings;

const BYTES_PER_GIGABYTE: f64 = 1e9;
const BYTES_PER_MEGABYTE: f64 = 1e6;
const SECONDS_PER_MINUTE: f64 = 60.0;
/// The alarm is critical below this part of either threshold.
const CRITICAL_PART: f64 = 0.1;
/// The time left wavers with the rate, so a level is left only this many times above its threshold.
const RECOVERY_FACTOR: f64 = 1.2;
/// With less than this, no time is left even if nothing could ever be written to measure a rate.
const FULL_BYTES: u64 = 1_000_000;

/// The room for recordings.
#[derive(Clone, Copy)]
pub struct Room {
    /// What may still be written.
    pub free_bytes: u64,
    /// The rate at which it is being filled, which is zero while nothing is written.
    pub bytes_per_second: f64,
}

/// Remembers how low the disk was.
#[derive(Default)]
pub struct DiskWatch {
    severity: Option<Severity>,
    /// The last rate that was not zero. A writer that a full disk has stopped still wants it.
    bytes_per_second: Option<f64>,
}

impl DiskWatch {
    /// Returns the condition, if the disk is low. There is a `room` only while something records.
    pub fn condition(&mut self, room: Option<Room>, settings: &AlarmSettings) -> Option<Condition> {
        let before = self.severity.take();
        let last_rate = self.bytes_per_second.take();
        let room = room?;

        self.bytes_per_second = if room.bytes_per_second > 0.0 {
            Some(room.bytes_per_second)
        } else {
            last_rate
        };
        let seconds_left = match self.bytes_per_second {
            Some(rate) => Some(room.free_bytes as f64 / rate),
            None => (room.free_bytes < FULL_BYTES).then_some(0.0),
        };
        let gigabytes = room.free_bytes as f64 / BYTES_PER_GIGABYTE;
        let minutes = seconds_left.map(|left| left / SECONDS_PER_MINUTE);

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

        let free = size_in_words(room.free_bytes);
        let mut text = format!("the disk of the recordings has {free} free");
        if let Some(seconds) = seconds_left {
            text += &format!(", which lasts {}", time_in_words(seconds));
        }
        Some(Condition {
            severity,
            ..Condition::new(Fault::DiskLow, text)
        })
    }
}

fn size_in_words(bytes: u64) -> String {
    let bytes = bytes as f64;
    if bytes < BYTES_PER_GIGABYTE {
        format!("{:.1} MB", bytes / BYTES_PER_MEGABYTE)
    } else {
        format!("{:.1} GB", bytes / BYTES_PER_GIGABYTE)
    }
}

fn time_in_words(seconds: f64) -> String {
    if seconds < 2.0 * SECONDS_PER_MINUTE {
        format!("{seconds:.0} s")
    } else {
        format!("{:.0} min", seconds / SECONDS_PER_MINUTE)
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
                bytes_per_second: minutes
                    .map_or(0.0, |left| megabytes as f64 * 1e6 / (left * 60.0)),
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
        assert_eq!(severity(1900, Some(500.0)), Some(Severity::Major));
        assert_eq!(severity(190, Some(500.0)), Some(Severity::Critical));
        assert!(watch.condition(None, &settings).is_none());
    }

    #[test]
    fn the_alarm_outlasts_the_recorder_that_the_full_disk_stops() {
        let settings = AlarmSettings {
            disk_gigabytes: 0,
            ..AlarmSettings::default()
        };
        let text = |watch: &mut DiskWatch, free_bytes, bytes_per_second| {
            let room = Room {
                free_bytes,
                bytes_per_second,
            };
            watch.condition(Some(room), &settings).map(|own| own.text)
        };
        let watch = &mut DiskWatch::default();

        let low = text(watch, 28_800_000, 1.7e6).unwrap();
        assert!(low.ends_with("has 28.8 MB free, which lasts 17 s"), "{low}");
        let full = text(watch, 1_700_000, 0.0).unwrap();
        assert!(full.ends_with("has 1.7 MB free, which lasts 1 s"), "{full}");
        assert_eq!(text(watch, 900_000_000_000, 0.0), None);

        assert!(text(&mut DiskWatch::default(), 0, 0.0).is_some());
    }
}
