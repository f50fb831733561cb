//! What the receiving end measured of one trial. It travels between the two ends.

use super::journal::Entry;
use super::packet::TestPacket;
use crate::measure::count::{Count, Counter};
use crate::measure::series::Series;
use crate::media::{TaiTime, TimeSpan};
use crate::stream::sequence::Stamp;
use crate::stream::{Distribution, Meter};
use serde::{Deserialize, Serialize};

/// What the receiving end measured of one trial's packets.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Arrivals {
    /// How many arrived, and in what order.
    pub count: Count,
    /// Their latency and jitter, counted from when each was due.
    pub meter: Meter,
    /// The time from the sender's port to the arrival.
    pub transit: Distribution,
    /// Their latency over time, in nanoseconds.
    pub latency_series: Series,
    /// The packets that this end's NIC, kernel or reflector dropped.
    pub dropped: u64,
    /// The packets whose arrival was timed by the NIC's own clock.
    pub hardware_stamps: u64,
    /// Their transit over time, in nanoseconds. The first release gives none of the rest.
    #[serde(default)]
    pub transit_series: Series,
    /// The packets that arrived with other bytes than were sent.
    #[serde(default)]
    pub corrupted: u64,
    /// The same times for each part of the trial, if it was measured in parts.
    #[serde(default)]
    pub parts: Vec<Self>,
    /// The packets that arrived of each flow, by its number.
    #[serde(default)]
    pub by_flow: Vec<u64>,
    /// The entries of the journal that were not collected during the trial.
    #[serde(default)]
    pub journal: Vec<Entry>,
    /// The entries for which the journal had no room.
    #[serde(default)]
    pub unrecorded: u64,
}

impl Arrivals {
    /// Makes the counter that [`Arrivals::packet`] needs, for one trial.
    pub fn counter() -> Counter {
        Counter::with_long_memory()
    }

    /// Takes in what was measured of another flow of the same trial.
    pub fn add(&mut self, other: &Self) {
        self.count.packets += other.count.packets;
        self.count.lost += other.count.lost;
        self.count.reordered += other.count.reordered;
        self.count.duplicate += other.count.duplicate;
        self.count.restarts += other.count.restarts;

        self.meter.latency.add(&other.meter.latency);
        self.meter.frame_latency.add(&other.meter.frame_latency);
        self.meter.gap.add(&other.meter.gap);
        self.meter.jitter.add(&other.meter.jitter);
        self.meter.early += other.meter.early;

        self.transit.add(&other.transit);
        self.latency_series.add(&other.latency_series);
        self.dropped += other.dropped;
        self.hardware_stamps += other.hardware_stamps;
        self.transit_series.add(&other.transit_series);
        self.corrupted += other.corrupted;

        if self.parts.len() < other.parts.len() {
            self.parts.resize_with(other.parts.len(), Self::default);
        }
        for (part, others) in self.parts.iter_mut().zip(&other.parts) {
            part.add(others);
        }
    }

    /// Measures a packet that arrived at `time`. Returns false for a duplicate.
    ///
    /// `frame_span` is [`Traffic::frame_span`](super::Traffic::frame_span).
    #[inline]
    pub fn packet(
        &mut self,
        counter: &mut Counter,
        packet: &TestPacket,
        frame_span: TimeSpan,
        time: TaiTime,
    ) -> bool {
        let stamp = Stamp {
            low: packet.index as u16,
            high: (packet.index >> 16) as u16,
            timestamp: 0,
        };
        // The counter is not told the time, since a packet is of this trial however late it comes.
        let is_new = counter.packet(0, stamp, TaiTime::EPOCH).is_some();
        self.count = counter.count;
        if !is_new {
            return false;
        }

        let latency = self.meter.packet(packet.due, time);
        let transit = latency - packet.late;
        self.transit.record(transit);
        self.transit_series.record(time, transit.as_nanos() as f64);
        self.latency_series.record(time, latency.as_nanos() as f64);

        if packet.ends_frame {
            // The span comes from another machine, so it may be anything.
            let whole = latency.as_nanos().saturating_add(frame_span.as_nanos());
            self.meter.frame_latency.record(TimeSpan::from_nanos(whole));
        }
        true
    }
}
