//! What is known of other nodes' senders, and when the registry is to be asked again.
//!
//! A thread of its own does the asking, so that no request ever waits for the list.

use crate::nmos::{Listing, PlantSender};
use crate::state::State;
use grainline_proto::Result;
use grainline_proto::media::{SteadyTime, TimeSpan};
use std::collections::BTreeMap;
use std::sync::Arc;
use uuid::Uuid;

/// The pause between two readings of the registry while someone looks at the sources.
const WANTED_PAUSE: TimeSpan = TimeSpan::from_secs(2);
/// The pause while nobody does.
const IDLE_PAUSE: TimeSpan = TimeSpan::from_secs(60);

/// The registry's senders, as they were last listed.
#[derive(Default)]
pub struct Directory {
    /// The last listing that succeeded.
    listing: Arc<Listing>,
    /// The Query API that gave it.
    answering: Option<String>,
    /// Senders that receivers are connected to and the registry lists no longer. An operator needs
    /// a source's name most of all once it has gone.
    departed: BTreeMap<Uuid, PlantSender>,
    last_attempt: Option<Attempt>,
    /// Whether the sources have been asked for since then.
    is_wanted: bool,
}

/// One reading of the registry.
struct Attempt {
    /// The Query APIs that there were to ask.
    servers: Vec<String>,
    ended: SteadyTime,
    failure: Option<String>,
}

/// A listing, and the Query API that gave it.
pub struct Answer {
    /// The URL of the Query API's server.
    pub server: String,
    /// What it lists.
    pub listing: Listing,
}

impl Directory {
    /// Returns the last listing that succeeded.
    pub fn listing(&self) -> Arc<Listing> {
        self.listing.clone()
    }

    /// Returns a sender that is listed, or was when a receiver was connected to it.
    pub fn sender(&self, id: Uuid) -> Option<&PlantSender> {
        self.listing.senders.get(&id).or(self.departed.get(&id))
    }

    /// Notes that someone looks at the sources, so that they are read again soon.
    pub fn want(&mut self) {
        self.is_wanted = true;
    }

    /// Returns whether the sources have been asked for since the last reading.
    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    /// Returns the Query APIs in the order in which to ask them: first the one that last answered.
    pub fn preferred(&self, servers: &[String]) -> Vec<String> {
        let mut servers = servers.to_vec();
        servers.sort_by_key(|server| Some(server) != self.answering.as_ref());
        servers
    }

    /// Returns whether the registry, whose Query API is at one of `servers`, is to be read now.
    pub fn is_due(&self, servers: &[String], now: SteadyTime) -> bool {
        let Some(attempt) = &self.last_attempt else {
            return !servers.is_empty();
        };
        let pause = if self.is_wanted {
            WANTED_PAUSE
        } else {
            IDLE_PAUSE
        };
        attempt.servers != servers || now - attempt.ended >= pause
    }

    /// Takes the outcome of a reading, which is `None` if there was no registry to ask.
    ///
    /// A failure keeps the last list, since its senders are most likely still there.
    pub fn update(
        &mut self,
        servers: Vec<String>,
        outcome: Result<Option<Answer>>,
        state: &State,
        now: SteadyTime,
    ) {
        self.is_wanted = false;
        self.last_attempt = Some(Attempt {
            servers,
            ended: now,
            failure: outcome.as_ref().err().map(ToString::to_string),
        });
        let Ok(answer) = outcome else {
            return;
        };

        let peers = state.connections.values().filter_map(|own| own.peer);
        let known = peers.filter_map(|id| Some((id, self.sender(id)?.clone())));
        self.departed = known.collect();

        self.answering = answer.as_ref().map(|answer| answer.server.clone());
        self.listing = Arc::new(answer.map(|answer| answer.listing).unwrap_or_default());
    }

    /// Says why the list may not be what the registry at `servers` holds, if that is so.
    pub fn error(&self, servers: &[String]) -> Option<String> {
        if servers.is_empty() {
            return None;
        }
        let attempt = self.last_attempt.as_ref();
        let Some(attempt) = attempt.filter(|attempt| attempt.servers == servers) else {
            return Some("the NMOS registry has not been read yet".to_owned());
        };

        let gaps = &self.listing.gaps;
        match &attempt.failure {
            Some(cause) => Some(format!(
                "the NMOS registry cannot be read, so other nodes' sources may be missing or out \
                 of date: {cause}"
            )),
            None if gaps.is_empty() => None,
            None => Some(format!(
                "some of the NMOS registry's sources are left out: {}",
                gaps.join("; ")
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Connection;
    use grainline_proto::Error;
    use grainline_proto::wire::sdp::Kind;

    fn at(seconds: i64) -> SteadyTime {
        SteadyTime::EPOCH + TimeSpan::from_secs(seconds)
    }

    fn answer(ids: &[Uuid], gaps: &[&str]) -> Result<Option<Answer>> {
        let sender = PlantSender {
            kind: Kind::Video,
            is_sdi: false,
            label: "Camera".to_owned(),
            node: None,
            format: String::new(),
            active: true,
        };
        let listing = Listing {
            senders: ids.iter().map(|&id| (id, sender.clone())).collect(),
            gaps: gaps.iter().map(ToString::to_string).collect(),
        };
        let server = "second".to_owned();
        Ok(Some(Answer { server, listing }))
    }

    #[test]
    fn it_reads_often_only_when_wanted_and_keeps_what_an_operator_needs() {
        let servers = vec!["first".to_owned(), "second".to_owned()];
        let [routed, other] = [1, 2].map(Uuid::from_u128);
        let mut state = State::default();
        let connection = Connection {
            peer: Some(routed),
            ..Connection::default()
        };
        state.connections.insert(Uuid::nil(), connection);

        let mut directory = Directory::default();
        assert!(!directory.is_due(&[], at(0)) && directory.is_due(&servers, at(0)));
        assert!(directory.error(&servers).unwrap().contains("not been read"));

        directory.update(
            servers.clone(),
            answer(&[routed, other], &[]),
            &state,
            at(0),
        );
        assert_eq!(directory.error(&servers), None);
        assert_eq!(directory.preferred(&servers), ["second", "first"]);
        assert!(!directory.is_due(&servers, at(59)) && directory.is_due(&servers, at(60)));
        assert!(directory.is_due(&servers[..1], at(0)));
        directory.want();
        assert!(!directory.is_due(&servers, at(1)) && directory.is_due(&servers, at(2)));

        directory.update(servers.clone(), Err(Error::failed("down")), &state, at(2));
        assert!(directory.error(&servers).unwrap().ends_with("down"));
        assert_eq!(directory.listing().senders.len(), 2);

        for _reading in 0..2 {
            directory.update(servers.clone(), answer(&[], &["cut"]), &state, at(4));
            assert!(directory.sender(routed).is_some() && directory.sender(other).is_none());
        }
        assert!(
            directory
                .error(&servers)
                .unwrap()
                .ends_with("left out: cut")
        );
    }
}
