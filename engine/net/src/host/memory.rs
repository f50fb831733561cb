//! Borrowing hugepages.

use crate::memory::available_memory;
use std::fs;

const POOL: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_overcommit_hugepages";

fn number(path: &str) -> Option<usize> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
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
        Self {
            raised: number(POOL) == Some(0) && fs::write(POOL, pages.to_string()).is_ok(),
        }
    }
}

impl Drop for HugepageLoan {
    fn drop(&mut self) {
        if self.raised && fs::write(POOL, "0").is_err() {
            log::warn!("cannot set vm.nr_overcommit_hugepages back to 0");
        }
    }
}
