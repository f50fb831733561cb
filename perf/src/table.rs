//! The printed table, and timing two pieces of work against each other.

use grainline_net::memory;
use grainline_proto::pixel::Level;
use std::{fs, hint::black_box, time::Instant};

/// Frames in rotation, which together are several times the last-level cache that one core can use.
pub const RING: usize = 8;
/// How many times a piece of work and its baseline are each timed.
pub const ROUNDS: usize = 41;

/// The Markdown table that is printed row by row, and the options of the run.
pub struct Table {
    quick: bool,
    /// How long the paced and memory groups run.
    pub minutes: usize,
    /// Frames a second of the memory group.
    pub rate: usize,
    missed: usize,
}

/// How long some work took beside its baseline, when the two were run in turn.
#[derive(Clone, Copy)]
pub struct Timing {
    /// The median seconds of the work.
    pub work: f64,
    /// The median seconds of the baseline.
    pub baseline: f64,
    /// The median of each round's ratio, which a slow spell of the machine disturbs least.
    pub ratio: f64,
}

impl Timing {
    /// Sums up rounds, each of which is the seconds of the work and then those of the baseline.
    pub fn of_rounds(rounds: &[[f64; 2]]) -> Self {
        let median_of = |pick: fn(&[f64; 2]) -> f64| median(rounds.iter().map(pick).collect());
        Self {
            work: median_of(|[work, _]| *work),
            baseline: median_of(|[_, baseline]| *baseline),
            ratio: median_of(|[work, baseline]| work / baseline),
        }
    }
}

/// What a row must achieve, and whether it did.
pub struct Target {
    wording: String,
    held: bool,
}

impl Target {
    /// A target as the table words it, such as `≤ 2 frames`.
    pub fn new(wording: impl Into<String>, held: bool) -> Self {
        Self {
            wording: wording.into(),
            held,
        }
    }
}

impl Table {
    /// Prints what the machine is, and the head of the table.
    pub fn start(quick: bool, minutes: usize, rate: usize) -> Self {
        let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu = cpu
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
            .map_or("?", |(_, name)| name);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let cores = std::thread::available_parallelism().map_or(0, usize::from);

        println!(
            "{cpu}, {cores} cores, {}, Linux {}. Live rows run on veth, in copy mode.\n",
            Level::supported(),
            kernel.trim()
        );
        println!("| work | measured | baseline | result | target | |\n|---|---|---|---|---|---|");
        Self {
            quick,
            minutes,
            rate,
            missed: 0,
        }
    }

    /// How long a run of this nominal length is to last.
    pub fn seconds(&self, nominal: usize) -> usize {
        if self.quick { 6 } else { nominal }
    }

    /// Prints a row, and counts it if it missed its target.
    pub fn row(
        &mut self,
        work: &str,
        measured: &str,
        baseline: &str,
        result: &str,
        target: Option<Target>,
    ) {
        let (target, verdict) = match target {
            None => (String::new(), ""),
            Some(target) if target.held => (target.wording, "held"),
            Some(target) => {
                self.missed += 1;
                (target.wording, "MISSED")
            }
        };
        println!("| {work} | {measured} | {baseline} | {result} | {target} | {verdict} |");
    }

    /// A row whose time must be at most `limit` times its baseline's.
    pub fn timed(&mut self, work: &str, baseline: &str, timing: Timing, limit: Option<f64>) {
        let target = limit.map(|limit| Target::new(format!("≤ {limit} ×"), timing.ratio <= limit));
        let measured = format!("{:.2} ms", timing.work * 1e3);
        let base = format!("{baseline} {:.2} ms", timing.baseline * 1e3);
        self.row(
            work,
            &measured,
            &base,
            &format!("{:.2} ×", timing.ratio),
            target,
        );
    }

    /// Prints a row that says what the machine lacks for this work.
    pub fn not_run(&mut self, work: &str, lacking: &str) {
        println!("| {work} | not run: it needs {lacking} | | | | |");
    }

    /// Whether every row so far has met its target.
    pub fn all_held(&self) -> bool {
        self.missed == 0
    }
}

/// The middle value, or the higher of the two in the middle.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Times some work and its baseline in turn. Each is given the number of its round.
pub fn compare(mut work: impl FnMut(usize), mut baseline: impl FnMut(usize)) -> Timing {
    let time = |run: &mut dyn FnMut(usize), round| {
        let start = Instant::now();
        run(round);
        start.elapsed().as_secs_f64()
    };
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|round| [time(&mut work, round), time(&mut baseline, round)])
        .collect();
    Timing::of_rounds(&rounds)
}

/// The C library's copy of one frame, with both ends out of cache.
pub fn memcpy(bytes: usize) -> impl FnMut(usize) {
    let mut buffers = memory::allocate(bytes, 2 * RING).expect("memory");
    move |round| {
        let (from, to) = buffers.split_at_mut(RING);
        black_box(&mut to[round % RING]).copy_from_slice(&from[round % RING]);
    }
}
