//! The software pacer keeps what the SDP declares, and says when it cannot.

use grainline_tests::captures::{Declared, SECOND, Tcpdump, flow, read_frames};
use grainline_tests::judge::Verdict;
use grainline_tests::studio::Studio;
use grainline_tests::{Finished, Lab, Running, Side, eventually, need};
use nix::sys::signal::Signal;
use serde_json::json;
use std::thread::sleep;
use std::time::Duration;

const UNICAST: &str = "192.0.2.2:5004";
const GROUP: &str = "239.0.0.1:5004";
const VIDEO_CLOCK: i128 = 90_000;

const STALL: Duration = Duration::from_millis(8);
const BETWEEN_STALLS: Duration = Duration::from_millis(20);
const FEWEST_STALLS: usize = 40;

/// A live stream whose sender was stopped again and again.
struct StalledRun {
    /// The sender's own account.
    sent: Finished,
    /// What the capture shows.
    verdict: Verdict,
}

fn stall(sender: &Running) {
    sender.signal(Signal::SIGSTOP);
    sleep(STALL);
    sender.signal(Signal::SIGCONT);
    sleep(BETWEEN_STALLS);
}

/// Sends with these options, and stalls the sender until it raises an alarm.
fn send_with_stalls(lab: &Lab, options: &str) -> StalledRun {
    // With the offload on, veth would show a batch of datagrams as one frame.
    lab.run_at(Side::Sender, "ethtool -K veth0 tx-udp-segmentation off");
    let tcpdump = Tcpdump::start(lab, "veth1");

    // The stream is light, so that a slow machine can send it. Its whole wide buffer would ride out
    // a stall, and a TROFF of 2 ms does not.
    lab.write("log", "");
    let mut sender = lab.start_at(
        Side::Sender,
        &format!(
            "exec grainline send --from bars --format 640x360p50 --troff 2000 --to {UNICAST} \
             {options} --sdp s.sdp --json 2>log"
        ),
    );
    eventually("the sender to start", || {
        !sender.is_running() || lab.text("log").contains("sending")
    });

    let mut stalls = 0;
    eventually("the alarm", || {
        assert!(sender.is_running(), "{}", lab.text("log"));
        stall(&sender);
        stalls += 1;
        stalls >= FEWEST_STALLS && lab.text("log").contains("ALARM")
    });

    // The stalls go on to the end, so that the alarm still stands in the summary.
    sender.signal(Signal::SIGINT);
    eventually("the sender to end", || {
        stall(&sender);
        !sender.is_running()
    });
    let sent = sender.succeed();

    // The kernel stamps packets in UTC, and the models run on TAI.
    let captured = tcpdump.stop_after(sent.number("packets") as usize, UNICAST);
    let mut packets = flow(&captured, UNICAST);
    let tai_offset = sent.number_at("/clock/tai_offset") as i64 * SECOND;
    for packet in &mut packets {
        packet.time += tai_offset;
    }

    let verdict = Declared::read(lab, "s.sdp").judge(&packets, sent.number("frames") as usize);
    println!(
        "{options}: {stalls} stalls, {} frames on time, {verdict:?}",
        sent.number("frames_on_time")
    );
    StalledRun { sent, verdict }
}

fn assert_stalls_cause_no_burst(backend: &str, pace: &str) {
    let lab = need!(Lab::veth(1500));
    let StalledRun { sent, verdict } =
        send_with_stalls(&lab, &format!("--backend {backend} --pace {pace}"));
    assert!(verdict.cinst <= verdict.cmax, "{verdict:?}");

    // The stalls did make frames late, and the sender claims no more than the capture shows.
    assert!(verdict.compliant_frames < verdict.frames, "{verdict:?}");
    assert!(
        sent.number("frames_on_time") <= verdict.compliant_frames as f64,
        "{verdict:?} for {sent}"
    );
    sent.assert_keys(json!({"backend": backend, "pacer": "software"}));
    let report = sent.json();
    assert_eq!(report["alarms"][0]["code"], "pacing_not_held", "{sent}");
    assert!(report["frames_on_time_method"].is_string(), "{sent}");
}

#[test]
fn a_stalled_narrow_sender_keeps_cmax_over_af_xdp() {
    assert_stalls_cause_no_burst("xdp", "narrow");
}

#[test]
fn a_stalled_wide_sender_keeps_cmax_over_af_xdp() {
    assert_stalls_cause_no_burst("xdp", "wide");
}

#[test]
fn a_stalled_narrow_sender_keeps_cmax_over_udp() {
    assert_stalls_cause_no_burst("udp", "narrow");
}

#[test]
fn a_stalled_wide_sender_keeps_cmax_over_udp() {
    assert_stalls_cause_no_burst("udp", "wide");
}

/// This also shows that the tests above can fail.
#[test]
fn catching_up_in_bursts_breaks_cmax() {
    let lab = need!(Lab::veth(1500));
    let verdict = send_with_stalls(&lab, "--backend xdp --catch-up burst").verdict;
    assert!(verdict.cinst > verdict.cmax, "{verdict:?}");
}

/// Writes a capture with these options, checks it against its own SDP, and returns that SDP.
#[track_caller]
fn assert_sdp_is_true(lab: &Lab, options: &str) -> Declared {
    const FRAMES: usize = 3;

    lab.run(&format!(
        "grainline send --from bars {options} --frames {FRAMES} --to {GROUP} --sdp s.sdp \
         --pcap s.pcap --json"
    ))
    .assert_keys(json!({"frames_on_time": FRAMES}));
    let declared = Declared::read(lab, "s.sdp");
    let packets = flow(&read_frames(lab, "s.pcap"), GROUP);

    let verdict = declared.judge(&packets, FRAMES);
    assert_eq!(
        verdict.compliant_frames, FRAMES as u64,
        "{options}: {verdict:?}"
    );
    assert!(
        packets.iter().all(|packet| packet.delay(VIDEO_CLOCK) >= 0),
        "{options}: a packet leaves before its own timestamp"
    );

    // TSDELAY runs from a timestamp to the first packet that has it (ST 2110-10 §8.7). Timestamps
    // are rounded down to a tick of 11.1 µs, and TSDELAY is in whole microseconds.
    const ROUNDING: u64 = 12_200;
    assert_eq!(declared.get("TSMODE"), Some("NEW"), "{options}");
    let tsdelay = i64::from(declared.number("TSDELAY").expect("TSDELAY")) * 1000;
    let longest = packets
        .chunk_by(|a, b| a.rtp_timestamp() == b.rtp_timestamp())
        .map(|field| field[0].delay(VIDEO_CLOCK))
        .max()
        .unwrap();
    assert!(
        longest.abs_diff(tsdelay) <= ROUNDING,
        "{options}: the delay is {longest} ns, and TSDELAY says {tsdelay}"
    );

    // A receiver that follows the SDP agrees.
    lab.run("grainline analyze s.pcap --sdp s.sdp --require wide");
    declared
}

#[test]
fn a_narrow_sender_signals_its_delay_and_no_troff() {
    let lab = Lab::offline();
    for options in [
        "--format 720p59.94",
        "--format 1080i50",
        "--format 576i50 --pace linear",
    ] {
        let declared = assert_sdp_is_true(&lab, options);
        assert_eq!(declared.get("TROFF"), None, "{options}");
    }
}

#[test]
fn a_wide_sender_signals_a_troff_that_lets_it_use_its_buffer() {
    let lab = Lab::offline();
    for format in ["1080p50", "720p59.94", "1080i59.94"] {
        let declared = assert_sdp_is_true(&lab, &format!("--format {format} --pace wide"));
        assert!(declared.number("TROFF").is_some(), "{format}");

        let packets = flow(&read_frames(&lab, "s.pcap"), GROUP);
        let verdict = declared.judge(&packets, 3);
        assert!(
            verdict.vrx * 10 >= verdict.vrx_full * 9,
            "{format}: {verdict:?}"
        );
    }
}

#[test]
fn the_analyser_asks_for_the_sdp_only_where_a_troff_would_explain_the_flow() {
    const ADVICE: &str = "if its SDP has TROFF, give --sdp";

    let lab = Lab::offline();
    let analyse = |options: &str| lab.run(&format!("grainline analyze s.pcap {options}"));
    let send = |options: &str| {
        lab.run(&format!(
            "grainline send --from bars --format 720p50 {options} --frames 3 --to {GROUP} \
             --sdp s.sdp --pcap s.pcap"
        ))
    };

    for options in ["", "--pace linear", "--pace off"] {
        send(options);
        assert!(!analyse("").stdout.contains(ADVICE), "{options}");
    }

    // Against the usual offset the first is early, and the others are late.
    for (pace, troff) in [("narrow", 100), ("narrow", 9000), ("wide", 15_000)] {
        send(&format!("--pace {pace} --troff {troff}"));
        analyse("").assert_says(&format!("it would be {pace} if"));
        for options in ["--sdp s.sdp", "--clock free"] {
            assert!(!analyse(options).stdout.contains(ADVICE), "{options}");
        }
    }

    // An SDP that has no TROFF settles that the flow is late.
    lab.run("sed -i 's/TROFF=15000; *//' s.sdp");
    let late = analyse("--sdp s.sdp");
    late.assert_says("come after they are to be read");
    assert!(!late.stdout.contains(ADVICE), "{late}");
}

#[test]
fn a_chosen_troff_is_signalled_and_kept() {
    let lab = Lab::offline();
    for format in ["720p50", "1080i50"] {
        for pace in ["narrow", "wide"] {
            for troff in [100, 9000] {
                let options = format!("--format {format} --pace {pace} --troff {troff}");
                let declared = assert_sdp_is_true(&lab, &options);
                assert_eq!(declared.number("TROFF"), Some(troff), "{options}");
            }
        }
    }
}

#[test]
fn pacing_options_that_are_wrong_or_do_not_go_together_are_refused() {
    let lab = Lab::offline();
    for (options, cause) in [
        ("--troff 0", "must be above 0"),
        ("--troff soon", "--troff"),
        ("--troff 20000", "below the frame period"),
        ("--troff 500 --pace off", "is for a paced stream"),
        ("--catch-up burst --pace off", "is for a paced stream"),
        ("--link-speed 10G", "add --pacer wire"),
        ("--wire-depth 500", "add --pacer wire"),
        ("--filler-to reserved", "add --pacer wire"),
        (
            "--pacer wire --link-speed 10G --catch-up burst",
            "never bursts",
        ),
        ("--catch-up never", "compliant, burst"),
        ("--pacer hardware", "software, wire"),
        ("--pacer wire", "--link-speed"),
        ("--pacer wire --link-speed fast", "--link-speed"),
        ("--pacer wire --link-speed 0G", "--link-speed"),
        ("--pacer wire --link-speed 1G", "1000 Mb/s"),
        ("--pacer wire --link-speed 10G --pace off", "--pace"),
        (
            "--pacer wire --link-speed 10G --wire-depth 0",
            "--wire-depth",
        ),
        (
            "--pacer wire --link-speed 10G --filler-to all",
            "own, reserved",
        ),
    ] {
        lab.start(&format!(
            "grainline send --from bars --format 1080p50 --frames 1 --to {GROUP} --pcap s.pcap \
             {options}"
        ))
        .finish()
        .assert_fails(2, cause);
    }
}

#[test]
fn a_studio_channel_takes_the_pacing_keys_and_reports_frames_on_time() {
    let lab = Lab::live();
    lab.write(
        "s.toml",
        r#"version = 1
        [[channel]]
        name = "a"
        from = "bars"
        format = "320x180p25"
        to = "127.0.0.1:5504"
        pace = "wide"
        troff = 15000
        catch_up = "burst"
        pacer = "software"
        sdp = "s.sdp"
        "#,
    );

    let mut studio = Studio::start(&lab);
    let status = studio.wait_for("a", |channel| {
        channel["senders"][0]["frames"].as_u64() > Some(0)
    });
    assert!(status["senders"][0]["frames_on_time"].is_u64(), "{status}");
    assert_eq!(Declared::read(&lab, "s.sdp").number("TROFF"), Some(15_000));

    let metrics = studio.ask("GET", "metrics", "").body;
    assert!(
        metrics.contains("\ngrainline_stream_frames_on_time_total{"),
        "{metrics}"
    );
    studio.stop();
}
