//! A sender's way out: which port and headers each of its flows takes, on one path or on two (ST 2022-7).

use super::envelope::Envelope;
use super::routing::{Routing, port_of};
use super::{PortInfo, SendPort};
use grainline_proto::Result;
use grainline_proto::media::TaiTime;
use grainline_proto::stream::Outlet;
use grainline_proto::wire::sdp::Kind;
use grainline_proto::wire::{EXTENDED_UDP, Scatter};

/// One port, or one for each path, which any number of senders share.
pub struct Outgoing<P: ?Sized = dyn SendPort> {
    pub ports: Vec<Box<P>>,
    /// A packet for two paths is packed here once, and copied to each.
    scratch: Vec<u8>,
    /// Packets that each path had no room for, while the other had.
    pub missed: [u64; 2],
}

impl<P: SendPort + ?Sized> Outgoing<P> {
    pub fn new(ports: Vec<Box<P>>) -> Self {
        Self {
            ports,
            scratch: vec![0; EXTENDED_UDP],
            missed: [0; 2],
        }
    }

    pub fn infos(&self) -> Vec<PortInfo> {
        self.ports.iter().map(|port| port.info().clone()).collect()
    }

    /// Dropping the outlet completes its last packet.
    pub fn outlet<'a>(&'a mut self, routing: &'a Routing) -> Through<'a, P> {
        Through {
            outgoing: self,
            routing,
            packed: None,
        }
    }

    /// Returns false while any port has packets that have yet to leave.
    pub fn flush(&mut self) -> bool {
        self.ports
            .iter_mut()
            .fold(true, |drained, port| port.flush() & drained)
    }

    /// An error once no path can ever send again.
    pub fn check(&mut self) -> Result<()> {
        if self.ports.iter_mut().any(|port| port.is_alive()) {
            Ok(())
        } else {
            Err(self.ports[0].failure())
        }
    }

    /// Packets that did not leave on each path.
    pub fn dropped(&self) -> [u64; 2] {
        [0, 1].map(|path| self.missed[path] + self.ports.get(path).map_or(0, |port| port.dropped()))
    }
}

pub struct Through<'a, P: SendPort + ?Sized> {
    outgoing: &'a mut Outgoing<P>,
    routing: &'a Routing,
    /// The packet in the scratch buffer: its headers, due time and length.
    packed: Option<(&'a [Envelope], TaiTime, usize)>,
}

impl<P: SendPort + ?Sized> Through<'_, P> {
    #[inline]
    fn copy_out(&mut self) {
        let Some((headers, due, len)) = self.packed.take() else {
            return;
        };
        let Outgoing {
            ports,
            scratch,
            missed,
        } = self.outgoing;
        for (path, header) in headers.iter().enumerate() {
            let index = port_of(path, ports.len());
            match ports[index].packet(header, due, len) {
                Some(mut room) => room.fill(len, 1, |at, bytes| {
                    bytes.copy_from_slice(&scratch[at..at + bytes.len()])
                }),
                None => missed[path] += 1,
            }
        }
    }
}

impl<P: SendPort + ?Sized> Outlet for Through<'_, P> {
    #[inline]
    fn packet(&mut self, flow: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.copy_out();
        let (headers, ports) = (self.routing.envelopes(flow), &mut self.outgoing.ports);
        if let [header] = headers {
            return ports[0].packet(header, due, len);
        }
        // A path that is down must not hold up the other.
        let count = ports.len();
        headers
            .iter()
            .enumerate()
            .any(|(path, header)| ports[port_of(path, count)].has_room(header, len))
            .then_some(())?;
        self.packed = Some((headers, due, len));
        Some(Scatter::whole(&mut self.outgoing.scratch[..len]))
    }
}

impl<P: SendPort + ?Sized> Drop for Through<'_, P> {
    fn drop(&mut self) {
        self.copy_out();
    }
}
