//! Reading the sections that describe the FEC of an SDI signal (ST 2022-8 §7.2, RFC 6364).
//!
//! Such a section is no flow of its own. An `a=group:FEC-FR` ties it to one path of the signal.

use super::address;
use super::sdi::RepairStream;
use super::syntax::{Attribute, Section};
use super::transport::Path;
use super::warnings::Warnings;
use std::collections::HashSet;

/// The encoding of an SDI signal, as `a=rtpmap` names it.
pub(super) const SDI_ENCODING: &str = "SMPTE2022-6";
/// That of its FEC.
pub(super) const FEC_ENCODING: &str = "SMPTE2022-5-FEC";
/// The kind of `a=group` that ties them together (RFC 5956).
pub(super) const FEC_GROUP: &str = "FEC-FR";

/// The sections of a text, parted into media and FEC.
pub(super) struct Parted<'a> {
    /// The sections that are not FEC.
    pub media: Vec<Section<'a>>,
    /// Those that are.
    pub repairs: Vec<Repair<'a>>,
}

/// One stream of FEC packets.
pub(super) struct Repair<'a> {
    pub section: Section<'a>,
    /// The number of the `m=` line of each SDI signal that it is in a group with.
    pub protects: Vec<usize>,
}

impl<'a> Parted<'a> {
    pub fn of(sections: &[Section<'a>]) -> Self {
        let mut parted = Self {
            media: Vec::new(),
            repairs: Vec::new(),
        };
        let mut labels = Vec::new();
        for &section in sections {
            if section.has_encoding(FEC_ENCODING) {
                labels.push(section.value("mid"));
                parted.repairs.push(Repair {
                    section,
                    protects: Vec::new(),
                });
            } else {
                parted.media.push(section);
            }
        }

        let signals = parted.media.iter();
        for signal in signals.filter(|section| section.has_encoding(SDI_ENCODING)) {
            let partners = partners_of(signal);
            for (repair, label) in parted.repairs.iter_mut().zip(&labels) {
                if repair.section.is_beside(signal)
                    && label.is_some_and(|label| partners.contains(label))
                {
                    repair.protects.push(signal.media().number);
                }
            }
        }
        parted
    }
}

/// The `a=mid` of every section that is in an FEC group with this one.
fn partners_of<'a>(section: &Section<'a>) -> HashSet<&'a str> {
    let Some(label) = section.value("mid") else {
        return HashSet::new();
    };
    let groups = section.attributes("group").filter(is_fec_group);
    groups
        .map(|group| group.value.split_whitespace().skip(1))
        .filter(|members| members.clone().any(|member| member == label))
        .flatten()
        .collect()
}

/// Whether an `a=group` ties FEC to its media. `FEC` is the older name (RFC 4756).
pub(super) fn is_fec_group(group: &Attribute) -> bool {
    let name = group.value.split_whitespace().next().unwrap_or("");
    name.eq_ignore_ascii_case(FEC_GROUP) || name.eq_ignore_ascii_case("FEC")
}

/// Gives the path of an SDI signal's section the addresses of the FEC that protects it.
pub(super) fn add_to(path: &mut Path, of: &Section, repairs: &[Repair], warnings: &mut Warnings) {
    let is_ours = |repair: &&Repair| repair.protects.contains(&of.media().number);

    for Repair { section, .. } in repairs.iter().filter(is_ours) {
        let line = section.media().number;
        if path.repair.len() == RepairStream::ALL.len() {
            warnings.add(
                line,
                "only two FEC streams are used for a path, the columns and the rows",
            );
            break;
        }

        let destination = address::check_protocol(section.media())
            .and_then(|()| address::destination(section, warnings));
        match destination {
            Ok(destination) if path.addresses().any(|own| own == destination) => warnings.add(
                line,
                format_args!("the FEC is not used, since another stream is at {destination} too"),
            ),
            Ok(destination) => {
                let named = address::sources(section, *destination.ip(), warnings).included;
                let is_kept_out = |source| !path.sources.contains(source);
                if !path.sources.is_empty() && named.iter().any(is_kept_out) {
                    warnings.add(line, "the FEC is taken only from its media's senders");
                }
                path.repair.push(destination);
            }
            Err(error) => warnings.add(line, format_args!("the FEC is not used: {error}")),
        }
    }
}
