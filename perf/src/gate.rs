//! How often the verdicts of `bench` are right, on paths whose delay or rate is known.

use crate::table::{Table, Target};
use grainline_tests::{Bed, Finished};
use std::time::Duration;

/// The runs of each kind, unless the table is a quick one.
const RUNS: usize = 20;
const LOAD: &str = "--only timing --rate 2000 --seconds 2";
const AGAINST_BASELINE: &str = "--baseline baseline.json";
/// The delay of the unchanged path, which a relay gives it.
const DELAY: Duration = Duration::from_millis(2);
/// Half of the load's packets.
const MID_RUN: usize = 2000;

fn run_with(bed: &Bed, doubled_from: usize, options: &str) -> Finished {
    let delay = move |packet| {
        if packet < doubled_from {
            DELAY
        } else {
            2 * DELAY
        }
    };
    bed.bench_with_delay(delay, &format!("{LOAD} {options}"))
        .finish()
}

/// Adds the rows of the gate, and those of a known rate limit.
pub fn run(table: &mut Table) {
    let Some(bed) = Bed::new() else {
        return table.not_run("the baseline gate", "root");
    };
    let runs = table.seconds(RUNS);

    let on_own_pair = |options: &str| {
        let command = format!("grainline bench {LOAD} --json {options}");
        bed.lab.start(&command).finish()
    };
    bed.lab.write("baseline.json", on_own_pair("").stdout);
    let counts = Verdicts::of(runs, || on_own_pair(AGAINST_BASELINE));
    counts.add_row(table, "unchanged", "a veth pair, by AF_XDP", 0);

    bed.lab
        .write("baseline.json", run_with(&bed, usize::MAX, "").stdout);
    for (path, doubled_from, wanted) in [
        ("unchanged", usize::MAX, 0),
        ("transit doubled", 0, runs),
        ("transit doubled in mid-run", MID_RUN, runs),
    ] {
        let counts = Verdicts::of(runs, || run_with(&bed, doubled_from, AGAINST_BASELINE));
        counts.add_row(table, path, "a relay of 2 ms", wanted);
    }

    for queue in ["64k", "16m"] {
        measure_rate_limit(table, &bed, queue);
    }
}

/// The verdicts of some runs against a baseline.
struct Verdicts(Vec<String>);

impl Verdicts {
    fn of(runs: usize, run: impl Fn() -> Finished) -> Self {
        let verdict = |_| run().json()["verdict"].as_str().unwrap_or("").to_owned();
        Self((0..runs).map(verdict).collect())
    }

    fn add_row(&self, table: &mut Table, path: &str, kind: &str, wanted_misses: usize) {
        let count = |word: &str| self.0.iter().filter(|verdict| *verdict == word).count();
        let missed = count("missed");
        table.row(
            &format!("the baseline gate, {path}"),
            &format!(
                "{} passed, {} not judged",
                count("passed"),
                count("not_judged")
            ),
            kind,
            &format!("{missed} of {} missed", self.0.len()),
            Some(Target::new(
                format!("{wanted_misses} missed"),
                missed == wanted_misses,
            )),
        );
    }
}

/// Searches for the throughput of a token bucket of 200 Mb/s, with a queue of this size.
fn measure_rate_limit(table: &mut Table, bed: &Bed, queue: &str) {
    // The bucket counts 1514 bytes of each frame.
    const TRUE_RATE: f64 = 200e6 / 8.0 / 1514.0;

    bed.at_bridge(&format!(
        "tc qdisc replace dev out root tbf rate 200mbit burst 32k limit {queue}"
    ));
    let run = bed.bench("--only throughput --sizes 1518").succeed();
    let found = run.number_at("/figures/throughput_pps.1518");
    let share = found / TRUE_RATE;

    table.row(
        &format!("bench on 200 Mb/s with a queue of {queue}"),
        &format!("{found:.0} packets/s"),
        &format!("{TRUE_RATE:.0} packets/s"),
        &format!("{share:.3} ×"),
        Some(Target::new("within 5%", (share - 1.0).abs() <= 0.05)),
    );
}
