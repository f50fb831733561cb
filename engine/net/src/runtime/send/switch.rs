//! Moving a stream's flows to new headers, each between two of its frames.

use crate::port::{Account, Routing};
use crossbeam::queue::ArrayQueue;
use grainline_proto::stream::Sender;
use grainline_proto::wire::sdp::{Kind, PerFlow};
use std::sync::Arc;

/// The headers that a packet thread sends a stream with. Changing them allocates nothing.
///
/// A change applies from the frame that is admitted next. The flows reach that frame at different
/// times, so each keeps its old headers until it has sent the last packet of the frame before.
pub struct FlowSwitch {
    current: Routing,
    /// The headers that some flow has yet to move to.
    next: Option<Routing>,
    /// Where the router leaves new headers.
    changes: Arc<ArrayQueue<Routing>>,
    account: Account,
}

impl FlowSwitch {
    /// Starts with `routing`, and stops those of the sender's flows that go nowhere in it.
    pub fn new(routing: Routing, changes: Arc<ArrayQueue<Routing>>, sender: &mut Sender) -> Self {
        sender.switch_flows(flows_in(&routing));
        Self {
            current: routing,
            next: None,
            changes,
            account: Account::default(),
        }
    }

    /// Has the stream's lost packets counted against `account`. Call it before the first frame.
    pub fn charge_to(&mut self, account: Account) {
        self.account = account;
        self.current.charge_to(account);
    }

    /// Takes up any new headers. Call it just before the sender is given a frame.
    pub fn before_frame(&mut self, sender: &mut Sender) {
        self.move_flows(sender);
        if self.next.is_none()
            && let Some(mut next) = self.changes.pop()
        {
            next.charge_to(self.account);
            sender.switch_flows(flows_in(&next));
            self.next = Some(next);
        }
    }

    /// Returns the headers of each flow's next packet. Ask again for each poll of the sender.
    #[inline]
    pub fn routing(&mut self, sender: &Sender) -> &Routing {
        if self.next.is_some() {
            self.move_flows(sender);
        }
        &self.current
    }

    #[cold]
    fn move_flows(&mut self, sender: &Sender) {
        let Some(next) = &self.next else { return };

        let mut have_all_moved = true;
        for flow in Kind::ALL {
            if sender.is_switching(flow) {
                have_all_moved = false;
            } else {
                self.current.set_envelopes(flow, next.envelopes(flow));
            }
        }
        if have_all_moved {
            self.next = None;
        }
    }
}

/// Whether each flow goes anywhere.
fn flows_in(routing: &Routing) -> PerFlow<bool> {
    PerFlow::from_fn(|flow| !routing.envelopes(flow).is_empty())
}
