//! How fast a flow's timestamps run against the capture's clock.

use super::header::Header;

/// The rate of a flow's clock, less that of the capture's, in parts per million.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Drift {
    /// It is above zero if the flow's clock is the faster.
    pub ppm: f64,
    /// Three standard errors of that figure, from the scatter of the arrivals.
    pub uncertainty_ppm: f64,
}

/// A least-squares line through the timestamps' lead over the arrivals, by Welford's method.
///
/// After a restart the line keeps its slope and takes a new offset.
#[derive(Default)]
pub(super) struct DriftFit {
    run: Option<Run>,
    /// The points, less one for each run's offset.
    freedom: f64,
    /// Sums of products of the distances from the means, in square seconds.
    time_time: f64,
    time_lead: f64,
    lead_lead: f64,
}

/// The points since the last restart.
struct Run {
    first: Header,
    timestamp: u32,
    ticks: i64,
    points: f64,
    mean_time: f64,
    mean_lead: f64,
}

impl DriftFit {
    pub fn restart(&mut self) {
        self.run = None;
    }

    /// Takes in the first packet of a timestamp.
    pub fn packet(&mut self, header: &Header, ticks_per_second: f64) {
        self.freedom += f64::from(self.run.is_some());
        let run = self.run.get_or_insert(Run {
            first: *header,
            timestamp: header.stamp.timestamp,
            ticks: 0,
            points: 0.0,
            mean_time: 0.0,
            mean_lead: 0.0,
        });
        run.ticks += i64::from(header.ticks_since(run.timestamp));
        run.timestamp = header.stamp.timestamp;

        let time = (header.time - run.first.time).as_secs_f64();
        let lead = run.ticks as f64 / ticks_per_second - time;
        let time_step = time - run.mean_time;
        let lead_step = lead - run.mean_lead;
        run.points += 1.0;
        run.mean_time += time_step / run.points;
        run.mean_lead += lead_step / run.points;

        self.time_time += time_step * (time - run.mean_time);
        self.time_lead += time_step * (lead - run.mean_lead);
        self.lead_lead += lead_step * (lead - run.mean_lead);
    }

    /// Returns the slope, once there are enough points to tell its error too.
    pub fn drift(&self) -> Option<Drift> {
        if self.freedom < 2.0 || self.time_time <= 0.0 {
            return None;
        }

        let slope = self.time_lead / self.time_time;
        let scatter = (self.lead_lead - slope * self.time_lead).max(0.0) / (self.freedom - 1.0);
        Some(Drift {
            ppm: slope * 1e6,
            uncertainty_ppm: 3e6 * (scatter / self.time_time).sqrt(),
        })
    }
}
