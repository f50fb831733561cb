//! The whole signal: what audio and ancillary data add, and the chain from one simulated card to
//! another.

use crate::live::{self, Run, UHD_V210};
use crate::paths::{self, Replay};
use crate::table::{RING, Table, Target, compare, median};
use grainline_proto::media::Layout;
use grainline_proto::wire::sdp::Description;
use grainline_tests::simulation::{format, whole_signal};
use grainline_tests::{Lab, Side};
use std::collections::HashMap;

const SEND: &str = "grainline send --from decklink:0 --to 192.0.2.2:5004 --backend xdp --max-udp 8960 \
     --catch-up burst --json";

/// Adds the rows for what audio and ancillary data cost on top of the video.
pub fn essences(table: &mut Table) {
    let (mut whole, frames) = whole_signal(format("2160p60"), Layout::V210, 16, RING as u64);
    // Extensions take room from every video packet, and are measured by none of the targets.
    if let Some(flow) = &mut whole.video {
        flow.transport.extensions = None;
    }
    let video = Description {
        video: whole.video.clone(),
        ..Description::default()
    };

    // Half a lap apart, so that neither finds the other's frame in cache.
    let mut alone = paths::sender(&video, &frames);
    let sending = compare(paths::sender(&whole, &frames), |round| {
        alone(round + RING / 2)
    });
    table.timed(
        "sending 2160p60 with 16 channels and data, null port",
        "video alone",
        sending,
        Some(1.1),
    );

    let mut all = Replay::new(&whole, &frames, 1);
    let mut alone = Replay::new(&video, &frames, 1);
    let receiving = compare(|round| all.receive(round), |round| alone.receive(round));
    all.verify(&frames);
    table.timed(
        "receiving the same from memory",
        "video alone",
        receiving,
        Some(1.1),
    );
}

/// Adds the rows for a stream from a simulated capture card, and for the delay from card to card.
pub fn chain(table: &mut Table) {
    let Some((lab, _loan)) = live::lab(table, "the chain from a simulated card") else {
        return;
    };
    let seconds = table.seconds(60);
    let card = "fake-decklink --format 2160p60 --input clip";
    live::make_clip(&lab, UHD_V210);
    lab.build_card_driver();
    lab.run_at(
        Side::Sender,
        &format!("{card} -- {SEND} --frames 0 --sdp s.sdp"),
    );

    let frames = 60 * seconds;
    let receiver = lab.listen(&format!(
        "grainline receive --sdp s.sdp --layout v210 --to crc:got.crc \
         --frames {frames} --idle 5 --json"
    ));
    let sent = lab.run_at(Side::Sender, &format!("{card} -- {SEND} --frames {frames}"));
    let run = Run::of(&lab, sent, receiver.succeed(), frames);
    assert_eq!(run.sent.number("frames_outside_pool"), 0.0);
    run.report(
        table,
        &format!(
            "simulated card, hugepages, AF_XDP, extended size, 16 channels and data, {seconds} s"
        ),
        60,
    );

    // It depends on where the three clocks' frames happen to start, so it is taken many times.
    let delays: Vec<f64> = (0..9).map(|_| delay(&lab)).collect();
    let least = delays.iter().copied().fold(9.0, f64::min);
    let most = delays.iter().copied().fold(0.0, f64::max);
    let ours = median(delays);
    let measured = format!("{ours:.2} frames");
    let result = format!("{least:.2} to {most:.2} in 9 starts");
    table.row(
        "card to card at 1080p60, from the end of capture to the start of playout, \
         less the card's preroll",
        &measured,
        "1 frame on the wire",
        &result,
        Some(Target::new("≤ 2 frames", ours <= 2.0)),
    );
}

/// Runs from card to card once, and returns the median delay in frames, less the card's preroll.
fn delay(lab: &Lab) -> f64 {
    const CARD_PREROLL: f64 = 1.0;
    let card = "fake-decklink --format 1080p60 --log card";
    lab.run_at(
        Side::Sender,
        &format!("{card} -- {SEND} --frames 0 --sdp s.sdp"),
    );
    let receiver = lab.listen(&format!(
        "{card} -- grainline receive --sdp s.sdp --to decklink:0 --preroll 1 --frames 30 --idle 5"
    ));
    lab.run_at(Side::Sender, &format!("{card} -- {SEND} --frames 31"));
    receiver.succeed();

    // Each frame's time, by its timecode.
    let times = |name: &str| -> HashMap<String, f64> {
        let entry = |line: &str| {
            let mut words = line.split(' ');
            let time = words.next()?.parse().ok()?;
            let timecode = words.nth(1)?.to_owned();
            Some((timecode, time))
        };
        lab.text(name).lines().filter_map(entry).collect()
    };
    let captured = times("card/input.log");
    median(
        times("card/output.log")
            .iter()
            .map(|(timecode, played)| (played - captured[timecode]) * 60.0 / 1e9 - CARD_PREROLL)
            .collect(),
    )
}
