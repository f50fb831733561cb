//! Real time for a sink whose source could run faster.

use super::{Count, Sink};
use grainline_net::host::clock;
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Rate, TimeSpan};

/// Further behind than this, it goes on from the present.
const PATIENCE: TimeSpan = TimeSpan::from_millis(100);

pub struct Paced {
    sink: Box<dyn Sink>,
    rate: Rate,
    slot: i64,
}

impl Paced {
    pub fn new(sink: Box<dyn Sink>, rate: Rate) -> Self {
        Self {
            sink,
            rate,
            slot: 0,
        }
    }
}

impl Sink for Paced {
    fn layout(&self) -> Option<Layout> {
        self.sink.layout()
    }

    fn holds(&self) -> usize {
        self.sink.holds()
    }

    /// A frame is passed on as its period ends, as a camera's would be.
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let now = clock::tai();
        if (self.rate.time_of(self.slot + 1) - now).abs() > PATIENCE + self.rate.period() {
            self.slot = self.rate.index_at(now);
        }
        self.slot += 1;
        clock::sleep(self.rate.time_of(self.slot) - now);
        self.sink.write(&Frame {
            time: Some(self.rate.time_of(self.slot - 1)),
            ..frame.clone()
        })
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.sink.finish()
    }
}
