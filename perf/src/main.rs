//! Grainline's benchmarks. Each row stands beside a baseline from the same run, and its output is verified.

mod analysis;
mod bare;
mod card;
mod control;
mod kernels;
mod live;
mod paths;
mod peers;
mod scaling;
mod studio;
mod table;

use clap::Parser;
use table::Table;

#[derive(Parser)]
struct Options {
    /// Run only these groups of rows
    #[arg(value_parser = GROUPS.map(|group| group.0))]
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

type Group = (&'static str, fn(&mut Table));

const GROUPS: [Group; 16] = [
    ("kernels", kernels::run),
    ("layouts", kernels::layouts),
    ("paths", paths::run),
    ("paced", live::paced),
    ("unpaced", live::unpaced),
    ("peers", peers::run),
    ("essences", card::essences),
    ("scaling", scaling::run),
    ("card", card::chain),
    ("analysis", analysis::run),
    ("bus", studio::bus),
    ("recording", studio::recording),
    ("processing", studio::processing),
    ("filters", studio::filters),
    ("control", control::run),
    ("memory", live::memory),
];

fn main() -> std::process::ExitCode {
    let Options {
        groups,
        quick,
        minutes,
        rate,
    } = Options::parse();
    let mut table = Table::start(quick, minutes, rate);
    for (_, run) in GROUPS
        .iter()
        .filter(|group| groups.is_empty() || groups.iter().any(|name| name == group.0))
    {
        run(&mut table);
    }
    if table.all_held() { 0 } else { 3 }.into()
}
