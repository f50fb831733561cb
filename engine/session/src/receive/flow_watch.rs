//! Turning what the aligner has found about each flow into alarms and events.

use crate::event::{Event, Journal};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_proto::stream::{FlowTiming, ReceiveCounters};
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};

/// Compares each look at a receiver's totals with the last.
///
/// It goes by counts as well as by states, since a fault may begin and end between two looks. In a
/// capture, which is read faster than it was made, most do.
#[derive(Default)]
pub struct FlowWatch {
    seen: PerFlow<FlowTiming>,
}

impl FlowWatch {
    /// Looks at the totals of a receiver of `description`.
    ///
    /// With `is_guessed`, no SDP has promised those flows. `has_stopped` has those that fell silent
    /// with the whole stream.
    pub fn watch(
        &mut self,
        description: &Description,
        is_guessed: bool,
        has_stopped: PerFlow<bool>,
        counters: &ReceiveCounters,
        journal: &mut Journal,
    ) {
        for flow in Kind::ALL {
            let now = counters.timing[flow];
            let before = std::mem::replace(&mut self.seen[flow], now);
            let alarms = &journal.alarms;

            // The few packets that were taken before the format was found wrong mean nothing.
            if flow == Kind::Audio && counters.audio_mismatch.is_some() {
                alarms.set(Alarm::FlowMissing { flow }, has_stopped[flow]);
                continue;
            }

            // Most signals have no ancillary data, and it is listened for only in case they do.
            let is_hoped_for = is_guessed && flow == Kind::Ancillary && now.delay.is_none();
            if is_hoped_for {
                alarms.clear(&Alarm::FlowMissing { flow });
            } else {
                if now.outages > before.outages {
                    alarms.raise(Alarm::FlowMissing { flow });
                }
                alarms.set(
                    Alarm::FlowMissing { flow },
                    now.is_missing || has_stopped[flow],
                );
            }

            watch_shift(flow, now, now.shifts > before.shifts, alarms);
            alarms.set(Alarm::TimestampsIrregular { flow }, now.is_irregular);
            if now.steps > before.steps && !now.is_irregular {
                journal.record(Event::TimestampsStepped {
                    flow,
                    by: now.last_step,
                    times: now.steps - before.steps,
                });
            }
            if let (None, Some(ppm)) = (before.drift_ppm, now.drift_ppm) {
                journal.record(Event::DriftFollowed { flow, ppm });
            }
        }
        watch_formats(description, counters, &journal.alarms);
    }
}

fn watch_shift(flow: Kind, timing: FlowTiming, has_shifted: bool, alarms: &Alarms) {
    let milliseconds = (timing.lag_when_shifted.as_secs_f64() * 1e3).round() as i64;
    let alarm = Alarm::FlowShifted { flow, milliseconds };
    if has_shifted && !timing.has_own_clock {
        alarms.raise(alarm.clone());
    }
    if timing.shift.is_none() {
        alarms.clear(&alarm);
    }
}

/// Raises an alarm for each way in which the flows contradict their description.
fn watch_formats(description: &Description, counters: &ReceiveCounters, alarms: &Alarms) {
    match (counters.other_rate, counters.rate) {
        (Some(found), Some(stated)) => alarms.raise(Alarm::WrongFrameRate {
            stated: stated.to_string(),
            found: found.to_string(),
        }),
        _ => alarms.clear_if(|alarm| matches!(alarm, Alarm::WrongFrameRate { .. })),
    }

    let format = description.audio.as_ref().map(|flow| flow.essence.format);
    match (counters.other_sample_rate, format) {
        (Some(found), Some(format)) => alarms.raise(Alarm::WrongSampleRate {
            stated: format.rate,
            found,
        }),
        _ => alarms.clear_if(|alarm| matches!(alarm, Alarm::WrongSampleRate { .. })),
    }

    match (counters.audio_mismatch, format) {
        (Some(bytes), Some(format)) => {
            let sample_bytes = format.block_bytes() / format.channels;
            let found = if bytes.is_multiple_of(sample_bytes) {
                format!("{} channels", bytes / sample_bytes)
            } else {
                format!("{bytes} bytes for each instant")
            };
            let stated = format.to_string();
            alarms.raise(Alarm::WrongAudioFormat { stated, found });
        }
        _ => alarms.clear_if(|alarm| matches!(alarm, Alarm::WrongAudioFormat { .. })),
    }
}
