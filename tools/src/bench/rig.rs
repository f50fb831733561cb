//! The link under test, with its ports open, on which the tests run their trials.

use super::ethernet::{FRAMING, wire_bits};
use super::options::Options;
use super::order::{Order, Pattern, Stream};
use super::outcome::Trial;
use super::setup::Setup;
use super::trial::{Listener, Ports};
use crate::console::StatusLine;
use grainline_net::host::{Placement, VethPair};
use grainline_proto::measure::TrialPlan;
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::{Result, refuse};
use grainline_session::spec::PacketSpec;

/// A link with its ports open.
pub struct Rig {
    /// The description of the link and its ends.
    pub setup: Setup,
    ports: Ports,
    packets: PacketSpec,
    has_pixels: bool,
    /// The number of the last trial.
    trials: u16,
    status: StatusLine,
    /// The link itself, if we made it.
    _veth_pair: Option<VethPair>,
}

impl Rig {
    /// Takes ports that have been opened.
    pub fn new(setup: Setup, ports: Ports, options: &Options) -> Self {
        Self {
            setup,
            ports,
            packets: options.packets.spec(),
            has_pixels: options.pixels,
            trials: 0,
            status: StatusLine::default(),
            _veth_pair: None,
        }
    }

    /// Keeps the link that its ports are on.
    pub fn owning(self, pair: VethPair) -> Self {
        Self {
            _veth_pair: Some(pair),
            ..self
        }
    }

    /// Returns the place of each packet thread on this machine, with no core twice.
    pub fn placements(&self) -> Vec<&Placement> {
        self.ports.placements()
    }

    /// Returns the most UDP payload that both ends take.
    pub fn largest_payload(&self) -> usize {
        self.setup.sender.largest.min(self.setup.receiver.largest)
    }

    /// Refuses a UDP payload that is too large for either end.
    pub fn check_size(&self, payload: usize) -> Result<()> {
        if payload > self.largest_payload() {
            refuse!(
                "frames of {} bytes are above the MTU, which allows {}; raise it at both ends, or \
                 use smaller ones",
                payload + FRAMING,
                self.largest_payload() + FRAMING
            );
        }
        Ok(())
    }

    /// Returns this many streams of a format, as the sender's port would carry them.
    pub fn video(&self, format: &VideoFormat, streams: u64) -> Result<Pattern> {
        let fit = self.ports.sender.cores[0].outgoing.ports[0].info().fit;
        let stream = Stream::new(format, self.packets, fit, self.has_pixels);
        let pattern = Pattern::Video { stream, streams };
        self.check_size(pattern.traffic()?.bytes)?;
        Ok(pattern)
    }

    /// Returns the packets a second at the speed of the slower NIC. A virtual link has no speed.
    pub fn line_rate(&self, payload: usize) -> Option<f64> {
        let speeds = [self.setup.sender.megabits, self.setup.receiver.megabits];
        let megabits = speeds.into_iter().flatten().min()?;
        Some(f64::from(megabits) * 1e6 / wire_bits(payload))
    }

    /// Works out the plan of the next trial.
    pub fn plan(&self, order: &Order) -> Result<TrialPlan> {
        let number = self.trials.wrapping_add(1);
        Ok(TrialPlan {
            is_checked: self.setup.is_checked,
            ..order.plan(number, self.setup.flows, self.largest_payload())?
        })
    }

    /// Has the trials that follow wait this long, if no packet at all has arrived.
    pub fn wait_for_first_packet(&mut self, wait: TimeSpan) {
        self.ports.first_packet_wait = wait;
    }

    /// Offers some traffic to the link, and counts what arrives.
    pub fn trial(&mut self, order: &Order) -> Result<Trial> {
        self.followed_trial(order, None)
    }

    /// The same, and any `listener` is given the journal's entries as they are made.
    pub fn followed_trial(&mut self, order: &Order, listener: Option<Listener>) -> Result<Trial> {
        let plan = self.plan(order)?;
        self.trials = plan.number;
        self.status
            .show(|_| format!("trial {}: {}", plan.number, order.pattern.label()));

        let trial = self.ports.run(order, &plan, listener)?;
        for leg in trial.legs() {
            self.setup.hardware_stamps += leg.arrivals.hardware_stamps;
            self.setup.by_flow.count(leg);
            self.setup.corrupted += leg.arrivals.corrupted;
        }
        Ok(trial)
    }
}
