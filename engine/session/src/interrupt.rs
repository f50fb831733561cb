//! Ctrl-C and SIGTERM, for the front ends that are programs. A library never calls this.

use grainline_net::host::{clock, drop_privileges};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

/// How long a clean stop may take before the user is told how to insist.
const REMINDER_DELAY: TimeSpan = TimeSpan::from_secs(3);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From here on Ctrl-C or SIGTERM asks for a clean stop, and a second one ends the process at once.
pub fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, INTERRUPTED.clone())
            .and_then(|_| flag::register(signal, INTERRUPTED.clone()))
            .or_failed("cannot catch Ctrl-C")?;
    }
    let reminder = std::thread::Builder::new().name("reminder".to_owned());
    reminder.spawn(remind).or_failed("cannot start a thread")?;
    Ok(())
}

/// Whether a clean stop has been asked for.
pub fn interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

fn remind() {
    drop_privileges(false);
    while !interrupted() {
        clock::sleep(TimeSpan::from_millis(250));
    }
    clock::sleep(REMINDER_DELAY);
    log::warn!("still waiting for a source or a sink to finish; press Ctrl-C again to end at once");
}
