//! Telling of a sink's failure at once, since the session goes on for the other sinks.

use grainline_io::{Count, Sink};
use grainline_net::alarm::{Alarm, Alarms};
use grainline_proto::Result;
use grainline_proto::media::{Frame, Layout};

/// A sink that raises [`Alarm::SinkFailed`] when it fails.
pub struct Watched {
    pub sink: Box<dyn Sink>,
    /// Its name in the settings.
    pub name: String,
    pub alarms: Alarms,
}

impl Sink for Watched {
    fn layout(&self) -> Option<Layout> {
        self.sink.layout()
    }

    fn holds(&self) -> usize {
        self.sink.holds()
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        self.sink.write(frame).inspect_err(|error| {
            self.alarms.raise(Alarm::SinkFailed {
                sink: self.name.clone(),
                cause: error.to_string(),
            });
        })
    }

    fn finish(&mut self) -> Result<Vec<Count>> {
        self.sink.finish()
    }
}
