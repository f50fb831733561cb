//! The timing of an audio flow.

use super::clock::CaptureClock;
use super::header::Header;
use super::timeline::{Fault, Timeline};
use crate::measure::series::{Extent, Series};
use crate::media::{TaiTime, TimeSpan};
use crate::wire::sdp::Audio;

/// Audio that arrives later than this after its timestamp is taken to be on another clock.
const MAX_LATENCY: TimeSpan = TimeSpan::from_millis(100);
/// The highest delay factor that JT-NM's test plan allows, in packet times.
const MAX_DELAY_FACTOR: i64 = 17;
/// The delay factor is measured over windows of this length.
const WINDOW: TimeSpan = TimeSpan::from_secs(1);

/// The measurements of an audio flow. Times are in nanoseconds.
///
/// The time-stamped delay factor (EBU Tech 3337) is how much the transit time varies within a
/// second. Each packet's transit time is taken relative to that of the second's first packet, so
/// the two clocks need not agree. The factor is the greatest of those times less the least.
pub struct AudioAnalysis {
    /// The format and packet size that the flow was found to have.
    pub found: Audio,
    /// The clock that the arrival times are on.
    pub clock: CaptureClock,
    /// The time-stamped delay factor, with one value for each second.
    pub delay_factor: Extent,
    /// The highest delay factor that is allowed.
    pub delay_factor_limit: TimeSpan,
    /// The delay factor over time.
    pub delay_series: Series,
    /// The time from each packet's timestamp to its arrival. It is empty on a free clock.
    pub latency: Extent,
    window: Option<Window>,
}

/// The second that is being measured.
struct Window {
    first: Header,
    /// Each packet's transit time, less that of the first.
    transit: Extent,
    /// When the delay factor passed its limit.
    exceeded: Option<TaiTime>,
}

impl AudioAnalysis {
    /// Starts to measure a flow. Without a `clock`, it is found from `headers`.
    pub(super) fn new(found: Audio, headers: &[Header], clock: Option<CaptureClock>) -> Self {
        let detect = || CaptureClock::detect(headers, found.format.clock(), MAX_LATENCY);
        Self {
            clock: clock.unwrap_or_else(detect),
            delay_factor_limit: found
                .format
                .clock()
                .span_of(found.packet_samples as i64 * MAX_DELAY_FACTOR),
            found,
            delay_factor: Extent::default(),
            delay_series: Series::default(),
            latency: Extent::default(),
            window: None,
        }
    }

    /// Returns the length of the audio in one packet.
    pub fn packet_time(&self) -> TimeSpan {
        let sample_clock = self.found.format.clock();
        sample_clock.span_of(self.found.packet_samples as i64)
    }

    /// Measures one packet.
    pub(super) fn packet(&mut self, header: &Header, timeline: &mut Timeline) {
        if let Some(Window { first, .. }) = &self.window
            && (header.time - first.time >= WINDOW || header.ssrc != first.ssrc)
        {
            self.end_window(timeline);
        }

        let sample_clock = self.found.format.clock();
        let limit = self.delay_factor_limit.as_nanos() as f64;
        let Window {
            first,
            transit,
            exceeded,
        } = self.window.get_or_insert(Window {
            first: *header,
            transit: Extent::default(),
            exceeded: None,
        });
        let sent_after = sample_clock.span_of(header.ticks_since(first.stamp.timestamp).into());
        let arrived_after = header.time - first.time;
        transit.record_time(arrived_after - sent_after);

        if transit.max - transit.min > limit {
            exceeded.get_or_insert(header.time);
        }
    }

    /// Records the delay factor of the second so far, if it has had two packets or more.
    pub(super) fn end_window(&mut self, timeline: &mut Timeline) {
        if let Some(Window {
            first,
            transit,
            exceeded,
        }) = self.window.take()
            && transit.count > 1
        {
            let factor = transit.max - transit.min;
            self.delay_factor.record(factor);
            self.delay_series.record(first.time, factor);
            if let Some(time) = exceeded {
                timeline.record(Fault::DelayFactor, time, factor as i64);
            }
        }
    }
}
