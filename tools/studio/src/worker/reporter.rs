//! Making a stream's reports of its session's counts: its rate, what moves, and totals that run on.

use super::status::{Counts, StreamStatus};
use crate::message::{read_message, write_message};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Kind, PerFlow};
use std::collections::VecDeque;
use std::path::PathBuf;

const REPORT_INTERVAL: TimeSpan = TimeSpan::from_millis(200);
/// A packet thread's counts are up to 50 ms old, so a rate is taken over this many reports.
const RATE_REPORTS: usize = 15;
/// A flow is moving until it has had no packet for this long and a frame period more.
const STANDSTILL: TimeSpan = TimeSpan::from_secs(1);

/// Writes one stream's status at intervals.
pub struct Reporter {
    file: PathBuf,
    /// The last few reports, oldest first.
    history: VecDeque<Sample>,
    /// When the totals began.
    counting_since: SteadyTime,
    /// What the sessions before this one counted, in this process or in one that failed.
    earlier: Counts,
    /// What this session had counted at the last report.
    latest: Counts,
    flows: PerFlow<Movement>,
    paths: [PathLosses; 2],
}

#[derive(Clone, Copy)]
struct Sample {
    time: SteadyTime,
    bytes: u64,
}

/// A flow's packets, and when that number last rose.
#[derive(Default)]
struct Movement {
    packets: u64,
    rose_at: Option<SteadyTime>,
}

/// A receiver counts a path's losses afresh with each connection, so their rises are added up.
#[derive(Default)]
struct PathLosses {
    latest: u64,
    total: u64,
}

impl Reporter {
    /// Goes on from the totals in `file`, if a worker before this one left them.
    pub fn new(file: PathBuf) -> Self {
        let left = read_message::<StreamStatus>(&file);
        let inherited = left.filter(|status| status.worker != std::process::id());
        let mut reporter = Self {
            file,
            history: VecDeque::new(),
            counting_since: clock::steady(),
            earlier: Counts::default(),
            latest: Counts::default(),
            flows: PerFlow::default(),
            paths: Default::default(),
        };

        if let Some(status) = inherited {
            reporter.counting_since = status.counting_since;
            reporter.earlier = status.counts();
            for (own, path) in reporter.paths.iter_mut().zip(status.paths.iter().flatten()) {
                own.total = path.packets_lost;
            }
        }
        reporter
    }

    pub fn is_due(&self) -> bool {
        self.history
            .back()
            .is_none_or(|last| clock::steady() >= last.time + REPORT_INTERVAL)
    }

    pub fn report(&mut self, mut status: StreamStatus) {
        self.complete(&mut status, clock::steady());
        // A report that cannot be written shows as one that is stale.
        _ = write_message(&self.file, &status);
    }

    /// Adds to what a session says all that takes the reports before it.
    fn complete(&mut self, status: &mut StreamStatus, now: SteadyTime) {
        status.time = now;
        status.worker = std::process::id();
        self.carry_totals(status);
        self.measure_rate(status);
        self.find_movement(status);
    }

    fn carry_totals(&mut self, status: &mut StreamStatus) {
        let counts = status.counts();
        let is_new_session = counts.packets < self.latest.packets;
        if is_new_session {
            self.earlier = self.earlier.plus(self.latest);
        }
        self.latest = counts;
        status.set_counts(self.earlier.plus(counts));
        status.counting_since = self.counting_since;

        for (index, own) in self.paths.iter_mut().enumerate() {
            if let Some(paths) = &mut status.paths {
                let path = &mut paths[index];
                own.total += path.packets_lost.saturating_sub(own.latest);
                own.latest = path.packets_lost;
                path.packets_lost = own.total;
            }
        }
    }

    fn measure_rate(&mut self, status: &mut StreamStatus) {
        if let Some(oldest) = self.history.front() {
            let bits = 8 * status.bytes.saturating_sub(oldest.bytes);
            status.bits_per_second = bits as f64 / (status.time - oldest.time).as_secs_f64();
        }

        self.history.push_back(Sample {
            time: status.time,
            bytes: status.bytes,
        });
        if self.history.len() > RATE_REPORTS {
            self.history.pop_front();
        }
    }

    fn find_movement(&mut self, status: &mut StreamStatus) {
        for kind in Kind::ALL {
            let flow = &mut self.flows[kind];
            if status.flow_packets[kind] > flow.packets {
                flow.rose_at = Some(status.time);
            }
            flow.packets = status.flow_packets[kind];

            let is_recent = |rise| status.time - rise < STANDSTILL + status.frame_period;
            status.moving[kind] = !status.is_cut_off && flow.rose_at.is_some_and(is_recent);
        }
        status.forget_what_has_stopped();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::worker::status::PathState;

    /// The report at this second, of a session that has had so many packets and lost a tenth.
    fn report(reporter: &mut Reporter, second: i64, packets: u64) -> StreamStatus {
        let path = PathState {
            up: true,
            packets_lost: packets / 10,
        };
        let mut status = StreamStatus {
            packets,
            bytes: packets * 1000,
            packets_lost: packets / 10,
            paths: Some([path; 2]),
            latency: Some(TimeSpan::from_millis(1)),
            ..StreamStatus::default()
        };
        status.flow_packets.video = packets;
        reporter.complete(&mut status, SteadyTime::EPOCH + TimeSpan::from_secs(second));
        status
    }

    #[test]
    fn a_stream_that_stops_keeps_only_its_totals_and_a_new_session_adds_to_them() {
        let mut reporter = Reporter::new(PathBuf::new());
        report(&mut reporter, 0, 0);
        let running = report(&mut reporter, 1, 100);
        assert!(running.is_active() && running.bits_per_second == 800_000.0);
        assert!(running.paths.unwrap()[0].up && running.latency.is_some());

        let stopped = report(&mut reporter, 3, 100);
        assert!(!stopped.is_active() && stopped.bits_per_second == 0.0);
        assert!(!stopped.paths.unwrap()[0].up && stopped.latency.is_none());

        report(&mut reporter, 4, 0);
        let again = report(&mut reporter, 5, 50);
        assert!(again.is_active() && again.packets == 150 && again.packets_lost == 15);
        assert_eq!(again.paths.unwrap()[1].packets_lost, 15);
    }
}
