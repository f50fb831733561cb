//! Latency and jitter under a steady load, beside what the host was doing.

use super::rig::{Loss, Rig};
use super::{FRAMING, Options};
use crate::console;
use grainline_net::host::{CoreTimes, Stalls, clock};
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Count, Point, Series, Traffic};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::stream::Distribution;
use grainline_proto::wire::sdp::Video;

/// The run is made in parts, and how they differ is its noise.
const PARTS: i64 = 5;

/// Each histogram's name in files, its name for people, and what it times.
pub const MEASURES: [(&str, &str, &str); 7] = [
    ("latency", "packet latency", "due to arrival"),
    (
        "frame_latency",
        "frame latency",
        "first due to last arrival",
    ),
    ("transit", "transit", "sending to arrival"),
    ("schedule_error", "schedule error", "due to sending"),
    (
        "delay_variation",
        "delay variation",
        "latency above the least",
    ),
    ("jitter", "jitter", "RFC 3550"),
    ("gap", "packet gap", "arrival to arrival"),
];

pub struct Load {
    pub name: String,
    pub traffic: Traffic,
}

impl Load {
    pub fn of(options: &Options, video: &Video, rig: &Rig) -> Result<Self> {
        let Some(rate) = options.rate else {
            let traffic = rig.video(video, options.streams.into())?;
            let pace = video.pace.map_or("linear", |pace| pace.name());
            let name = format!(
                "{} × {}, {pace}, in {}-byte frames",
                options.streams,
                video.format,
                traffic.bytes + FRAMING
            );
            return Ok(Self { name, traffic });
        };
        let size = options.sizes.first().map_or(1518, |&size| size.into());
        rig.check_size(size - FRAMING)?;
        Ok(Self {
            name: format!("{rate} frames of {size} bytes a second"),
            traffic: Traffic {
                bytes: size - FRAMING,
                cadence: Cadence::Even(rate.into()),
            },
        })
    }
}

pub struct Part {
    /// On the TAI clock.
    pub start: TaiTime,
    pub duration: TimeSpan,
    /// In the order of [`MEASURES`].
    pub measures: [Distribution; 7],
}

pub struct Timing {
    pub load: Load,
    pub parts: Vec<Part>,
    pub measures: [Distribution; 7],
    pub latency_series: Series,
    pub offered: u64,
    pub count: Count,
    pub loss: Loss,
    pub early: u64,
    /// Of this machine's packet cores, when idle.
    pub stalls: Vec<(usize, Stalls)>,
    pub cores: Vec<(usize, [f64; 4])>,
}

pub fn measure(rig: &mut Rig, load: Load, duration: TimeSpan) -> Result<Timing> {
    let mut placements: Vec<_> = [&rig.sender.placement]
        .into_iter()
        .chain(rig.receiver.as_ref().map(|receiver| &receiver.placement))
        .collect();
    placements.dedup_by_key(|placement| placement.core);
    let stalls = placements
        .into_iter()
        .map(|placement| {
            (
                placement.core,
                Stalls::measure(placement, TimeSpan::from_secs(1).min(duration / PARTS)),
            )
        })
        .collect();
    let (measures, count, loss) = (Default::default(), Count::default(), Loss::default());
    let mut all = Timing {
        load,
        parts: Vec::new(),
        measures,
        latency_series: Series::default(),
        offered: 0,
        count,
        loss,
        early: 0,
        stalls,
        cores: Vec::new(),
    };
    let (before, mut elapsed) = (CoreTimes::now(), TaiTime::EPOCH);
    for _ in (0..PARTS).take_while(|_| !console::interrupted()) {
        let (start, trial) = (
            clock::tai(),
            rig.trial(&all.load.name, &all.load.traffic, duration / PARTS)?,
        );
        let (offered, arrivals, meter) = (trial.offered, &trial.arrivals, &trial.arrivals.meter);
        for Point {
            seconds,
            least,
            most,
        } in arrivals
            .latency_series
            .points()
            .take_while(|point| point.seconds < 1e6)
        {
            [least, most].into_iter().for_each(|value| {
                all.latency_series
                    .record(elapsed + TimeSpan::from_secs_f64(seconds), value)
            });
        }
        (elapsed, all.offered, all.early) = (
            elapsed + offered.elapsed,
            all.offered + offered.packets + offered.unsent,
            all.early + meter.early,
        );
        all.count.packets += arrivals.count.packets;
        all.count.reordered += arrivals.count.reordered;
        all.count.duplicate += arrivals.count.duplicate;
        all.loss = Loss {
            sender: all.loss.sender + trial.loss.sender,
            link: all.loss.link + trial.loss.link,
            receiver: all.loss.receiver + trial.loss.receiver,
        };
        let variation = meter.latency.above_least();
        let measures = [
            &meter.latency,
            &meter.frame_latency,
            &arrivals.transit,
            &offered.lateness,
            &variation,
            &meter.jitter,
            &meter.gap,
        ]
        .map(Clone::clone);
        all.measures
            .iter_mut()
            .zip(&measures)
            .for_each(|(total, part)| total.add(part));
        all.parts.push(Part {
            start,
            duration: offered.elapsed,
            measures,
        });
    }
    all.cores = CoreTimes::now()
        .iter()
        .zip(&before)
        .map(|(now, before)| now.shares_since(before))
        .map(|of| (of.core, [of.user, of.kernel, of.idle, of.stolen]))
        .collect();
    Ok(all)
}
