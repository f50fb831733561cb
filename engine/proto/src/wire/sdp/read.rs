//! Reading a description: its lines, its sections and their addresses.

use super::{Description, Flow, Path, Transport, essence};
use crate::wire::extension;
use crate::{Error, Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

/// Ten times the largest real description.
const MAX_LINES: usize = 4096;
const MAX_STREAMS: usize = 256;

pub(super) struct Line {
    pub number: usize,
    pub kind: char,
    pub value: String,
}

/// One `m=` line and those under it, with the session's lines to fall back on.
pub(super) struct Section<'a> {
    pub lines: &'a [Line],
    pub session: &'a [Line],
}

/// What was made of an SDP text.
#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    /// The flows that can be received.
    pub description: Description,
    /// The reason for each stream that is left out.
    pub refusals: Vec<Error>,
}

impl Description {
    /// Takes the first flow of each essence that we can receive, and says what else there was.
    pub fn parse(text: &str) -> Result<Self> {
        let Reading {
            description,
            refusals,
        } = Self::read(text)?;
        refusals
            .iter()
            .take(8)
            .for_each(|error| log::warn!("a stream in the SDP is left out: {error}"));
        Ok(description)
    }

    /// The same, with the reason for each stream that is left out.
    pub fn read(text: &str) -> Result<Reading> {
        let (lines, mut description, mut labels) = (split_lines(text)?, Self::default(), [None; 3]);
        let mut refusals: Vec<_> = sections(&lines)?
            .iter()
            .filter_map(|section| description.add(section, &mut labels).err())
            .collect();
        if description == Self::default() {
            Err(refusals.swap_remove(0))
        } else {
            Ok(Reading {
                description,
                refusals,
            })
        }
    }

    /// `labels` has the `a=mid` of each flow that was taken.
    pub(super) fn add<'a>(
        &mut self,
        section: &Section<'a>,
        [video, audio, data]: &mut [Option<&'a str>; 3],
    ) -> Result<()> {
        let (number, encoding) = section
            .of_payload("rtpmap")
            .unwrap_or((section.lines[0].number, ""));
        let at_map = |error: Error| error.within(format_args!("line {number}"));
        let (parameters_at, parameters) = section.of_payload("fmtp").unwrap_or((number, ""));
        let parameters = essence::Parameters::new(parameters);
        match encoding
            .split('/')
            .next()
            .unwrap_or("")
            .trim()
            .to_lowercase()
            .as_str()
        {
            "raw" => {
                let format = essence::video(
                    &parameters,
                    section.attributes("framerate").next().map(|line| line.1),
                );
                section.keep(
                    &mut self.video,
                    video,
                    format.map_err(|error| error.within(format_args!("line {parameters_at}")))?,
                )
            }
            "l16" | "l24" => {
                let format = essence::audio(
                    encoding,
                    &parameters,
                    section.attributes("ptime").next().map(|line| line.1),
                );
                section.keep(&mut self.audio, audio, format.map_err(at_map)?)
            }
            "smpte291" => section.keep(&mut self.ancillary, data, essence::ancillary(&parameters)),
            _ if section.payload_type().is_some_and(|kind| kind < 96) && encoding.is_empty() => {
                refuse!(
                    "line {number}: the stream has a static payload type, which no stream of ST 2110 has"
                )
            }
            other => Err(at_map(essence::unsupported(other))),
        }
    }
}

/// Skips blank lines, and joins one that is not of the form `x=` to the line before.
pub(super) fn split_lines(text: &str) -> Result<Vec<Line>> {
    let mut lines: Vec<Line> = Vec::new();
    for (index, line) in text
        .replace("\r\n", "\n")
        .split(['\n', '\r'])
        .map(str::trim)
        .enumerate()
    {
        match (
            line.split_once('=')
                .map(|(kind, value)| (kind.trim().as_bytes(), value)),
            lines.last_mut(),
        ) {
            (Some((&[kind], value)), _) => {
                lines.push(Line {
                    number: index + 1,
                    kind: kind.to_ascii_lowercase().into(),
                    value: value.trim().into(),
                });
            }
            (_, Some(last)) if !line.is_empty() => last.value.extend([" ", line]),
            _ => {}
        }
        if index >= MAX_LINES {
            refuse!(
                "it has more than {MAX_LINES} lines, which no description has; check that it is the right file"
            );
        }
    }
    Ok(lines)
}

/// There is at least one.
pub(super) fn sections(lines: &[Line]) -> Result<Vec<Section<'_>>> {
    let Some(first) = lines.iter().position(|line| line.kind == 'm') else {
        refuse!(
            "there is no m= line, so it describes no stream; give the SDP file that the sender wrote"
        );
    };
    let (session, media) = lines.split_at(first);
    let sections: Vec<_> = media
        .chunk_by(|_, next| next.kind != 'm')
        .map(|lines| Section { lines, session })
        .collect();
    if sections.len() > MAX_STREAMS {
        refuse!(
            "it describes {} streams, and the limit is {MAX_STREAMS}; split it",
            sections.len()
        );
    }
    Ok(sections)
}

impl<'a> Section<'a> {
    /// Makes this the flow of its essence, or that flow's second path.
    fn keep<E: PartialEq>(
        &self,
        slot: &mut Option<Flow<E>>,
        label: &mut Option<&'a str>,
        essence: E,
    ) -> Result<()> {
        let (own, transport, number) = (
            self.attributes("mid").next().map(|line| line.1),
            self.transport()?,
            self.lines[0].number,
        );
        let Some(flow) = slot else {
            (*slot, *label) = (Some(Flow { transport, essence }), own);
            return Ok(());
        };
        let pairs = |(_, group): (usize, &str)| {
            let words: Vec<_> = group.split_whitespace().collect();
            words
                .first()
                .is_some_and(|word| word.eq_ignore_ascii_case("DUP"))
                && [own, *label]
                    .iter()
                    .all(|mid| mid.is_some_and(|mid| words[1..].contains(&mid)))
        };
        if flow.transport.paths.len() > 1 || !self.attributes("group").any(pairs) {
            refuse!("line {number}: only the first stream of each kind is received");
        }
        if (&flow.essence, flow.transport.payload_type) != (&essence, transport.payload_type) {
            refuse!(
                "line {number}: its format or payload type differs from the first path's, and ST 2022-7 needs equal packets"
            );
        }
        flow.transport.paths.extend(transport.paths);
        Ok(())
    }

    /// The line number and value of each `a=name:value`, the section's own first.
    pub fn attributes(
        &self,
        name: &'static str,
    ) -> impl Iterator<Item = (usize, &'a str)> + use<'a> {
        self.lines
            .iter()
            .chain(self.session)
            .filter(|line| line.kind == 'a')
            .filter_map(move |line| {
                let (found, value) = line.value.split_once(':')?;
                found
                    .trim()
                    .eq_ignore_ascii_case(name)
                    .then_some((line.number, value.trim()))
            })
    }

    pub fn payload_type(&self) -> Option<u8> {
        self.lines[0].value.split_whitespace().nth(3)?.parse().ok()
    }

    /// An attribute that starts with a payload type: ours if there is one, and otherwise the first.
    pub fn of_payload(&self, name: &'static str) -> Option<(usize, &str)> {
        let split = self
            .attributes(name)
            .filter_map(|(number, value)| Some((number, value.split_once([' ', '\t'])?)));
        let (number, (_, rest)) =
            split.min_by_key(|(_, (label, _))| label.parse().ok() != self.payload_type())?;
        Some((number, rest.trim()))
    }

    pub fn connection(&self) -> Option<&'a Line> {
        self.lines
            .iter()
            .chain(self.session)
            .find(|line| line.kind == 'c')
    }

    pub fn transport(&self) -> Result<Transport> {
        let media = &self.lines[0];
        let port = media
            .value
            .split_whitespace()
            .nth(1)
            .and_then(|port| port.split('/').next()?.parse().ok());
        let Some(port @ 1..) = port else {
            refuse!(
                "line {}: m={:?} needs a port from 1 to 65535 as its second word",
                media.number,
                media.value
            );
        };
        let Some(connection) = self.connection() else {
            refuse!(
                "line {}: the stream has no address; add a line such as c=IN IP4 239.1.1.1/64",
                media.number
            );
        };
        let address = connection
            .value
            .split_whitespace()
            .nth(2)
            .and_then(|word| word.split('/').next()?.parse().ok());
        let Some(address) = address else {
            refuse!(
                "line {}: c={:?} needs an IPv4 address, as in c=IN IP4 239.1.1.1",
                connection.number,
                connection.value
            );
        };
        let mut extensions = None;
        for (id, name) in self
            .attributes("extmap")
            .filter_map(|(_, value)| value.split_once(' '))
        {
            let id = id
                .split('/')
                .next()
                .and_then(|id| id.parse().ok())
                .unwrap_or(0);
            extensions
                .get_or_insert_with(extension::Map::default)
                .declare(id, name.split_whitespace().next().unwrap_or(""));
        }
        let offset = |(_, value): (usize, &str)| {
            value
                .strip_prefix("direct=")?
                .split(' ')
                .next()?
                .parse()
                .ok()
        };
        Ok(Transport {
            paths: vec![Path {
                destination: SocketAddrV4::new(address, port),
                sources: self.sources(address),
            }],
            payload_type: self.payload_type(),
            clock_offset: self.attributes("mediaclk").find_map(offset).unwrap_or(0),
            extensions,
        })
    }

    /// The senders that `a=source-filter` includes for this address (RFC 4570).
    fn sources(&self, address: Ipv4Addr) -> Vec<Ipv4Addr> {
        let mut sources = Vec::new();
        for (_, filter) in self.attributes("source-filter") {
            if let [mode, _, _, group, listed @ ..] =
                &filter.split_whitespace().collect::<Vec<_>>()[..]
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
}
