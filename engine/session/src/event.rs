//! What a session tells its caller as it runs.

use grainline_net::alarm::{Alarm, AlarmChange, Alarms};
use grainline_proto::media::{Signal, TimeSpan};
use grainline_proto::wire::sdp::{Kind, Ptp};
use std::fmt;
use std::net::SocketAddrV4;

/// Something that has happened in a session. Its `Display` is a sentence for a log.
#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A sender has found the state of the clock that it starts on.
    ClockFound(ClockState),
    /// The clock has another grandmaster, or has gained or lost its lock.
    ClockChanged(ClockState),
    /// A sender has started, or has started afresh with another signal or address.
    Sending {
        /// What is sent.
        signal: Signal,
        /// Where each flow and path goes.
        addresses: Vec<SocketAddrV4>,
    },
    /// A receiver is reading packets to find out what its stream holds.
    Detecting {
        /// Where it listens.
        addresses: Vec<SocketAddrV4>,
    },
    /// A receiver is ready for its stream, or for one that has taken its place.
    Listening {
        /// What it expects to deliver.
        signal: Signal,
        /// Where it listens.
        addresses: Vec<SocketAddrV4>,
    },
    /// A received flow's timestamps have stepped, and what it carries has been kept in its place.
    TimestampsStepped {
        /// The flow.
        flow: Kind,
        /// The size of the last step.
        by: TimeSpan,
        /// The steps since the session was last polled.
        times: u64,
    },
    /// A receiver's SDP states something that is not honoured, and this sentence says what.
    SdpWarning(String),
    /// A received flow's clock has drifted so far that it is followed from now on.
    DriftFollowed {
        /// The flow.
        flow: Kind,
        /// How much faster its clock runs than the video's, in parts a million.
        ppm: i32,
    },
    /// An alarm has begun, or its details have changed.
    AlarmRaised(Alarm),
    /// An alarm has ended.
    AlarmCleared(Alarm),
}

impl Event {
    /// The level at which a log should show it.
    pub fn level(&self) -> log::Level {
        match self {
            Self::AlarmRaised(_)
            | Self::ClockChanged(_)
            | Self::TimestampsStepped { .. }
            | Self::DriftFollowed { .. }
            | Self::SdpWarning(_) => log::Level::Warn,
            _ => log::Level::Info,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::ClockFound(clock) => write!(f, "the clock is {clock}"),
            Self::ClockChanged(clock) => write!(f, "the clock has changed: {clock}"),
            Self::Sending { signal, addresses } => {
                write!(f, "sending {signal} to {}", listed(addresses))
            }
            Self::Detecting { addresses } => {
                write!(
                    f,
                    "listening on {} to find the stream's format",
                    listed(addresses)
                )
            }
            Self::Listening { signal, addresses } => {
                write!(f, "listening on {} for {signal}", listed(addresses))
            }
            Self::TimestampsStepped { flow, by, times } => {
                write!(f, "the {}'s timestamps stepped ", flow.noun())?;
                if *times > 1 {
                    write!(f, "{times} times, the last ")?;
                }
                write!(
                    f,
                    "by {:+.3} s, and it has been realigned",
                    by.as_secs_f64()
                )
            }
            Self::SdpWarning(warning) => f.write_str(warning),
            Self::DriftFollowed { flow, ppm } => {
                let noun = flow.noun();
                write!(
                    f,
                    "the {noun}'s clock drifts by {ppm:+} ppm, and is followed"
                )?;
                match flow {
                    Kind::Audio => f.write_str("; PCM is resampled from now on"),
                    Kind::Video | Kind::Ancillary => Ok(()),
                }
            }
            Self::AlarmRaised(alarm) => write!(f, "ALARM: {alarm}"),
            Self::AlarmCleared(alarm) => write_recovery(alarm, f),
        }
    }
}

fn write_recovery(alarm: &Alarm, f: &mut fmt::Formatter) -> fmt::Result {
    match alarm {
        Alarm::PathDown { path } => write!(f, "path {path} is back"),
        Alarm::FlowOffPath { flow, path } => {
            write!(f, "path {path} no longer lacks only the {}", flow.noun())
        }
        Alarm::QuadLinkDown { link } => write!(f, "link {link} of the four is back"),
        Alarm::InterfaceDown { interface } => write!(f, "the link of {interface} is up again"),
        Alarm::NextHopSilent { address, interface } => {
            write!(f, "{address} answers ARP on {interface} now")
        }
        Alarm::FlowNotSent { flow, address, .. } => {
            write!(
                f,
                "the {} is no longer held back from {address}",
                flow.noun()
            )
        }
        Alarm::PacingNotHeld { declared, .. } => write!(f, "the sender is {declared} again"),
        Alarm::SinkFailed { sink, .. } => write!(f, "the sink {sink} is working again"),
        Alarm::SinkSlow { .. } => f.write_str("the sinks have stopped losing frames"),
        Alarm::SourceSlow => f.write_str("the source keeps its frame rate again"),
        Alarm::BusReaderSlow { channel } => {
            write!(f, "the frames of {channel} are taken in time again")
        }
        Alarm::NoInputSignal { card } => write!(f, "the signal at {card} is back"),
        Alarm::BusWriterGone { channel } => write!(f, "{channel} is back"),
        Alarm::FilterRestarting { .. } => f.write_str("the filter runs again"),
        Alarm::NoFrames { .. } => f.write_str("the stream's packets arrive now"),
        Alarm::WrongFormat { .. } => f.write_str("the stream no longer contradicts its SDP"),
        Alarm::FlowMissing { flow } => write!(f, "the {} is no longer missing", flow.noun()),
        Alarm::FlowShifted { flow, .. } => write!(f, "the {} is no longer shifted", flow.noun()),
        Alarm::TimestampsIrregular { flow } => {
            write!(f, "the {}'s timestamps advance evenly again", flow.noun())
        }
        Alarm::WrongFrameRate { .. } => f.write_str("the video has its stated rate again"),
        Alarm::WrongSampleRate { .. } => f.write_str("the audio has its stated rate again"),
        Alarm::WrongAudioFormat { .. } => f.write_str("the audio has its stated format again"),
        Alarm::SdiRefused { .. } => f.write_str("the signal can be received again"),
        Alarm::SdpRefused { .. } => f.write_str("the SDP file can be followed again"),
        Alarm::FlowNotJoined { .. } => f.write_str("every flow that is wanted has been joined"),
        Alarm::StreamFailed { .. } => f.write_str("the stream has stopped failing"),
    }
}

/// Addresses with commas between them.
pub(crate) fn listed(addresses: &[SocketAddrV4]) -> String {
    addresses
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}

/// What is known of the clock that a sender stamps its packets by.
#[derive(Debug, Clone, PartialEq)]
pub struct ClockState {
    /// How media time stands to PTP, or why the clock is free-running.
    pub ptp: Result<Ptp, String>,
    /// TAI less UTC as the kernel has it, which is zero until something sets it.
    pub tai_offset: TimeSpan,
}

impl fmt::Display for ClockState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.ptp {
            Ok(ptp) => write!(f, "{ptp}")?,
            Err(cause) => write!(f, "free-running: {cause}")?,
        }

        // Where a grandmaster is named, the offset has been found to suit its timescale.
        let follows = self
            .ptp
            .as_ref()
            .is_ok_and(|ptp| ptp.grandmaster().is_some());
        if self.tai_offset == TimeSpan::ZERO && !follows {
            f.write_str(
                "; the kernel's TAI offset is unset, so timestamps are 37 s behind PTP time",
            )?;
        }
        Ok(())
    }
}

/// A session's alarms, and the events that its caller has yet to take.
#[derive(Default)]
pub(crate) struct Journal {
    pub alarms: Alarms,
    events: Vec<Event>,
}

impl Journal {
    /// Adds an event, after the alarms that came before it.
    pub fn record(&mut self, event: Event) {
        self.collect_alarms();
        self.events.push(event);
    }

    /// Everything since the last call, in order.
    pub fn take(&mut self) -> Vec<Event> {
        self.collect_alarms();
        std::mem::take(&mut self.events)
    }

    /// Takes out the warnings about SDPs, and leaves the other events.
    pub fn take_sdp_warnings(&mut self) -> Vec<Event> {
        let is_warning = |event: &mut Event| matches!(event, Event::SdpWarning(_));
        self.events.extract_if(.., is_warning).collect()
    }

    fn collect_alarms(&mut self) {
        self.events.extend(
            self.alarms
                .take_changes()
                .into_iter()
                .map(|change| match change {
                    AlarmChange::Raised(alarm) => Event::AlarmRaised(alarm),
                    AlarmChange::Cleared(alarm) => Event::AlarmCleared(alarm),
                }),
        );
    }
}
