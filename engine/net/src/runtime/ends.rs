//! The two ends of a signal: the source that its frames come from, and the sinks that take them.

use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Signal, TimeSpan};

/// A source's answer when it is asked for a frame.
pub enum Next {
    /// The next frame.
    Frame(Frame),
    /// There is none yet, or no buffer is free. Ask again soon.
    Wait,
    /// [`Source::signal`] has changed, and the frames from here on follow the new one.
    Changed,
    /// There will be no more frames.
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

/// Where frames come from: a capture card, a file, a generator or the bus.
///
/// It runs on a thread of its own, behind a [`Feed`](super::Feed).
pub trait Source: Send {
    /// What its frames hold now.
    fn signal(&self) -> Signal;

    /// How many frames of a live source may wait for their user, or `None` if it is not live.
    ///
    /// A live source makes frames at its own pace, and cannot be held up.
    fn backlog(&self) -> Option<usize> {
        None
    }

    /// Whether a live source keeps its frames for a while if they are not taken, as a receiver
    /// does. Its bursts can then be paced, and need not be lost.
    fn has_reserve(&self) -> bool {
        false
    }

    /// Tells it that its thread has nothing else to do, so that [`Source::next`] may sleep for up
    /// to `timeout` until a frame comes. A source with one input passes this on to it.
    fn allow_blocking(&mut self, _timeout: TimeSpan) {}

    /// Gives the next frame. It may block, but should return [`Next::Wait`] instead where it can.
    fn next(&mut self) -> Result<Next>;

    /// What it has counted so far.
    fn tally(&self) -> Vec<Count> {
        Vec::new()
    }
}

/// Where frames go: a card's output, a file, a recorder or the bus.
///
/// It runs on a thread of its own, behind a [`Fanout`](super::Fanout).
pub trait Sink: Send {
    /// The layout that it takes without converting, if it reads pictures at all.
    fn layout(&self) -> Option<Layout> {
        None
    }

    /// How many frames it keeps after [`Sink::write`] has returned.
    fn holds(&self) -> usize {
        0
    }

    /// Takes one frame. It may block. After an error it is given no more.
    fn write(&mut self, frame: &Frame) -> Result<()>;

    /// Completes its output and gives what it has counted. It is called once, after the last frame.
    fn finish(&mut self) -> Result<Vec<Count>> {
        Ok(Vec::new())
    }
}
