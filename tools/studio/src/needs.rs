//! What a channel needs of this machine besides its NICs: folders that it can write, and cards.

use crate::plan::{Channel, Plan};
use grainline_io::decklink::Card;
use grainline_proto::{Error, Result, fail};
use grainline_session::sink_files;
use grainline_session::spec::{card_index, has_extension, is_recording};
use nix::unistd::{AccessFlags, eaccess};
use std::path::Path;

/// Each need that is not met. Nothing is created, and no card is taken from whoever has it.
pub fn unmet_needs(plan: &Plan, channel: &Channel) -> Vec<Error> {
    let mut checks = Vec::new();
    if channel.record {
        checks.push(can_make_folder(&plan.recordings).map_err(about("record")));
    }

    for copy in &channel.sinks {
        for name in sink_files(&copy.sinks).unwrap_or_default() {
            checks.push(can_write(&plan.folder.join(name)).map_err(about("to")));
        }
        for name in &copy.sinks.to {
            checks.push(has_card(name).map_err(about("to")));
        }
    }
    for sender in &channel.senders {
        let files = &sender.spec.files;
        for (key, name) in [("sdp", &files.sdp), ("pcap", &files.pcap)] {
            if let Some(name) = name {
                checks.push(can_write(&plan.folder.join(name)).map_err(about(key)));
            }
        }
    }

    if let Some(producer) = &channel.producer {
        checks.push(has_card(&producer.source.input.from).map_err(about("from")));
        for name in &producer.source.processing.with {
            checks.push(has_card(name).map_err(about("with")));
        }
    }
    if let Some(receiver) = &channel.receiver
        && let Some(capture) = &receiver.spec.reception.pcap
        && !plan.folder.join(capture).exists()
    {
        let missing = format!("there is no capture file {}", capture.display());
        checks.push(Err(Error::failed(missing)));
    }

    let mut unmet: Vec<_> = checks.into_iter().filter_map(Result::err).collect();
    unmet.dedup_by_key(|error| error.to_string());
    unmet
}

/// Puts a key in front of an error, by which its line is then found.
fn about(key: &str) -> impl Fn(Error) -> Error {
    move |error| error.within(format_args!("`{key}`"))
}

fn has_card(name: &Path) -> Result<()> {
    match card_index(name) {
        Some(index) => Card::open(index?).and(Ok(())),
        None => Ok(()),
    }
}

fn can_write(file: &Path) -> Result<()> {
    let folder = file.parent().unwrap_or(file);
    match file.metadata() {
        Ok(found) if found.is_dir() && !is_recording(file) => {
            fail!("{} is a folder; name a file", file.display())
        }
        // A pipe or a device is written where it is.
        Ok(found) if !found.is_file() => has_access(file, AccessFlags::W_OK),
        // A proxy makes its own folder.
        _ if has_extension(file, "mpd") => can_make_folder(folder),
        _ => can_write_in(folder),
    }
}

fn can_make_folder(folder: &Path) -> Result<()> {
    let nearest = folder.ancestors().find(|path| path.exists());
    can_write_in(nearest.unwrap_or(folder))
}

fn can_write_in(folder: &Path) -> Result<()> {
    if !folder.is_dir() {
        fail!(
            "there is no folder {}; make it, or name another",
            folder.display()
        );
    }
    has_access(folder, AccessFlags::W_OK | AccessFlags::X_OK)
}

fn has_access(path: &Path, access: AccessFlags) -> Result<()> {
    if let Err(cause) = eaccess(path, access) {
        fail!("cannot write to {}: {}", path.display(), cause.desc());
    }
    Ok(())
}
