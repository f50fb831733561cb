//! The engine's public API and its examples, against the program and FFmpeg.

use grainline_engine::{Backend, ErrorKind, Format, Options, Receiver, Sender};
use grainline_tests::{Lab, Side, need};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn an_application_sends_picture_and_sound_to_the_program() {
    let lab = need!(Lab::veth(1500));
    let format = Format::new("320x48p25", "v210").unwrap().with_colours("bt2020", "narrow").unwrap();
    lab.run("ffmpeg -v error -f lavfi -i testsrc2=s=320x48:r=25 -frames:v 20 -c:v v210 -f rawvideo clip.v210");
    let options = Options::default().backend(Backend::Xdp).sound(2);
    let open = || Sender::open(format, &["192.0.2.2:5004".parse().unwrap()], &options);
    let mut sender = lab.namespace(Side::Sender).run(open).unwrap();
    assert!(sender.sdp().contains("colorimetry=BT2020"));
    lab.write("s.sdp", sender.sdp());
    let receiver = lab.listen("grainline receive --sdp s.sdp --frames 20 --to got.v210 got.wav");
    for picture in lab.read("clip.v210").chunks(format.picture_bytes()) {
        let fill = |frame: &mut grainline_engine::Draft| {
            frame.picture().copy_from_slice(picture);
            frame.sound().fill(0x1234_5600);
        };
        sender.send(fill).unwrap();
    }
    assert_eq!(sender.finish().unwrap().frames, 20);
    receiver.succeed();
    lab.assert_same("clip.v210", "got.v210");
    lab.run("ffmpeg -v error -i got.wav -f s24be got.pcm");
    assert!(lab.read("got.pcm") == [0x12, 0x34, 0x56].repeat(20 * 1920 * 2));
}

#[test]
fn an_application_receives_from_the_program_and_is_told_of_a_wrong_format() {
    let lab = need!(Lab::veth(1500));
    let source = "--from zoneplate --format 320x48p25 --layout yuv422p10le --audio tone";
    lab.run(&format!("grainline copy {source} --frames 10 --to clip"));
    let send = format!("grainline send {source} --to 192.0.2.2:5004 --sdp s.sdp --frames");
    lab.run_at(Side::Sender, &format!("{send} 0"));
    let open = || Receiver::from_sdp(&lab.text("s.sdp"), "yuv422p10le", &Options::default());
    let mut receiver = lab.namespace(Side::Receiver).run(open).unwrap();
    assert!(receiver.receive(Duration::ZERO).unwrap().is_none());
    lab.run_at(Side::Sender, &format!("{send} 10"));
    let channels = receiver.sound_format().unwrap().0;
    for (number, picture) in (0..).zip(lab.read("clip").chunks(receiver.format().picture_bytes())) {
        let frame = receiver.receive(PATIENCE).unwrap().unwrap();
        assert!(frame.picture() == picture && !frame.is_damaged());
        assert_eq!((frame.number(), frame.sound().len()), (number, 1920 * channels));
    }
    drop(receiver);

    let (format, on) = (Format::new("640x96p25", "v210").unwrap(), ["192.0.2.2:5004".parse().unwrap()]);
    let open = || Receiver::listen(format, &on, &Options::default().backend(Backend::Udp));
    let mut receiver = lab.namespace(Side::Receiver).run(open).unwrap();
    lab.run_at(Side::Sender, &format!("{send} 10"));
    for error in [(); 2].map(|()| receiver.receive(PATIENCE).unwrap_err()) {
        assert!(error.kind() == ErrorKind::Input && error.to_string().contains("48 rows"), "{error}");
    }
    assert_eq!(Sender::open(format, &[], &Options::default()).err().map(|error| error.kind()), Some(ErrorKind::Input));
}

#[test]
fn the_examples_work_together() {
    let lab = need!(Lab::veth(1500));
    let example = |name| format!("${{GRAINLINE_BINARY%/*}}/examples/{name} 192.0.2.2:5004");
    let receiver = lab.listen(&format!("{} >rows", example("receive")));
    lab.run_at(Side::Sender, &example("send"));
    receiver.succeed();
    let rows: String = (0..125).map(|row| format!("frame {row}: the line is in row Some({row})\n")).collect();
    assert_eq!(lab.text("rows"), rows);
}
