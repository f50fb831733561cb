//! `grainline devices`: the network interfaces, the capture cards and the bus channels.
//!
//! Each `show_` function adds one device's rows to the summary, and returns its JSON object.

use crate::summary::Summary;
use grainline_io::bus::{Channel, ChannelInfo};
use grainline_io::decklink::{Card, CardInfo, Duplex};
use grainline_net::host::{Ethtool, Link};
use grainline_proto::Result;
use grainline_proto::media::VideoFormat;
use serde_json::{Value, json};

const MODES_PER_ROW: usize = 8;

/// Lists every device. A machine without the DeckLink driver simply has no cards.
pub fn run(summary: &mut Summary) -> Result<()> {
    let mut interfaces = Vec::new();
    for link in Link::all()? {
        interfaces.push(show_interface(&link, summary));
    }

    let mut cards = Vec::new();
    match Card::all() {
        Err(error) => summary.row("cards", format!("none: {error}")),
        Ok(found) if found.is_empty() => {
            summary.row("cards", "none: the DeckLink driver finds no card");
        }
        Ok(found) => {
            for (index, card) in found.iter().enumerate() {
                cards.push(show_card(index, &card.info(), summary));
            }
        }
    }

    let mut channels = Vec::new();
    for info in Channel::list() {
        channels.push(show_channel(&info, summary));
    }

    summary.keys(json!({
        "interfaces": interfaces,
        "cards": cards,
        "bus": channels,
    }));
    Ok(())
}

fn show_interface(link: &Link, summary: &mut Summary) -> Value {
    let ethtool = Ethtool::of(&link.name).ok();
    let driver = ethtool.and_then(|nic| Some(nic.driver()?.name));
    let megabits = link.megabits();
    let addresses: Vec<_> = link.addresses.iter().map(ToString::to_string).collect();

    let mut facts = vec![link.state().to_owned()];
    facts.extend(driver.clone());
    if let Some(megabits) = megabits {
        facts.push(format!("{} Gb/s", f64::from(megabits) / 1e3));
    }
    facts.push(format!("MTU {}", link.mtu));
    facts.extend_from_slice(&addresses);
    summary.row(&link.name, facts.join(", "));

    json!({
        "name": link.name,
        "state": link.state(),
        "driver": driver,
        "megabits_per_second": megabits,
        "mtu": link.mtu,
        "addresses": addresses,
    })
}

fn show_card(index: usize, info: &CardInfo, summary: &mut Summary) -> Value {
    let device = format!("decklink:{index}");
    let signal = info.signal.map(|format| format.name());

    let input = match &signal {
        Some(name) => format!("signal {name}"),
        None if info.duplex == Some(Duplex::Inactive) => "inactive".to_owned(),
        None if info.locked => "a signal".to_owned(),
        None => "no signal".to_owned(),
    };
    let mut text = format!(
        "{}: {input}, {} audio channels",
        info.name, info.audio_channels
    );
    match info.genlocked {
        Some(true) => text += ", genlocked",
        Some(false) => text += ", no reference",
        None => {}
    }
    if info.capturing {
        text += ", input in use";
    }
    if info.playing {
        text += ", output in use";
    }
    summary.row(&device, text);

    let version = info.driver_version.as_deref().unwrap_or("of no version");
    let driver = format!(
        "Desktop Video {version}, by the interfaces of {}",
        info.interfaces
    );
    summary.row("  driver", driver);

    let duplex = info.duplex.map(Duplex::name);
    if let (Some(profile), Some(index), Some(duplex)) = (info.profile, info.sub_device, duplex) {
        summary.row(
            "  profile",
            format!("{profile}; this is sub-device {index}, {duplex}"),
        );
    }

    let input_modes: Vec<_> = info.input_modes.iter().map(VideoFormat::name).collect();
    let output_modes: Vec<_> = info.output_modes.iter().map(VideoFormat::name).collect();
    if input_modes == output_modes {
        add_mode_rows("  in, out", &input_modes, summary);
    } else {
        add_mode_rows("  in", &input_modes, summary);
        add_mode_rows("  out", &output_modes, summary);
    }

    json!({
        "device": device,
        "name": info.name,
        "driver_version": info.driver_version,
        "interfaces": info.interfaces,
        "profile": info.profile,
        "sub_device": info.sub_device,
        "duplex": duplex,
        "genlocked": info.genlocked,
        "locked": info.locked,
        "signal": signal,
        "capturing": info.capturing,
        "playing": info.playing,
        "audio_channels": info.audio_channels,
        "input_modes": input_modes,
        "output_modes": output_modes,
    })
}

/// Lists modes over as many rows as they need, with the label on the first.
fn add_mode_rows(label: &str, modes: &[String], summary: &mut Summary) {
    for (row, modes) in modes.chunks(MODES_PER_ROW).enumerate() {
        summary.row(if row == 0 { label } else { "" }, modes.join(" "));
    }
}

fn show_channel(info: &ChannelInfo, summary: &mut Summary) -> Value {
    let device = info.channel.to_string();
    let text = match &info.state {
        Ok(writer) => match writer.signal {
            Some(signal) => format!("{signal}; written by process {}", writer.pid),
            None => format!("no frames; written by process {}", writer.pid),
        },
        Err(error) => error.to_string(),
    };
    summary.row(&device, text);

    let writer = info.state.as_ref().ok();
    let format = writer.and_then(|writer| writer.signal?.format());
    json!({
        "device": device,
        "writer": writer.map(|writer| writer.pid),
        "format": format.map(|format| format.name()),
    })
}
