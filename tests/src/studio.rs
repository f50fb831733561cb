//! A running `grainline run`.

use crate::http::{Reply, request};
use crate::{Finished, Lab, Running, eventually};
use nix::sys::signal::{Signal, kill};
use serde_json::Value;

pub struct Studio {
    pub controller: Option<Running>,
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

    pub fn start_controller(&mut self, lab: &Lab) {
        self.controller
            .insert(lab.start(&format!(
                "grainline run s.toml --http {} {}",
                &self.url[7..],
                self.options
            )))
            .wait_for("listening");
        eventually("the server", || {
            self.ask("GET", "api/status", "").status != 0
        });
    }

    pub fn ask(&self, method: &str, path: &str, body: &str) -> Reply {
        request(method, &format!("{}/{path}", self.url), &[], body)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let reply = self.ask("GET", path, "");
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.json()
    }

    /// Waits until a channel's status is so, and returns it.
    #[track_caller]
    pub fn wait_for(&self, channel: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let start = std::time::Instant::now();
        loop {
            let reply = self.ask("GET", &format!("api/channels/{channel}"), "");
            if reply.status == 200 && condition(&reply.json()) {
                return reply.json();
            }
            assert!(
                start.elapsed().as_secs() < 40,
                "{channel} is still {}",
                reply.body
            );
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }

    /// Kills the process that has this role in a channel.
    pub fn kill(&self, channel: &str, role: &str) {
        let processes = self.get(&format!("api/channels/{channel}"))["processes"].take();
        let found = processes.as_array().into_iter().flatten().find(|process| {
            process["role"]
                .as_str()
                .is_some_and(|own| own.starts_with(role))
        });
        kill(
            nix::unistd::Pid::from_raw(
                found
                    .and_then(|process| process["pid"].as_i64())
                    .expect("a process") as i32,
            ),
            Signal::SIGKILL,
        )
        .expect("to kill it");
    }

    /// Those that run in the lab.
    pub fn processes(&self) -> Vec<i32> {
        let all = std::fs::read_dir("/proc")
            .expect("/proc")
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse::<i32>().ok());
        let is_ours = |pid: &i32| {
            std::fs::read(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|words| words.starts_with(b"grainline\0"))
        };
        all.filter(is_ours)
            .filter(|pid| {
                std::fs::read_link(format!("/proc/{pid}/cwd"))
                    .is_ok_and(|folder| folder.starts_with(&self.folder))
            })
            .collect()
    }

    #[track_caller]
    pub fn stop(&mut self) -> Finished {
        self.controller.take().expect("a controller").interrupt()
    }
}

impl Drop for Studio {
    /// Its processes are made to outlive their controller.
    fn drop(&mut self) {
        self.controller = None;
        self.processes()
            .into_iter()
            .for_each(|pid| _ = kill(nix::unistd::Pid::from_raw(pid), Signal::SIGKILL));
    }
}
