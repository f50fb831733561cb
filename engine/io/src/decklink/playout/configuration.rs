//! Setting up a card's SDI output for a format.
//!
//! A card starts as Desktop Video Setup left it, which may be 4:4:4, dual link and PsF. It plays
//! any frame in that way without complaint, so each of these is set whatever it seems to be.

use super::options::{PlayoutOptions, SdiLevel, SdiLink};
use crate::decklink::abi::Configuration;
use crate::decklink::com::fetch;
use crate::decklink::constants::{attribute, setting};
use crate::decklink::device::Card;
use grainline_proto::media::{Sampling, Scan, VideoFormat};
use grainline_proto::{Result, refuse};

/// A picture that is wider than this needs four links.
const MAX_SINGLE_LINK_WIDTH: u32 = 4096;

/// Sets the output up. The settings last only for as long as `configuration` is kept.
pub fn configure(
    card: &Card,
    configuration: &Configuration,
    format: &VideoFormat,
    options: &PlayoutOptions,
) -> Result<()> {
    let set_or_warn = |id, wanted: bool, what: &str| {
        if !set_flag(configuration, id, wanted) {
            let state = if wanted { "on" } else { "off" };
            log::warn!(
                "{} cannot turn {what} {state}, so its output is not {format}",
                card.name
            );
        }
    };
    set_or_warn(
        setting::OUTPUT_444,
        format.sampling == Sampling::Rgb,
        "4:4:4",
    );
    set_or_warn(setting::OUTPUT_PSF, format.scan == Scan::Segmented, "PsF");

    // These two only save delay and keep a repeated frame's fields, so a card may lack them.
    set_flag(configuration, setting::LOW_LATENCY, true);
    set_flag(configuration, setting::FLICKER_REMOVAL, false);

    set_link(card, configuration, format, options.link)?;
    if let Some(level) = options.level
        && !set_flag(configuration, setting::LEVEL_A, level == SdiLevel::A)
    {
        refuse!(
            "{} cannot play 3G-SDI at level {level:?}; leave out `sdi_level`",
            card.name
        );
    }
    Ok(())
}

/// Returns whether the flag is now as wanted. One that a card lacks counts as off.
fn set_flag(configuration: &Configuration, id: u32, wanted: bool) -> bool {
    configuration.set_flag(id, wanted).is_ok()
        || fetch(|value| configuration.flag(id, value)).unwrap_or(false) == wanted
}

fn set_link(
    card: &Card,
    configuration: &Configuration,
    format: &VideoFormat,
    chosen: Option<SdiLink>,
) -> Result<()> {
    let usual = if format.width > MAX_SINGLE_LINK_WIDTH && card.has(attribute::QUAD_LINK) {
        SdiLink::Quad
    } else {
        SdiLink::Single
    };
    let (code, cables) = match chosen.unwrap_or(usual) {
        SdiLink::Single => (setting::SINGLE_LINK, "one cable"),
        SdiLink::Dual => (setting::DUAL_LINK, "two cables"),
        SdiLink::Quad => (setting::QUAD_LINK, "four cables"),
    };

    // A card that lacks the setting has one link.
    let is_set = configuration.set_number(setting::LINK, code.into()).is_ok()
        || fetch(|value| configuration.number(setting::LINK, value))
            .unwrap_or(setting::SINGLE_LINK.into())
            == i64::from(code);
    if !is_set {
        refuse!(
            "{} cannot play on {cables}; choose another `sdi_link`, or in Desktop Video Setup a \
             profile that gives it the connectors",
            card.name
        );
    }
    Ok(())
}
