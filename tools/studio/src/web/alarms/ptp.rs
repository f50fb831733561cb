//! The conditions of the machine's PTP clock.

use super::condition::{ALARM_HOLD, Condition, Fault};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::{Lock, Ptp};
use serde::{Deserialize, Serialize};

/// `ptp4l` is asked every two seconds, and one bad answer is no alarm.
const SETTLING_TIME: TimeSpan = TimeSpan::from_secs(3);

/// What PTP this studio has had. It is stored, since `ptp4l` may be what fails in a reboot.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PtpMemory {
    /// The identity of the last grandmaster, unless this machine only stood in for it.
    grandmaster: Option<String>,
    /// Whether that was another machine.
    has_followed: bool,
    has_been_locked: bool,
}

/// Follows the clock from one survey to the next.
#[derive(Default)]
pub struct PtpWatch {
    /// What the studio has had.
    pub memory: PtpMemory,
    trouble: Option<Trouble>,
    /// The latest change of grandmaster, and when it was seen.
    change: Option<Change>,
}

struct Trouble {
    fault: Fault,
    since: SteadyTime,
}

struct Change {
    condition: Condition,
    time: SteadyTime,
}

impl PtpWatch {
    /// Goes on from what was stored.
    pub fn new(memory: PtpMemory) -> Self {
        Self {
            memory,
            ..Self::default()
        }
    }

    /// Returns the clock's conditions. Unless the file says whether PTP `is_required`, only the
    /// loss of what the studio has had is one.
    pub fn conditions(
        &mut self,
        clock: &Result<Ptp, String>,
        is_required: Option<bool>,
        now: SteadyTime,
    ) -> Vec<Condition> {
        if is_required == Some(false) {
            *self = Self::default();
            return Vec::new();
        }
        if let Ok(ptp) = clock {
            self.remember(ptp, now);
        }

        let mut conditions = Vec::new();
        let found = self.diagnose(clock);
        match found.filter(|(fault, _)| is_required.is_some() || self.is_a_loss(*fault)) {
            Some((fault, text)) => {
                self.trouble.take_if(|earlier| earlier.fault != fault);
                let trouble = self.trouble.get_or_insert(Trouble { fault, since: now });
                conditions.push(Condition::new(fault, text).lasting(trouble.since, SETTLING_TIME));
            }
            None => self.trouble = None,
        }

        self.change.take_if(|own| now - own.time >= ALARM_HOLD);
        conditions.extend(self.change.iter().map(|own| own.condition.clone()));
        conditions
    }

    /// A `ptp4l` that may be a master elects itself when it hears no other, and then runs free.
    fn stands_in(&self, ptp: &Ptp) -> bool {
        ptp.lock == Lock::Grandmaster && self.memory.has_followed
    }

    fn remember(&mut self, ptp: &Ptp, now: SteadyTime) {
        let Some(new) = ptp.grandmaster() else {
            return;
        };
        if self.stands_in(ptp) {
            return;
        }

        if let Some(old) = self.memory.grandmaster.replace(new.clone())
            && old != new
        {
            let text = format!("the PTP grandmaster has changed from {old} to {new}");
            self.change = Some(Change {
                condition: Condition::new(Fault::GrandmasterChanged, text).of_part(new),
                time: now,
            });
        }
        self.memory.has_followed = ptp.lock != Lock::Grandmaster;
        self.memory.has_been_locked |= matches!(ptp.lock, Lock::Locked | Lock::Grandmaster);
    }

    /// Returns what is wrong with the clock and its wording, whether or not PTP is expected.
    fn diagnose(&self, clock: &Result<Ptp, String>) -> Option<(Fault, String)> {
        let ptp = match clock {
            Ok(ptp) => ptp,
            // The other causes come of an answer, and say how far media time is from PTP's.
            Err(cause) if cause.starts_with("ptp4l ") => {
                let text = format!("the state of PTP is not known: {cause}");
                return Some((Fault::PtpUnreachable, text));
            }
            Err(cause) => {
                let text = format!("the clock is not locked to PTP: {cause}");
                return Some((Fault::PtpNotLocked, text));
            }
        };

        if ptp.lock == Lock::Searching || self.stands_in(ptp) {
            let loss = match &self.memory.grandmaster {
                Some(last) => format!("the PTP grandmaster {last} is lost"),
                None => format!("there is no PTP grandmaster in domain {}", ptp.domain),
            };
            let text = format!("{loss}, so this machine's clock runs free");
            return Some((Fault::GrandmasterLost, text));
        }
        if matches!(ptp.lock, Lock::Acquiring | Lock::Unverified) {
            let text = format!("the clock is not locked to PTP: {ptp}");
            return Some((Fault::PtpNotLocked, text));
        }
        None
    }

    fn is_a_loss(&self, fault: Fault) -> bool {
        match fault {
            Fault::PtpNotLocked => self.memory.has_been_locked,
            _ => self.memory.grandmaster.is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn following(grandmaster: u8, lock: Lock) -> Result<Ptp, String> {
        Ok(Ptp {
            grandmaster: [grandmaster; 8],
            domain: 127,
            lock,
            offset: TimeSpan::ZERO,
        })
    }

    fn gone() -> Result<Ptp, String> {
        Err("ptp4l is not running".to_owned())
    }

    /// Returns the codes at each state of the clock. The states are a minute apart.
    fn codes(is_required: Option<bool>, states: &[Result<Ptp, String>]) -> Vec<String> {
        let mut watch = PtpWatch::default();
        let mut codes = Vec::new();
        for (minute, clock) in (0..).zip(states) {
            let now = SteadyTime::EPOCH + TimeSpan::from_secs(60 * minute);
            let found = watch.conditions(clock, is_required, now).into_iter();
            codes.push(found.map(|own| own.identity.code).collect());
        }
        codes
    }

    #[test]
    fn a_studio_that_never_had_ptp_has_an_alarm_only_if_it_requires_it() {
        let states = [
            gone(),
            following(0, Lock::Searching),
            following(1, Lock::Acquiring),
        ];
        assert_eq!(codes(None, &states), ["", "", ""]);
        assert_eq!(
            codes(Some(true), &states),
            ["ptp_unreachable", "grandmaster_lost", "ptp_not_locked"]
        );
    }

    #[test]
    fn every_loss_of_what_it_had_is_an_alarm_unless_that_is_switched_off() {
        let steps = [
            (following(1, Lock::Locked), ""),
            (following(1, Lock::Acquiring), "ptp_not_locked"),
            (Err("CLOCK_TAI is 2 s off".to_owned()), "ptp_not_locked"),
            (following(0, Lock::Searching), "grandmaster_lost"),
            (following(9, Lock::Grandmaster), "grandmaster_lost"),
            (following(1, Lock::Locked), ""),
            (following(2, Lock::Locked), "grandmaster_changed"),
            (following(2, Lock::Locked), ""),
            (gone(), "ptp_unreachable"),
        ];
        let (states, expected): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
        assert_eq!(codes(None, &states), expected);
        assert_eq!(codes(Some(false), &states).concat(), "");
    }

    #[test]
    fn a_machine_that_has_always_been_the_grandmaster_has_lost_nothing() {
        let own = following(9, Lock::Grandmaster);
        assert_eq!(codes(Some(true), &[own.clone(), own]), ["", ""]);
    }
}
