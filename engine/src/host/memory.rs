//! How much memory there is, and borrowing hugepages.

use std::fs;

const POOL: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_overcommit_hugepages";

fn number(path: &str) -> Option<usize> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The bytes that can be taken without swapping or passing our control group's limit.
pub fn available_memory() -> usize {
    let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let field =
        info.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.split_whitespace().next()?.parse().ok());
    field.map_or(1 << 30, |kib: usize| kib << 10).min(number("/sys/fs/cgroup/memory.max").unwrap_or(usize::MAX))
}

/// While this lives, the kernel makes hugepages on demand. Those that were mapped meanwhile go back to the system
/// when they are unmapped, even if the process is killed.
pub struct HugepageLoan {
    raised: bool,
}

impl HugepageLoan {
    /// Does nothing without root, or where pages are made on demand already.
    pub fn open() -> Self {
        let pages = available_memory() / 2 / (2 << 20);
        Self { raised: number(POOL) == Some(0) && fs::write(POOL, pages.to_string()).is_ok() }
    }
}

impl Drop for HugepageLoan {
    fn drop(&mut self) {
        if self.raised && fs::write(POOL, "0").is_err() {
            log::warn!("cannot set vm.nr_overcommit_hugepages back to 0");
        }
    }
}
