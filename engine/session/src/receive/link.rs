//! One description's flows on a packet thread, and what is left of them afterwards.

use crate::pool::{Booking, ReceivePorts};
use grainline_net::port::{Holdings, PortDrops, Subscription};
use grainline_net::runtime::{
    Fanout, Limits, Listener, ReceiveStatus, Receiving, Switched, Switcher,
};
use grainline_proto::stream::{FlowChange, FrameStock, Probe, Receiver};
use grainline_proto::wire::sdp::Description;
use grainline_proto::{Error, Result};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

/// A link that is being received, or whose last frames are being delivered.
pub struct Link {
    joined: Joined,
    /// What it is being switched to.
    incoming: Option<Joined>,
    switcher: Switcher,
    /// What was lost or turned away of the flows that it has left.
    earlier_drops: PortDrops,
    listener: Arc<Listener>,
    booking: Option<Arc<Booking>>,
    status: ReceiveStatus,
    /// `None` only while it passes from one state to the next.
    state: Option<State>,
}

/// The flows of one of a link's subscriptions.
struct Joined {
    description: Description,
    holdings: Holdings,
}

enum State {
    Receiving(Box<Receiving>),
    /// Delivering the last frames can wait on a merge, which can wait on another link's last
    /// frames. So each link does it on a thread of its own.
    Draining(JoinHandle<Drained>),
}

/// What becomes of a link's output once its last frame has gone into it.
#[derive(Clone, Copy, PartialEq)]
pub enum AfterDraining {
    /// It is given back, for another link to go on into.
    KeepOutput,
    /// It is closed, which tells the stages behind it that the link has ended.
    CloseOutput,
}

struct Drained {
    status: ReceiveStatus,
    subscription: Subscription,
    output: Option<Fanout>,
    stock: Option<FrameStock>,
    probe: Option<Box<Probe>>,
    error: Option<Error>,
}

/// A link that has stopped.
pub struct LinkEnd {
    pub status: ReceiveStatus,
    /// Still subscribed, for a link with the same addresses to take over.
    pub subscribed: Subscribed,
    /// The drops that its subscription does not show, since their flows have been left.
    pub earlier_drops: PortDrops,
    pub output: Option<Fanout>,
    /// Its frame memory, for a link of the same format to take over.
    pub stock: Option<FrameStock>,
    pub probe: Option<Box<Probe>>,
    pub error: Option<Error>,
}

/// Flows that arrive, and that nothing reads yet.
pub struct Subscribed {
    pub description: Description,
    pub ports: ReceivePorts,
}

impl Subscribed {
    /// Whether every flow of `description` is among these.
    pub fn covers(&self, description: &Description) -> bool {
        covers(&self.description, description)
    }
}

fn covers(subscribed: &Description, wanted: &Description) -> bool {
    subscribed.transports().eq(wanted.transports())
}

impl Link {
    /// Gives the flows to their packet thread, to deliver up to `frames` into `output`.
    pub fn start(
        subscribed: Subscribed,
        receiver: Receiver,
        output: Fanout,
        frames: Option<u64>,
    ) -> Result<Self> {
        let Subscribed {
            description,
            ports:
                ReceivePorts {
                    mut subscription,
                    listener,
                    booking,
                },
        } = subscribed;
        if let Some(booking) = &booking {
            booking.carry(&description);
        }
        subscription.skip_stale()?;
        let holdings = subscription.holdings();
        let (task, switcher) =
            listener.add_switchable(subscription, receiver, output, Limits { frames })?;
        Ok(Self {
            joined: Joined {
                description,
                holdings,
            },
            incoming: None,
            switcher,
            earlier_drops: PortDrops::default(),
            listener,
            booking,
            status: ReceiveStatus::default(),
            state: Some(State::Receiving(Box::new(task))),
        })
    }

    /// Whether its subscription will serve `description` once it has stopped.
    pub fn covers(&self, description: &Description) -> bool {
        covers(&self.joined.description, description)
    }

    /// The flows that it has joined, or during a switch, that it will then have.
    pub fn description(&self) -> &Description {
        &self.incoming.as_ref().unwrap_or(&self.joined).description
    }

    /// What the subscription for a switch must follow.
    pub fn holdings(&self) -> &Holdings {
        &self.joined.holdings
    }

    /// Begins to move to a subscription to `description`, and to the receiver's new `flows`.
    pub fn switch(
        &mut self,
        description: Description,
        subscription: Subscription,
        flows: Option<Box<FlowChange>>,
    ) -> Result<()> {
        let holdings = subscription.holdings();
        self.switcher.begin(subscription, flows)?;
        self.incoming = Some(Joined {
            description,
            holdings,
        });
        Ok(())
    }

    /// Whether a switch has begun, and [`Link::finish_switch`] has not yet given its outcome.
    pub fn is_switching(&self) -> bool {
        self.incoming.is_some()
    }

    /// Has the switch cut at once.
    pub fn hurry_switch(&self) {
        self.switcher.hurry();
    }

    /// Leaves the old flows, if the receiver has cut over to the new.
    pub fn finish_switch(&mut self) -> Option<Switched> {
        let outcome = self.switcher.collect()?;
        let old = std::mem::replace(&mut self.joined, self.incoming.take()?);
        self.leave(old);
        if let Some(booking) = &self.booking {
            booking.carry(&self.joined.description);
        }
        Some(outcome)
    }

    fn leave(&mut self, flows: Joined) {
        let drops = flows.holdings.drops_beyond(&self.joined.holdings);
        self.earlier_drops = [self.earlier_drops, drops].into_iter().sum();
    }

    pub fn status(&mut self) -> ReceiveStatus {
        if let Some(State::Receiving(task)) = &mut self.state {
            self.status = task.status();
        }
        self.status
    }

    /// Stops reading while the stream goes on, so a frame that is still arriving is no damage.
    pub fn cut_off(&self) {
        if let Some(State::Receiving(task)) = &self.state {
            task.stop();
        }
    }

    /// Stops reading a stream that has fallen silent, and delivers what came of its last frame.
    pub fn conclude(&self) {
        if let Some(State::Receiving(task)) = &self.state {
            task.conclude();
        }
    }

    /// Whether the packet thread still reads it.
    pub fn is_receiving(&self) -> bool {
        matches!(&self.state, Some(State::Receiving(task)) if !task.is_finished())
    }

    /// Has its last frames delivered once it stops. Calling it again changes nothing.
    pub fn drain(&mut self, after: AfterDraining) {
        self.status();
        self.state = match self.state.take() {
            Some(State::Receiving(task)) => {
                Some(State::Draining(thread::spawn(move || drain(*task, after))))
            }
            other => other,
        };
    }

    /// Whether [`Link::end`] would return at once.
    pub fn is_drained(&self) -> bool {
        matches!(&self.state, Some(State::Draining(thread)) if thread.is_finished())
    }

    /// Waits until its last frames have been delivered.
    pub fn end(mut self) -> LinkEnd {
        let Drained {
            status,
            subscription,
            output,
            stock,
            probe,
            error,
        } = match self.state.take() {
            Some(State::Draining(thread)) => thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Some(State::Receiving(task)) => drain(*task, AfterDraining::KeepOutput),
            None => unreachable!("a link always has a state"),
        };

        // A switch either was made before the end, or never will be.
        self.finish_switch();
        if let Some(abandoned) = self.incoming.take() {
            self.leave(abandoned);
        }

        let ports = ReceivePorts {
            subscription,
            listener: self.listener,
            booking: self.booking,
        };
        let subscribed = Subscribed {
            description: self.joined.description,
            ports,
        };
        LinkEnd {
            status,
            subscribed,
            earlier_drops: self.earlier_drops,
            output,
            stock,
            probe,
            error,
        }
    }
}

fn drain(task: Receiving, after: AfterDraining) -> Drained {
    let report = task.wait();
    Drained {
        status: report.status,
        subscription: report.subscription,
        output: (after == AfterDraining::KeepOutput).then_some(report.fanout),
        stock: report.stock,
        probe: report.probe,
        error: report.error,
    }
}
