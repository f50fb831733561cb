//! `grainline recover`: closing recordings that were left open.

use crate::summary::Summary;
use grainline_io::ffmpeg::recover;
use grainline_io::record::{Recovery, recordings_in};
use grainline_net::host::drop_privileges;
use grainline_proto::{Error, Result};
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// The recordings, or folders of them
    #[arg(required = true, value_name = "RECORDING")]
    recordings: Vec<PathBuf>,
}

/// Closes each recording that it can, and then fails if there was one that it could not.
pub fn run(options: Options, summary: &mut Summary) -> Result<()> {
    drop_privileges(false);
    let mut files = Vec::new();
    for path in options.recordings {
        if path.is_dir() {
            files.extend(recordings_in(&path)?);
        } else {
            files.push(path);
        }
    }
    if files.is_empty() {
        summary.row("found", "no recording");
    }

    let mut objects = Vec::new();
    let mut first_error = None;
    for file in files {
        let name = file.display().to_string();
        match recover(&file) {
            Ok(Recovery::Closed { frames }) => {
                summary.row("closed", format!("{name}: {frames} frames"));
                objects.push(json!({"name": name, "result": "closed", "frames": frames}));
            }
            Ok(Recovery::NotNeeded) => {
                summary.row("whole", format!("{name} was closed already"));
                objects.push(json!({"name": name, "result": "closed_already"}));
            }
            outcome @ (Ok(Recovery::BeingWritten) | Err(_)) => {
                let error = outcome.err().unwrap_or_else(|| {
                    Error::input(format!(
                        "{name} is still being written; stop its recorder, which closes it"
                    ))
                });
                summary.row("left", error.to_string());
                objects.push(json!({"name": name, "result": "left", "error": error.to_string()}));
                first_error.get_or_insert(error);
            }
        }
    }
    summary.keys(json!({"recordings": objects}));
    first_error.map_or(Ok(()), Err)
}
