//! Latency, jitter and loss under one unbroken load, beside what the host was doing.

use super::ethernet::{FRAMING, STANDARD_FRAME};
use super::loss::Loss;
use super::measures::Histograms;
use super::options::Options;
use super::order::{Order, Pattern, SHORTEST_INTERVAL};
use super::outcome::Leg;
use super::rig::Rig;
use super::spread::Direction;
use super::timeline::Timeline;
use super::trial::Listener;
use crate::console;
use grainline_net::host::{CoreShares, CoreTimes, Stalls, clock};
use grainline_proto::Result;
use grainline_proto::measure::{Arrivals, Entry, PARTS};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::Distribution;
use grainline_proto::wire::sdp::Video;

/// The longest that each idle core is watched for stalls.
const MAX_STALL_TEST: TimeSpan = TimeSpan::from_secs(1);
/// How long after the end a late sender may go on.
const GRACE: TimeSpan = TimeSpan::from_secs(1);
/// Unless intervals are asked for, the run is cut into this many for its plots.
const PLOTTED_INTERVALS: i64 = 50;
/// A sender that takes this many times as long as it should, and this much more, was too slow.
const SLOW_FACTOR: f64 = 1.05;
const SLOW_SECONDS: f64 = 0.1;

/// The traffic under which timing is measured.
pub struct Load {
    /// The traffic in words. A baseline must have the same.
    pub name: String,
    /// The size of its Ethernet frames.
    pub frame_bytes: usize,
    pattern: Pattern,
}

impl Load {
    /// Makes the load that the options ask for: even packets, or else streams of `video`.
    pub fn of(options: &Options, video: &Video, rig: &Rig) -> Result<Self> {
        match options.rate {
            Some(rate) => {
                let size = options.sizes.first().map(|&size| size.into());
                Self::even(rate, size.unwrap_or(STANDARD_FRAME), rig)
            }
            None => Self::video(video, options.streams.into(), rig),
        }
    }

    fn even(rate: u32, frame_bytes: usize, rig: &Rig) -> Result<Self> {
        let bytes = frame_bytes - FRAMING;
        rig.check_size(bytes)?;

        Ok(Self {
            name: format!("{rate} frames of {frame_bytes} bytes a second"),
            frame_bytes,
            pattern: Pattern::Even {
                bytes,
                rate: rate.into(),
            },
        })
    }

    fn video(video: &Video, streams: u64, rig: &Rig) -> Result<Self> {
        let pattern = rig.video(&video.format, streams)?;
        let frame_bytes = pattern.traffic()?.bytes + FRAMING;

        let pace = video.pace.map_or("linear", |pace| pace.name());
        Ok(Self {
            name: format!(
                "{streams} × {}, {pace}, in {frame_bytes}-byte frames",
                video.format
            ),
            frame_bytes,
            pattern,
        })
    }
}

/// What was measured in one direction, or of the round trip.
pub struct Course {
    /// What was sent, what arrived, and what was lost.
    pub leg: Leg,
    /// The times of all the packets.
    pub histograms: Histograms,
    /// The same for each part of the run. A far end of the first release gives only the whole.
    pub parts: Vec<Histograms>,
    /// The intervals and the losses, which that far end does not give either.
    pub timeline: Option<Timeline>,
}

fn histograms_of(arrivals: &Arrivals, lateness: &Distribution) -> Histograms {
    Histograms {
        delay_variation: arrivals.meter.latency.above_least(),
        latency: arrivals.meter.latency.clone(),
        frame_latency: arrivals.meter.frame_latency.clone(),
        transit: arrivals.transit.clone(),
        schedule_error: lateness.clone(),
        jitter: arrivals.meter.jitter.clone(),
        gap: arrivals.meter.gap.clone(),
    }
}

impl Course {
    fn new(leg: Leg, mut timeline: Timeline) -> Self {
        let mut lateness = Distribution::default();
        for part in &leg.offered.lateness {
            lateness.add(part);
        }

        let parts = leg.arrivals.parts.iter().zip(&leg.offered.lateness);
        let mut parts: Vec<_> = parts
            .map(|(part, late)| histograms_of(part, late))
            .collect();
        let has_journal = !parts.is_empty();
        if has_journal {
            timeline.finish(&leg.offered.by_flow, &leg.arrivals.journal);
        } else {
            parts.push(histograms_of(&leg.arrivals, &lateness));
        }

        Self {
            histograms: histograms_of(&leg.arrivals, &lateness),
            parts,
            timeline: has_journal.then_some(timeline),
            leg,
        }
    }

    /// Returns the packets that were due, whether or not they were sent.
    pub fn packets_due(&self) -> u64 {
        self.leg.offered.packets + self.leg.offered.unsent
    }
}

/// The results of the timing test.
pub struct Timing {
    /// The load that it was run under.
    pub load: Load,
    /// When it began.
    pub start: TaiTime,
    /// How long the load was meant to last.
    pub duration: TimeSpan,
    /// How long it did last, if it was interrupted.
    pub stopped_after: Option<TimeSpan>,
    /// The outward direction or the round trip, and then the return direction if there is one.
    pub courses: Vec<Course>,
    /// The stalls of this machine's packet cores, when they were idle beforehand.
    pub stalls: Vec<Stalls>,
    /// How each of this machine's cores spent the run.
    pub cores: Vec<CoreShares>,
    /// How long the load lasts when the sender is on time. Video has whole frames.
    nominal_seconds: f64,
}

/// Runs the timing test.
pub fn measure(rig: &mut Rig, load: Load, options: &Options) -> Result<Timing> {
    let duration = options.seconds;
    let stall_test = MAX_STALL_TEST.min(duration / PARTS as i64);
    let placements = rig.placements().into_iter();
    let stalls = placements
        .map(|core| Stalls::measure(core, stall_test))
        .collect();

    let printed_interval = options.printed_interval();
    let interval = printed_interval.unwrap_or(duration / PLOTTED_INTERVALS);
    let order = Order {
        interval: Some(interval.max(SHORTEST_INTERVAL)),
        ..Order::new(load.pattern.clone(), duration, GRACE)
    };
    let plan = rig.plan(&order)?;

    let [mut outward, mut back] = [Direction::Outward, Direction::Return].map(|direction| {
        let mut timeline = Timeline::new(&plan);
        if printed_interval.is_some() {
            timeline.print_lines(options.both_ways.then_some(direction));
        }
        timeline
    });
    let mut listen = |direction, entries: &[Entry]| match direction {
        Direction::Outward => outward.take(entries),
        Direction::Return => back.take(entries),
    };
    let listener = printed_interval.map(|_| &mut listen as Listener);

    let start = clock::tai();
    let cores_before = CoreTimes::now();
    let trial = rig.followed_trial(&order, listener)?;
    let cores_after = CoreTimes::now();
    let cores = cores_after.iter().zip(&cores_before);

    let elapsed = trial.outward.offered.elapsed;
    let stopped_after = (console::interrupted() && elapsed < duration).then_some(elapsed);

    let mut courses = vec![Course::new(trial.outward, outward)];
    courses.extend(trial.back.map(|leg| Course::new(leg, back)));
    let packets: u64 = (0..plan.flows).map(|flow| plan.packets_of(flow)).sum();
    Ok(Timing {
        load,
        start,
        duration,
        stopped_after,
        courses,
        stalls,
        cores: cores
            .map(|(now, before)| now.shares_since(before))
            .collect(),
        nominal_seconds: packets as f64 / plan.traffic.packets_per_second(),
    })
}

impl Timing {
    /// Returns the outward direction, or the round trip.
    pub fn outward(&self) -> &Course {
        &self.courses[0]
    }

    /// Adds up a count over the directions.
    pub fn total(&self, count: impl Fn(&Leg) -> u64) -> u64 {
        self.courses.iter().map(|course| count(&course.leg)).sum()
    }

    /// Returns the packets that were lost in any direction.
    pub fn loss(&self) -> Loss {
        let mut loss = Loss::default();
        for course in &self.courses {
            loss += course.leg.loss;
        }
        loss
    }

    /// Returns the longest stall of this machine's idle cores.
    pub fn longest_stall(&self) -> Option<TimeSpan> {
        self.stalls.iter().map(|stalls| stalls.longest).max()
    }

    /// Says how far a sender fell short of the load, if one did. The link then had a lighter one.
    pub fn shortfall(&self) -> Option<String> {
        self.courses.iter().find_map(|course| {
            let seconds = course.leg.offered.elapsed.as_secs_f64();
            let sent = course.leg.offered.packets as f64 / course.packets_due().max(1) as f64;
            let is_slow = seconds > (self.nominal_seconds * sent) * SLOW_FACTOR + SLOW_SECONDS;
            let percent = 100.0 * sent * self.nominal_seconds / seconds;
            is_slow.then(|| format!("the sender held only {percent:.0}% of the load's rate"))
        })
    }
}
