//! Studios of many like channels, and what they take of the machine.

use crate::lab::Lab;
use crate::studio::Studio;
use procfs::process::{FDTarget, MMapPath, Process};
use serde_json::Value;
use std::collections::{HashMap, HashSet};
use std::fmt::Write;

/// The UDP port of the first channel's video. It is below those that the kernel gives out.
const FIRST_PORT: usize = 21_000;

/// Writes a channel file, `s.toml`, of `count` copies of `template`. In each, `{n}` becomes its
/// number and `{address}` an address of its own on loopback.
pub fn write_channels(lab: &Lab, count: usize, template: &str) {
    let mut text = "version = 1\n".to_owned();
    for number in 0..count {
        let address = format!("127.0.0.1:{}", FIRST_PORT + 10 * number);
        let channel = template.replace("{n}", &number.to_string());
        writeln!(text, "{}", channel.replace("{address}", &address)).expect("to write a string");
    }
    lab.write("s.toml", text);
}

/// The template of a channel of bars that is sent on loopback, with any further `keys`.
pub fn sent_bars(format: &str, keys: &str) -> String {
    format!(
        "[[channel]]\nname = 'c{{n}}'\nfrom = 'bars'\nformat = '{format}'\n\
         to = '{{address}}'\n{keys}\n"
    )
}

/// The MiB that `grainline check` predicts for the lab's `s.toml`.
pub fn predicted_mib(lab: &Lab) -> f64 {
    let report = lab.run("grainline check s.toml --json").json();
    mib(report["memory_bytes"].as_u64().expect("a prediction"))
}

/// The frames that each sender and receiver has carried, and each channel that has neither.
pub fn frame_counts(studio: &Studio) -> Vec<u64> {
    let status = studio.get("api/status");
    let frames = |part: &Value| part["frames"].as_u64().unwrap_or(0);

    let mut counts = Vec::new();
    for channel in status["channels"].as_array().expect("channels") {
        let mut streams: Vec<_> = channel["senders"]
            .as_array()
            .into_iter()
            .flatten()
            .collect();
        if channel["receiver"].is_object() {
            streams.push(&channel["receiver"]);
        }
        if streams.is_empty() {
            streams.push(channel);
        }
        counts.extend(streams.into_iter().map(frames));
    }
    counts
}

/// What some processes take together.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    /// The MiB of their heaps, threads' stacks, page tables, frames, hugepages and queued
    /// datagrams. Memory that they share is counted once.
    pub data_mib: f64,
    /// The MiB that depend on how the program was built: their share of its file and its
    /// libraries, with what the loader writes to those, and their first stacks.
    pub code_mib: f64,
    /// The plain sum of their resident sizes in MiB, which counts shared memory once for each
    /// process, and reserved hugepages not at all.
    pub resident_mib: f64,
    /// The processor time that they have had.
    pub processor_seconds: f64,
}

impl Usage {
    /// Measures the processes of a studio.
    pub fn of(studio: &Studio) -> Self {
        let mut meter = Meter::default();
        for pid in studio.processes() {
            // One that has just ended takes nothing.
            _ = meter.add(pid);
        }
        meter.finish()
    }

    /// All their memory, in MiB.
    pub fn total_mib(&self) -> f64 {
        self.data_mib + self.code_mib
    }
}

#[derive(Default)]
struct Meter {
    usage: Usage,
    /// The size of each memory file, by its device and inode. All of one is always resident.
    memory_files: HashMap<((i32, i32), u64), u64>,
    socket_inodes: HashSet<u64>,
}

impl Meter {
    fn add(&mut self, pid: i32) -> procfs::ProcResult<()> {
        let process = Process::new(pid)?;
        let usage = &mut self.usage;

        for map in process.smaps()? {
            let bytes = |field: &str| map.extension.map.get(field).copied().unwrap_or(0);
            usage.resident_mib += mib(bytes("Rss"));

            let path = match &map.pathname {
                MMapPath::Path(path) => path.to_string_lossy(),
                _ => "".into(),
            };
            if path.starts_with("/memfd:") {
                let size = map.address.1 - map.address.0;
                self.memory_files.insert((map.dev, map.inode), size);
            } else if path.is_empty() && map.pathname != MMapPath::Stack {
                usage.data_mib += mib(bytes("Pss"));
            } else {
                usage.code_mib += mib(bytes("Pss"));
                usage.data_mib += mib(bytes("Private_Hugetlb"));
            }
        }
        usage.data_mib += mib(process.status()?.vmpte.unwrap_or(0) << 10);

        let stat = process.stat()?;
        usage.processor_seconds +=
            (stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64;

        for descriptor in process.fd()?.flatten() {
            if let FDTarget::Socket(inode) = descriptor.target {
                self.socket_inodes.insert(inode);
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Usage {
        let sockets = procfs::net::udp().unwrap_or_default();
        let ours = sockets
            .iter()
            .filter(|socket| self.socket_inodes.contains(&socket.inode));
        let queued = ours.map(|socket| u64::from(socket.rx_queue) + u64::from(socket.tx_queue));

        self.usage.data_mib += mib(queued.sum()) + mib(self.memory_files.values().sum());
        self.usage
    }
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
