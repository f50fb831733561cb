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
/// Ancillary data may pause, so it shows that a path works only for this long after a packet.
const ANCILLARY_PROOF: TimeSpan = TimeSpan::from_secs(1);

/// One flow's two paths. A flow that comes on neither says nothing for or against either.
fn telling_paths(link: &ReceiveCounters, kind: Kind) -> Option<[PathCounters; 2]> {
    let paths = link.flows[kind].paths?;
    let has_come = paths.iter().any(|path| path.packets > 0);
    (has_come && !link.timing[kind].is_missing).then_some(paths)
}

/// When a path last brought ancillary data.
#[derive(Default)]
struct AncillaryArrivals {
    packets: u64,
    last: Option<SteadyTime>,
    is_recent: bool,
}

impl AncillaryArrivals {
    fn take(&mut self, packets: u64, now: SteadyTime) {
        if packets > self.packets {
            self.last = Some(now);
        }
        self.packets = packets;
        self.is_recent = self.last.is_some_and(|last| now - last < ANCILLARY_PROOF);
    }
}

/// Raises [`Alarm::PathDown`] and [`Alarm::FlowOffPath`].
#[derive(Default)]
pub struct PathWatch {
    /// For each path, since when it has lacked a flow and carried another.
    lacking_since: [PerFlow<Option<SteadyTime>>; 2],
    ancillary: [AncillaryArrivals; 2],
}

impl PathWatch {
    /// How each of two paths is doing, from the counts of each link.
    pub fn paths(&self, links: &[ReceiveCounters], skew: TimeSpan) -> Option<[PathStatus; 2]> {
        let flows = links.iter().flat_map(|link| link.flows.iter());
        let flows: Vec<_> = flows.filter_map(|flow| flow.paths).collect();
        if flows.is_empty() {
            return None;
        }

        Some(std::array::from_fn(|index| {
            let own = || flows.iter().map(|paths| paths[index]);
            let packets = own().map(|path| path.packets).sum();
            PathStatus {
                is_up: packets > 0 && self.silence(links, index) <= skew + SILENCE,
                packets,
                packets_lost: own().map(|path| path.lost).sum(),
                lag: own().map(|path| path.lag).max().unwrap_or_default(),
            }
        }))
    }

    /// How long a path has carried none of a link's flows. Of four links, it is the worst.
    fn silence(&self, links: &[ReceiveCounters], index: usize) -> TimeSpan {
        let of_link = |link: &ReceiveCounters| {
            let silence_of = |kind| Some(telling_paths(link, kind)?[index].silence);
            let steady = [Kind::Video, Kind::Audio]
                .into_iter()
                .filter_map(silence_of)
                .min();
            match (steady, silence_of(Kind::Ancillary)) {
                (Some(steady), Some(data)) if self.ancillary[index].is_recent => {
                    Some(steady.min(data))
                }
                (steady, data) => steady.or(data),
            }
        };
        links.iter().filter_map(of_link).max().unwrap_or_default()
    }

    /// A path is down if it carries no flow while the other does, or `has_stopped` with the stream.
    pub fn watch(
        &mut self,
        links: &[ReceiveCounters],
        skew: TimeSpan,
        has_stopped: [bool; 2],
        now: SteadyTime,
        alarms: &Alarms,
    ) {
        let is_silent = |path: &PathCounters| path.silence > skew + SILENCE;

        for (index, has_stopped) in has_stopped.into_iter().enumerate() {
            let path = index + 1;

            // Of four links, the first has every flow.
            let flows = PerFlow::from_fn(|kind| {
                let link = links.first().filter(|link| !link.timing[kind].is_missing)?;
                Some(link.flows[kind].paths?[index])
            });
            let data_packets = flows.ancillary.map_or(0, |data| data.packets);
            self.ancillary[index].take(data_packets, now);

            let is_down = has_stopped || self.silence(links, index) > skew + SILENCE;
            alarms.set(Alarm::PathDown { path }, is_down);

            let carries_any =
                !is_down && (flows.iter().flatten()).any(|own| own.packets > 0 && !is_silent(own));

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

        let named = Alarm::FlowOffPath {
            flow: Kind::Audio,
            path: 2,
        };
        assert_eq!(alarms_at(0, link), []);
        assert_eq!(alarms_at(2, link), [named]);

        link.timing.audio.is_missing = true;
        assert_eq!(alarms_at(3, link), []);
        link.timing.audio.is_missing = false;
        assert!(PathWatch::default().paths(&[link], TimeSpan::ZERO).unwrap()[1].is_up);

        // Ancillary data keeps a path up only until it pauses.
        link.flows.video.paths = Some([heard, silent]);
        link.flows.ancillary.paths = Some([heard, heard]);
        assert_eq!(alarms_at(4, link), []);
        assert_eq!(alarms_at(6, link), [Alarm::PathDown { path: 2 }]);
    }
}
