//! A live source, put on the TAI frame grid.

use crate::tally::sync_tally;
use grainline_net::host::clock;
use grainline_net::runtime::{Count, Next, Source};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Signal, TimeSpan};
use grainline_proto::stream::{Delays, Synchroniser};
use std::collections::VecDeque;

/// The time allowed for a frame to get from the capture card to the packet thread.
const LEAD: TimeSpan = TimeSpan::from_millis(1);

/// A source that runs on its own clock, passed through a frame synchroniser.
///
/// Each frame is given a period of the TAI grid. Frames are dropped or repeated as the two clocks
/// drift apart.
pub struct Synchronised {
    source: Box<dyn Source>,
    delays: Delays,
    /// How long before its period a frame must have been captured.
    lead: TimeSpan,
    synchroniser: Synchroniser,
    /// Frames that the synchroniser has given out and the caller has not yet taken.
    ready: VecDeque<Frame>,
    /// How long frames take to get here after they end, measured on the first one.
    ///
    /// It is zero unless it is over two periods, as a filter or the bus can make it.
    lag: Option<TimeSpan>,
}

impl Synchronised {
    /// Synchronises `source`, and holds its frames and audio back by `delays`.
    ///
    /// Its consumer takes each frame `ahead` of its period.
    pub fn new(source: Box<dyn Source>, delays: Delays, ahead: TimeSpan) -> Self {
        let lead = LEAD + ahead;
        Self {
            synchroniser: Synchroniser::new(&source.signal(), lead, delays),
            lead,
            source,
            delays,
            ready: VecDeque::new(),
            lag: None,
        }
    }

    /// Hands a frame to the synchroniser, timed by when it ended and not by when we saw it.
    fn push(&mut self, frame: Frame) {
        let period = self.signal().rate.period();
        let ended = match frame.time {
            Some(began) => began + period,
            None => clock::tai(),
        };

        let lag = *self.lag.get_or_insert_with(|| {
            let measured = clock::tai() - ended;
            if measured > period * 2 {
                measured
            } else {
                TimeSpan::ZERO
            }
        });

        self.synchroniser
            .push(frame, ended + lag, &mut |frame| self.ready.push_back(frame));
    }

    /// Starts afresh for a new signal, and keeps the counts.
    fn restart(&mut self) {
        let counters = self.synchroniser.counters;
        self.synchroniser = Synchroniser::new(&self.signal(), self.lead, self.delays);
        self.synchroniser.counters = counters;
    }
}

impl Source for Synchronised {
    fn signal(&self) -> Signal {
        self.source.signal()
    }

    fn backlog(&self) -> Option<usize> {
        Some(self.source.backlog().unwrap_or(1) + self.delays.frames)
    }

    fn allow_blocking(&mut self, timeout: TimeSpan) {
        self.source.allow_blocking(timeout);
    }

    fn next(&mut self) -> Result<Next> {
        loop {
            if let Some(frame) = self.ready.pop_front() {
                return Ok(Next::Frame(frame));
            }

            match self.source.next()? {
                Next::Frame(frame) => self.push(frame),
                Next::Changed => {
                    self.restart();
                    return Ok(Next::Changed);
                }
                other => return Ok(other),
            }
        }
    }

    fn tally(&self) -> Vec<Count> {
        let mut tally = self.source.tally();
        tally.extend(sync_tally(self.synchroniser.counters));
        tally
    }
}
