//! Real time for a sink whose source could run faster.

use grainline_net::host::clock;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Rate, TimeSpan};

/// Further from its schedule than this and a period, the sink goes on from the present.
const MAX_DRIFT: TimeSpan = TimeSpan::from_millis(100);

/// A sink that passes on one frame in each period of the TAI grid, and blocks until then.
///
/// A frame is passed on as its period ends, as a camera's would be, and is stamped with the time
/// at which that period began.
pub struct Paced {
    sink: Box<dyn Sink>,
    rate: Rate,
    /// The period that the next frame belongs to, counted from the epoch.
    slot: i64,
}

impl Paced {
    /// Feeds `sink` at `rate`.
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

    fn write(&mut self, frame: &Frame) -> Result<()> {
        // This is true of the first frame, after a stall, and after the clock is stepped.
        let now = clock::tai();
        let drift = self.rate.time_of(self.slot + 1) - now;
        if drift.abs() > MAX_DRIFT + self.rate.period() {
            self.slot = self.rate.index_at(now);
        }

        let begins = self.rate.time_of(self.slot);
        let ends = self.rate.time_of(self.slot + 1);
        self.slot += 1;
        clock::sleep(ends - now);

        self.sink.write(&Frame {
            time: Some(begins),
            ..frame.clone()
        })
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.sink.finish()
    }
}
