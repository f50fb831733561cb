//! A sender's way out: one port, or one for each ST 2022-7 path, which any number of streams share.

use super::departures::{Mark, StopWatch};
use super::envelope::Envelope;
use super::info::PortInfo;
use super::ledger::{Account, Ledger};
use super::routing::{Routing, port_of};
use super::send_port::SendPort;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TaiTime};
use grainline_proto::stream::Outlet;
use grainline_proto::wire::sdp::{Kind, RepairStream};
use grainline_proto::wire::{EXTENDED_UDP, Scatter};

/// One port, or one for each path, which any number of senders share.
pub struct Outgoing<P: ?Sized = dyn SendPort> {
    /// The ports, by path.
    pub ports: Vec<Box<P>>,
    /// A packet for two paths is packed here once, and copied to each.
    scratch: Vec<u8>,
    /// Packets that one path had no room for, while the other had.
    missed: Ledger,
    /// For each port, whether it is treated as having no room.
    is_bypassed: [bool; 2],
    /// For each of two ports, whether it has stopped passing packets on.
    has_stopped: [bool; 2],
    stop_watches: [StopWatch; 2],
}

impl<P: SendPort + ?Sized> Outgoing<P> {
    /// Takes one port for each path, or one for both.
    pub fn new(ports: Vec<Box<P>>) -> Self {
        Self {
            ports,
            scratch: vec![0; EXTENDED_UDP],
            missed: Ledger::default(),
            is_bypassed: [false; 2],
            has_stopped: [false; 2],
            stop_watches: Default::default(),
        }
    }

    /// What each port turned out to be.
    pub fn infos(&self) -> Vec<PortInfo> {
        self.ports.iter().map(|port| port.info().clone()).collect()
    }

    /// Where a sender builds one stream's packets. Dropping the outlet completes its last packet.
    pub fn outlet<'a>(&'a mut self, routing: &'a Routing) -> RoutedOutlet<'a, P> {
        RoutedOutlet {
            outgoing: self,
            routing,
            packed: None,
        }
    }

    /// Starts the packets so far on their way. Returns false while any have yet to leave.
    pub fn flush(&mut self) -> bool {
        let mut drained = true;
        for port in &mut self.ports {
            drained &= port.flush();
        }
        drained
    }

    /// Marks the end of all the packets that have been built so far.
    #[inline]
    pub(crate) fn built(&mut self) -> Mark {
        let mut mark = Mark::default();
        for (place, port) in mark.0.iter_mut().zip(&mut self.ports) {
            *place = port.progress().built;
        }
        mark
    }

    /// Marks the end of the packets that are out of the ports' hands. A path that has stopped must
    /// not hold up the other, so all of its packets count as gone.
    #[inline]
    pub(crate) fn departed(&mut self, now: SteadyTime) -> Mark {
        let mut mark = Mark::default();
        let mut may_skip_one = self.ports.len() > 1;
        for (index, port) in self.ports.iter_mut().enumerate() {
            let progress = port.progress();
            let is_skipped = self.stop_watches[index].has_stopped(progress, now) && may_skip_one;
            may_skip_one &= !is_skipped;
            self.has_stopped[index] = is_skipped;
            mark.0[index] = if is_skipped {
                progress.built
            } else {
                progress.departed
            };
        }
        mark
    }

    /// Has one port treated as if it had no room, or ends that.
    pub(crate) fn bypass(&mut self, port: usize, is_bypassed: bool) {
        self.is_bypassed[port] = is_bypassed;
    }

    /// Gives an error once no path can ever send again.
    pub fn check(&mut self) -> Result<()> {
        if self.ports.iter_mut().any(|port| port.is_alive()) {
            Ok(())
        } else {
            Err(self.ports[0].failure())
        }
    }

    /// The packets that did not leave on each path, of all streams since the ports were opened.
    pub fn dropped(&self) -> [u64; 2] {
        self.sum_of_ledgers(Ledger::total)
    }

    /// The packets of one stream that did not leave on each path.
    pub(crate) fn dropped_of(&self, account: Account) -> [u64; 2] {
        self.sum_of_ledgers(|ledger| ledger.of(account))
    }

    fn sum_of_ledgers(&self, read: impl Fn(&Ledger) -> [u64; 2]) -> [u64; 2] {
        let mut sums = read(&self.missed);
        for ledger in self.ports.iter().filter_map(|port| port.dropped()) {
            for (sum, dropped) in sums.iter_mut().zip(read(ledger)) {
                *sum += dropped;
            }
        }
        sums
    }
}

/// A packet that is in the scratch buffer, and has yet to be copied to its paths.
struct Packed<'a> {
    envelopes: &'a [Envelope],
    /// Set if it is FEC, which goes to a UDP port above each envelope's.
    repair: Option<RepairStream>,
    due: TaiTime,
    len: usize,
}

/// The ports as one stream's sender sees them.
///
/// A flow with one path is built straight in the port's buffers. One with two is built in the
/// scratch buffer, and copied out when the next packet is asked for or the outlet is dropped.
pub struct RoutedOutlet<'a, P: SendPort + ?Sized> {
    outgoing: &'a mut Outgoing<P>,
    routing: &'a Routing,
    packed: Option<Packed<'a>>,
}

impl<P: SendPort + ?Sized> RoutedOutlet<'_, P> {
    #[inline]
    fn copy_out(&mut self) {
        let Some(packed) = self.packed.take() else {
            return;
        };
        let Outgoing {
            ports,
            scratch,
            missed,
            is_bypassed,
            ..
        } = self.outgoing;

        for envelope in packed.envelopes {
            let index = port_of(envelope.path(), ports.len());
            if is_bypassed[index] {
                missed.record(envelope.owner, 1);
                continue;
            }
            let moved = packed.repair.map(|stream| envelope.of_repair(stream));
            match ports[index].packet(moved.as_ref().unwrap_or(envelope), packed.due, packed.len) {
                Some(mut room) => room.fill(packed.len, 1, |at, bytes| {
                    bytes.copy_from_slice(&scratch[at..at + bytes.len()])
                }),
                None => missed.record(envelope.owner, 1),
            }
        }
    }
}

impl<P: SendPort + ?Sized> Outlet for RoutedOutlet<'_, P> {
    #[inline]
    fn packet(&mut self, flow: Kind, due: TaiTime, len: usize) -> Option<Scatter<'_>> {
        self.copy_out();

        let envelopes = self.routing.envelopes(flow);
        let ports = &mut self.outgoing.ports;
        let is_bypassed = self.outgoing.is_bypassed;
        let count = ports.len();
        if let [envelope] = envelopes {
            let index = port_of(envelope.path(), count);
            if !is_bypassed[index] && !self.outgoing.has_stopped[index] {
                return ports[index].packet(envelope, due, len);
            }
            // Flows on the other port must not wait for this one, so there it may lose the packet.
            if count == 1 {
                return None;
            }
        } else {
            // A path that is down must not hold up the other, so room on either is enough.
            let has_room = envelopes.iter().any(|envelope| {
                let index = port_of(envelope.path(), count);
                !is_bypassed[index] && ports[index].has_room(envelope, len)
            });
            if !has_room {
                return None;
            }
        }

        self.packed = Some(Packed {
            envelopes,
            repair: None,
            due,
            len,
        });
        Some(Scatter::whole(&mut self.outgoing.scratch[..len]))
    }

    fn repair_packet(
        &mut self,
        stream: RepairStream,
        due: TaiTime,
        len: usize,
    ) -> Option<Scatter<'_>> {
        self.copy_out();

        let envelopes = self.routing.envelopes(Kind::Video);
        let Outgoing {
            ports, is_bypassed, ..
        } = &mut *self.outgoing;
        let has_room = envelopes.iter().any(|envelope| {
            let index = port_of(envelope.path(), ports.len());
            let moved = envelope.of_repair(stream);
            !is_bypassed[index] && ports[index].has_room(&moved, len)
        });
        if !has_room {
            return None;
        }

        self.packed = Some(Packed {
            envelopes,
            repair: Some(stream),
            due,
            len,
        });
        Some(Scatter::whole(&mut self.outgoing.scratch[..len]))
    }
}

impl<P: SendPort + ?Sized> Drop for RoutedOutlet<'_, P> {
    fn drop(&mut self) {
        self.copy_out();
    }
}
