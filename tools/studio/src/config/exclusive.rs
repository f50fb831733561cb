//! Refusing two users of what only one can have: a file, a bus channel, or a card's input or output.

use crate::plan::Plan;
use grainline_proto::{Result, refuse};
use grainline_session::spec::{bus_channel, card_index};
use std::path::{Path, PathBuf};

#[derive(PartialEq)]
enum Resource {
    File(PathBuf),
    Bus(String),
    CardInput(usize),
    CardOutput(usize),
}

/// Refuses the second user of any such thing.
pub fn check_exclusive(plan: &Plan) -> Result<()> {
    let mut taken = Vec::new();
    for channel in &plan.channels {
        taken.push((Resource::Bus(channel.name.clone()), &channel.name));
    }

    for channel in &plan.channels {
        let mut take = |key: &str, name: &Path, resource| {
            if let Some((_, user)) = taken.iter().find(|(other, _)| *other == resource) {
                let line = channel.line_of(key);
                refuse!(
                    "{line}: channel {user} has {name:?} already, and it cannot be shared; name another"
                );
            }
            taken.push((resource, &channel.name));
            Ok(())
        };

        if let Some(producer) = &channel.producer
            && let Some(Ok(index)) = card_index(&producer.source.input.from)
        {
            take(
                "from",
                &producer.source.input.from,
                Resource::CardInput(index),
            )?;
        }

        for name in channel.sinks.iter().flat_map(|copy| &copy.sinks.to) {
            if let Some(resource) = written_by(name, &plan.folder) {
                take("to", name, resource)?;
            }
        }
    }
    Ok(())
}

fn written_by(sink: &Path, folder: &Path) -> Option<Resource> {
    if let Some(index) = card_index(sink) {
        return index.ok().map(Resource::CardOutput);
    }
    if let Some(channel) = bus_channel(sink) {
        return Some(Resource::Bus(channel.ok()?.name().to_owned()));
    }

    let name = sink.to_str()?;
    let file = folder.join(name.strip_prefix("crc:").unwrap_or(name));
    let is_device = file.metadata().is_ok_and(|found| !found.is_file());
    let is_shared = is_device || name == "null" || name == "monitor";
    (!is_shared).then_some(Resource::File(file))
}
