//! Judging a receiver's two paths, and its stream's format.

use super::status::PathStatus;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::stream::{PathCounters, ReceiveCounters};
use grainline_proto::wire::sdp::{Kind, PerFlow};

/// A path that is silent for this much longer than the skew allows is down.
const SILENCE: TimeSpan = TimeSpan::from_millis(100);
/// A path's flows go and come back one after another, so it must lack just one for this long.
const LOPSIDED: TimeSpan = TimeSpan::from_secs(1);

/// One flow's two paths. A flow that comes on neither says nothing against either.
fn paths_of(link: &ReceiveCounters, kind: Kind) -> Option<[PathCounters; 2]> {
    let mut paths = link.flows[kind].paths?;
    if link.timing[kind].is_missing {
        for path in &mut paths {
            path.silence = TimeSpan::ZERO;
        }
    }
    Some(paths)
}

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
        .flat_map(|link| Kind::ALL.map(|kind| paths_of(link, kind)))
        .flatten()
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

/// Raises [`Alarm::PathDown`] and [`Alarm::FlowOffPath`].
#[derive(Default)]
pub struct PathWatch {
    /// For each path, since when it has lacked a flow and carried another.
    lacking_since: [PerFlow<Option<SteadyTime>>; 2],
}

impl PathWatch {
    /// A path is down if it is silent while the other is not, or `has_stopped` with the stream.
    pub fn watch(
        &mut self,
        links: &[ReceiveCounters],
        skew: TimeSpan,
        has_stopped: [bool; 2],
        now: SteadyTime,
        alarms: &Alarms,
    ) {
        let is_silent = |path: &PathCounters| path.silence > skew + SILENCE;

        for (index, total) in path_totals(links).unwrap_or_default().iter().enumerate() {
            let path = index + 1;
            alarms.set(
                Alarm::PathDown { path },
                has_stopped[index] || is_silent(total),
            );

            // Of four links, the first has every flow.
            let flows = PerFlow::from_fn(|kind| {
                let link = links.first().filter(|link| !link.timing[kind].is_missing)?;
                Some(link.flows[kind].paths?[index])
            });
            let carries_any = !has_stopped[index]
                && (flows.iter().flatten()).any(|own| own.packets > 0 && !is_silent(own));

            for flow in Kind::ALL {
                let since = &mut self.lacking_since[index][flow];
                let is_lacking = carries_any && flows[flow].as_ref().is_some_and(is_silent);
                *since = is_lacking.then(|| since.unwrap_or(now));
                let has_lasted = since.is_some_and(|since| now - since > LOPSIDED);
                alarms.set(Alarm::FlowOffPath { flow, path }, has_lasted);
            }
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_lacks_one_flow_names_it_unless_both_paths_lack_it() {
        let heard = PathCounters {
            packets: 1,
            ..PathCounters::default()
        };
        let silent = PathCounters {
            silence: TimeSpan::from_secs(5),
            ..heard
        };
        let mut link = ReceiveCounters::default();
        link.flows.video.paths = Some([heard, heard]);
        link.flows.audio.paths = Some([heard, silent]);

        let mut watch = PathWatch::default();
        let alarms = Alarms::default();
        let mut alarms_at = |second, link| {
            let now = SteadyTime::EPOCH + TimeSpan::from_secs(second);
            watch.watch(&[link], TimeSpan::ZERO, [false; 2], now, &alarms);
            alarms.active()
        };

        let down = Alarm::PathDown { path: 2 };
        let named = Alarm::FlowOffPath {
            flow: Kind::Audio,
            path: 2,
        };
        assert_eq!(alarms_at(0, link), std::slice::from_ref(&down));
        assert_eq!(alarms_at(2, link), [down, named]);

        link.timing.audio.is_missing = true;
        assert_eq!(alarms_at(3, link), []);
    }
}
