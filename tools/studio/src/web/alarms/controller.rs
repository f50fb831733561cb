//! The conditions of the controller's own two processes: the supervisor, and this one.

use super::condition::{ALARM_HOLD, Condition, Fault, Severity};
use crate::folders::Folders;
use crate::progress::{SUPERVISOR, Vigil};
use crate::roster::Roster;
use grainline_proto::media::SteadyTime;

/// Watches the supervisor, which is this process's parent.
#[derive(Default)]
pub struct ControllerWatch {
    supervisor: Vigil,
}

impl ControllerWatch {
    /// Returns the conditions of a stalled supervisor, and of a web process that has failed lately.
    pub fn conditions(
        &mut self,
        folders: &Folders,
        roster: &Roster,
        now: SteadyTime,
    ) -> Vec<Condition> {
        let mut conditions = Vec::new();
        let mut add = |fault, part: &str, text: String| {
            let mut condition = Condition::new(fault, text).of_part(part);
            // The media goes on without either.
            condition.severity = Severity::Major;
            conditions.push(condition);
        };

        let parent = std::os::unix::process::parent_id();
        if let Some(cause) = self.supervisor.stall(folders, SUPERVISOR, parent) {
            let text = format!("the supervisor has stalled, so nothing is restarted: {cause}");
            add(Fault::ProcessStalled, SUPERVISOR, text);
        }

        if let Some(failure) = &roster.web_failure
            && now - failure.time < ALARM_HOLD
        {
            let fault = if failure.is_stall {
                Fault::ProcessStalled
            } else {
                Fault::ProcessFailed
            };
            let text = format!(
                "the web process failed, and was restarted: {}",
                failure.cause
            );
            add(fault, "web process", text);
        }
        conditions
    }
}
