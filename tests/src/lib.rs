//! What the tests and the benchmarks share: real processes on private networks, and streams in virtual time.

pub mod browser;
pub mod http;
mod lab;
pub mod parsers;
mod process;
pub mod simulation;
pub mod studio;

pub use lab::{Lab, Side};
pub use process::{Finished, Running};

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

pub fn root() -> Option<()> {
    if grainline_net::host::is_privileged() {
        Some(())
    } else {
        skip("root")
    }
}

/// A file or folder of the public samples.
pub fn sample(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("GRAINLINE_SAMPLES")
        .and_then(|folder| PathBuf::from(folder).join(name).canonicalize().ok());
    path.or_else(|| {
        skip(&format!(
            "the sample {name} in the folder that GRAINLINE_SAMPLES names"
        ))
    })
}

/// dash.js, which `tools/test` gets from npm.
pub fn dash_player() -> Option<PathBuf> {
    std::env::var_os("GRAINLINE_DASH_PLAYER")
        .map(PathBuf::from)
        .filter(|path| path.is_file())
        .or_else(|| skip("dash.js at GRAINLINE_DASH_PLAYER"))
}

/// The value, or a return from a test that has said what it lacks.
#[macro_export]
macro_rules! need {
    ($value:expr) => {
        match $value {
            Some(value) => value,
            None => return,
        }
    };
}

/// Waits for a condition. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    within(1, what, condition);
}

#[track_caller]
fn within(minutes: u64, what: &str, mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(
            start.elapsed().as_secs() < 60 * minutes,
            "waited {minutes} minute(s) for {what}"
        );
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}
