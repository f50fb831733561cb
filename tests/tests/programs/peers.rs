//! Live streams to and from FFmpeg and GStreamer, with our end on AF_XDP.

use crate::files::ffmpeg_clip;
use grainline_tests::{Lab, Side, eventually, need};
use serde_json::json;

/// Small enough for a peer's socket to hold all of it, however slowly the peer reads.
const SIZE: &str = "320x48";
const FORMAT: &str = "--format 320x48p25";
const CAPS: &str = "application/x-rtp,media=video,clock-rate=90000,encoding-name=RAW,sampling=YCbCr-4:2:2,\
                    depth=(string)10,width=(string)320,height=(string)48,payload=96";

fn lab() -> Option<Lab> {
    let lab = Lab::veth(1500)?;
    lab.run(&format!(
        "{} -c:v v210 -f rawvideo clip.v210",
        ffmpeg_clip(SIZE, 4, "yuv422p10le")
    ));
    lab.run(&format!(
        "ffmpeg -v error -f v210 -video_size {SIZE} -i clip.v210 -c:v bitpacked \
         -f rawvideo clip.pgroup"
    ));
    Some(lab)
}

pub fn wait_for_port(lab: &Lab, port: u16) {
    eventually("a peer to listen", || {
        lab.run_at(Side::Receiver, "ss -uln")
            .stdout
            .contains(&format!(":{port} "))
    });
}

#[test]
fn their_streams_arrive_exact() {
    let lab = need!(lab());
    let gstreamer = |options: &str| {
        format!(
            "gst-launch-1.0 -q filesrc location=clip.pgroup ! rawvideoparse format=uyvp width=320 height=48 framerate=25/1 {options} \
             ! rtpvrawpay seqnum-offset=65500 ! udpsink host=192.0.2.2 port=5004"
        )
    };
    let ffmpeg = format!(
        "ffmpeg -v error -re -f v210 -video_size {SIZE} -i clip.v210 -c:v bitpacked -seq 65500 \
         -f rtp rtp://192.0.2.2:5004"
    );
    for (sender, format) in [
        (ffmpeg, FORMAT),
        (gstreamer(""), FORMAT),
        (
            gstreamer("interlaced=true top-field-first=true"),
            "--format 320x48i50",
        ),
    ] {
        let receiver = lab.listen(&format!(
            "grainline receive --listen 192.0.2.2:5004 {format} --frames 4 --to got.v210 --json"
        ));
        lab.run_at(Side::Sender, &sender);
        receiver.succeed().assert_keys(
            json!({"backend": "xdp", "frames": 4, "frames_damaged": 0, "packets_lost": 0}),
        );
        lab.assert_same("got.v210", "clip.v210");
    }
}

#[test]
fn ffmpegs_own_sdp_is_enough() {
    let lab = need!(lab());
    let ffmpeg =
        format!("ffmpeg -v error -re -f v210 -video_size {SIZE} -i clip.v210 -c:v bitpacked");
    lab.run_at(
        Side::Sender,
        &format!("{ffmpeg} -frames:v 1 -sdp_file theirs.sdp -f rtp rtp://192.0.2.2:5004"),
    );
    let receiver = lab.listen("grainline receive --sdp theirs.sdp --frames 4 --to got.v210 --json");
    lab.run_at(
        Side::Sender,
        &format!("{ffmpeg} -f rtp rtp://192.0.2.2:5004"),
    );
    receiver
        .succeed()
        .assert_keys(json!({"format": "320x48p25", "packets_lost": 0}));
    lab.assert_same("got.v210", "clip.v210");
}

#[test]
fn ours_arrives_exact_in_both() {
    let lab = need!(lab());
    let send =
        format!("grainline send --from clip.v210 {FORMAT} --to 192.0.2.2:5004 --backend xdp");
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp ours.sdp"));
    let ffmpeg = "ffmpeg -v error -y -protocol_whitelist file,udp,rtp -probesize 32 -i ours.sdp \
         -frames:v 4 -fps_mode passthrough -c:v v210 -f rawvideo got";
    let gstreamer = format!(
        "gst-launch-1.0 -q udpsrc port=5004 caps='{CAPS}' ! rtpvrawdepay \
         ! identity eos-after=5 ! filesink location=got"
    );
    for (receiver, expected) in [(ffmpeg, "clip.v210"), (&gstreamer, "clip.pgroup")] {
        for packing in ["general", "block"] {
            let receiver = lab.start_at(Side::Receiver, receiver);
            wait_for_port(&lab, 5004);
            // They end a frame only when they see more.
            let sender = lab.start_at(Side::Sender, &format!("{send} --packing {packing} --loop"));
            receiver.succeed();
            sender.interrupt();
            lab.assert_same("got", expected);
        }
    }
}
