//! The halves of an interface's sockets that no port is using.
//!
//! A queue takes only one socket, and that stays bound while either half is in use. So the half
//! that a port does not need waits here, and a port gives its own back when it closes. Senders and
//! receivers can then come and go in any order. All close with the interface's last port.

use super::bind::{Bound, bind};
use super::nic::Nic;
use super::shape::{HEADROOM, LINK_HEADER, Shape};
use super::socket::{ReceivingHalf, SendingHalf};
use grainline_proto::Result;
use std::collections::BTreeSet;
use std::ops::Range;

/// The spare halves of one interface's sockets.
#[derive(Default)]
pub struct SocketPool {
    /// The queues whose sockets are the pool's, whether or not their halves are lent out.
    bound: BTreeSet<u32>,
    receiving: Vec<ReceivingHalf>,
    sending: Vec<SendingHalf>,
}

impl SocketPool {
    /// Whether the pool has bound this queue.
    pub fn has_bound(&self, queue: u32) -> bool {
        self.bound.contains(&queue)
    }

    /// Whether some spare queues share a memory, so that only one core can read them.
    pub fn has_joined_queues(&self) -> bool {
        self.receiving.iter().any(|half| half.queues.len() > 1)
    }

    /// Binds, for receiving, those of `queues` that have no socket yet.
    pub fn bind_for_receiving(
        &mut self,
        nic: &Nic,
        queues: Range<u32>,
        max_udp: usize,
        duplex: bool,
    ) -> Result<()> {
        let unbound: Vec<u32> = queues.clone().filter(|&id| !self.has_bound(id)).collect();
        let mut has_some = unbound.len() < queues.len();
        let mut tries_zero_copy = true;

        for mut shape in receiving_shapes(nic, &unbound, max_udp, duplex) {
            shape.tries_zero_copy = tries_zero_copy;
            let bound = match bind(nic, &shape) {
                Ok(bound) => bound,
                Err(error) if error.is_unused_queue() && has_some => break,
                Err(error) => return error.explained(nic),
            };
            has_some = true;
            tries_zero_copy = bound.receiving.granted.zero_copy;
            self.add(bound);
        }
        Ok(())
    }

    /// Binds a sender's queue, with a receiving half that a later receiver can use.
    pub fn bind_for_duplex(&mut self, nic: &Nic, queue: u32, max_udp: usize) -> Result<()> {
        let mut outcome = bind(nic, &receiving_shapes(nic, &[queue], max_udp, true)[0]);

        // So much memory may be refused, and sending does not need it.
        if outcome.as_ref().is_err_and(|error| !error.is_busy()) {
            let mut small = Shape::sending(&nic.buffer_needs(), queue, max_udp);
            small.multi_buffer |= nic.link.mtu + LINK_HEADER > small.buffer_bytes - HEADROOM;
            outcome = bind(nic, &small);
            if outcome.is_ok() {
                log::info!(
                    "queue {queue} of {} has only {} buffers to receive into, since more were \
                     refused; to receive there, raise `ulimit -l`, or grant CAP_IPC_LOCK",
                    nic.link.name,
                    small.buffers
                );
            }
        }

        self.add(outcome.or_else(|error| error.explained(nic))?);
        Ok(())
    }

    fn add(&mut self, bound: Bound) {
        self.bound
            .extend(bound.receiving.queues.iter().map(|queue| queue.id));
        self.receiving.push(bound.receiving);
        self.sending.extend(bound.sending);
    }

    /// Closes the zero-copy sockets, none of whose halves may be lent out.
    pub fn close_zero_copy(&mut self) {
        self.sending.retain(|half| !half.granted.zero_copy);
        for half in self.receiving.extract_if(.., |half| half.granted.zero_copy) {
            for queue in &half.queues {
                self.bound.remove(&queue.id);
            }
        }
    }

    /// The spare receiving halves on these queues.
    pub fn receiving_on(&mut self, queues: Range<u32>) -> Vec<&mut ReceivingHalf> {
        let halves = self.receiving.iter_mut();
        halves.filter(|half| is_on(half, &queues)).collect()
    }

    /// Lends out what [`SocketPool::receiving_on`] shows.
    pub fn take_receiving(&mut self, queues: Range<u32>) -> Vec<ReceivingHalf> {
        self.receiving
            .extract_if(.., |half| is_on(half, &queues))
            .collect()
    }

    /// Takes back the halves of a receiving port that has closed.
    pub fn return_receiving(&mut self, halves: Vec<ReceivingHalf>) {
        self.receiving.extend(halves);
    }

    /// Lends out a queue's sending half, if it has one and that is spare.
    pub fn take_sending(&mut self, queue: u32) -> Option<SendingHalf> {
        let index = self.sending.iter().position(|half| half.queue == queue)?;
        Some(self.sending.swap_remove(index))
    }

    /// Takes back the half of a sending port that has closed.
    pub fn return_sending(&mut self, half: SendingHalf) {
        self.sending.push(half);
    }
}

fn receiving_shapes(nic: &Nic, queues: &[u32], max_udp: usize, duplex: bool) -> Vec<Shape> {
    let needs = nic.buffer_needs();
    let may_be_zero_copy = nic.may_be_zero_copy() && needs.quirks.allows_zero_copy_at(needs.mtu);
    Shape::receiving(&needs, queues, max_udp, duplex, may_be_zero_copy)
}

fn is_on(half: &ReceivingHalf, queues: &Range<u32>) -> bool {
    half.queues.iter().any(|queue| queues.contains(&queue.id))
}
