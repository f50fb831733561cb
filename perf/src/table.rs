//! The printed table, and timing two pieces of work against each other.

use grainline_net::memory;
use grainline_proto::pixel::Level;
use std::{fs, hint::black_box, time::Instant};

/// Frames in rotation, which together are several times the last-level cache that one core can use.
pub const RING: usize = 8;
pub const ROUNDS: usize = 41;

pub struct Table {
    quick: bool,
    /// Of the long run.
    pub minutes: usize,
    /// Frames a second of the memory group.
    pub rate: usize,
    missed: usize,
}

/// The median seconds of some work and of its baseline, run in turn, and the median of their ratios.
#[derive(Clone, Copy)]
pub struct Timing {
    pub work: f64,
    pub baseline: f64,
    pub ratio: f64,
}

impl Table {
    pub fn start(quick: bool, minutes: usize, rate: usize) -> Self {
        let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu = cpu
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
            .map_or("?", |found| found.1);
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

    /// `target` is its wording and whether it held.
    pub fn row(
        &mut self,
        work: &str,
        measured: &str,
        baseline: &str,
        result: &str,
        target: Option<(&str, bool)>,
    ) {
        let (target, verdict) = target.map_or(("", ""), |(target, held)| {
            (target, if held { "held" } else { "MISSED" })
        });
        self.missed += usize::from(verdict == "MISSED");
        println!("| {work} | {measured} | {baseline} | {result} | {target} | {verdict} |");
    }

    /// A row whose time must be at most `limit` times its baseline's.
    pub fn timed(&mut self, work: &str, baseline: &str, timing: Timing, limit: Option<f64>) {
        let target = limit.map(|limit| (format!("≤ {limit} ×"), timing.ratio <= limit));
        let (measured, base) = (
            format!("{:.2} ms", timing.work * 1e3),
            format!("{baseline} {:.2} ms", timing.baseline * 1e3),
        );
        self.row(
            work,
            &measured,
            &base,
            &format!("{:.2} ×", timing.ratio),
            target.as_ref().map(|(text, held)| (&**text, *held)),
        );
    }

    pub fn not_run(&mut self, work: &str, lacking: &str) {
        println!("| {work} | not run: it needs {lacking} | | | | |");
    }

    pub fn all_held(&self) -> bool {
        self.missed == 0
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Each is given the number of its round.
pub fn compare(mut work: impl FnMut(usize), mut baseline: impl FnMut(usize)) -> Timing {
    let time = |run: &mut dyn FnMut(usize), round| {
        let start = Instant::now();
        run(round);
        start.elapsed().as_secs_f64()
    };
    let pairs: Vec<_> = (0..ROUNDS)
        .map(|round| (time(&mut work, round), time(&mut baseline, round)))
        .collect();
    let of = |pick: fn(&(f64, f64)) -> f64| median(pairs.iter().map(pick).collect());
    Timing {
        work: of(|pair| pair.0),
        baseline: of(|pair| pair.1),
        ratio: of(|pair| pair.0 / pair.1),
    }
}

/// The C library's copy of one frame, with both ends out of cache.
pub fn memcpy(bytes: usize) -> impl FnMut(usize) {
    let mut buffers = memory::allocate(bytes, 2 * RING).expect("memory");
    move |round| {
        let (from, to) = buffers.split_at_mut(RING);
        black_box(&mut to[round % RING]).copy_from_slice(&from[round % RING]);
    }
}
