//! Grainline's benchmarks. Each row stands beside a baseline from the same run, and its output is verified.

mod bare;
mod card;
mod kernels;
mod live;
mod paths;
mod peers;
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
}

type Group = (&'static str, fn(&mut Table));

const GROUPS: [Group; 8] = [
    ("kernels", kernels::run),
    ("paths", paths::run),
    ("paced", live::paced),
    ("unpaced", live::unpaced),
    ("peers", peers::run),
    ("essences", card::essences),
    ("card", card::chain),
    ("memory", live::memory),
];

fn main() -> std::process::ExitCode {
    let Options { groups, quick } = Options::parse();
    let mut table = Table::start(quick);
    for (_, run) in GROUPS.iter().filter(|group| groups.is_empty() || groups.iter().any(|name| name == group.0)) {
        run(&mut table);
    }
    if table.all_held() { 0 } else { 3 }.into()
}
