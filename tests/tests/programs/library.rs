//! The engine's public API and its examples, against the program and FFmpeg.

use grainline_engine::{Backend, ErrorKind, Format, Options, Receiver, Sender};
use grainline_tests::{Lab, Side, need};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn an_application_sends_picture_and_sound_to_the_program() {
    let lab = need!(Lab::veth(1500));
    let format = Format::new("320x48p25", "v210")
        .unwrap()
        .with_colours("bt2020", "narrow")
        .unwrap();
    lab.run(
        "ffmpeg -v error -f lavfi -i testsrc2=s=320x48:r=25 -frames:v 20 -c:v v210 \
         -f rawvideo clip.v210",
    );
    let options = Options::default().backend(Backend::Xdp).sound(2);
    let open = || Sender::open(format, &["192.0.2.2:5004".parse().unwrap()], &options);
    let mut sender = lab.namespace(Side::Sender).run(open).unwrap();
    assert!(sender.sdp().contains("colorimetry=BT2020"));
    lab.write("s.sdp", sender.sdp());
    let receiver = lab.listen("grainline receive --sdp s.sdp --frames 20 --to got.v210 got.wav");
    for picture in lab.read("clip.v210").chunks(format.picture_bytes()) {
        // A draft that is given up costs no buffer, and is not sent.
        sender.draft().unwrap().picture().fill(0);
        let mut draft = sender.draft().unwrap();
        draft.picture().copy_from_slice(picture);
        draft.sound().fill(0x1234_5600);
        draft.send().unwrap();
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
    let channels = receiver.sound_channels();
    for (number, picture) in (0..).zip(lab.read("clip").chunks(receiver.format().picture_bytes())) {
        let frame = receiver.receive(PATIENCE).unwrap().unwrap();
        assert!(frame.picture() == picture && !frame.is_damaged());
        assert_eq!(
            (frame.number(), frame.sound().len()),
            (number, 1920 * channels)
        );
    }
    drop(receiver);

    let format = Format::new("640x96p25", "v210").unwrap();
    let on = ["192.0.2.2:5004".parse().unwrap()];
    let open = || Receiver::listen(format, &on, &Options::default().backend(Backend::Udp));
    let mut receiver = lab.namespace(Side::Receiver).run(open).unwrap();
    lab.run_at(Side::Sender, &format!("{send} 10"));
    for error in [(); 2].map(|()| receiver.receive(PATIENCE).unwrap_err()) {
        assert!(
            error.kind() == ErrorKind::Input && error.to_string().contains("48 rows"),
            "{error}"
        );
    }
    assert_eq!(
        Sender::open(format, &[], &Options::default())
            .err()
            .map(|error| error.kind()),
        Some(ErrorKind::Input)
    );
}

/// Starts a child that has a copy of every descriptor for a while, as any does on a busy machine.
#[allow(unsafe_code)]
fn start_a_slow_child() -> std::thread::JoinHandle<()> {
    use std::io::{Read, Write};
    use std::os::unix::process::CommandExt;

    let (mut forked, mut says_forked) = std::io::pipe().unwrap();
    let mut command = std::process::Command::new("true");
    // SAFETY: the child only writes to a pipe and sleeps.
    unsafe {
        command.pre_exec(move || {
            says_forked.write_all(b"!")?;
            std::thread::sleep(Duration::from_millis(300));
            Ok(())
        });
    }
    let parent = std::thread::spawn(move || assert!(command.status().unwrap().success()));
    forked.read_exact(&mut [0]).unwrap();
    parent
}

#[test]
fn a_receiver_is_replaced_while_another_thread_starts_a_program() {
    let lab = need!(Lab::veth(1500));
    let format = Format::new("320x48p25", "v210").unwrap();
    let on = ["192.0.2.2:5004".parse().unwrap()];
    let open = |backend| {
        let options = Options::default().backend(backend);
        let listen = || Receiver::listen(format, &on, &options);
        lab.namespace(Side::Receiver).run(listen).unwrap()
    };

    let mut receiver = open(Backend::Xdp);
    for backend in [Backend::Udp, Backend::Udp, Backend::Xdp, Backend::Xdp] {
        let child = start_a_slow_child();
        drop(receiver);
        receiver = open(backend);
        child.join().unwrap();
    }
}

#[test]
fn streams_share_an_interface_and_come_and_go_in_any_order() {
    let lab = need!(Lab::veth(1500));
    let options = Options::default().backend(Backend::Xdp);
    let format = Format::new("320x48p25", "uyvy422")
        .unwrap()
        .with_colours("bt2100-hlg", "full")
        .unwrap();
    let at = |host: u8, port: u16| [std::net::SocketAddrV4::new([192, 0, 2, host].into(), port)];
    let listen = |side, on: [_; 1]| {
        lab.namespace(side)
            .run(|| Receiver::listen(format, &on, &options))
            .unwrap()
    };
    let open = |side, to: [_; 1]| {
        lab.namespace(side)
            .run(|| Sender::open(format, &to, &options))
            .unwrap()
    };
    let carry = |mut sender: Sender, receiver: &mut Receiver, value: u8| {
        let mut draft = sender.draft().unwrap();
        draft.picture().fill(value);
        draft.send().unwrap();
        sender.finish().unwrap();
        let frame = receiver.receive(PATIENCE).unwrap().unwrap();
        assert!(frame.picture().iter().all(|&sample| sample == value) && frame.format() == format);
    };
    let [mut first, mut second] = [5004, 5014].map(|port| listen(Side::Receiver, at(2, port)));
    let mut back = listen(Side::Sender, at(1, 5004));
    let [to_first, to_second] = [5004, 5014].map(|port| open(Side::Sender, at(2, port)));
    carry(to_first, &mut first, 1);
    drop(first);
    carry(to_second, &mut second, 2);
    carry(open(Side::Receiver, at(1, 5004)), &mut back, 3);
    let mut again = listen(Side::Receiver, at(2, 5004));
    carry(open(Side::Sender, at(2, 5004)), &mut again, 4);
    assert_eq!(
        format.with_colours(&format.colorimetry(), "full").unwrap(),
        format
    );
    assert_eq!(
        (&*format.sampling(), format.depth(), format.is_full_range()),
        ("YCbCr-4:2:2", 8, true)
    );
}

#[test]
fn an_application_that_keeps_every_frame_loses_some_and_can_still_stop() {
    let lab = need!(Lab::veth(1500));
    let format = Format::new("320x48p50", "v210").unwrap();
    let open = || {
        Receiver::listen(
            format,
            &["192.0.2.2:5004".parse().unwrap()],
            &Options::default().sound(2),
        )
    };
    let mut receiver = lab.namespace(Side::Receiver).run(open).unwrap();
    let mut kept = Vec::new();
    let send = "grainline send --from bars --audio tone --to 192.0.2.2:5004 --format";
    let sender = lab.start_at(Side::Sender, &format!("{send} 320x48p50"));
    grainline_tests::eventually("a dropped frame", || {
        kept.extend(std::iter::from_fn(|| {
            receiver.receive(Duration::from_millis(1)).unwrap()
        }));
        receiver.stats().frames_dropped > 0
    });
    assert!(kept.len() >= 4 && kept[0].time() < kept[3].time());
    sender.interrupt();
    let _other = lab.start_at(Side::Sender, &format!("{send} 320x96p50"));
    grainline_tests::eventually("the change", || receiver.receive(Duration::ZERO).is_err());
    drop(receiver);
}

#[test]
fn the_examples_work_together() {
    let lab = need!(Lab::veth(1500));
    let example = |name| format!("${{GRAINLINE_BINARY%/*}}/examples/{name} 192.0.2.2:5004");
    let receiver = lab.listen(&format!("{} >rows", example("receive")));
    lab.run_at(Side::Sender, &example("send"));
    receiver.succeed();
    let rows: String = (0..125)
        .map(|row| format!("frame {row}: the line is in row Some({row})\n"))
        .collect();
    assert_eq!(lab.text("rows"), rows);
}
