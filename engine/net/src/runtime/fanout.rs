//! Sinks, each on its own thread behind its own queue, so that a slow one delays no other.

use super::task::{join, spawn};
use crate::host::Placement;
use crate::runtime::{Count, Sink};
use crossbeam::queue::ArrayQueue;
use grainline_proto::media::Frame;
use grainline_proto::{Error, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

struct Shared {
    frames: ArrayQueue<Frame>,
    closed: AtomicBool,
}

struct Branch {
    shared: Arc<Shared>,
    thread: JoinHandle<(u64, Result<Vec<Count>>)>,
    dropped: u64,
}

#[derive(Debug, Clone, Default)]
pub struct SinkReport {
    pub frames: u64,
    /// Frames that it lost by being too slow.
    pub dropped: u64,
    pub tally: Vec<Count>,
    pub error: Option<Error>,
}

pub struct Fanout {
    branches: Vec<Branch>,
    held: usize,
}

impl Fanout {
    /// A queue that keeps a UHD receiver within eight frames, and is longer where frames are small.
    pub fn usual_depth(frame_bytes: usize) -> usize {
        (4 + (16 << 20) / frame_bytes.max(1)).min(64)
    }

    /// Up to `depth` frames wait for each sink.
    pub fn start(
        sinks: Vec<Box<dyn Sink>>,
        depth: usize,
        placement: Option<&Placement>,
    ) -> Result<Self> {
        let held = depth + sinks.iter().map(|sink| 1 + sink.holds()).sum::<usize>();
        let branch = |mut sink: Box<dyn Sink>| {
            let shared = Arc::new(Shared {
                frames: ArrayQueue::new(depth),
                closed: AtomicBool::new(false),
            });
            let (ours, placement) = (shared.clone(), placement.cloned());
            let thread = spawn("sink", move || {
                placement.inspect(Placement::enter_helper);
                crate::host::drop_privileges(false);
                let mut frames = 0;
                let (written, tally) = (ours.drain(sink.as_mut(), &mut frames), sink.finish());
                (frames, written.and(tally))
            })?;
            Ok(Branch {
                shared,
                thread,
                dropped: 0,
            })
        };
        Ok(Self {
            branches: sinks.into_iter().map(branch).collect::<Result<_>>()?,
            held,
        })
    }

    /// The most frames that the queues and the sinks hold at once.
    pub fn held(&self) -> usize {
        self.held
    }

    /// Whether every sink has room for a frame.
    pub fn all_ready(&self) -> bool {
        self.branches
            .iter()
            .all(|branch| !branch.shared.frames.is_full())
    }

    pub fn any_ready(&self) -> bool {
        self.branches
            .iter()
            .any(|branch| !branch.shared.frames.is_full())
    }

    /// A sink whose queue is full loses its oldest frame.
    pub fn offer(&mut self, frame: &Frame) {
        for branch in &mut self.branches {
            branch.dropped += u64::from(branch.shared.frames.force_push(frame.clone()).is_some());
            branch.thread.thread().unpark();
        }
    }

    pub fn dropped(&self) -> u64 {
        self.branches.iter().map(|branch| branch.dropped).sum()
    }

    /// Whether a sink has stopped with an error.
    pub fn has_failed(&self) -> bool {
        self.branches
            .iter()
            .any(|branch| branch.thread.is_finished())
    }

    fn close(&self) {
        for branch in &self.branches {
            branch.shared.closed.store(true, Ordering::Release);
            branch.thread.thread().unpark();
        }
    }

    /// Waits for every sink to write what it has.
    pub fn finish(mut self) -> Vec<SinkReport> {
        self.close();
        let report = |branch: Branch| {
            let (frames, result) = join(branch.thread);
            SinkReport {
                frames,
                dropped: branch.dropped,
                error: result.as_ref().err().cloned(),
                tally: result.unwrap_or_default(),
            }
        };
        self.branches.drain(..).map(report).collect()
    }
}

impl Drop for Fanout {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn drain(&self, sink: &mut dyn Sink, written: &mut u64) -> Result<()> {
        loop {
            let closed = self.closed.load(Ordering::Acquire);
            match self.frames.pop() {
                Some(frame) => sink.write(&frame).map(|()| *written += 1)?,
                None if closed => return Ok(()),
                None => thread::park(),
            }
        }
    }
}
