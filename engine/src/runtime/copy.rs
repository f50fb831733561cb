//! From a source to sinks, with no network between.

use super::{Fanout, Feed, SourceReport, Task};
use crate::Result;
use crate::host::clock;
use crate::io::Next;
use crate::media::MICROSECOND;

/// Its status is the frames copied. It gives the fanout back, so that a changed signal can go on into it.
pub type Copying = Task<u64, (u64, SourceReport, Fanout)>;

impl Copying {
    pub fn between(feed: Feed, mut fanout: Fanout) -> Result<Self> {
        Self::start("copy", move |control| {
            let mut frames = 0;
            while !control.should_stop() && !fanout.has_failed() {
                match if feed.is_live() || fanout.all_ready() { feed.next() } else { Next::Wait } {
                    Next::Frame(frame) => {
                        fanout.offer(&frame);
                        feed.hurry();
                        frames += 1;
                        control.publish(frames);
                    }
                    Next::Wait => clock::sleep(200 * MICROSECOND),
                    Next::Changed | Next::End => break,
                }
            }
            (frames, feed.finish(), fanout)
        })
    }
}
