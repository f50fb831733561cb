//! The owner's side of the receiving cores.

use super::status::{Limits, Receiving};
use super::stream::Stream;
use super::supply::{Allocate, allocate_if_affordable};
use super::switch::{SupplierPlan, Switcher};
use super::thread::{HeldPorts, PacketThread};
use crate::host::{Placement, drop_privileges};
use crate::port::Subscription;
use crate::runtime::fanout::Fanout;
use crate::runtime::task::{Control, Host};
use crate::runtime::worker::{MAX_STREAMS, Worker};
use grainline_proto::stream::Receiver;
use grainline_proto::{Result, fail};
use std::sync::{Arc, Mutex, PoisonError};

/// Packet threads that receive any number of streams.
///
/// Shared ports stay open, and their programs attached, for as long as this or any of its streams
/// lives.
pub struct Listener {
    cores: Vec<Core>,
    /// What is left of the held subscriptions, whose ports are with the packet threads.
    held: Mutex<Vec<Subscription>>,
    allocate: Allocate,
}

/// One of a listener's packet threads.
struct Core {
    worker: Arc<Worker<Stream>>,
    held_ports: Arc<HeldPorts>,
    placement: Option<Placement>,
}

impl Core {
    fn start(placement: Option<Placement>) -> Result<Self> {
        let held_ports = Arc::new(HeldPorts::new(MAX_STREAMS));
        let spins = placement
            .as_ref()
            .is_some_and(|placement| placement.dedicated);
        let thread = PacketThread::new(held_ports.clone(), spins);

        let threads_placement = placement.clone();
        let worker = Worker::start("receive", move |inbox| {
            if let Some(placement) = threads_placement {
                placement.enter();
            }
            drop_privileges(false);
            thread.run(inbox);
        })?;
        Ok(Self {
            worker,
            held_ports,
            placement,
        })
    }
}

impl Listener {
    /// Starts a thread for each core. `None` leaves one unpinned, as suits a capture file.
    pub fn start(cores: impl IntoIterator<Item = Option<Placement>>) -> Result<Self> {
        Ok(Self {
            cores: cores.into_iter().map(Core::start).collect::<Result<_>>()?,
            held: Mutex::default(),
            allocate: allocate_if_affordable,
        })
    }

    /// The place of its first thread, unless that is not pinned.
    pub fn placement(&self) -> Option<&Placement> {
        self.cores.first()?.placement.as_ref()
    }

    /// Has `allocate` make each frame buffer that a running receiver asks for, given its size.
    #[must_use]
    pub fn allocating_with(self, allocate: Allocate) -> Self {
        Self { allocate, ..self }
    }

    /// Starts giving a subscription's packets to `receiver`, and its frames to `fanout`.
    pub fn add(
        &self,
        subscription: Subscription,
        receiver: Receiver,
        fanout: Fanout,
        limits: Limits,
    ) -> Result<Receiving> {
        let (receiving, _) = self.add_switchable(subscription, receiver, fanout, limits)?;
        Ok(receiving)
    }

    /// Like [`Listener::add`], for a stream whose flows may be switched as it runs.
    pub fn add_switchable(
        &self,
        subscription: Subscription,
        receiver: Receiver,
        fanout: Fanout,
        limits: Limits,
    ) -> Result<(Receiving, Switcher)> {
        let core = self.core_of(&subscription)?;
        let control = Control::new();
        let may_want_frames = receiver.may_want_frames();
        let mut stream = Stream::new(subscription, receiver, fanout, limits, control.clone());

        let plan = SupplierPlan {
            placement: core.placement.clone(),
            is_live: stream.is_live(),
            allocate: self.allocate,
        };
        let missing_supplier = if may_want_frames {
            stream.supply_from(plan.start()?);
            None
        } else {
            Some(plan)
        };

        let switcher = Switcher::new(stream.switches(), missing_supplier);
        Ok((core.worker.add(Box::new(stream), control)?, switcher))
    }

    /// Gives a subscription's shared ports to their packet thread, with no stream, for as long as
    /// the listener lives.
    ///
    /// Packets that arrive for a later subscription before its stream is added are discarded, as
    /// they are while another stream is on the core.
    pub fn hold(&self, mut subscription: Subscription) -> Result<()> {
        let core = self.core_of(&subscription)?;
        for port in subscription.shared.drain(..) {
            if core.held_ports.push(port).is_err() {
                fail!("a core takes at most {MAX_STREAMS} ports; give more cores");
            }
        }
        core.worker.wake();

        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        held.push(subscription);
        Ok(())
    }

    fn core_of(&self, subscription: &Subscription) -> Result<&Core> {
        let Some(core) = self.cores.get(subscription.core) else {
            fail!(
                "the stream arrives on core {} of a listener that has {}",
                subscription.core,
                self.cores.len()
            );
        };
        Ok(core)
    }
}
