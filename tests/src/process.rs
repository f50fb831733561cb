//! A child process that is never left behind.

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::Value;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{fmt, fs};
use tempfile::NamedTempFile;

pub struct Running {
    script: String,
    child: Child,
    /// Standard output and error.
    outputs: [NamedTempFile; 2],
    minutes: u64,
}

pub struct Finished {
    script: String,
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub(crate) fn start(mut command: Command, script: &str) -> Self {
        let outputs = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let [out, err] = outputs
            .each_ref()
            .map(|file| file.reopen().expect("a temporary file"));
        let child = command
            .stdin(Stdio::null())
            .stdout(out)
            .stderr(err)
            .process_group(0)
            .spawn()
            .expect("bash");
        Self {
            script: script.to_owned(),
            child,
            outputs,
            minutes: 2,
        }
    }

    /// For a command that may take longer than two minutes to end.
    pub fn allow_minutes(mut self, minutes: u64) -> Self {
        self.minutes = minutes;
        self
    }

    fn output(&self, index: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.outputs[index].path()).unwrap_or_default())
            .into_owned()
    }

    /// Bash gives way to a script's only command, so for such a script this is that command's.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The memory that it uses, hugepages included.
    pub fn resident_mib(&self) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        let field = |name| {
            status.lines().find_map(|line| {
                line.strip_prefix(name)?
                    .split_whitespace()
                    .next()?
                    .parse::<f64>()
                    .ok()
            })
        };
        Some((field("VmRSS:")? + field("HugetlbPages:")?) / 1024.0)
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for some text on standard error or output.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        crate::eventually(text, || {
            let (running, printed) = (self.is_running(), self.output(1) + &self.output(0));
            assert!(
                running || printed.contains(text),
                "`{}` ended without saying {text:?}:\n{printed}",
                self.script
            );
            printed.contains(text)
        });
    }

    pub fn signal(&self, signal: Signal) {
        // It may have ended by itself.
        _ = killpg(Pid::from_raw(self.pid() as i32), signal);
    }

    /// Ctrl-C, after which it must end well.
    #[track_caller]
    pub fn interrupt(self) -> Finished {
        self.signal(Signal::SIGINT);
        self.succeed()
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        let script = self.script.clone();
        crate::within(self.minutes, &format!("`{script}` to end"), || {
            !self.is_running()
        });
        let code = self.child.wait().ok().and_then(|status| status.code());
        Finished {
            script,
            code,
            stdout: self.output(0),
            stderr: self.output(1),
        }
    }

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
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self}"))
    }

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

    #[track_caller]
    pub fn assert_says(&self, text: &str) -> &Self {
        assert!(
            self.stderr.contains(text) || self.stdout.contains(text),
            "{text:?} is missing from {self}"
        );
        self
    }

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
