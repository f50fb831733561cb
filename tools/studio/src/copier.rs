//! The process of one source, sink, recording or proxy.

use crate::folders::Folders;
use crate::jobs::{JobAlarm, JobReport, Outcome, is_worth_logging};
use crate::message::write_message;
use crate::take::TakeReporter;
use grainline_net::host::{clock, drop_privileges};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_session::interrupt::{catch_interrupts, interrupted};
use grainline_session::spec::CopySpec;
use grainline_session::{CopySession, Event, Session};

const POLL: TimeSpan = TimeSpan::from_millis(20);

/// Runs a copy session to its end, and keeps the job's report up to date with its alarms.
pub fn run(folders: &Folders, key: &str, spec: &CopySpec) -> Result<Outcome> {
    drop_privileges(false);
    let mut session = CopySession::open(spec)?;
    catch_interrupts()?;
    let mut take = TakeReporter::of(folders, key, spec);
    session.start()?;

    let mut report = JobReport::default();
    while !session.is_finished() {
        if interrupted() {
            session.stop();
        }
        let events = session.poll(POLL);
        if let Some(take) = &mut take {
            take.watch(&session.status());
        }
        if events.is_empty() {
            continue;
        }

        for event in events {
            if is_worth_logging(&event) {
                log::log!(event.level(), "{event}");
            }
            note(&mut report.alarms, event);
        }
        // The media matters more than its report.
        _ = write_message(&folders.report_file(key), &report);
    }

    match session.finish().error {
        Some(error) => Err(error),
        None if interrupted() => Ok(Outcome::Stopped),
        None => Ok(Outcome::ReachedEnd),
    }
}

/// Keeps the latest state of each kind of alarm.
fn note(alarms: &mut Vec<JobAlarm>, event: Event) {
    let (alarm, is_active) = match event {
        Event::AlarmRaised(alarm) => (alarm, true),
        Event::AlarmCleared(alarm) => (alarm, false),
        _ => return,
    };
    let earlier = alarms
        .extract_if(.., |known| known.alarm.is_same_condition(&alarm))
        .last();
    let raised_at = match earlier {
        Some(earlier) if !is_active => earlier.raised_at,
        _ => clock::steady(),
    };
    alarms.push(JobAlarm {
        alarm,
        raised_at,
        is_active,
    });
}
