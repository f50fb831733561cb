//! Whether media time follows PTP.
//!
//! What `ptp4l` reports is true of the clock that it steers, which is a NIC's PHC or else
//! `CLOCK_REALTIME`. Packets are stamped by `CLOCK_TAI`. That follows a PHC only while `phc2sys`
//! runs, and follows either only if the kernel's TAI offset is right, so it is measured here.

use super::clock;
use super::link::Link;
use super::phc::{ClockOffset, Phc};
use super::ptp::{self, PortClock, Report};
use super::timestamps::{self, Timestamping};
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Lock, Ptp};
use grainline_proto::wire::udp::Mac;
use std::{io, path::Path};

/// Media time is locked while it is within this of the clock that `ptp4l` steers.
const LOCKED_WITHIN: TimeSpan = TimeSpan::from_micros(10);
/// Further than this from a grandmaster, a frame would be taken for another, so none is named.
const FOLLOWING_WITHIN: TimeSpan = TimeSpan::from_millis(10);
/// The oldest that the latest Sync message can be. It is well short of TAI less UTC.
const SYNC_AGE: TimeSpan = TimeSpan::from_secs(10);

/// What is known of how media time stands to the clock that `ptp4l` steers.
enum Evidence {
    /// It was measured against this PHC.
    Phc(u32, ClockOffset),
    /// `ptp4l` steers the system clock, so the two differ by whole seconds.
    SystemClock,
    /// It could not be measured, for this reason.
    Unmeasured(String),
}

/// The host's clocks when `ptp4l` had answered.
#[derive(Clone, Copy)]
struct Now {
    /// `CLOCK_TAI`, since its epoch.
    tai: TimeSpan,
    /// TAI less UTC, as the kernel has it.
    tai_offset: TimeSpan,
}

/// Returns how media time stands to PTP, asking `ptp4l` at `socket` or else at its usual places.
///
/// The error says why the clock counts as free-running.
pub fn ptp_state(socket: Option<&Path>) -> Result<Ptp, String> {
    examine(socket).map(|verdict| verdict.ptp)
}

/// How media time stands to PTP.
pub(super) struct Verdict {
    pub ptp: Ptp,
    /// What to do about it, if `ptp4l` is locked and media time is not known to be.
    pub fix: Option<String>,
}

/// The same as [`ptp_state`], with advice.
pub(super) fn examine(socket: Option<&Path>) -> Result<Verdict, String> {
    let report = ptp::ask(socket)?;
    let evidence = gather(&report.clock);
    let now = Now {
        tai: clock::tai().since_epoch(),
        tai_offset: clock::tai_offset(),
    };
    judge(&report, evidence, now)
}

fn gather(clock: &PortClock) -> Evidence {
    let unknown = || Evidence::Unmeasured("run ptp4l in this network namespace".to_owned());
    let index = match clock {
        PortClock::System => return Evidence::SystemClock,
        PortClock::OfInterface(name) => Timestamping::of(name).and_then(|nic| nic.phc),
        PortClock::AtAddress(mac) => match names_at(*mac).as_slice() {
            [] => None,
            // A `ptp4l` that uses a PHC has its NIC stamp what it sends.
            names => match names.iter().find_map(|name| timestamps::phc_in_use(name)) {
                None => return Evidence::SystemClock,
                index => index,
            },
        },
        PortClock::Unknown => None,
    };

    match index {
        Some(index) => evidence_of(index, Phc::open(index).and_then(|phc| phc.measure())),
        None => unknown(),
    }
}

/// Returns the interfaces that have this address. A bond or a VLAN shares that of its NIC.
fn names_at(mac: Mac) -> Vec<String> {
    let links = Link::all().unwrap_or_default().into_iter();
    let matching = links.filter(|link| link.ethernet && link.mac == mac);
    matching.map(|link| link.name).collect()
}

fn evidence_of(index: u32, measured: io::Result<ClockOffset>) -> Evidence {
    match measured {
        Ok(offset) => Evidence::Phc(index, offset),
        Err(error) => Evidence::Unmeasured(format!(
            "let this user read /dev/ptp{index}, which gives: {error}"
        )),
    }
}

fn judge(report: &Report, evidence: Evidence, now: Now) -> Result<Verdict, String> {
    let ptp = report.ptp;
    if ptp.lock == Lock::Searching {
        return Ok(Verdict { ptp, fix: None });
    }

    match evidence {
        // A virtual clock, or one that was named to `ptp4l`, is not its interface's own.
        Evidence::Phc(index, measured) if !report.synced_by(now.tai - measured.offset) => {
            let fix = format!("have ptp4l steer /dev/ptp{index}, and check that Sync reaches it");
            judge_roughly(report, fix, now)
        }
        Evidence::Phc(index, measured) => {
            let fix = if measured.offset.abs() > TimeSpan::from_millis(500) {
                "run `phc2sys -a -r` (-rr on a grandmaster), and check the kernel's TAI offset, \
                 which it sets only for a traceable grandmaster"
                    .to_owned()
            } else {
                format!("have phc2sys, and nothing else, hold the system clock to /dev/ptp{index}")
            };
            judge_measured(ptp, measured, fix)
        }
        Evidence::SystemClock => {
            let measured = ClockOffset {
                offset: now.tai_offset - report.system_clock_lag(),
                uncertainty: TimeSpan::ZERO,
            };
            let fix = format!(
                "ptp4l stamps in software, so set the kernel's TAI offset to {} s; it is {} s",
                report.system_clock_lag().as_secs(),
                now.tai_offset.as_secs()
            );
            judge_measured(ptp, measured, fix)
        }
        Evidence::Unmeasured(fix) => judge_roughly(report, fix, now),
    }
}

/// `measured` is media time less the clock of `ptp4l`, and `fix` would bring the two together.
fn judge_measured(ptp: Ptp, measured: ClockOffset, fix: String) -> Result<Verdict, String> {
    let is_apart = measured.offset.abs() - measured.uncertainty > LOCKED_WITHIN;
    let fix = is_apart.then_some(fix);
    let offset = ptp.offset + measured.offset;

    if offset.abs() - measured.uncertainty > FOLLOWING_WITHIN {
        return Err(adrift(&ptp, offset, fix));
    }
    let lock = if is_apart { Lock::Acquiring } else { ptp.lock };
    Ok(Verdict {
        ptp: Ptp {
            lock,
            offset,
            ..ptp
        },
        fix,
    })
}

/// Judges by when the latest Sync arrived, which shows an error of seconds and no less.
fn judge_roughly(report: &Report, fix: String, now: Now) -> Result<Verdict, String> {
    let ptp = report.ptp;
    if ptp.offset.abs() > FOLLOWING_WITHIN {
        return Err(adrift(&ptp, ptp.offset, None));
    }

    // The Sync may have been stamped by the system clock, if the port's clock is not known.
    let may_be_system_clock = !matches!(report.clock, PortClock::OfInterface(_))
        && now.tai_offset == report.system_clock_lag()
        && report.synced_by(now.tai - now.tai_offset);
    if let Some(arrival) = report.latest_sync
        && !report.synced_by(now.tai)
        && !may_be_system_clock
    {
        let fix = "run `phc2sys -a -r`, and check the kernel's TAI offset".to_owned();
        return Err(adrift(&ptp, now.tai - arrival, Some(fix)));
    }

    let lock = match ptp.lock {
        Lock::Locked | Lock::Grandmaster => Lock::Unverified,
        other => other,
    };
    Ok(Verdict {
        ptp: Ptp { lock, ..ptp },
        fix: Some(fix),
    })
}

/// Says why media time does not count as the grandmaster's.
fn adrift(ptp: &Ptp, offset: TimeSpan, fix: Option<String>) -> String {
    format!(
        "CLOCK_TAI is {:.3} s {} the grandmaster {} in domain {}; {}",
        offset.abs().as_nanos() as f64 / 1e9,
        if offset < TimeSpan::ZERO {
            "behind"
        } else {
            "ahead of"
        },
        ptp.grandmaster().unwrap_or_default(),
        ptp.domain,
        fix.as_deref()
            .unwrap_or("ptp4l has yet to steer its clock there")
    )
}

impl Report {
    /// Whether a clock that now reads `time` can be the one that stamped the latest Sync.
    fn synced_by(&self, time: TimeSpan) -> bool {
        let ages = TimeSpan::ZERO - FOLLOWING_WITHIN..=SYNC_AGE;
        self.latest_sync
            .is_none_or(|arrival| ages.contains(&(time - arrival)))
    }

    /// How far behind PTP time a `ptp4l` that stamps in software holds `CLOCK_REALTIME`.
    ///
    /// As a grandmaster it serves that clock as it is (linuxptp 3.1.1, `clock_utc_correct`).
    fn system_clock_lag(&self) -> TimeSpan {
        match self.utc_offset {
            Some(offset) if self.ptp.lock != Lock::Grandmaster => offset,
            _ => TimeSpan::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAP: TimeSpan = TimeSpan::from_secs(37);
    const NONE: TimeSpan = TimeSpan::ZERO;
    /// The grandmaster's time.
    const TIME: TimeSpan = TimeSpan::from_secs(1_800_000_000);

    /// A host whose `ptp4l` is locked, after linuxptp 3.1.1. `clock_utc_correct` of clock.c, and
    /// `clock_handle_leap` of phc2sys.c, hold `CLOCK_REALTIME` behind PTP time by the UTC offset,
    /// or by nothing on an ARB timescale. Both set the kernel's offset only if it is traceable.
    #[derive(Clone, Copy)]
    struct Host {
        in_hardware: bool,
        is_arbitrary: bool,
        kernel_offset: TimeSpan,
        /// How far the system clock has gone from the PHC, since `phc2sys` stalled.
        drift: TimeSpan,
        can_read_phc: bool,
    }

    const GOOD: Host = Host {
        in_hardware: true,
        is_arbitrary: false,
        kernel_offset: LEAP,
        drift: NONE,
        can_read_phc: true,
    };

    impl Host {
        fn verdict(self) -> Result<Verdict, String> {
            let realtime = TIME - if self.is_arbitrary { NONE } else { LEAP } + self.drift;
            let now = Now {
                tai: realtime + self.kernel_offset,
                tai_offset: self.kernel_offset,
            };
            let measured = ClockOffset {
                offset: now.tai - TIME,
                uncertainty: TimeSpan::from_micros(1),
            };
            let measured = match self.can_read_phc {
                true => Ok(measured),
                false => Err(io::ErrorKind::PermissionDenied.into()),
            };

            let mut report = Report {
                ptp: Ptp {
                    grandmaster: [1; 8],
                    domain: 127,
                    lock: Lock::Locked,
                    offset: NONE,
                },
                clock: PortClock::OfInterface("eth1".to_owned()),
                utc_offset: (!self.is_arbitrary).then_some(LEAP),
                latest_sync: Some(TIME - TimeSpan::from_millis(100)),
            };
            if self.in_hardware {
                return judge(&report, evidence_of(2, measured), now);
            }
            report.clock = PortClock::System;
            report.latest_sync = Some(realtime);
            judge(&report, Evidence::SystemClock, now)
        }

        fn lock(self) -> Option<Lock> {
            Some(self.verdict().ok()?.ptp.lock)
        }
    }

    #[test]
    fn a_grandmaster_is_named_only_if_the_tai_offset_suits_its_timescale() {
        for in_hardware in [true, false] {
            for (is_arbitrary, kernel_offset, fault) in [
                (false, LEAP, None),
                (false, NONE, Some("37.000 s behind")),
                (true, NONE, None),
                (true, LEAP, Some("37.000 s ahead of")),
            ] {
                let host = Host {
                    in_hardware,
                    is_arbitrary,
                    kernel_offset,
                    ..GOOD
                };
                let Some(fault) = fault else {
                    assert_eq!(host.lock(), Some(Lock::Locked));
                    continue;
                };
                let cause = host.verdict().err().expect(fault);
                assert!(cause.contains(fault), "{cause}");
                assert!(cause.contains("TAI offset"), "{cause}");
            }
        }
    }

    #[test]
    fn a_stalled_phc2sys_loses_the_lock_and_then_the_grandmaster() {
        let after = |micros| Host {
            drift: TimeSpan::from_micros(micros),
            ..GOOD
        };
        assert_eq!(after(11).lock(), Some(Lock::Locked));
        assert_eq!(after(-20_000).lock(), None);

        let drifting = after(-12).verdict().unwrap();
        assert_eq!(drifting.ptp.lock, Lock::Acquiring);
        assert_eq!(drifting.ptp.offset, TimeSpan::from_micros(-12));
        assert!(drifting.fix.unwrap().contains("phc2sys"));
    }

    #[test]
    fn a_phc_that_cannot_be_read_gives_no_lock_and_still_shows_a_wrong_second() {
        let host = Host {
            can_read_phc: false,
            ..GOOD
        };
        let verdict = host.verdict().unwrap();
        assert_eq!(verdict.ptp.lock, Lock::Unverified);
        assert!(verdict.fix.unwrap().contains("/dev/ptp2"));

        let unset = Host {
            kernel_offset: NONE,
            ..host
        };
        assert_eq!(unset.lock(), None);
        let arbitrary = Host {
            is_arbitrary: true,
            ..host
        };
        assert_eq!(arbitrary.lock(), None);
    }
}
