//! Borrowing hugepages for as long as a run takes.

use super::sysfs::{self, HUGE_PAGES};
use crate::memory::{HUGE_PAGE, available_memory};
use std::fs;

/// While this lives, the kernel makes hugepages on demand, from up to half of the free memory.
///
/// Those that were mapped meanwhile go back to the system when they are unmapped, even if the
/// process is killed.
pub struct HugepageLoan {
    /// Whether we raised the limit, and so must lower it again.
    raised: bool,
}

impl HugepageLoan {
    /// Opens the loan. It does nothing without root, or where pages are made on demand already.
    pub fn open() -> Self {
        let pages = available_memory() / 2 / HUGE_PAGE;
        let is_off = sysfs::read_number(&limit_path()) == Some(0);
        Self {
            raised: is_off && fs::write(limit_path(), pages.to_string()).is_ok(),
        }
    }
}

impl Drop for HugepageLoan {
    fn drop(&mut self) {
        if self.raised && fs::write(limit_path(), "0").is_err() {
            log::warn!("cannot set vm.nr_overcommit_hugepages back to 0");
        }
    }
}

/// The file that limits how many hugepages are made on demand.
fn limit_path() -> String {
    format!("{HUGE_PAGES}/nr_overcommit_hugepages")
}
