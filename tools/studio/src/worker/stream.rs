//! One stream's thread: it polls the stream's session, gives it new settings, and reports on it.

use super::reporter::Reporter;
use super::status::StreamStatus;
use crate::folders::Folders;
use crate::jobs::is_worth_logging;
use grainline_net::runtime::progress::{self, Activity, Actor};
use grainline_proto::Error;
use grainline_proto::media::TimeSpan;
use grainline_session::spec::{ReceiveSpec, SendSpec};
use grainline_session::{Event, PortPool, ReceiveSession, SendSession, Session};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

/// Between two polls of a session. New settings cut it short.
const POLL: Duration = Duration::from_millis(10);

/// What one stream is to do.
#[derive(Clone, PartialEq)]
pub enum StreamSettings {
    Send(Box<SendSpec>),
    Receive(Box<ReceiveSpec>),
}

impl StreamSettings {
    /// A capture may be a pipe, whose other end is waited for.
    fn activity(&self) -> Activity {
        let capture = match self {
            Self::Send(spec) => &spec.files.pcap,
            Self::Receive(spec) => &spec.reception.pcap,
        };
        match capture {
            Some(_) => Activity::Waiting,
            None => Activity::Working,
        }
    }
}

enum Stream {
    Sending(Box<SendSession>),
    Receiving(Box<ReceiveSession>),
    /// The settings can never work on this machine.
    Refused(Error),
}

/// Runs a stream until `changes` is closed.
pub fn run(
    key: &str,
    mut settings: StreamSettings,
    changes: &Receiver<StreamSettings>,
    pool: &PortPool,
    folders: &Folders,
) {
    progress::watch_thread(Actor::Control);
    let mut stream = Stream::new(&settings, pool);
    let mut reporter = Reporter::new(folders.file_of(key, "status"));

    loop {
        progress::begin(settings.activity());
        for event in stream.poll() {
            if matches!(
                event,
                Event::AlarmRaised(_)
                    | Event::AlarmCleared(_)
                    | Event::TimestampsStepped { .. }
                    | Event::DriftFollowed { .. }
                    | Event::SdpWarning(_)
            ) && is_worth_logging(&event)
            {
                log::log!(event.level(), "{key}: {event}");
            }
        }
        if reporter.is_due() {
            reporter.report(stream.status());
        }

        match changes.recv_timeout(POLL) {
            Ok(changed) => {
                let latest = changes.try_iter().last().unwrap_or(changed);
                stream = stream.changed(&settings, &latest, pool);
                settings = latest;
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return stream.finish(),
        }
    }
}

impl Stream {
    fn new(settings: &StreamSettings, pool: &PortPool) -> Self {
        match settings.clone() {
            StreamSettings::Send(spec) => Self::Sending(Box::new(SendSession::new(*spec, pool))),
            StreamSettings::Receive(spec) => match ReceiveSession::new(*spec, pool) {
                Ok(session) => Self::Receiving(Box::new(session)),
                Err(error) => Self::Refused(error),
            },
        }
    }

    /// A new connection is made within the session, so its counts go on and its bus stays open.
    fn changed(self, old: &StreamSettings, new: &StreamSettings, pool: &PortPool) -> Self {
        match (self, old, new) {
            (Self::Sending(mut session), _, StreamSettings::Send(spec)) => {
                session.reconfigure(SendSpec::clone(spec));
                Self::Sending(session)
            }
            (
                Self::Receiving(mut session),
                StreamSettings::Receive(old),
                StreamSettings::Receive(new),
            ) if differs_only_in_connection(old, new) => {
                session.switch(new.stream.clone(), new.network.clone());
                Self::Receiving(session)
            }
            (other, ..) => {
                other.finish();
                Self::new(new, pool)
            }
        }
    }

    fn poll(&mut self) -> Vec<Event> {
        match self {
            Self::Sending(session) => session.poll(TimeSpan::ZERO),
            Self::Receiving(session) => session.poll(TimeSpan::ZERO),
            Self::Refused(_) => Vec::new(),
        }
    }

    fn status(&mut self) -> StreamStatus {
        match self {
            Self::Sending(session) => StreamStatus {
                has_ended: session.is_finished(),
                ..session.status().into()
            },
            Self::Receiving(session) => StreamStatus {
                has_ended: session.is_finished(),
                ..session.status().into()
            },
            Self::Refused(error) => StreamStatus::failed(error),
        }
    }

    fn finish(self) {
        match self {
            Self::Sending(session) => drop(session.finish()),
            Self::Receiving(session) => drop(session.finish()),
            Self::Refused(_) => {}
        }
    }
}

fn differs_only_in_connection(old: &ReceiveSpec, new: &ReceiveSpec) -> bool {
    *new == ReceiveSpec {
        stream: new.stream.clone(),
        network: new.network.clone(),
        ..old.clone()
    }
}
