//! Standard error: notices, the live status line, and Ctrl-C.

use grainline_net::host::clock;
use grainline_net::runtime::Task;
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

const CLEAR_LINE: &str = "\r\x1b[K";

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

static QUIET: AtomicBool = AtomicBool::new(false);

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("grainline")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            let label = ["error: ", "warning: "]
                .get(record.level() as usize - 1)
                .unwrap_or(&"");
            say(&format!("{label}{}", record.args()));
        }
    }

    fn flush(&self) {}
}

pub fn start_logging(quiet: bool) {
    QUIET.store(quiet, Relaxed);
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

/// Text from a file or a name must not drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if c.is_control() {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

fn say(line: &str) {
    let clear = if stderr().is_terminal() {
        CLEAR_LINE
    } else {
        ""
    };
    // A closed standard error is no reason to stop the stream.
    _ = stderr().write_all(format!("{clear}{}\n", printable(line)).as_bytes());
}

/// From here on Ctrl-C or SIGTERM asks for a clean stop, and a second one ends the process at once.
pub fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, INTERRUPTED.clone())
            .and_then(|_| signal_hook::flag::register(signal, INTERRUPTED.clone()))
            .or_failed("cannot catch Ctrl-C")?;
    }
    let remind = || {
        while !interrupted() {
            clock::sleep(TimeSpan::from_secs(1) / 4);
        }
        clock::sleep(TimeSpan::from_secs(3));
        log::warn!(
            "still waiting for a source or a sink to finish; press Ctrl-C again to end at once"
        );
    };
    let unprivileged = move || {
        grainline_net::host::drop_privileges(false);
        remind();
    };
    std::thread::Builder::new()
        .name("reminder".to_owned())
        .spawn(unprivileged)
        .or_failed("cannot start a thread")
        .map(drop)
}

pub fn interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Waits for a task, stops it on Ctrl-C, and shows `line` of its status.
pub fn watch<S, R>(task: &mut Task<S, R>, line: impl FnMut(S, Option<(S, TimeSpan)>) -> String)
where
    S: Copy + Default + Send + 'static,
    R: Send + 'static,
{
    watch_until(task, line, |_| false);
}

/// The same, and it stops the task once `enough` says so.
pub fn watch_until<S, R>(
    task: &mut Task<S, R>,
    mut line: impl FnMut(S, Option<(S, TimeSpan)>) -> String,
    mut enough: impl FnMut(&S) -> bool,
) where
    S: Copy + Default + Send + 'static,
    R: Send + 'static,
{
    let (mut status_line, mut shown) = (StatusLine::default(), None);
    while !task.is_finished() {
        if interrupted() || enough(&task.status()) {
            task.stop();
        }
        status_line.show(|elapsed| {
            let status = task.status();
            line(
                status,
                shown.replace(status).map(|before| (before, elapsed)),
            )
        });
        clock::sleep(TimeSpan::from_millis(20));
    }
}

/// In place on a terminal, and otherwise every five seconds.
pub struct StatusLine {
    terminal: bool,
    shown_at: grainline_proto::media::SteadyTime,
}

impl Default for StatusLine {
    fn default() -> Self {
        Self {
            terminal: stderr().is_terminal(),
            shown_at: clock::steady(),
        }
    }
}

impl StatusLine {
    /// Call it often. When it is time, `line` is given the time since it was last asked.
    pub fn show(&mut self, line: impl FnOnce(TimeSpan) -> String) {
        let now = clock::steady();
        if now
            >= self.shown_at
                + if self.terminal {
                    TimeSpan::from_secs(1) / 2
                } else {
                    TimeSpan::from_secs(5)
                }
        {
            let text = line(now - std::mem::replace(&mut self.shown_at, now));
            if text.is_empty() || QUIET.load(Relaxed) {
                return;
            }
            // Wrapping is off while it is drawn, so that a narrow window cuts the line and does not scroll.
            let text = if self.terminal {
                format!("{CLEAR_LINE}\x1b[?7l{text}\x1b[?7h")
            } else {
                text + "\n"
            };
            _ = stderr().write_all(text.as_bytes());
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.terminal {
            _ = stderr().write_all(CLEAR_LINE.as_bytes());
        }
    }
}
