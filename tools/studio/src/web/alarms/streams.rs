//! The conditions of a sender or a receiver, and of each of its flows and paths.

use super::condition::{ALARM_HOLD, Condition, Fault, Severity, flow_in_other_format};
use crate::endpoint::Endpoint;
use crate::web::facts::Facts;
use crate::web::status::Stream;
use crate::worker::SdiCounts;
use grainline_proto::media::SteadyTime;
use grainline_proto::wire::sdp::{Kind, PerFlow};
use grainline_session::Alarm;

/// A counter, and when it was last seen to rise.
#[derive(Default)]
struct WatchedCount {
    last_value: Option<u64>,
    last_rise: Option<SteadyTime>,
}

impl WatchedCount {
    /// Takes the counter's value, and returns whether it has risen within [`ALARM_HOLD`].
    fn is_rising(&mut self, value: u64, now: SteadyTime) -> bool {
        if self.last_value.is_some_and(|last| value > last) {
            self.last_rise = Some(now);
        }
        self.last_value = Some(value);
        self.last_rise.is_some_and(|rise| now - rise < ALARM_HOLD)
    }
}

/// Watches the counters of a receiver's SDI signal.
#[derive(Default)]
struct SdiWatch {
    crc_errors: WatchedCount,
    timing_errors: WatchedCount,
    repairs: WatchedCount,
}

impl SdiWatch {
    fn conditions(&mut self, counts: SdiCounts, now: SteadyTime) -> Vec<Condition> {
        let mut conditions = Vec::new();
        let mut add = |fault, text| conditions.push(Condition::new(fault, text));

        if self.crc_errors.is_rising(counts.crc_errors, now) {
            add(Fault::CrcErrors, "the receiver's SDI signal has CRC errors");
        }
        if self.timing_errors.is_rising(counts.timing_errors, now) {
            add(
                Fault::TimingErrors,
                "the receiver's SDI signal has wrong timing references",
            );
        }
        if self.repairs.is_rising(counts.fec_repaired, now) {
            add(
                Fault::FecRepairing,
                "the receiver's FEC is repairing lost packets",
            );
        }
        conditions
    }
}

/// Watches one stream's counters of loss.
#[derive(Default)]
pub struct StreamWatch {
    packets: WatchedCount,
    packets_of_flows: PerFlow<WatchedCount>,
    frames: WatchedCount,
    samples: WatchedCount,
    sdi: SdiWatch,
    paths: [WatchedCount; 2],
    /// When each path was last seen to be down.
    last_down: [Option<SteadyTime>; 2],
}

impl StreamWatch {
    /// Returns the conditions of a stream, whose `role` is `sender` or `receiver`.
    pub fn conditions(&mut self, stream: &Stream, role: &str, now: SteadyTime) -> Vec<Condition> {
        let mut conditions = Vec::new();
        for alarm in &stream.raised {
            // The first two are worded below, and the third is the channel's "no signal".
            if !matches!(
                alarm,
                Alarm::PathDown { .. } | Alarm::SinkSlow { .. } | Alarm::BusWriterGone { .. }
            ) {
                conditions.push(Condition::of_engine(alarm, format!("{role}: {alarm}")));
            }
        }

        conditions.extend(self.packet_losses(stream, role, now));
        if self.frames.is_rising(stream.frames_dropped, now) {
            let text = format!("the {role} is dropping frames");
            conditions.push(Condition::new(Fault::DroppingFrames, text));
        }
        if self.samples.is_rising(late_samples(stream), now) {
            let text = format!("the {role}'s audio is arriving too late to be used");
            conditions.push(Condition::new(Fault::AudioLate, text).of_flow(Kind::Audio));
        }

        let sdi = stream.sdi.as_ref().map(|sdi| sdi.status.counts);
        conditions.extend(self.sdi.conditions(sdi.unwrap_or_default(), now));
        conditions.extend(self.path_conditions(stream, role, now));
        conditions
    }

    /// Returns a condition for each flow that loses packets. A sender counts only their sum.
    fn packet_losses(&mut self, stream: &Stream, role: &str, now: SteadyTime) -> Vec<Condition> {
        let losing = || {
            Condition::new(
                Fault::LosingPackets,
                format!("the {role} is losing packets"),
            )
        };
        let mut conditions = Vec::new();

        for kind in Kind::ALL {
            if let Some(alignment) = &stream.alignment
                && let Some(flow) = &alignment.flows[kind]
                && self.packets_of_flows[kind].is_rising(flow.packets_lost, now)
            {
                conditions.push(
                    losing()
                        .of_flow(kind)
                        .with_detail(format!(" of its {}", kind.noun())),
                );
            }
        }
        if self.packets.is_rising(stream.packets_lost, now) && conditions.is_empty() {
            conditions.push(losing());
        }
        conditions
    }

    fn path_conditions(&mut self, stream: &Stream, role: &str, now: SteadyTime) -> Vec<Condition> {
        let are_all_down = stream.paths.iter().all(|path| !path.up);
        let mut conditions = Vec::new();

        for (index, state) in stream.paths.iter().take(self.paths.len()).enumerate() {
            let path = index + 1;
            // A path that has nothing to carry is not up, and is not at fault either.
            if stream.raised.contains(&Alarm::PathDown { path }) {
                self.last_down[index] = Some(now);
                let text = format!("the {role}'s path {path} is down");
                let mut condition = Condition::of_engine(&Alarm::PathDown { path }, text);
                if are_all_down {
                    condition.severity = Severity::Critical;
                    condition = condition.with_detail("; both paths are down");
                }
                conditions.push(condition);
            }

            // What an outage lost is counted for a while after it, and has had its alarm.
            if self.last_down[index].is_some_and(|down| now - down < ALARM_HOLD) {
                self.paths[index] = WatchedCount::default();
            } else if self.paths[index].is_rising(state.packets_lost, now) {
                let text = format!("the {role}'s path {path} has lost packets");
                conditions.push(Condition::new(Fault::PathLosingPackets, text).of_path(path));
            }
        }
        conditions
    }
}

fn late_samples(stream: &Stream) -> u64 {
    let audio = stream.alignment.iter().flat_map(|all| &all.flows.audio);
    let samples = audio.flat_map(|audio| &audio.samples);
    samples.map(|samples| samples.samples_late).sum()
}

/// Says why one flow of a receiver has not followed its sender into another format, if it has not.
pub fn cannot_follow(facts: &Facts, receiver: &Endpoint, stream: &Stream) -> Option<Condition> {
    let mut raised = stream.raised.iter();
    raised.find(|alarm| flow_in_other_format(alarm) == Some(receiver.kind))?;

    let unfollowed = facts.unfollowed.get(&receiver.id(facts.state));
    let cause = match (receiver.connection(facts.state).peer, unfollowed) {
        (None, _) => "it was connected with no sender_id",
        (Some(_), Some(cause)) => cause,
        (Some(_), None) => "its sender's SDP states no other format yet",
    };
    let text = format!(
        "the {} receiver cannot follow its sender's format: {cause}; connect it again with an SDP \
         of what is sent now",
        receiver.kind.name()
    );
    Some(Condition::new(Fault::CannotFollow, text).of_flow(receiver.kind))
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::media::TimeSpan;

    #[test]
    fn each_count_of_an_sdi_signal_has_its_own_alarm_while_it_rises() {
        let mut watch = SdiWatch::default();
        let mut codes = |counts, second| {
            let found = watch.conditions(counts, SteadyTime::EPOCH + TimeSpan::from_secs(second));
            Vec::from_iter(found.into_iter().map(|own| own.identity.code))
        };
        let mut counts = SdiCounts::default();
        assert_eq!(codes(counts, 0), [""; 0]);

        counts.crc_errors = 3;
        assert_eq!(codes(counts, 1), ["crc_errors"]);
        counts.fec_repaired = 1;
        assert_eq!(codes(counts, 10), ["crc_errors", "fec_repairing"]);
        counts.timing_errors = 1;
        assert_eq!(codes(counts, 11), ["timing_errors", "fec_repairing"]);
        assert_eq!(codes(counts, 21), [""; 0]);
    }
}
