//! ST 2022-7 in virtual time.

use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{Frame, Layout, TimeSpan};
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::{Description, Origin};
use grainline_proto::wire::udp::HEADERS;
use grainline_proto::wire::udp::HostAddress;
use grainline_tests::simulation::{
    doubled, format, noise, pixels, receive_each, send_paths, whole_signal,
};

fn signal(skew: TimeSpan) -> (Description, Vec<Frame>, [Vec<Packet>; 2]) {
    let (description, frames) = whole_signal(format("480x40p50"), Layout::V210, 2, 30);
    let description = Description {
        skew: Some(skew),
        ..doubled(description)
    };
    let paths = send_paths(&description, &frames);
    (description, frames, paths)
}

/// Fails unless every frame arrives with all that it had.
fn merge(
    description: &Description,
    frames: &[Frame],
    [first, second]: [Vec<Packet>; 2],
    lag: TimeSpan,
) -> ReceiveCounters {
    let mut arrived = [
        first,
        Faults {
            delay: lag,
            ..Faults::default()
        }
        .apply(&second),
    ]
    .concat();
    arrived.sort_by_key(|packet| packet.time);
    let counters = receive_each(description, Layout::V210, &arrived, |frame| {
        let sent = &frames[frame.number as usize];
        let number = frame.number;
        assert!(
            pixels(frame) == pixels(sent) && !frame.damaged,
            "the picture of frame {number}, {lag:?} apart"
        );
        assert!(
            frame.audio == sent.audio,
            "the sound of frame {number}, {lag:?} apart"
        );
        assert!(
            frame.ancillary == sent.ancillary,
            "the data of frame {number}, {lag:?} apart"
        );
    });
    assert_eq!(
        (
            counters.frames,
            counters.total(|flow| flow.lost + flow.late + flow.duplicate + flow.reordered)
        ),
        (30, 0)
    );
    counters
}

#[test]
fn both_paths_carry_the_same_rtp_and_the_sdp_pairs_them() {
    let (description, _, [first, second]) = signal(TimeSpan::from_millis(10));
    assert!(
        first
            .iter()
            .map(Packet::payload)
            .eq(second.iter().map(Packet::payload))
    );
    let sources = vec![
        HostAddress {
            mac: [2; 6],
            ip: [192, 0, 2, 1].into(),
        },
        HostAddress {
            mac: [4; 6],
            ip: [198, 51, 100, 1].into(),
        },
    ];
    let sdp = description.write(&Origin {
        sources,
        version: 1,
        ttl: 64,
        drop_frame: false,
        ptp: None,
    });
    assert!(
        sdp.contains("a=group:DUP audio1 audio2\r")
            && sdp.contains("a=source-filter: incl IN IP4 239.2.2.2 198.51.100.1\r")
    );
    assert!(
        Description::parse(&sdp)
            .unwrap()
            .transports()
            .map(|(_, transport)| transport.paths.len())
            .eq([2, 2, 2])
    );
}

#[test]
fn one_path_loses_even_packets_and_the_other_odd() {
    for (lag, skew) in [
        (TimeSpan::from_micros(5), 10),
        (TimeSpan::from_micros(150), 10),
        (TimeSpan::from_millis(10), 10),
        (TimeSpan::from_millis(150), 150),
    ] {
        for parity in [0, 1] {
            let (description, frames, mut paths) = signal(TimeSpan::from_millis(skew));
            let sent = paths[0].len() as u64;
            for (index, path) in paths.iter_mut().enumerate() {
                path.retain(|packet| usize::from(packet.payload()[3] & 1) == index ^ parity);
            }
            let counters = merge(&description, &frames, paths, lag);
            assert_eq!(
                counters.total(|flow| flow.paths.unwrap().iter().map(|path| path.packets).sum()),
                sent
            );
        }
    }
}

#[test]
fn either_path_may_be_cut_in_mid_frame_and_its_health_says_so() {
    for (cut, lag) in [(0, 2), (1, 2), (0, 45), (1, 45)] {
        let (description, frames, mut paths) = signal(TimeSpan::from_millis(50));
        let sent = paths[cut].len();
        let third = paths[cut].len() / 3 + 7;
        paths[cut].drain(third..2 * third);
        let counters = merge(&description, &frames, paths, TimeSpan::from_millis(lag));
        let own = |path: usize| {
            counters
                .flows
                .iter()
                .map(move |flow| flow.paths.unwrap()[path])
        };
        let health =
            |path| own(path).fold([0, 0], |sum, own| [sum[0] + own.packets, sum[1] + own.lost]);
        assert_eq!(
            (health(cut), health(1 - cut)),
            ([(sent - third) as u64, third as u64], [sent as u64, 0])
        );
        assert_eq!(
            counters.flows.video.paths.unwrap().map(|path| path.lag),
            [TimeSpan::ZERO, TimeSpan::from_millis(lag)]
        );
    }
}

/// Gives every packet this SSRC.
fn set_ssrc(packets: &mut [Packet], ssrc: u32) {
    for packet in packets {
        packet.ethernet[HEADERS + 8..HEADERS + 12].copy_from_slice(&ssrc.to_be_bytes());
    }
}

/// Takes from each path a third of its middle part, which the other path has.
fn cut_in_turn(paths: &mut [Vec<Packet>; 2]) {
    let sixth = paths[0].len() / 6;
    paths[0].drain(3 * sixth..4 * sixth);
    paths[1].drain(4 * sixth + 50..5 * sixth);
}

/// The packets of all flows that were counted on each path.
fn packets_by_path(counters: &ReceiveCounters) -> [u64; 2] {
    [0, 1].map(|path| counters.total(|flow| flow.paths.unwrap()[path].packets))
}

#[test]
fn paths_with_different_ssrcs_are_merged() {
    for lag in [0, 2, 45] {
        let (description, frames, mut paths) = signal(TimeSpan::from_millis(50));
        set_ssrc(&mut paths[1], 77);
        cut_in_turn(&mut paths);
        let sent = [0, 1].map(|path| paths[path].len() as u64);

        let counters = merge(&description, &frames, paths, TimeSpan::from_millis(lag));
        assert_eq!(packets_by_path(&counters), sent);
        assert_eq!(counters.total(|flow| flow.foreign + flow.restarts), 0);
    }
}

#[test]
fn different_ssrcs_are_merged_though_no_packet_comes_on_both_paths() {
    for parity in [0, 1] {
        let (description, frames, mut paths) = signal(TimeSpan::from_millis(10));
        set_ssrc(&mut paths[1], 77);
        for (index, path) in paths.iter_mut().enumerate() {
            path.retain(|packet| usize::from(packet.payload()[3] & 1) == index ^ parity);
        }
        merge(&description, &frames, paths, TimeSpan::from_millis(2));
    }
}

#[test]
fn a_path_with_its_own_ssrc_may_come_up_late_and_then_carry_the_stream_alone() {
    for lag in [-20, 20] {
        let (description, frames, mut paths) = signal(TimeSpan::from_millis(50));
        set_ssrc(&mut paths[1], 77);
        let third = paths[0].len() / 3;
        paths[0].truncate(2 * third);
        paths[1].drain(..third + 7);
        for packet in &mut paths[0] {
            packet.time += TimeSpan::from_millis(20);
        }

        let counters = merge(
            &description,
            &frames,
            paths,
            TimeSpan::from_millis(20 + lag),
        );
        assert_eq!(counters.total(|flow| flow.restarts), 0);
    }
}

#[test]
fn two_copies_at_one_address_are_merged_by_their_declared_ssrcs() {
    let (mut description, frames) = whole_signal(format("480x40p50"), Layout::V210, 2, 30);
    let [sent, _] = send_paths(&description, &frames);
    let origin = Origin {
        sources: Vec::new(),
        version: 1,
        ttl: 64,
        drop_frame: false,
        ptp: None,
    };
    let sdp = description.write(&origin).replace(
        "a=mediaclk",
        "a=ssrc-group:DUP 1000 1010\r\na=duplication-delay:50\r\na=mediaclk",
    );
    description = Description::parse(&sdp).unwrap();

    let mut paths = [sent.clone(), sent];
    set_ssrc(&mut paths[0], 1000);
    set_ssrc(&mut paths[1], 1010);
    cut_in_turn(&mut paths);
    let sent = [0, 1].map(|path| paths[path].len() as u64);

    let counters = merge(&description, &frames, paths, TimeSpan::from_millis(50));
    assert_eq!(packets_by_path(&counters), sent);
}

#[test]
fn a_stray_sender_on_the_second_path_is_kept_out_though_it_has_our_timestamps() {
    // Even its sequence numbers may be ours, or nearly.
    for offset in [0, 3, 1000, 0u16.wrapping_sub(40)] {
        let (mut description, frames, [mut ours, _]) = signal(TimeSpan::from_millis(10));
        description.audio = None;
        description.ancillary = None;
        let others: Vec<_> = (100..130)
            .map(|seed| Frame {
                number: seed - 100,
                ..noise(format("480x40p50"), Layout::V210, seed)
            })
            .collect();
        let [_, mut stray] = send_paths(&description, &others);
        ours.retain(|packet| packet.datagram().unwrap().destination.port() == 5004);

        // It starts in the third frame, and each packet comes just before ours.
        set_ssrc(&mut stray, 77);
        let sequence_of =
            |packet: &Packet| u16::from_be_bytes([packet.payload()[2], packet.payload()[3]]);
        for (theirs, own) in stray.iter_mut().zip(&ours) {
            let sequence = sequence_of(own).wrapping_add(offset);
            theirs.ethernet[HEADERS + 2..HEADERS + 4].copy_from_slice(&sequence.to_be_bytes());
            theirs.ethernet[HEADERS + 4..HEADERS + 8].copy_from_slice(&own.payload()[4..8]);
            theirs.time = own.time - TimeSpan::from_micros(1);
        }
        stray.drain(..ours.len() / 12);
        let strays = stray.len() as u64;

        let mut arrived = [ours, stray].concat();
        arrived.sort_by_key(|packet| packet.time);
        let counters = receive_each(&description, Layout::V210, &arrived, |frame| {
            let is_ours = pixels(frame) == pixels(&frames[frame.number as usize]);
            assert!(is_ours, "frame {}, offset {offset}", frame.number);
        });
        assert_eq!(
            (counters.frames, counters.flows.video.foreign),
            (30, strays)
        );
    }
}

#[test]
fn a_stray_sender_that_starts_as_a_copy_is_put_out_once_its_packets_differ() {
    let (description, frames, [ours, mut stray]) = signal(TimeSpan::from_millis(10));
    set_ssrc(&mut stray, 77);
    stray.retain(|packet| packet.datagram().unwrap().destination.port() == 5004);
    let sent = stray.len() as u64;
    for packet in &mut stray[sent as usize / 2..] {
        if let Some(pixel) = packet.ethernet.get_mut(HEADERS + 200) {
            *pixel ^= 1;
        }
    }

    let counters = merge(
        &description,
        &frames,
        [ours, stray],
        TimeSpan::from_millis(1),
    );
    let taken = counters.flows.video.paths.unwrap()[1].packets;
    assert!(
        (sent * 4 / 10..sent * 6 / 10).contains(&taken),
        "{taken} of {sent}"
    );
}
