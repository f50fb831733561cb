//! Reading a description: which streams are taken, and where their packets go.

use super::description::{Description, Flow};
use super::format::{self, Parameters};
use super::kind::PerFlow;
use super::syntax::{Attribute, Section, sections, split_lines};
use super::transport::{Path, Transport};
use crate::wire::extension;
use crate::{Error, Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::str::FromStr;

/// The most streams that are named in the log as left out.
const MAX_WARNINGS: usize = 8;
/// Lower payload types are static, and need no `a=rtpmap`.
pub(super) const FIRST_DYNAMIC_TYPE: u8 = 96;

/// What was made of an SDP text.
#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    /// The flows that can be received.
    pub description: Description,
    /// The reason for each stream that is left out.
    pub refusals: Vec<Error>,
}

impl Description {
    /// Takes the first flow of each essence that we can receive, and logs what else there was.
    pub fn parse(text: &str) -> Result<Self> {
        let reading = Self::read(text)?;
        for error in reading.refusals.iter().take(MAX_WARNINGS) {
            log::warn!("a stream in the SDP is left out: {error}");
        }
        Ok(reading.description)
    }

    /// Takes the same flows as [`Description::parse`], and gives the reason for each stream that is
    /// left out. If all are left out, the first reason is the error.
    pub fn read(text: &str) -> Result<Reading> {
        let lines = split_lines(text)?;

        let mut description = Self::default();
        let mut labels = PerFlow::default();
        let mut refusals = Vec::new();
        for section in sections(&lines)? {
            if let Err(error) = description.add(&section, &mut labels) {
                refusals.push(error);
            }
        }

        if description == Self::default() {
            return Err(refusals.swap_remove(0));
        }
        Ok(Reading {
            description,
            refusals,
        })
    }

    /// The description of one section alone.
    pub(super) fn of_section(section: &Section) -> Result<Self> {
        let mut description = Self::default();
        description.add(section, &mut PerFlow::default())?;
        Ok(description)
    }

    /// Takes in one section. `labels` has the `a=mid` of each flow that was taken.
    fn add<'a>(
        &mut self,
        section: &Section<'a>,
        labels: &mut PerFlow<Option<&'a str>>,
    ) -> Result<()> {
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
        match encoding.trim().to_lowercase().as_str() {
            "raw" => {
                let video = format::video(&parameters, section.value("framerate"))
                    .map_err(|error| at_line(fmtp.line, error))?;
                keep(section, video, &mut self.video, &mut labels.video)
            }
            "l16" | "l24" => {
                let audio = format::audio(rtpmap.value, &parameters, section.value("ptime"))
                    .map_err(|error| at_line(rtpmap.line, error))?;
                keep(section, audio, &mut self.audio, &mut labels.audio)
            }
            "smpte291" => {
                let data = format::ancillary(&parameters);
                keep(section, data, &mut self.ancillary, &mut labels.ancillary)
            }
            _ if is_static && rtpmap.value.is_empty() => refuse!(
                "line {}: the stream has a static payload type, which no stream of ST 2110 has",
                rtpmap.line
            ),
            other => Err(at_line(rtpmap.line, format::unsupported(other))),
        }
    }
}

/// Makes a section the flow of its essence, or that flow's second path.
fn keep<'a, E: PartialEq>(
    section: &Section<'a>,
    essence: E,
    slot: &mut Option<Flow<E>>,
    label: &mut Option<&'a str>,
) -> Result<()> {
    let transport = read_transport(section)?;
    let Some(flow) = slot else {
        *slot = Some(Flow { transport, essence });
        *label = section.value("mid");
        return Ok(());
    };

    let number = section.media().number;
    if flow.transport.paths.len() > 1 || !is_duplicate_of(section, *label) {
        refuse!("line {number}: only the first stream of each kind is received");
    }
    if flow.essence != essence || flow.transport.payload_type != transport.payload_type {
        refuse!(
            "line {number}: its format or payload type differs from the first path's, and ST \
             2022-7 needs equal packets"
        );
    }

    flow.transport.paths.extend(transport.paths);
    Ok(())
}

/// Whether an `a=group:DUP` names both this section and the one whose `a=mid` is `other`.
fn is_duplicate_of(section: &Section, other: Option<&str>) -> bool {
    let (Some(own), Some(other)) = (section.value("mid"), other) else {
        return false;
    };

    section.attributes("group").any(|group| {
        let words: Vec<_> = group.value.split_whitespace().collect();
        let [semantics, members @ ..] = &words[..] else {
            return false;
        };
        semantics.eq_ignore_ascii_case("DUP") && members.contains(&own) && members.contains(&other)
    })
}

/// The transport of one section, which has one path.
pub(super) fn read_transport(section: &Section) -> Result<Transport> {
    let destination = read_destination(section)?;
    let sources = read_sources(section, *destination.ip());

    Ok(Transport {
        paths: vec![Path {
            destination,
            sources,
        }],
        payload_type: section.payload_type(),
        clock_offset: section
            .attributes("mediaclk")
            .find_map(read_clock_offset)
            .unwrap_or(0),
        has_own_clock: section
            .attributes("mediaclk")
            .any(|mediaclk| mediaclk.value.starts_with("sender")),
        extensions: read_extensions(section),
    })
}

fn read_destination(section: &Section) -> Result<SocketAddrV4> {
    let media = section.media();
    let Some(port @ 1..) = word_before_slash(&media.value, 1) else {
        refuse!(
            "line {}: m={:?} needs a port from 1 to 65535 as its second word",
            media.number,
            media.value
        );
    };

    let Some(connection) = section.connection() else {
        refuse!(
            "line {}: the stream has no address; add a line such as c=IN IP4 239.1.1.1/64",
            media.number
        );
    };
    let Some(address) = word_before_slash(&connection.value, 2) else {
        refuse!(
            "line {}: c={:?} needs an IPv4 address, as in c=IN IP4 239.1.1.1",
            connection.number,
            connection.value
        );
    };

    Ok(SocketAddrV4::new(address, port))
}

/// Reads the word at `index`, counted from 0, without what follows a slash, such as a TTL.
fn word_before_slash<T: FromStr>(line: &str, index: usize) -> Option<T> {
    let word = line.split_whitespace().nth(index)?;
    word.split('/').next()?.parse().ok()
}

/// The senders that `a=source-filter` includes for this address (RFC 4570).
fn read_sources(section: &Section, address: Ipv4Addr) -> Vec<Ipv4Addr> {
    let mut sources = Vec::new();
    for filter in section.attributes("source-filter") {
        let words: Vec<_> = filter.value.split_whitespace().collect();
        if let [mode, _network, _family, group, listed @ ..] = &words[..]
            && mode.eq_ignore_ascii_case("incl")
            && (*group == "*" || group.parse() == Ok(address))
        {
            sources.extend(
                listed
                    .iter()
                    .filter_map(|source| source.parse::<Ipv4Addr>().ok()),
            );
        }
    }

    sources.sort();
    sources.dedup();
    sources
}

/// The number in `a=mediaclk:direct=1119082333 rate=90000`.
fn read_clock_offset(mediaclk: Attribute) -> Option<u32> {
    let rest = mediaclk.value.strip_prefix("direct=")?;
    rest.split(' ').next()?.parse().ok()
}

/// What the lines of the form `a=extmap:ID[/DIRECTION] URN …` declare, if there are any.
fn read_extensions(section: &Section) -> Option<extension::Map> {
    let mut map: Option<extension::Map> = None;
    for extmap in section.attributes("extmap") {
        let Some((id, rest)) = extmap.value.split_once(' ') else {
            continue;
        };
        let id = id.split('/').next().and_then(|id| id.parse().ok());
        let urn = rest.split_whitespace().next().unwrap_or("");
        map.get_or_insert_default().declare(id.unwrap_or(0), urn);
    }
    map
}
