//! Explaining a description, and listing its departures from ST 2110 or ST 2022-8.
//!
//! Reading forgives much. This looks at the same text again, and reports all that was forgiven.

use super::description::Description;
use super::essence::{Audio, MAX_AUDIO_BYTES};
use super::format::Parameters;
use super::repair::{Parted, Repair};
use super::stream::{self, FIRST_DYNAMIC_TYPE, read_transport};
use super::syntax::{Attribute, Line, Section, sections, split_lines};
use super::transport::Path;
use super::warnings::Warnings;
use crate::media::{Rate, VIDEO_CLOCK};
use crate::sdi::SDI_CLOCK;
use crate::wire::udp::{EXTENDED_UDP, STANDARD_UDP};
use crate::{Error, Result};

/// A video parameter that takes one of some words.
struct WordParameter {
    name: &'static str,
    standard: &'static str,
    required: bool,
    /// The words that it may be, with a space between them.
    allowed: &'static str,
}

const WORD_PARAMETERS: [WordParameter; 8] = [
    WordParameter {
        name: "sampling",
        standard: "ST 2110-20",
        required: true,
        allowed: "YCbCr-4:4:4 YCbCr-4:2:2 YCbCr-4:2:0 CLYCbCr-4:4:4 CLYCbCr-4:2:2 \
                  CLYCbCr-4:2:0 ICtCp-4:4:4 ICtCp-4:2:2 ICtCp-4:2:0 RGB XYZ KEY",
    },
    WordParameter {
        name: "depth",
        standard: "ST 2110-20",
        required: true,
        allowed: "8 10 12 16 16f",
    },
    WordParameter {
        name: "colorimetry",
        standard: "ST 2110-20",
        required: true,
        allowed: "BT601 BT709 BT2020 BT2100 ST2065-1 ST2065-3 XYZ ALPHA UNSPECIFIED",
    },
    WordParameter {
        name: "PM",
        standard: "ST 2110-20",
        required: true,
        allowed: "2110GPM 2110BPM",
    },
    WordParameter {
        name: "SSN",
        standard: "ST 2110-20",
        required: true,
        allowed: "ST2110-20:2017 ST2110-20:2022",
    },
    WordParameter {
        name: "TP",
        standard: "ST 2110-21",
        required: true,
        allowed: "2110TPN 2110TPNL 2110TPW",
    },
    WordParameter {
        name: "RANGE",
        standard: "ST 2110-20",
        required: false,
        allowed: "NARROW FULL FULLPROTECT",
    },
    WordParameter {
        name: "TCS",
        standard: "ST 2110-20",
        required: false,
        allowed: "SDR PQ HLG LINEAR BT2100LINPQ BT2100LINHLG ST2065-1 ST428-1 DENSITY \
                  ST2115LOGS3 UNSPECIFIED",
    },
];

/// AES67's packet times, from 125 µs to 4 ms, in samples at 48 kHz or 44.1 kHz.
const AES67_PACKET_SAMPLES: [usize; 5] = [6, 12, 16, 48, 192];

/// One `m=` section. One of FEC is no stream here, but a part of the stream that it protects.
pub struct Stream {
    /// The number of its `m=` line.
    pub line: usize,
    /// The description of this stream alone, or why we cannot receive it.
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

/// What an SDP text describes, and what is wrong with it.
#[derive(Default)]
pub struct Review {
    /// Every stream, also those that we cannot receive.
    pub streams: Vec<Stream>,
    /// Every departure from the standards, in the order of the lines.
    pub departures: Vec<Departure>,
}

impl Review {
    /// Reviews a text. It fails only if the text has no stream, or is far too long.
    pub fn of(text: &str) -> Result<Self> {
        let lines = split_lines(text)?;
        let sections = sections(&lines)?;

        let mut review = Self::default();
        review.check_form(text, sections[0].session);
        let Parted { media, repairs } = Parted::of(&sections);
        for section in &media {
            review.check_payload_type(section);
            review.check_ttl(section);
            review.check_source_filter(section);
            review.check_clock(section);

            let description = stream::read(section, &repairs, &mut Warnings::default());
            if let Ok(description) = &description {
                review.check_essence(section, description);
            }
            review.streams.push(Stream {
                line: section.media().number,
                description,
            });
        }
        for repair in &repairs {
            review.check_fec(repair);
        }
        review.check_groups(&sections);

        // A fault in the session's lines is found again for each section.
        review.departures.sort();
        review.departures.dedup();
        Ok(review)
    }

    fn report(&mut self, line: usize, text: impl Into<String>) {
        self.departures.push(Departure {
            line,
            text: text.into(),
        });
    }

    /// The lines that every SDP needs, and the form of each line (RFC 4566 §5).
    fn check_form(&mut self, text: &str, session: &[Line]) {
        if !text.starts_with("v=0") {
            self.report(1, "the first line must be v=0");
        }
        for kind in ['o', 's', 't'] {
            if !session.iter().any(|line| line.kind == kind) {
                self.report(
                    1,
                    format!("there is no {kind}= line before the first m= line"),
                );
            }
        }

        let text = text.trim_end().replace("\r\n", "\n");
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            let fault = match line.as_bytes() {
                [] => "a line must not be blank",
                // A session with no name has one space for it.
                [b's', b'=', b' '] => continue,
                [b'a'..=b'z', b'=', b' ' | b'\t', ..] => "no space may follow the =",
                [b'a'..=b'z', b'=', ..] => continue,
                _ => "a line must start with a small letter and =, and must not be folded",
            };
            self.report(index + 1, fault);
        }
    }

    fn check_payload_type(&mut self, section: &Section) {
        let payload_type = section.payload_type();
        if !matches!(payload_type, Some(FIRST_DYNAMIC_TYPE..=127)) {
            self.report(
                section.media().number,
                "the payload type must be from 96 to 127 (ST 2110-10)",
            );
        }

        let is_for_ours = |attribute: Attribute| {
            let label = attribute.value.split_whitespace().next();
            label.and_then(|label| label.parse().ok()) == payload_type
        };
        for name in ["rtpmap", "fmtp"] {
            if let Some(first) = section.attribute(name)
                && !section.attributes(name).any(is_for_ours)
            {
                self.report(
                    first.line,
                    format!("a={name} is for another payload type than the m= line's"),
                );
            }
        }
    }

    fn check_ttl(&mut self, section: &Section) {
        if multicast_path(section).is_some()
            && let Some(connection) = section.connections().next()
            && !connection.value.contains('/')
        {
            self.report(
                connection.number,
                "a multicast address needs a TTL, as in 239.1.1.1/64",
            );
        }
    }

    fn check_source_filter(&mut self, section: &Section) {
        if multicast_path(section).is_some_and(|path| path.sources.is_empty()) {
            self.report(
                section.media().number,
                "a multicast stream should have an a=source-filter for its group (ST 2110-10)",
            );
        }
    }

    /// The reference clock and the media clock (ST 2110-10 §8.2 and §8.3).
    fn check_clock(&mut self, section: &Section) {
        let media_line = section.media().number;
        match section.attribute("ts-refclk") {
            None => self.report(
                media_line,
                "the stream has no a=ts-refclk to name its clock (ST 2110-10)",
            ),
            Some(clock) if is_reference_clock(clock.value) => {}
            Some(clock) => self.report(
                clock.line,
                "a=ts-refclk must be ptp=IEEE1588-2008: with an 8-byte grandmaster and a domain, \
                 or traceable; or localmac=",
            ),
        }

        match section.attribute("mediaclk") {
            None => self.report(media_line, "the stream has no a=mediaclk (ST 2110-10)"),
            Some(clock) if matches!(clock.value.split(' ').next(), Some("direct=0" | "sender")) => {
            }
            Some(clock) => self.report(
                clock.line,
                "a=mediaclk must be direct=0 or sender (ST 2110-10)",
            ),
        }
    }

    /// `description` is that of the section alone.
    fn check_essence(&mut self, section: &Section, description: &Description) {
        let media = section.media();
        let rtpmap = section.of_payload("rtpmap").unwrap_or_default();
        let fmtp = section
            .of_payload("fmtp")
            .unwrap_or(Attribute::empty(media.number));
        let parameters = Parameters::new(fmtp.value);

        let is_audio = description.audio.is_some();
        let needed = if is_audio { "audio" } else { "video" };
        if !media.value.starts_with(needed) {
            self.report(
                media.number,
                format!("this stream's line must be m={needed}"),
            );
        }

        if description.sdi().is_some() {
            self.check_clock_rate(section, SDI_CLOCK);
            self.check_sdi(&parameters, fmtp.line);
            return;
        }
        if !is_audio {
            self.check_clock_rate(section, VIDEO_CLOCK);
        }

        if description.video.is_some() {
            self.check_video_words(&parameters, fmtp.line);
            self.check_frame_rate(&parameters, fmtp.line);
            self.check_scan(&parameters, fmtp.line);
            self.check_max_udp(&parameters, fmtp.line);
        }
        if let Some(flow) = &description.audio {
            self.check_packet_time(section, &flow.essence, rtpmap.line);
            if let Some(order) = parameters.get("channel-order")
                && !order.starts_with("SMPTE2110.(")
            {
                self.report(
                    fmtp.line,
                    "channel-order should be SMPTE2110.(…) (ST 2110-30)",
                );
            }
        }
    }

    fn check_clock_rate(&mut self, section: &Section, clock: Rate) {
        let rtpmap = section.of_payload("rtpmap").unwrap_or_default();
        let rate = clock.num();
        if !rtpmap.value.ends_with(&format!("/{rate}")) {
            self.report(rtpmap.line, format!("the clock rate must be {rate}"));
        }
    }

    /// The parameters of an SDI signal, of which none is required (ST 2022-8 §6 and §8.1).
    fn check_sdi(&mut self, parameters: &Parameters, line: usize) {
        if let Some(sender_type) = parameters.get("TP")
            && !matches!(sender_type, "2110TPNL" | "2110TPW")
        {
            self.report(
                line,
                format!("TP is {sender_type:?}; ST 2022-8 allows 2110TPNL, 2110TPW"),
            );
        }
        if parameters.get("MAXUDP").is_some() {
            self.report(line, "an SDI signal has no MAXUDP (ST 2022-8)");
        }
    }

    /// A section of FEC (ST 2022-8 §7.2).
    fn check_fec(&mut self, Repair { section, protects }: &Repair) {
        self.check_payload_type(section);
        self.check_ttl(section);
        self.check_clock_rate(section, SDI_CLOCK);

        let line = section.media().number;
        if section.attribute("fec-repair-flow").is_none() {
            self.report(line, "the FEC has no a=fec-repair-flow (ST 2022-8)");
        }
        if protects.is_empty() {
            self.report(
                line,
                "an a=group:FEC-FR must name the a=mid of the FEC and of its ST 2022-6 stream \
                 (ST 2022-8)",
            );
        }
    }

    fn check_packet_time(&mut self, section: &Section, audio: &Audio, rtpmap_line: usize) {
        let samples = audio.packet_samples;
        let rate_multiple = (audio.format.rate as usize).div_ceil(48_000);
        let is_usual = AES67_PACKET_SAMPLES
            .iter()
            .any(|count| count * rate_multiple == samples);

        let is_aes3 = !audio.format.is_pcm();
        let standard = if is_aes3 { "ST 2110-31" } else { "ST 2110-30" };

        let ptime = section.attribute("ptime");
        match ptime {
            None => self.report(
                section.media().number,
                format!("the stream has no a=ptime ({standard})"),
            ),
            Some(ptime) if audio.aes3_ptime() == Some(ptime.value) => {}
            Some(ptime) if is_aes3 => self.report(
                ptime.line,
                "a=ptime must be 1, 0.12 or 0.08, or at 44.1 kHz 1.09, 0.14 or 0.09 (ST 2110-31)",
            ),
            Some(_) if is_usual => {}
            Some(ptime) => self.report(
                ptime.line,
                format!(
                    "{samples} samples a packet is none of AES67's packet times; 1 ms and 125 µs \
                     are usual"
                ),
            ),
        }

        let bytes = samples * audio.format.block_bytes();
        if bytes > MAX_AUDIO_BYTES {
            self.report(
                ptime.map_or(rtpmap_line, |ptime| ptime.line),
                format!(
                    "a packet would have {bytes} bytes of sound, and may have {MAX_AUDIO_BYTES} \
                     ({standard})"
                ),
            );
        }
    }

    fn check_video_words(&mut self, parameters: &Parameters, line: usize) {
        for WordParameter {
            name,
            standard,
            required,
            allowed,
        } in WORD_PARAMETERS
        {
            match parameters.get(name) {
                None if required => self.report(line, format!("{name} is missing ({standard})")),
                Some(value) if !allowed.split(' ').any(|word| word == value) => {
                    let allowed = allowed.replace(' ', ", ");
                    self.report(
                        line,
                        format!("{name} is {value:?}; {standard} allows {allowed}"),
                    );
                }
                _ => {}
            }
        }
    }

    fn check_frame_rate(&mut self, parameters: &Parameters, line: usize) {
        let Some(written) = parameters.get("exactframerate") else {
            self.report(
                line,
                "exactframerate is missing (ST 2110-20), so the rate will be read from the \
                 timestamps",
            );
            return;
        };

        let exact = written.parse().map(Rate::fraction).unwrap_or_default();
        if written != exact {
            self.report(line, format!("exactframerate must be written {exact}"));
        }
    }

    fn check_scan(&mut self, parameters: &Parameters, line: usize) {
        let has = |name| parameters.get(name).is_some();
        let has_value = |name| parameters.get(name).is_some_and(|value| !value.is_empty());

        if has_value("interlace") || has_value("segmented") || has("interlaced") {
            self.report(
                line,
                "interlace and segmented must be written so, with no value (ST 2110-20)",
            );
        }
        if has("segmented") && !has("interlace") {
            self.report(line, "segmented needs interlace beside it (ST 2110-20)");
        }
    }

    /// Block packing never has the extended size (ST 2110-20 §6.3.3).
    fn check_max_udp(&mut self, parameters: &Parameters, line: usize) {
        let most = match parameters.get("PM") {
            Some("2110BPM") => STANDARD_UDP,
            _ => EXTENDED_UDP,
        };
        if let Some(size) = parameters.get("MAXUDP")
            && !size.parse().is_ok_and(|size: usize| size <= most)
        {
            self.report(
                line,
                format!("MAXUDP must be at most {most} with this packing (ST 2110-20)"),
            );
        }
    }

    /// The groups that pair two paths (ST 2110-10 §8.5).
    fn check_groups(&mut self, sections: &[Section]) {
        let session = Section {
            lines: sections[0].session,
            session: &[],
        };
        let groups = session
            .attributes("group")
            .filter(|group| group.value.starts_with("DUP"));
        let named = |mid| {
            sections
                .iter()
                .find(|section| section.value("mid") == Some(mid))
        };

        // The limits bound the work on a huge text. A third member is enough to show a fault.
        for group in groups.take(sections.len()) {
            let labels = group.value["DUP".len()..].split_whitespace();
            let members: Vec<_> = labels.take(3).map(named).collect();
            match members[..] {
                [Some(first), Some(second)] => self.check_pair(first, second, group.line),
                _ => self.report(group.line, "a=group:DUP must name the a=mid of two streams"),
            }
        }
    }

    fn check_pair(&mut self, first: &Section, second: &Section, line: usize) {
        let encoding = |section: &Section| Some(section.of_payload("rtpmap")?.value.to_lowercase());
        if first.payload_type() != second.payload_type() || encoding(first) != encoding(second) {
            self.report(
                line,
                "the two paths differ in encoding or payload type (ST 2022-7)",
            );
        }
        let paths =
            |section| Ok::<_, Error>(read_transport(section, &mut Warnings::default())?.paths);
        if paths(first) == paths(second) {
            self.report(
                line,
                "the two paths must differ in source or destination (ST 2110-10)",
            );
        }
    }
}

/// The first path of a section, if that goes to a group.
fn multicast_path(section: &Section) -> Option<Path> {
    let transport = read_transport(section, &mut Warnings::default()).ok()?;
    let first = transport.paths.into_iter().next();
    first.filter(|path| path.destination.ip().is_multicast())
}

/// Whether the value of an `a=ts-refclk` has one of the forms that ST 2110-10 allows.
fn is_reference_clock(value: &str) -> bool {
    if let Some(mac) = value.strip_prefix("localmac=") {
        return is_dashed(mac, 6);
    }

    match value.strip_prefix("ptp=IEEE1588-2008:") {
        Some("traceable") => true,
        Some(rest) => rest.split_once(':').is_some_and(|(grandmaster, domain)| {
            is_dashed(grandmaster, 8) && domain.parse::<u8>().is_ok()
        }),
        None => false,
    }
}

/// Whether `id` is that many bytes in hexadecimal, with dashes between them.
fn is_dashed(id: &str, bytes: usize) -> bool {
    let is_byte = |part: &&str| part.len() == 2 && u8::from_str_radix(part, 16).is_ok();
    id.split('-').filter(is_byte).count() == bytes && id.len() == 3 * bytes - 1
}
