//! Explaining a description, and listing its departures from ST 2110.

use super::Description;
use super::essence::Parameters;
use super::read::{Line, Section, sections, split_lines};
use crate::Result;
use crate::media::Rate;
use crate::wire::{EXTENDED_UDP, STANDARD_UDP, rtp, udp};
use std::fmt::Display;

/// Each parameter of ST 2110-20 and -21 that takes one of some words, and whether it is required.
const WORDS: [(&str, bool, &str); 8] = [
    (
        "sampling",
        true,
        "YCbCr-4:4:4 YCbCr-4:2:2 YCbCr-4:2:0 CLYCbCr-4:4:4 CLYCbCr-4:2:2 CLYCbCr-4:2:0 ICtCp-4:4:4 ICtCp-4:2:2 ICtCp-4:2:0 RGB XYZ KEY",
    ),
    ("depth", true, "8 10 12 16 16f"),
    (
        "colorimetry",
        true,
        "BT601 BT709 BT2020 BT2100 ST2065-1 ST2065-3 XYZ ALPHA UNSPECIFIED",
    ),
    ("PM", true, "2110GPM 2110BPM"),
    ("SSN", true, "ST2110-20:2017 ST2110-20:2022"),
    ("TP", true, "2110TPN 2110TPNL 2110TPW"),
    ("RANGE", false, "NARROW FULL FULLPROTECT"),
    (
        "TCS",
        false,
        "SDR PQ HLG LINEAR BT2100LINPQ BT2100LINHLG ST2065-1 ST428-1 DENSITY ST2115LOGS3 UNSPECIFIED",
    ),
];

/// One `m=` section.
pub struct Stream {
    pub line: usize,
    /// It alone, or why we cannot receive it.
    pub description: Result<Description>,
}

/// One way in which a description departs from the standards.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Departure {
    /// The line that is at fault, counted from 1.
    pub line: usize,
    /// What is wrong, and which standard says so.
    pub text: String,
}

#[derive(Default)]
pub struct Review {
    pub streams: Vec<Stream>,
    /// Each with its line, in order.
    pub departures: Vec<Departure>,
}

impl Review {
    pub fn of(text: &str) -> Result<Self> {
        let (lines, mut review) = (split_lines(text)?, Self::default());
        let sections = sections(&lines)?;
        review.form(text, sections[0].session);
        for section in &sections {
            let mut description = Description::default();
            let description = description
                .add(section, &mut [None; 3])
                .map(|()| description);
            review.transport(section);
            review.clock(section);
            description
                .iter()
                .for_each(|description| review.essence(section, description));
            review.streams.push(Stream {
                line: section.lines[0].number,
                description,
            });
        }
        review.groups(&sections);
        review.departures.sort();
        review.departures.dedup();
        Ok(review)
    }

    fn unless(&mut self, ok: bool, line: usize, text: impl Display) {
        if !ok {
            self.departures.push(Departure {
                line,
                text: text.to_string(),
            });
        }
    }

    /// RFC 4566 §5.
    fn form(&mut self, text: &str, session: &[Line]) {
        self.unless(text.starts_with("v=0"), 1, "the first line must be v=0");
        for kind in ['o', 's', 't'] {
            self.unless(
                session.iter().any(|line| line.kind == kind),
                1,
                format_args!("there is no {kind}= line before the first m= line"),
            );
        }
        for (index, line) in text
            .trim_end()
            .replace("\r\n", "\n")
            .split(['\n', '\r'])
            .enumerate()
        {
            let fault = match line.as_bytes() {
                [] => "a line must not be blank",
                [b's', b'=', b' '] => continue,
                [b'a'..=b'z', b'=', b' ' | b'\t', ..] => "no space may follow the =",
                [b'a'..=b'z', b'=', ..] => continue,
                _ => "a line must start with a small letter and =, and must not be folded",
            };
            self.unless(false, index + 1, fault);
        }
    }

    fn transport(&mut self, section: &Section) {
        let (media, kind) = (section.lines[0].number, section.payload_type());
        self.unless(
            kind.is_some_and(|kind| (96..=127).contains(&kind)),
            media,
            "the payload type must be from 96 to 127 (ST 2110-10)",
        );
        for name in ["rtpmap", "fmtp"] {
            let labels: Vec<_> = section
                .attributes(name)
                .map(|(line, value)| {
                    (
                        line,
                        value
                            .split_whitespace()
                            .next()
                            .and_then(|label| label.parse().ok()),
                    )
                })
                .collect();
            if let Some((line, _)) = labels
                .first()
                .filter(|_| labels.iter().all(|label| label.1 != kind))
            {
                self.unless(
                    false,
                    *line,
                    format_args!("a={name} is for another payload type than the m= line's"),
                );
            }
        }
        let multicast = section
            .transport()
            .ok()
            .map(|transport| transport.paths[0].clone())
            .filter(|path| path.destination.ip().is_multicast());
        if let (Some(path), Some(connection)) = (multicast, section.connection()) {
            self.unless(
                connection.value.contains('/'),
                connection.number,
                "a multicast address needs a TTL, as in 239.1.1.1/64",
            );
            self.unless(
                !path.sources.is_empty(),
                media,
                "a multicast stream should have an a=source-filter for its group (ST 2110-10)",
            );
        }
    }

    /// ST 2110-10 §8.2 and §8.3.
    fn clock(&mut self, section: &Section) {
        let is_id = |id: &str, bytes: usize| {
            id.split('-')
                .filter(|byte| byte.len() == 2 && u8::from_str_radix(byte, 16).is_ok())
                .count()
                == bytes
                && id.len() == 3 * bytes - 1
        };
        let is_ptp = |rest: &str| {
            rest == "traceable"
                || rest
                    .split_once(':')
                    .is_some_and(|(id, domain)| is_id(id, 8) && domain.parse::<u8>().is_ok())
        };
        match section.attributes("ts-refclk").next() {
            None => self.unless(
                false,
                section.lines[0].number,
                "the stream has no a=ts-refclk to name its clock (ST 2110-10)",
            ),
            Some((line, value)) => {
                let ok = value.strip_prefix("ptp=IEEE1588-2008:").is_some_and(is_ptp)
                    || value
                        .strip_prefix("localmac=")
                        .is_some_and(|mac| is_id(mac, 6));
                self.unless(ok, line, "a=ts-refclk must be ptp=IEEE1588-2008: with an 8-byte grandmaster and a domain, or traceable; or localmac=");
            }
        }
        match section.attributes("mediaclk").next() {
            None => self.unless(
                false,
                section.lines[0].number,
                "the stream has no a=mediaclk (ST 2110-10)",
            ),
            Some((line, value)) => self.unless(
                matches!(value.split(' ').next(), Some("direct=0" | "sender")),
                line,
                "a=mediaclk must be direct=0 or sender (ST 2110-10)",
            ),
        }
    }

    fn essence(&mut self, section: &Section, description: &Description) {
        let (media, (map_line, encoding)) = (
            &section.lines[0],
            section.of_payload("rtpmap").unwrap_or_default(),
        );
        let (line, parameters) = section.of_payload("fmtp").unwrap_or((media.number, ""));
        let (parameters, needed) = (
            Parameters::new(parameters),
            if description.audio.is_some() {
                "audio"
            } else {
                "video"
            },
        );
        self.unless(
            media.value.starts_with(needed),
            media.number,
            format_args!("this stream's line must be m={needed}"),
        );
        self.unless(
            description.audio.is_some() || encoding.ends_with("/90000"),
            map_line,
            "the clock rate must be 90000",
        );
        if description.video.is_some() {
            self.video(&parameters, line);
        }
        if let Some(audio) = description.audio.as_ref().map(|flow| &flow.essence) {
            let (time, bytes) = (
                section.attributes("ptime").next(),
                audio.packet_samples * audio.format.block_bytes(),
            );
            self.unless(
                time.is_some(),
                media.number,
                "the stream has no a=ptime (ST 2110-30)",
            );
            // From 125 µs to 4 ms, in samples at 48 kHz or 44.1 kHz.
            let is_usual = [6, 12, 16, 48, 192]
                .map(|count| count * (audio.format.rate as usize).div_ceil(48_000))
                .contains(&audio.packet_samples);
            self.unless(
                is_usual || time.is_none(),
                time.map_or(map_line, |time| time.0),
                format_args!(
                    "{} samples a packet is none of AES67's packet times; 1 ms and 125 µs are usual",
                    audio.packet_samples
                ),
            );
            let room = STANDARD_UDP - udp::UDP_HEADER - rtp::HEADER;
            self.unless(
                bytes <= room,
                time.map_or(map_line, |time| time.0),
                format_args!(
                    "a packet would have {bytes} bytes of sound, and may have {room} (ST 2110-30)"
                ),
            );
            self.unless(
                parameters
                    .get("channel-order")
                    .is_none_or(|order| order.starts_with("SMPTE2110.(")),
                line,
                "channel-order should be SMPTE2110.(…) (ST 2110-30)",
            );
        }
    }

    fn video(&mut self, parameters: &Parameters, line: usize) {
        for (name, required, words) in WORDS {
            let standard = if name == "TP" {
                "ST 2110-21"
            } else {
                "ST 2110-20"
            };
            match parameters.get(name) {
                None => self.unless(
                    !required,
                    line,
                    format_args!("{name} is missing ({standard})"),
                ),
                Some(value) => self.unless(
                    words.split(' ').any(|word| word == value),
                    line,
                    format_args!(
                        "{name} is {value:?}; {standard} allows {}",
                        words.replace(' ', ", ")
                    ),
                ),
            }
        }
        match parameters
            .get("exactframerate")
            .map(|text| (text, text.parse().map_or_else(|_| String::new(), Rate::fraction)))
        {
            None => self.unless(
                false,
                line,
                "exactframerate is missing (ST 2110-20), so the rate will be read from the timestamps",
            ),
            Some((text, exact)) => {
                self.unless(text == exact, line, format_args!("exactframerate must be written {exact}"))
            }
        }
        let bare = ["interlace", "segmented"]
            .iter()
            .all(|name| parameters.get(name).is_none_or(str::is_empty));
        self.unless(
            bare && parameters.get("interlaced").is_none(),
            line,
            "interlace and segmented must be written so, with no value (ST 2110-20)",
        );
        self.unless(
            parameters.get("segmented").is_none() || parameters.get("interlace").is_some(),
            line,
            "segmented needs interlace beside it (ST 2110-20)",
        );
        let size = parameters
            .get("MAXUDP")
            .map_or(Some(STANDARD_UDP), |size| size.parse().ok());
        let most = if parameters.get("PM") == Some("2110BPM") {
            STANDARD_UDP
        } else {
            EXTENDED_UDP
        };
        self.unless(
            size.is_some_and(|size| size <= most),
            line,
            format_args!("MAXUDP must be at most {most} with this packing (ST 2110-20)"),
        );
    }

    /// ST 2110-10 §8.5.
    fn groups(&mut self, sections: &[Section]) {
        let session = Section {
            lines: sections[0].session,
            session: &[],
        };
        for (line, group) in session
            .attributes("group")
            .filter_map(|(line, group)| Some((line, group.strip_prefix("DUP")?)))
            .take(sections.len())
        {
            let named = |mid: &str| {
                sections.iter().find(|section| {
                    section
                        .attributes("mid")
                        .next()
                        .is_some_and(|own| own.1 == mid)
                })
            };
            match group
                .split_whitespace()
                .take(3)
                .map(named)
                .collect::<Vec<_>>()[..]
            {
                [Some(a), Some(b)] => {
                    let holds = |section: &Section| {
                        (
                            section.payload_type(),
                            section.of_payload("rtpmap").map(|map| map.1.to_lowercase()),
                        )
                    };
                    self.unless(
                        holds(a) == holds(b),
                        line,
                        "the two paths differ in encoding or payload type (ST 2022-7)",
                    );
                    self.unless(
                        a.transport() != b.transport(),
                        line,
                        "the two paths must differ in source or destination (ST 2110-10)",
                    );
                }
                _ => self.unless(
                    false,
                    line,
                    "a=group:DUP must name the a=mid of two streams",
                ),
            }
        }
    }
}
