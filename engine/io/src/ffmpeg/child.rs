//! A child process with pipes into it, none of which can hold up another.

use crossbeam::channel::{Receiver, Sender, bounded};
use grainline_net::host::clock;
use grainline_proto::media::TimeSpan;
use grainline_proto::{Context, Error, Result, fail};
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, ErrorKind, PipeReader, Read, Write};
use std::os::{fd::AsRawFd, fd::OwnedFd, unix::process::CommandExt};
use std::process::{self, Command, Stdio};
use std::{collections::VecDeque, fs::File, thread, time::Duration};

/// Each block that is sent is written whole. Dropping it closes the pipe.
pub type Pipe = Sender<Vec<u8>>;

pub struct Launch {
    program: &'static str,
    arguments: Vec<OsString>,
    inputs: Vec<PipeReader>,
}

impl Launch {
    pub fn of(program: &'static str) -> Self {
        Self {
            program,
            arguments: Vec::new(),
            inputs: Vec::new(),
        }
    }

    pub fn ffmpeg() -> Self {
        Self::of("ffmpeg").with("-nostdin -hide_banner -v error")
    }

    /// Words of our own.
    pub fn with(mut self, words: &str) -> Self {
        self.arguments.extend(super::words(words));
        self
    }

    /// One word, whatever it holds.
    pub fn word(mut self, word: impl Into<OsString>) -> Self {
        self.arguments.push(word.into());
        self
    }

    /// A pipe in which `depth` blocks may wait, and its descriptor in the child.
    pub fn pipe(&mut self, depth: usize) -> Result<(Pipe, i32)> {
        let ((reader, mut writer), (pipe, blocks)) = (
            io::pipe().or_failed("cannot make a pipe")?,
            bounded::<Vec<u8>>(depth),
        );
        // A larger pipe only saves time.
        _ = nix::fcntl::fcntl(&writer, nix::fcntl::FcntlArg::F_SETPIPE_SZ(1 << 20));
        thread::Builder::new()
            .name("pipe".to_owned())
            .spawn(move || blocks.iter().try_for_each(|block| writer.write_all(&block)))
            .or_failed("cannot start a thread")?;
        let descriptor = reader.as_raw_fd();
        self.inputs.push(reader);
        Ok((pipe, descriptor))
    }

    /// The same, as one of FFmpeg's inputs with these options.
    pub fn input(&mut self, options: &str, depth: usize) -> Result<Pipe> {
        let (pipe, descriptor) = self.pipe(depth)?;
        self.arguments
            .extend(super::words(&format!("{options} -i pipe:{descriptor}")));
        Ok(pipe)
    }

    pub fn is_installed(program: &str) -> bool {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|folder| folder.join(program).is_file())
    }

    /// `purpose` says what needs the program, if it is missing.
    #[allow(unsafe_code)]
    pub fn start(self, purpose: &str) -> Result<Child> {
        let (mut command, program, kept) = (
            Command::new(self.program),
            self.program,
            self.inputs
                .iter()
                .map(AsRawFd::as_raw_fd)
                .collect::<Vec<_>>(),
        );
        // In a group of its own it does not see Ctrl-C, and ends when its pipes do.
        command
            .args(&self.arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        // SAFETY: between fork and exec it only makes a system call, on descriptors that are open.
        unsafe {
            command.pre_exec(move || {
                kept.iter().try_for_each(|&fd| {
                    if libc::fcntl(fd, libc::F_SETFD, 0) < 0 {
                        Err(io::Error::last_os_error())
                    } else {
                        Ok(())
                    }
                })
            })
        };
        let mut process = match grainline_net::host::unprivileged(|| command.spawn()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fail!(
                    "{purpose} needs {program}, which is not installed; on Debian, run `sudo apt install ffmpeg`"
                )
            }
            other => other.or_failed(format_args!("cannot start {program}"))?,
        };
        let (errors, (last_words, said)) = (process.stderr.take(), bounded(1));
        let listen = move || {
            let (mut lines, mut errors) = (VecDeque::new(), BufReader::new(errors?));
            let mut line = Vec::new();
            while (&mut errors).take(500).read_until(b'\n', &mut line).ok()? > 0 {
                lines.push_back(
                    String::from_utf8_lossy(&std::mem::take(&mut line))
                        .trim()
                        .to_owned(),
                );
                lines.drain(..lines.len().saturating_sub(4));
            }
            last_words.send(Vec::from(lines).join("; ")).ok()
        };
        let child = Child {
            process,
            program,
            said,
        };
        thread::Builder::new()
            .name("errors".to_owned())
            .spawn(listen)
            .or_failed("cannot start a thread")
            .map(|_| child)
    }
}

/// Dropping it kills it.
pub struct Child {
    process: process::Child,
    program: &'static str,
    said: Receiver<String>,
}

impl Child {
    pub fn output(&mut self) -> Result<File> {
        self.process
            .stdout
            .take()
            .map(|pipe| OwnedFd::from(pipe).into())
            .ok_or_else(|| Error::failed("a child's output is wanted twice"))
    }

    /// Waits for its end, once its pipes are closed. An error has its last words.
    pub fn finish(&mut self) -> Result<()> {
        let deadline = clock::steady() + TimeSpan::from_secs(60);
        while matches!(self.process.try_wait(), Ok(None)) && clock::steady() < deadline {
            clock::sleep(TimeSpan::from_millis(2));
        }
        // One that has ended is left alone.
        _ = self.process.kill();
        let status = self
            .process
            .wait()
            .or_failed(format_args!("cannot wait for {}", self.program))?;
        if !status.success() {
            fail!(
                "{} ended with {status}: {}",
                self.program,
                self.said
                    .recv_timeout(Duration::from_secs(1))
                    .unwrap_or_default()
            );
        }
        Ok(())
    }

    /// Why it takes no more.
    pub fn failure(&mut self) -> Error {
        self.finish()
            .err()
            .unwrap_or_else(|| Error::failed(format!("{} has ended", self.program)))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
    }
}
