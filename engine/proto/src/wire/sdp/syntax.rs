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

/// The value of an `a=name:value` line.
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
pub(super) struct Section<'a> {
    pub lines: &'a [Line],
    /// The lines before the first `m=` line.
    pub session: &'a [Line],
}

/// Splits a text at any kind of line ending. It skips blank lines, and joins one that is not of the
/// form `x=` to the line before.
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
pub(super) fn sections(lines: &[Line]) -> Result<Vec<Section<'_>>> {
    let Some(first) = lines.iter().position(|line| line.kind == 'm') else {
        refuse!(
            "there is no m= line, so it describes no stream; give the SDP file that the sender \
             wrote"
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
    /// The `m=` line.
    pub fn media(&self) -> &'a Line {
        &self.lines[0]
    }

    /// Each attribute of this name, the section's own first and then the session's.
    pub fn attributes(&self, name: &'static str) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        self.lines
            .iter()
            .chain(self.session)
            .filter(|line| line.kind == 'a')
            .filter_map(move |line| {
                let (found, value) = line.value.split_once(':')?;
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
        self.media().value.split_whitespace().nth(3)?.parse().ok()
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

    /// The `c=` line that applies to the section.
    pub fn connection(&self) -> Option<&'a Line> {
        self.lines
            .iter()
            .chain(self.session)
            .find(|line| line.kind == 'c')
    }
}
