//! ST 2022-7 in virtual time.

use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{Frame, Layout, TimeSpan};
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::{Description, Origin};
use grainline_proto::wire::udp::HostAddress;
use grainline_tests::simulation::{
    doubled, format, pixels, receive_each, send_paths, whole_signal,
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
