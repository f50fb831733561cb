//! A wire for ports that have none: a capture file, or nothing at all.

use super::capture::CaptureOut;
use super::envelope::Envelope;
use super::info::PortInfo;
use super::null::NullOut;
use super::send_port::SendPort;
use super::wire::{WirePort, WireSettings, wire_bytes};
use grainline_proto::Error;
use grainline_proto::media::TaiTime;
use grainline_proto::stream::WireClock;
use grainline_proto::wire::Scatter;

/// A port that can be given whole Ethernet frames.
pub trait FramePort: SendPort {
    /// Takes a frame that starts to leave at `time`.
    fn frame(&mut self, frame: &[u8], time: TaiTime);
}

impl FramePort for NullOut {
    fn frame(&mut self, _: &[u8], _: TaiTime) {}
}

impl FramePort for CaptureOut {
    fn frame(&mut self, frame: &[u8], time: TaiTime) {
        self.write_whole(frame, time);
    }
}

/// A port on a link whose bytes take exactly their nominal time. Each frame is given the time at
/// which it starts.
pub struct IdealWire<P> {
    port: P,
    filler: Vec<u8>,
    clock: WireClock,
    queued: u64,
}

impl<P: FramePort> IdealWire<P> {
    /// Puts `port` on a link with these settings.
    pub fn new(port: P, settings: &WireSettings) -> Self {
        Self {
            filler: settings.filler(port.info().source.mac),
            port,
            clock: WireClock::new(settings.megabits),
            queued: 0,
        }
    }

    /// Gives a frame of `len` bytes the next place, and returns its time.
    #[inline]
    fn place(&mut self, len: usize) -> TaiTime {
        let time = self.clock.time_of(self.queued);
        self.queued += wire_bytes(len);
        time
    }
}

impl<P: FramePort> SendPort for IdealWire<P> {
    fn info(&self) -> &PortInfo {
        self.port.info()
    }

    fn packet(&mut self, envelope: &Envelope, _: TaiTime, len: usize) -> Option<Scatter<'_>> {
        let time = self.place(envelope.headers.size() + len);
        self.port.packet(envelope, time, len)
    }

    fn flush(&mut self) -> bool {
        self.port.flush()
    }

    fn is_alive(&mut self) -> bool {
        self.port.is_alive()
    }

    fn failure(&self) -> Error {
        self.port.failure()
    }
}

impl<P: FramePort> WirePort for IdealWire<P> {
    fn queue_fillers(&mut self, count: usize) -> usize {
        for _ in 0..count {
            let time = self.place(self.filler.len());
            self.port.frame(&self.filler, time);
        }
        count
    }

    fn queued(&self) -> u64 {
        self.queued
    }

    fn completed(&self) -> Option<u64> {
        None
    }

    fn starts_at(&mut self, time: TaiTime) {
        self.clock.restart(self.queued, time);
    }
}
