//! What operators and NMOS have changed, which outlives every process.

use crate::connection::Connection;
use crate::folders::Folders;
use crate::message::write_message;
use grainline_io::refuse_replacing;
use grainline_io::{SignalSpec, read_text};
use grainline_proto::{Context, Result, refuse};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use uuid::Uuid;

const VERSION: u32 = 1;
/// Far more than the connections of the most channels take.
const MAX_BYTES: u64 = 1 << 28;

/// The contents of `state.json`. Only the web process changes it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    version: u32,
    /// The NMOS node's id, from which every other id is derived.
    pub id: Uuid,
    /// The names of the channels that an operator has stopped.
    pub stopped: BTreeSet<String>,
    /// Whether each channel records, where that differs from the channel file.
    pub recording: BTreeMap<String, bool>,
    /// The connections that have been changed, by the id of their endpoint.
    pub connections: BTreeMap<Uuid, Connection>,
    /// Each channel's last signal, so that its senders are known while it is stopped.
    pub signals: BTreeMap<String, SignalSpec>,
}

/// All that can be read of a state of any version.
#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl State {
    /// Reads and publishes the state, or starts a new one if there is none. One that cannot be read
    /// is left as it is.
    pub fn load(folders: &Folders) -> Result<Self> {
        let path = folders.state_file();
        if !path.exists() {
            let state = Self {
                version: VERSION,
                id: Uuid::new_v4(),
                ..Self::default()
            };
            state.save(folders)?;
            return Ok(state);
        }

        let name = path.display();
        let damaged = format!(
            "{name} is damaged; restore it, or remove it to start with new ids and no connections"
        );
        let text = read_text(&path, MAX_BYTES)?;
        let Versioned { version } = serde_json::from_str(&text).or_input(&damaged)?;
        if version > VERSION.into() {
            refuse!(
                "{name} is of version {version}, and this Grainline reads up to {VERSION}; use a later one"
            );
        }

        let state: Self = serde_json::from_str(&text).or_input(damaged)?;
        state.publish(folders)?;
        Ok(state)
    }

    /// Has the supervisor and the port workers follow it.
    pub fn publish(&self, folders: &Folders) -> Result<()> {
        write_message(&folders.live_state_file(), self)
    }

    /// Stores and publishes it. A crash or a power cut leaves the old state or the new.
    ///
    /// It is published once the disk has found room for it, and before the flush, which can take
    /// many frames. So after a failure the old one must be published again.
    pub fn save(&self, folders: &Folders) -> Result<()> {
        let path = folders.state_file();
        let draft = path.with_extension("draft");
        let doing = format!("cannot write {}", path.display());

        refuse_replacing(&draft)?;
        let mut file = File::create(&draft).or_failed(&doing)?;
        file.write_all(&serde_json::to_vec_pretty(self).or_failed(&doing)?)
            .or_failed(&doing)?;
        self.publish(folders)?;
        file.sync_all().or_failed(&doing)?;
        fs::rename(&draft, path).or_failed(&doing)
    }
}
