//! Switching some of a running stream's flows, while the others go on untouched.
//!
//! The owner makes all that the switch needs, and hands it to the packet thread in one box. That
//! thread reads the old subscription and the new one until the receiver has cut over. The box then
//! comes back with the old subscription and the old flows in it, and the owner drops them.

use super::supply::{Allocate, Supplier};
use crate::host::Placement;
use crate::port::Subscription;
use crossbeam::queue::ArrayQueue;
use grainline_proto::stream::{FlowChange, FrameNeed, VideoUnpacking};
use grainline_proto::{Result, fail};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// What passes to the packet thread and back.
pub(super) struct Switch {
    /// The new subscription on the way there, and the old one on the way back.
    pub subscription: Subscription,
    /// Likewise the receiver's flows, unless only the subscription changes.
    pub flows: Option<Box<FlowChange>>,
    /// For a stream that has none yet, since the old flows and the new may want more memory.
    pub supplier: Option<Supplier>,
    pub outcome: Switched,
}

/// How a receiver stands after a switch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Switched {
    /// The frame memory that it needs.
    pub frame_need: Option<FrameNeed>,
    /// How its video is unpacked.
    pub unpacking: Option<VideoUnpacking>,
}

/// What a stream and its [`Switcher`] both see.
pub(super) struct Exchange {
    ordered: ArrayQueue<Box<Switch>>,
    finished: ArrayQueue<Box<Switch>>,
    is_urgent: AtomicBool,
}

impl Exchange {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            ordered: ArrayQueue::new(1),
            finished: ArrayQueue::new(1),
            is_urgent: AtomicBool::new(false),
        })
    }

    /// The switch that is to begin, if there is one.
    #[inline]
    pub fn take_order(&self) -> Option<Box<Switch>> {
        // Popping an empty queue costs a memory fence, and this is asked on every poll.
        if self.ordered.is_empty() {
            None
        } else {
            self.ordered.pop()
        }
    }

    /// Whether the switch under way should be cut at once.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent.load(Ordering::Relaxed)
    }

    /// Hands a switch back. There is one at a time, so the queue has room.
    pub fn finish(&self, switch: Box<Switch>) {
        _ = self.finished.push(switch);
    }
}

/// The owner's means of switching a live stream's flows. None of its calls waits.
pub struct Switcher {
    exchange: Arc<Exchange>,
    is_switching: bool,
    /// How to start a supplier, until the stream has one.
    missing_supplier: Option<SupplierPlan>,
}

/// All that it takes to start a stream's supplier.
#[derive(Clone)]
pub(super) struct SupplierPlan {
    pub placement: Option<Placement>,
    pub is_live: bool,
    pub allocate: Allocate,
}

impl SupplierPlan {
    pub fn start(&self) -> Result<Supplier> {
        Supplier::start(self.placement.clone(), self.is_live, self.allocate)
    }
}

impl Switcher {
    pub(super) fn new(exchange: Arc<Exchange>, missing_supplier: Option<SupplierPlan>) -> Self {
        Self {
            exchange,
            is_switching: false,
            missing_supplier,
        }
    }

    /// Has the stream read `subscription` besides its own, and in its place once the receiver has
    /// cut over to `flows`. With no `flows` that is at once.
    ///
    /// The subscription must [follow](crate::port::Incoming::follow) the stream's, and the switch
    /// before must have been [collected](Switcher::collect).
    pub fn begin(
        &mut self,
        subscription: Subscription,
        flows: Option<Box<FlowChange>>,
    ) -> Result<()> {
        if self.is_switching {
            fail!("a stream takes one switch at a time");
        }
        let supplier = self.missing_supplier.as_ref().map(SupplierPlan::start);
        let switch = Switch {
            subscription,
            flows,
            supplier: supplier.transpose()?,
            outcome: Switched::default(),
        };

        self.missing_supplier = None;
        self.is_switching = true;
        self.exchange.is_urgent.store(false, Ordering::Relaxed);
        _ = self.exchange.ordered.push(Box::new(switch));
        Ok(())
    }

    /// Has the switch under way cut at once, without waiting for the new flows.
    pub fn hurry(&self) {
        self.exchange.is_urgent.store(true, Ordering::Relaxed);
    }

    /// Once the receiver has cut over, drops the old subscription and frees the old flows.
    pub fn collect(&mut self) -> Option<Switched> {
        let switch = self.exchange.finished.pop()?;
        self.is_switching = false;
        Some(switch.outcome)
    }
}
