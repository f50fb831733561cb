//! Closing the recordings that a killed recorder or a power cut has left open.

use crate::plan::Plan;
use grainline_io::ffmpeg::recover;
use grainline_io::record::{Recovery, files_left_open};
use grainline_net::host::drop_privileges;
use grainline_session::spec::is_recording;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

/// Closes recordings on threads of its own, since a compressed one takes as long as to copy it.
#[derive(Default)]
pub struct Recoveries {
    threads: Vec<JoinHandle<()>>,
}

impl Recoveries {
    /// Starts on whatever is open of every channel's recordings. Those still being written are left.
    pub fn start(&mut self, plan: &Plan) {
        self.threads.retain(|thread| !thread.is_finished());
        let names = recording_names(plan);
        let started = thread::Builder::new()
            .name("recover".to_owned())
            .spawn(move || close_all(&names));
        match started {
            Ok(thread) => self.threads.push(thread),
            Err(error) => log::warn!("cannot look for recordings that were left open: {error}"),
        }
    }

    /// Waits for all that have been started.
    pub fn finish(self) {
        for thread in self.threads {
            _ = thread.join();
        }
    }
}

/// The names that the plan's recordings are numbered from.
fn recording_names(plan: &Plan) -> Vec<PathBuf> {
    let mut names = Vec::new();
    for channel in &plan.channels {
        names.push(plan.recordings.join(format!("{}.mxf", channel.name)));
        let sinks = channel.sinks.iter().flat_map(|copy| &copy.sinks.to);
        names.extend(
            sinks
                .filter(|name| is_recording(name))
                .map(|name| plan.folder.join(name)),
        );
    }
    names
}

fn close_all(names: &[PathBuf]) {
    drop_privileges(false);
    for file in names.iter().flat_map(|name| files_left_open(name)) {
        match recover(&file) {
            Ok(Recovery::Closed { frames }) => log::info!(
                "{} was left open, and has been closed with {frames} frames",
                file.display()
            ),
            Ok(Recovery::NotNeeded | Recovery::BeingWritten) => {}
            Err(error) => log::warn!("{error}"),
        }
    }
}
