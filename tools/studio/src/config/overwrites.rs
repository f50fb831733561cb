//! Refusing a channel file that would have one of its own inputs written over.
//!
//! A session checks its own files, but a channel's source, senders and sinks are separate sessions
//! that meet only on the bus. So the check is made here, across all the channels.

use crate::plan::{Channel, Plan};
use grainline_proto::{Result, refuse};
use grainline_session::files::{check_distinct, check_writable};
use grainline_session::sink_files;
use grainline_session::spec::is_recording;
use std::path::{Path, PathBuf};

/// Checks what the channels write against what they read, and against `channel_file` itself.
pub fn check_overwrites(plan: &Plan, channel_file: &Path) -> Result<()> {
    let mut inputs = vec![channel_file.to_owned()];
    for channel in &plan.channels {
        inputs.extend(
            read_by(channel)
                .into_iter()
                .map(|name| plan.folder.join(name)),
        );
    }
    inputs.retain(|path| path.is_file());
    let inputs: Vec<&Path> = inputs.iter().map(PathBuf::as_path).collect();

    let mut written = Vec::new();
    for channel in &plan.channels {
        check_channel(channel, &plan.folder, &inputs, &mut written)
            .map_err(|error| error.within(&channel.line))?;
    }
    Ok(())
}

/// `written` has the files of the senders so far.
fn check_channel(
    channel: &Channel,
    folder: &Path,
    inputs: &[&Path],
    written: &mut Vec<PathBuf>,
) -> Result<()> {
    for sender in &channel.senders {
        let files = &sender.spec.files;
        for name in [&files.sdp, &files.pcap].into_iter().flatten() {
            if name == "-" {
                refuse!("a channel has no standard output to write to; name a file");
            }
            let path = folder.join(name);
            check_writable(&[&path])?;
            written.push(path);
        }
    }
    let outputs: Vec<&Path> = written.iter().map(PathBuf::as_path).collect();
    check_distinct(inputs, &outputs)?;

    for copy in &channel.sinks {
        // A recording's files are numbered, so it never writes to its own name.
        for name in sink_files(&copy.sinks)?
            .iter()
            .filter(|name| !is_recording(name))
        {
            check_distinct(inputs, &[&folder.join(name)])?;
        }
    }
    Ok(())
}

fn read_by(channel: &Channel) -> Vec<&Path> {
    let sources = channel
        .producer
        .iter()
        .flat_map(|producer| producer.source.files());
    let captures = channel
        .receiver
        .iter()
        .filter_map(|receiver| receiver.spec.reception.pcap.as_deref());
    sources.chain(captures).collect()
}
