//! What can be wrong in a studio, where, and how badly.

use crate::config::with_toml_values;
use grainline_proto::media::{SteadyTime, TimeSpan};
use grainline_proto::wire::sdp::Kind;
use grainline_session::Alarm;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An alarm for a fault that has passed stays for this long.
pub const ALARM_HOLD: TimeSpan = TimeSpan::from_secs(10);

/// The keys of an engine's alarm that tell it from others of its code, beside its flow and path.
const PART_KEYS: [&str; 5] = ["interface", "link", "address", "sink", "card"];

/// How much an alarm matters. The worst sorts first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// A programme or a recording is being lost.
    Critical,
    /// It is impaired, or one more fault would lose it.
    Major,
    /// It goes on unharmed, and somebody should look.
    Minor,
}

impl Severity {
    /// Returns its name in the API and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Critical => "critical",
            Self::Major => "major",
            Self::Minor => "minor",
        }
    }
}

/// A fault that the studio finds by itself. The engine's are each an [`Alarm`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    NoSignal,
    LosingPackets,
    PathLosingPackets,
    FecRepairing,
    CrcErrors,
    TimingErrors,
    DroppingFrames,
    AudioLate,
    CannotFollow,
    ProcessFailed,
    ProcessStalled,
    Black,
    Freeze,
    Silence,
    GrandmasterLost,
    GrandmasterChanged,
    PtpNotLocked,
    PtpUnreachable,
    DiskLow,
    FileRefused,
    RegistryLost,
    SystemApiFailed,
    WrongPtpDomain,
    HistoryDamaged,
    HistoryNotSaved,
}

impl Fault {
    /// Returns its code in the API, the metrics and the stored history.
    pub fn code(self) -> &'static str {
        match self {
            Self::NoSignal => "no_signal",
            Self::LosingPackets => "losing_packets",
            Self::PathLosingPackets => "path_losing_packets",
            Self::FecRepairing => "fec_repairing",
            Self::CrcErrors => "crc_errors",
            Self::TimingErrors => "timing_errors",
            Self::DroppingFrames => "dropping_frames",
            Self::AudioLate => "audio_late",
            Self::CannotFollow => "cannot_follow",
            Self::ProcessFailed => "process_failed",
            Self::ProcessStalled => "process_stalled",
            Self::Black => "black",
            Self::Freeze => "freeze",
            Self::Silence => "silence",
            Self::GrandmasterLost => "grandmaster_lost",
            Self::GrandmasterChanged => "grandmaster_changed",
            Self::PtpNotLocked => "ptp_not_locked",
            Self::PtpUnreachable => "ptp_unreachable",
            Self::DiskLow => "disk_low",
            Self::FileRefused => "file_refused",
            Self::RegistryLost => "registry_lost",
            Self::SystemApiFailed => "system_api_failed",
            Self::WrongPtpDomain => "wrong_ptp_domain",
            Self::HistoryDamaged => "history_damaged",
            Self::HistoryNotSaved => "history_not_saved",
        }
    }

    fn severity(self) -> Severity {
        match self {
            Self::NoSignal | Self::ProcessFailed | Self::ProcessStalled | Self::GrandmasterLost => {
                Severity::Critical
            }
            Self::LosingPackets
            | Self::CrcErrors
            | Self::TimingErrors
            | Self::DroppingFrames
            | Self::AudioLate
            | Self::CannotFollow
            | Self::Black
            | Self::Freeze
            | Self::Silence
            | Self::PtpNotLocked
            | Self::PtpUnreachable
            | Self::DiskLow
            | Self::WrongPtpDomain
            | Self::FileRefused => Severity::Major,
            Self::PathLosingPackets
            | Self::FecRepairing
            | Self::GrandmasterChanged
            | Self::RegistryLost
            | Self::SystemApiFailed
            | Self::HistoryDamaged
            | Self::HistoryNotSaved => Severity::Minor,
        }
    }
}

fn severity_of(alarm: &Alarm) -> Severity {
    match alarm {
        Alarm::FlowMissing {
            flow: Kind::Video | Kind::Audio,
        }
        | Alarm::NoInputSignal { .. }
        | Alarm::NoFrames { .. }
        | Alarm::WrongFormat { .. }
        | Alarm::WrongAudioFormat { .. }
        | Alarm::SdiRefused { .. }
        | Alarm::SinkFailed { .. }
        | Alarm::StreamFailed { .. } => Severity::Critical,
        Alarm::FlowShifted { .. }
        | Alarm::TimestampsIrregular { .. }
        | Alarm::SdpRefused { .. } => Severity::Minor,
        _ => Severity::Major,
    }
}

/// Returns the flow that the alarm says is not in the format of its SDP.
pub fn flow_in_other_format(alarm: &Alarm) -> Option<Kind> {
    match alarm {
        Alarm::WrongFormat { .. } | Alarm::WrongFrameRate { .. } => Some(Kind::Video),
        Alarm::WrongAudioFormat { .. } | Alarm::WrongSampleRate { .. } => Some(Kind::Audio),
        _ => None,
    }
}

/// What is wrong and where. Two alarms that are alike in this are about one condition.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    /// What is wrong, as a word for programs.
    pub code: String,
    /// The channel's name, unless the alarm is the whole studio's.
    pub channel: Option<String>,
    /// `receiver`, or `sender1` and so on.
    pub stream: Option<String>,
    /// `video`, `audio` or `ancillary`.
    pub flow: Option<String>,
    /// The path, counted from 1.
    pub path: Option<usize>,
    /// What else tells it from others of its code, such as a process's role or an interface.
    pub part: Option<String>,
}

/// Something that is wrong now.
#[derive(Debug, Clone)]
pub struct Condition {
    /// What and where.
    pub identity: Identity,
    /// How badly.
    pub severity: Severity,
    /// The same for a person.
    pub text: String,
    /// What its record adds to that. The released `alarms` texts go without it.
    pub detail: Option<String>,
    /// When it began, if it is an alarm only once it has lasted.
    pub onset: Option<Onset>,
}

/// The beginning of a condition that must last to be an alarm.
#[derive(Debug, Clone, Copy)]
pub struct Onset {
    /// It has held without a break since then.
    pub since: SteadyTime,
    /// How long it must hold.
    pub delay: TimeSpan,
}

impl Condition {
    /// Makes the condition for one of the studio's own faults.
    pub fn new(fault: Fault, text: impl AsRef<str>) -> Self {
        Self {
            identity: Identity {
                code: fault.code().to_owned(),
                ..Identity::default()
            },
            severity: fault.severity(),
            text: with_toml_values(text.as_ref()),
            detail: None,
            onset: None,
        }
    }

    /// Makes the condition for an alarm of the engine, with the code and the keys of its JSON.
    pub fn of_engine(alarm: &Alarm, text: impl AsRef<str>) -> Self {
        let json = serde_json::to_value(alarm).unwrap_or_default();
        let word = |key: &str| match &json[key] {
            Value::Null => None,
            Value::String(text) => Some(text.clone()),
            other => Some(other.to_string()),
        };
        let parts: Vec<_> = PART_KEYS.into_iter().filter_map(word).collect();
        let implied_flow = match alarm {
            Alarm::PacingNotHeld { .. } | Alarm::QuadLinkDown { .. } => Some(Kind::Video),
            _ => flow_in_other_format(alarm),
        };

        Self {
            identity: Identity {
                code: word("code").unwrap_or_default(),
                flow: word("flow").or(implied_flow.map(|kind| kind.name().to_owned())),
                path: json["path"].as_u64().map(|path| path as usize),
                part: (!parts.is_empty()).then(|| parts.join(" ")),
                ..Identity::default()
            },
            severity: severity_of(alarm),
            text: with_toml_values(text.as_ref()),
            detail: None,
            onset: None,
        }
    }

    /// Says which flow it is about.
    pub fn of_flow(mut self, kind: Kind) -> Self {
        self.identity.flow = Some(kind.name().to_owned());
        self
    }

    /// Adds to the text of its record.
    pub fn with_detail(mut self, detail: impl ToString) -> Self {
        self.detail = Some(detail.to_string());
        self
    }

    /// Says which path it is about, counted from 1.
    pub fn of_path(mut self, path: usize) -> Self {
        self.identity.path = Some(path);
        self
    }

    /// Says which process or other part it is about, before any that it names already.
    pub fn of_part(mut self, part: impl ToString) -> Self {
        let part = part.to_string();
        self.identity.part = Some(match self.identity.part {
            Some(inner) => format!("{part}: {inner}"),
            None => part,
        });
        self
    }

    /// Makes it an alarm only once `delay` has passed since it began.
    pub fn lasting(mut self, since: SteadyTime, delay: TimeSpan) -> Self {
        self.onset = Some(Onset { since, delay });
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(alarm: Alarm) -> Identity {
        Condition::of_engine(&alarm, "").identity
    }

    #[test]
    fn an_engines_alarm_keeps_its_code_and_names_its_flow_path_and_part() {
        let missing = identity(Alarm::FlowMissing { flow: Kind::Audio });
        assert_eq!(missing.code, "flow_missing");
        assert_eq!(missing.flow.as_deref(), Some("audio"));
        assert_eq!(identity(Alarm::PathDown { path: 2 }).path, Some(2));

        let link = identity(Alarm::QuadLinkDown { link: 3 });
        assert_eq!(link.part.as_deref(), Some("3"));

        let pacing = |advice: &str| {
            identity(Alarm::PacingNotHeld {
                declared: "narrow".to_owned(),
                advice: advice.to_owned(),
            })
        };
        assert_eq!(pacing("").code, "pacing_not_held");
        assert_eq!(pacing("").flow.as_deref(), Some("video"));
        assert_eq!(pacing("some advice"), pacing("other advice"));
    }
}
