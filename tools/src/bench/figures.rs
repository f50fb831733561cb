//! Every result under one flat name, for limits, saved runs and JSON.

use super::gate::Check;
use super::rig::{End, Loss, wire_bits};
use super::timing::{MEASURES, Timing};
use super::{FRAMING, JUMBO, Options, Results, Test, present};
use grainline_proto::wire::sdp::Video;
use serde_json::{Map, Value, json};

pub const POINTS: [(&str, f64); 8] = [
    ("min", 0.0),
    ("p50", 50.0),
    ("p90", 90.0),
    ("p99", 99.0),
    ("p99.9", 99.9),
    ("p99.99", 99.99),
    ("p99.999", 99.999),
    ("max", 100.0),
];
const COUNTS: [&str; 6] = [
    "packets_lost",
    "lost_in_sender",
    "lost_on_link",
    "lost_in_receiver",
    "packets_reordered",
    "packets_duplicate",
];

pub struct Figure {
    pub name: String,
    pub value: f64,
    /// How far apart the parts of the run were.
    pub noise: f64,
}

/// The names that a run with these options may have.
pub fn names(options: &Options, videos: &[Video]) -> Vec<String> {
    let sizes = options
        .sizes(JUMBO)
        .into_iter()
        .flat_map(|size| ["gbps", "pps"].map(|unit| format!("throughput_{unit}.{size}")));
    let streams = videos
        .iter()
        .map(|video| format!("streams.{}", video.format.name()));
    let times = MEASURES
        .iter()
        .flat_map(|measure| POINTS.map(|point| format!("{}_us.{}", measure.0, point.0)));
    let timing = times
        .chain(COUNTS.map(String::from))
        .chain(["longest_stall_us".to_owned()]);
    let names = sizes
        .filter(|_| options.runs(Test::Throughput))
        .chain(streams.filter(|_| options.runs(Test::Streams)));
    names
        .chain(timing.filter(|_| options.runs(Test::Timing)))
        .collect()
}

pub fn of(results: &Results) -> Vec<Figure> {
    let figure = |name, value| Figure {
        name,
        value,
        noise: 0.0,
    };
    let mut all = Vec::new();
    for found in &results.throughput {
        let gigabits = found.packets_per_second * wire_bits(found.frame_bytes - FRAMING) / 1e9;
        all.push(figure(
            format!("throughput_gbps.{}", found.frame_bytes),
            (gigabits * 1e4).round() / 1e4,
        ));
        all.push(figure(
            format!("throughput_pps.{}", found.frame_bytes),
            found.packets_per_second.round(),
        ));
    }
    all.extend(results.streams.iter().map(|found| {
        figure(
            format!("streams.{}", found.format.name()),
            found.streams as f64,
        )
    }));
    let Some(Timing {
        measures,
        parts,
        loss,
        count,
        stalls,
        ..
    }) = &results.timing
    else {
        return all;
    };
    for (index, (measure, values)) in MEASURES
        .iter()
        .zip(measures)
        .enumerate()
        .filter(|entry| !entry.1.1.is_empty())
    {
        all.extend(POINTS.map(|(point, percentile)| {
            let each = || parts.iter().map(|part| part.measures[index].at(percentile));
            let noise = (each().max().unwrap_or_default() - each().min().unwrap_or_default())
                .as_micros_f64();
            Figure {
                name: format!("{}_us.{point}", measure.0),
                value: values.at(percentile).as_micros_f64(),
                noise,
            }
        }));
    }
    let counts = [
        loss.total(),
        loss.sender,
        loss.link,
        loss.receiver,
        count.reordered,
        count.duplicate,
    ];
    all.extend(
        COUNTS
            .into_iter()
            .zip(counts)
            .map(|(name, value)| figure(name.to_owned(), value as f64)),
    );
    all.extend(
        stalls
            .iter()
            .map(|entry| entry.1.longest)
            .max()
            .map(|longest| figure("longest_stall_us".to_owned(), longest.as_micros_f64())),
    );
    all
}

fn end(end: &End) -> Value {
    let End {
        machine,
        port,
        driver,
        backend,
        zero_copy,
        core,
        ..
    } = end;
    json!({"machine": machine, "port": port, "driver": driver, "backend": backend, "zero_copy": zero_copy, "core": core})
}

fn loss(loss: Loss) -> Value {
    json!({"sender": loss.sender, "link": loss.link, "receiver": loss.receiver})
}

pub fn json(results: &Results, figures: &[Figure], checks: &[Check]) -> Value {
    let Results {
        setup,
        throughput,
        streams,
        timing,
    } = results;
    let by_name = |pick: fn(&Figure) -> f64| {
        figures
            .iter()
            .map(|figure| (figure.name.clone(), pick(figure).into()))
            .collect::<Map<_, _>>()
    };
    let throughput = throughput.iter().map(|found| {
        json!({"frame_bytes": found.frame_bytes, "packets_per_second": found.packets_per_second, "limited_by": found.limited_by(), "loss_above": loss(found.loss)})
    });
    let streams = streams
        .iter()
        .map(|found| json!({"format": found.format.name(), "streams": found.streams, "loss_above": loss(found.loss)}));
    let timing = timing.as_ref().map(|timing| {
        let stalls = timing.stalls.iter().map(|(core, stalls)| {
            json!({"core": core, "seconds": stalls.duration .as_secs_f64(), "over_30_us": stalls.over_30_us, "over_1_ms": stalls.over_1_ms, "longest_us": stalls.longest .as_micros_f64()})
        });
        let cores = timing.cores.iter().map(|(core, [user, kernel, idle, stolen])| json!({"core": core, "user": user, "kernel": kernel, "idle": idle, "stolen": stolen}));
        json!({"load": timing.load.name, "packets": timing.offered, "packets_received": timing.count.packets, "stalls": Value::from_iter(stalls), "cores": Value::from_iter(cores)})
    });
    let checks = checks
        .iter()
        .map(|check| json!({"name": check.name, "passed": check.passed, "detail": check.detail}));
    json!({
        "link": setup.link, "backend": setup.sender.backend, "zero_copy": setup.sender.zero_copy && setup.receiver.zero_copy,
        "sender": end(&setup.sender), "receiver": end(&setup.receiver), "round_trip": setup.round_trip,
        "clocks": {"ends": setup.clocks, "due_and_sending": present::SENDING_CLOCK, "arrival": present::arrival_clock(setup)},
        "throughput": Value::from_iter(throughput), "streams": Value::from_iter(streams), "timing": timing,
        "figures": by_name(|figure| figure.value), "noise": by_name(|figure| figure.noise),
        "checks": Value::from_iter(checks),
    })
}
