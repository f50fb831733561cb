//! What each receiver takes, as the constraint sets of BCP-004-01.
//!
//! A stream is taken if it meets every constraint of any one set. The keys are those of AMWA's
//! Capabilities register. What has no constraint, such as the packet time, may be anything.

use super::schema::SDI_MEDIA_TYPE;
use crate::endpoint::Endpoint;
use grainline_proto::media::{MAX_CHANNELS, Sampling, VideoFormat};
use grainline_proto::wire::sdp::Kind;
use serde_json::{Map, Value, json};

/// The largest picture that is declared, which is 8K. The engine bounds a picture's area, and a
/// constraint can bound only its sides.
const MAX_WIDTH: u32 = 8192;
const MAX_HEIGHT: u32 = 4320;
const MAX_FRAME_RATE: u32 = 1000;
const SAMPLE_RATES: [u32; 3] = [44_100, 48_000, 96_000];

/// Ways of scanning a picture, and the samplings that ST 2110-20 has for them.
struct Scanning {
    label: &'static str,
    modes: &'static [&'static str],
    samplings: &'static [Sampling],
}

const SCANNINGS: [Scanning; 2] = [
    Scanning {
        label: "Progressive",
        modes: &["progressive"],
        samplings: &Sampling::ALL,
    },
    Scanning {
        label: "Interlaced or PsF",
        // An SDP does not tell the two field orders apart.
        modes: &["interlaced_tff", "interlaced_bff", "interlaced_psf"],
        samplings: &[Sampling::Yuv422, Sampling::Yuv444, Sampling::Rgb],
    },
];

/// Colorimetries, and the transfer functions with which they keep their meaning in the engine.
struct Colour {
    label: &'static str,
    spaces: &'static [&'static str],
    transfers: &'static [&'static str],
}

const COLOURS: [Colour; 2] = [
    Colour {
        label: "SDR",
        spaces: &["BT601", "BT709", "BT2020"],
        transfers: &["SDR"],
    },
    Colour {
        label: "HDR",
        spaces: &["BT2020", "BT2100"],
        transfers: &["PQ", "HLG"],
    },
];

/// Returns the media types that a receiver takes.
pub fn media_types(receiver: &Endpoint) -> &'static [&'static str] {
    if receiver.is_mux() {
        &[SDI_MEDIA_TYPE]
    } else {
        types_of(receiver.kind)
    }
}

fn types_of(kind: Kind) -> &'static [&'static str] {
    match kind {
        Kind::Video => &["video/raw"],
        Kind::Audio => &["audio/L24", "audio/L16", "audio/AM824"],
        Kind::Ancillary => &["video/smpte291"],
    }
}

/// Returns the constraint sets of a receiver.
pub fn constraint_sets(receiver: &Endpoint) -> Vec<Value> {
    let by_media_type = |label| {
        let media_type = json!({"enum": media_types(receiver)});
        vec![set(label, [("media_type", media_type)])]
    };
    match receiver.kind {
        // Neither a mux flow nor its SDP states a format that could be constrained.
        Kind::Video if receiver.is_mux() => by_media_type("ST 2022-6"),
        Kind::Video => video_sets(),
        Kind::Audio => audio_sets(receiver.channel.fewest_audio_channels()),
        Kind::Ancillary => by_media_type("ST 2110-40"),
    }
}

fn video_sets() -> Vec<Value> {
    let mut sets = Vec::new();
    for scanning in &SCANNINGS {
        let samplings: Vec<_> = scanning.samplings.iter().map(Sampling::to_string).collect();
        for colour in &COLOURS {
            let rates = json!({"minimum": whole(1), "maximum": whole(MAX_FRAME_RATE)});
            let constraints = [
                ("media_type", json!({"enum": types_of(Kind::Video)})),
                ("grain_rate", rates),
                ("frame_width", json!({"minimum": 1, "maximum": MAX_WIDTH})),
                ("frame_height", json!({"minimum": 2, "maximum": MAX_HEIGHT})),
                ("interlace_mode", json!({"enum": scanning.modes})),
                ("color_sampling", json!({"enum": samplings})),
                ("component_depth", json!({"enum": VideoFormat::DEPTHS})),
                ("colorspace", json!({"enum": colour.spaces})),
                ("transfer_characteristic", json!({"enum": colour.transfers})),
            ];
            let label = format!("{}, {}", scanning.label, colour.label);
            sets.push(set(&label, constraints));
        }
    }
    sets
}

fn audio_sets(fewest_channels: usize) -> Vec<Value> {
    // A `select` beyond any flow's channels leaves nothing that can be taken.
    if fewest_channels > MAX_CHANNELS {
        return Vec::new();
    }

    let rates = json!({"enum": SAMPLE_RATES.map(whole)});
    let counts = json!({"minimum": fewest_channels, "maximum": MAX_CHANNELS});
    let pcm = [
        ("media_type", json!({"enum": ["audio/L24", "audio/L16"]})),
        ("sample_rate", rates.clone()),
        ("channel_count", counts),
    ];

    let pairs = (fewest_channels..=MAX_CHANNELS).filter(|count| count.is_multiple_of(2));
    let aes3 = [
        ("media_type", json!({"enum": ["audio/AM824"]})),
        ("sample_rate", rates),
        ("channel_count", json!({"enum": Vec::from_iter(pairs)})),
    ];
    vec![set("PCM (ST 2110-30)", pcm), set("AES3 (ST 2110-31)", aes3)]
}

fn set(label: &str, constraints: impl IntoIterator<Item = (&'static str, Value)>) -> Value {
    let mut set = Map::new();
    set.insert("urn:x-nmos:cap:meta:label".to_owned(), label.into());
    for (name, constraint) in constraints {
        set.insert(format!("urn:x-nmos:cap:format:{name}"), constraint);
    }
    set.into()
}

fn whole(per_second: u32) -> Value {
    json!({"numerator": per_second, "denominator": 1})
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainline_proto::wire::sdp::Description;

    /// Every value that a constraint lists, or both of its bounds, as an SDP would write it.
    fn values(set: &Value, name: &str) -> Vec<String> {
        let constraint = &set[format!("urn:x-nmos:cap:format:{name}")];
        let bounds = vec![constraint["minimum"].clone(), constraint["maximum"].clone()];
        let values = constraint["enum"].as_array().unwrap_or(&bounds).iter();
        values
            .map(|value| value.get("numerator").unwrap_or(value))
            .map(|value| value.to_string().replace('"', ""))
            .collect()
    }

    /// Fills in `template`, which names constraints in braces, with every mix of their values.
    fn every_mix(set: &Value, template: &str) -> Vec<String> {
        let Some((before, rest)) = template.split_once('{') else {
            return vec![template.to_owned()];
        };
        let (name, after) = rest.split_once('}').unwrap();
        let filled = values(set, name).into_iter();
        filled
            .flat_map(|value| every_mix(set, &format!("{before}{value}{after}")))
            .collect()
    }

    fn read(media: &str) -> Description {
        let sdp = format!("v=0\nc=IN IP4 239.1.1.1/8\n{media}\n");
        Description::read(&sdp).expect(media).description
    }

    #[test]
    fn every_declared_video_format_is_taken_and_keeps_its_transfer_function() {
        let template = "m=video 5004 RTP/AVP 96\na=rtpmap:96 raw/90000\na=fmtp:96 \
            sampling={color_sampling}; width={frame_width}; height={frame_height}; \
            exactframerate={grain_rate}; depth={component_depth}; colorimetry={colorspace}; \
            TCS={transfer_characteristic}; {interlace_mode}";

        for media in video_sets().iter().flat_map(|set| every_mix(set, template)) {
            let media = media
                .replace("interlaced_psf", "interlace; segmented")
                .replace("d_tff", "")
                .replace("d_bff", "");
            let format = read(&media).video.expect(&media).essence.format;

            let colour = format.colorimetry.to_string().to_uppercase();
            for transfer in ["PQ", "HLG"] {
                assert_eq!(colour.contains(transfer), media.contains(transfer));
            }
            assert_eq!(format.fields() == 1, media.contains("progressive"));
        }
    }

    #[test]
    fn every_declared_audio_format_is_taken() {
        let template = "m=audio 5004 RTP/AVP 97\n\
            a=rtpmap:97 {media_type}/{sample_rate}/{channel_count}\na=ptime:0.08";
        for set in audio_sets(1) {
            for media in every_mix(&set, template) {
                assert!(read(&media.replace("audio/", "")).audio.is_some());
            }
        }

        let [pcm, aes3] = &audio_sets(7)[..] else {
            panic!("there are two sets");
        };
        assert_eq!(values(pcm, "channel_count"), ["7", "64"]);
        assert_eq!(values(aes3, "channel_count")[..2], ["8", "10"]);
    }
}
