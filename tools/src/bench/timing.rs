//! Latency and jitter under a steady load, beside what the host was doing.

use super::ethernet::{FRAMING, STANDARD_FRAME};
use super::loss::Loss;
use super::measures::Histograms;
use super::options::Options;
use super::rig::{Rig, Trial};
use crate::console;
use grainline_net::host::{CoreShares, CoreTimes, Stalls, clock};
use grainline_proto::Result;
use grainline_proto::measure::{Cadence, Count, Series, Traffic};
use grainline_proto::media::{TaiTime, TimeSpan};
use grainline_proto::wire::sdp::Video;

/// The run is made in this many parts, and how they differ is its noise.
const PARTS: i64 = 5;
/// The longest that each idle core is watched for stalls.
const MAX_STALL_TEST: TimeSpan = TimeSpan::from_secs(1);
/// A series may come from another machine, so a point later than this is not believed.
const MAX_SERIES_SECONDS: f64 = 1e6;

/// The traffic under which timing is measured.
pub struct Load {
    /// The traffic in words. A baseline must have the same.
    pub name: String,
    /// The packets, and when they are due.
    pub traffic: Traffic,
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
        let traffic = Traffic {
            bytes: frame_bytes - FRAMING,
            cadence: Cadence::Even(rate.into()),
        };
        rig.check_size(traffic.bytes)?;

        let name = format!("{rate} frames of {frame_bytes} bytes a second");
        Ok(Self { name, traffic })
    }

    fn video(video: &Video, streams: u64, rig: &Rig) -> Result<Self> {
        let traffic = rig.video(video, streams)?;

        let pace = video.pace.map_or("linear", |pace| pace.name());
        let name = format!(
            "{streams} × {}, {pace}, in {}-byte frames",
            video.format,
            traffic.bytes + FRAMING
        );
        Ok(Self { name, traffic })
    }
}

/// One trial of the timing test.
pub struct Part {
    /// When it began.
    pub start: TaiTime,
    /// How long the sender took.
    pub duration: TimeSpan,
    /// The times of its packets.
    pub histograms: Histograms,
}

/// The results of the timing test.
pub struct Timing {
    /// The load that it was run under.
    pub load: Load,
    /// The trials that it was made of.
    pub parts: Vec<Part>,
    /// The times of the packets of all parts.
    pub histograms: Histograms,
    /// Packet latency over time, with the parts laid end to end.
    pub latency_series: Series,
    /// The packets that were due, whether or not they were sent.
    pub offered: u64,
    /// The packets that arrived, were reordered, and were duplicated.
    pub count: Count,
    /// The packets that were lost.
    pub loss: Loss,
    /// The packets that seemed to arrive before they were due.
    pub early: u64,
    /// The stalls of this machine's packet cores, when they were idle beforehand.
    pub stalls: Vec<Stalls>,
    /// How each of this machine's cores spent the run.
    pub cores: Vec<CoreShares>,
}

/// Runs the timing test for this long in all.
pub fn measure(rig: &mut Rig, load: Load, duration: TimeSpan) -> Result<Timing> {
    let part_duration = duration / PARTS;

    let mut timing = Timing::new(load);
    for placement in rig.placements() {
        let stalls = Stalls::measure(placement, MAX_STALL_TEST.min(part_duration));
        timing.stalls.push(stalls);
    }

    let cores_before = CoreTimes::now();
    for _ in 0..PARTS {
        if console::interrupted() {
            break;
        }
        let start = clock::tai();
        let trial = rig.trial(&timing.load.name, &timing.load.traffic, part_duration)?;
        timing.add_part(start, trial);
    }

    for (now, before) in CoreTimes::now().iter().zip(&cores_before) {
        timing.cores.push(now.shares_since(before));
    }
    Ok(timing)
}

impl Timing {
    fn new(load: Load) -> Self {
        Self {
            load,
            parts: Vec::new(),
            histograms: Histograms::default(),
            latency_series: Series::default(),
            offered: 0,
            count: Count::default(),
            loss: Loss::default(),
            early: 0,
            stalls: Vec::new(),
            cores: Vec::new(),
        }
    }

    fn add_part(&mut self, start: TaiTime, trial: Trial) {
        let offered = trial.offered;
        let arrivals = trial.arrivals;
        self.extend_series(&arrivals.latency_series);

        self.offered += offered.packets + offered.unsent;
        self.early += arrivals.meter.early;
        self.count.packets += arrivals.count.packets;
        self.count.reordered += arrivals.count.reordered;
        self.count.duplicate += arrivals.count.duplicate;
        self.loss += trial.loss;

        let histograms = Histograms {
            delay_variation: arrivals.meter.latency.above_least(),
            latency: arrivals.meter.latency,
            frame_latency: arrivals.meter.frame_latency,
            transit: arrivals.transit,
            schedule_error: offered.lateness,
            jitter: arrivals.meter.jitter,
            gap: arrivals.meter.gap,
        };
        self.histograms.add(&histograms);
        self.parts.push(Part {
            start,
            duration: offered.elapsed,
            histograms,
        });
    }

    /// Lays a new part's latency after that of the parts so far.
    fn extend_series(&mut self, series: &Series) {
        let elapsed: TimeSpan = self.parts.iter().map(|part| part.duration).sum();

        for point in series.points() {
            if point.seconds >= MAX_SERIES_SECONDS {
                break;
            }
            let time = TaiTime::EPOCH + elapsed + TimeSpan::from_secs_f64(point.seconds);
            self.latency_series.record(time, point.least);
            self.latency_series.record(time, point.most);
        }
    }
}
