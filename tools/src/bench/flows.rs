//! What each flow has carried in a whole run, which shows one that never arrives.

use super::outcome::Leg;
use super::spread::Direction;
use std::net::SocketAddrV4;

/// The loss of fewer packets than this may be chance.
const FEWEST_MISSING: u64 = 5;

/// One flow of one direction.
#[derive(Clone)]
pub struct Flow {
    /// Which way it goes.
    pub direction: Direction,
    /// Its number in that direction.
    pub number: usize,
    /// The UDP port that it is sent to.
    pub udp_port: u16,
    /// The packets that were sent, in trials where the receiver's drops could not hide them all.
    sent: u64,
    arrived: u64,
}

/// The flows of a run.
#[derive(Clone, Default)]
pub struct Flows(Vec<Flow>);

impl Flows {
    /// Adds the flows of one direction, which go to these addresses.
    pub fn add(&mut self, direction: Direction, addresses: &[SocketAddrV4]) {
        for (number, address) in addresses.iter().enumerate() {
            self.0.push(Flow {
                direction,
                number,
                udp_port: address.port(),
                sent: 0,
                arrived: 0,
            });
        }
    }

    /// Counts the packets of one direction of a trial.
    pub fn count(&mut self, leg: &Leg) {
        let flows = self
            .0
            .iter_mut()
            .filter(|flow| flow.direction == leg.direction);
        let counts = leg.offered.by_flow.iter().zip(&leg.arrivals.by_flow);
        for (flow, (&sent, &arrived)) in flows.zip(counts) {
            flow.arrived += arrived;
            if leg.loss.receiver < sent {
                flow.sent += sent;
            }
        }
    }

    /// Returns the flows of one direction.
    pub fn toward(&self, direction: Direction) -> impl Iterator<Item = &Flow> {
        self.0
            .iter()
            .filter(move |flow| flow.direction == direction)
    }

    /// Returns the flows of which nothing arrived, while others in their direction did.
    pub fn silent(&self) -> impl Iterator<Item = &Flow> {
        self.0.iter().filter(|flow| {
            flow.arrived == 0
                && flow.sent >= FEWEST_MISSING
                && self.toward(flow.direction).any(|other| other.arrived > 0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::spread::addresses;
    use grainline_net::runtime::Offered;
    use grainline_proto::measure::Arrivals;

    /// Returns the silent ports after a trial in which each of three flows sent so many packets.
    fn silent_ports(sent: u64, arrived: [u64; 3], dropped: u64) -> Vec<u16> {
        let offered = Offered {
            packets: 3 * sent,
            by_flow: vec![sent; 3],
            ..Offered::default()
        };
        let mut arrivals = Arrivals {
            by_flow: arrived.to_vec(),
            dropped,
            ..Arrivals::default()
        };
        arrivals.count.packets = arrived.iter().sum();

        let mut flows = Flows::default();
        let first = "192.0.2.2:5004".parse().unwrap();
        flows.add(Direction::Outward, &addresses(first, 3).unwrap());
        flows.count(&Leg::new(Direction::Outward, offered, arrivals));
        flows.silent().map(|flow| flow.udp_port).collect()
    }

    #[test]
    fn a_flow_is_silent_only_if_nothing_else_explains_it() {
        assert_eq!(silent_ports(50, [50, 0, 49], 0), [5005]);
        assert!(silent_ports(50, [50, 1, 50], 0).is_empty());
        assert!(silent_ports(50, [50, 0, 50], 50).is_empty());
        assert!(silent_ports(50, [0, 0, 0], 0).is_empty());
        assert!(silent_ports(1, [1, 0, 1], 0).is_empty());
    }
}
