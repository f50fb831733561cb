//! From a source to sinks, with no network between.

use super::task::{Control, Ending, Worker};
use super::{Fanout, Feed, SourceReport, Task};
use crate::host::clock;
use crate::runtime::Next;
use grainline_proto::Result;
use grainline_proto::media::MICROSECOND;
use std::sync::Arc;

/// The frames copied, and the fanout, so that a changed signal can go on into it.
type Report = (u64, SourceReport, Fanout);

#[derive(Debug, Clone, Copy, Default)]
pub struct CopyStatus {
    pub frames: u64,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
}

pub type Copying = Task<CopyStatus, Report>;

struct Job {
    feed: Feed,
    fanout: Fanout,
    frames: u64,
    control: Arc<Control<CopyStatus, Report>>,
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
                Next::Wait => clock::sleep(200 * MICROSECOND),
                Next::Changed | Next::End => break,
            }
        }
        self.control.clone().end(self);
    }
}

impl Ending<Report> for Job {
    fn report(self: Box<Self>) -> Report {
        (self.frames, self.feed.finish(), self.fanout)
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
