//! Real time for a sink whose source could run faster.

use crate::shortfall::Shortfall;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::runtime::{Count, Sink};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout, Rate, SteadyTime, TaiTime, TimeSpan};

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
    /// When the last frame came, by both clocks, which tells a step of TAI from a late frame.
    last_write: Option<(TaiTime, SteadyTime)>,
    /// The periods that have gone by without a frame.
    periods_missed: u64,
    shortfall: Shortfall,
    alarms: Alarms,
}

impl Paced {
    /// Feeds `sink` at `rate`, and raises an alarm while the frames keep coming too slowly for it.
    pub fn new(sink: Box<dyn Sink>, rate: Rate, alarms: Alarms) -> Self {
        Self {
            sink,
            rate,
            slot: 0,
            last_write: None,
            periods_missed: 0,
            shortfall: Shortfall::default(),
            alarms,
        }
    }

    /// Counts the periods that have been skipped, unless it is the clock that has skipped them.
    fn count_skipped(&mut self, skipped: i64, now: TaiTime) {
        let steady = clock::steady();
        let Some((last_tai, last_steady)) = self.last_write.replace((now, steady)) else {
            return;
        };
        let step = (now - last_tai) - (steady - last_steady);
        let missed = if step.abs() < MAX_DRIFT {
            skipped.max(0) as u64
        } else {
            0
        };

        self.periods_missed += missed;
        if let Some(is_short) = self.shortfall.count(missed, steady) {
            self.alarms.set(Alarm::SourceSlow, is_short);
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
        let scheduled = self.slot;
        let drift = self.rate.time_of(self.slot + 1) - now;
        if drift.abs() > MAX_DRIFT + self.rate.period() {
            self.slot = self.rate.index_at(now);
        }
        self.count_skipped(self.slot - scheduled, now);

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
        let mut tally = self.sink.finish()?;
        tally.push(Count::new("periods_missed", self.periods_missed));
        Ok(tally)
    }
}
