//! Judging a receiver's two paths, and its stream's format.

use super::status::PathStatus;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{PathCounters, ReceiveCounters};

/// A path that is silent for this much longer than the skew allows is down.
const SILENCE: TimeSpan = TimeSpan::from_millis(100);

/// Each path over all the flows that have two, if any has.
fn path_totals(links: &[ReceiveCounters]) -> Option<[PathCounters; 2]> {
    let add = |sum: PathCounters, path: PathCounters| PathCounters {
        packets: sum.packets + path.packets,
        lost: sum.lost + path.lost,
        silence: sum.silence.max(path.silence),
        lag: sum.lag.max(path.lag),
    };
    links
        .iter()
        .flat_map(|link| link.flows.iter())
        .filter_map(|flow| flow.paths)
        .reduce(|sums, paths| std::array::from_fn(|index| add(sums[index], paths[index])))
}

/// How each of two paths is doing, from the counts of each link.
pub fn paths(links: &[ReceiveCounters], skew: TimeSpan) -> Option<[PathStatus; 2]> {
    let status = |path: PathCounters| PathStatus {
        is_up: path.packets > 0 && path.silence <= skew + SILENCE,
        packets: path.packets,
        packets_lost: path.lost,
        lag: path.lag,
    };
    path_totals(links).map(|paths| paths.map(status))
}

/// Raises [`Alarm::PathDown`] for a path that is silent while the other is not.
pub fn watch_paths(links: &[ReceiveCounters], skew: TimeSpan, alarms: &Alarms) {
    for (index, path) in path_totals(links).unwrap_or_default().iter().enumerate() {
        alarms.set(
            Alarm::PathDown { path: index + 1 },
            path.silence > skew + SILENCE,
        );
    }
}

/// Raises [`Alarm::WrongFormat`] while the video is not in the format that is expected.
pub fn watch_format(counters: &ReceiveCounters, alarms: &Alarms) {
    let is_wrong_format = |alarm: &Alarm| matches!(alarm, Alarm::WrongFormat { .. });
    match counters.mismatch {
        // The details settle over the first frames, and one alarm is enough.
        Some(_) if alarms.active().iter().any(is_wrong_format) => {}
        Some(found) => alarms.raise(Alarm::WrongFormat {
            found: found.to_string(),
        }),
        None => alarms.clear_if(is_wrong_format),
    }
}
