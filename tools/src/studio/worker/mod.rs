//! The process that owns some interfaces, and carries every stream on them between the network and the bus.

mod ports;
mod receive;
mod send;

use super::endpoint::{Duty, Endpoint};
use super::plan::Plan;
use super::store::{Folders, State, Watched, write_json};
use crate::console;
use grainline_net::host::clock;
use grainline_net::memory::make_buffers_lendable;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TimeSpan};
use ports::Ports;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

const REPORT_EVERY: TimeSpan = TimeSpan::from_millis(200);
/// A packet thread's counts are up to 50 ms old, so a rate is taken over this many reports.
const RATE_REPORTS: usize = 15;
/// Before a stream that has failed is tried again.
const RETRY: TimeSpan = TimeSpan::from_secs(1);

/// How a sender or a receiver is doing. Its counts run on through changes of connection.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StreamStatus {
    /// On the steady clock.
    pub time: SteadyTime,
    pub on: bool,
    pub error: Option<String>,
    pub port: Option<String>,
    pub frames: u64,
    pub packets: u64,
    pub bytes: u64,
    pub bits_per_second: f64,
    /// A receiver's that never came, or a sender's that never left.
    pub packets_lost: u64,
    pub frames_damaged: u64,
    pub frames_dropped: u64,
    /// With two: whether each is up, and the packets that it has lost.
    pub paths: Option<[(bool, u64); 2]>,
    /// Of a receiver's frames: from the timestamp to the first packet, and RFC 3550's jitter of that.
    pub latency: Option<TimeSpan>,
    pub jitter: Option<TimeSpan>,
}

/// A stream's thread, as it sees the rest of the worker.
struct Post {
    duty: Duty,
    changes: mpsc::Receiver<Duty>,
    closed: bool,
    file: PathBuf,
    status: StreamStatus,
    /// The bytes at the last report.
    reported: u64,
    /// The time and the bytes at each of the last few, oldest first.
    history: [(SteadyTime, u64); RATE_REPORTS + 1],
}

impl Post {
    /// Waits a little, and reports if it is time. Returns whether there is a new duty, or none any more.
    fn wait(&mut self, milliseconds: u64) -> bool {
        let now = clock::steady();
        if now >= self.status.time + REPORT_EVERY {
            (self.reported, self.status.time) = (self.status.bytes, now);
            self.history.rotate_left(1);
            self.history[RATE_REPORTS] = (now, self.reported);
            let (since, before) = self.history[0];
            self.status.bits_per_second =
                8e9 * self.reported.saturating_sub(before) as f64 / (now - since).as_nanos() as f64;
            // A report that cannot be written shows as one that is stale.
            _ = write_json(&self.file, &self.status);
        }
        match self
            .changes
            .recv_timeout(Duration::from_millis(milliseconds))
        {
            Ok(duty) => self.duty = self.changes.try_iter().last().unwrap_or(duty),
            Err(RecvTimeoutError::Disconnected) => self.closed = true,
            Err(RecvTimeoutError::Timeout) => return false,
        }
        true
    }

    /// Reports a failure, and waits until it is time to try again.
    fn rest(&mut self, error: &grainline_proto::Error) {
        if self.status.error.replace(error.to_string()) != Some(error.to_string()) {
            log::warn!(
                "{}: {error}",
                self.file.file_stem().unwrap_or_default().display()
            );
        }
        let end = clock::steady() + RETRY;
        while clock::steady() < end && !self.wait(20) {}
    }
}

fn duties(plan: &Plan, state: &State, interfaces: &[String]) -> BTreeMap<String, Duty> {
    let running = plan
        .channels
        .iter()
        .filter(|channel| !state.stopped.contains(&channel.name));
    let streams = running.flat_map(|channel| {
        channel
            .receiver
            .iter()
            .map(|_| None)
            .chain((0..channel.senders.len()).map(Some))
            .map(|sender| Endpoint::of(channel, sender))
    });
    let ours = streams.filter(|endpoints| {
        endpoints[0]
            .interfaces()
            .iter()
            .all(|name| interfaces.contains(name))
    });
    ours.map(|endpoints| {
        (
            endpoints[0].key(),
            Duty::of(endpoints, plan, |endpoint| endpoint.connection(state)),
        )
    })
    .collect()
}

pub fn run(folders: &Folders, interfaces: &[String]) -> Result<()> {
    make_buffers_lendable();
    console::catch_interrupts()?;
    let (mut plan, mut plan_file) = (Plan::default(), Watched::new(folders.plan_file()));
    let (mut state, mut state_file) = (State::default(), Watched::new(folders.live_state_file()));
    plan_file.update(&mut plan);
    let ports = Ports::open(&plan, interfaces)?;
    std::thread::scope(|scope| {
        let mut streams = BTreeMap::<String, (Duty, mpsc::Sender<Duty>)>::new();
        // Without its folder it could never be found again, nor told to stop.
        while !console::interrupted() && folders.running.exists() {
            if plan_file.update(&mut plan) | state_file.update(&mut state) {
                let wanted = duties(&plan, &state, interfaces);
                streams.retain(|key, _| wanted.contains_key(key));
                for (key, duty) in wanted {
                    let (current, tell) = streams.entry(key).or_insert_with_key(|key| {
                        let ((tell, changes), ports) = (mpsc::channel(), &ports);
                        let post = Post {
                            duty: duty.clone(),
                            changes,
                            closed: false,
                            file: folders.file_of(key, "status"),
                            status: StreamStatus::default(),
                            reported: 0,
                            history: [(clock::steady() - TimeSpan::from_nanos(1), 0); _],
                        };
                        scope.spawn(move || {
                            if post.duty.sending.is_some() {
                                send::run(post, ports)
                            } else {
                                receive::run(post, ports)
                            }
                        });
                        (duty.clone(), tell)
                    });
                    if std::mem::replace(current, duty.clone()) != duty {
                        // Its thread ends only when it is told to.
                        _ = tell.send(duty);
                    }
                }
            }
            clock::sleep(TimeSpan::from_millis(2));
        }
    });
    Ok(())
}
