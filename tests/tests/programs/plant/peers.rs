//! GStreamer and FFmpeg as live audio senders, with clocks of their own, beside our video.

use super::recording::Recording;
use grainline_tests::edited::{Run, Signal, tone};
use grainline_tests::{Lab, Running, Side, eventually, need};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use std::{fs, thread::sleep, time::Duration};

const GSTREAMER: &str = "exec gst-launch-1.0 -q filesrc location=in.wav ! wavparse \
     ! audioconvert dithering=none ! rtpL24pay pt=97 min-ptime=1000000 max-ptime=1000000 \
     ! udpsink host=192.0.2.2 port=5006";
const FFMPEG: &str = "exec ffmpeg -v error -re -i in.wav -c:a pcm_s24be -payload_type 97 \
     -f rtp rtp://192.0.2.2:5006";

const AUDIO_SDP: &str = "m=audio 5006 RTP/AVP 97\r\nc=IN IP4 192.0.2.2\r\n\
     a=rtpmap:97 L24/48000/2\r\na=mediaclk:sender\r\n";

/// A stall of either sender. A busy machine adds its own, so the receiver's limit is far above it.
const STALL: Duration = Duration::from_millis(250);
const MAX_DELAY_MS: u32 = 2000;

/// The sender that starts first.
#[derive(Clone, Copy)]
enum First {
    Audio,
    Video,
}

/// How many of the source's pictures the receiver has written.
fn pictures(lab: &Lab) -> usize {
    let video = fs::read(lab.path("live.uyvy")).unwrap_or_default();
    let runs = Run::of_pictures(&video);
    let is_sent = |run: &&Run| matches!(run, Run::Sent(_));
    runs.iter().filter(is_sent).map(Run::count).sum()
}

/// How many fiftieths of a second of the tone the receiver has written.
fn audio_frames(lab: &Lab) -> usize {
    let wav = fs::read(lab.path("live.wav")).unwrap_or_default();
    let is_heard = |frame: &&[u8]| frame.iter().any(|&byte| byte != 0);

    // The first has the header.
    wav.chunks_exact(960 * 6).skip(1).filter(is_heard).count()
}

/// Waits until the receiver has written so many more frames of each flow.
fn let_run(lab: &Lab, frames: usize) {
    let pictures_wanted = pictures(lab) + frames;
    let audio_wanted = audio_frames(lab) + frames;
    eventually("more of both flows", || {
        pictures(lab) >= pictures_wanted && audio_frames(lab) >= audio_wanted
    });
}

fn stall(sender: &Running) {
    sender.signal(SIGSTOP);
    sleep(STALL);
    sender.signal(SIGCONT);
}

fn assert_joins_our_video(peer: &str, first: First) {
    let lab = need!(Lab::veth(1500));
    let signal = Signal::with_tone("p50", 60);
    let send = format!(
        "exec grainline send {} --to 192.0.2.2:5004",
        signal.write(&lab)
    );
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp video.sdp"));
    lab.write("both.sdp", lab.text("video.sdp") + AUDIO_SDP);

    let receiver = lab.listen(&format!(
        "grainline receive --sdp both.sdp --max-delay {MAX_DELAY_MS} --queue 500 --json \
         --to out.mxf live.uyvy live.wav"
    ));
    let video_sender;
    let audio_sender;
    match first {
        First::Audio => {
            audio_sender = lab.start_at(Side::Sender, peer);
            eventually("audio without video", || audio_frames(&lab) > 0);
            video_sender = lab.start_at(Side::Sender, &send);
        }
        First::Video => {
            video_sender = lab.start_at(Side::Sender, &send);
            eventually("video without audio", || pictures(&lab) > 0);
            audio_sender = lab.start_at(Side::Sender, peer);
        }
    }

    // The peer catches up after its stall, and our sender skips frame periods.
    for sender in [&audio_sender, &video_sender] {
        let_run(&lab, 15);
        stall(sender);
    }
    let_run(&lab, 25);
    let report = receiver.interrupt();
    // This is shown only if the test fails.
    eprintln!("{report}");

    let recording = Recording::take(&lab);
    assert!(tone::assert_unbroken(&recording.pcm) >= 48_000);
    assert_eq!(report.number_at("/flows/audio/samples_late"), 0.0);

    // Every picture is there in order, but a stall between two packets of one may damage it.
    let mut next = 0;
    let mut left_out = 0;
    for run in &recording.pictures {
        if let Run::Sent(numbers) = run {
            assert!(numbers.start >= next, "{:?}", recording.pictures);
            left_out += numbers.start - next;
            next = numbers.end;
        }
    }
    let damaged = report.number("frames_damaged") - report.number("frames_filled");
    assert!(
        next >= 50 && left_out as f64 <= damaged + report.number("frames_skipped"),
        "{:?}",
        recording.pictures
    );
}

#[test]
fn gstreamers_audio_may_start_before_our_video() {
    assert_joins_our_video(GSTREAMER, First::Audio);
}

#[test]
fn gstreamers_audio_may_start_after_our_video() {
    assert_joins_our_video(GSTREAMER, First::Video);
}

#[test]
fn ffmpegs_audio_may_start_before_our_video() {
    assert_joins_our_video(FFMPEG, First::Audio);
}

#[test]
fn ffmpegs_audio_may_start_after_our_video() {
    assert_joins_our_video(FFMPEG, First::Video);
}
