//! Standard error: notices, and the live status line.

use crate::units::bit_rate;
use crate::wording::worded;
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_session::{Event, Session};
use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use grainline_session::interrupt::{catch_interrupts, interrupted};

const CLEAR_LINE: &str = "\r\x1b[K";
const WRAPPING_OFF: &str = "\x1b[?7l";
const WRAPPING_ON: &str = "\x1b[?7h";

/// Between two polls of a session.
pub const POLL: TimeSpan = TimeSpan::from_millis(10);

static QUIET: AtomicBool = AtomicBool::new(false);
/// The notices so far, while a [`Transcript`] is taking them.
static TRANSCRIPT: Mutex<Option<Vec<String>>> = Mutex::new(None);

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("grainline")
    }

    fn log(&self, record: &log::Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let label = match record.level() {
            log::Level::Error => "error: ",
            log::Level::Warn => "warning: ",
            _ => "",
        };
        let line = printable(&worded(&record.args().to_string()));
        if let Some(lines) = transcript().as_mut() {
            lines.push(format!("{label}{line}"));
            return;
        }

        let clear = if stderr().is_terminal() {
            CLEAR_LINE
        } else {
            ""
        };
        write(&format!("{clear}{label}{line}\n"));
    }

    fn flush(&self) {}
}

fn write(text: &str) {
    // A closed standard error is no reason to stop the stream.
    _ = stderr().write_all(text.as_bytes());
}

/// Sends the `log` crate's notices to standard error. With `quiet` there is no status line.
pub fn start_logging(quiet: bool) {
    QUIET.store(quiet, Relaxed);
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

/// Takes the notices in place of standard error, for a command that puts them in a report.
pub struct Transcript(());

impl Transcript {
    pub fn start() -> Self {
        *transcript() = Some(Vec::new());
        Self(())
    }

    /// Returns the notices. Later ones go to standard error again.
    pub fn finish(self) -> Vec<String> {
        transcript().take().unwrap_or_default()
    }
}

fn transcript() -> MutexGuard<'static, Option<Vec<String>>> {
    TRANSCRIPT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Says what a long command is doing now, even while a [`Transcript`] takes the notices.
pub fn progress(step: &str) {
    let step = printable(step);
    if !QUIET.load(Relaxed) {
        write(&format!("{step}\n"));
    }
    if let Some(lines) = transcript().as_mut() {
        lines.push(step);
    }
}

/// The command as it was typed, with the program's own name in place of its path.
pub fn command_line() -> String {
    let words = std::env::args_os().skip(1);
    let words: Vec<_> = words
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    format!("grainline {}", words.join(" "))
}

/// Escapes control characters, since text from a file or a name must not drive the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Tells of a session's events.
pub fn tell(events: Vec<Event>) {
    for event in events {
        log::log!(event.level(), "{event}");
    }
}

/// Drives a session to its end: tells of its events, stops it on Ctrl-C, and shows a status line.
/// `line` is given the time since it was last asked.
pub fn watch<S: Session>(session: &mut S, mut line: impl FnMut(&mut S, TimeSpan) -> String) {
    let mut status_line = StatusLine::default();
    loop {
        if interrupted() {
            session.stop();
        }
        tell(session.poll(POLL));
        if session.is_finished() {
            return;
        }
        status_line.show(|since_shown| line(session, since_shown));
    }
}

/// A line that is redrawn in place on a terminal, and otherwise printed every five seconds.
pub struct StatusLine {
    is_terminal: bool,
    shown_at: SteadyTime,
}

impl Default for StatusLine {
    fn default() -> Self {
        Self {
            is_terminal: stderr().is_terminal(),
            shown_at: clock::steady(),
        }
    }
}

impl StatusLine {
    /// Call it often. When it is time, `line` is given the time since it was last asked.
    pub fn show(&mut self, line: impl FnOnce(TimeSpan) -> String) {
        let interval = TimeSpan::from_millis(if self.is_terminal { 500 } else { 5000 });
        let now = clock::steady();
        let since_shown = now - self.shown_at;
        if since_shown < interval {
            return;
        }
        self.shown_at = now;

        let text = line(since_shown);
        if text.is_empty() || QUIET.load(Relaxed) {
            return;
        }
        if self.is_terminal {
            // A narrow window then cuts the line, and does not scroll.
            write(&format!("{CLEAR_LINE}{WRAPPING_OFF}{text}{WRAPPING_ON}"));
        } else {
            write(&format!("{text}\n"));
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.is_terminal {
            write(CLEAR_LINE);
        }
    }
}

/// The bit rate between one status line and the next.
#[derive(Default)]
pub struct RateMeter {
    /// The total at the last line.
    bytes: Option<u64>,
}

impl RateMeter {
    /// `bytes` have passed in `elapsed`. The first reading is their mean, since the stream may have
    /// started only a moment ago.
    pub fn read(&mut self, bytes: u64, elapsed: TimeSpan, since_shown: TimeSpan) -> String {
        match self.bytes.replace(bytes) {
            Some(before) => bit_rate(bytes.saturating_sub(before), since_shown),
            None => bit_rate(bytes, elapsed),
        }
    }
}
