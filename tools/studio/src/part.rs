//! The entry of every process that the supervisor starts.

use crate::folders::Folders;
use crate::jobs::{JobReport, Outcome, Work};
use crate::message::{read_message, write_message};
use crate::{copier, edit, web, worker};
use grainline_proto::{Error, Result};

/// Does the job with this key, or with none runs the web process.
pub fn run_part(folders: Folders, job: Option<&str>) -> Result<()> {
    let Some(key) = job else {
        return web::run(folders);
    };

    let done = match read_message(&folders.job_file(key)) {
        Some(Work::Copy(spec)) => copier::run(&folders, key, &spec),
        Some(Work::Ports { interfaces, .. }) => {
            worker::run(&folders, key, &interfaces).and(Ok(Outcome::Stopped))
        }
        Some(Work::Trial { file }) => edit::try_file(&folders, &file),
        Some(Work::OfEarlierRelease) | None => Err(Error::failed(format!(
            "the job {key} cannot be read; after an upgrade, start `grainline run` again"
        ))),
    };

    let outcome = match &done {
        Ok(outcome) => outcome.clone(),
        Err(error) => Outcome::Failed {
            cause: error.to_string(),
        },
    };
    // Without the report, the supervisor still sees that the process has ended.
    _ = write_message(
        &folders.report_file(key),
        &JobReport {
            alarms: Vec::new(),
            outcome: Some(outcome),
        },
    );
    done.and(Ok(()))
}
