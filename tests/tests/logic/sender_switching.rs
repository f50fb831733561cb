//! One of a sender's flows is moved, stopped or started in virtual time, and the others go on.

use crossbeam::queue::ArrayQueue;
use grainline_net::port::{MemoryOut, Packet, Routing};
use grainline_net::runtime::FlowSwitch;
use grainline_proto::media::{Frame, Layout, TimeSpan};
use grainline_proto::stream::{Fit, SendCounters, Sender};
use grainline_proto::wire::sdp::{Description, Kind};
use grainline_tests::modelled_nic::NicModel;
use grainline_tests::simulation::{START, doubled, format, through, whole_signal};
use grainline_tests::wire_rig::{WireRig, link};
use std::collections::BTreeMap;
use std::sync::Arc;

const FRAMES: u64 = 12;
const MOVED_PORT: u16 = 6000;

/// What a sender did on each of two paths.
struct Sent {
    paths: [Vec<Packet>; 2],
    counters: SendCounters,
}

/// All of a packet but its SSRC and sequence number, which differ from one sender to the next.
#[derive(Debug, PartialEq)]
struct Content {
    nanos: i64,
    marker_and_type: u8,
    timestamp: Vec<u8>,
    payload: Vec<u8>,
}

/// A rate at which audio packets straddle the frames.
fn signal(name: &str) -> (Description, Vec<Frame>) {
    let (mut description, frames) = whole_signal(format(name), Layout::V210, 2, FRAMES);
    for kind in Kind::ALL {
        // They hold ids that are new for each sender.
        description.transport_mut(kind).unwrap().extensions = None;
    }
    (doubled(description), frames)
}

/// Sends the frames, and routes them as each change says from the frame of its number on.
fn send(whole: &Description, frames: &[Frame], changes: &BTreeMap<u64, Description>) -> Sent {
    let (mut ports, routing) = through([(); 2].map(|()| MemoryOut::default()), whole);
    let mut sender = Sender::new(whole, Layout::V210, Fit::default()).unwrap();
    let queue = Arc::new(ArrayQueue::new(1));
    let mut switch = FlowSwitch::new(routing, queue.clone(), &mut sender);

    let mut now = START;
    let mut frames = frames.iter().peekable();
    loop {
        let wanted = frames.peek().and(sender.wants_frame_at());
        match (wanted, sender.next_due()) {
            (None, None) => break,
            (Some(wanted), due) if due.is_none_or(|due| wanted <= due) => {
                now = now.max(wanted);
                let frame = frames.next().unwrap();
                if let Some(routed) = changes.get(&frame.number) {
                    queue.force_push(Routing::new(routed, &ports.infos()).unwrap());
                }
                switch.before_frame(&mut sender);
                sender.admit(frame.clone(), now);
                if frames.peek().is_none() {
                    sender.finish();
                }
            }
            (_, due) => {
                // A late poll finds packets of two frames due.
                now = now.max(due.unwrap() + TimeSpan::from_millis(3));
                let routing = switch.routing(&sender);
                sender.poll(now, &mut ports.outlet(routing));
                sender.packets_left(now);
            }
        }
    }
    Sent {
        paths: [0, 1].map(|path| std::mem::take(&mut ports.ports[path].packets)),
        counters: sender.counters(),
    }
}

fn port_of(description: &Description, kind: Kind) -> u16 {
    description.transport(kind).unwrap().paths[0]
        .destination
        .port()
}

fn to_port(packets: &[Packet], port: u16) -> Vec<Packet> {
    let is_ours = |packet: &&Packet| packet.ethernet[36..38] == port.to_be_bytes();
    packets.iter().filter(is_ours).cloned().collect()
}

/// The content of one flow's packets, which must have one SSRC and an unbroken sequence.
fn unbroken(packets: &[Packet]) -> Vec<Content> {
    let sequence = |packet: &Packet| u16::from_be_bytes([packet.payload()[2], packet.payload()[3]]);
    for pair in packets.windows(2) {
        assert_eq!(pair[0].payload()[8..12], pair[1].payload()[8..12]);
        assert_eq!(sequence(&pair[0]).wrapping_add(1), sequence(&pair[1]));
    }

    let content = |packet: &Packet| Content {
        nanos: packet.time.as_nanos(),
        marker_and_type: packet.payload()[1],
        timestamp: packet.payload()[4..8].to_vec(),
        payload: packet.payload()[12..].to_vec(),
    };
    packets.iter().map(content).collect()
}

fn moved(whole: &Description, kind: Kind) -> Description {
    let mut description = whole.clone();
    for path in &mut description.transport_mut(kind).unwrap().paths {
        path.destination.set_port(MOVED_PORT);
    }
    description
}

fn without(whole: &Description, kind: Kind) -> Description {
    let mut description = whole.clone();
    match kind {
        Kind::Video => description.video = None,
        Kind::Audio => description.audio = None,
        Kind::Ancillary => description.ancillary = None,
    }
    description
}

#[track_caller]
fn assert_others_untouched(whole: &Description, changed: Kind, sent: &Sent, usual: &Sent) {
    for kind in Kind::ALL.into_iter().filter(|&kind| kind != changed) {
        for path in 0..2 {
            let flow = |sent: &Sent| unbroken(&to_port(&sent.paths[path], port_of(whole, kind)));
            assert!(!flow(usual).is_empty());
            assert!(
                flow(sent) == flow(usual),
                "{kind:?}, as {changed:?} changed"
            );
        }
    }
}

/// How many packets of a flow its first so many frames fill.
fn packets_in(whole: &Description, frames: &[Frame], kind: Kind, count: usize) -> usize {
    if kind == Kind::Audio {
        let samples = |frame: &Frame| frame.audio.as_ref().unwrap().samples.len();
        // There are two channels, and 48 samples of each in a packet.
        return frames[..count].iter().map(samples).sum::<usize>() / 96;
    }
    let sent = send(whole, &frames[..count], &BTreeMap::new());
    to_port(&sent.paths[0], port_of(whole, kind)).len()
}

#[test]
fn a_flow_moves_between_two_frames_and_loses_nothing() {
    for name in ["160x48p59.94", "160x48i59.94"] {
        let (whole, frames) = signal(name);
        let usual = send(&whole, &frames, &BTreeMap::new());

        for kind in Kind::ALL {
            let sent = send(&whole, &frames, &[(4, moved(&whole, kind))].into());
            assert_others_untouched(&whole, kind, &sent, &usual);

            let port = port_of(&whole, kind);
            for path in 0..2 {
                let before = to_port(&sent.paths[path], port);
                assert_eq!(
                    before.len(),
                    packets_in(&whole, &frames, kind, 4),
                    "{kind:?}"
                );
                let all = [before, to_port(&sent.paths[path], MOVED_PORT)].concat();
                assert!(unbroken(&all) == unbroken(&to_port(&usual.paths[path], port)));
            }
        }
    }
}

#[test]
fn a_flow_stops_and_starts_again_with_whole_frames() {
    let (whole, frames) = signal("160x48i59.94");
    let usual = send(&whole, &frames, &BTreeMap::new());

    for kind in Kind::ALL {
        let changes = [(4, without(&whole, kind)), (7, whole.clone())];
        let sent = send(&whole, &frames, &changes.into());
        assert_others_untouched(&whole, kind, &sent, &usual);
        assert_eq!(sent.counters.frames, FRAMES);
        let pictures = if kind == Kind::Video { 9 } else { FRAMES };
        assert_eq!(sent.counters.frames_paced, pictures);

        let flow = |sent: &Sent| unbroken(&to_port(&sent.paths[0], port_of(&whole, kind)));
        if kind == Kind::Audio {
            assert_has_audio_of(&flow(&sent), [&frames[..4], &frames[7..]]);
        } else {
            let mut expected = flow(&usual);
            expected
                .drain(packets_in(&whole, &frames, kind, 4)..packets_in(&whole, &frames, kind, 7));
            assert!(flow(&sent) == expected, "{kind:?}");
        }
    }
}

/// Each stretch of frames must be there to its last sample, with silence up to a packet's end.
fn assert_has_audio_of(packets: &[Content], stretches: [&[Frame]; 2]) {
    let mut expected: Vec<u8> = Vec::new();
    for frames in stretches {
        for sample in frames
            .iter()
            .flat_map(|frame| &frame.audio.as_ref().unwrap().samples)
        {
            expected.extend(&sample.to_be_bytes()[..3]);
        }
        expected.resize(expected.len().next_multiple_of(packets[0].payload.len()), 0);
    }
    let payloads = packets.iter().flat_map(|packet| &packet.payload);
    assert!(payloads.eq(&expected));
}

#[test]
fn a_leg_is_disabled_and_the_other_carries_every_packet() {
    let (whole, frames) = signal("160x48p59.94");
    let usual = send(&whole, &frames, &BTreeMap::new());

    for kind in Kind::ALL {
        let mut one_leg = whole.clone();
        one_leg.transport_mut(kind).unwrap().paths.pop();
        let sent = send(&whole, &frames, &[(4, one_leg)].into());
        assert_others_untouched(&whole, kind, &sent, &usual);

        let port = port_of(&whole, kind);
        let first = |sent: &Sent| unbroken(&to_port(&sent.paths[0], port));
        assert!(first(&sent) == first(&usual));
        let second = to_port(&sent.paths[1], port);
        assert_eq!(second.len(), packets_in(&whole, &frames, kind, 4));
    }
}

#[test]
fn the_wire_pacer_keeps_the_video_narrow_while_flows_are_switched() {
    let (description, frames) = whole_signal(format("720p50"), Layout::V210, 2, 2);
    let mut rig = WireRig::new(link(10), &[20.0, -20.0].map(NicModel::with_clock));
    rig.add(&description, &frames);
    let whole = rig.streams[0].description.clone();
    let mut one_leg = whole.clone();
    one_leg.transport_mut(Kind::Video).unwrap().paths.pop();

    let moved_audio = moved(&whole, Kind::Audio);
    let new_paths = &moved_audio.transport(Kind::Audio).unwrap().paths;
    for (nic, path) in rig.outgoing.ports.iter_mut().zip(new_paths) {
        nic.monitor.time(path.destination, 48_000);
    }

    rig.run(TimeSpan::from_millis(150));
    for routed in [
        &moved_audio,
        &without(&whole, Kind::Audio),
        &without(&whole, Kind::Ancillary),
        &one_leg,
        &whole,
    ] {
        rig.redirect(0, routed);
        rig.run(TimeSpan::from_millis(40));
    }
    rig.run(TimeSpan::from_millis(40));

    let monitor = &rig.outgoing.ports[0].monitor;
    let delays = monitor.delays(new_paths[0].destination);
    assert_eq!(delays.packets, 40);
    assert!(delays.greatest < TimeSpan::from_millis(2));

    let counters = rig.streams[0].sender.counters();
    let [first, second] = [0, 1].map(|path| rig.verdicts(path)[0]);
    assert_eq!(counters.periods_skipped, 0);
    assert_eq!(counters.frames_on_time, counters.frames_paced);
    assert!(first.frames >= 12, "{first:?}");
    // The sender is ahead of the wire by the depth of its ring.
    assert!(counters.frames_paced - first.frames <= 1);
    assert_eq!(first.compliant_frames, first.frames);
    // The second path misses two frames, and no part of any other.
    assert_eq!(second.frames, first.frames - 2);
    assert_eq!(second.compliant_frames, second.frames);
}
