//! An audio flow's timing.

use super::{CaptureClock, Header};
use crate::measure::{Extent, Series};
use crate::media::TimeSpan;
use crate::wire::sdp::Audio;

pub struct AudioAnalysis {
    pub found: Audio,
    pub clock: CaptureClock,
    /// The time-stamped delay factor (EBU Tech 3337): how much the transit time varies in each second.
    pub delay_factor: Extent,
    pub delay_series: Series,
    /// From a packet's timestamp to its arrival, unless the clock is free.
    pub latency: Extent,
    /// The first packet of this second, and the transit times since, less its own.
    window: Option<(Header, Extent)>,
}

impl AudioAnalysis {
    pub(super) fn new(found: Audio, headers: &[Header], clock: Option<CaptureClock>) -> Self {
        let clock = clock.unwrap_or_else(|| {
            CaptureClock::of(headers, found.format.clock(), TimeSpan::from_millis(100))
        });
        Self {
            found,
            clock,
            delay_factor: Extent::default(),
            delay_series: Series::default(),
            latency: Extent::default(),
            window: None,
        }
    }

    pub fn packet_time(&self) -> TimeSpan {
        self.found
            .format
            .clock()
            .span_of(self.found.packet_samples as i64)
    }

    pub(super) fn packet(&mut self, header: &Header) {
        if self.window.is_some_and(|(first, _)| {
            header.time - first.time >= TimeSpan::from_secs(1) || header.ssrc != first.ssrc
        }) {
            self.end_window();
        }
        let (clock, (first, transit)) = (
            self.found.format.clock(),
            self.window.get_or_insert((*header, Extent::default())),
        );
        let sent = clock
            .span_of((header.stamp.timestamp.wrapping_sub(first.stamp.timestamp) as i32).into());
        transit.record((header.time - first.time - sent).as_nanos() as f64);
        if self.clock != CaptureClock::Free {
            self.latency
                .record(self.clock.latency(header, clock).as_nanos() as f64);
        }
    }

    pub(super) fn end_window(&mut self) {
        if let Some((first, transit)) = self.window.take().filter(|window| window.1.count > 1) {
            self.delay_factor.record(transit.max - transit.min);
            self.delay_series
                .record(first.time, transit.max - transit.min);
        }
    }
}
