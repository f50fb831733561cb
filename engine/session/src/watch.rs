//! Conditions that more than one kind of session watches, and raises alarms for.

use crate::pool::PortPool;
use grainline_net::alarm::{Alarm, Alarms};
use grainline_net::host::{Link, Namespace, clock};
use grainline_net::port::PortInfo;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::{Result, fail};

/// Says when something that is checked often is due to be done.
pub struct Interval {
    period: TimeSpan,
    next: SteadyTime,
}

impl Interval {
    /// It is first due one period from now.
    pub fn starting_later(period: TimeSpan) -> Self {
        Self {
            period,
            next: clock::steady() + period,
        }
    }

    /// Returns true at most once in each period.
    pub fn is_due(&mut self) -> bool {
        let now = clock::steady();
        let is_due = now >= self.next;
        if is_due {
            self.next = now + self.period;
        }
        is_due
    }
}

/// Raises [`Alarm::SinkSlow`] as soon as a sink loses a frame, and again now and then while that
/// goes on.
pub struct SlowSinks {
    /// The count in the latest alarm.
    told: u64,
    told_at: SteadyTime,
}

impl Default for SlowSinks {
    fn default() -> Self {
        Self {
            told: 0,
            told_at: clock::steady() - Self::REPEAT,
        }
    }
}

impl SlowSinks {
    const REPEAT: TimeSpan = TimeSpan::from_secs(5);
    /// The alarm ends once it has been this long with nothing new to tell.
    const QUIET: TimeSpan = TimeSpan::from_secs(10);

    /// `frames_lost` is the total of all the sinks so far.
    pub fn watch(&mut self, frames_lost: u64, alarms: &Alarms) {
        let since_told = clock::steady() - self.told_at;
        if frames_lost > self.told && since_told >= Self::REPEAT {
            self.told = frames_lost;
            self.told_at = clock::steady();
            alarms.raise(Alarm::SinkSlow { frames_lost });
        } else if since_told >= Self::QUIET {
            alarms.clear(&Alarm::SinkSlow { frames_lost });
        }
    }
}

/// Raises [`Alarm::InterfaceDown`] for each of a stream's interfaces that has no carrier.
pub struct Interfaces {
    /// Interfaces are known only to the namespace in which the ports were opened.
    namespace: u64,
    links: Vec<Link>,
    interval: Interval,
    /// The indexes of those that were down at the last look.
    down: Vec<u32>,
    /// How many looks there have been.
    pub looks: u64,
}

impl Interfaces {
    /// Watches the interfaces of these ports, and no others.
    pub fn of(ports: &[PortInfo], alarms: &Alarms) -> Self {
        let links: Vec<Link> = ports.iter().filter_map(|port| port.link.clone()).collect();
        alarms.clear_if(|alarm| match alarm {
            Alarm::InterfaceDown { interface } => links.iter().all(|link| link.name != *interface),
            _ => false,
        });
        Self {
            namespace: Namespace::current(),
            links,
            interval: Interval::starting_later(TimeSpan::from_millis(500)),
            down: Vec::new(),
            looks: 0,
        }
    }

    /// Whether this port's interface was down, or had no carrier, at the last look.
    pub fn is_down(&self, port: &PortInfo) -> bool {
        (port.link.as_ref()).is_some_and(|link| self.down.contains(&link.index))
    }

    /// Call it often. It fails once every one of the interfaces has been deleted.
    pub fn watch(&mut self, pool: &PortPool, alarms: &Alarms) -> Result<()> {
        if self.links.is_empty()
            || !self.interval.is_due()
            || Namespace::current() != self.namespace
        {
            return Ok(());
        }
        // A list that cannot be read says nothing against any interface.
        let Ok(all) = pool.links() else { return Ok(()) };

        self.looks += 1;
        self.down.clear();
        let mut any_left = false;
        for link in &self.links {
            let found = all.iter().find(|now| now.index == link.index);
            let is_up = found.is_some_and(|now| now.up && now.carrier);
            alarms.set(
                Alarm::InterfaceDown {
                    interface: link.name.clone(),
                },
                !is_up,
            );
            if !is_up {
                self.down.push(link.index);
            }
            any_left |= found.is_some();
        }
        if !any_left {
            fail!("the interface {} has gone", self.links[0].name);
        }
        Ok(())
    }
}
