//! The sender's SDP file, kept true as the signal and the clock change.

use crate::summary::Summary;
use grainline_io::replace_file;
use grainline_net::host::{clock, ptp_state};
use grainline_proto::Result;
use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Lock, Origin, Ptp};
use serde_json::json;
use std::path::Path;

const ASK_EVERY: TimeSpan = TimeSpan::from_secs(2);

pub struct Announcer<'a> {
    file: Option<&'a Path>,
    socket: Option<&'a Path>,
    origin: Origin,
    /// Or why the clock is free-running.
    clock: Result<Ptp, String>,
    asked: grainline_proto::media::SteadyTime,
}

impl<'a> Announcer<'a> {
    pub fn new(file: Option<&'a Path>, socket: Option<&'a Path>, origin: Origin) -> Self {
        Self {
            file,
            socket,
            origin,
            clock: ptp_state(socket),
            asked: clock::steady(),
        }
    }

    /// `write` gives the text.
    pub fn announce(&mut self, write: &dyn Fn(&Origin) -> String) -> Result<()> {
        self.origin.version =
            (self.origin.version + 1).max(clock::tai().since_epoch().as_secs() as u64);
        self.origin.ptp = self.clock.clone().ok();
        self.file
            .map_or(Ok(()), |path| replace_file(path, write(&self.origin)))
    }

    /// Call it often. It tells of a new grandmaster or lock state, and writes the file again.
    pub fn follow_clock(&mut self, write: &dyn Fn(&Origin) -> String) {
        if clock::steady() < self.asked + ASK_EVERY {
            return;
        }
        let essence = |clock: &Result<Ptp, String>| {
            clock.as_ref().ok().map(|&ptp| Ptp {
                offset: TimeSpan::ZERO,
                ..ptp
            })
        };
        let before = essence(&self.clock);
        (self.clock, self.asked) = (ptp_state(self.socket), clock::steady());
        if essence(&self.clock) != before {
            log::warn!("the clock has changed: {}", self.describe());
            _ = self
                .announce(write)
                .inspect_err(|error| log::warn!("{error}"));
        }
    }

    pub fn describe(&self) -> String {
        let state = self
            .clock
            .as_ref()
            .map_or_else(|cause| format!("free-running: {cause}"), Ptp::to_string);
        match clock::tai_offset() {
            TimeSpan::ZERO => format!(
                "{state}; the kernel's TAI offset is unset, so timestamps are 37 s behind PTP time"
            ),
            _ => state,
        }
    }

    pub fn summarise(&self, summary: &mut Summary) {
        let ptp = self.clock.as_ref().ok();
        summary.row("clock", self.describe());
        summary.keys(json!({"clock": {
            "state": ptp.map_or("free-running", |ptp| ["locked", "acquiring", "grandmaster", "free-running"][ptp.lock as usize]),
            "grandmaster": ptp.and_then(Ptp::grandmaster),
            "domain": ptp.map(|ptp| ptp.domain),
            "offset_ns": ptp.filter(|ptp| ptp.lock != Lock::Searching).map(|ptp| ptp.offset),
            "tai_offset": clock::tai_offset().as_secs(),
        }}));
    }
}
