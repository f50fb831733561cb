//! The SDP of an SDI signal and of its FEC (ST 2022-8).

use grainline_proto::media::TimeSpan;
use grainline_proto::pixel::Division;
use grainline_proto::wire::sdp::{
    Description, Flow, Origin, Pace, RepairStream, Review, Sdi, Transport, Video,
};
use grainline_tests::simulation::format;
use std::net::SocketAddrV4;

/// Another maker's, whose FEC is in a group of its own and comes before the media.
const FOREIGN: &str = "v=0
o=- 1 1 IN IP4 192.0.2.1
s=Encoder
t=0 0
a=group:FEC-FR S1 R1
m=application 6000 RTP/AVP 99
c=IN IP4 239.1.1.2/64
a=rtpmap:99 SMPTE2022-5-FEC/27000000
a=fec-repair-flow: encoding-id=10
a=mid:R1
m=video 5004 RTP/AVP 98
c=IN IP4 239.1.1.1/64
a=source-filter: incl IN IP4 239.1.1.1 192.0.2.1
a=rtpmap:98 SMPTE2022-6/27000000
a=fmtp:98 TP=2110TPW; TROFF=120
a=ts-refclk:ptp=IEEE1588-2008:traceable
a=mediaclk:direct=0 rate=27000000
a=mid:S1
";

fn address(text: &str) -> SocketAddrV4 {
    text.parse().unwrap()
}

/// What a sender has, with so many streams of FEC on each path.
fn sent(paths: &[&str], fec_streams: usize) -> Description {
    let addresses: Vec<_> = paths.iter().map(|path| address(path)).collect();
    let mut transport = Transport::along(&addresses);
    for path in &mut transport.paths {
        let streams = RepairStream::ALL[..fec_streams].iter();
        path.repair = streams
            .flat_map(|own| own.beside(path.destination))
            .collect();
    }

    let essence = Video {
        send_delay: Some(TimeSpan::from_micros(50)),
        max_udp: 8960,
        ..Video::of_sdi(format("1080p50"), Sdi::default())
    };
    Description {
        video: Some(Flow { transport, essence }),
        ..Description::default()
    }
}

fn origin() -> Origin {
    Origin {
        sources: Vec::new(),
        version: 1,
        ttl: 64,
        drop_frame: false,
        ptp: None,
    }
}

fn addresses(description: &Description) -> Vec<SocketAddrV4> {
    let transport = &description.video.as_ref().unwrap().transport;
    transport.addresses().collect()
}

fn departures(text: &str) -> Vec<String> {
    let all = Review::of(text).unwrap().departures;
    all.iter()
        .map(|own| format!("{}: {}", own.line, own.text))
        .collect()
}

#[test]
fn our_own_sdp_states_no_format_and_reads_back_with_the_fec_of_each_path() {
    let both = ["192.0.2.9:5004", "198.51.100.9:6004"];
    for paths in [&both[..1], &both] {
        for fec_streams in 0..=2 {
            let description = sent(paths, fec_streams);
            let text = description.write(&origin());
            assert!(text.contains("m=video 5004 RTP/AVP 98\r\n"), "{text}");
            assert!(text.contains("98 SMPTE2022-6/27000000\r\na=fmtp:98 TP=2110TPNL\r\n"));
            assert_eq!(text.contains("a=group:FEC-FR video1 "), fec_streams > 0);
            assert_eq!(departures(&text), [""; 0]);
            assert_eq!(Review::of(&text).unwrap().streams.len(), paths.len());

            let reading = Description::read(&text).unwrap();
            assert_eq!(reading.warnings, [""; 0]);
            assert_eq!(addresses(&reading.description), addresses(&description));
            let essence = reading.description.video.unwrap().essence;
            assert_eq!(essence, Video::of_unknown_sdi());
        }
    }

    let mut unpaced = sent(&both, 0);
    unpaced.video.as_mut().unwrap().essence.pace = None;
    assert!(!unpaced.write(&origin()).contains("a=fmtp"));
}

#[test]
fn each_of_four_links_has_its_own_fec() {
    let links = [5004, 5014, 5024, 5034].map(|port| sent(&[&format!("192.0.2.9:{port}")], 2));
    let text = Description::write_quad(&links, Division::Interleave, &origin());
    assert_eq!(departures(&text), [""; 0]);

    let reading = Description::read(&text).unwrap();
    assert_eq!(reading.warnings, [""; 0]);
    let read: Vec<_> = reading.quad.unwrap().links.iter().map(addresses).collect();
    assert_eq!(read, links.each_ref().map(addresses));
}

#[test]
fn another_makers_fec_is_found_by_its_group() {
    let reading = Description::read(FOREIGN).unwrap();
    assert_eq!(reading.warnings, [""; 0]);
    assert_eq!(departures(FOREIGN), [""; 0]);
    assert_eq!(
        addresses(&reading.description),
        ["239.1.1.1:5004", "239.1.1.2:6000"].map(address)
    );

    let essence = reading.description.video.as_ref().unwrap().essence;
    assert_eq!(essence.pace, Some(Pace::Wide));
    assert_eq!(essence.read_offset, Some(TimeSpan::from_micros(120)));
    let written = reading.description.write(&origin());
    assert!(written.contains("a=fmtp:98 TP=2110TPW; TROFF=120\r\n"));

    let (fec_alone, _) = FOREIGN.split_once("m=video").unwrap();
    let error = Description::read(fec_alone).unwrap_err().to_string();
    assert!(error.contains("line 6: the stream is FEC alone"), "{error}");

    let beside = format!("{FOREIGN}m=audio 6000 RTP/AVP 97\nc=IN IP4 239.1.1.2/64\n")
        + "a=rtpmap:97 L24/48000/2\n";
    let reading = Description::read(&beside).unwrap();
    assert_eq!(reading.warnings, [""; 0]);
    assert!(reading.description.validate().is_err());
}

#[test]
fn what_is_wrong_is_warned_of_or_departs() {
    // An edit, its warning, and its departure.
    for (old, new, warning, departure) in [
        (
            "S1 R1",
            "S1 R2",
            "line 6: no a=group:FEC-FR",
            "6: an a=group",
        ),
        ("n 6000", "n 0", "line 6: the FEC is not used", ""),
        (
            "6000 RTP/AVP 99\nc=IN IP4 239.1.1.2",
            "5004 RTP/AVP 99\nc=IN IP4 239.1.1.1",
            "another stream is at 239.1.1.1:5004",
            "",
        ),
        (
            "a=mid:R1",
            "a=mid:R1\na=source-filter: incl IN IP4 * 192.0.2.2",
            "only from its media's senders",
            "",
        ),
        ("a=fec-repair-flow", "a=x", "", "6: the FEC has no a=fec"),
        (
            "FEC/27000000",
            "FEC/90000",
            "",
            "8: the clock rate must be 27",
        ),
        (
            "6/27000000",
            "6/90000",
            "read at 27000000",
            "14: the clock rate",
        ),
        ("2110TPW", "2110TPN", "", "15: TP is \"2110TPN\""),
        ("TROFF=120", "TROFF=x", "TROFF=x is not applied", ""),
        ("TROFF=120", "width=1920", "ignores: \"width\"", ""),
        (
            "TROFF=120",
            "MAXUDP=8960",
            "MAXUDP=8960",
            "15: an SDI signal",
        ),
    ] {
        assert!(FOREIGN.contains(old), "{old}");
        let text = FOREIGN.replacen(old, new, 1);

        let warnings = Description::read(&text).unwrap().warnings;
        for (found, expected) in [(warnings, warning), (departures(&text), departure)] {
            let found = found.join("\n");
            let is_right = found.contains(expected) && found.is_empty() == expected.is_empty();
            assert!(is_right, "{new}: {found}");
        }
    }
}
