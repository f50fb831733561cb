//! Reading one `m=` section as a flow.

use super::clock::MediaClock;
use super::description::{Description, Flow};
use super::format::{self, Parameters};
use super::repair::{self, Repair};
use super::syntax::{Attribute, Section};
use super::transport::{Path, Transport};
use super::warnings::Warnings;
use super::{address, duplicate, ignored};
use crate::wire::extension;
use crate::{Error, Result, refuse};

/// Lower payload types are static, and need no `a=rtpmap`.
pub(super) const FIRST_DYNAMIC_TYPE: u8 = 96;

/// The description of one section alone, which has one flow. `repairs` is all the text's FEC.
pub(super) fn read(
    section: &Section,
    repairs: &[Repair],
    warnings: &mut Warnings,
) -> Result<Description> {
    let rtpmap = section
        .of_payload("rtpmap")
        .unwrap_or(Attribute::empty(section.media().number));
    let fmtp = section
        .of_payload("fmtp")
        .unwrap_or(Attribute::empty(rtpmap.line));
    let parameters = Parameters::new(fmtp.value);
    let at_line = |line: usize, error: Error| error.within(format_args!("line {line}"));

    let encoding = rtpmap.value.split('/').next().unwrap_or("");
    let is_static = section
        .payload_type()
        .is_some_and(|number| number < FIRST_DYNAMIC_TYPE);

    let mut description = Description::default();
    match encoding.trim().to_lowercase().as_str() {
        "raw" => {
            let video = format::video(&parameters, section.value("framerate"))
                .map_err(|error| at_line(fmtp.line, error))?;
            description.video = Some(flow(section, video, warnings)?);
        }
        "smpte2022-6" => {
            let mut signal = flow(section, format::sdi(&parameters), warnings)?;
            for path in &mut signal.transport.paths {
                repair::add_to(path, section, repairs, warnings);
            }
            description.video = Some(signal);
        }
        "l16" | "l24" | "am824" => {
            let audio = format::audio(rtpmap.value, &parameters, section.value("ptime"))
                .map_err(|error| at_line(rtpmap.line, error))?;
            description.audio = Some(flow(section, audio, warnings)?);
        }
        "smpte291" => {
            let data = format::ancillary(&parameters);
            description.ancillary = Some(flow(section, data, warnings)?);
        }
        _ if is_static && rtpmap.value.is_empty() => refuse!(
            "line {}: the stream has a static payload type, which no stream of ST 2110 has",
            rtpmap.line
        ),
        other => return Err(at_line(rtpmap.line, format::unsupported(other))),
    }

    ignored::warn(section, &description, repairs, warnings);
    Ok(description)
}

fn flow<E>(section: &Section, essence: E, warnings: &mut Warnings) -> Result<Flow<E>> {
    Ok(Flow {
        transport: read_transport(section, warnings)?,
        essence,
    })
}

/// The transport of one section. It has one path, or two if `a=ssrc-group` says so.
pub(super) fn read_transport(section: &Section, warnings: &mut Warnings) -> Result<Transport> {
    let destination = address::destination(section, warnings)?;
    address::check_protocol(section.media())?;
    let sources = address::sources(section, *destination.ip(), warnings);
    let clock = MediaClock::read(section, warnings);
    let path_ssrcs = duplicate::ssrc_pair(section, warnings);

    let path = Path {
        destination,
        sources: sources.included,
        repair: Vec::new(),
    };
    Ok(Transport {
        paths: vec![path; if path_ssrcs.is_some() { 2 } else { 1 }],
        excluded_sources: sources.excluded,
        path_ssrcs,
        duplication_delay: duplicate::delay(section, warnings),
        payload_type: address::payload_type(section.media(), warnings)?,
        clock_offset: clock.offset,
        has_own_clock: clock.is_own,
        extensions: read_extensions(section, warnings),
    })
}

/// What the lines of the form `a=extmap:ID[/DIRECTION] URN …` declare, if there are any.
fn read_extensions(section: &Section, warnings: &mut Warnings) -> Option<extension::Map> {
    let mut map: Option<extension::Map> = None;
    for extmap in section.attributes("extmap") {
        let mut words = extmap.value.split_whitespace();
        let id = words
            .next()
            .and_then(|word| word.split('/').next()?.parse().ok());

        match (id, words.next()) {
            (Some(id @ 1..=14), Some(urn)) => map.get_or_insert_default().declare(id, urn),
            _ => {
                // The usual ids must not be assumed for a stream that declares its own.
                map.get_or_insert_default();
                warnings.add(
                    extmap.line,
                    "this header extension is not read; it needs an id from 1 to 14, and a name",
                );
            }
        }
    }
    map
}
