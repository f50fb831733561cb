//! What a test may need of the machine, and skipping the test where that is missing.

use grainline_net::host::{Cores, Role};
use nix::sys::resource::{Resource, setrlimit};
use std::io::Write;
use std::path::PathBuf;

/// Says that a test lacks something. In CI that is a failure.
fn skip<T>(lacking: &str) -> Option<T> {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(
        std::env::var_os("CI").is_none(),
        "{test} needs {lacking}, and CI may skip nothing"
    );
    // The test harness would hide what the printing macros write.
    _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs {lacking}");
    None
}

/// Returns `None`, and says that the test is skipped, unless this process is privileged.
pub fn root() -> Option<()> {
    if grainline_net::host::is_privileged() {
        Some(())
    } else {
        skip("root")
    }
}

/// Returns `None`, and says that the test is skipped, unless cores 0 and 1 can be used.
pub fn two_cores() -> Option<()> {
    let cores = Cores::of(Role::Send, &[0, 1], None);
    cores.ok().map(drop).or_else(|| skip("cores 0 and 1"))
}

/// Sets this process's limits on locked memory, or says that the test is skipped.
pub fn locked_memory_limit(soft: u64, hard: u64) -> Option<()> {
    setrlimit(Resource::RLIMIT_MEMLOCK, soft, hard)
        .ok()
        .or_else(|| skip(&format!("`ulimit -H -l` of {} or more", hard >> 10)))
}

/// Finds a file or folder of the public samples, or says that the test is skipped.
pub fn sample(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("GRAINLINE_SAMPLES")
        .and_then(|folder| PathBuf::from(folder).join(name).canonicalize().ok());
    path.or_else(|| {
        skip(&format!(
            "the sample {name} in the folder that GRAINLINE_SAMPLES names"
        ))
    })
}

/// Finds dash.js, which `tools/test` gets from npm, or says that the test is skipped.
pub fn dash_player() -> Option<PathBuf> {
    std::env::var_os("GRAINLINE_DASH_PLAYER")
        .map(PathBuf::from)
        .filter(|path| path.is_file())
        .or_else(|| skip("dash.js at GRAINLINE_DASH_PLAYER"))
}

/// Unwraps the value, or returns from a test that has already said what it lacks.
#[macro_export]
macro_rules! need {
    ($value:expr) => {
        match $value {
            Some(value) => value,
            None => return,
        }
    };
}
