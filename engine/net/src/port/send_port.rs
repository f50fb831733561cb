//! The interface of every port that sends.

use super::departures::Progress;
use super::envelope::Envelope;
use super::info::PortInfo;
use super::ledger::Ledger;
use grainline_proto::Error;
use grainline_proto::media::TaiTime;
use grainline_proto::wire::Scatter;

/// Where packets leave. The caller builds each in the port's own buffers, and then flushes a batch.
pub trait SendPort: Send {
    /// What the port turned out to be.
    fn info(&self) -> &PortInfo;

    /// Whether [`SendPort::packet`] would succeed.
    fn has_room(&mut self, _envelope: &Envelope, _len: usize) -> bool {
        true
    }

    /// Gives room for a UDP payload of exactly `len` bytes, which the caller must fill.
    ///
    /// `None` means try again later. Only a port that records packets has a use for `due`: the
    /// others send when they are flushed.
    fn packet(&mut self, envelope: &Envelope, due: TaiTime, len: usize) -> Option<Scatter<'_>>;

    /// Starts the packets so far on their way, without waiting. Returns false while some have yet
    /// to leave.
    fn flush(&mut self) -> bool;

    /// How much has been built, and how much of that is out of its hands. A port that holds nothing
    /// after a flush need not count.
    fn progress(&mut self) -> Progress {
        Progress::default()
    }

    /// The packets that the kernel refused or dropped on the way out. `None` if it never does.
    fn dropped(&self) -> Option<&Ledger> {
        None
    }

    /// Whether it may still send. Once it is false, it stays so.
    fn is_alive(&mut self) -> bool {
        true
    }

    /// Why it is no longer alive.
    fn failure(&self) -> Error {
        let interface = self.info().interface().unwrap_or_default();
        Error::failed(format!("the interface {interface} has gone"))
    }
}
