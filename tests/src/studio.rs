//! A running `grainline run`.

use crate::http::{Reply, request};
use crate::lab::Lab;
use crate::process::{Finished, Running};
use crate::wait::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use std::time::{Duration, Instant};

/// How long a channel has to reach the status that is waited for.
const STATUS_TIMEOUT: Duration = Duration::from_secs(40);

/// A studio on a free port of loopback. Dropping it kills all its processes.
pub struct Studio {
    /// The `grainline run` process, or `None` while it is stopped.
    pub controller: Option<Running>,
    /// The server's address, as `http://127.0.0.1:PORT`.
    pub url: String,
    folder: std::path::PathBuf,
    options: &'static str,
}

/// A port on loopback that is free now.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .and_then(|listener| listener.local_addr())
        .expect("a port")
        .port()
}

impl Studio {
    /// Runs the lab's `s.toml` in the caller's network namespace.
    pub fn start(lab: &Lab) -> Self {
        Self::start_with(lab, "")
    }

    /// Runs the lab's `s.toml` with more options on the command line.
    pub fn start_with(lab: &Lab, options: &'static str) -> Self {
        let mut studio = Self {
            controller: None,
            url: format!("http://127.0.0.1:{}", free_port()),
            folder: lab.path(""),
            options,
        };
        studio.start_controller(lab);
        studio
    }

    /// Starts the controller by a command of the test's own, which has it listen at `url`.
    pub fn start_by(lab: &Lab, command: &str, url: &str) -> Self {
        let mut studio = Self {
            controller: None,
            url: url.to_owned(),
            folder: lab.path(""),
            options: "",
        };
        let controller = studio.controller.insert(lab.start(command));
        controller.wait_for("listening");
        studio
    }

    /// Starts the controller, or starts it again, and waits until its server answers.
    pub fn start_controller(&mut self, lab: &Lab) {
        let address = self.url.trim_start_matches("http://");
        let command = format!("grainline run s.toml --http {address} {}", self.options);
        self.controller
            .insert(lab.start(&command))
            .wait_for("listening");
        eventually("the server", || {
            self.ask("GET", "api/status", "").status != 0
        });
    }

    /// Makes a request of the server. The path has no leading slash.
    pub fn ask(&self, method: &str, path: &str, body: &str) -> Reply {
        request(method, &format!("{}/{path}", self.url), &[], body)
    }

    /// Gets some JSON from the server, which must answer with 200.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let reply = self.ask("GET", path, "");
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.json()
    }

    /// Waits until a channel's status is so, and returns it.
    #[track_caller]
    pub fn wait_for(&self, channel: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let start = Instant::now();
        loop {
            let reply = self.ask("GET", &format!("api/channels/{channel}"), "");
            if reply.status == 200 && condition(&reply.json()) {
                return reply.json();
            }
            assert!(
                start.elapsed() < STATUS_TIMEOUT,
                "{channel} is still {}",
                reply.body
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Kills the process that has this role in a channel.
    pub fn kill(&self, channel: &str, role: &str) {
        let status = self.get(&format!("api/channels/{channel}"));
        let processes = status["processes"].as_array().expect("a list");
        let has_role = |process: &&Value| {
            process["role"]
                .as_str()
                .is_some_and(|own| own.starts_with(role))
        };
        let process = processes.iter().find(has_role).expect("a process");
        let pid = process["pid"].as_i64().expect("a process id");
        kill(Pid::from_raw(pid as i32), Signal::SIGKILL).expect("to kill it");
    }

    /// The ids of the `grainline` processes that run in the lab.
    pub fn processes(&self) -> Vec<i32> {
        let is_grainline = |pid: &i32| {
            std::fs::read(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|words| words.starts_with(b"grainline\0"))
        };
        let is_in_lab = |pid: &i32| {
            std::fs::read_link(format!("/proc/{pid}/cwd"))
                .is_ok_and(|folder| folder.starts_with(&self.folder))
        };
        std::fs::read_dir("/proc")
            .expect("/proc")
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_grainline)
            .filter(is_in_lab)
            .collect()
    }

    /// Interrupts the controller, which must end with success.
    #[track_caller]
    pub fn stop(&mut self) -> Finished {
        self.controller.take().expect("a controller").interrupt()
    }
}

impl Drop for Studio {
    /// The studio's processes are made to outlive their controller, so each is killed.
    fn drop(&mut self) {
        self.controller = None;
        for pid in self.processes() {
            // It may have ended by itself.
            _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}
