//! A child process that is never left behind.

use crate::wait::{eventually, within};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::Value;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{fmt, fs};
use tempfile::NamedTempFile;

/// A bash script that has been started. Dropping it kills its whole process group.
pub struct Running {
    script: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    /// How long [`Running::finish`] waits.
    minutes: u64,
}

/// A script that has ended, with all that it printed.
pub struct Finished {
    script: String,
    /// The exit code, or `None` if a signal ended it.
    pub code: Option<i32>,
    /// What it wrote to standard output.
    pub stdout: String,
    /// What it wrote to standard error.
    pub stderr: String,
}

/// What a child has written to one of its outputs so far.
fn printed_to(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file.path()).unwrap_or_default()).into_owned()
}

impl Running {
    pub(crate) fn start(mut command: Command, script: &str) -> Self {
        let stdout = NamedTempFile::new().expect("a temporary file");
        let stderr = NamedTempFile::new().expect("a temporary file");

        // A group of its own lets a signal reach all that the script starts.
        let child = command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().expect("a temporary file"))
            .stderr(stderr.reopen().expect("a temporary file"))
            .process_group(0)
            .spawn()
            .expect("bash");
        Self {
            script: script.to_owned(),
            child,
            stdout,
            stderr,
            minutes: 2,
        }
    }

    /// Lets the command take this long to end, in place of two minutes.
    pub fn allow_minutes(mut self, minutes: u64) -> Self {
        self.minutes = minutes;
        self
    }

    /// The id of the script's process. Bash gives way to a script's only command, so for such a
    /// script this is that command's.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The memory that the process uses, hugepages included.
    pub fn resident_mib(&self) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        let kibibytes = |name| {
            let value = status.lines().find_map(|line| line.strip_prefix(name))?;
            value.split_whitespace().next()?.parse::<f64>().ok()
        };
        Some((kibibytes("VmRSS:")? + kibibytes("HugetlbPages:")?) / 1024.0)
    }

    /// Whether the script has yet to end.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for some text on standard error or output.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        eventually(text, || {
            let running = self.is_running();
            let printed = printed_to(&self.stderr) + &printed_to(&self.stdout);
            assert!(
                running || printed.contains(text),
                "`{}` ended without saying {text:?}:\n{printed}",
                self.script
            );
            printed.contains(text)
        });
    }

    /// Sends a signal to the script and to all that it has started.
    pub fn signal(&self, signal: Signal) {
        // It may have ended by itself.
        _ = killpg(Pid::from_raw(self.pid() as i32), signal);
    }

    /// Sends Ctrl-C, after which the script must end with success.
    #[track_caller]
    pub fn interrupt(self) -> Finished {
        self.signal(Signal::SIGINT);
        self.succeed()
    }

    /// Waits for the script to end, however it does.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        let script = self.script.clone();
        within(self.minutes, &format!("`{script}` to end"), || {
            !self.is_running()
        });

        let code = self.child.wait().ok().and_then(|status| status.code());
        Finished {
            script,
            code,
            stdout: printed_to(&self.stdout),
            stderr: printed_to(&self.stderr),
        }
    }

    /// Waits for the script to end, and fails unless its exit code is 0.
    #[track_caller]
    pub fn succeed(self) -> Finished {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{finished}");
        finished
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        _ = self.child.wait();
    }
}

impl Finished {
    /// Parses standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self}"))
    }

    /// The number under a top-level key of the JSON. Fails if there is none.
    #[track_caller]
    pub fn number(&self, key: &str) -> f64 {
        self.json()[key]
            .as_f64()
            .unwrap_or_else(|| panic!("no number {key}: {self}"))
    }

    /// The number at a JSON pointer, such as `/sinks/0/frames`. Fails if there is none.
    #[track_caller]
    pub fn number_at(&self, pointer: &str) -> f64 {
        match self.json().pointer(pointer).and_then(Value::as_f64) {
            Some(number) => number,
            None => panic!("no number at {pointer}: {self}"),
        }
    }

    /// Fails unless the JSON has each of these keys with these values.
    #[track_caller]
    pub fn assert_keys(&self, expected: Value) -> &Self {
        let found = self.json();
        for (key, value) in expected.as_object().expect("an object") {
            assert_eq!(found.get(key), Some(value), "{key} of {self}");
        }
        self
    }

    /// Fails unless the text is on standard error or output.
    #[track_caller]
    pub fn assert_says(&self, text: &str) -> &Self {
        assert!(
            self.stderr.contains(text) || self.stdout.contains(text),
            "{text:?} is missing from {self}"
        );
        self
    }

    /// Fails unless the script ended with this code and named this cause.
    #[track_caller]
    pub fn assert_fails(&self, code: i32, cause: &str) -> &Self {
        assert_eq!(self.code, Some(code), "{self}");
        self.assert_says(cause)
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            script,
            code,
            stdout,
            stderr,
        } = self;
        write!(
            f,
            "`{script}`, which gave {code:?}:\n{stderr}{}",
            stdout.chars().take(4000).collect::<String>()
        )
    }
}
