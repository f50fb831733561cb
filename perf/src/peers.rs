//! One v210 clip through GStreamer, FFmpeg and Grainline, each as fast as it can at the standard
//! packet size.

use crate::live::{self, Run, UHD_V210};
use crate::table::{Table, Target, median};
use grainline_tests::{Lab, Side};

const FRAMES: usize = 18;

const GSTREAMER: &str = "gst-launch-1.0 -q filesrc location=long blocksize=22118400 \
    ! rawvideoparse format=v210 width=3840 height=2160 framerate=60/1 ! videoconvert dither=none \
    ! video/x-raw,format=UYVP ! rtpvrawpay mtu=1452 ! udpsink host=192.0.2.2 port=5004 sync=false";
const FFMPEG: &str = "ffmpeg -v error -f v210 -s 3840x2160 -r 60 -i long -c:v bitpacked \
    -f rtp 'rtp://192.0.2.2:5004?pkt_size=1452'";

/// Frames a second, as our receiver times and verifies them, so that a peer's start-up is left out.
fn peer(lab: &Lab, command: &str, backend: &str) -> f64 {
    let listen = format!(
        "grainline receive --listen 192.0.2.2:5004 {UHD_V210} --backend {backend} \
         --frames {FRAMES} --idle 20"
    );
    let receiver = lab.listen(&format!("{listen} --to crc:got.crc --json"));
    lab.run_at(Side::Sender, command);
    let seconds = receiver.succeed().number("seconds");
    assert_eq!(
        lab.text("got.crc"),
        lab.text("clip.crc").repeat(3),
        "{command} changed the clip"
    );
    FRAMES as f64 / seconds
}

/// Adds a row for each backend, beside the faster of the two peers.
pub fn run(table: &mut Table) {
    let Some((lab, _loan)) = live::lab(table, "peers") else {
        return;
    };
    live::make_clip(&lab, UHD_V210);
    lab.run("cat clip clip clip >long; sync long");
    for (backend, name, times) in [("xdp", "AF_XDP", 4.0), ("udp", "UDP", 15.0)] {
        let [gstreamer, ffmpeg] = [GSTREAMER, FFMPEG]
            .map(|command| median([(); 3].map(|()| peer(&lab, command, backend)).into()));
        let baseline = format!("GStreamer {gstreamer:.1}, FFmpeg {ffmpeg:.1} frames/s");
        let runs = [(); 3].map(|()| Run::new(&lab, UHD_V210, backend, "--pace off", 120));
        let ours = median(runs.iter().map(Run::frames_per_second).collect());

        let ratio = ours / gstreamer.max(ffmpeg);
        let (clean, outcome) = live::outcome_of(&runs);
        let result = format!("{ratio:.1} × the faster, {outcome}");
        let target = format!("≥ {times} ×");
        table.row(
            &format!("a v210 clip over {name}, standard size"),
            &format!("{ours:.1} frames/s"),
            &baseline,
            &result,
            Some(Target::new(target, ratio >= times && clean)),
        );
    }
}
