//! ST 2022-6 on two paths (ST 2022-7).

use super::Source;
use grainline_net::port::{Faults, Packet};
use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::wire::sdp::Description;
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::network::{MEDIA, destination};
use grainline_tests::simulation::send_paths;

/// A signal that the engine has sent on two paths.
struct Sent {
    source: Source,
    description: Description,
    paths: [Vec<Packet>; 2],
}

impl Sent {
    fn new(name: &str, frames: usize, matrix: Option<&str>) -> Self {
        let source = Source::new(name, 2, frames, Layout::Pgroup);
        let mut description = engine::description(&source.raster, 2);
        if let Some(matrix) = matrix {
            description = engine::sending_fec(description, matrix);
        }
        let description = engine::on_two_paths(description);
        Self {
            paths: send_paths(&description, &source.frames),
            source,
            description,
        }
    }

    /// Receives with the second path later by `lag`, or the first if that is negative. `is_lost`
    /// is asked about each media packet, by its path and its place.
    fn receive(&self, lag: TimeSpan, mut is_lost: impl FnMut(usize, usize) -> bool) -> Reception {
        let mut arrived = Vec::new();
        for (path, delay) in [TimeSpan::ZERO - lag, lag].into_iter().enumerate() {
            let faults = Faults {
                delay: delay.max(TimeSpan::ZERO),
                ..Faults::default()
            };
            let mut places = 0..;
            let mut packets = faults.apply(&self.paths[path]);
            packets.retain(|packet| {
                destination(packet).port() != MEDIA.port() || !is_lost(path, places.next().unwrap())
            });
            arrived.extend(packets);
        }
        arrived.sort_by_key(|packet| packet.time);
        Reception::of(&self.source.raster, &self.description, &arrived)
    }
}

#[test]
fn both_paths_carry_the_same_media_and_fec() {
    let [first, second] = Sent::new("576i50", 2, Some("5x5+rows")).paths;
    assert!(first.len() > 2 * 982);
    assert!(
        first
            .iter()
            .map(Packet::payload)
            .eq(second.iter().map(Packet::payload))
    );
    for (first, second) in first
        .iter()
        .map(destination)
        .zip(second.iter().map(destination))
    {
        assert!(first.port() == second.port() && first.ip() != second.ip());
    }
}

#[test]
fn what_either_path_brings_is_used_at_any_skew() {
    for (name, frames) in [("576i50", 4), ("720p50", 3)] {
        let sent = Sent::new(name, frames, None);
        for lag_micros in [0, 300, 9000, -9000] {
            // One packet in five is lost, on one path or the other, and so is each frame's marker.
            let count = sent.source.raster.packets();
            let is_lost = |path, place: usize| {
                let draw = fastrand::Rng::with_seed(place as u64).usize(..10);
                if (place + 1).is_multiple_of(count) {
                    path == 0
                } else {
                    draw == path
                }
            };
            let reception = sent.receive(TimeSpan::from_micros(lag_micros), is_lost);
            reception.assert_is(
                &sent.source.contents,
                &format!("{name}, {lag_micros} µs apart"),
            );

            let video = reception.counters.flows.video;
            assert_eq!([video.duplicate, video.late], [0; 2]);
            assert!(
                video.paths.unwrap().iter().all(|path| path.lost > 200),
                "{video:?}"
            );
        }
    }
}

#[test]
fn a_path_that_is_cut_in_mid_frame_costs_nothing() {
    let sent = Sent::new("576i50", 6, None);
    for cut in [0, 1] {
        let is_lost = |path, place| path == cut && (1500..4200).contains(&place);
        let reception = sent.receive(TimeSpan::from_millis(8), is_lost);
        reception.assert_is(&sent.source.contents, &format!("path {cut}"));
    }
}

#[test]
fn a_skew_of_more_than_a_frame_is_bridged_if_it_is_allowed() {
    let mut sent = Sent::new("576i50", 7, None);
    sent.description.skew = Some(TimeSpan::from_millis(100));
    let is_lost = |path, place| path == 0 && place % 1000 == 999;
    let reception = sent.receive(TimeSpan::from_millis(90), is_lost);
    reception.assert_is(&sent.source.contents, "90 ms apart");
}

#[test]
fn fec_repairs_what_both_paths_lose() {
    let sent = Sent::new("576i50", 4, Some("10x10"));
    let is_lost = |path, place| (1500..1510).contains(&place) || (path == 0 && place % 50 == 25);
    let reception = sent.receive(TimeSpan::from_millis(5), is_lost);
    reception.assert_is(&sent.source.contents, "two paths with FEC");
    assert!(reception.sdi.fec.repaired >= 10 && reception.sdi.fec.unrepaired == 0);
}
