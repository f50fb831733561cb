//! What a measurement must say of the machine that it ran on.

use super::cores::Placement;
use super::{clock, sysfs};
use grainline_proto::media::TimeSpan;
use procfs::{CpuInfo, CpuTime, Current, CurrentSI, KernelStats};
use serde::{Deserialize, Serialize};
use std::fmt;

/// The processor and the kernel of a machine.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Machine {
    /// The processor's model, or its architecture where the kernel names no model.
    pub processor: String,
    /// The number of cores that are running.
    pub cores: usize,
    /// The kernel's release, as `uname -r` gives it.
    pub kernel: String,
}

impl Machine {
    /// Describes the machine that this process runs on.
    pub fn this() -> Self {
        let info = CpuInfo::current().ok();
        let model = info.as_ref().and_then(|info| info.model_name(0));
        Self {
            processor: model.unwrap_or(std::env::consts::ARCH).to_owned(),
            cores: CoreTimes::now().len(),
            kernel: sysfs::read("/proc/sys/kernel/osrelease").unwrap_or_default(),
        }
    }

    /// Returns the id of this boot, or nothing if it cannot be read.
    ///
    /// It is the same for all processes that share this kernel, and so its clock.
    pub fn boot() -> String {
        procfs::sys::kernel::random::boot_id().unwrap_or_default()
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{}, {} cores, Linux {}",
            self.processor, self.cores, self.kernel
        )
    }
}

/// How a core has spent its time since the machine started, in the kernel's ticks.
#[derive(Debug, Clone, Copy)]
pub struct CoreTimes {
    /// The number of the core.
    pub core: usize,
    user: u64,
    kernel: u64,
    idle: u64,
    stolen: u64,
}

/// How a core spent an interval. The shares are in per cent.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct CoreShares {
    /// The number of the core.
    pub core: usize,
    /// The share that was spent in programs.
    pub user: f64,
    /// The share that was spent in the kernel, with its interrupts.
    pub kernel: f64,
    /// The share in which it had nothing to run.
    pub idle: f64,
    /// The share that a hypervisor took.
    pub stolen: f64,
}

impl CoreTimes {
    /// Reads the times of every core that is running.
    pub fn now() -> Vec<Self> {
        let Ok(stats) = KernelStats::current() else {
            return Vec::new();
        };

        // The times come without their cores' numbers, which have gaps where a core is offline.
        let mut cores = sysfs::online_cores();
        if cores.len() != stats.cpu_time.len() {
            cores = (0..stats.cpu_time.len()).collect();
        }

        let numbered = cores.into_iter().zip(&stats.cpu_time);
        numbered.map(|(core, time)| Self::of(core, time)).collect()
    }

    fn of(core: usize, time: &CpuTime) -> Self {
        Self {
            core,
            user: time.user + time.nice,
            kernel: time.system + time.irq.unwrap_or(0) + time.softirq.unwrap_or(0),
            idle: time.idle + time.iowait.unwrap_or(0),
            stolen: time.steal.unwrap_or(0),
        }
    }

    /// Returns how the core has spent the time since an earlier reading.
    pub fn shares_since(&self, before: &Self) -> CoreShares {
        let user = self.user.saturating_sub(before.user);
        let kernel = self.kernel.saturating_sub(before.kernel);
        let idle = self.idle.saturating_sub(before.idle);
        let stolen = self.stolen.saturating_sub(before.stolen);

        let total = (user + kernel + idle + stolen).max(1);
        let per_cent = |ticks: u64| 100.0 * ticks as f64 / total as f64;
        CoreShares {
            core: self.core,
            user: per_cent(user),
            kernel: per_cent(kernel),
            idle: per_cent(idle),
            stolen: per_cent(stolen),
        }
    }
}

/// How the host interrupts a pinned thread that does nothing but read the clock.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stalls {
    /// The core that the thread ran on.
    pub core: usize,
    /// How long it ran.
    pub duration: TimeSpan,
    /// The number of gaps of more than 30 µs between two readings.
    pub over_30_us: u64,
    /// The number of gaps of more than 1 ms.
    pub over_1_ms: u64,
    /// The longest gap.
    pub longest: TimeSpan,
}

impl Stalls {
    /// Spins as a packet thread for `duration`, and counts the gaps.
    pub fn measure(placement: &Placement, duration: TimeSpan) -> Self {
        let mut stalls = Self {
            core: placement.core,
            duration,
            ..Self::default()
        };

        placement.run(|| {
            let start = clock::steady();
            let mut last = start;
            while last - start < duration {
                let now = clock::steady();
                stalls.record(now - last);
                last = now;
            }
        });
        stalls
    }

    fn record(&mut self, gap: TimeSpan) {
        self.over_30_us += u64::from(gap > TimeSpan::from_micros(30));
        self.over_1_ms += u64::from(gap > TimeSpan::from_millis(1));
        self.longest = self.longest.max(gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_what_the_kernel_says_of_this_machine() {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let listed: Vec<usize> = stat
            .lines()
            .filter_map(|line| line.strip_prefix("cpu")?.split(' ').next()?.parse().ok())
            .collect();
        let found: Vec<_> = CoreTimes::now().iter().map(|times| times.core).collect();
        assert_eq!(found, listed);

        // Another machine compares its own id with this one, so the text must be exact.
        let boot = sysfs::read("/proc/sys/kernel/random/boot_id");
        assert_eq!(Some(Machine::boot()), boot);
    }
}
