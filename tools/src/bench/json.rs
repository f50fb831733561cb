//! A run as `--json` gives it, which is also the form of a baseline.

use super::ends::End;
use super::figures::Figure;
use super::limit::Check;
use super::results::Results;
use super::rig::SENDING_CLOCK;
use super::search::{Streams, Throughput};
use super::timing::Timing;
use grainline_net::host::Stalls;
use serde_json::{Map, Value, json};

/// Returns the keys that a run adds to the summary.
pub fn of(results: &Results, figures: &[Figure], checks: &[Check]) -> Value {
    let setup = &results.setup;

    let mut values = Map::new();
    let mut noise = Map::new();
    for figure in figures {
        values.insert(figure.name.clone(), figure.value.into());
        noise.insert(figure.name.clone(), figure.noise.into());
    }

    json!({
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
        "timing": results.timing.as_ref().map(timing),
        "figures": values,
        "noise": noise,
        "checks": checks,
    })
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

fn throughput(found: &Throughput) -> Value {
    json!({
        "frame_bytes": found.frame_bytes,
        "packets_per_second": found.packets_per_second,
        "limited_by": found.limited_by(),
        "loss_above": found.loss,
    })
}

fn streams(found: &Streams) -> Value {
    json!({
        "format": found.format.name(),
        "streams": found.streams,
        "loss_above": found.loss,
    })
}

fn timing(timing: &Timing) -> Value {
    json!({
        "load": timing.load.name,
        "packets": timing.offered,
        "packets_received": timing.count.packets,
        "stalls": Value::from_iter(timing.stalls.iter().map(stalls)),
        "cores": timing.cores,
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
