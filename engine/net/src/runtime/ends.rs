//! The two ends of a signal: the source that its frames come from, and the sinks that take them.

use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Signal};

pub enum Next {
    Frame(Frame),
    /// There is none yet, or no buffer is free. Ask again soon.
    Wait,
    /// [`Source::signal`] has changed, and the frames from here on follow the new one.
    Changed,
    End,
}

/// A named count that a source or sink keeps, for the summary.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Count {
    /// Its key in the summary's JSON.
    pub name: &'static str,
    /// How many there were.
    pub value: u64,
}

impl Count {
    /// A count of `value` things, reported as `name`.
    pub const fn new(name: &'static str, value: u64) -> Self {
        Self { name, value }
    }
}

pub trait Source: Send {
    fn signal(&self) -> Signal;

    /// A live source makes frames at its own pace, and cannot be held up. This is how many of them may wait.
    fn backlog(&self) -> Option<usize> {
        None
    }

    /// May block, but should return [`Next::Wait`] instead where it can.
    fn next(&mut self) -> Result<Next>;

    fn tally(&self) -> Vec<Count> {
        Vec::new()
    }
}

pub trait Sink: Send {
    /// The layout that it takes without converting, if it reads pictures at all.
    fn layout(&self) -> Option<Layout> {
        None
    }

    /// How many frames it keeps after [`Sink::write`] has returned.
    fn holds(&self) -> usize {
        0
    }

    fn write(&mut self, frame: &Frame) -> Result<()>;

    /// Called once, after the last frame.
    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(Vec::new())
    }
}
