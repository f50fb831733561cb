//! Grainline's benchmarks. Each row stands beside a baseline from the same run, and its output is
//! verified.

mod alignment;
mod analysis;
mod bare;
mod card;
mod control;
mod gate;
mod kernels;
mod live;
mod pacing;
mod paths;
mod peers;
mod scale;
mod scaling;
mod sdi;
mod studio;
mod table;
mod wire;

use clap::Parser;
use std::process::ExitCode;
use table::Table;

/// The exit code when a row misses its target.
const TARGET_MISSED: u8 = 3;

#[derive(Parser)]
struct Options {
    /// Run only these groups of rows
    #[arg(value_parser = GROUPS.map(|group| group.name))]
    groups: Vec<String>,
    /// Run for seconds where the targets ask for minutes
    #[arg(long)]
    quick: bool,
    /// How long the paced and memory groups run
    #[arg(long, default_value_t = 10)]
    minutes: usize,
    /// The frames a second of the memory group, for a machine that does not hold 60
    #[arg(long, default_value_t = 60)]
    rate: usize,
}

/// Some rows of the table, which can be run alone.
struct Group {
    name: &'static str,
    run: fn(&mut Table),
}

const fn group(name: &'static str, run: fn(&mut Table)) -> Group {
    Group { name, run }
}

const GROUPS: [Group; 24] = [
    group("kernels", kernels::run),
    group("layouts", kernels::layouts),
    group("paths", paths::run),
    group("wire", wire::cost),
    group("wire-hour", wire::hour),
    group("pacing", pacing::run),
    group("paced", live::paced),
    group("unpaced", live::unpaced),
    group("cores", live::spread),
    group("peers", peers::run),
    group("essences", card::essences),
    group("alignment", alignment::run),
    group("scaling", scaling::run),
    group("sdi", sdi::run),
    group("card", card::chain),
    group("analysis", analysis::run),
    group("gate", gate::run),
    group("bus", studio::bus),
    group("recording", studio::recording),
    group("processing", studio::processing),
    group("filters", studio::filters),
    group("control", control::run),
    group("scale", scale::run),
    group("memory", live::memory),
];

fn main() -> ExitCode {
    let Options {
        groups,
        quick,
        minutes,
        rate,
    } = Options::parse();
    let mut table = Table::start(quick, minutes, rate);
    for group in GROUPS {
        if groups.is_empty() || groups.iter().any(|name| name == group.name) {
            (group.run)(&mut table);
        }
    }

    if table.all_held() {
        ExitCode::SUCCESS
    } else {
        ExitCode::from(TARGET_MISSED)
    }
}
