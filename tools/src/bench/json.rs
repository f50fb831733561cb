//! A run as `--json` gives it, which is also the form of a baseline.

use super::check::{Check, Uncompared};
use super::curve::{Curve, CurvePoint};
use super::ends::End;
use super::figure::Figure;
use super::results::Results;
use super::search::{Burst, Ceiling, Streams, Throughput};
use super::setup::SENDING_CLOCK;
use super::timeline::{LossEvent, Row, Timeline};
use super::timing::{Course, Timing};
use crate::report::Verdict;
use grainline_net::host::Stalls;
use serde_json::{Map, Value, json};

/// Returns the keys that a run adds to the summary.
pub fn of(
    results: &Results,
    figures: &[Figure],
    checks: &[Check],
    uncompared: &[Uncompared],
) -> Value {
    let setup = &results.setup;

    let mut values = Map::new();
    let mut noise = Map::new();
    let mut doubts = Map::new();
    for figure in figures {
        if let Some(doubt) = &figure.doubt {
            doubts.insert(figure.name.clone(), doubt.as_str().into());
        }
        values.insert(figure.name.clone(), figure.value.into());
        noise.insert(figure.name.clone(), figure.noise().into());
    }

    json!({
        "date": format!("{:.0}", results.date),
        "command": results.command,
        "trial_seconds": results.trial.as_secs_f64(),
        "traffic": results.traffic,
        "flows": setup.flows,
        "payloads_checked": setup.is_checked,
        "link": setup.link,
        "backend": setup.sender.backend,
        "zero_copy": setup.sender.zero_copy && setup.receiver.zero_copy,
        "sender": end(&setup.sender),
        "receiver": end(&setup.receiver),
        "round_trip": setup.round_trip,
        "clocks": {
            "ends": setup.clocks,
            "due_and_sending": SENDING_CLOCK,
            "arrival": setup.arrival_clock(),
        },
        "throughput": Value::from_iter(results.throughput.iter().map(throughput)),
        "streams": Value::from_iter(results.streams.iter().map(streams)),
        "reach": results.reach,
        "curves": Value::from_iter(results.curves.iter().map(curve)),
        "bursts": Value::from_iter(results.bursts.iter().map(burst)),
        "timing": results.timing.as_ref().map(timing),
        "figures": values,
        "noise": noise,
        "doubts": doubts,
        "checks": checks,
        "not_compared": uncompared,
    })
}

/// Returns the keys of the verdict.
pub fn verdict(word: &str, verdict: &Verdict) -> Value {
    json!({"verdict": word, "verdict_text": verdict.text})
}

fn end(end: &End) -> Value {
    json!({
        "machine": end.machine,
        "port": end.port,
        "driver": end.driver,
        "backend": end.backend,
        "zero_copy": end.zero_copy,
        "core": end.core,
        "threads": end.threads,
        "fewer_cores": end.fewer_cores,
    })
}

/// Adds the keys of one object to another's.
fn joined(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more);
    }
    object
}

fn ceiling(ceiling: &Ceiling) -> Value {
    json!({
        "limited_by": ceiling.party.name(),
        "loss_above": ceiling.failure.map(|failure| failure.loss).unwrap_or_default(),
        "failure_above": ceiling.failure.map(|failure| failure.in_words()),
        "never_arrived": ceiling.is_silent,
    })
}

fn throughput(found: &Throughput) -> Value {
    let own = json!({
        "frame_bytes": found.frame_bytes,
        "packets_per_second": found.packets_per_second,
    });
    joined(own, ceiling(&found.ceiling))
}

fn streams(found: &Streams) -> Value {
    let own = json!({"format": found.format.name(), "streams": found.streams});
    joined(own, ceiling(&found.ceiling))
}

fn burst(found: &Burst) -> Value {
    let own = json!({
        "frame_bytes": found.frame_bytes,
        "frames": found.frames,
        "packets_per_second": found.packets_per_second,
    });
    joined(own, ceiling(&found.ceiling))
}

fn curve(curve: &Curve) -> Value {
    let point = |point: &CurvePoint| {
        json!({
            "direction": point.direction,
            "packets_per_second": point.packets_per_second,
            "packets": point.packets,
            "loss": point.loss,
            "percent_lost": point.percent_lost(),
            "carried": point.is_carried(),
            "queue_growth_us": point.queue_growth.map(|growth| growth.as_micros_f64()),
        })
    };
    json!({
        "frame_bytes": curve.frame_bytes,
        "points": Value::from_iter(curve.points.iter().map(point)),
    })
}

fn timing(timing: &Timing) -> Value {
    let own = json!({
        "load": timing.load.name,
        "seconds": timing.stopped_after.unwrap_or(timing.duration).as_secs_f64(),
        "planned_seconds": timing.duration.as_secs_f64(),
        "sender_shortfall": timing.shortfall(),
        "return": timing.courses.get(1).map(course),
        "stalls": Value::from_iter(timing.stalls.iter().map(stalls)),
        "cores": timing.cores,
    });
    joined(own, course(timing.outward()))
}

fn course(course: &Course) -> Value {
    let leg = &course.leg;
    let own = json!({
        "packets": course.packets_due(),
        "packets_received": leg.arrivals.count.packets,
        "loss": leg.loss,
        "sent_by_flow": leg.offered.by_flow,
        "received_by_flow": leg.arrivals.by_flow,
        "entries_unrecorded": leg.arrivals.unrecorded,
    });
    joined(own, course.timeline.as_ref().map(timeline).into())
}

fn timeline(timeline: &Timeline) -> Value {
    let interval = |row: &Row| {
        json!({
            "start_seconds": row.start.as_secs_f64(),
            "seconds": row.length.as_secs_f64(),
            "sent": row.sent,
            "lost": row.lost(),
            "corrupted": row.corrupted,
            "gbps": timeline.gigabits(row.arrived, row),
            "mean_transit_us": (row.arrived > 0).then(|| row.mean_transit().as_micros_f64()),
            "max_transit_us": (row.arrived > 0).then(|| row.longest_transit.as_micros_f64()),
        })
    };
    let loss = |loss: &LossEvent| {
        json!({
            "time": timeline.time_of_day(loss.start),
            "start_seconds": loss.start.as_secs_f64(),
            "seconds": (loss.end - loss.start).as_secs_f64(),
            "packets": loss.packets,
        })
    };
    json!({
        "intervals": Value::from_iter(timeline.rows.iter().map(interval)),
        "losses": Value::from_iter(timeline.losses.iter().map(loss)),
        "loss_count": timeline.loss_count,
    })
}

fn stalls(stalls: &Stalls) -> Value {
    json!({
        "core": stalls.core,
        "seconds": stalls.duration.as_secs_f64(),
        "over_30_us": stalls.over_30_us,
        "over_1_ms": stalls.over_1_ms,
        "longest_us": stalls.longest.as_micros_f64(),
    })
}
