//! What a measurement must say of the machine that it ran on.

use super::{Placement, clock};
use grainline_proto::media::TimeSpan;
use serde::{Deserialize, Serialize};
use std::fs;

fn read(path: &str) -> String {
    fs::read_to_string(path)
        .unwrap_or_default()
        .trim()
        .to_owned()
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Machine {
    pub processor: String,
    pub cores: usize,
    pub kernel: String,
}

impl Machine {
    pub fn this() -> Self {
        let info = read("/proc/cpuinfo");
        let model = info
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let processor = model
            .map_or(std::env::consts::ARCH, |found| found.1)
            .to_owned();
        Self {
            processor,
            cores: CoreTimes::now().len(),
            kernel: read("/proc/sys/kernel/osrelease"),
        }
    }

    /// The same for all that share this kernel, and so its clock.
    pub fn boot() -> String {
        read("/proc/sys/kernel/random/boot_id")
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "{}, {} cores, Linux {}",
            self.processor, self.cores, self.kernel
        )
    }
}

/// How a core has spent its time, in the kernel's ticks.
#[derive(Debug, Clone, Copy)]
pub struct CoreTimes {
    pub core: usize,
    /// In programs, in the kernel, idle, and taken by a hypervisor.
    ticks: [u64; 4],
}

impl CoreTimes {
    pub fn now() -> Vec<Self> {
        let of_line = |line: &str| {
            let (core, rest) = line.strip_prefix("cpu")?.split_once(' ')?;
            let numbers: Vec<u64> = rest
                .split_whitespace()
                .map_while(|word| word.parse().ok())
                .collect();
            let &[user, nice, system, idle, waiting, interrupts, soft, stolen] =
                numbers.first_chunk()?;
            Some(Self {
                core: core.parse().ok()?,
                ticks: [
                    user + nice,
                    system + interrupts + soft,
                    idle + waiting,
                    stolen,
                ],
            })
        };
        read("/proc/stat").lines().filter_map(of_line).collect()
    }

    /// The per cent of the time since `before`: in programs, in the kernel, idle and stolen.
    pub fn shares_since(&self, before: &Self) -> [f64; 4] {
        let spent: [u64; 4] =
            std::array::from_fn(|kind| self.ticks[kind].saturating_sub(before.ticks[kind]));
        spent.map(|ticks| 100.0 * ticks as f64 / spent.iter().sum::<u64>().max(1) as f64)
    }
}

/// How the host interrupts a pinned thread that does nothing but read the clock.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stalls {
    pub duration: TimeSpan,
    pub over_30_us: u64,
    pub over_1_ms: u64,
    pub longest: TimeSpan,
}

impl Stalls {
    pub fn measure(placement: &Placement, duration: TimeSpan) -> Self {
        placement.run(|| {
            let (mut stalls, start) = (
                Self {
                    duration,
                    ..Self::default()
                },
                clock::steady(),
            );
            let mut last = start;
            while last - start < duration {
                let now = clock::steady();
                let gap = now - std::mem::replace(&mut last, now);
                stalls.over_30_us += u64::from(gap > TimeSpan::from_micros(30));
                stalls.over_1_ms += u64::from(gap > TimeSpan::from_millis(1));
                stalls.longest = stalls.longest.max(gap);
            }
            stalls
        })
    }
}
