//! One frame of 720p59.94 from real equipment, which proves first the model and then the engine.

use grainline_net::port::Packet;
use grainline_proto::media::{AudioBlock, Frame, Layout, Shared};
use grainline_proto::stream::SdiSignal;
use grainline_tests::sdi::engine::{self, Reception};
use grainline_tests::sdi::{Decoder, Encoder, Raster, depacketise, network, words};
use grainline_tests::simulation::{format, send};
use grainline_tests::{need, sample};

const NAME: &str = "720p59.94";
/// The values that are listed with the sample.
const PICTURE_CRC: u32 = 0xCC81_EF50;
const SAMPLES: usize = 801;
const FIRST_SAMPLES: [i32; 4] = [45_792, 84_720, 106_864, 113_872];
/// It has two groups.
const CHANNELS: usize = 8;
/// Its packets open this many words before the first EAV.
const EARLY_WORDS: usize = 2;

fn capture() -> Option<Vec<Packet>> {
    let path = sample("pcap/neo_st2022-6_720p5994.pcap")?;
    Some(network::read_capture(std::fs::read(path).unwrap()))
}

/// Its words from the first EAV. The last two are not in the capture, and are blanking.
fn raster_words(packets: &[Packet]) -> Vec<u16> {
    let frames = depacketise(packets);
    assert_eq!((frames.len(), frames[0].raster.name), (1, NAME));
    [&frames[0].words[EARLY_WORDS..], &words::BLANK].concat()
}

/// Fails unless the two have the same timing references, line numbers, CRCs and active words.
#[track_caller]
fn assert_same_but_for_horizontal_blanking(ours: &[u16], theirs: &[u16]) {
    let raster = Raster::named(NAME);
    assert_eq!(ours.len(), theirs.len());
    let lines = ours
        .chunks(raster.line_words())
        .zip(theirs.chunks(raster.line_words()));
    for (number, (ours, theirs)) in (1..).zip(lines) {
        let start = ..raster.horizontal_start();
        assert_eq!(ours[start], theirs[start], "line {number}");
        assert!(
            ours[raster.sav_start()..] == theirs[raster.sav_start()..],
            "line {number}"
        );
    }
}

#[test]
fn the_model_reads_it_and_writes_it_again() {
    let raster = Raster::named(NAME);
    let original = raster_words(&need!(capture()));
    let decoded = Decoder::new(raster).frame(&original);

    let content = &decoded.content;
    assert_eq!(crc32fast::hash(&content.picture), PICTURE_CRC);
    assert_eq!(
        Vec::from_iter(content.audio.iter().map(Vec::len)),
        [SAMPLES; CHANNELS]
    );
    assert_eq!(
        [0, 1, 2, 3].map(|index| content.audio[0][index].sample),
        FIRST_SAMPLES
    );
    assert_eq!(
        (content.payload_id, &decoded.control_lines),
        (None, &vec![9])
    );
    for pair in decoded.audio_clocks.windows(2) {
        assert!(matches!(pair[1] - pair[0], 1545 | 1546), "{pair:?}");
    }

    assert_same_but_for_horizontal_blanking(&Encoder::new(raster).frame(content), &original);
}

#[test]
fn the_engine_receives_it_and_sends_it_again() {
    let raster = Raster::named(NAME);
    let packets = need!(capture());
    let original = raster_words(&packets);
    let content = Decoder::new(raster).frame(&original).content;

    let mut description = engine::description(&raster, CHANNELS);
    let path = &mut description.video.as_mut().unwrap().transport.paths[0];
    path.destination = network::destination(&packets[0]);
    let reception = Reception::of(&raster, &description, &packets);
    reception.assert_is(std::slice::from_ref(&content), "the real frame");
    assert_eq!(reception.sdi.word_offset, Some(EARLY_WORDS));
    let signal = SdiSignal::Carried {
        format: format(NAME),
        channels: CHANNELS,
    };
    assert_eq!(reception.sdi.signal, Some(signal));

    let received = &reception.frames[0];
    assert_eq!(crc32fast::hash(&received.picture), PICTURE_CRC);
    let frame = Frame {
        picture: Some(engine::picture(
            format(NAME),
            Layout::V210,
            &received.picture,
        )),
        audio: Some(Shared::new(AudioBlock {
            format: engine::pcm(CHANNELS),
            samples: received.audio.clone(),
        })),
        ..Frame::default()
    };
    let again = depacketise(&send(&description, &[frame])).remove(0).words;
    assert_same_but_for_horizontal_blanking(&again, &original);
    assert!(
        Decoder::new(raster)
            .frame(&again)
            .content
            .interleaved(CHANNELS)
            == received.audio
    );
}
