//! What one trial showed, and whom it blames.

use super::loss::{Loss, Party};
use super::spread::Direction;
use crate::units::{count, duration};
use grainline_net::runtime::Offered;
use grainline_proto::measure::{Arrivals, Series};
use grainline_proto::media::TimeSpan;

/// The start and the end of a trial are each this share of it.
const EDGE: f64 = 0.1;
/// A delay that grows by this share of the trial's length is a queue that is filling.
const FILLING: f64 = 0.01;
/// Growth of less than the first never counts, and of more than the second always does.
const LEAST_GROWTH_SECONDS: f64 = 1e-3;
const SURE_GROWTH_SECONDS: f64 = 50e-3;

/// The traffic of one direction in one trial, or that of a round trip.
pub struct Leg {
    /// Which way it went.
    pub direction: Direction,
    /// What the sender did.
    pub offered: Offered,
    /// What arrived at the end that times the packets.
    pub arrivals: Arrivals,
    /// Where the rest was lost.
    pub loss: Loss,
    /// The packets that were lost on their way back to the near end.
    pub lost_returning: u64,
    /// Whether the delay grew in a round trip, and not on the way out.
    pub has_grown_returning: bool,
}

/// Returns how much a delay grew from the start of a trial to its end, if that shows a queue.
///
/// Each is the least delay there, which a stall of either host does not raise.
fn growth(delay: &Series, sending: TimeSpan) -> Option<TimeSpan> {
    let length = delay.points().last()?.seconds;
    let least_within = |from: f64, to: f64| {
        let points = delay
            .points()
            .filter(|point| (from..=to).contains(&point.seconds));
        points.map(|point| point.least).reduce(f64::min)
    };
    let nanos = least_within(length * (1.0 - EDGE), length)? - least_within(0.0, length * EDGE)?;

    let allowed =
        (FILLING * sending.as_secs_f64()).clamp(LEAST_GROWTH_SECONDS, SURE_GROWTH_SECONDS);
    (nanos / 1e9 > allowed).then(|| TimeSpan::from_nanos(nanos as i64))
}

/// Returns transit over time, or latency from a far end of the first release.
fn delay_of(arrivals: &Arrivals) -> &Series {
    match arrivals.transit_series.points().next() {
        Some(_) => &arrivals.transit_series,
        None => &arrivals.latency_series,
    }
}

impl Leg {
    /// Joins what was sent one way with what arrived.
    pub fn new(direction: Direction, offered: Offered, arrivals: Arrivals) -> Self {
        let loss = Loss::attribute(&offered, arrivals.count.packets, arrivals.dropped);
        Self {
            direction,
            offered,
            arrivals,
            loss,
            lost_returning: match direction {
                Direction::Outward => 0,
                Direction::Return => loss.total(),
            },
            has_grown_returning: false,
        }
    }

    /// Joins what was sent with what the reflector saw, and with what came back.
    pub fn reflected(offered: Offered, there: &Arrivals, mut here: Arrivals) -> Self {
        here.dropped += there.dropped;
        // A payload that is damaged on the way out comes back damaged, but a stamp does not.
        here.corrupted = here.corrupted.max(there.corrupted);

        Self {
            lost_returning: there.count.packets.saturating_sub(here.count.packets),
            has_grown_returning: growth(delay_of(there), offered.elapsed).is_none(),
            ..Self::new(Direction::Outward, offered, here)
        }
    }

    /// Returns the packets that were sent each second.
    pub fn sent_rate(&self) -> f64 {
        self.offered.packets as f64 / self.offered.elapsed.as_secs_f64().max(1e-9)
    }

    /// Returns the packets that arrived each second, for as long as a queue went on giving them.
    pub fn arrival_rate(&self) -> f64 {
        let last = self.arrivals.latency_series.points().last();
        let arriving = last.map_or(0.0, |point| point.seconds);
        let seconds = arriving.max(self.offered.elapsed.as_secs_f64());
        self.arrivals.count.packets as f64 / seconds.max(1e-9)
    }

    /// Returns how much the delay grew, if that shows a queue that was filling.
    pub fn queue_growth(&self) -> Option<TimeSpan> {
        growth(delay_of(&self.arrivals), self.offered.elapsed)
    }

    fn failure(&self, allows_queue: bool) -> Option<Failure> {
        let queue_growth = self.queue_growth().filter(|_| !allows_queue);
        let corrupted = self.arrivals.corrupted;

        let party = match self.loss.party() {
            _ if corrupted > 0 => Party::Link,
            Some(party @ (Party::Link | Party::Receiver)) => party,
            _ if queue_growth.is_some() && self.has_grown_returning => Party::ReturnOrReflector,
            _ if queue_growth.is_some() => Party::Link,
            party => party?,
        };
        Some(Failure {
            party,
            is_returning: self.direction == Direction::Return
                || 2 * self.lost_returning > self.loss.total(),
            loss: self.loss,
            corrupted,
            queue_growth,
        })
    }
}

/// Why a load was too much.
#[derive(Clone, Copy)]
pub struct Failure {
    /// Who is to blame.
    pub party: Party,
    /// Whether it was the way back that failed.
    pub is_returning: bool,
    /// The packets that were lost.
    pub loss: Loss,
    /// The packets that were corrupted.
    pub corrupted: u64,
    /// How much the delay grew, if a queue was filling.
    pub queue_growth: Option<TimeSpan>,
}

impl Failure {
    /// Says what went wrong.
    pub fn in_words(&self) -> String {
        let mut parts = Vec::new();
        if self.loss.total() > 0 {
            parts.push(format!("lost {}", self.loss.in_words()));
        }
        if self.corrupted > 0 {
            parts.push(format!("{} corrupted", count(self.corrupted)));
        }
        if let Some(growth) = self.queue_growth {
            parts.push(format!("a queue grew by {}", duration(growth)));
        }
        let way = if self.is_returning {
            "on the way back: "
        } else {
            ""
        };
        format!("{way}{}", parts.join("; "))
    }
}

/// The outcome of offering one load for one length of time.
pub struct Trial {
    /// The outward traffic, or that of the round trip.
    pub outward: Leg,
    /// The return traffic, if the trial ran both ways.
    pub back: Option<Leg>,
}

impl Trial {
    /// Returns the traffic of each direction.
    pub fn legs(&self) -> impl Iterator<Item = &Leg> {
        std::iter::once(&self.outward).chain(&self.back)
    }

    /// Returns the lower of the two directions' figures.
    pub fn least(&self, figure: impl Fn(&Leg) -> f64) -> f64 {
        self.legs().map(figure).fold(f64::INFINITY, f64::min)
    }

    /// Returns whether packets were sent in some direction, and none arrived.
    pub fn is_silent(&self) -> bool {
        let is_silent = |leg: &Leg| leg.offered.packets > 0 && leg.arrivals.count.packets == 0;
        self.legs().any(is_silent)
    }

    /// Returns why the load cannot be kept up, if it cannot.
    pub fn failure(&self) -> Option<Failure> {
        self.worst_failure(false)
    }

    /// The same for a burst, which a queue is meant to take.
    pub fn burst_failure(&self) -> Option<Failure> {
        self.worst_failure(true)
    }

    fn worst_failure(&self, allows_queue: bool) -> Option<Failure> {
        let failures = self.legs().filter_map(|leg| leg.failure(allows_queue));
        failures.min_by_key(|failure| failure.party)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::media::TaiTime;

    /// A second of 1000 packets that all arrive, each after `transit(index)` microseconds.
    fn trial(transit: impl Fn(i64) -> i64) -> Trial {
        let mut arrivals = Arrivals::default();
        arrivals.count.packets = 1000;
        for index in 0..1000 {
            let time = TaiTime::EPOCH + TimeSpan::from_micros(1000 * index + transit(index));
            arrivals
                .transit_series
                .record(time, transit(index) as f64 * 1e3);
            arrivals
                .latency_series
                .record(time, transit(index) as f64 * 1e3);
        }
        let offered = Offered {
            packets: 1000,
            elapsed: TimeSpan::from_secs(1),
            ..Offered::default()
        };
        Trial {
            outward: Leg::new(Direction::Outward, offered, arrivals),
            back: None,
        }
    }

    #[test]
    fn a_delay_that_keeps_growing_fails_and_a_long_or_an_uneven_one_does_not() {
        let overloaded = trial(|index| 20 * index);
        assert_eq!(overloaded.failure().unwrap().party, Party::Link);
        assert!(overloaded.burst_failure().is_none());
        assert!((trial(|index| 1000 * index).outward.arrival_rate() - 500.0).abs() < 5.0);

        assert!(trial(|_| 150_000).failure().is_none());
        assert!(trial(|index| index % 7 * 9000).failure().is_none());
        // A stall of 40 ms, at the very end.
        assert!(
            trial(|index| if index > 960 {
                (1000 - index) * 1000
            } else {
                5
            })
            .failure()
            .is_none()
        );
    }
}
