//! Gathering the conditions of one channel.

use super::condition::{Condition, Fault};
use super::content::Absences;
use super::streams::StreamWatch;
use super::{processes, streams};
use crate::endpoint::Endpoint;
use crate::plan::Channel;
use crate::roster::Roster;
use crate::web::facts::Facts;
use crate::web::status::{ChannelState, ChannelStatus};
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::collections::BTreeMap;

/// A channel that has just been started or connected has this long to bring its first frame.
const START_TIME: TimeSpan = TimeSpan::from_secs(3);

/// What must be remembered of one channel.
#[derive(Default)]
pub struct ChannelWatch {
    /// By the stream's name.
    streams: BTreeMap<String, StreamWatch>,
    absences: Absences,
    /// Whether it has had frames since it was last started or connected.
    has_been_live: bool,
    /// Since when it has waited for the first of them.
    waiting_since: Option<SteadyTime>,
}

impl ChannelWatch {
    /// Returns all that is wrong with the channel, whose fresh status this is.
    pub fn conditions(
        &mut self,
        channel: &Channel,
        status: &ChannelStatus,
        facts: &Facts,
        roster: &Roster,
        now: SteadyTime,
    ) -> Vec<Condition> {
        let mut conditions = Vec::from_iter(self.no_signal(status.state, now));
        if !status.running {
            self.streams.clear();
            return conditions;
        }

        for process in roster.working_for(channel) {
            conditions.extend(processes::conditions(facts.folders, process, now));
        }

        if let Some(receiver) = &status.receiver {
            let watch = self.streams.entry("receiver".to_owned()).or_default();
            let mut found = watch.conditions(receiver, "receiver", now);
            for endpoint in Endpoint::of(channel, None) {
                found.extend(streams::cannot_follow(facts, &endpoint, receiver));
            }
            conditions.extend(of_stream("receiver", found));
        }
        for (number, sender) in (1..).zip(&status.senders) {
            let name = format!("sender{number}");
            let watch = self.streams.entry(name.clone()).or_default();
            conditions.extend(of_stream(&name, watch.conditions(sender, "sender", now)));
        }

        if status.state == ChannelState::Live
            && let Some(monitor) = facts.monitors.get(&channel.name)
        {
            let onsets = monitor.view().content.onsets;
            conditions.extend(self.absences.conditions(
                onsets,
                &channel.content,
                &status.essences,
                now,
            ));
        }
        conditions
    }

    fn no_signal(&mut self, state: ChannelState, now: SteadyTime) -> Option<Condition> {
        if state != ChannelState::NoSignal {
            self.has_been_live = state == ChannelState::Live;
            self.waiting_since = None;
            return None;
        }

        let condition = Condition::new(Fault::NoSignal, "no signal");
        if self.has_been_live {
            return Some(condition);
        }
        Some(condition.lasting(*self.waiting_since.get_or_insert(now), START_TIME))
    }
}

fn of_stream(name: &str, mut conditions: Vec<Condition>) -> Vec<Condition> {
    for condition in &mut conditions {
        condition.identity.stream = Some(name.to_owned());
    }
    conditions
}
