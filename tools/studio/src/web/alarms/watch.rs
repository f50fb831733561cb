//! Gathering every condition of the studio, and adding the alarms that stand to its status.

use super::condition::{Condition, Fault, Identity};
use super::controller::ControllerWatch;
use super::history::{History, Moment, Record};
use super::registry::RegistryWatch;
use super::store::Store;
use super::streams::StreamWatch;
use super::{processes, streams};
use crate::endpoint::Endpoint;
use crate::folders::Folders;
use crate::plan::{Channel, Plan};
use crate::roster::Roster;
use crate::web::facts::Facts;
use crate::web::status::{ChannelState, ChannelStatus, Health, Status};
use grainline_net::host::clock;
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use uuid::Uuid;

/// A channel that has just been started or connected has this long to bring its first frame.
const START_TIME: TimeSpan = TimeSpan::from_secs(3);

/// The studio's alarms, and all that must be remembered to find them.
pub struct AlarmWatch {
    history: History,
    store: Arc<Store>,
    /// The revision of the history that the store has.
    published: u64,
    registry: RegistryWatch,
    controller: ControllerWatch,
    /// By the channel's name.
    channels: BTreeMap<String, ChannelWatch>,
}

impl AlarmWatch {
    /// Takes up the stored history of the studio that has this id.
    pub fn load(folders: &Folders, node: Uuid, plan: &Plan) -> Self {
        let store = Store::new(folders, node);
        let loaded = store.load();
        let mut history = loaded.history;
        let published = history.revision;

        if let Some(damage) = loaded.damage {
            let text = format!("earlier alarms may be missing from the history: {damage}");
            log::warn!("{text}");
            history.raise(&Condition::new(Fault::HistoryDamaged, text), now());
        }

        let stood =
            |fault: Fault| (history.standing()).any(|own| own.identity.code == fault.code());
        let registry = if stood(Fault::RegistryLost) {
            RegistryWatch::having_lost(&plan.nmos)
        } else {
            RegistryWatch::default()
        };

        Self {
            history,
            store: Arc::new(store),
            published,
            registry,
            controller: ControllerWatch::default(),
            channels: BTreeMap::new(),
        }
    }

    /// Returns the alarms that are kept.
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Returns the store, for the thread that writes it to the disk.
    pub fn store(&self) -> Arc<Store> {
        self.store.clone()
    }

    /// Acknowledges the alarms that `is_meant` picks, and returns how many had not been before.
    pub fn acknowledge(&mut self, is_meant: impl Fn(&Record) -> bool) -> usize {
        let count = self.history.acknowledge(is_meant, now());
        self.publish();
        count
    }

    /// Finds what is wrong in a fresh status, brings the history up to date, and fills in the
    /// status's alarms.
    pub fn update(&mut self, status: &mut Status, facts: &Facts, roster: &Roster) {
        let now = now();
        let mut conditions = self.studio_conditions(facts, roster, now.steady);

        self.channels
            .retain(|name, _| facts.plan.channel(name).is_some());
        for (channel, own) in facts.plan.channels.iter().zip(&status.channels) {
            let watch = self.channels.entry(channel.name.clone()).or_default();
            for mut condition in watch.conditions(channel, own, facts, roster, now.steady) {
                condition.identity.channel = Some(channel.name.clone());
                conditions.push(condition);
            }
        }

        self.history.update(&conditions, now);
        self.publish();
        self.fill_in(status, &conditions);
        status.time = now.text();
    }

    fn studio_conditions(
        &mut self,
        facts: &Facts,
        roster: &Roster,
        now: SteadyTime,
    ) -> Vec<Condition> {
        let mut conditions = self.controller.conditions(facts.folders, roster, now);
        if let Some(refusal) = &roster.refusal {
            conditions.push(Condition::new(Fault::FileRefused, refusal));
        }

        let is_registered = facts.registry.is_some();
        conditions.extend((self.registry).condition(&facts.plan.nmos, is_registered, now));

        if let Some(error) = self.store.error() {
            let text = format!("the history of alarms is not being saved: {error}");
            conditions.push(Condition::new(Fault::HistoryNotSaved, text));
        }
        conditions
    }

    fn publish(&mut self) {
        if self.published != self.history.revision {
            self.published = self.history.revision;
            self.store.publish(&self.history);
        }
    }

    fn fill_in(&self, status: &mut Status, conditions: &[Condition]) {
        let mut shown = shown_by_channel(&self.history, conditions);

        let of_studio = shown.remove(&None).unwrap_or_default();
        status.alarms = of_studio.texts;
        status.active_alarms = of_studio.records;
        let records = self.history.records().iter();
        status.unacknowledged = records.filter(|own| own.acknowledged.is_none()).count();
        status.alarms_raised = self.history.raised.clone();

        for channel in &mut status.channels {
            let own = shown
                .remove(&Some(channel.name.clone()))
                .unwrap_or_default();
            channel.health = Health(own.records.first().map(|worst| worst.severity));
            channel.alarms = own.texts;
            channel.active_alarms = own.records;
        }
    }
}

fn now() -> Moment {
    Moment {
        steady: clock::steady(),
        utc: jiff::Timestamp::now(),
    }
}

/// The alarms of one channel, or those of none.
#[derive(Default)]
struct Shown {
    /// In the order in which they were found.
    texts: Vec<String>,
    /// The worst first.
    records: Vec<Record>,
}

fn shown_by_channel(history: &History, conditions: &[Condition]) -> ShownByChannel {
    let mut shown = ShownByChannel::new();
    let standing = history.standing_identities();
    let mut worded: BTreeSet<&Identity> = BTreeSet::new();
    let mut said = BTreeSet::new();

    for Condition { identity, text, .. } in conditions {
        // A channel says that it has no signal even while it is starting.
        if standing.contains(identity) || identity.code == Fault::NoSignal.code() {
            worded.insert(identity);

            // Several flows of one stream may share a wording.
            if said.insert((&identity.channel, &identity.stream, text)) {
                let own = shown.entry(identity.channel.clone()).or_default();
                own.texts.push(text.clone());
            }
        }
    }

    for record in history.standing() {
        let own = shown.entry(record.identity.channel.clone()).or_default();
        if !worded.contains(&record.identity) {
            own.texts.push(record.text.clone());
        }
        own.records.push(record.clone());
    }
    for own in shown.values_mut() {
        own.records.sort_by_key(|record| record.severity);
    }
    shown
}

type ShownByChannel = BTreeMap<Option<String>, Shown>;

/// What must be remembered of one channel.
#[derive(Default)]
struct ChannelWatch {
    /// By the stream's name.
    streams: BTreeMap<String, StreamWatch>,
    /// Whether it has had frames since it was last started or connected.
    has_been_live: bool,
    /// Since when it has waited for the first of them.
    waiting_since: Option<SteadyTime>,
}

impl ChannelWatch {
    fn conditions(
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
