//! Each thing that an SDP can state is honoured, refused with its line, or warned of.

use grainline_proto::media::{Layout, TimeSpan};
use grainline_proto::wire::sdp::{Description, Kind, Reading, SdpText, Transport, Video};
use grainline_tests::simulation::{describe, format, noise, receive, send};
use std::net::Ipv4Addr;

const VIDEO: &str = "v=0
o=- 1 1 IN IP4 192.0.2.1
s=Camera
t=0 0
m=video 5004 RTP/AVP 96
c=IN IP4 239.1.1.1/64
a=source-filter: incl IN IP4 239.1.1.1 192.0.2.1
a=rtpmap:96 raw/90000
a=fmtp:96 sampling=YCbCr-4:2:2; width=1920; height=1080; exactframerate=25; depth=10; \
colorimetry=BT709; TCS=SDR; PM=2110GPM; SSN=ST2110-20:2017; TP=2110TPN
a=ts-refclk:ptp=IEEE1588-2008:00-1D-C1-FF-FE-00-00-01:127
a=mediaclk:direct=0
";

/// In the manner of Dante: the address is the session's, and the clock has an offset.
const AUDIO: &str = "v=0
o=- 2 2 IN IP4 192.0.2.2
s=Console
c=IN IP4 239.69.1.1/32
t=0 0
a=keywds:Dante
m=audio 5004 RTP/AVP 97
i=2 channels: Left, Right
a=recvonly
a=rtpmap:97 L24/48000/2
a=ptime:1
a=ts-refclk:ptp=IEEE1588-2008:00-1d-c1-ff-fe-00-00-01:0
a=mediaclk:direct=2911906980
";

#[track_caller]
fn edited(text: &str, old: &str, new: &str) -> String {
    assert!(text.contains(old), "{old}");
    text.replacen(old, new, 1)
}

/// The transport of the video after an edit, about which there must be no warning.
#[track_caller]
fn honoured(old: &str, new: &str) -> Transport {
    let reading = Description::read(&edited(VIDEO, old, new)).unwrap();
    assert_eq!(reading.warnings, [""; 0], "{new}");
    reading.description.video.unwrap().transport
}

fn read_files(texts: &[&str]) -> Result<Reading, String> {
    let named: Vec<_> = std::iter::zip(["a.sdp", "b.sdp", "c.sdp"], texts)
        .map(|(name, text)| SdpText::new(name, text))
        .collect();
    Reading::of(&named).map_err(|error| error.to_string())
}

#[test]
fn what_is_not_honoured_gets_one_warning_with_its_line() {
    let last = "direct=0\n";
    let appended = |line: &str| format!("{last}{line}\n");
    let of_video = [
        ("5004 ", "5004/2 ", "line 5: the stream has 2 ports"),
        (
            "AVP 96",
            "AVP 96 98",
            "line 5: the stream has several payload types",
        ),
        ("AVP 96", "AVP x", "line 5: the stream has no payload type"),
        ("/64", "/64/3", "line 6: the stream has 3 addresses"),
        (
            last,
            &appended("c=IN IP4 239.1.1.2/64"),
            "line 12: the stream has a further c=",
        ),
        (
            "1.1 192.0.2.1",
            "1.1 camera.example",
            "line 7: a=source-filter names \"camera.example\"",
        ),
        (
            "1.1 192.0.2.1",
            "1.1 192.0.2.1 2001:db8::1",
            "only the other senders",
        ),
        ("1.1 192.0.2.1", "1.1 0.0.0.0", "any sender is taken"),
        (
            "1.1 192.0.2.1",
            "1.9 192.0.2.1",
            "line 7: a=source-filter is for 239.1.1.9",
        ),
        (
            "IP4 239.1.1.1 192.0.2.1",
            "IP6 ff0e::1 2001:db8::1",
            "is for ff0e::1",
        ),
        ("incl", "include", "line 7: a=source-filter is not applied"),
        (
            "raw/90000",
            "raw/27000000",
            "line 8: the clock rate is 27000000",
        ),
        (
            "rtpmap:96",
            "rtpmap:98",
            "line 8: a=rtpmap is for another payload type",
        ),
        (
            last,
            &appended("a=fmtp:96 interlace"),
            "line 12: a=fmtp is repeated",
        ),
        (
            "BT709",
            "ST2065-1",
            "line 9: colorimetry=ST2065-1 is not applied",
        ),
        (
            "SDR",
            "PQ",
            "colorimetry=BT709 is not applied; the pictures are labelled BT.2100 PQ",
        ),
        ("SDR", "ST2115LOGS3", "line 9: TCS=ST2115LOGS3"),
        ("SDR", "SDR; RANGE=WIDE", "line 9: RANGE=WIDE"),
        ("SDR", "SDR; PAR=12:0", "line 9: PAR=12:0"),
        ("SDR", "SDR; MAXUDP=9500", "up to 8960 bytes"),
        ("SDR", "SDR; TROFF=-5", "line 9: TROFF=-5"),
        ("SDR", "SDR; interlase", "and ignores: \"interlase\""),
        ("SDR", "SDR; interlace=off", "line 9: interlace=off"),
        ("SDR", "SDR; depth=8", "line 9: depth has two values"),
        ("2110GPM", "2110XPM", "line 9: PM=2110XPM"),
        ("2110TPN", "2110TPX", "line 9: TP=2110TPX"),
        (
            "direct=0",
            "direct=0x10",
            "line 11: a=mediaclk is \"direct=0x10\"",
        ),
        (
            "direct=0",
            "direct=99999999999999999999",
            "line 11: a=mediaclk is",
        ),
        (
            "direct=0",
            "IEEE1722=38-D6-6D-8E-D2-78-13-2F",
            "line 11: a=mediaclk is",
        ),
        (
            "direct=0",
            "direct=0 rate=1000/1001",
            "line 11: a=mediaclk has rate=1000/1001",
        ),
        (
            last,
            &appended("a=mediaclk:sender"),
            "line 12: a=mediaclk is repeated",
        ),
        (last, &appended("a=inactive"), "line 12: a=inactive"),
        ("t=0 0", "t=0 0\na=inactive", "line 5: a=inactive"),
        (
            "t=0 0",
            "t=3900000000 3900003600",
            "line 4: the session has an end time",
        ),
        (
            "t=0 0",
            "t=0 0\na=group:FEC-FR 1 2",
            "line 5: a=group:FEC-FR",
        ),
        (
            last,
            &appended("a=privacy:protocol=RTP"),
            "line 12: a=privacy",
        ),
        (
            last,
            &appended("a=ssrc:5 cname:x"),
            "line 12: a=ssrc does not choose",
        ),
        (
            last,
            &appended("a=ssrc-group:FID 1 2"),
            "line 12: a=ssrc-group is not applied",
        ),
        (
            last,
            &appended("a=ssrc-group:DUP 1 2 3"),
            "line 12: only the first two",
        ),
        (
            last,
            &appended("a=duplication-delay:400"),
            "line 12: the second copy is 400 ms late",
        ),
        (
            last,
            &appended("a=extmap:200 urn:x"),
            "line 12: this header extension",
        ),
        (
            last,
            &appended(VIDEO),
            "left out: line 16: only the first stream of each kind",
        ),
    ]
    .map(|(old, new, says)| (edited(VIDEO, old, new), says));
    let of_audio = [
        ("ptime:1", "ptime:1ms", "line 11: a=ptime is \"1ms\""),
        (
            "ptime:1",
            "fmtp:97 emphasis=50-15",
            "and ignores: \"emphasis\"",
        ),
    ]
    .map(|(old, new, says)| (edited(AUDIO, old, new), says));

    for (text, says) in of_video.into_iter().chain(of_audio) {
        let warnings = Description::read(&text).unwrap().warnings;
        assert!(
            matches!(&warnings[..], [only] if only.contains(says)),
            "{says}: {warnings:?}"
        );
    }
}

#[test]
fn what_cannot_be_received_is_refused_with_its_line() {
    for (old, new, says) in [
        ("5004", "0", "line 5: the port is 0"),
        ("RTP/AVP", "RTP/SAVP", "line 5: the stream is encrypted"),
        (
            "RTP/AVP",
            "UDP/TLS/RTP/SAVPF",
            "line 5: the stream is encrypted",
        ),
        ("RTP/AVP", "TCP/RTP/AVP", "line 5: the stream's protocol"),
        ("AVP 96", "AVP 200", "line 5: the payload type is 200"),
        ("IP4 239.1.1.1/64", "IP6 ff0e::1", "line 6: "),
        ("YCbCr-4:2:2", "ICtCp-4:2:2", "line 9: the sampling is"),
    ] {
        let error = Description::read(&edited(VIDEO, old, new)).unwrap_err();
        assert!(error.to_string().contains(says), "{says}: {error}");
    }
}

#[test]
fn the_media_clock_is_read_in_any_spelling_and_a_streams_own_overrides_the_sessions() {
    for (value, offset, is_own) in [
        (" SENDER ", 0, true),
        ("id=src:MDA6NjA= sender", 0, true),
        ("Direct = 7\tRate = 90000", 7, false),
        ("direct=7 rate=1/1", 7, false),
        ("direct", 0, false),
        ("direct=4294967303", 7, false),
    ] {
        let transport = honoured("direct=0", value);
        assert_eq!(
            (transport.clock_offset, transport.has_own_clock),
            (offset, is_own),
            "{value}"
        );
    }

    assert!(!honoured("t=0 0", "t=0 0\na=mediaclk:sender").has_own_clock);
    let text = edited(VIDEO, "direct=0", "sender").replace("t=0 0", "a=mediaclk:direct=9");
    let transport = Description::parse(&text).unwrap().video.unwrap().transport;
    assert_eq!((transport.clock_offset, transport.has_own_clock), (0, true));
}

#[test]
fn a_streams_own_lines_override_the_sessions_and_comments_are_skipped() {
    let camera = [Ipv4Addr::new(192, 0, 2, 1)];
    let filtered = honoured("t=0 0", "a=source-filter: incl IN IP4 * 192.0.2.9");
    assert_eq!(filtered.paths[0].sources, camera);
    assert_eq!(honoured("1.1 192", "1.1/64 192").paths[0].sources, camera);

    honoured(
        "m=video 5004 RTP/AVP 96",
        "a=inactive\nm=video 5004 RTP/AVP 96\na=sendonly",
    );
    honoured("a=ts-refclk", "# a=fmtp:96 interlace\na=ts-refclk");
}

#[test]
fn an_excluded_sender_is_kept_out() {
    let format = format("64x8p25");
    let mut description = describe(Video::of(format));
    let packets = send(&description, &[noise(format, Layout::Pgroup, 0)]);
    let sender = packets[0].datagram().unwrap().source;

    let filtered = honoured("incl", "excl");
    assert_eq!(filtered.excluded_sources, [Ipv4Addr::new(192, 0, 2, 1)]);
    assert!(filtered.paths[0].sources.is_empty());

    for (excluded, frames) in [(Ipv4Addr::new(192, 0, 2, 99), 1), (sender, 0)] {
        description
            .video
            .as_mut()
            .unwrap()
            .transport
            .excluded_sources = vec![excluded];
        let (_, counters) = receive(&description, Layout::Pgroup, &packets);
        assert_eq!(counters.frames, frames);
        assert_eq!(
            counters.flows.video.foreign,
            packets.len() as u64 * (1 - frames)
        );
    }
}

#[test]
fn several_files_make_one_signal_and_so_do_files_that_were_joined() {
    let reading = read_files(&[VIDEO, AUDIO]).unwrap();
    assert_eq!(reading.warnings, [""; 0]);
    let audio = reading.description.transport(Kind::Audio).unwrap();
    assert_eq!(audio.paths[0].destination.to_string(), "239.69.1.1:5004");
    assert_eq!(audio.clock_offset, 2_911_906_980);

    for joined in [[VIDEO, AUDIO], [AUDIO, VIDEO]] {
        assert_eq!(
            Description::parse(&joined.concat()).unwrap(),
            reading.description
        );
    }

    let other_clock = edited(AUDIO, "00-01:0", "00-02:0");
    let warnings = read_files(&[VIDEO, &other_clock]).unwrap().warnings;
    assert!(
        matches!(&warnings[..], [only] if only.starts_with("b.sdp: line 12: the audio has the ref")),
        "{warnings:?}"
    );
}

#[test]
fn two_files_of_one_kind_are_refused_unless_both_declare_two_paths() {
    let path = |label: &str, group: &str| {
        let paired = edited(VIDEO, "t=0 0", "a=group:DUP red blue").replace("239.1.1.1", group);
        format!("{paired}a=mid:{label}\n")
    };
    let (red, blue) = (path("red", "239.1.1.1"), path("blue", "239.2.1.1"));

    let both = read_files(&[&red, &blue]).unwrap().description;
    assert_eq!(both.video.as_ref().unwrap().transport.paths.len(), 2);
    assert_eq!(both.skew(), TimeSpan::from_millis(10));

    let ungrouped = edited(&red, "a=group:DUP red blue", "t=0 0");
    let already = "b.sdp: line 5: a.sdp describes the video already";
    for (texts, says) in [
        (&[VIDEO, VIDEO][..], already),
        (&[&red, &red], already),
        (&[&ungrouped, &blue], already),
        (
            &[&red, &edited(&blue, "1920", "1280")],
            "b.sdp: line 5: its format",
        ),
        (
            &[&red, &edited(&blue, "direct=0", "direct=1")],
            "b.sdp: line 5: its a=mediaclk",
        ),
        (
            &[&red, &blue, &blue],
            "c.sdp: line 5: a flow is received on two paths at most",
        ),
        (
            &[VIDEO, &edited(AUDIO, "L24", "opus")],
            "b.sdp: line 10: the stream is \"OPUS\"",
        ),
    ] {
        let error = read_files(texts).unwrap_err();
        assert!(error.contains(says), "{says}: {error}");
    }
}
