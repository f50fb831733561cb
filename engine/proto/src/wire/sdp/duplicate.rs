//! Reading how an SDP says that a stream is sent twice (RFC 7104, RFC 7197, ST 2110-10 §8.5).

use super::description::MAX_SKEW;
use super::syntax::{Attribute, Section};
use super::warnings::Warnings;
use crate::media::TimeSpan;

/// The members of an `a=group` or an `a=ssrc-group`, if they are duplicates.
pub(super) fn members<'a>(group: Attribute<'a>) -> Option<Vec<&'a str>> {
    let mut words = group.value.split_whitespace();
    let is_duplication = words.next()?.eq_ignore_ascii_case("DUP");
    is_duplication.then(|| words.collect())
}

/// Whether `a=group:DUP` pairs two sections. In two descriptions, each must have that line.
pub(super) fn are_paths_of_one_flow(first: &Section, second: &Section) -> bool {
    let (Some(first_label), Some(second_label)) = (first.value("mid"), second.value("mid")) else {
        return false;
    };
    let pairs_them = |section: &Section| {
        section
            .attributes("group")
            .filter_map(members)
            .any(|labels| labels.contains(&first_label) && labels.contains(&second_label))
    };

    first_label != second_label
        && pairs_them(second)
        && (first.is_beside(second) || pairs_them(first))
}

/// The SSRCs of the two copies that one section describes with `a=ssrc-group:DUP`.
pub(super) fn ssrc_pair(section: &Section, warnings: &mut Warnings) -> Option<[u32; 2]> {
    let mut pair = None;
    for group in section.attributes("ssrc-group") {
        let ssrcs: Option<Vec<u32>> =
            members(group).and_then(|words| words.iter().map(|word| word.parse().ok()).collect());

        match ssrcs.as_deref() {
            Some(&[first, second, ref further @ ..]) if first != second && pair.is_none() => {
                pair = Some([first, second]);
                if !further.is_empty() {
                    warnings.add(group.line, "only the first two of the copies are received");
                }
            }
            _ => warnings.add(
                group.line,
                "a=ssrc-group is not applied; only one group of the form DUP SSRC SSRC is",
            ),
        }
    }
    pair
}

/// The one SSRC that a section's `a=ssrc` lines name, if they name just one.
pub(super) fn only_ssrc(section: &Section) -> Option<u32> {
    let mut ssrcs = section
        .attributes("ssrc")
        .map(|ssrc| ssrc.value.split_whitespace().next()?.parse().ok());
    let first = ssrcs.next()??;
    ssrcs.all(|ssrc| ssrc == Some(first)).then_some(first)
}

/// How long after the first copy the second is sent.
pub(super) fn delay(section: &Section, warnings: &mut Warnings) -> TimeSpan {
    let Some(attribute) = section.attribute("duplication-delay") else {
        return TimeSpan::ZERO;
    };

    // Further numbers are the delays of further copies.
    let first = attribute.value.split_whitespace().next().unwrap_or("");
    let Ok(millis) = first.parse::<u32>() else {
        warnings.add(
            attribute.line,
            "a=duplication-delay is not a whole number of milliseconds; allow for it with `skew`",
        );
        return TimeSpan::ZERO;
    };

    let delay = TimeSpan::from_millis(millis.into());
    if delay >= MAX_SKEW {
        warnings.add(
            attribute.line,
            format_args!(
                "the second copy is {millis} ms late, and is waited for no longer than 150 ms, so \
                 it will not repair a loss"
            ),
        );
    }
    delay
}
