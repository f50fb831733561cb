//! Streams as other equipment sends them, built here byte by byte without our sender.

use grainline_net::memory;
use grainline_net::port::Packet;
use grainline_proto::media::{Layout, Scan, TaiTime, TimeSpan, VideoFormat};
use grainline_proto::stream::ReceiveCounters;
use grainline_proto::wire::sdp::Video;
use grainline_tests::simulation::{START, describe, format, noise, pixels, receive, send};

#[derive(Clone)]
struct Other {
    format: VideoFormat,
    /// Picture bytes in a packet, and the most rows.
    room: usize,
    most_rows: usize,
    /// The number that it gives a field's row.
    number: fn(usize, usize) -> usize,
    padded: bool,
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    time: TaiTime,
}

/// An RTP packet, and when it arrives.
type Timed = (TaiTime, Vec<u8>);

impl Other {
    fn of(name: &str) -> Self {
        Self {
            format: format(name),
            room: 1200,
            most_rows: 1,
            number: |_, row| row,
            padded: false,
            ssrc: 7,
            sequence: 65_000,
            timestamp: 1000,
            time: START,
        }
    }

    fn picture(&self, index: u64) -> Vec<u8> {
        pixels(&noise(self.format, Layout::Pgroup, index)).to_vec()
    }

    /// The upper half of the sequence number stays 0, as FFmpeg and GStreamer leave it.
    fn send(&mut self, frames: std::ops::Range<u64>) -> Vec<Timed> {
        let fields = self.format.fields();
        let line = self.format.width as usize * 5 / 2;
        let mut packets = Vec::new();
        for (picture, field) in
            frames.flat_map(|index| (0..fields).map(move |field| (index, field)))
        {
            let picture = self.picture(picture);
            let rows = self.format.height as usize / fields;
            let mut at = 0;
            while at < rows * line {
                let mut headers = Vec::<u8>::new();
                let mut data = Vec::new();
                while at < rows * line
                    && data.len() < self.room
                    && headers.len() < 6 * self.most_rows
                {
                    let row = at / line;
                    let offset = at % line;
                    let length = (line - offset).min(self.room - data.len());
                    headers.extend(
                        [
                            length,
                            field << 15 | (self.number)(field, row),
                            1 << 15 | (offset / 5 * 2),
                        ]
                        .map(|word| (word as u16).to_be_bytes())
                        .as_flattened(),
                    );
                    data.extend(&picture[(row * fields + field) * line + offset..][..length]);
                    at += length;
                }
                *headers.iter_mut().nth_back(1).unwrap() &= 0x7f;
                data.resize(if self.padded { self.room } else { data.len() }, 0);
                let start = [0x80, u8::from(at == rows * line) << 7 | 96];
                packets.push((
                    self.time,
                    [
                        &start[..],
                        &self.sequence.to_be_bytes(),
                        &self.timestamp.to_be_bytes(),
                        &self.ssrc.to_be_bytes(),
                        &[0, 0],
                        &headers,
                        &data,
                    ]
                    .concat(),
                ));
                self.sequence = self.sequence.wrapping_add(1);
                self.time += TimeSpan::from_nanos(100);
            }
            let ticks = 90_000 * self.format.rate.den() / self.format.rate.num() / fields as u32;
            let same = self.format.scan == Scan::Segmented;
            self.timestamp = self.timestamp.wrapping_add(if same {
                2 * ticks * field as u32
            } else {
                ticks
            });
            self.time += self.format.rate.period() / fields as i64;
        }
        packets
    }

    fn receive(
        &self,
        packets: &[Timed],
        tags: &[u8],
        options: &[u8],
    ) -> (Vec<(Vec<u8>, bool)>, ReceiveCounters) {
        let wrap = |(time, rtp): &Timed| {
            let ip = [
                0x45 + options.len() as u8 / 4,
                0,
                0,
                0,
                0,
                0,
                0,
                0,
                64,
                17,
                0,
                0,
                192,
                0,
                2,
                1,
                239,
                1,
                1,
                1,
            ];
            let udp = [9, 5004, rtp.len() as u16 + 8, 0].map(u16::to_be_bytes);
            // The last four bytes stand for a checksum that a card has left on.
            Packet {
                time: *time,
                ethernet: [
                    &[2; 12],
                    tags,
                    &[8, 0],
                    &ip,
                    options,
                    udp.as_flattened(),
                    rtp,
                    &[0xee; 4],
                ]
                .concat(),
            }
        };
        receive(
            &describe(Video::of(self.format)),
            Layout::Pgroup,
            &packets.iter().map(wrap).collect::<Vec<_>>(),
        )
    }

    /// Fails unless just these frames arrive, each exact, and nothing is counted as lost.
    #[track_caller]
    fn expect(&self, packets: &[Timed], frames: impl IntoIterator<Item = u64>) -> ReceiveCounters {
        let (pictures, counters) = self.receive(packets, &[], &[]);
        assert!(
            pictures
                == frames
                    .into_iter()
                    .map(|index| (self.picture(index), false))
                    .collect::<Vec<_>>(),
            "{counters:?}"
        );
        assert_eq!(
            (
                counters.flows.video.lost,
                counters.mismatch,
                counters.other_rate
            ),
            (0, None, None)
        );
        counters
    }
}

#[test]
fn packings_and_row_numberings_are_all_exact() {
    let sdi = |field: usize, row| [21, 584][field] + row;
    for mut other in [
        Other {
            sequence: 65_535,
            ..Other::of("1080p50")
        },
        Other {
            most_rows: 100,
            ..Other::of("16x200p25")
        },
        Other {
            number: |field, row| 2 * row + field,
            most_rows: 2,
            ..Other::of("720x576i50")
        },
        Other::of("1080i59.94"),
        Other::of("1080psf25"),
        Other {
            room: 1260,
            most_rows: 2,
            padded: true,
            ..Other::of("2160p60")
        },
        Other {
            number: |_, row| 26 + row,
            ..Other::of("720p50")
        },
        Other {
            number: |_, row| 42 + row,
            most_rows: 3,
            room: 1420,
            ..Other::of("1080p25")
        },
        Other {
            number: sdi,
            ..Other::of("1080i50")
        },
        Other {
            timestamp: 0u32.wrapping_sub(1800),
            ..Other::of("64x8p50")
        },
        Other::of("64x8p23.98"),
    ] {
        let packets = other.send(0..3);
        assert!(!other.padded || packets.len() == 3 * 16_458);
        let counters = other.expect(&packets, 0..3);
        assert_eq!(
            counters.total(|flow| flow.malformed + flow.restarts + flow.late + flow.reordered),
            0
        );
    }
}

#[test]
fn extensions_csrcs_padding_rtcp_tags_and_ip_options_change_nothing() {
    let mut other = Other::of("320x24p50");
    let mut packets = other.send(0..2);
    for (index, (_, rtp)) in packets.iter_mut().enumerate() {
        let parts: [(u8, usize, &[u8]); 3] = [
            (0x20, rtp.len(), &[0, 0, 3]),
            (0x10, 12, &[0x10, 0, 0, 1, 1, 2, 3, 4]),
            (2, 12, &[9; 8]),
        ];
        for (flag, at, bytes) in parts
            .into_iter()
            .enumerate()
            .filter(|part| index >> part.0 & 1 == 1)
            .map(|part| part.1)
        {
            rtp[0] |= flag;
            rtp.splice(at..at, bytes.iter().copied());
        }
    }
    packets.insert(5, (START, [&[0x80, 200, 0, 6][..], &[7; 24]].concat()));
    assert_eq!(other.expect(&packets, 0..2).flows.video.rtcp, 1);
    assert!(
        other
            .receive(&packets, &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 5], &[1; 12])
            .0
            == other.receive(&packets, &[], &[]).0
    );
}

#[test]
fn reordering_across_a_frame_boundary_is_exact() {
    let mut other = Other::of("320x24p50");
    let mut packets = other.send(0..3);
    let times: Vec<_> = packets
        .iter()
        .map(|packet| packet.0.min(START + TimeSpan::from_millis(20)))
        .collect();
    packets[44..52].reverse();
    packets
        .iter_mut()
        .zip(times)
        .for_each(|(packet, time)| packet.0 = time);
    assert_eq!(other.expect(&packets, 0..3).flows.video.reordered, 7);
}

#[test]
fn a_lost_marker_damages_only_its_own_frame_and_leaves_nothing_stale() {
    let mut other = Other::of("320x24p50");
    let mut packets = other.send(0..12);
    packets.remove(10 * 24 - 1);
    let (pictures, counters) = other.receive(&packets, &[], &[]);
    let mended = [&other.picture(9)[..23 * 800], &other.picture(8)[23 * 800..]].concat();
    let expected = |index| {
        if index == 9 {
            (mended.clone(), true)
        } else {
            (other.picture(index), false)
        }
    };
    assert!(
        pictures == (0..12).map(expected).collect::<Vec<_>>() && counters.flows.video.lost == 1
    );
}

#[test]
fn a_join_in_mid_frame_starts_at_the_next() {
    // Row 42 is also where SDI's numbers start.
    for (mut other, skipped) in [
        (Other::of("1080p50"), 4 * 42),
        (Other::of("1080i50"), 3000),
        (
            Other {
                number: |_, row| 42 + row,
                ..Other::of("1080p50")
            },
            999,
        ),
    ] {
        let packets = other.send(0..3);
        other.expect(&packets[skipped..], 1..3);
    }
}

#[test]
fn a_sender_that_restarts_is_followed_from_its_first_frame() {
    for (ssrc, sequence, timestamp) in [
        (8, 0, 0),
        (7, 30_000, 0),
        (7, 65_000, 1000),
        (7, 65_010, 90_000_000),
        (7, 20_000, 30_000),
        (7, 64_000, 1 << 31),
    ] {
        let mut other = Other::of("320x24p50");
        let before = other.send(0..4);
        other = Other {
            ssrc,
            sequence,
            timestamp,
            time: other.time + TimeSpan::from_millis(300),
            ..other
        };
        assert_eq!(
            other
                .clone()
                .expect(&[before, other.send(4..8)].concat(), 0..8)
                .flows
                .video
                .restarts,
            1,
            "{ssrc} {sequence} {timestamp}"
        );
    }
    let mut other = Other::of("320x24p50");
    let before = other.send(0..4);
    other.timestamp = other.timestamp.wrapping_sub(3600 * 90_000);
    other
        .clone()
        .expect(&[before, other.send(4..8)].concat(), 0..8);
}

#[test]
fn a_stream_in_another_format_is_reported_and_never_shown() {
    for (sent, stated) in [
        ("1080p50", "720p50"),
        ("720p50", "1080p50"),
        ("1080i50", "1080p25"),
        ("1080p25", "1080i50"),
        ("320x48p50", "320x24p50"),
        ("320x24p50", "640x24p50"),
    ] {
        let (pictures, counters) = Other::of(stated).receive(&Other::of(sent).send(0..3), &[], &[]);
        assert!(
            pictures.is_empty() && counters.mismatch.is_some(),
            "{sent} as {stated}: {counters:?}"
        );
    }
    // Loss hides nothing, and nor does a picture of the size of one field.
    for (sent, stated) in [
        ("320x24p50", "640x24p50"),
        ("320x48p50", "320x24p50"),
        ("320x48i50", "320x24p50"),
        ("320x24p50", "320x48i50"),
    ] {
        let lossy: Vec<_> = Other::of(sent)
            .send(0..6)
            .into_iter()
            .skip(1)
            .step_by(2)
            .collect();
        let packets = if sent.contains("24p") && stated.contains('i') {
            Other::of(sent).send(0..6)
        } else {
            lossy
        };
        let (pictures, counters) = Other::of(stated).receive(&packets, &[], &[]);
        assert!(
            pictures.len() <= 1 && counters.mismatch.is_some(),
            "{sent} as {stated}: {counters:?}"
        );
    }
    let counters = Other::of("320x24p50")
        .receive(&Other::of("320x24p60").send(0..4), &[], &[])
        .1;
    assert_eq!(
        counters.other_rate.map(|rate| rate.to_string()),
        Some("60".to_owned())
    );
}

#[test]
fn we_send_each_fields_rows_from_0_and_the_top_field_first() {
    let format = format("1080i50");
    let mut frame = noise(format, Layout::Pgroup, 0);
    let mut buffer = memory::allocate(format.wire_bytes(), 1).unwrap().remove(0);
    buffer
        .chunks_mut(4800)
        .enumerate()
        .for_each(|(row, bytes)| bytes.as_chunks_mut().0.fill((row as u16).to_be_bytes()));
    frame.picture.as_mut().unwrap().buffer = grainline_proto::media::Shared::new(buffer);
    let mut rows = Vec::new();
    for packet in send(&describe(Video::of(format)), &[frame]) {
        let word = |at: usize| {
            usize::from(u16::from_be_bytes([
                packet.payload()[at],
                packet.payload()[at + 1],
            ]))
        };
        let headers = 1 + word(18) / 0x8000;
        let mut data = 14 + 6 * headers;
        for at in (0..headers).map(|header| 14 + 6 * header) {
            rows.extend(
                (word(at + 4) & 0x7fff == 0)
                    .then(|| (word(at + 2) >> 15, word(at + 2) & 0x7fff, word(data))),
            );
            data += word(at);
        }
    }
    assert!(
        rows.into_iter()
            .eq((0..2).flat_map(|field| (0..540).map(move |row| (field, row, 2 * row + field))))
    );
}

#[test]
fn fields_are_paired_by_sequence_when_the_stated_rate_is_wrong() {
    let mut other = Other::of("320x48i50");
    let (pictures, _) = Other::of("320x48i100").receive(&other.send(0..3), &[], &[]);
    assert!(
        pictures
            == (0..3)
                .map(|index| (other.picture(index), false))
                .collect::<Vec<_>>()
    );
    // With the second field of one frame and the first of the next lost, what is left of both is no
    // whole frame.
    let mut packets = Other::of("320x48i120").send(0..5);
    packets.drain(2 * 48 + 24..3 * 48 + 24);
    let (pictures, _) = Other::of("320x48i24").receive(&packets, &[], &[]);
    assert_eq!(
        pictures.iter().map(|picture| picture.1).collect::<Vec<_>>(),
        [false, false, true, true, false]
    );
}

#[test]
fn damage_at_the_start_keeps_every_frame_in_its_place() {
    let mut other = Other::of("320x24p50");
    let mut packets = other.send(0..4);
    packets.drain(24..48);
    packets.remove(0);
    // And one packet has a wrong timestamp.
    packets[60].1[4] ^= 0x40;
    let (pictures, _) = other.receive(&packets, &[], &[]);
    assert_eq!(
        pictures.iter().map(|picture| picture.1).collect::<Vec<_>>(),
        [true, true, false, true]
    );
}

#[test]
fn a_second_sender_in_the_pauses_of_a_slow_one_takes_nothing_over() {
    let mut ours = Other::of("320x24p25");
    let mut rival = Other {
        ssrc: 8,
        time: START + TimeSpan::from_millis(35),
        ..ours.clone()
    };
    let mut packets = [ours.send(0..5), rival.send(10..14)].concat();
    packets.sort_by_key(|packet| packet.0);
    assert_eq!(ours.expect(&packets, 0..5).flows.video.foreign, 4 * 24);
}

#[test]
fn an_outage_in_which_the_sender_pauses_is_filled_with_just_the_frames_that_were_sent() {
    const FRAME_PACKETS: usize = 24;
    let mut other = Other::of("320x24p25");
    let mut packets = other.send(0..10);
    other.timestamp += 10 * 3600;
    other.time += TimeSpan::from_millis(400);
    packets.extend(other.send(10..20));

    // Six frames go whole, and the parts of two more add up to a seventh.
    packets.drain(5 * FRAME_PACKETS + 6..12 * FRAME_PACKETS + 18);
    let (frames, counters) = other.receive(&packets, &[], &[]);
    assert_eq!((frames.len(), counters.frames_damaged), (20, 8));
}
