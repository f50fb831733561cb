//! From a source to sinks, with no network between.

use super::ends::Next;
use super::fanout::Fanout;
use super::feed::{Feed, SourceReport};
use super::task::{Control, Ending, Task};
use super::worker::{Inbox, Worker};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use std::sync::Arc;
use std::thread;

/// The longest sleep. A frame, room in a sink and a stop each cut it short.
const LONGEST_SLEEP: TimeSpan = TimeSpan::from_millis(100);

/// What is left when a copy has ended.
pub struct CopyReport {
    /// The frames that were copied.
    pub frames: u64,
    /// How the source ended.
    pub source: SourceReport,
    /// The sinks, still open, so that a changed signal can go on into them.
    pub fanout: Fanout,
}

/// How far a copy has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct CopyStatus {
    /// The frames that have been offered to the sinks.
    pub frames: u64,
    /// Frames lost by slow sinks, summed over them.
    pub sink_dropped: u64,
}

/// A running copy. It ends when its source ends or changes, or when every sink has failed.
pub type Copying = Task<CopyStatus, CopyReport>;

impl Copying {
    /// Starts a thread that gives each of the feed's frames to the fanout.
    pub fn between(feed: Feed, fanout: Fanout) -> Result<Self> {
        let worker = Worker::start("copy", |inbox: &Inbox<Job>| {
            while let Some(job) = inbox.wait() {
                job.run();
            }
        })?;

        let control = Control::new();
        let job = Job {
            feed,
            fanout,
            frames: 0,
            control: control.clone(),
        };
        worker.add(Box::new(job), control)
    }
}

struct Job {
    feed: Feed,
    fanout: Fanout,
    frames: u64,
    control: Arc<Control<CopyStatus, CopyReport>>,
}

impl Job {
    fn run(mut self: Box<Self>) {
        self.feed.wake_this_thread();

        while !self.control.should_stop() && !self.fanout.has_failed() {
            if !self.may_offer() {
                self.fanout.await_room(self.time_for_sinks());
                continue;
            }

            match self.feed.next() {
                Next::Frame(frame) => {
                    self.fanout.offer(&frame);
                    self.feed.hurry();
                    self.frames += 1;
                    self.control.publish(CopyStatus {
                        frames: self.frames,
                        sink_dropped: self.fanout.dropped(),
                    });
                }
                Next::Wait => thread::park_timeout(LONGEST_SLEEP.to_duration()),
                Next::Changed | Next::End => break,
            }
        }
        self.control.clone().end(self);
    }

    /// How long a sink that has no room is waited for.
    fn time_for_sinks(&self) -> TimeSpan {
        if self.feed.is_live() {
            self.fanout.time_until_due()
        } else {
            LONGEST_SLEEP
        }
    }

    fn may_offer(&self) -> bool {
        if !self.feed.is_live() {
            // A source that can wait does so for the slowest sink, and then no frame is lost.
            self.fanout.all_ready()
        } else if self.feed.has_reserve() {
            self.fanout.is_due()
        } else {
            true
        }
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
