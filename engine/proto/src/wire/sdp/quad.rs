//! One picture as four flows (RP 2110-23).

use super::description::Description;
use super::kind::Kind;
use super::origin::Origin;
use super::syntax::{Attribute, Section, sections, split_lines};
use super::write::{join_lines, session_lines};
use crate::pixel::Division;
use crate::{Result, refuse};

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

        for (index, link) in links.iter().enumerate() {
            for (kind, transport) in link.transports() {
                lines.extend(link.section_lines(kind, transport, 0, origin));
                if kind == Kind::Video {
                    lines.push(format!("a=mid:{}", index + 1));
                }
            }
        }
        join_lines(&lines)
    }

    /// Reads the four links of a divided picture. It is `None` if the text groups none.
    pub fn read_quad(text: &str) -> Result<Option<QuadLinks>> {
        let lines = split_lines(text)?;
        let sections = sections(&lines)?;
        let Some(group) = sections[0].attributes("group").find_map(Group::parse) else {
            return Ok(None);
        };

        let mut links = Vec::new();
        for label in group.labels {
            let is_named =
                |section: &&Section| section.attributes("mid").any(|mid| mid.value == label);
            links.push(match sections.iter().find(is_named) {
                Some(section) => Self::of_section(section)?,
                None => Self::default(),
            });
        }

        let format = |link: &Self| link.video.as_ref().map(|flow| flow.essence.format);
        let is_like_first = |link| format(link).is_some() && format(link) == format(&links[0]);
        if links.len() != 4 || !links.iter().all(is_like_first) {
            refuse!(
                "line {}: the group must name, by their a=mid, four video streams of one format",
                group.line
            );
        }

        let whole = Self::read(text)?.description;
        links[0].audio = whole.audio;
        links[0].ancillary = whole.ancillary;
        Ok(Some(QuadLinks {
            division: group.division,
            links,
        }))
    }
}

/// An `a=group` line that divides a picture.
struct Group<'a> {
    line: usize,
    division: Division,
    /// The `a=mid` of each link.
    labels: Vec<&'a str>,
}

impl<'a> Group<'a> {
    /// `None` for a group of another kind.
    fn parse(attribute: Attribute<'a>) -> Option<Self> {
        let mut words = attribute.value.split_whitespace();
        let name = words.next()?;
        let division = [Division::Interleave, Division::Square]
            .into_iter()
            .find(|&division| group_name(division).eq_ignore_ascii_case(name))?;
        Some(Self {
            line: attribute.line,
            division,
            labels: words.collect(),
        })
    }
}

fn group_name(division: Division) -> &'static str {
    match division {
        Division::Interleave => "MULTI-2SI",
        Division::Square => "MULTI-SD",
    }
}
