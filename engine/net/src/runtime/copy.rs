//! From a source to sinks, with no network between.

use super::task::{Control, Ending, Worker};
use super::{Fanout, Feed, SourceReport, Task};
use crate::host::clock;
use crate::runtime::Next;
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use std::sync::Arc;

/// What is left when a copy has ended.
pub struct CopyReport {
    /// The frames that were copied.
    pub frames: u64,
    /// How the source ended.
    pub source: SourceReport,
    /// The sinks, still open, so that a changed signal can go on into them.
    pub fanout: Fanout,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct CopyStatus {
    pub frames: u64,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
}

pub type Copying = Task<CopyStatus, CopyReport>;

struct Job {
    feed: Feed,
    fanout: Fanout,
    frames: u64,
    control: Arc<Control<CopyStatus, CopyReport>>,
}

impl Job {
    fn run(mut self: Box<Self>) {
        while !self.control.should_stop() && !self.fanout.has_failed() {
            match if self.feed.is_live() || self.fanout.all_ready() {
                self.feed.next()
            } else {
                Next::Wait
            } {
                Next::Frame(frame) => {
                    self.fanout.offer(&frame);
                    self.feed.hurry();
                    self.frames += 1;
                    self.control.publish(CopyStatus {
                        frames: self.frames,
                        sink_dropped: self.fanout.dropped(),
                    });
                }
                Next::Wait => clock::sleep(TimeSpan::from_micros(200)),
                Next::Changed | Next::End => break,
            }
        }
        self.control.clone().end(self);
    }
}

impl Ending<CopyReport> for Job {
    fn report(self: Box<Self>) -> CopyReport {
        CopyReport {
            frames: self.frames,
            source: self.feed.finish(),
            fanout: self.fanout,
        }
    }
}

impl Copying {
    pub fn between(feed: Feed, fanout: Fanout) -> Result<Self> {
        let (worker, control) = (
            Worker::start("copy", |inbox| {
                std::iter::from_fn(|| inbox.wait()).for_each(Job::run)
            })?,
            Control::new(),
        );
        worker.add(
            Box::new(Job {
                feed,
                fanout,
                frames: 0,
                control: control.clone(),
            }),
            control,
        )
    }
}
