//! The alarms that stand and those that have ended. It has no I/O and reads no clock.

use super::condition::{Condition, Fault, Identity, Severity};
use super::ptp::PtpMemory;
use grainline_proto::media::{SteadyTime, TimeSpan};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The most alarms that are kept after they have ended. Those that stand are always kept.
const MAX_ENDED: usize = 1000;
/// A code that has more ended alarms than this gives up its own first, when the history is full.
const SHARE_OF_A_CODE: usize = 50;
/// A text may quote another machine, so only this many of its characters are kept.
const MAX_TEXT_CHARS: usize = 1000;
/// An alarm that stood before a restart has this long to be found again.
const RESTART_GRACE: TimeSpan = TimeSpan::from_secs(5);

/// One instant on both clocks: the steady one measures, and UTC is shown.
#[derive(Clone, Copy)]
pub struct Moment {
    /// The steady clock.
    pub steady: SteadyTime,
    /// The time of day.
    pub utc: Timestamp,
}

impl Moment {
    /// Returns it in RFC 3339's form. The length is fixed, so that the texts sort by time.
    pub fn text(self) -> String {
        self.text_of(self.steady)
    }

    fn text_of(self, earlier: SteadyTime) -> String {
        let ago = SignedDuration::from_nanos((self.steady - earlier).as_nanos());
        format!("{:.3}", self.utc.checked_sub(ago).unwrap_or(self.utc))
    }
}

/// One alarm, from its start to its end.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    /// Its own number. A later alarm has a higher one.
    pub id: u64,
    /// What is wrong and where.
    #[serde(flatten)]
    pub identity: Identity,
    /// How much it matters.
    pub severity: Severity,
    /// The latest wording of it.
    pub text: String,
    /// When its condition began.
    pub started: String,
    /// When its condition ended.
    pub ended: Option<String>,
    /// When an operator acknowledged it.
    pub acknowledged: Option<String>,
    /// Whether this process has found its condition, and did not only read of it.
    #[serde(skip)]
    is_confirmed: bool,
    /// The onset of a condition that must last. Another onset means that it had a break.
    #[serde(skip)]
    since: Option<SteadyTime>,
}

impl Record {
    /// Takes what is known of its condition now, and returns whether that is worth storing.
    fn follow(&mut self, condition: &Condition) -> bool {
        self.is_confirmed = true;
        self.since = condition.onset.map(|onset| onset.since);
        let detail = condition.detail.as_deref().unwrap_or_default();
        let text = condition.text.chars().chain(detail.chars());
        self.text = text.take(MAX_TEXT_CHARS).collect();

        // What was acknowledged was a lesser trouble.
        if condition.severity < self.severity {
            self.acknowledged = None;
        }
        std::mem::replace(&mut self.severity, condition.severity) != condition.severity
    }

    fn goes_on_as(&self, condition: &Condition) -> bool {
        match (self.since, condition.onset) {
            (Some(since), Some(onset)) => since == onset.since,
            _ => true,
        }
    }

    /// Nothing but an operator can end the news that a history was lost.
    fn waits_for_operator(&self) -> bool {
        self.identity.code == Fault::HistoryDamaged.code() && self.acknowledged.is_none()
    }

    fn end(&mut self, time: String) {
        // The time of day may have been set back.
        self.ended = Some(time.max(self.started.clone()));
    }
}

/// All the alarms that are kept.
#[derive(Default, Serialize, Deserialize)]
pub struct History {
    /// It rises with each change that is worth storing.
    pub revision: u64,
    /// How many alarms have left the history.
    pub dropped: u64,
    /// How many alarms of each code have ever been raised.
    pub raised: BTreeMap<String, u64>,
    last_id: u64,
    #[serde(default)]
    ptp: PtpMemory,
    /// The oldest is first.
    alarms: Vec<Record>,
    /// When this process first looked at the conditions.
    #[serde(skip)]
    first_update: Option<SteadyTime>,
}

impl History {
    /// Returns every alarm, the oldest first.
    pub fn records(&self) -> &[Record] {
        &self.alarms
    }

    /// Returns every alarm, the one that started last first. One that must last is raised late, so
    /// this is not the order of the ids.
    pub fn newest_first(&self) -> Vec<Record> {
        let mut records = self.alarms.clone();
        records.sort_by(|one, other| (&other.started, other.id).cmp(&(&one.started, one.id)));
        records
    }

    /// Returns the alarms that have not ended, the oldest first.
    pub fn standing(&self) -> impl Iterator<Item = &Record> {
        self.alarms.iter().filter(|record| record.ended.is_none())
    }

    /// Returns what PTP the studio has had.
    pub fn ptp(&self) -> &PtpMemory {
        &self.ptp
    }

    /// Keeps what PTP the studio has had.
    pub fn remember_ptp(&mut self, memory: &PtpMemory) {
        if self.ptp != *memory {
            self.ptp = memory.clone();
            self.revision = self.revision.saturating_add(1);
        }
    }

    /// Takes all that is wrong now: starts the alarms that are new, and ends those that are over.
    pub fn update(&mut self, conditions: &[Condition], now: Moment) {
        let first_update = *self.first_update.get_or_insert(now.steady);
        let mut unmatched = BTreeMap::new();
        for condition in conditions {
            unmatched.entry(&condition.identity).or_insert(condition);
        }

        let mut has_changed = false;
        for record in &mut self.alarms {
            if record.ended.is_some() || record.waits_for_operator() {
                continue;
            }

            if let Some(condition) = unmatched.get(&record.identity)
                && record.goes_on_as(condition)
            {
                has_changed |= record.follow(condition);
                unmatched.remove(&record.identity);
            } else if record.is_confirmed {
                record.end(now.text());
                has_changed = true;
            } else if now.steady - first_update >= RESTART_GRACE {
                // It ended while nobody watched, so this is the latest that it can have been.
                record.end(now.text_of(first_update));
                has_changed = true;
            }
        }

        for condition in conditions {
            let is_due = (condition.onset).is_none_or(|own| now.steady - own.since >= own.delay);
            if is_due && unmatched.remove(&condition.identity).is_some() {
                self.raise(condition, now);
            }
        }

        if has_changed {
            self.revision = self.revision.saturating_add(1);
            self.trim();
        }
    }

    /// Starts an alarm.
    pub fn raise(&mut self, condition: &Condition, now: Moment) {
        self.revision = self.revision.saturating_add(1);
        self.last_id = self.last_id.saturating_add(1);
        let code = condition.identity.code.clone();
        let raised = self.raised.entry(code).or_default();
        *raised = raised.saturating_add(1);

        let mut record = Record {
            id: self.last_id,
            identity: condition.identity.clone(),
            severity: condition.severity,
            text: String::new(),
            started: now.text_of(condition.onset.map_or(now.steady, |onset| onset.since)),
            ended: None,
            acknowledged: None,
            is_confirmed: true,
            since: None,
        };
        record.follow(condition);
        self.alarms.push(record);
    }

    /// Acknowledges the alarms that `is_meant` picks, and returns how many had not been before.
    pub fn acknowledge(&mut self, is_meant: impl Fn(&Record) -> bool, now: Moment) -> usize {
        let mut count = 0;
        for record in &mut self.alarms {
            if record.acknowledged.is_none() && is_meant(record) {
                record.acknowledged = Some(now.text());
                count += 1;
            }
        }

        if count > 0 {
            self.revision = self.revision.saturating_add(1);
        }
        count
    }

    /// Drops ended alarms until no more than [`MAX_ENDED`] are left.
    fn trim(&mut self) {
        let ended = self.alarms.len() - self.standing().count();
        for _ in MAX_ENDED..ended {
            if let Some(id) = self.least_missed() {
                self.alarms.retain(|record| record.id != id);
                self.dropped = self.dropped.saturating_add(1);
            }
        }
    }

    /// Returns the id of the ended alarm to drop next.
    ///
    /// That is the oldest, unless one code has more than its share. Then it is the oldest of that
    /// code's most frequent condition, so that what flaps pushes out only itself.
    fn least_missed(&self) -> Option<u64> {
        let ended = self.alarms.iter().filter(|record| record.ended.is_some());
        let ended: Vec<_> = ended.collect();

        let of_code = largest_group(&ended, |record| &record.identity.code);
        let candidates = if of_code.len() > SHARE_OF_A_CODE {
            largest_group(&of_code, |record| &record.identity)
        } else {
            ended
        };
        candidates.first().map(|record| record.id)
    }

    /// Returns the conditions that have an alarm standing.
    pub fn standing_identities(&self) -> BTreeSet<&Identity> {
        self.standing().map(|record| &record.identity).collect()
    }
}

/// Returns the records that share the most frequent key. Of equal groups it takes the oldest.
fn largest_group<'a, K: Ord>(
    records: &[&'a Record],
    key_of: impl Fn(&'a Record) -> K,
) -> Vec<&'a Record> {
    let mut groups: BTreeMap<K, Vec<&Record>> = BTreeMap::new();
    for record in records {
        groups.entry(key_of(record)).or_default().push(record);
    }

    let rank = |group: &Vec<&Record>| (group.len(), std::cmp::Reverse(group[0].id));
    groups.into_values().max_by_key(rank).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Moment {
        Moment {
            steady: SteadyTime::EPOCH + TimeSpan::from_secs(seconds),
            utc: Timestamp::from_second(seconds).unwrap(),
        }
    }

    fn time(seconds: i64) -> Option<String> {
        Some(at(seconds).text())
    }

    fn on(channel: &str, fault: Fault) -> Condition {
        let mut condition = Condition::new(fault, "text");
        condition.identity.channel = Some(channel.to_owned());
        condition
    }

    fn restarted(history: &History) -> History {
        serde_json::from_str(&serde_json::to_string(history).unwrap()).unwrap()
    }

    #[test]
    fn an_alarm_starts_once_and_ends_and_its_return_is_a_new_one() {
        let mut history = History::default();
        let twice = [on("a", Fault::NoSignal), on("a", Fault::NoSignal)];
        history.update(&twice, at(1));
        history.update(&twice, at(2));
        assert_eq!(history.acknowledge(|_| true, at(3)), 1);
        assert_eq!(history.acknowledge(|_| true, at(4)), 0);
        history.update(&[], at(5));
        history.update(&twice, at(6));

        let [first, second] = history.records() else {
            panic!("{:?}", history.records())
        };
        assert_eq!(first.started, "1970-01-01T00:00:01.000Z");
        assert_eq!((&first.acknowledged, &first.ended), (&time(3), &time(5)));
        assert!(second.id > first.id && second.acknowledged.is_none());
        assert_eq!(history.raised["no_signal"], 2);
    }

    #[test]
    fn a_condition_that_must_last_is_dated_from_its_onset_and_ends_at_a_break() {
        let delay = TimeSpan::from_secs(5);
        let since = |seconds| [on("a", Fault::NoSignal).lasting(at(seconds).steady, delay)];
        let mut history = History::default();

        history.update(&since(10), at(14));
        assert!(history.records().is_empty());
        history.update(&since(10), at(15));
        assert_eq!(Some(history.records()[0].started.clone()), time(10));

        history.update(&since(16), at(17));
        assert_eq!(history.standing().count(), 0);
    }

    #[test]
    fn the_log_is_in_order_of_start_and_its_texts_have_their_details() {
        let slow = on("a", Fault::Freeze).lasting(at(1).steady, TimeSpan::from_secs(5));
        let both = [slow, on("a", Fault::LosingPackets).with_detail(" in full")];
        let mut history = History::default();
        history.update(&both, at(3));
        history.update(&both, at(6));

        let texts: Vec<_> = history
            .newest_first()
            .into_iter()
            .map(|own| own.text)
            .collect();
        assert_eq!(texts, ["text in full", "text"]);
    }

    #[test]
    fn after_a_restart_an_alarm_goes_on_or_is_closed() {
        let lasting = |seconds| {
            on("stays", Fault::NoSignal).lasting(at(seconds).steady, TimeSpan::from_secs(60))
        };
        let mut history = History::default();
        history.update(&[lasting(0), on("ends", Fault::NoSignal)], at(60));
        history.acknowledge(|record| record.id == 1, at(61));

        let mut history = restarted(&history);
        history.update(&[], at(100));
        history.update(&[lasting(101)], at(101));
        history.update(&[lasting(101)], at(106));

        let [stays, ends] = history.records() else {
            panic!("{:?}", history.records())
        };
        assert_eq!((stays.id, Some(stays.started.clone())), (1, time(0)));
        assert_eq!((&stays.acknowledged, &stays.ended), (&time(61), &None));
        assert_eq!(ends.ended, time(100));
    }

    #[test]
    fn an_alarm_that_gets_worse_must_be_acknowledged_again() {
        let mut condition = [on("a", Fault::LosingPackets)];
        let mut history = History::default();
        history.update(&condition, at(0));
        history.acknowledge(|_| true, at(1));

        condition[0].severity = Severity::Critical;
        history.update(&condition, at(2));
        assert_eq!(history.records()[0].acknowledged, None);
    }

    #[test]
    fn what_flaps_pushes_out_only_itself() {
        let standing = on("standing", Fault::DroppingFrames);
        let mut history = History::default();
        let early = [on("a", Fault::NoSignal), on("a", Fault::DroppingFrames)];
        history.update(&early, at(0));

        let mut flapping = vec![standing];
        flapping.extend((0..40).map(|index| on(&format!("f{index}"), Fault::DroppingFrames)));
        for round in 0..30 {
            history.update(&flapping, at(2 * round + 1));
            history.update(&flapping[..1], at(2 * round + 2));
        }

        assert_eq!(history.records().len(), MAX_ENDED + 1);
        assert_eq!(history.dropped, 2 + 40 * 30 - MAX_ENDED as u64);
        let oldest: Vec<_> = history.records()[..3].iter().map(|own| own.id).collect();
        assert_eq!(oldest, [1, 2, 3]);
    }
}
