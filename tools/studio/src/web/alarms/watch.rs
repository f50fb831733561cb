//! Gathering every condition of the studio, and adding the alarms that stand to its status.

use super::channel::ChannelWatch;
use super::condition::{Condition, Fault, Identity};
use super::controller::ControllerWatch;
use super::disk::{DiskWatch, Room};
use super::history::{History, Moment, Record};
use super::plant;
use super::ptp::PtpWatch;
use super::registry::RegistryWatch;
use super::store::Store;
use crate::folders::Folders;
use crate::plan::Plan;
use crate::roster::Roster;
use crate::web::facts::Facts;
use crate::web::status::{Content, Health, Status};
use grainline_net::host::clock;
use grainline_proto::media::SteadyTime;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use uuid::Uuid;

/// The studio's alarms, and all that must be remembered to find them.
pub struct AlarmWatch {
    history: History,
    store: Arc<Store>,
    /// The revision of the history that the store has.
    published: u64,
    ptp: PtpWatch,
    disk: DiskWatch,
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
            ptp: PtpWatch::new(history.ptp().clone()),
            disk: DiskWatch::default(),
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
        let mut conditions = self.studio_conditions(status, facts, roster, now.steady);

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
        status: &Status,
        facts: &Facts,
        roster: &Roster,
        now: SteadyTime,
    ) -> Vec<Condition> {
        let mut conditions = self.controller.conditions(facts.folders, roster, now);
        if let Some(refusal) = &roster.refusal {
            conditions.push(Condition::new(Fault::FileRefused, refusal));
        }

        let Plan { alarms, .. } = facts.plan;
        let is_ptp_required = alarms.ptp.or(facts.plan.ptp_socket().map(|_| true));
        conditions.extend(self.ptp.conditions(&facts.host.clock, is_ptp_required, now));
        self.history.remember_ptp(&self.ptp.memory);

        conditions.extend(self.disk.condition(room_for_recordings(status), alarms));

        let is_registered = facts.registry.is_some();
        conditions.extend((self.registry).condition(&facts.plan.nmos, is_registered, now));
        conditions.extend(plant::conditions(facts));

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
            let has = |fault: Fault| {
                own.records
                    .iter()
                    .any(|own| own.identity.code == fault.code())
            };
            channel.content = Content {
                black: has(Fault::Black),
                frozen: has(Fault::Freeze),
                silent: has(Fault::Silence),
            };
            channel.alarms = own.texts;
            channel.active_alarms = own.records;
        }
    }
}

/// Returns the room on the disk, if any channel is meant to write there.
fn room_for_recordings(status: &Status) -> Option<Room> {
    let storage = status.storage.as_ref()?;
    storage.is_in_use.then_some(Room {
        free_bytes: storage.free_bytes,
        bytes_per_second: storage.bytes_per_second,
    })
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
