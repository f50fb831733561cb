//! How a receiver's flows arrive and are joined, as every front end publishes it in JSON.

use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::{Kind, PerFlow};
use serde::{Deserialize, Serialize};

/// What the aligner has measured and done. The names of the fields are promised keys.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct AlignmentReport {
    /// The frames of which no picture came, and which show the last one or black.
    pub frames_filled: u64,
    /// How much later than the video the audio arrives, going by their timestamps.
    pub av_offset_us: Option<f64>,
    /// Each flow that is, or has been, received.
    pub flows: PerFlow<Option<FlowReport>>,
}

/// One flow of an [`AlignmentReport`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FlowReport {
    /// Its packets, each counted once.
    pub packets: u64,
    /// Those that never came.
    pub packets_lost: u64,
    /// Whether it is silent while another flow goes on.
    pub missing: bool,
    /// The times that it has been.
    pub outages: u64,
    /// The least recent time from a timestamp to its arrival.
    pub delay_us: Option<f64>,
    /// The times that its timestamps have stepped.
    pub steps: u64,
    /// The times that it has been aligned by its arrival.
    pub shifts: u64,
    /// How much later than its timestamps say it is delivered.
    pub shift_us: f64,
    /// How much faster its clock runs than the video's, once that is followed.
    pub drift_ppm: Option<i32>,
    /// What became of the samples, if it is audio.
    #[serde(flatten)]
    pub samples: Option<SampleReport>,
}

/// What became of the audio's samples, counted for one channel.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SampleReport {
    /// Those in the flow's packets.
    pub samples_arrived: u64,
    /// Those that went into a frame.
    pub samples_delivered: u64,
    /// Those that came after their frame had gone.
    pub samples_late: u64,
    /// Those that had no frame.
    pub samples_skipped: u64,
    /// The silence that stands in for samples which had not come.
    pub samples_silent: u64,
    /// Those that resampling has added, or if it is negative taken out.
    pub samples_corrected: i64,
}

impl AlignmentReport {
    /// The report of a receiver of `signal` that has these totals.
    pub fn new(signal: &Signal, counters: &ReceiveCounters) -> Self {
        let is_expected = PerFlow {
            video: signal.video.is_some(),
            audio: signal.audio.is_some(),
            ancillary: signal.ancillary,
        };
        let flows = PerFlow::from_fn(|kind| {
            let is_received = is_expected[kind] || counters.flows[kind].packets > 0;
            is_received.then(|| FlowReport::new(kind, counters))
        });

        Self {
            frames_filled: counters.frames_filled,
            av_offset_us: counters.audio_lag().map(TimeSpan::as_micros_f64),
            flows,
        }
    }
}

impl FlowReport {
    fn new(kind: Kind, counters: &ReceiveCounters) -> Self {
        let timing = counters.timing[kind];
        let samples = SampleReport {
            samples_arrived: counters.samples.arrived,
            samples_delivered: counters.samples.delivered,
            samples_late: counters.samples.late,
            samples_skipped: counters.samples.skipped,
            samples_silent: counters.samples.silent,
            samples_corrected: counters.samples.corrected,
        };

        Self {
            packets: counters.flows[kind].packets,
            packets_lost: counters.flows[kind].lost,
            missing: timing.is_missing,
            outages: timing.outages,
            delay_us: timing.delay.map(TimeSpan::as_micros_f64),
            steps: timing.steps,
            shifts: timing.shifts,
            shift_us: timing.shift.unwrap_or_default().as_micros_f64(),
            drift_ppm: timing.drift_ppm,
            samples: (kind == Kind::Audio).then_some(samples),
        }
    }
}
