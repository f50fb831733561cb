//! The form of an SDP text (RFC 4566 §5): its lines, its sections and their attributes.

use crate::{Result, refuse};

/// The largest file that is read: a hundred times any real one.
pub const MAX_BYTES: u64 = 1 << 20;
/// Ten times the largest real description.
const MAX_LINES: usize = 4096;
const MAX_STREAMS: usize = 256;

/// One `x=value` line.
pub(super) struct Line {
    /// Its place in the text, counted from 1.
    pub number: usize,
    /// The letter before the `=`, in lower case.
    pub kind: char,
    pub value: String,
}

impl Line {
    /// The word at `index`, counted from 0, or nothing.
    pub fn word(&self, index: usize) -> &str {
        self.value.split_whitespace().nth(index).unwrap_or("")
    }
}

/// The value of an `a=name:value` line. It is empty for a bare `a=name`.
#[derive(Clone, Copy, Default)]
pub(super) struct Attribute<'a> {
    /// The line's number.
    pub line: usize,
    pub value: &'a str,
}

impl Attribute<'_> {
    /// Stands in for an attribute that is missing. Errors in it are put down to `line`.
    pub fn empty(line: usize) -> Self {
        Self { line, value: "" }
    }
}

/// One `m=` line and those under it, with the session's lines to fall back on.
#[derive(Clone, Copy)]
pub(super) struct Section<'a> {
    pub lines: &'a [Line],
    /// The lines before its description's first `m=` line.
    pub session: &'a [Line],
}

/// Splits a text at any kind of line ending. It skips blank lines and those that a person has
/// commented out, and joins one that is not of the form `x=` to the line before.
pub(super) fn split_lines(text: &str) -> Result<Vec<Line>> {
    let text = text.replace("\r\n", "\n");

    let mut lines: Vec<Line> = Vec::new();
    for (index, line) in text.split(['\n', '\r']).map(str::trim).enumerate() {
        if index >= MAX_LINES {
            refuse!(
                "it has more than {MAX_LINES} lines, which no description has; check that it is \
                 the right file"
            );
        }

        if line.starts_with('#') || line.starts_with("//") {
            continue;
        }
        if let Some((kind, value)) = line.split_once('=')
            && let &[kind] = kind.trim().as_bytes()
        {
            lines.push(Line {
                number: index + 1,
                kind: kind.to_ascii_lowercase().into(),
                value: value.trim().into(),
            });
        } else if let Some(last) = lines.last_mut()
            && !line.is_empty()
        {
            last.value.extend([" ", line]);
        }
    }
    Ok(lines)
}

/// Groups the lines by stream. It refuses a text with none, so there is at least one section.
///
/// Each `v=` line after a stream starts another description, as in files that were joined.
pub(super) fn sections(lines: &[Line]) -> Result<Vec<Section<'_>>> {
    let mut sections = Vec::new();
    let mut rest = lines;
    while let Some(first) = rest.iter().position(|line| line.kind == 'm') {
        let (session, after) = rest.split_at(first);
        let end = after.iter().position(|line| line.kind == 'v');
        let (media, next) = after.split_at(end.unwrap_or(after.len()));

        let streams = media.chunk_by(|_, next| next.kind != 'm');
        sections.extend(streams.map(|lines| Section { lines, session }));
        rest = next;
    }

    if sections.is_empty() {
        refuse!(
            "there is no m= line, so it describes no stream; give the SDP file that the sender \
             wrote"
        );
    }
    if sections.len() > MAX_STREAMS {
        refuse!(
            "it describes {} streams, and the limit is {MAX_STREAMS}; split it",
            sections.len()
        );
    }
    Ok(sections)
}

impl<'a> Section<'a> {
    /// The `m=` line.
    pub fn media(&self) -> &'a Line {
        &self.lines[0]
    }

    /// The section's own lines, and then the session's, each with nothing to fall back on.
    pub fn levels(&self) -> [Self; 2] {
        [self.lines, self.session].map(|lines| Self {
            lines,
            session: &[],
        })
    }

    /// Whether both are sections of one description.
    pub fn is_beside(&self, other: &Section) -> bool {
        std::ptr::eq(self.session, other.session)
    }

    /// Each attribute of this name, the section's own first and then the session's.
    pub fn attributes(&self, name: &'static str) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        self.lines
            .iter()
            .chain(self.session)
            .filter(|line| line.kind == 'a')
            .filter_map(move |line| {
                let (found, value) = line.value.split_once(':').unwrap_or((&line.value, ""));
                if !found.trim().eq_ignore_ascii_case(name) {
                    return None;
                }
                Some(Attribute {
                    line: line.number,
                    value: value.trim(),
                })
            })
    }

    /// The first attribute of this name.
    pub fn attribute(&self, name: &'static str) -> Option<Attribute<'a>> {
        self.attributes(name).next()
    }

    /// The value of the first attribute of this name.
    pub fn value(&self, name: &'static str) -> Option<&'a str> {
        Some(self.attribute(name)?.value)
    }

    /// The first payload type that the `m=` line lists.
    pub fn payload_type(&self) -> Option<u8> {
        self.media().word(3).parse().ok()
    }

    /// The rest of an attribute that starts with a payload type: the one for ours if there is one,
    /// and otherwise the first.
    pub fn of_payload(&self, name: &'static str) -> Option<Attribute<'a>> {
        let mut first = None;
        for attribute in self.attributes(name) {
            let Some((label, rest)) = attribute.value.split_once([' ', '\t']) else {
                continue;
            };
            let rest = Attribute {
                value: rest.trim(),
                ..attribute
            };
            if label.parse().ok() == self.payload_type() {
                return Some(rest);
            }
            first.get_or_insert(rest);
        }
        first
    }

    /// Whether `a=rtpmap` names this encoding, in any case.
    pub fn has_encoding(&self, name: &str) -> bool {
        let rtpmap = self.of_payload("rtpmap").unwrap_or_default();
        let encoding = rtpmap.value.split('/').next().unwrap_or("");
        encoding.trim().eq_ignore_ascii_case(name)
    }

    /// The RTP clock's rate, as `a=rtpmap` writes it.
    pub fn clock_rate(&self) -> Option<&'a str> {
        Some(self.of_payload("rtpmap")?.value.split('/').nth(1)?.trim())
    }

    /// The `c=` lines that apply to the section: its own, or else the session's.
    pub fn connections(&self) -> impl Iterator<Item = &'a Line> + use<'a> {
        let is_connection = |line: &&Line| line.kind == 'c';
        let has_own = self.lines.iter().any(|line| is_connection(&line));
        let lines = if has_own { self.lines } else { self.session };
        lines.iter().filter(is_connection)
    }
}
