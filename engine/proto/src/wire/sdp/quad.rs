//! One picture as four flows (RP 2110-23).

use super::read::{sections, split_lines};
use super::{Description, Kind, Origin};
use crate::pixel::Division;
use crate::{Result, refuse};

const GROUPS: [(Division, &str); 2] = [
    (Division::Interleave, "MULTI-2SI"),
    (Division::Square, "MULTI-SD"),
];

/// One picture's four flows, and how it was divided among them.
#[derive(Debug, Clone, PartialEq)]
pub struct QuadLinks {
    /// How the picture is divided.
    pub division: Division,
    /// The four links in order. The first has the audio and the ancillary data.
    pub links: Vec<Description>,
}

impl Description {
    /// The first link has the sound and the data.
    pub fn write_quad(links: &[Self], division: Division, origin: &Origin) -> String {
        let mut lines = vec![
            Self::session(origin),
            format!("a=group:{} 1 2 3 4", GROUPS[division as usize].1),
        ];
        for (index, link) in links.iter().enumerate() {
            for (kind, transport) in link.transports() {
                lines.extend(link.section(kind, transport, 0, origin));
                lines.extend((kind == Kind::Video).then(|| format!("a=mid:{}", index + 1)));
            }
        }
        lines.join("\r\n") + "\r\n"
    }

    /// The four links in order, if the text groups any.
    pub fn read_quad(text: &str) -> Result<Option<QuadLinks>> {
        let lines = split_lines(text)?;
        let sections = sections(&lines)?;
        let group = sections[0].attributes("group").find_map(|(line, value)| {
            let mut words = value.split_whitespace();
            let name = words.next()?;
            Some((
                line,
                GROUPS
                    .iter()
                    .find(|group| group.1.eq_ignore_ascii_case(name))?
                    .0,
                words.collect::<Vec<_>>(),
            ))
        });
        let Some((line, division, labels)) = group else {
            return Ok(None);
        };
        let mut links = Vec::new();
        for label in &labels {
            let mut link = Self::default();
            let section = sections
                .iter()
                .find(|section| section.attributes("mid").any(|mid| mid.1 == *label));
            section
                .map(|section| link.add(section, &mut [None; 3]))
                .transpose()?;
            links.push(link);
        }
        let format = |link: &Self| link.video.as_ref().map(|flow| flow.essence.format);
        if links.len() != 4
            || links
                .iter()
                .any(|link| format(link).is_none() || format(link) != format(&links[0]))
        {
            refuse!(
                "line {line}: the group must name, by their a=mid, four video streams of one format"
            );
        }
        let Self {
            audio, ancillary, ..
        } = Self::read(text)?.description;
        (links[0].audio, links[0].ancillary) = (audio, ancillary);
        Ok(Some(QuadLinks { division, links }))
    }
}
