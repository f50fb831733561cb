//! A sender's SDP, kept true as its flows and its clock change.

use super::flows::Flows;
use crate::event::{ClockState, Event, Journal};
use crate::spec::SendSpec;
use crate::watch::Interval;
use grainline_io::replace_file;
use grainline_net::host::{clock, drop_privileges, ptp_state};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Origin, Ptp};
use grainline_proto::wire::udp::HostAddress;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

/// Between two questions to ptp4l.
const CLOCK_INTERVAL: TimeSpan = TimeSpan::from_secs(2);

/// Knows the clock, and writes the SDP again whenever anything that it states has changed.
pub struct Announcer {
    clock: ClockState,
    interval: Interval,
    /// A question to ptp4l. It is asked on a thread of its own, since the answer may be slow.
    question: Option<JoinHandle<ClockState>>,
    /// The `o=` line's version in the latest SDP.
    version: u64,
    announced: Option<Announced>,
}

/// What the latest SDP says.
struct Announced {
    flows: Flows,
    sources: Vec<HostAddress>,
    text: String,
}

fn read_clock(socket: Option<&Path>) -> ClockState {
    ClockState {
        ptp: ptp_state(socket),
        tai_offset: clock::tai_offset(),
    }
}

/// All that an SDP or an operator cares for. The offset from the grandmaster changes all the time.
fn reference(clock: &ClockState) -> Option<Ptp> {
    clock.ptp.as_ref().ok().map(|&ptp| Ptp {
        offset: TimeSpan::ZERO,
        ..ptp
    })
}

impl Announcer {
    /// Asks ptp4l for the clock's state, and waits for the answer.
    pub fn new(spec: &SendSpec) -> Self {
        Self {
            clock: read_clock(spec.files.ptp_socket.as_deref()),
            interval: Interval::starting_later(CLOCK_INTERVAL),
            question: None,
            version: 0,
            announced: None,
        }
    }

    pub fn clock(&self) -> &ClockState {
        &self.clock
    }

    /// The latest SDP.
    pub fn sdp(&self) -> Option<&str> {
        self.announced
            .as_ref()
            .map(|announced| announced.text.as_str())
    }

    /// Makes the SDP of `flows`, whose paths come from `sources`, and writes it to its file.
    pub fn announce(
        &mut self,
        spec: &SendSpec,
        flows: Flows,
        sources: Vec<HostAddress>,
    ) -> Result<()> {
        // Counting from the time keeps the version rising across restarts too.
        self.version = (self.version + 1).max(clock::tai().since_epoch().as_secs() as u64);
        let timecode = spec.source.input.timecode.as_deref();
        let origin = Origin {
            sources: sources.clone(),
            version: self.version,
            ttl: spec.marking.marking().ttl,
            drop_frame: timecode.is_some_and(|start| start.contains([';', '.'])),
            ptp: self.clock.ptp.clone().ok(),
        };

        let text = flows.sdp(&origin);
        let announced = self.announced.insert(Announced {
            flows,
            sources,
            text,
        });
        match &spec.files.sdp {
            Some(path) => replace_file(path, &announced.text),
            None => Ok(()),
        }
    }

    /// Call it often. It tells of a new grandmaster or lock state, and announces that.
    pub fn follow_clock(&mut self, spec: &SendSpec, journal: &mut Journal) {
        if self.question.is_none() && self.interval.is_due() {
            self.question = ask(spec.files.ptp_socket.clone());
        }
        let Some(Ok(clock)) = self
            .question
            .take_if(|asked| asked.is_finished())
            .map(JoinHandle::join)
        else {
            return;
        };

        let before = std::mem::replace(&mut self.clock, clock);
        if reference(&before) == reference(&self.clock) {
            return;
        }
        journal.record(Event::ClockChanged(self.clock.clone()));
        if let Some(Announced { flows, sources, .. }) = self.announced.take()
            && let Err(error) = self.announce(spec, flows, sources)
        {
            // The stream matters more than its file.
            log::warn!("{error}");
        }
    }
}

/// `None` if no thread can be started now. The question is then asked at its next turn.
fn ask(socket: Option<PathBuf>) -> Option<JoinHandle<ClockState>> {
    let question = move || {
        drop_privileges(false);
        read_clock(socket.as_deref())
    };
    thread::Builder::new()
        .name("clock".to_owned())
        .spawn(question)
        .ok()
}
