//! Switching, starting or stopping some of a link's flows, while the others go on untouched.
//!
//! The new flows are joined, the receiver cuts over to them, and only then are the old ones left.
//! If the new cannot be joined beside the old, the receiver cuts over at once and the old are left
//! first. The link then lacks some flows, which are joined one by one, and tried again for as long
//! as they fail. Meanwhile the receiver treats them like any flow that is silent.

use super::link::Link;
use crate::pool::PortPool;
use crate::session::RETRY_DELAY;
use crate::spec::NetworkSpec;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::clock;
use grainline_net::port::Subscription;
use grainline_proto::Result;
use grainline_proto::media::SteadyTime;
use grainline_proto::stream::{Fit, FlowChange, Load, traffic};
use grainline_proto::wire::sdp::{Description, Kind};

/// What became of a wish to switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    /// The switch is under way, with no break in the flows that stay.
    Begun,
    /// An earlier switch has yet to end. Ask again.
    Busy,
    /// The links must be stopped, and connected afresh.
    Reconnect,
    /// Likewise, and the old flows must be left before the new are joined.
    LeaveAndReconnect,
}

/// Subscribes a running link to other flows.
pub struct Joiner<'a> {
    pub link: &'a mut Link,
    pub pool: &'a PortPool,
    pub network: &'a NetworkSpec,
}

impl Joiner<'_> {
    /// Whether these flows can be received through the link's present ports.
    pub fn can_reach(&self, flows: &Description) -> bool {
        self.pool
            .can_follow(self.link.holdings(), flows, self.network)
    }

    /// Begins the change of a receiver from the flows `old` to the flows `new`.
    pub fn begin(
        &mut self,
        old: &Description,
        new: &Description,
        change: Box<FlowChange>,
    ) -> Result<Attempt> {
        let joined = self.link.description().clone();
        let stays = |kind| has_same_paths(&joined, new, kind);

        // A flow that could not be joined before must not spoil the switch of another.
        let joining = only(new, |kind| stays(kind) || !has_same_paths(old, new, kind));
        let leaving = only(&joined, |kind| !stays(kind));
        let cause = match self.subscribe(&joining, traffic(&leaving, Fit::default())) {
            Ok(subscription) => {
                self.link.switch(joining, subscription, Some(change))?;
                return Ok(Attempt::Begun);
            }
            Err(cause) => cause,
        };

        if leaving.transports().next().is_some() {
            log::warn!(
                "the old flow is left first, since the new one cannot be joined beside it: {cause}"
            );
        }
        let staying = only(new, stays);
        if staying.transports().next().is_none() {
            return Ok(Attempt::LeaveAndReconnect);
        }

        let subscription = self.subscribe(&staying, Load::default())?;
        self.link.switch(staying, subscription, Some(change))?;
        self.link.hurry_switch();
        Ok(Attempt::Begun)
    }

    /// Joins one of the flows in `wanted` that the link lacks. Returns when to try for the others.
    pub fn join_missing(&mut self, wanted: &Description, alarms: &Alarms) -> Result<SteadyTime> {
        let joined = self.link.description().clone();
        let is_joined = |kind| has_same_paths(&joined, wanted, kind);

        let mut first_failure = None;
        for (missing, _) in wanted.transports().filter(|&(kind, _)| !is_joined(kind)) {
            let flows = only(wanted, |kind| kind == missing || is_joined(kind));
            match self.subscribe(&flows, Load::default()) {
                Ok(subscription) => {
                    self.link.switch(flows, subscription, None)?;
                    return Ok(SteadyTime::EPOCH);
                }
                Err(cause) => {
                    first_failure.get_or_insert(Alarm::FlowNotJoined {
                        flow: missing,
                        cause: cause.to_string(),
                    });
                }
            }
        }

        if let Some(alarm) = first_failure {
            alarms.raise(alarm);
        }
        Ok(clock::steady() + RETRY_DELAY)
    }

    fn subscribe(&self, flows: &Description, besides: Load) -> Result<Subscription> {
        self.pool
            .follow(self.link.holdings(), flows, besides, self.network)
    }
}

/// Whether a subscription to `joined` brings every flow of `wanted`.
pub fn has_every_flow(joined: &Description, wanted: &Description) -> bool {
    let mut kinds = wanted.transports().map(|(kind, _)| kind);
    kinds.all(|kind| has_same_paths(joined, wanted, kind))
}

fn has_same_paths(one: &Description, other: &Description, kind: Kind) -> bool {
    let [ours, theirs] = [one, other].map(|flows| flows.transport(kind).map(|flow| &flow.paths));
    ours == theirs
}

/// The flows whose kind `is_kept` picks.
fn only(flows: &Description, is_kept: impl Fn(Kind) -> bool) -> Description {
    let mut kept = flows.clone();
    kept.video.take_if(|_| !is_kept(Kind::Video));
    kept.audio.take_if(|_| !is_kept(Kind::Audio));
    kept.ancillary.take_if(|_| !is_kept(Kind::Ancillary));
    kept
}
