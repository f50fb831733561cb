//! The conditions of a channel's processes: their failures, and the alarms that they raise.

use super::condition::{ALARM_HOLD, Condition, Fault, Severity};
use crate::folders::Folders;
use crate::jobs::{JobAlarm, JobReport, Role};
use crate::message::read_message;
use crate::process::{Failure, Process};
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_session::Alarm;

/// A job's alarm is shown for at least this long, so that a brief one reaches the history.
const SHORTEST_ALARM: TimeSpan = TimeSpan::from_secs(1);

/// Returns the condition of a process that has failed lately, and those that it has raised.
pub fn conditions(folders: &Folders, process: &Process, now: SteadyTime) -> Vec<Condition> {
    let role = &process.job.role;
    let mut conditions = Vec::from_iter(failure(process, now));

    // A port worker's faults show in its streams, and a proxy that drops frames harms nobody.
    let has_own_alarms = !matches!(role, Role::PortWorker(_) | Role::Proxy);
    let is_down = process.failure.is_some() && process.id.is_none();
    if has_own_alarms
        && !is_down
        && let Some(report) = read_message::<JobReport>(&folders.report_file(&process.job.key))
    {
        for raised in report.alarms.iter().rev() {
            if is_shown(raised, now) {
                let text = format!("{role}: {}", raised.alarm);
                conditions.push(Condition::of_engine(&raised.alarm, text).of_part(role));
            }
        }
    }
    conditions
}

fn failure(process: &Process, now: SteadyTime) -> Option<Condition> {
    let role = &process.job.role;
    let Failure {
        cause,
        time,
        is_stall,
        ..
    } = process.failure.as_ref()?;

    let text = if process.id.is_none() {
        format!("the {role} failed: {cause}")
    } else if now - *time < ALARM_HOLD {
        format!("the {role} failed, and was restarted: {cause}")
    } else {
        return None;
    };

    let fault = if *is_stall {
        Fault::ProcessStalled
    } else {
        Fault::ProcessFailed
    };
    let mut condition = Condition::new(fault, text).of_part(role);
    if *role == Role::Proxy {
        // Only the page is without its picture.
        condition.severity = Severity::Minor;
    }
    Some(condition)
}

/// Returns whether a job's alarm stands, or is recent enough that an operator may have missed it.
fn is_shown(raised: &JobAlarm, now: SteadyTime) -> bool {
    let hold = match raised.alarm {
        // That shows as the channel's "no signal".
        Alarm::BusWriterGone { .. } => return false,
        Alarm::FilterRestarting { .. } => ALARM_HOLD,
        _ => SHORTEST_ALARM,
    };
    raised.is_active || now - raised.raised_at < hold
}
