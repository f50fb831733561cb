//! The process of one source, sink, recording or proxy.

use crate::folders::Folders;
use crate::jobs::{JobAlarm, JobReport, Outcome, is_worth_logging};
use crate::message::write_message;
use crate::progress::start_watchdog;
use crate::take::TakeReporter;
use grainline_io::record::unused_name;
use grainline_net::host::{clock, drop_privileges};
use grainline_net::runtime::progress::{self, Activity};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_session::interrupt::{catch_interrupts, interrupted};
use grainline_session::spec::{CopySpec, SinkSpec, has_extension, is_recording};
use grainline_session::{CopySession, Event, Session, sink_files};
use std::ffi::OsString;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

const POLL: TimeSpan = TimeSpan::from_millis(20);

/// Runs a copy session to its end, and keeps the job's report up to date with its alarms.
pub fn run(folders: &Folders, key: &str, spec: &CopySpec) -> Result<Outcome> {
    drop_privileges(false);
    let mut inputs = spec.source.files().into_iter();
    let reads_pipe = inputs.any(|name| name.exists() && !name.is_file());
    start_watchdog(folders, key, reads_pipe)?;

    let mut spec = spec.clone();
    spec.sinks.to = unused_names(&spec.sinks)?;
    let mut session = CopySession::open(&spec)?;
    catch_interrupts()?;
    let mut take = TakeReporter::of(folders, key, &spec);
    session.start()?;

    let mut report = JobReport::default();
    while !session.is_finished() {
        progress::begin(Activity::Working);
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

    // The sinks' own threads are watched while they close their files.
    progress::begin(Activity::Waiting);
    match session.finish().error {
        Some(error) => Err(error),
        None if interrupted() => Ok(Outcome::Stopped),
        None => Ok(Outcome::ReachedEnd),
    }
}

/// The sinks' names, with a numbered one in place of each that would overwrite a file.
fn unused_names(sinks: &SinkSpec) -> Result<Vec<PathBuf>> {
    let mut names = sinks.to.clone();
    for name in &mut names {
        // A recording numbers its own files, and a proxy keeps only its last seconds.
        if is_recording(name) || has_extension(name, "mpd") {
            continue;
        }
        let alone = SinkSpec {
            to: vec![name.clone()],
            ..sinks.clone()
        };
        let Some(file) = sink_files(&alone)?.into_iter().next() else {
            continue;
        };
        if file
            .metadata()
            .is_ok_and(|found| found.file_type().is_fifo())
        {
            log::info!("{} is a pipe, and stalls unless it is read", file.display());
        }

        let mut unused = OsString::from(if file == *name { "" } else { "crc:" });
        unused.push(unused_name(&file));
        *name = unused.into();
    }
    Ok(names)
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
