//! One picture as four flows (RP 2110-23).

use super::description::Description;
use super::kind::Kind;
use super::origin::Origin;
use super::repair::Repair;
use super::stream;
use super::syntax::{Attribute, Section};
use super::warnings::Warnings;
use super::write::{fec_group_line, fec_section_lines, join_lines, session_lines};
use crate::pixel::Division;
use crate::{Error, Result};

/// One picture's four flows, and how it was divided among them.
#[derive(Debug, Clone, PartialEq)]
pub struct QuadLinks {
    /// How the picture is divided.
    pub division: Division,
    /// The four links in order. The first has the audio and the ancillary data.
    pub links: Vec<Description>,
}

impl Description {
    /// Writes the SDP of four links. The first has the audio and the ancillary data.
    pub fn write_quad(links: &[Self], division: Division, origin: &Origin) -> String {
        let mut lines = session_lines(origin);
        lines.push(format!("a=group:{} 1 2 3 4", group_name(division)));
        // Each link's video, with its number.
        let videos = || (1..).zip(links.iter().filter_map(|link| link.transport(Kind::Video)));
        for (number, video) in videos() {
            lines.extend(fec_group_line(&number.to_string(), &video.paths[0], number));
        }

        for (index, link) in links.iter().enumerate() {
            for (kind, transport) in link.transports() {
                lines.extend(link.section_lines(kind, transport, 0, origin));
                if kind == Kind::Video {
                    lines.push(format!("a=mid:{}", index + 1));
                }
            }
        }
        for (number, video) in videos() {
            lines.extend(fec_section_lines(video, 0, number, origin));
        }
        join_lines(&lines)
    }
}

/// An `a=group` line that divides a picture.
pub(super) struct Group<'a> {
    line: usize,
    division: Division,
    /// The `a=mid` of each link.
    labels: Vec<&'a str>,
    /// A section of the description that has the line.
    within: Section<'a>,
}

impl<'a> Group<'a> {
    /// The first such group of a text.
    pub fn find(sections: &[Section<'a>]) -> Option<Self> {
        sections.iter().find_map(|&section| {
            let mut groups = section.attributes("group");
            groups.find_map(|attribute| Self::parse(attribute, section))
        })
    }

    /// `None` for a group of another kind.
    fn parse(attribute: Attribute<'a>, within: Section<'a>) -> Option<Self> {
        let mut words = attribute.value.split_whitespace();
        let name = words.next()?;
        let division = [Division::Interleave, Division::Square]
            .into_iter()
            .find(|&division| group_name(division).eq_ignore_ascii_case(name))?;
        Some(Self {
            line: attribute.line,
            division,
            labels: words.collect(),
            within,
        })
    }

    /// The section of each of the four links.
    pub fn members(&self, sections: &[Section<'a>]) -> Result<Vec<Section<'a>>> {
        let is_repeated = |(index, label)| self.labels[..index].contains(label);
        if self.labels.len() != 4 || self.labels.iter().enumerate().any(is_repeated) {
            return Err(self.refusal());
        }

        let named = |label: &&str| {
            let is_named = |section: &&Section| {
                section.is_beside(&self.within)
                    && section.attributes("mid").any(|mid| mid.value == *label)
            };
            sections.iter().find(is_named).copied()
        };
        let members: Option<_> = self.labels.iter().map(named).collect();
        members.ok_or_else(|| self.refusal())
    }

    /// Reads the video of each link.
    pub fn read(
        &self,
        members: &[Section],
        repairs: &[Repair],
        warnings: &mut Warnings,
    ) -> Result<QuadLinks> {
        let links: Vec<_> = members
            .iter()
            .map(|section| stream::read(section, repairs, warnings))
            .collect::<Result<_>>()?;

        let format = |link: &Description| {
            let video = link.video.as_ref()?.essence;
            Some((video.format, video.sdi))
        };
        let is_like_first = |link| format(link).is_some() && format(link) == format(&links[0]);
        if !links.iter().all(is_like_first) {
            return Err(self.refusal());
        }
        Ok(QuadLinks {
            division: self.division,
            links,
        })
    }

    fn refusal(&self) -> Error {
        Error::input(format!(
            "line {}: the group must name, by their a=mid, four video streams of one format",
            self.line
        ))
    }
}

fn group_name(division: Division) -> &'static str {
    match division {
        Division::Interleave => "MULTI-2SI",
        Division::Square => "MULTI-SD",
    }
}
