//! Reading where a stream goes, and whose it is: `m=`, `c=` and `a=source-filter`.

use super::syntax::{Attribute, Line, Section};
use super::warnings::Warnings;
use crate::{Result, refuse};
use std::net::{Ipv4Addr, SocketAddrV4};

/// The RTP header has seven bits for the payload type.
const MAX_PAYLOAD_TYPE: u32 = 127;

/// The senders that a stream's source filters name (RFC 4570).
#[derive(Default)]
pub(super) struct Sources {
    /// The only ones to take. Empty means any.
    pub included: Vec<Ipv4Addr>,
    pub excluded: Vec<Ipv4Addr>,
}

/// The address and the port.
pub(super) fn destination(section: &Section, warnings: &mut Warnings) -> Result<SocketAddrV4> {
    let port = port(section.media(), warnings)?;
    Ok(SocketAddrV4::new(address(section, warnings)?, port))
}

/// Reads the second word of an `m=` line, which is `PORT` or `PORT/COUNT`.
fn port(media: &Line, warnings: &mut Warnings) -> Result<u16> {
    let line = media.number;
    let mut parts = media.word(1).split('/');
    let port = match parts.next().unwrap_or("").parse() {
        Ok(0) => refuse!(
            "line {line}: the port is 0, which means that the stream is turned off; fetch the SDP \
             again once its sender is enabled"
        ),
        Ok(port) => port,
        Err(_) => refuse!(
            "line {line}: m={:?} needs a port from 1 to 65535 as its second word",
            media.value
        ),
    };

    if let Some(count) = parts.next().filter(|&count| count != "1") {
        warnings.add(
            line,
            format_args!("the stream has {count} ports, and only {port} is received"),
        );
    }
    Ok(port)
}

/// Reads the third word of the `c=` line, which is `ADDRESS[/TTL[/COUNT]]`.
fn address(section: &Section, warnings: &mut Warnings) -> Result<Ipv4Addr> {
    let mut connections = section.connections();
    let Some(connection) = connections.next() else {
        refuse!(
            "line {}: the stream has no address; add a line such as c=IN IP4 239.1.1.1/64",
            section.media().number
        );
    };
    let mut parts = connection.word(2).split('/');
    let Ok(address) = parts.next().unwrap_or("").parse() else {
        refuse!(
            "line {}: c={:?} needs an IPv4 address, as in c=IN IP4 239.1.1.1",
            connection.number,
            connection.value
        );
    };

    if let Some(count) = parts.nth(1).filter(|&count| count != "1") {
        warnings.add(
            connection.number,
            format_args!("the stream has {count} addresses, and only {address} is received"),
        );
    }
    if let Some(further) = connections.find(|line| line.value != connection.value) {
        warnings.add(
            further.number,
            format_args!("the stream has a further c= line, and only {address} is received"),
        );
    }
    Ok(address)
}

/// Refuses any protocol but plain RTP over UDP.
pub(super) fn check_protocol(media: &Line) -> Result<()> {
    let line = media.number;
    match media.word(2).to_uppercase().as_str() {
        // Feedback is an offer to the receiver, and changes no packet of the stream.
        "RTP/AVP" | "RTP/AVPF" | "RTP/AVP/UDP" | "" => Ok(()),
        secure if secure.contains("SAVP") => refuse!(
            "line {line}: the stream is encrypted ({secure}); have its sender use plain RTP/AVP"
        ),
        other => refuse!(
            "line {line}: the stream's protocol is {other:?}; Grainline receives RTP/AVP, which \
             is RTP over UDP"
        ),
    }
}

/// The payload type that is received, or `None` for any dynamic one.
pub(super) fn payload_type(media: &Line, warnings: &mut Warnings) -> Result<Option<u8>> {
    let line = media.number;
    let first = match media.word(3).parse::<u32>() {
        Ok(first @ ..=MAX_PAYLOAD_TYPE) => first as u8,
        Ok(first) => refuse!(
            "line {line}: the payload type is {first}, and no packet has one over \
             {MAX_PAYLOAD_TYPE}"
        ),
        Err(_) => {
            warnings.add(
                line,
                "the stream has no payload type that can be read, so any from 96 up is received",
            );
            return Ok(None);
        }
    };

    if !media.word(4).is_empty() {
        warnings.add(
            line,
            format_args!("the stream has several payload types, and only {first} is received"),
        );
    }
    Ok(Some(first))
}

/// The senders that the filters for `address` name. A stream's own filters override the session's.
pub(super) fn sources(section: &Section, address: Ipv4Addr, warnings: &mut Warnings) -> Sources {
    let mut sources = Sources::default();
    let mut for_others = None;
    let mut has_applied = false;

    for level in section.levels() {
        for attribute in level.attributes("source-filter") {
            match Filter::parse(attribute) {
                Some(filter) if filter.is_for(address) => {
                    filter.add_to(&mut sources, warnings);
                    has_applied = true;
                }
                Some(filter) => _ = for_others.get_or_insert(filter),
                None => warnings.add(
                    attribute.line,
                    "a=source-filter is not applied; it must be as in a=source-filter: incl IN \
                     IP4 239.1.1.1 192.0.2.1",
                ),
            }
        }
        if has_applied {
            break;
        }
    }

    if let Some(filter) = for_others
        && !has_applied
    {
        warnings.add(
            filter.line,
            format_args!(
                "a=source-filter is for {}, so the stream to {address} is taken from any sender",
                filter.destination
            ),
        );
    }
    for list in [&mut sources.included, &mut sources.excluded] {
        list.sort();
        list.dedup();
    }
    sources
}

/// One line of the form `a=source-filter: MODE IN FAMILY DESTINATION SOURCE…`.
struct Filter<'a> {
    line: usize,
    includes: bool,
    destination: &'a str,
    sources: Vec<&'a str>,
}

impl<'a> Filter<'a> {
    fn parse(attribute: Attribute<'a>) -> Option<Self> {
        let mut words = attribute.value.split_whitespace();
        let includes = match words.next()?.to_lowercase().as_str() {
            "incl" => true,
            "excl" => false,
            _ => return None,
        };
        // Some senders copy the TTL from the c= line.
        let destination = words.nth(2)?.split('/').next()?;
        let sources: Vec<_> = words.collect();

        (!sources.is_empty()).then_some(Self {
            line: attribute.line,
            includes,
            destination,
            sources,
        })
    }

    fn is_for(&self, address: Ipv4Addr) -> bool {
        self.destination == "*" || self.destination.parse() == Ok(address)
    }

    fn add_to(&self, sources: &mut Sources, warnings: &mut Warnings) {
        let list = if self.includes {
            &mut sources.included
        } else {
            &mut sources.excluded
        };

        let mut unusable = None;
        for &word in &self.sources {
            match word.parse::<Ipv4Addr>() {
                Ok(source) if !source.is_unspecified() => list.push(source),
                _ => _ = unusable.get_or_insert(word),
            }
        }

        if let Some(word) = unusable {
            let outcome = match (self.includes, list.is_empty()) {
                (true, true) => "any sender is taken",
                (true, false) => "only the other senders are taken",
                (false, _) => "that sender is not kept out",
            };
            warnings.add(
                self.line,
                format_args!(
                    "a=source-filter names {word:?}, which is not a sender's IPv4 address, so \
                     {outcome}"
                ),
            );
        }
    }
}
