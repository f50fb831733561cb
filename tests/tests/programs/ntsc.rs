//! 486-row NTSC, which is bottom field first on cards and in files, and top first on the wire.

use crate::peers::wait_for_port;
use grainline_tests::{Lab, Side, need};

const WIDTH: usize = 16;
const ROWS: usize = 486;
const FRAMES: usize = 4;
/// What `grainline copy` of release 0.1.0 made of [`clip`] in each order, as MXF, raw and Y4M.
const OLD_RECORDINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/ntsc/recorded-by-0.1.0.tar.gz");

#[derive(Clone, Copy)]
enum Order {
    /// SDI's lines 20, 283, 21 and so on, as RP 2110-24 has them.
    TopFirst,
    /// Lines 283, 21, 284 and so on, as a card has them.
    BottomFirst,
}

/// Planar 8-bit pictures, with so many chroma samples in a row. Two luma samples of each row give
/// its place on the wire, and the rest get brighter with every field.
fn clip(order: Order, chroma_width: usize) -> Vec<Vec<u8>> {
    let picture = |frame: usize| {
        let mut planes = Vec::new();
        for row in 0..ROWS {
            let place = match order {
                Order::TopFirst => row,
                Order::BottomFirst => (row + 1) % ROWS,
            };
            let field = 2 * frame + place % 2;
            planes.extend([16 + place / 200, 16 + place % 200].map(|luma| luma as u8));
            planes.extend([16 + 20 * field as u8; WIDTH - 2]);
        }
        planes.extend(vec![128; 2 * chroma_width * ROWS]);
        planes
    };
    (0..FRAMES).map(picture).collect()
}

/// The same as a Y4M file, with the header that FFmpeg would give it.
fn y4m(order: Order) -> Vec<u8> {
    let scan = match order {
        Order::TopFirst => 't',
        Order::BottomFirst => 'b',
    };
    let header = format!("YUV4MPEG2 W{WIDTH} H{ROWS} F30000:1001 I{scan} A0:0 C422 XYSCSS=422\n");

    let mut file = header.into_bytes();
    for picture in clip(order, WIDTH / 2) {
        file.extend(b"FRAME\n");
        file.extend(picture);
    }
    file
}

/// Checks that a file plays as every row of every frame, bottom field first.
fn assert_plays_in_order(lab: &Lab, name: &str, chroma_width: usize) {
    lab.run(&format!(
        "grainline copy --from {name} --to played.y4m && \
         ffmpeg -v error -y -i played.y4m -f rawvideo played"
    ));
    let expected = clip(Order::BottomFirst, chroma_width).concat();
    assert!(lab.read("played") == expected, "{name}");
}

fn stated_order(lab: &Lab, name: &str) -> String {
    let probe = "ffprobe -v error -select_streams v -show_entries stream=field_order -of csv=p=0";
    lab.run(&format!("{probe} {name}")).stdout.trim().to_owned()
}

#[test]
fn ffmpeg_receives_the_earlier_field_first_and_on_top() {
    let lab = need!(Lab::veth(1500));
    lab.write("card.y4m", y4m(Order::BottomFirst));
    let send = "grainline send --from card.y4m --to 192.0.2.2:5004";
    lab.run_at(Side::Sender, &format!("{send} --frames 0 --sdp s.sdp"));

    let ffmpeg = lab.start_at(
        Side::Receiver,
        "ffmpeg -v error -protocol_whitelist file,udp,rtp -probesize 32 -i s.sdp -frames:v 4 \
         -fps_mode passthrough -pix_fmt yuv422p -f rawvideo got",
    );
    wait_for_port(&lab, 5004);
    let sender = lab.start_at(Side::Sender, &format!("{send} --loop"));
    ffmpeg.succeed();
    sender.interrupt();

    // FFmpeg puts the rows of the first field at 0, 2, 4 and so on, whatever the height.
    assert!(lab.read("got") == clip(Order::TopFirst, WIDTH / 2).concat());
}

#[test]
fn gstreamers_first_field_becomes_the_bottom_one() {
    let lab = need!(Lab::veth(1500));
    lab.write("wire.y4m", y4m(Order::TopFirst));
    lab.run("ffmpeg -v error -i wire.y4m -pix_fmt uyvy422 -f rawvideo wire.uyvy");

    let receiver = lab.listen(
        "grainline receive --listen 192.0.2.2:5004 --format 16x486i59.94 --depth 8 --frames 4 \
         --to got.y4m",
    );
    lab.run_at(
        Side::Sender,
        "gst-launch-1.0 -q filesrc location=wire.uyvy ! rawvideoparse format=uyvy width=16 \
         height=486 framerate=30000/1001 interlaced=true top-field-first=true ! rtpvrawpay \
         ! udpsink host=192.0.2.2 port=5004",
    );
    receiver.succeed();

    assert_eq!(stated_order(&lab, "got.y4m"), "bb");
    assert_plays_in_order(&lab, "got.y4m", WIDTH / 2);
}

#[test]
fn files_are_read_by_their_tags_and_tagged_truly() {
    let lab = Lab::offline();
    lab.write("top.y4m", y4m(Order::TopFirst));
    lab.run("grainline copy --from top.y4m --to new.mxf")
        .assert_says("is top field first, so it is moved up a row");
    assert_plays_in_order(&lab, "new.mxf", WIDTH / 2);
    lab.run("mediainfo new.mxf")
        .assert_says("Bottom Field First");
    lab.run("grainline copy --from bars --format 486i59.94 --frames 1 --to new.mov");
    assert!(stated_order(&lab, "new.mov").starts_with('b'));

    // A recording that states its order is believed, whatever its pictures do.
    lab.write(
        "odd.y4m",
        [&y4m(Order::BottomFirst)[..60], &y4m(Order::TopFirst)[60..]].concat(),
    );
    lab.run("grainline copy --from odd.y4m --to odd.mxf");
    lab.run("grainline copy --from odd.mxf --to-layout yuv422p --to odd.yuv");
    assert!(lab.read("odd.yuv") == clip(Order::TopFirst, WIDTH / 2).concat());

    // Through FFmpeg, a file keeps its order if it can, and a new height brings a new order.
    lab.write("bottom.y4m", y4m(Order::BottomFirst));
    lab.run("ffmpeg -v error -i bottom.y4m -c:v ffv1 bottom.mkv");
    assert_plays_in_order(&lab, "bottom.mkv --depth 8", WIDTH / 2);
    lab.run(
        "grainline copy --from bottom.y4m --filter null --to-format 16x480i59.94 \
         --to-layout yuv422p --to short.yuv",
    );
    let short = lab.read("short.yuv");
    let luma_of = |row: usize| short[(row + 1) * WIDTH - 1];
    assert_eq!([luma_of(100), luma_of(101)], [16, 36]);
}

#[test]
fn what_the_first_release_recorded_plays_whole_and_in_time_order() {
    let lab = Lab::offline();
    lab.run(&format!("tar xzf {OLD_RECORDINGS}"));

    for order in ["top", "bottom"] {
        assert_plays_in_order(&lab, &format!("{order}.mxf"), WIDTH / 2);
        assert_plays_in_order(&lab, &format!("{order}.y4m"), WIDTH / 2);
        assert_plays_in_order(&lab, &format!("{order}-444.raw"), WIDTH);
    }
}
