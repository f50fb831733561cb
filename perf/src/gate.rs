//! How often the baseline gate of `bench` is right, on a path whose delay is known.

use crate::table::{Table, Target};
use grainline_tests::{Bed, Finished};
use std::time::Duration;

/// The runs of each kind, unless the table is a quick one.
const RUNS: usize = 20;
const LOAD: &str = "--only timing --rate 2000 --seconds 2";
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

/// Adds a row for an unchanged path, for a doubled delay, and for one that doubles in mid-run.
pub fn run(table: &mut Table) {
    let Some(bed) = Bed::new() else {
        return table.not_run("the baseline gate", "root");
    };
    bed.lab
        .write("baseline.json", run_with(&bed, usize::MAX, "").stdout);
    let runs = table.seconds(RUNS);

    for (path, doubled_from, wanted) in [
        ("unchanged", usize::MAX, 0),
        ("transit doubled", 0, runs),
        ("transit doubled in mid-run", MID_RUN, runs),
    ] {
        let verdicts: Vec<_> = (0..runs)
            .map(|_| {
                run_with(&bed, doubled_from, "--baseline baseline.json").json()["verdict"].clone()
            })
            .collect();
        let count = |word: &str| verdicts.iter().filter(|verdict| *verdict == word).count();

        table.row(
            &format!("the baseline gate, {path}"),
            &format!(
                "{} passed, {} not judged",
                count("passed"),
                count("not_judged")
            ),
            "a relay of 2 ms",
            &format!("{} of {runs} missed", count("missed")),
            Some(Target::new(
                format!("{wanted} missed"),
                count("missed") == wanted,
            )),
        );
    }
}
