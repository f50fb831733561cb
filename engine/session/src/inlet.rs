//! A sink whose frames come out of a source. It joins a receiver to the stages behind it, and an
//! application to its sender.

use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};
use grainline_io::{Next, Sink, Source};
use grainline_proto::media::{Frame, Signal, VideoSignal};
use grainline_proto::{Error, Result};

/// How frames wait behind an inlet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct InletQueue {
    /// For frames that come on a clock of their own: how many may wait for the source's user.
    pub backlog: Option<usize>,
    /// How many frames the source's user may hold at once.
    pub held: usize,
}

/// Makes the two ends. Writing waits until the frame before has been taken. Dropping the sink ends
/// the source, and dropping the source makes the sink fail.
pub fn inlet(signal: Signal, queue: InletQueue) -> (Box<dyn Sink>, Box<dyn Source>) {
    let (sender, receiver) = bounded(1);
    let sink = InletSink {
        frames: sender,
        held: queue.held,
    };
    let source = InletSource {
        frames: receiver,
        signal,
        backlog: queue.backlog,
        pending: None,
    };
    (Box::new(sink), Box::new(source))
}

struct InletSink {
    frames: Sender<Frame>,
    held: usize,
}

impl Sink for InletSink {
    fn holds(&self) -> usize {
        self.held
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        self.frames
            .send(frame.clone())
            .map_err(|_| Error::failed("nothing takes the frames any more"))
    }
}

struct InletSource {
    frames: Receiver<Frame>,
    signal: Signal,
    backlog: Option<usize>,
    /// The first frame of a changed signal.
    pending: Option<Frame>,
}

impl Source for InletSource {
    fn signal(&self) -> Signal {
        self.signal
    }

    fn backlog(&self) -> Option<usize> {
        self.backlog
    }

    fn next(&mut self) -> Result<Next> {
        if let Some(frame) = self.pending.take() {
            return Ok(Next::Frame(frame));
        }
        let frame = match self.frames.try_recv() {
            Ok(frame) => frame,
            Err(TryRecvError::Empty) => return Ok(Next::Wait),
            Err(TryRecvError::Disconnected) => return Ok(Next::End),
        };

        // Where an SDP states no frame rate, the signal's was a guess and the frames tell.
        if let Some(picture) = &frame.picture
            && Some(picture.format) != self.signal.format()
        {
            self.signal.rate = picture.format.rate;
            self.signal.video = Some(VideoSignal {
                format: picture.format,
                layout: picture.layout,
            });
            self.pending = Some(frame);
            return Ok(Next::Changed);
        }
        Ok(Next::Frame(frame))
    }
}
