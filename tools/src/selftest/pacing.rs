//! Whether each pacer keeps its sender type, judged by the packets' arrival at the other interface.

use super::pictures::Noise;
use super::report::{Outcome, Report};
use super::trial::{Direction, PICTURES, Settings, announce, attend};
use crate::console;
use crate::units::count;
use grainline_net::host::{Link, Placement, Role, clock};
use grainline_net::port::{Incoming, Polled, Subscription, USUAL_NAP};
use grainline_proto::measure::{Analyser, CaptureClock, Content, FrameCounts};
use grainline_proto::media::{TimeSpan, VideoFormat};
use grainline_proto::wire::STANDARD_UDP;
use grainline_proto::wire::sdp::{Description, Pace};
use grainline_proto::{Result, fail};
use grainline_session::LEAST_ON_TIME;
use grainline_session::spec::{PaceName, PacerName};
use std::net::SocketAddrV4;

/// One pacer, and the type that it is to keep.
#[derive(Clone, Copy)]
struct Case {
    test: &'static str,
    pacer: PacerName,
    pace: Pace,
    fix: &'static str,
}

const ISOLATE: &str = "give the sender an isolated core, as `grainline host check` advises; or \
                       send with --pacer wire";

/// The wire pacer is last, since it needs the sending port opened afresh.
const CASES: [Case; 3] = [
    Case {
        test: "software pacer, wide",
        pacer: PacerName::Software,
        pace: Pace::Wide,
        fix: ISOLATE,
    },
    Case {
        test: "software pacer, narrow",
        pacer: PacerName::Software,
        pace: Pace::Narrow,
        fix: ISOLATE,
    },
    Case {
        test: "wire pacer, narrow",
        pacer: PacerName::Wire,
        pace: Pace::Narrow,
        fix: "turn flow control off at both ends and make the send ring as large as it can be; or \
              send with a larger --wire-depth",
    },
];
/// The lines that are judged here.
pub const TESTS: [&str; 3] = [CASES[0].test, CASES[1].test, CASES[2].test];

/// The first packets are not judged, since caches are cold and the wire pacer's servo is settling.
const SETTLING_TIME: TimeSpan = TimeSpan::from_millis(300);
/// The percentage of frames that must arrive as the type, for a pacer to pass.
const LEAST_PERCENT_KEPT: u64 = 99;

/// What the two ends measured of one paced stream.
#[derive(Debug, Clone)]
struct Evidence {
    format: VideoFormat,
    /// The type that each frame arrived as.
    frames: FrameCounts,
    /// The figures of the worst frames.
    reason: String,
    packets_lost: u64,
    is_stamped_by_nic: bool,
    frames_sent: u64,
    /// By the sender's own measurement.
    frames_on_time: u64,
}

/// Tries each pacer from `from` to `to`, in a format that the path has `carried` whole.
pub fn test(
    from: &Link,
    to: &Link,
    destination: SocketAddrV4,
    carried: Option<VideoFormat>,
    settings: &Settings,
    report: &mut Report,
) {
    let mut direction = Direction::new(from, to, settings);
    // The receiving port is opened once, and only if there is something to watch.
    let mut arrivals = None;

    for case in CASES {
        let Some(format) = carried else {
            report.add(case.test, Outcome::not_judged("no format arrived whole"));
            continue;
        };
        if case.pacer == PacerName::Wire {
            if from.is_virtual() {
                let reason = format!("{} has no wire whose bytes it could count", from.name);
                report.add(case.test, Outcome::not_judged(reason));
                continue;
            }
            direction = Direction::new(from, to, settings);
        }

        let outcome = match measure(&direction, destination, format, case, &mut arrivals) {
            Ok(evidence) => {
                report
                    .trials
                    .push(format!("{}: {}", case.test, evidence.in_words()));
                judge(case, &evidence, from.is_virtual())
            }
            Err(error) => Outcome::of_error(&error),
        };
        report.add(case.test, outcome);
    }
}

fn measure(
    direction: &Direction,
    destination: SocketAddrV4,
    format: VideoFormat,
    case: Case,
    arrivals: &mut Option<Subscription>,
) -> Result<Evidence> {
    announce(&format!("timing {} from the {}", format.name(), case.test))?;
    let receiving = direction.network(direction.to);
    let placement = Placement::choose(Role::Receive, receiving.listed_cores())?;
    let arrivals = match arrivals {
        Some(open) => open,
        None => {
            let mut incoming = Incoming::new(receiving.network(), 1);
            arrivals.insert(incoming.subscribe_address(destination, STANDARD_UDP)?)
        }
    };
    while arrivals.poll(&mut |_, _, _| {})? == Polled::Packets {}

    let mut spec = direction.sender_spec(destination);
    spec.pacing.pacer = case.pacer;
    if case.pace == Pace::Wide {
        spec.packets.pace = PaceName::Wide;
    }
    let mut sender = direction.start_sender(spec, Noise::new(format, PICTURES)?)?;

    // The spacing alone is judged, since a NIC's clock may be some way from ours.
    let mut analyser = Analyser::default();
    analyser.clock = Some(CaptureClock::Free);
    analyser
        .described
        .extend(sender.sdp().map(Description::parse).transpose()?);

    let stamps_before = arrivals.drops().hardware_stamps;
    let packets = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            placement.enter();
            read(arrivals, &mut analyser, &placement, direction.settings)
        });
        while !reader.is_finished() {
            attend(&mut sender)?;
        }
        (reader.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let stamps = arrivals.drops().hardware_stamps - stamps_before;

    let sent = sender.finish();
    if let Some(error) = sent.error {
        return Err(error);
    }
    analyser.finish();
    let Some(flow) = analyser.flows.first() else {
        fail!("no packet of the paced stream arrived");
    };
    let (frames, reason) = match &flow.content {
        Content::Video(video) if video.can_be_judged() => (video.frames, video.verdict().reason),
        _ => (
            FrameCounts::default(),
            "too little arrived to be judged as video".to_owned(),
        ),
    };

    Ok(Evidence {
        format,
        frames,
        reason,
        packets_lost: flow.count().lost,
        is_stamped_by_nic: stamps >= packets,
        frames_sent: sent.status.counters.frames,
        frames_on_time: sent.status.counters.frames_on_time,
    })
}

/// Shows the analyser one trial's length of packets. Returns how many were read in all.
fn read(
    arrivals: &mut Subscription,
    analyser: &mut Analyser,
    placement: &Placement,
    settings: &Settings,
) -> Result<u64> {
    let mut deadline = clock::steady() + settings.wait;
    let mut judged_from = None;
    let mut packets = 0;

    while clock::steady() < deadline && !console::interrupted() {
        let polled = arrivals.poll(&mut |_, datagram, time| {
            packets += 1;
            let start = *judged_from.get_or_insert_with(|| {
                deadline = clock::steady() + SETTLING_TIME + settings.length;
                time + SETTLING_TIME
            });
            if time >= start {
                analyser.packet(datagram, time);
            }
        })?;
        if polled != Polled::Packets && !placement.dedicated {
            clock::sleep(USUAL_NAP);
        }
    }
    Ok(packets)
}

impl Evidence {
    fn in_words(&self) -> String {
        let clock = if self.is_stamped_by_nic {
            "the NIC's"
        } else {
            "the kernel's"
        };
        let total = self.frames.total();
        let percent = |pace| (self.frames.at_least(pace) * 1000 / total.max(1)) as f64 / 10.0;
        format!(
            "of {} frames of {}, {}% arrived narrow and {}% at least wide, by {clock} times ({}); \
             the sender counted {} of {} frames on time",
            count(total),
            self.format.name(),
            percent(Pace::Narrow),
            percent(Pace::Wide),
            self.reason,
            count(self.frames_on_time),
            count(self.frames_sent)
        )
    }
}

fn judge(case: Case, evidence: &Evidence, is_virtual: bool) -> Outcome {
    let found = evidence.in_words();
    let judged = evidence.frames.total();
    let keeps_type = evidence.frames.at_least(case.pace) * 100 >= judged * LEAST_PERCENT_KEPT;
    let is_sender_content =
        evidence.frames_on_time as f64 >= LEAST_ON_TIME * evidence.frames_sent as f64;

    if is_virtual {
        Outcome::not_judged(format!(
            "a virtual link has no wire to be on time on; {found}"
        ))
    } else if evidence.packets_lost > 0 {
        let lost = count(evidence.packets_lost);
        Outcome::not_judged(format!(
            "{lost} packets were lost, so the spacing is not known"
        ))
    } else if judged == 0 {
        Outcome::not_judged(found)
    } else if keeps_type {
        Outcome::pass(found)
    } else if evidence.is_stamped_by_nic || !is_sender_content {
        Outcome::fail(found, case.fix)
    } else {
        Outcome::not_judged(format!(
            "the kernel's times come in bursts of the receiver's own, so only the NIC's could show \
             a miss; {found}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pacer_fails_only_on_times_that_can_show_it() {
        let [wide, narrow, _] = CASES;
        let mut evidence = Evidence {
            format: "1080p50".parse().unwrap(),
            frames: FrameCounts {
                narrow: 494,
                wide: 6,
                ..FrameCounts::default()
            },
            reason: String::new(),
            packets_lost: 0,
            is_stamped_by_nic: false,
            frames_sent: 500,
            frames_on_time: 500,
        };

        assert_eq!(judge(wide, &evidence, false).word(), "pass");
        assert_eq!(judge(wide, &evidence, true).word(), "not judged");
        assert_eq!(judge(narrow, &evidence, false).word(), "not judged");
        evidence.frames_on_time = 400;
        assert_eq!(judge(narrow, &evidence, false).word(), "FAIL");

        evidence.frames_on_time = 500;
        evidence.is_stamped_by_nic = true;
        assert_eq!(judge(narrow, &evidence, false).word(), "FAIL");
        evidence.frames.narrow = 495;
        evidence.frames.wide = 5;
        assert_eq!(judge(narrow, &evidence, false).word(), "pass");
        evidence.packets_lost = 1;
        assert_eq!(judge(narrow, &evidence, false).word(), "not judged");
        evidence.packets_lost = 0;
        evidence.frames = FrameCounts::default();
        assert_eq!(judge(narrow, &evidence, false).word(), "not judged");
    }
}
