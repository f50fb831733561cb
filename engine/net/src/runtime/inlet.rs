//! A sink whose frames come out of a source, so that what a receiver delivers can be processed or sent on.

use crate::runtime::{Next, Sink, Source};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};
use grainline_proto::media::{Frame, Signal};
use grainline_proto::{Error, Result};

/// The frames that whoever reads the source may hold.
const HELD: usize = 8;

struct In(Sender<Frame>);

struct Out {
    frames: Receiver<Frame>,
    signal: Signal,
    live: bool,
}

pub fn inlet(signal: Signal, live: bool) -> (Box<dyn Sink>, Box<dyn Source>) {
    let (sender, frames) = bounded(1);
    (
        Box::new(In(sender)),
        Box::new(Out {
            frames,
            signal,
            live,
        }),
    )
}

impl Sink for In {
    fn holds(&self) -> usize {
        HELD
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        self.0
            .send(frame.clone())
            .map_err(|_| Error::failed("nothing takes the frames any more"))
    }
}

impl Source for Out {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        self.live.then_some(4)
    }

    fn next(&mut self) -> Result<Next> {
        Ok(self.frames.try_recv().map_or_else(
            |error| {
                if error == TryRecvError::Empty {
                    Next::Wait
                } else {
                    Next::End
                }
            },
            Next::Frame,
        ))
    }
}
