//! A live source, put on the TAI frame grid.

use super::{Count, Next, Source};
use grainline_net::host::clock;
use grainline_proto::Result;
use grainline_proto::media::{Frame, Signal, TimeSpan};
use grainline_proto::stream::{Delays, Synchroniser};
use std::collections::VecDeque;

/// For a frame's way from the card to the packet thread.
const LEAD: TimeSpan = TimeSpan::from_millis(1);

pub struct Synchronised {
    source: Box<dyn Source>,
    delays: Delays,
    synchroniser: Synchroniser,
    ready: VecDeque<Frame>,
    /// How long frames take to get here after they end, where a filter or the bus makes that matter.
    lag: Option<TimeSpan>,
}

impl Synchronised {
    pub fn new(source: Box<dyn Source>, delays: Delays) -> Self {
        Self {
            synchroniser: Synchroniser::new(&source.signal(), LEAD, delays),
            source,
            delays,
            ready: VecDeque::new(),
            lag: None,
        }
    }
}

impl Source for Synchronised {
    fn signal(&self) -> Signal {
        self.source.signal()
    }

    fn backlog(&self) -> Option<usize> {
        Some(self.source.backlog().unwrap_or(1) + self.delays.frames)
    }

    fn next(&mut self) -> Result<Next> {
        while self.ready.is_empty() {
            match self.source.next()? {
                Next::Frame(frame) => {
                    let ended = frame
                        .time
                        .map_or_else(clock::tai, |began| began + self.signal().rate.period());
                    let found = Some(clock::tai() - ended)
                        .filter(|&lag| lag > self.signal().rate.period() * 2);
                    let lag = *self.lag.get_or_insert(found.unwrap_or(TimeSpan::ZERO));
                    self.synchroniser
                        .push(frame, ended + lag, &mut |frame| self.ready.push_back(frame));
                }
                Next::Changed => {
                    let counters = self.synchroniser.counters;
                    self.synchroniser = Synchroniser::new(&self.signal(), LEAD, self.delays);
                    self.synchroniser.counters = counters;
                    return Ok(Next::Changed);
                }
                other => return Ok(other),
            }
        }
        Ok(self.ready.pop_front().map_or(Next::Wait, Next::Frame))
    }

    fn tally(&self) -> Vec<Count> {
        [
            self.source.tally(),
            super::sync_tally(self.synchroniser.counters),
        ]
        .concat()
    }
}
