//! A child process with pipes into it, none of which can hold up another.
//!
//! FFmpeg reads its inputs in an order of its own choosing. So each pipe has a queue and a thread
//! that writes it, and a further thread drains the child's standard error.

use crossbeam::channel::{Receiver, Sender, bounded};
use grainline_net::host::{clock, unprivileged};
use grainline_net::runtime::progress::{self, Activity, WatchedChild};
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Error, Result, fail};
use nix::fcntl::{FcntlArg, fcntl};
use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, PipeReader, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::thread;
use std::time::Duration;

const PIPE_BYTES: i32 = 1 << 20;
/// A child that has not ended this long after its pipes were closed is killed.
pub const EXIT_TIMEOUT: TimeSpan = TimeSpan::from_secs(60);
const EXIT_POLL_INTERVAL: TimeSpan = TimeSpan::from_millis(2);
/// How many of the last lines of a child's standard error go into our error.
const ERROR_LINES: usize = 4;
/// A longer line of standard error counts as several.
const ERROR_LINE_BYTES: u64 = 500;
/// How FFmpeg marks its errors, when it is asked to state each line's level.
const ERROR_MARKS: [&str; 3] = ["[error] ", "[fatal] ", "[panic] "];
const ERROR_LINES_TIMEOUT: Duration = Duration::from_secs(1);

/// The queue of a pipe into a child. Each block that is sent is written whole, and dropping the
/// queue closes the pipe.
pub type Pipe = Sender<Vec<u8>>;

/// Takes each line of FFmpeg's log that is no error.
type Listener = Box<dyn FnMut(&str) + Send>;

/// Whether `program` is in one of the folders of `PATH`.
pub fn is_installed(program: &str) -> bool {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders).any(|folder| folder.join(program).is_file())
}

/// The error for a program that `purpose` needs and that is missing.
pub fn not_installed(purpose: &str, program: &str) -> Error {
    Error::failed(format!(
        "{purpose} needs {program}, which is not installed; on Debian, run \
         `sudo apt install ffmpeg`"
    ))
}

/// Starts a named thread that nobody joins.
pub fn spawn_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<()> {
    let builder = thread::Builder::new().name(name.to_owned());
    builder.spawn(work).or_failed("cannot start a thread")?;
    Ok(())
}

/// A child's command line and pipes, while they are being put together.
pub struct Launch {
    program: &'static str,
    arguments: Vec<OsString>,
    /// The child's ends of the pipes.
    inputs: Vec<PipeReader>,
    listener: Option<Listener>,
}

impl Launch {
    /// A program with no arguments yet.
    pub fn of(program: &'static str) -> Self {
        Self {
            program,
            arguments: Vec::new(),
            inputs: Vec::new(),
            listener: None,
        }
    }

    /// FFmpeg, set to print nothing but errors.
    pub fn ffmpeg() -> Self {
        Self::of("ffmpeg").options("-nostdin -hide_banner -v error")
    }

    /// Has FFmpeg print more than errors, and gives those other lines to `listener` as they come.
    pub fn listen(mut self, listener: impl FnMut(&str) + Send + 'static) -> Self {
        self.listener = Some(Box::new(listener));
        self.options("-nostats -v repeat+level+info")
    }

    /// Adds text of our own, which is split into arguments at white space.
    pub fn options(mut self, text: &str) -> Self {
        self.push_options(text);
        self
    }

    fn push_options(&mut self, text: &str) {
        let words = text.split_whitespace().map(OsString::from);
        self.arguments.extend(words);
    }

    /// Adds one argument, whatever it holds. Anything that a user wrote goes this way.
    pub fn argument(mut self, argument: impl Into<OsString>) -> Self {
        self.arguments.push(argument.into());
        self
    }

    /// Adds several arguments, whatever they hold.
    pub fn arguments(mut self, arguments: &[OsString]) -> Self {
        self.arguments.extend_from_slice(arguments);
        self
    }

    /// Makes a pipe in which `depth` blocks may wait. Returns it with its descriptor in the child.
    pub fn pipe(&mut self, depth: usize) -> Result<(Pipe, RawFd)> {
        let (reader, mut writer) = io::pipe().or_failed("cannot make a pipe")?;
        // A larger pipe only saves time, so a refusal does not matter.
        _ = fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES));

        let (pipe, blocks) = bounded::<Vec<u8>>(depth);
        spawn_thread("pipe", move || -> io::Result<()> {
            for block in blocks {
                writer.write_all(&block)?;
            }
            Ok(())
        })?;

        let descriptor = reader.as_raw_fd();
        self.inputs.push(reader);
        Ok((pipe, descriptor))
    }

    /// Makes a [pipe](Self::pipe), and adds it as one of FFmpeg's inputs with these options.
    pub fn input(&mut self, options: &str, depth: usize) -> Result<Pipe> {
        let (pipe, descriptor) = self.pipe(depth)?;
        self.push_options(&format!("{options} -i pipe:{descriptor}"));
        Ok(pipe)
    }

    /// Starts the child, without our privileges. If the program is missing, the error says that
    /// `purpose` needs it.
    pub fn start(self, purpose: &str) -> Result<Child> {
        let program = self.program;
        let mut command = Command::new(program);
        command
            .args(&self.arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // In a group of its own it does not see Ctrl-C, and ends when its pipes do.
            .process_group(0);
        inherit(&mut command, &self.inputs);

        let process = match unprivileged(|| command.spawn()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(not_installed(purpose, program));
            }
            spawned => spawned.or_failed(format_args!("cannot start {program}"))?,
        };

        let (sender, last_errors) = bounded(1);
        let mut child = Child {
            watch: Some(WatchedChild::new(process.id(), program)),
            process,
            program,
            last_errors,
        };
        if let Some(errors) = child.process.stderr.take() {
            spawn_thread("errors", move || {
                if let Ok(lines) = last_lines(errors, self.listener) {
                    // Nobody listens if the child was dropped.
                    _ = sender.send(lines);
                }
            })?;
        }
        Ok(child)
    }
}

/// Keeps these pipes open in the child, where they would otherwise be closed on exec.
#[allow(unsafe_code)]
fn inherit(command: &mut Command, pipes: &[PipeReader]) {
    let descriptors: Vec<_> = pipes.iter().map(AsRawFd::as_raw_fd).collect();
    // SAFETY: between fork and exec it only makes system calls, on descriptors that are open.
    unsafe {
        command.pre_exec(move || {
            for &descriptor in &descriptors {
                if libc::fcntl(descriptor, libc::F_SETFD, 0) < 0 {
                    return Err(io::Error::last_os_error());
                }
            }
            Ok(())
        });
    }
}

/// Reads a stream to its end, and returns its last few errors as one line.
fn last_lines(stream: impl Read, mut listener: Option<Listener>) -> io::Result<String> {
    let mut stream = BufReader::new(stream);
    let mut lines = VecDeque::new();
    loop {
        let mut line = Vec::new();
        let mut limited = stream.by_ref().take(ERROR_LINE_BYTES);
        if limited.read_until(b'\n', &mut line)? == 0 {
            return Ok(Vec::from(lines).join("; "));
        }

        let mut line = String::from_utf8_lossy(&line).trim().to_owned();
        if let Some(listener) = &mut listener {
            let Some(mark) = ERROR_MARKS.iter().find(|mark| line.contains(**mark)) else {
                listener(&line);
                continue;
            };
            line = line.replacen(mark, "", 1);
        }

        if lines.len() == ERROR_LINES {
            lines.pop_front();
        }
        lines.push_back(line);
    }
}

/// A running child process, which is killed when this is dropped.
pub struct Child {
    process: process::Child,
    /// It is `None` once the child has ended, since its number may then be used again.
    watch: Option<WatchedChild>,
    program: &'static str,
    /// The end of its standard error, which arrives once that is closed.
    last_errors: Receiver<String>,
}

impl Child {
    /// Takes the child's standard output, which can be done only once.
    pub fn output(&mut self) -> Result<File> {
        match self.process.stdout.take() {
            Some(pipe) => Ok(OwnedFd::from(pipe).into()),
            None => fail!("a child's output is wanted twice"),
        }
    }

    /// Tells a watchdog whether output is due, in which case the child must not sleep for long.
    pub fn set_due(&self, is_due: bool) {
        if let Some(watch) = &self.watch {
            watch.set_due(is_due);
        }
    }

    /// Waits for the child to end, once its pipes are closed. If it failed, the error holds the
    /// last lines that it printed.
    pub fn finish(&mut self) -> Result<()> {
        self.await_end(EXIT_TIMEOUT)?;
        self.outcome()
    }

    /// Waits for the child to end, well or not. One that takes too long is killed.
    pub fn await_end(&mut self, timeout: TimeSpan) -> Result<()> {
        self.set_due(false);
        let deadline = clock::steady() + timeout;
        progress::during(Activity::Closing, || {
            while matches!(self.process.try_wait(), Ok(None)) && clock::steady() < deadline {
                clock::sleep(EXIT_POLL_INTERVAL);
            }
        });
        self.watch = None;

        if matches!(self.process.try_wait(), Ok(None)) {
            _ = self.process.kill();
            fail!(
                "{} has timed out: it had not ended after {} s, and was killed",
                self.program,
                timeout.to_duration().as_secs()
            );
        }
        Ok(())
    }

    /// How a child has ended.
    pub fn outcome(&mut self) -> Result<()> {
        let status = self
            .process
            .wait()
            .or_failed(format_args!("cannot wait for {}", self.program))?;

        if !status.success() {
            let errors = self.last_errors.recv_timeout(ERROR_LINES_TIMEOUT);
            let errors = errors.unwrap_or_default();
            fail!("{} ended with {status}: {errors}", self.program);
        }
        Ok(())
    }

    /// The last errors that a child printed, if it has ended well in spite of some.
    pub fn complaints(&self) -> Option<String> {
        let errors = self.last_errors.recv_timeout(ERROR_LINES_TIMEOUT).ok();
        errors.filter(|errors| !errors.is_empty())
    }

    /// Waits for a child that has stopped taking input, and says why it stopped.
    pub fn failure(&mut self) -> Error {
        match self.finish() {
            Ok(()) => Error::failed(format!("{} has ended", self.program)),
            Err(error) => error,
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// A child that takes pictures, and perhaps audio, and gives nothing back.
pub struct Consumer {
    /// Takes one raw picture a block.
    pub pictures: Pipe,
    /// Takes one frame's samples a block.
    pub audio: Option<Pipe>,
    /// The process that reads both.
    pub child: Child,
}

impl Consumer {
    /// The frames of audio that may wait. It is many, because FFmpeg may read a good number of
    /// pictures before it reads any audio.
    pub const AUDIO_QUEUE: usize = 1024;

    /// Closes the pipes, and waits for the child to end.
    pub fn finish(mut self) -> Result<()> {
        drop(self.pictures);
        drop(self.audio);
        self.child.finish()
    }
}
