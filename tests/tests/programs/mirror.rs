//! `analyze --iface` on an interface whose flows our own AF_XDP receiver is taking.

use grainline_tests::{Finished, Lab, Running, Side, need};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const ANALYSE: &str = "exec grainline analyze --iface veth1 --seconds 100 --json";

fn start_receiver(lab: &Lab, format: &str) -> Running {
    lab.listen(&format!(
        "exec grainline receive --listen 192.0.2.2:5004 --format {format} --backend xdp \
         --to crc:got --json"
    ))
}

fn send(lab: &Lab, options: &str) -> Value {
    let command = format!("grainline send --from bars --to 192.0.2.2:5004 --json {options}");
    lab.run_at(Side::Sender, &command).json()
}

fn video_flow(analysis: &Finished) -> Option<Value> {
    let flows = analysis.json()["flows"].as_array().unwrap().clone();
    flows.into_iter().find(|flow| flow["kind"] == "video")
}

#[test]
fn the_analyser_sees_every_steered_packet_and_the_receiver_loses_none() {
    let lab = need!(Lab::veth(9000));
    lab.run("grainline copy --from bars --format 640x360p25 --frames 10 --to crc:expected");

    for max_udp in [1460, 8960] {
        let receiver = start_receiver(&lab, "640x360p25");
        let analyser = lab.listen(ANALYSE);
        let sent = send(
            &lab,
            &format!("--format 640x360p25 --frames 10 --max-udp {max_udp}"),
        );
        lab.wait_for_lines("got", 10);

        let analysis = analyser.interrupt();
        let flow = video_flow(&analysis).unwrap_or_else(|| panic!("no video: {analysis}"));
        assert_eq!(flow["packets"], sent["packets"], "{analysis}");
        assert_eq!(flow["format"], "640x360p25");

        let received = receiver.interrupt();
        received.assert_keys(json!({"backend": "xdp", "packets_lost": 0}));
        lab.assert_same("expected", "got");
    }
}

#[test]
fn a_stalled_analyser_counts_what_it_missed_and_holds_nothing_up() {
    let lab = need!(Lab::veth(1500));
    let receiver = start_receiver(&lab, "720p25");
    let analyser = lab.listen(ANALYSE);

    // That is more than the mirror's ring holds.
    analyser.signal(Signal::SIGSTOP);
    let sent = send(&lab, "--format 720p25 --frames 45");
    lab.wait_for_lines("got", 30);
    analyser.signal(Signal::SIGCONT);

    let analysis = analyser.interrupt();
    let seen = video_flow(&analysis).unwrap()["packets"].as_f64().unwrap();
    let unseen = analysis.number("packets_unseen");
    assert!(unseen > 0.0, "{analysis}");
    // Neither our own drops nor the interruption may read as a pass.
    let not_judged = analysis.json()["not_judged"].to_string();
    assert!(
        not_judged.contains("dropped") && not_judged.contains("interrupted"),
        "{not_judged}"
    );
    assert_ne!(analysis.json()["result"], "pass");
    let [packets, dropped] = ["packets", "packets_dropped"].map(|key| sent[key].as_f64().unwrap());
    assert!(
        (packets - dropped..=packets).contains(&(seen + unseen)),
        "{analysis} of {sent}"
    );
    receiver.interrupt();
}

#[test]
fn an_analyser_that_cannot_see_the_steered_flows_says_why() {
    let lab = need!(Lab::veth(1500));
    let too_early = lab.listen(ANALYSE);
    let _receiver = start_receiver(&lab, "320x48p25");
    let first = lab.listen(ANALYSE);
    let second = lab.listen(ANALYSE);
    send(&lab, "--format 320x48p25 --frames 10");
    lab.wait_for_lines("got", 10);

    for (analyser, cause) in [
        (too_early, "start the receiver first"),
        (second, "another analyser"),
    ] {
        let analysis = analyser.interrupt();
        assert_eq!(video_flow(&analysis), None);
        analysis.assert_says(cause);
    }

    // One that is killed leaves its ring behind, and the next takes its place.
    first.signal(Signal::SIGKILL);
    first.finish();
    let next = lab.listen(ANALYSE);
    send(&lab, "--format 320x48p25 --frames 10");
    assert!(video_flow(&next.interrupt()).is_some());
}

#[test]
fn a_flow_that_a_restarted_receiver_hides_is_not_said_to_stop() {
    let lab = need!(Lab::veth(1500));
    let receiver = start_receiver(&lab, "320x48p25");
    let analyser = lab.listen(ANALYSE);
    send(&lab, "--format 320x48p25 --frames 10");
    lab.wait_for_lines("got", 10);
    receiver.interrupt();

    let _receiver = start_receiver(&lab, "320x48p25");
    send(&lab, "--format 320x48p25 --frames 10");

    let analysis = analyser.interrupt();
    let faults = video_flow(&analysis).unwrap()["faults"].to_string();
    assert!(!faults.contains("stops"), "{analysis}");
    assert!(
        analysis.json()["not_judged"]
            .to_string()
            .contains("silences")
    );
}
