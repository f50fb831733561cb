//! How a receiver is doing: its status line, its part of the summary, and the health of two paths.

use crate::summary::{Summary, bit_rate, count, duration, gigabits};
use grainline_net::port::PortDrops;
use grainline_net::runtime::ReceiveStatus;
use grainline_proto::media::TimeSpan;
use grainline_proto::stream::{FlowCounters, PathCounters, ReceiveCounters};
use grainline_proto::wire::sdp::Description;
use serde_json::json;

pub fn status_line(now: ReceiveStatus, before: Option<(ReceiveStatus, TimeSpan)>) -> String {
    let (counters, bytes) = (now.counters, |status: ReceiveStatus| {
        status.counters.total(|flow| flow.bytes)
    });
    let (earlier, elapsed) = before.map_or((0, now.elapsed), |(before, elapsed)| {
        (bytes(before), elapsed)
    });
    format!(
        "{} frames  {}  {} packets lost  {} frames damaged  {} dropped{}",
        count(counters.frames),
        bit_rate(bytes(now) - earlier, elapsed),
        count(counters.total(|flow| flow.lost)),
        count(counters.frames_damaged),
        count(counters.frames_dropped + now.sink_dropped),
        if counters.mismatch.is_some() {
            "  WRONG FORMAT"
        } else {
            ""
        }
    )
}

pub fn summarise(
    &ReceiveStatus {
        counters,
        elapsed,
        sink_dropped,
    }: &ReceiveStatus,
    drops: &PortDrops,
    summary: &mut Summary,
) {
    let total = |counter: fn(&FlowCounters) -> u64| counters.total(counter);
    let (packets, bytes, lost) = (
        total(|flow| flow.packets),
        total(|flow| flow.bytes),
        total(|flow| flow.lost),
    );
    let speed = format!("in {}, {}", duration(elapsed), bit_rate(bytes, elapsed));
    summary.row(
        "received",
        format!(
            "{} frames, {} packets {speed}",
            count(counters.frames),
            count(packets)
        ),
    );
    summary.row(
        "loss",
        format!(
            "{} packets lost, {} frames damaged",
            count(lost),
            count(counters.frames_damaged)
        ),
    );
    summary.keys(json!({
        "frames": counters.frames,
        "frames_damaged": counters.frames_damaged,
        "packets": packets,
        "packets_lost": lost,
        "bytes": bytes,
        "seconds": elapsed.as_secs_f64(),
        "gigabits_per_second": gigabits(bytes, elapsed),
    }));
    let others = [
        ("frames_dropped", counters.frames_dropped + sink_dropped),
        ("frames_skipped", counters.frames_skipped),
        (
            "packets_malformed",
            total(|flow| flow.malformed) + drops.unreadable,
        ),
        ("packets_duplicate", total(|flow| flow.duplicate)),
        ("packets_reordered", total(|flow| flow.reordered)),
        ("packets_late", total(|flow| flow.late)),
        (
            "packets_foreign",
            total(|flow| flow.foreign) + drops.filtered,
        ),
        ("packets_rtcp", total(|flow| flow.rtcp)),
        ("port_overflows", drops.overflow),
        ("packets_on_wrong_queue", drops.wrong_queue),
        ("hardware_timestamps", drops.hardware_stamps),
        ("sender_restarts", total(|flow| flow.restarts)),
    ];
    summary.counts("also", &others);
}

pub struct PathHealth {
    /// A path that is silent for longer is down.
    patience: TimeSpan,
    down: [bool; 2],
}

/// Each path over all flows, if there are two.
fn paths(counters: &ReceiveCounters) -> Option<[PathCounters; 2]> {
    let add = |a: PathCounters, b: PathCounters| PathCounters {
        packets: a.packets + b.packets,
        lost: a.lost + b.lost,
        silence: a.silence.max(b.silence),
        lag: a.lag.max(b.lag),
    };
    counters
        .flows
        .iter()
        .filter_map(|flow| flow.paths)
        .reduce(|a, b| [add(a[0], b[0]), add(a[1], b[1])])
}

impl PathHealth {
    pub fn new(description: &Description) -> Self {
        Self {
            patience: description.skew() + TimeSpan::from_millis(100),
            down: [false; 2],
        }
    }

    /// Tells of a path that has gone down or come back.
    pub fn watch(&mut self, counters: &ReceiveCounters) {
        for (index, path) in paths(counters).iter().flatten().enumerate() {
            match (
                std::mem::replace(&mut self.down[index], path.silence > self.patience),
                self.down[index],
            ) {
                (false, true) => {
                    log::warn!(
                        "ALARM: path {} is down, and the stream now depends on the other",
                        index + 1
                    )
                }
                (true, false) => log::info!("path {} is back", index + 1),
                _ => {}
            }
        }
    }

    pub fn summarise(&self, counters: &ReceiveCounters, summary: &mut Summary) {
        let Some(paths) = paths(counters) else { return };
        let state = |path: &PathCounters| {
            if path.silence > self.patience || path.packets == 0 {
                "down"
            } else {
                "up"
            }
        };
        for (index, path) in paths.iter().enumerate() {
            let lag = if path.lag > TimeSpan::ZERO {
                format!(", {} behind the other", duration(path.lag))
            } else {
                String::new()
            };
            summary.row(
                &format!("path {}", index + 1),
                format!(
                    "{}, {} packets, {} lost{lag}",
                    state(path),
                    count(path.packets),
                    count(path.lost)
                ),
            );
        }
        let object = |path: PathCounters| json!({"state": state(&path), "packets": path.packets, "packets_lost": path.lost, "lag_us": path.lag.as_micros_f64()});
        summary.keys(json!({"paths": paths.map(object)}));
    }
}
