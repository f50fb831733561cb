//! Finding what a stream's lines state that its essence, as it was read, does not reflect.
//!
//! None of it is a reason to refuse the stream, but each could change what is delivered.

use super::description::Description;
use super::essence::{Ancillary, Video};
use super::format::Parameters;
use super::repair::{self, Repair};
use super::syntax::{Attribute, Section};
use super::warnings::Warnings;
use crate::media::{Colorimetry, PixelAspect, Range, VIDEO_CLOCK, squeeze};
use crate::sdi::SDI_CLOCK;

/// The parameters that are read, or that say only how a stream is sent.
const VIDEO_PARAMETERS: &str = "sampling depth width height exactframerate colorimetry tcs range \
    interlace interlaced segmented top-field-first par pm tp troff cmax maxudp measuredpixclk \
    htotal vtotal";
const SDI_PARAMETERS: &str = "tp troff cmax";
const AUDIO_PARAMETERS: &str = "channel-order measuredsamplerate";
const ANCILLARY_PARAMETERS: &str = "exactframerate did_sdid vpid_code tm troff";
const COMMON_PARAMETERS: &str = "ssn tsmode tsdelay maxudp ipmx";

/// The attributes that carry or announce keys (RFC 4567, RFC 4568, and IPMX's two).
const KEY_ATTRIBUTES: [&str; 4] = ["crypto", "key-mgmt", "privacy", "hkep"];
/// The kinds of `a=group` that are honoured. Flows are always aligned, which is what LS asks for.
const KNOWN_GROUPS: [&str; 4] = ["DUP", "LS", "MULTI-2SI", "MULTI-SD"];
const DIRECTIONS: [&str; 4] = ["inactive", "sendonly", "recvonly", "sendrecv"];

/// Warns of all that is ignored in a section. `description` is that of the section alone.
pub(super) fn warn(
    section: &Section,
    description: &Description,
    repairs: &[Repair],
    warnings: &mut Warnings,
) {
    of_session(section, warnings);
    of_groups(section, repairs, warnings);
    of_payload_lines(section, warnings);

    let fmtp = section.of_payload("fmtp").unwrap_or_default();
    let mut format = FormatLine {
        line: fmtp.line,
        parameters: Parameters::new(fmtp.value),
        warnings,
    };
    if let Some(flow) = &description.video {
        if flow.essence.sdi.is_some() {
            format.check_names(SDI_PARAMETERS);
        } else {
            format.check_names(VIDEO_PARAMETERS);
            format.check_colours(&flow.essence);
            format.check_pictures();
        }
        format.check_packets(&flow.essence);
    } else if let Some(flow) = &description.ancillary {
        format.check_names(ANCILLARY_PARAMETERS);
        format.check_ancillary(&flow.essence);
    } else {
        format.check_names(AUDIO_PARAMETERS);
    }

    if description.audio.is_some() {
        of_packet_time(section, warnings);
    } else {
        of_video_clock(section, description, warnings);
    }
}

/// Whether and when the stream is sent, and its keys.
fn of_session(section: &Section, warnings: &mut Warnings) {
    let direction = section.levels().into_iter().find_map(|level| {
        DIRECTIONS
            .into_iter()
            .find_map(|name| Some((name, level.attribute(name)?.line)))
    });
    if let Some(("inactive", line)) = direction {
        warnings.add(
            line,
            "a=inactive says that the stream is not being sent; it is listened for all the same",
        );
    }

    for line in section.session.iter().chain(section.lines) {
        match line.kind {
            't' if !matches!(line.word(1), "0" | "") => warnings.add(
                line.number,
                "the session has an end time, which is not applied",
            ),
            'k' => warnings.add(line.number, "k= gives a key, and nothing is decrypted"),
            _ => {}
        }
    }
    for name in KEY_ATTRIBUTES {
        if let Some(key) = section.attribute(name) {
            warnings.add(
                key.line,
                format_args!(
                    "a={name} says that the stream may be encrypted, and nothing is decrypted"
                ),
            );
        }
    }
}

fn of_groups(section: &Section, repairs: &[Repair], warnings: &mut Warnings) {
    let has_fec = repairs.iter().any(|own| own.section.is_beside(section));
    for group in section.attributes("group") {
        let name = group.value.split_whitespace().next().unwrap_or("");
        let is_known = KNOWN_GROUPS.contains(&name.to_uppercase().as_str())
            || (has_fec && repair::is_fec_group(&group));
        if !is_known {
            warnings.add(group.line, format_args!("a=group:{name} is not applied"));
        }
    }
}

/// Lines that are taken though they are for another payload type, and lines that contradict others.
fn of_payload_lines(section: &Section, warnings: &mut Warnings) {
    let [own, _] = section.levels();
    let label = |attribute: &Attribute| attribute.value.split_whitespace().next()?.parse().ok();

    for name in ["rtpmap", "fmtp"] {
        let is_ours = |attribute: &Attribute| label(attribute) == section.payload_type();
        if let Some(taken) = section.of_payload(name)
            && section.payload_type().is_some()
            && !section.attributes(name).any(|line| is_ours(&line))
        {
            warnings.add(
                taken.line,
                format_args!(
                    "a={name} is for another payload type than the m= line's, and is used for \
                     want of one"
                ),
            );
        }
        of_repeats(name, own.attributes(name).filter(is_ours), warnings);
    }
    for name in ["mediaclk", "ptime", "framerate"] {
        of_repeats(name, own.attributes(name), warnings);
    }
}

fn of_repeats<'a>(
    name: &str,
    mut attributes: impl Iterator<Item = Attribute<'a>>,
    warnings: &mut Warnings,
) {
    if let Some(first) = attributes.next()
        && let Some(other) = attributes.find(|other| other.value != first.value)
    {
        warnings.add(
            other.line,
            format_args!("a={name} is repeated, and only line {} is used", first.line),
        );
    }
}

fn of_packet_time(section: &Section, warnings: &mut Warnings) {
    let is_time = |value: &str| {
        let millis = value.replace(',', ".").parse::<f64>();
        millis.is_ok_and(|millis| millis > 0.0 && millis.is_finite())
    };
    if let Some(ptime) = section.attribute("ptime")
        && !is_time(ptime.value)
    {
        warnings.add(
            ptime.line,
            format_args!(
                "a=ptime is {:?}, and is ignored; it must be a number of milliseconds",
                ptime.value
            ),
        );
    }
}

fn of_video_clock(section: &Section, description: &Description, warnings: &mut Warnings) {
    let (clock, standard) = match description.sdi() {
        Some(_) => (SDI_CLOCK.num(), "ST 2022-6"),
        None => (VIDEO_CLOCK.num(), "ST 2110"),
    };
    if let Some(rtpmap) = section.of_payload("rtpmap")
        && let Some(rate) = section.clock_rate()
        && rate != clock.to_string()
    {
        warnings.add(
            rtpmap.line,
            format_args!(
                "the clock rate is {rate}, and timestamps are read at {clock}, as {standard} has \
                 them"
            ),
        );
    }
}

/// An `a=fmtp` line under examination.
struct FormatLine<'a> {
    line: usize,
    parameters: Parameters<'a>,
    warnings: &'a mut Warnings,
}

impl FormatLine<'_> {
    /// Warns of a parameter if it is there and `is_honoured` denies its value, which it is given in
    /// lower case and without punctuation.
    fn check(&mut self, name: &str, outcome: &str, is_honoured: impl Fn(&str) -> bool) {
        if let Some(value) = self.parameters.get(name)
            && !is_honoured(&squeeze(value))
        {
            self.warnings.add(
                self.line,
                format_args!("{name}={value} is not applied; {outcome}"),
            );
        }
    }

    /// Finds parameters that are unknown, such as a misspelt `interlace`, or that have two values.
    fn check_names(&mut self, known: &str) {
        let is_known = |name: &str| {
            let mut names = known.split(' ').chain(COMMON_PARAMETERS.split(' '));
            names.any(|known| known.eq_ignore_ascii_case(name))
        };

        let mut unknown = Vec::new();
        for (name, value) in self.parameters.iter() {
            if !is_known(name) {
                unknown.push(format!("{name:?}"));
            } else if !name.eq_ignore_ascii_case("DID_SDID")
                && self.parameters.get(name) != Some(value)
            {
                self.warnings.add(
                    self.line,
                    format_args!("{name} has two values, and the first is used"),
                );
            }
        }
        if !unknown.is_empty() {
            self.warnings.add(
                self.line,
                format_args!(
                    "a=fmtp has what Grainline does not know, and ignores: {}",
                    unknown.join(", ")
                ),
            );
        }
    }

    fn check_colours(&mut self, video: &Video) {
        let colorimetry = video.format.colorimetry;
        let is_hdr = matches!(colorimetry, Colorimetry::Bt2100Pq | Colorimetry::Bt2100Hlg);
        let outcome = format!("the pictures are labelled {colorimetry}");

        self.check("colorimetry", &outcome, |word| match word {
            "bt2100" | "unspecified" => true,
            // BT.2100 has the primaries of BT.2020.
            "bt2020" if is_hdr => true,
            _ => word.parse() == Ok(colorimetry),
        });
        self.check("TCS", &outcome, |word| {
            matches!(word, "sdr" | "pq" | "hlg" | "unspecified")
        });
        self.check("RANGE", "the range is taken to be narrow", |word| {
            word.parse::<Range>().is_ok()
        });
    }

    fn check_pictures(&mut self) {
        let is_ratio = self
            .parameters
            .get("PAR")
            .is_some_and(|ratio| ratio.parse::<PixelAspect>().is_ok());
        self.check("PAR", "it must be a ratio such as 12:11", |_| is_ratio);

        for name in ["interlace", "interlaced", "segmented"] {
            self.check(name, "it is read as if it had no value", |word| {
                matches!(word, "" | "1" | "true" | "yes" | "0" | "false" | "no")
            });
        }
        self.check(
            "top-field-first",
            "the first field is the top one",
            |word| !matches!(word, "0" | "false" | "no"),
        );

        self.check("PM", "general packing is expected", |word| {
            matches!(word, "2110gpm" | "2110bpm")
        });
    }

    fn check_packets(&mut self, video: &Video) {
        self.check("TP", "the sender is taken to be unpaced", |_| {
            video.pace.is_some()
        });
        self.check("TROFF", "it must be a whole number of microseconds", |_| {
            video.read_offset.is_some()
        });
        let outcome = format!("datagrams of up to {} bytes are expected", video.max_udp);
        self.check("MAXUDP", &outcome, |word| word.parse() == Ok(video.max_udp));
    }

    fn check_ancillary(&mut self, ancillary: &Ancillary) {
        self.check("exactframerate", "no video has that rate", |_| {
            ancillary.rate.is_some()
        });
    }
}
