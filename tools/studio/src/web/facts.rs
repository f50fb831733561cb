//! What the status and the alarms are made from.

use super::directory::Directory;
use super::monitor::Monitor;
use super::status::PlantStatus;
use crate::folders::Folders;
use crate::nmos::Host;
use crate::plan::Plan;
use crate::state::State;
use std::collections::BTreeMap;
use uuid::Uuid;

/// What the web process itself knows, from which a status is made.
pub struct Facts<'a> {
    /// Where the other processes leave their files.
    pub folders: &'a Folders,
    /// The channel file.
    pub plan: &'a Plan,
    /// What operators and NMOS have changed.
    pub state: &'a State,
    /// The machine's NICs and clock.
    pub host: &'a Host,
    /// The URL of the NMOS registry that the node is in.
    pub registry: Option<&'a str>,
    /// The senders that the registry lists.
    pub directory: &'a Directory,
    /// What else is known of the plant's servers.
    pub plant: &'a PlantStatus,
    /// Why a receiver cannot follow its sender's format, by the receiver's id.
    pub unfollowed: &'a BTreeMap<Uuid, String>,
    /// Each channel's monitor, by the channel's name.
    pub monitors: &'a BTreeMap<String, Monitor>,
}
